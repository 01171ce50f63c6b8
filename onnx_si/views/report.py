"""One self-contained HTML page for a batch. It draws only the images that are looked at."""

import re
import shutil
import tempfile
from collections import Counter
from pathlib import Path
from string import Template
from typing import NamedTuple

from onnx_si.base.atomic import replacing, writing
from onnx_si.base.messages import Notice, NoticeCounts
from onnx_si.conformal.registry import model_decides, wording
from onnx_si.records.results import Record
from onnx_si.stats.rates import benjamini_hochberg
from onnx_si.views import page, text
from onnx_si.views.batch import Summary
from onnx_si.views.page import escaped
from onnx_si.views.recording import Recording, Stretch

# So many rows show at first.
PAGE = 50

CONFORMAL = (
    "The conformal p-value gives the verdict: a small one says that the image is unlike the "
    "profile's normal images. A finding is a place that passes the level. "
)
OF_MODEL = "The model's p-value ranks the model's own largest score alone. "
REAL_PIXELS = (
    "The real pixels are the core of the model's region, which the pictures fill in. Only the core "
    "speaks of a place: a finding's p-value speaks of the image. "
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
    """An image's cells, by their headings. `strength` breaks ties of its p-value."""

    strength: float
    by_heading: dict[str, str]


def _cell(value: float | None, shown: str | None = None) -> str:
    if value is None:
        return f"<td>{shown or ''}</td>"
    return f'<td data-value="{value!r}">{f"{value:.3g}" if shown is None else shown}</td>'


def _heads(*headings: str) -> str:
    return "".join(f'<th scope="col"><button>{heading}</button></th>' for heading in headings)


def _cells(record: Record) -> Cells:
    """An image's cells of the table, but for those that depend on the whole batch."""
    cells = {
        "conformal p": _cell(record.pvalue_conformal),
        "findings": _cell(len(record.findings or []) or None, text.places(record)),
        "model's p": _cell(record.pvalue_model),
        "group": f"<td>{escaped(record.group)}</td>",
        "group's p": _cell(record.pvalue_group),
        "real pixels": _cell(record.core_size, f"{record.core_size or ''}"),
        "region's pixels": _cell(record.region_size, f"{record.region_size or ''}"),
    }
    if record.pvalue_conformal is not None:
        verdict = (
            "no verdict" if record.anomalous is None else text.conformal_word(record.anomalous)
        )
    elif record.significant is not None:
        verdict = "significant" if record.significant else "not significant"
    else:
        verdict = record.status.replace("_", " ")
    cells["verdict"] = f"<td>{verdict}</td>"
    strength = 0.0
    if record.significant is not None and record.log10_pvalue is not None:
        interval = f"{text.interval(record)} (null {record.null_value:.4g})"
        cells["region's interval"] = _cell(record.ci_low, interval)
        cells["selective p"] = _cell(record.log10_pvalue, text.from_log10(record.log10_pvalue))
        strength = -record.log10_pvalue
    return Cells(strength if record.anomaly_statistic is None else record.anomaly_statistic, cells)


def _headings(summary: Summary) -> list[str]:
    leading = "conformal p" if summary.ranked else "selective p"
    headings = ["image", "verdict", leading, "batch-adjusted p"]
    if summary.ranked:
        headings.append("findings")
    if not model_decides(summary.settings.options) and any(row.of_model for row in summary.rows):
        headings.append("model's p")
    if any(row.core_size is not None for row in summary.rows):
        headings.append("real pixels")
    if summary.groups:
        headings += ["group", "group's p"]
    if any(row.selective is not None for row in summary.rows):
        headings += ["region's pixels", "region's interval", "selective p"]
    return list(dict.fromkeys(headings))


def _explanation(summary: Summary, headings: list[str]) -> str:
    sentences = []
    if summary.ranked:
        sentences += [CONFORMAL, wording(summary.settings.options).explanation, " "]
    if "model's p" in headings:
        sentences.append(OF_MODEL)
    if "real pixels" in headings:
        sentences.append(REAL_PIXELS)
    if "region's interval" in headings:
        sentences.append(SELECTIVE)
    return "".join([*sentences, ADJUSTED])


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
        self.cells.append(_cells(record))

    def finish(self, summary: Summary, notices: NoticeCounts, of_groups: list[Notice]) -> None:
        """`summary` is of the images that were added, in their order."""
        said = [*summary.verdicts(), *summary.of_groups(), *summary.of_regions()]
        headings = _headings(summary)
        warnings = [*summary.notices, *of_groups, *notices.summary()]
        fields = {
            "summary": "".join(f"<li>{escaped(sentence)}.</li>" for sentence in said),
            "explanation": _explanation(summary, headings),
            "warnings": _folded_warnings(warnings),
            "overview": _groups(summary) + self._recordings(),
            "headings": _heads(*headings),
            "rows": "\n".join(self._rows(summary, headings)),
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
            f"<h3>{escaped(name)}</h3>{page.wide(whole.plots(), 1160)}"
            for name, whole in order[:PAGE]
        )
        return drawn and f"<h2>Recordings</h2><p>{RECORDINGS}</p>{drawn}"

    def _rows(self, summary: Summary, headings: list[str]) -> list[str]:
        """The most suspicious first."""
        leading = summary.leading
        adjusted = benjamini_hochberg(leading)
        keys = [(2 if p is None else p, -cells.strength) for p, cells in zip(leading, self.cells)]
        rows: list[str] = []
        for i in sorted(range(len(keys)), key=keys.__getitem__):
            late = adjusted[i]
            cells = self.cells[i].by_heading | {
                "image": f'<td><a href="#shown-{i}">{escaped(summary.rows[i].image)}</a></td>',
                "batch-adjusted p": _cell(late),
            }
            marks = ""
            if late is not None and late <= summary.settings.options.alpha:
                marks += ' class="flagged"'
            if len(rows) >= PAGE:
                marks += " hidden"
            shown = "".join(cells.get(heading, _cell(None)) for heading in headings)
            rows.append(f'<tr{marks} data-image="{i}">{shown}</tr>')
        return rows


def _folded_warnings(warnings: list[Notice]) -> str:
    """Each shows its headline, and opens to its whole text."""
    return "".join(
        f'<details class="warning"><summary>{escaped(_headline(w))}</summary>{escaped(w)}</details>'
        for w in warnings
    )


def _headline(warning: Notice) -> str:
    """Its first clause of some length, which passes over an image's name."""
    clauses = re.split("[:;] ", warning)
    return "Warning: " + next((clause for clause in clauses if clause.count(" ") > 2), clauses[0])


def _groups(summary: Summary) -> str:
    if not (groups := summary.groups):
        return ""
    alpha = summary.settings.options.alpha
    sizes = Counter(row.group for row in summary.rows)
    rows = "".join(
        f"<tr><td>{escaped(group)}</td>"
        f"<td>{text.group_verdict(pvalue, alpha, summary.possible)}</td>"
        f"<td>{sizes[group]:,}</td></tr>"
        for group, pvalue in groups.items()
    )
    head = "<thead><tr><th>group</th><th>verdict</th><th>images</th></tr></thead>"
    table = f'<table id="groups">{head}<tbody>{rows}</tbody></table>'
    return f'<details><summary>Groups</summary><div class="scroll">{table}</div></details>'
