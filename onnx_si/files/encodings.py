"""The text of a file, in whichever usual encoding it was saved."""

import codecs
import contextlib
import re

MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]

WESTERN = "cp1252"

# The other code pages of Windows. Text in a Latin script has no three such bytes in a row.
OTHERS = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
OTHERS += ["cp932", "gb18030", "cp949", "cp950"]
OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{3}")


def decoded(content: bytes) -> tuple[str, str | None]:
    """The text, and the code page if that had to be guessed."""
    for mark, encoding in MARKS:
        if content.startswith(mark):
            return content.decode(encoding), None
    if b"\0" in content[:4]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le"), None
    with contextlib.suppress(UnicodeDecodeError):
        return content.decode("utf-8").replace("\ufeff", ""), None
    page = _code_page(content)
    return content.decode(page), page


def _code_page(content: bytes) -> str:
    import charset_normalizer

    words = b"\n".join(re.findall(rb"[^\s,;]*[\x80-\xff][^\s,;]*", content[: 2**20]))
    likely = [WESTERN, *OTHERS]
    if OTHER_SCRIPT.search(words):
        guesses = charset_normalizer.from_bytes(words, cp_isolation=likely)
        likely = [*(guess.encoding for guess in guesses), *likely]
    for page in likely:
        with contextlib.suppress(UnicodeDecodeError):
            content.decode(page)
            return page
    raise ValueError("its text is in no known encoding; save it as UTF-8")
