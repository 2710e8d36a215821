"""The methods as people call them, and the mark of those whose intervals cover too rarely."""

from collections.abc import Iterable
from typing import Any

_NAMES = {
    "logit": "Logit",
    "fg": "Fixed grid",
    "css": "CSS clustering",
    "kmeans": "Structural k-means",
    "precluster": "Pre-clustering",
    "hs": "Heckman-Singer",
    "parametric": "Mixed logit",
    "correlated": "Correlated mixed logit",
    "factors": "Factor mixed logit",
    "hb": "Hierarchical Bayes",
    "npmle": "NPMLE",
    "blp": "BLP",
}
BIASED = ("fg", "css", "kmeans", "precluster")  # whose errors leave out a bias that can be several times as large
DOUBTFUL = "doubtful_intervals"
_BIAS_MARK = "†"
_BIAS_FOOTNOTE = f"{_BIAS_MARK} Its intervals can cover far too rarely, because they leave out a bias. Compare NPMLE."


def real_name(label: Any) -> str:
    """Of a comparison's row. A label of the user's own stays as it is, since a slash may be part of it."""
    model, _, method = str(label).partition("/")
    if model and method in _NAMES:
        return f"{_NAMES[method]} ({model})"
    return _NAMES.get(str(label), str(label))


def bias_mark(fit: Any) -> str:
    """Of a `Fit`, which imports this, or of None.

    Logit and a few latent classes have it if the model says that tastes vary: both then understate by how much.
    """
    if fit is None:
        return ""
    is_too_coarse = fit.method in ("logit", "hs") and len(fit._tastes.encoding.random) > 0
    return _BIAS_MARK * (fit.method in BIASED or is_too_coarse)


def bias_footnotes(fits: Iterable[Any]) -> list[str]:
    return [_BIAS_FOOTNOTE] * any(map(bias_mark, fits))


def status_of(fit: Any) -> dict[str, bool]:
    """What files and JSON carry in place of the marks."""
    return {"converged": fit.converged, DOUBTFUL: bool(bias_mark(fit))}
