"""Figures of the estimated tastes, with one panel or row for each method."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import sparse

from hetero.arrays import Array
from hetero.data.panel import Panel
from hetero.files.column_names import name_in
from hetero.files.picture import Picture, picture
from hetero.model.formula import parse
from hetero.model.identification import redundant
from hetero.model.model import Model, demographic_formulas
from hetero.report.figures import panel_title, plain, term_label
from hetero.results.fit import Fit
from hetero.runs.registry import colour

MOST_TERMS = 12
_MOST_DEMOGRAPHICS = 3
_BINS = 45
_JOINT_BINS = 20
_FEWEST_CELLS = 8  # fewer values are types, and no grid over a continuum
_PER_ROW = 4
_AXIS_WIDTH = 26  # characters in a line of a label
_MOST_DOTS = 3000


def varying_terms(fit: Fit) -> list[str]:
    """The random ones, then those that vary with demographics. Price comes first."""
    encoding = fit._tastes.encoding
    is_slope = encoding.coefficient_trait > 0
    varying = dict.fromkeys([*encoding.random, *encoding.coefficient_term[encoding.is_utility & is_slope]])
    return [encoding.terms[term] for term in sorted(varying, key=lambda term: term not in encoding.priced)]


def all_varying_terms(fits: dict[str, Fit]) -> list[str]:
    return list(dict.fromkeys(term for fit in fits.values() for term in varying_terms(fit)))


def with_terms(fits: dict[str, Fit], *terms: str) -> dict[str, Fit]:
    return {label: fit for label, fit in fits.items() if set(terms) <= set(fit._tastes.encoding.terms)}


def numeric_demographics(models: Iterable[Model], panel: Panel) -> list[str]:
    """The models' or, if they have none, the consumers' own: those that are complete numbers and not collinear."""
    consumers = panel._tables.consumers
    weights = panel._tables.weights
    formulas = [formula for model in models for formula in demographic_formulas(model).values()]
    used = [name_in(consumers, name) for formula in formulas for name in parse(formula, "demographics").columns]
    numeric = (
        consumers[list(dict.fromkeys(used)) or consumers.columns]
        .select_dtypes("number", exclude="timedelta")
        .astype(float)
    )
    names = [
        name
        for name, column in numeric.items()
        if isinstance(name, str)
        and "`" not in name
        and np.isfinite(column).all()
        and column[weights > 0].nunique() > 1
        # A column of ids or of the weights says nothing about people.
        and not any(np.array_equal(column, other) for other in (weights, consumers.index))
    ][: 2 * _MOST_DEMOGRAPHICS]
    if not names:
        return []
    repeated = redundant(np.atleast_2d(np.cov(numeric[names].T, aweights=weights, ddof=0)), list(range(len(names))))
    return [name for position, name in enumerate(names) if position not in repeated][:_MOST_DEMOGRAPHICS]


def taste_distributions(fits: dict[str, Fit], terms: list[str] | None = None) -> Picture:
    """One row per method and one column per taste: by default, those that vary."""
    first_terms = list(dict.fromkeys(fit._tastes.encoding.terms[0] for fit in fits.values()))
    wanted = terms or all_varying_terms(fits) or first_terms
    # Beyond a page, the levels of categoricals are left to `taste_ranges`.
    some = (
        wanted if len(wanted) <= MOST_TERMS else ([term for term in wanted if "[" not in term] or wanted)[:MOST_TERMS]
    )
    if len(some) < len(wanted):  # a fit whose tastes are all left out would have an empty row
        fits = {label: fit for label, fit in fits.items() if set(some) & set(fit._tastes.encoding.terms)}
    marginals = {term: [_marginal(fit, term) for fit in fits.values()] for term in some}
    shown = f" ({len(some)} of {len(wanted)} terms)" if len(some) < len(wanted) else ""
    columns = {term_label(f"taste for {term}", _AXIS_WIDTH): by_method for term, by_method in marginals.items()}
    return histograms(fits, columns, f"taste{shown}")


def _marginal(fit: Fit, term: str) -> tuple[Array, Array] | None:
    names = fit._tastes.encoding.terms
    return fit._tastes.marginal(names.index(term), fit._panel._tables) if term in names else None


def histograms(
    fits: dict[str, Fit], columns: Mapping[str, Sequence[tuple[Array, Array] | None]], subject: str
) -> Picture:
    """`columns` holds, by axis label, each method's values and their shares, or None if its model has no such term.

    More than four wrap to a second band.
    """
    bands = -(-len(columns) // _PER_ROW)
    width = min(len(columns), _PER_ROW)
    below = 0.5 + 0.17 * max(label.count("\n") for label in columns)
    figure = picture(max(1.2 + 2.5 * width, 6.5), 0.7 + bands * (below + 1.0 * len(fits)))
    grid = figure.subplots(bands * len(fits), width, squeeze=False).reshape(bands, len(fits), width)
    places = grid.transpose(0, 2, 1).reshape(-1, len(fits))
    for axes, (label, marginals) in zip(places, columns.items(), strict=False):
        edges = _bin_edges([marginal for marginal in marginals if marginal is not None])
        for axis, fit, marginal in zip(axes, fits.values(), marginals, strict=True):
            if marginal is None:
                _mark_absent(axis, edges)
            else:
                _histogram(axis, fit, *marginal, edges)
            axis.locator_params(axis="x", nbins=5)
            axis.tick_params(labelbottom=axis is axes[-1])
            plain(axis)
        axes[-1].set_xlabel(label, parse_math=False)
    for axis in places[len(columns) :].ravel():
        axis.remove()
    for axis, (label, fit) in zip(grid[:, :, 0].ravel(), list(fits.items()) * bands, strict=True):
        axis.set_ylabel(panel_title(label, fit), fontsize=9, rotation=0, ha="right", va="center", parse_math=False)
    figure.align_ylabels()
    figure.suptitle(
        f"Share of consumers by {subject}\nDashed: the mean. End bars hold any tails.", fontsize=10, parse_math=False
    )
    return figure


def _histogram(axis: Axes, fit: Fit, values: Array, shares: Array, edges: Array) -> None:
    heights = bar_heights(values, shares, edges, on_grid=fit._info.tastes == "grid" and not fit._specification.shapes)
    axis.stairs(heights, edges, fill=True, color=colour(fit.method))
    axis.axvline(np.clip(values @ shares, edges[0], edges[-1]), color="black", linewidth=0.8, linestyle="--")
    axis.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axis.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))


def _mark_absent(axis: Axes, edges: Array) -> None:
    axis.stairs(np.zeros(len(edges) - 1), edges, linewidth=0)  # the column's scale may be read from this panel
    axis.text(0.5, 0.5, "not in this model", transform=axis.transAxes, ha="center", va="center", color="#777777")
    axis.set_yticks([])


def bar_heights(values: Array, shares: Array, edges: Array, *, on_grid: bool) -> Array:
    """A point of a grid fills its cell. Otherwise bars that fall between two points would pass for gaps in tastes."""
    distinct, position = np.unique(np.round((values - edges[0]) / np.ptp(edges), 9), return_inverse=True)
    if not on_grid or len(distinct) < _FEWEST_CELLS:
        return np.histogram(np.clip(values, edges[0], edges[-1]), edges, weights=shares)[0]
    inner = np.linspace(0, 1, len(edges))[1:-1]
    mass = np.bincount(position, shares)
    below = np.clip((inner[:, None] - distinct) / np.diff(distinct).min() + 0.5, 0, 1) @ mass
    return np.diff(below, prepend=0, append=mass.sum())


def _pair(fit: Fit, terms: list[str]) -> tuple[Array, Array]:
    """(points, 2) tastes of consumers in each of their likelier types, and the points' shares."""
    distribution = fit._tastes
    tables = fit._tables
    columns = [distribution.encoding.terms.index(term) for term in terms]
    shifts = distribution.shifts(tables)[:, columns]
    tastes, _, posterior = distribution.listing()
    if not shifts.any():
        return tastes[:, columns], tables.weights @ posterior / tables.weights.sum()
    if isinstance(posterior, np.ndarray):
        posterior = posterior * (posterior > 1e-3 * posterior.max(axis=1, keepdims=True))
    likely = sparse.coo_array(posterior)
    shares = likely.data * tables.weights[likely.row]
    return tastes[likely.col][:, columns] + shifts[likely.row], shares / shares.sum()


def _panels(figure: Picture, rows: int, columns: int, count: int) -> list[Axes]:
    axes = list(figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel())
    for position, axis in enumerate(axes):
        plain(axis)
        axis.locator_params(nbins=5)
        axis.tick_params(labelbottom=position + columns >= count)
        if position >= count:
            axis.remove()
    return axes[:count]


def joint_tastes(fits: dict[str, Fit], first: str, second: str) -> Picture:
    pairs = [_pair(fit, [first, second]) for fit in fits.values()]
    edges = [_bin_edges([(points[:, side], shares) for points, shares in pairs], _JOINT_BINS) for side in (0, 1)]
    columns = min(len(fits), _PER_ROW)
    rows = -(-len(fits) // _PER_ROW)
    figure = picture(max(0.8 + 2.3 * columns, 6.5), 1.0 + 2.3 * rows)
    axes = _panels(figure, rows, columns, len(fits))
    for axis, (label, fit), (points, shares) in zip(axes, fits.items(), pairs, strict=True):
        clipped = [np.clip(points[:, side], ends[0], ends[-1]) for side, ends in enumerate(edges)]
        mass, *sums = (
            np.histogramdd(np.column_stack(clipped), edges, weights=shares * values)[0] for values in (1.0, *clipped)
        )
        seen = mass > 2e-4
        across, up = (total[seen] / mass[seen] for total in sums)
        axis.scatter(across, up, 1500 * mass[seen], colour(fit.method), alpha=0.8, linewidths=0)
        axis.set_title(panel_title(label, fit), fontsize=10, parse_math=False)
    axes[0].set(xlim=edges[0][[0, -1]] + np.ptp(edges[0]) * np.array([-0.04, 0.04]))
    axes[0].set(ylim=edges[1][[0, -1]] + np.ptp(edges[1]) * np.array([-0.04, 0.04]))
    figure.supxlabel(term_label(f"taste for {first}", 3 * _AXIS_WIDTH), fontsize=10, parse_math=False)
    figure.supylabel(term_label(f"taste for {second}", _AXIS_WIDTH), fontsize=10, parse_math=False)
    figure.suptitle(
        "Joint distribution of tastes\nA dot's area is its share of consumers. The edges hold any tails.", fontsize=10
    )
    return figure


def against_demographics(
    fits: dict[str, Fit], term: str, demographics: list[str], bands: list[list[str]] | None = None
) -> Picture:
    """One row per demographic, one column per method, and a dot for each consumer's posterior mean.

    Each of the `bands` lists the methods that stand side by side. By default all do.
    """
    bands = bands or [list(fits)]
    rows = len(bands) * len(demographics)
    width = max(map(len, bands))
    figure = picture(max(0.8 + 1.55 * width, 6.5), 1.0 + 2.0 * rows)
    grid = figure.subplots(rows, width, sharex="row", sharey=True, squeeze=False).reshape(len(bands), -1, width)
    for axes, labels in zip(grid, bands, strict=True):
        for column, label in enumerate(labels):
            for axis, name in zip(axes[:, column], demographics, strict=True):
                _against_demographic(axis, fits[label], term, name)
            axes[0, column].set_title(panel_title(label, fits[label]), fontsize=10, parse_math=False)
        for axis in axes[:, len(labels) :].ravel():
            axis.remove()
    figure.supylabel(term_label(f"taste for {term}", _AXIS_WIDTH), fontsize=10, parse_math=False)
    figure.suptitle("Consumers' tastes against their demographics\nLine: least squares.", fontsize=10)
    return figure


def _against_demographic(axis: Axes, fit: Fit, term: str, name: str) -> None:
    tables = fit._tables
    tastes = fit.tastes[term].to_numpy()
    some = slice(None, None, -(-len(tastes) // _MOST_DOTS))
    values = pd.to_numeric(tables.consumers[name_in(tables.consumers, name)]).to_numpy(dtype=float)
    axis.scatter(values[some], tastes[some], 9, colour(fit.method), alpha=0.5, linewidths=0)
    line = np.polynomial.Polynomial.fit(values, tastes, 1, w=np.sqrt(tables.weights))
    axis.plot(*line.linspace(2), color="black", linewidth=1)
    axis.set_xlabel(name, fontsize=9, parse_math=False)
    axis.locator_params(nbins=4)
    plain(axis)


def _bin_edges(marginals: list[tuple[Array, Array]], bins: int = _BINS) -> Array:
    """Spans the central 99% of every method's distribution."""
    ends = []
    for values, shares in marginals:
        order = np.argsort(values)
        ends += list(values[order][np.searchsorted(np.cumsum(shares[order]), [0.005, 0.995])])
    margin = 0.04 * (max(ends) - min(ends)) or 0.5 * abs(ends[0]) or 1.0
    return np.linspace(min(ends) - margin, max(ends) + margin, bins + 1)
