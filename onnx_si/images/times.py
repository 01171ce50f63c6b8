"""The times of a log's rows, however they are written, and where they jump."""

import contextlib
import functools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime

import numpy as np

from onnx_si.base.messages import Notice

# A step of over so many times the usual one is a jump.
JUMP = 1.5

DAY_AND_MONTH = re.compile(r"(?<![\d./:-])(\d\d?)[./-] ?(\d\d?)[./-] ?(\d+)")
COMPACT_DATE = re.compile(r"(19|20)\d{6}(\d{4}|\d{6})?")
LIKE_A_TIME = re.compile(r"\d:\d\d|\d+[./-]\w+[./-]\d")
# Chinese, Japanese and Korean put a sign after the year, the month and the day.
UNIT_SIGNS = str.maketrans("\u5e74\u6708\u65e5\ub144\uc6d4\uc77c", "-- -- ")


def time_jumps(ids: Sequence[str]) -> tuple[list[int], list[Notice]]:
    """The rows that do not follow on from the one before, and what to say of the times.

    Of the ways to read them, the one with the fewest jumps counts. Ids that are no times have none.
    """
    texts = [re.sub(r" ?line \d+$", "", text) for text in ids]
    timed = [row for row, text in enumerate(texts) if text]
    written = [texts[row] for row in timed]
    readings = {}
    for name, parse in _parsers(written) if len(written) > 1 else ():
        with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of a time zone's name. A change of it is a jump.
            steps = np.diff(list(map(parse, written))) / np.diff(timed)
            readings[name] = [timed[i + 1] for i in _odd(steps)]
        if "ISO" in readings:
            break
    if not readings:
        return [], [_of_unread(written[0])] if written and LIKE_A_TIME.search(written[0]) else []
    best = min(readings, key=lambda name: len(readings[name]))
    jumps = readings[best]
    notices = [_of_jumps(ids, jumps)] if jumps else []
    orders = [readings.get(name) for name in ("day first", "month first")]
    if jumps in orders and None not in orders and orders[0] != orders[1]:
        notices.append(_of_order(written[0], best))
    return jumps, notices


def _parsers(texts: list[str]) -> Iterator[tuple[str, Callable[[str], float]]]:
    """The ways to read them that their digits leave open, the fast ones first."""
    yield "numbers", lambda text: float(text.replace(",", "."))
    if not (COMPACT_DATE.fullmatch(texts[0]) or re.search(r"\d[^\d.,]+\d|\d\.\d+\.\d", texts[0])):
        return
    if len(texts[0]) <= 8 or not texts[0].isdecimal():  # It takes any sign for the T.
        yield "ISO", lambda text: _seconds(datetime.fromisoformat(text))
    dates = [list(map(int, date.groups())) for date in map(DAY_AND_MONTH.search, texts) if date]
    first, second, third = np.max(dates, axis=0) if dates else (0, 13, 0)
    if first <= 12:
        yield "month first", _parsed
    if second <= 12:
        yield "day first", functools.partial(_parsed, dayfirst=True)
    if second <= 12 and third <= 31:
        yield "year first", functools.partial(_parsed, yearfirst=True)


def _parsed(text: str, dayfirst: bool = False, yearfirst: bool = False) -> float:
    from dateutil import parser

    text = re.sub(r"- ", "-", text.translate(UNIT_SIGNS)).replace("_", " ")
    return _seconds(
        parser.parse(text, default=datetime(2000, 1, 1), dayfirst=dayfirst, yearfirst=yearfirst)
    )


def _seconds(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _odd(steps: np.ndarray) -> list[int]:
    moving = steps[steps != 0]
    if not len(moving):
        return []
    direction = np.sign(np.median(moving))
    usual = np.quantile(np.abs(moving), 0.75)
    return np.flatnonzero((direction * steps < 0) | (np.abs(steps) > JUMP * usual)).tolist()


def _of_jumps(rows: Sequence[str], jumps: list[int]) -> Notice:
    first = jumps[0]
    more = f", and in {len(jumps) - 1:,} more places" if len(jumps) > 1 else ""
    return Notice(
        "time_jump",
        f"a recording's times jump: from {rows[first - 1]} to {rows[first]}{more}; no patch spans "
        "a jump, and a stretch that is shorter than a patch is left out",
    )


def _of_order(example: str, order: str) -> Notice:
    return Notice(
        "unclear_times",
        f"day and month cannot be told apart in a recording's times, such as {example}: they are "
        f"read {order}, which gives fewer jumps; write them as 2026-03-21 to be sure",
    )


def _of_unread(example: str) -> Notice:
    return Notice(
        "unclear_times",
        f"not all of a recording's times can be read, which start at {example}: a jump would go "
        "unseen; write them as 2026-03-21 14:30:00",
    )
