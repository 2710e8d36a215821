"""The class of every figure."""

import io

from matplotlib.figure import Figure

DPI = 130


class Picture(Figure):
    """A figure that shows itself in a notebook, without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=DPI)
        return buffer.getvalue()


def picture(width: float, height: float) -> Picture:
    return Picture(figsize=(width, height), layout="constrained")
