"""One self-contained HTML page for a batch. It draws only the images that are looked at."""

import shutil
import tempfile
from collections import Counter
from pathlib import Path
from string import Template
from typing import NamedTuple

from onnx_si.base.notices import Notice, NoticeCounts
from onnx_si.files.atomic import replacing, writing
from onnx_si.records.results import Record
from onnx_si.stats.multiplicity import benjamini_hochberg
from onnx_si.views import page, text
from onnx_si.views.batch import Summary
from onnx_si.views.page import escaped
from onnx_si.views.recording import Recording, Stretch

# So many rows show at first.
PAGE = 50

CONFORMAL = (
    "The conformal p-value gives the verdict: a small one says that the image is unlike the "
    "profile's normal images. A finding is a place that passes the level. It is confirmed if its "
    "mean is shown to differ from normal; if not, an anomaly elsewhere may only have disturbed it. "
)
SELECTIVE = (
    "A small selective p-value says that noise alone would rarely give so strong a contrast in a "
    "region that the model chose this way. It is only as good as the noise model. "
)
ADJUSTED = (
    "The batch-adjusted p-value (Benjamini-Hochberg) allows for the number of images; rows whose "
    "verdict survives that are shaded."
)
RECORDINGS = (
    "Each patch is a test of its own, so about one normal patch in twenty is flagged at the level "
    "0.05, and overlapping patches share their findings."
)


class Cells(NamedTuple):
    """An image's cells that need nothing of the batch. `strength` breaks ties of its p-value."""

    strength: float
    findings: str
    region: str
    selective: str


def _cell(value: float | None, shown: str | None = None) -> str:
    if value is None:
        return f"<td>{shown or ''}</td>"
    return f'<td data-value="{value!r}">{f"{value:.3g}" if shown is None else shown}</td>'


def _heads(*headings: str) -> str:
    return "".join(f'<th scope="col"><button>{heading}</button></th>' for heading in headings)


class Report:
    """The pictures wait in a temporary file, so that memory does not grow with the batch."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.cells: list[Cells] = []
        self.recordings: dict[str, Recording] = {}
        self.sections = tempfile.TemporaryFile()  # noqa: SIM115  (closed by `finish`)

    def add(self, record: Record, drawing: str, stretch: Stretch | None) -> None:
        """A browser skips a script of an unknown type. Escaped text cannot end one."""
        section = f"<h3>{escaped(record.image)}</h3>{drawing}{page.words(record)}"
        kept = f'<script type="text/plain" id="image-{len(self.cells)}">{section}</script>\n'
        with writing(self.path):
            self.sections.write(kept.encode())
        if stretch:
            self.recordings.setdefault(stretch.whole, Recording()).add(stretch)
        logarithm = None if record.significant is None else record.log10_pvalue
        region, selective = (
            _cell(record.region_size, f"{record.region_size or ''}") + _cell(None),
            _cell(None),
        )
        if logarithm is not None:
            interval = f"{text.interval(record)} (null {record.null_value:.4g})"
            region = _cell(record.region_size, f"{record.region_size:,}") + _cell(
                record.ci_low, interval
            )
            selective = _cell(logarithm, text.from_log10(logarithm))
        findings = _cell(len(record.findings or []) or None, text.places(record))
        strength = (
            -(logarithm or 0) if record.anomaly_statistic is None else record.anomaly_statistic
        )
        self.cells.append(Cells(strength, findings, region, selective))

    def finish(self, summary: Summary, notices: NoticeCounts, of_groups: list[Notice]) -> None:
        """`summary` is of the images that were added, in their order."""
        ranked, regions = summary.ranked, any(row.selective is not None for row in summary.rows)
        said = [*summary.verdicts(), *summary.of_groups(), *summary.of_regions()]
        headings = [
            "image",
            "verdict",
            "conformal p" if ranked else "selective p",
            "batch-adjusted p",
        ]
        headings += ["findings"] * ranked + ["group", "group's p"] * bool(summary.groups)
        headings += ["region's pixels", "region's interval", *["selective p"] * ranked] * regions
        warnings = [*summary.notices, *of_groups, *notices.summary()]
        fields = {
            "summary": "".join(f"<li>{escaped(sentence)}.</li>" for sentence in said),
            "explanation": CONFORMAL * ranked + SELECTIVE * regions + ADJUSTED,
            "warnings": "".join(f'<p class="warning">{escaped(w)}</p>' for w in warnings),
            "overview": _groups(summary) + self._recordings(),
            "headings": _heads(*headings),
            "rows": "\n".join(self._rows(summary, regions)),
            "page": PAGE,
            "settings": "".join(
                f"<tr><th>{name}</th><td>{escaped(value)}</td></tr>"
                for name, value in summary.settings.items()
                if value is not None
            ),
        }
        before, after = (
            Path(__file__).with_name("report.html").read_text("utf-8").split("$sections")
        )
        with self.sections, replacing(self.path) as stream:
            stream.write(Template(before).substitute(fields).encode())
            self.sections.seek(0)
            shutil.copyfileobj(self.sections, stream)
            stream.write(after.encode())

    def _recordings(self) -> str:
        """Those with the most findings first."""
        order = sorted(self.recordings.items(), key=lambda pair: -len(pair[1].findings))
        drawn = "".join(
            f"<h3>{escaped(name)}</h3>{page.plot(whole.plot(), 1160, 220)}"
            for name, whole in order[:PAGE]
        )
        return drawn and f"<h2>Recordings</h2><p>{RECORDINGS}</p>{drawn}"

    def _rows(self, summary: Summary, regions: bool) -> list[str]:
        """The most suspicious first."""
        alpha, ranked, leading = summary.settings.options.alpha, summary.ranked, summary.leading
        adjusted, word = benjamini_hochberg(leading), "anomalous" if ranked else "significant"
        keys = [(2 if p is None else p, -cells.strength) for p, cells in zip(leading, self.cells)]
        rows: list[str] = []
        for i in sorted(range(len(keys)), key=keys.__getitem__):
            row, own, lead, late = summary.rows[i], self.cells[i], leading[i], adjusted[i]
            verdict = (
                row.status.replace("_", " ") if lead is None else "not " * (lead > alpha) + word
            )
            cells = f'<td><a href="#shown-{i}">{escaped(row.image)}</a></td><td>{verdict}</td>'
            cells += (
                (_cell(lead) if ranked else own.selective) + _cell(late) + own.findings * ranked
            )
            cells += f"<td>{escaped(row.group)}</td>{_cell(row.of_group)}" * (row.group is not None)
            cells += (own.region + own.selective * ranked) * regions
            marks = ' class="flagged"' * (late is not None and late <= alpha) + " hidden" * (
                len(rows) >= PAGE
            )
            rows.append(f'<tr{marks} data-image="{i}">{cells}</tr>')
        return rows


def _groups(summary: Summary) -> str:
    if not (groups := summary.groups):
        return ""
    alpha, sizes = summary.settings.options.alpha, Counter(row.group for row in summary.rows)
    rows = "".join(
        f"<tr><td>{escaped(group)}</td><td>{text.group_verdict(pvalue, alpha)}</td>"
        f"<td>{sizes[group]:,}</td></tr>"
        for group, pvalue in groups.items()
    )
    head = "<thead><tr><th>group</th><th>verdict</th><th>images</th></tr></thead>"
    return (
        '<h2>Groups</h2><div class="scroll"><table '
        f'id="groups">{head}<tbody>{rows}</tbody></table></div>'
    )
