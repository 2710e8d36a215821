"""The mark of a fit whose intervals cover too rarely."""

from collections.abc import Iterable
from typing import Protocol

DOUBTFUL = "doubtful_intervals"
BIAS_MARK = "†"
BIAS_FOOTNOTE = f"{BIAS_MARK} Its intervals can cover far too rarely, because they leave out a bias. Compare NPMLE."


class Marked(Protocol):
    @property
    def converged(self) -> bool: ...

    @property
    def _has_doubtful_intervals(self) -> bool: ...


def bias_mark(fit: Marked | None) -> str:
    return BIAS_MARK if fit is not None and fit._has_doubtful_intervals else ""


def bias_footnotes(fits: Iterable[Marked]) -> list[str]:
    return [BIAS_FOOTNOTE] if any(map(bias_mark, fits)) else []


def status_of(fit: Marked) -> dict[str, bool]:
    """What files and JSON carry in place of the marks."""
    return {"converged": fit.converged, DOUBTFUL: fit._has_doubtful_intervals}
