"""Figures. A method has one colour throughout, from Okabe and Ito's colour-blind-safe set."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from hetero.arrays import Array
from hetero.data.writing import atomically
from hetero.results.fit import Fit

_COLOURS = {
    "logit": "#777777",
    "fg": "#0072B2",
    "css": "#D55E00",
    "kmeans": "#009E73",
    "precluster": "#E69F00",
    "hs": "#CC79A7",
    "parametric": "#56B4E9",
}
_MOST_TERMS = 8
_BINS = 45


def colour(method: str) -> str:
    return _COLOURS.get(method, "#000000")


def save_figure(figure: Figure, path: Path) -> None:
    with atomically(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:], dpi=130)


def taste_distributions(fits: dict[str, Fit]) -> Figure:
    """One row per method and one column per taste that varies."""
    first = next(iter(fits.values()))
    encoding = first._tastes.encoding
    varying = sorted({*encoding.random, *encoding.coefficient_term[len(encoding.terms) :]}) or [0]
    terms = sorted(varying, key=lambda term: term not in encoding.random)[:_MOST_TERMS]
    figure = Figure(figsize=(max(1.2 + 2.9 * len(terms), 6.5), 1.2 + 1.05 * len(fits)), layout="constrained")
    axes = figure.subplots(len(fits), len(terms), sharex="col", squeeze=False)
    for column, term in enumerate(terms):
        marginals = [fit._tastes.marginal(term, fit._panel._tables) for fit in fits.values()]
        edges = _bin_edges(marginals)
        for axis, fit, (values, shares) in zip(axes[:, column], fits.values(), marginals, strict=True):
            heights = np.histogram(np.clip(values, edges[0], edges[-1]), edges, weights=shares)[0]
            axis.stairs(heights, edges, fill=True, color=colour(fit.method))
            axis.axvline(np.clip(values @ shares, edges[0], edges[-1]), color="black", linewidth=0.8, linestyle="--")
            axis.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
            axis.locator_params(axis="x", nbins=6)
            axis.tick_params(labelsize=8)
            axis.spines[["top", "right"]].set_visible(False)
        axes[-1, column].set_xlabel(f"taste for {encoding.terms[term]}", parse_math=False)
    for axis, (label, fit) in zip(axes[:, 0], fits.items(), strict=True):
        name = label if fit.converged else f"{label}\nNOT CONVERGED"
        axis.set_ylabel(name, rotation=0, ha="right", va="center", parse_math=False)
    figure.align_ylabels()
    shown = f" (first {len(terms)} of {len(varying)} terms)" if len(terms) < len(varying) else ""
    figure.suptitle(f"Share of consumers by taste{shown}\nDashed: the mean. End bars hold any tails.", fontsize=10)
    return figure


def _bin_edges(marginals: list[tuple[Array, Array]]) -> Array:
    """Spans the central 99% of every method's distribution."""
    ends = []
    for values, shares in marginals:
        order = np.argsort(values)
        ends += list(values[order][np.searchsorted(np.cumsum(shares[order]), [0.005, 0.995])])
    margin = 0.04 * (max(ends) - min(ends)) or 0.5 * abs(ends[0]) or 1.0
    return np.linspace(min(ends) - margin, max(ends) + margin, _BINS + 1)
