"""What all figures share: colours, and saving without a display."""

import io
import warnings

from matplotlib.figure import Figure

from onnx_si.views.shapes import KEPT, NEUTRAL, REGION

METHOD_COLOURS = {
    "conformal": "#000000",
    "selective": KEPT,
    "over_conditioned": "#009e73",
    "bonferroni": "#cc79a7",
    "naive": REGION,
    "score": NEUTRAL,
    "model": NEUTRAL,
    "squared_error": "#e69f00",
}


class Picture(Figure):
    """A figure that shows itself in a notebook, whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        return rendered(self)


def rendered(figure: Figure, kind: str = "png", dpi: int = 110) -> bytes:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A file name in another script.
        figure.savefig(
            stream, format=kind, dpi=dpi, metadata={"Software": None} if kind == "png" else None
        )
    return stream.getvalue()
