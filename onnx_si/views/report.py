"""One self-contained HTML page for a batch."""

import base64
import html
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING

from onnx_si.base.words import Warnings, one_line
from onnx_si.files.atomic import replacing, writing
from onnx_si.records.finding import Record
from onnx_si.records.options import Settings
from onnx_si.stats.multiplicity import benjamini_hochberg
from onnx_si.views import text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

THUMBNAIL_DPI = 80
CONFORMAL = (
    "A small conformal p-value says that the image is unlike the profile's normal images. It is "
    "the verdict here, and needs no noise model. The other columns are about the image's region. "
)
SELECTIVE = (
    "A small selective p-value says that noise alone would rarely give so strong a contrast in a "
    "region that the model chose this way. It is only as good as the noise model. The naive "
    "p-value is invalid, and is here for comparison. "
)
ADJUSTED = (
    "An adjusted p-value (Benjamini-Hochberg) allows for the number of images; rows whose verdict "
    "survives that are shaded."
)


def _escaped(value: object) -> str:
    return html.escape(one_line(value, 10_000))


def _cell(value: float | None, shown: str | None = None) -> str:
    if value is None:
        return f"<td>{shown or ''}</td>"
    return f'<td data-value="{value!r}">{shown or f"{value:.3g}"}</td>'


def thumbnail(figure: "Figure") -> bytes:
    from onnx_si.views.figures import rendered

    return rendered(figure, dpi=THUMBNAIL_DPI)


def section(record: Record, picture: bytes | None) -> str:
    """One image's picture, text and warnings."""
    parts = []
    if picture:
        name, data = _escaped(record.image), base64.b64encode(picture).decode()
        parts.append(f'<img alt="The picture of {name}" src="data:image/png;base64,{data}">')
    parts.append(f"<pre>{html.escape(text.detailed(record))}</pre>")
    return "".join([*parts, *(f'<p class="warning">{_escaped(w)}</p>' for w in record.warnings)])


class Report:
    """The pictures wait in a temporary file, so that memory does not grow with the batch."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.cells: list[tuple[str, str]] = []
        self.sections = tempfile.TemporaryFile()  # noqa: SIM115  (closed by `finish`)

    def add(self, record: Record, picture: bytes | None) -> None:
        head = f'<section id="image-{len(self.cells)}"><h3>{_escaped(record.image)}</h3>'
        foot = '<a href="#results">Back to the table</a></section>\n'
        with writing(self.path):
            self.sections.write((head + section(record, picture) + foot).encode())
        before = [
            _cell(record.region_size, f"{record.region_size:,}" if record.region_size else "0")
            if record.status != "error"
            else _cell(None)
        ]
        if record.log10_pvalue is None:
            self.cells.append(("".join(before) + _cell(None) * 3, _cell(None)))
            return
        null = f"{text.interval(record)} (null {record.null_value:.4g})"
        before += [_cell(record.statistic), _cell(record.ci_low, null)]
        before.append(_cell(record.log10_pvalue, text.from_log10(record.log10_pvalue)))
        self.cells.append(("".join(before), _cell(record.pvalue_naive)))

    def finish(self, lines: Sequence[text.Line], warnings: Warnings, settings: Settings) -> None:
        """`lines` are of the images that were added, in their order."""
        alpha, ranked = settings["alpha"], any(line.conformal for line in lines)
        searched = settings["search"] != "none"
        headings = ["image", "result", *["conformal p", "adjusted"] * ranked]
        of_region = ["pixels", "statistic", "interval", "selective p", "adjusted p", "naive p"]
        headings += of_region * searched
        fields = {
            "summary": "".join(f"<li>{_escaped(s)}.</li>" for s in text.counts(lines, alpha)),
            "explanation": CONFORMAL * ranked + SELECTIVE * searched + ADJUSTED,
            "warnings": "".join(
                f'<p class="warning">{_escaped(w)}</p>' for w in warnings.summary()
            ),
            "headings": "".join(f'<th scope="col"><button>{h}</button></th>' for h in headings),
            "rows": "\n".join(self._rows(lines, alpha, ranked, searched)),
            "settings": "".join(
                f"<tr><th>{name}</th><td>{_escaped(value)}</td></tr>"
                for name, value in settings.items()
                if value is not None
            ),
        }
        before, after = (
            Path(__file__).with_name("report.html").read_text("utf-8").split("$sections")
        )
        with self.sections, replacing(self.path) as page:
            page.write(Template(before).substitute(fields).encode())
            self.sections.seek(0)
            shutil.copyfileobj(self.sections, page)
            page.write(after.encode())

    def _rows(
        self, lines: Sequence[text.Line], alpha: float, ranked: bool, searched: bool
    ) -> list[str]:
        conformal = benjamini_hochberg([line.conformal for line in lines])
        selective, rows = benjamini_hochberg([line.pvalue for line in lines]), []
        for i, (line, (before, after)) in enumerate(zip(lines, self.cells)):
            lead, adjusted = (
                (line.conformal, conformal[i]) if ranked else (line.pvalue, selective[i])
            )
            word = "anomalous" if ranked else "significant"
            word = line.status.replace("_", " ") if lead is None else "not " * (lead > alpha) + word
            cells = f'<td><a href="#image-{i}">{_escaped(line.image)}</a></td><td>{word}</td>'
            cells += (_cell(line.conformal) + _cell(conformal[i])) * ranked
            cells += (before + _cell(selective[i]) + after) * searched
            flagged = adjusted is not None and adjusted <= alpha
            rows.append(('<tr class="flagged">' if flagged else "<tr>") + cells + "</tr>")
        return rows
