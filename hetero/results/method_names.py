"""The methods as people call them."""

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
BIAS_MARK = "†"
BIAS_FOOTNOTE = (
    f"{BIAS_MARK} Can be biased by several standard errors, even with 50 choices per consumer. Compare NPMLE."
)


def real_name(label: Any) -> str:
    """Of a comparison's row. A method's label of the user's own stays as it is."""
    model, _, method = str(label).rpartition("/")
    return _NAMES.get(method, method) + f" ({model})" * bool(model)
