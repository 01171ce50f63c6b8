"""An evaluation as a CSV table, with one figure a row."""

from collections.abc import Iterator, Mapping
from typing import Any

from onnx_si.base.atomic import replacing
from onnx_si.outputs.table import BOM, as_text, csv_line
from onnx_si.records.summaries import Evaluation

HEADER = "of", "figure", "value", "low", "high", "count", "among"


def write_figures(path: str, found: Evaluation) -> None:
    """`low` and `high` are the ends of a 95% interval. A share is `count` of `among`."""
    parts: dict[str, Any] = dict(found.methods)
    parts |= {
        name: getattr(found, name) for name in ("groups", "core", "pixels", "lesions", "versus")
    }
    for folder in found.folders:
        parts[f"{'anomalous' if folder['anomalous'] else 'normal'} in {folder['folder']}"] = folder
    with replacing(path) as stream:
        stream.write(BOM.encode() + csv_line(HEADER))
        for name, figures in parts.items():
            stream.writelines(csv_line([as_text(name, True), *row]) for row in _rows(figures or {}))


def _rows(figures: Mapping[str, Any]) -> Iterator[list[object]]:
    with_interval = "auroc_difference" if "auroc_difference" in figures else "auroc"
    for name, value in figures.items():
        if isinstance(value, dict):
            yield [name, *(value[key] for key in ("rate", "low", "high", "count", "of"))]
        elif name == with_interval:
            yield [name, value, figures["auroc_low"], figures["auroc_high"], "", ""]
        elif type(value) in (int, float) and name not in ("auroc_low", "auroc_high"):
            yield [name, value, "", "", "", ""]
