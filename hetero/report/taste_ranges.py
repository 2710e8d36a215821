"""Many tastes in little room: a line for each, and willingness to pay."""

import warnings

import numpy as np
import pandas as pd

from hetero.errors import HeteroWarning, ModelError
from hetero.files.picture import Picture, picture
from hetero.files.text_tables import TextRows, amount, decimals_for
from hetero.report.figures import labelled, plain, term_label
from hetero.report.taste_figures import all_varying_terms, varying_terms
from hetero.report.text import readable
from hetero.results.fit import Fit
from hetero.runs.registry import colour

_LEVELS = (0.05, 0.5, 0.95)
_LABEL_WIDTH = 40  # characters


def taste_ranges(fits: dict[str, Fit]) -> Picture:
    """The levels of one categorical share an axis."""
    fits = {label: fit for label, fit in fits.items() if fit._info.tastes != "common"} or fits
    families: dict[str, list[str]] = {}
    for term in all_varying_terms(fits):
        families.setdefault(term.partition("[")[0], []).append(term)
    having = {
        name: [label for label, fit in fits.items() if set(terms) & set(varying_terms(fit))]
        for name, terms in families.items()
    }
    heights = [
        0.15 + len(terms) * max(0.1 + 0.045 * len(having[name]), 0.13 * _lines(terms))
        for name, terms in families.items()
    ]
    drawing = picture(8.5, 1.4 + sum(heights) + 0.3 * len(heights))
    lines = {}
    axes = drawing.subplots(len(families), squeeze=False, height_ratios=heights)[:, 0]
    for axis, (name, terms) in zip(axes, families.items(), strict=True):
        for place, label in enumerate(having[name]):
            low, middle, high = np.array([_quantiles(fits[label], term) for term in terms]).T
            rows = np.arange(len(terms)) + 0.8 * ((place + 0.5) / len(having[name]) - 0.5)
            ink = colour(fits[label].method)
            axis.hlines(rows, low, high, color=ink, linewidth=1.2)
            marker = "osD^v"[[other for other in fits if fits[other].method == fits[label].method].index(label) % 5]
            lines[label] = axis.plot(middle, rows, marker, markersize=3.5, color=ink)[0]
        axis.set_yticks(range(len(terms)), [term_label(term, _LABEL_WIDTH) for term in terms], parse_math=False)
        axis.set_ylim(len(terms) - 0.5, -0.5)
        plain(axis)
    names = [labelled(label, fits[label]) for label in lines]
    for entry in drawing.legend(lines.values(), names, loc="outside lower center", ncols=4, fontsize=8).get_texts():
        entry.set_parse_math(False)
    drawing.suptitle("Every taste that varies: its median, and the middle 90% of consumers", fontsize=10)
    return drawing


def _lines(terms: list[str]) -> int:
    return max(term_label(term, _LABEL_WIDTH).count("\n") + 1 for term in terms)


def _quantiles(fit: Fit, term: str) -> np.ndarray:
    if term not in varying_terms(fit):
        return np.full(len(_LEVELS), np.nan)
    values, shares = fit._tastes.marginal(fit._tastes.encoding.terms.index(term), fit._panel._tables)
    order = np.argsort(values)
    return values[order][np.searchsorted(np.cumsum(shares[order]), _LEVELS)]


def willingness_table(fits: dict[str, Fit]) -> pd.DataFrame | None:
    """By method and term, of the fits in which price has one coefficient."""
    tables = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HeteroWarning)
        for label, fit in fits.items():
            try:
                tables[label, fit.converged] = fit.willingness_to_pay("distribution")
            except ModelError:
                continue
    return pd.concat(tables, names=["method", "converged"]) if tables else None


def willingness_rows(table: pd.DataFrame, terms: list[str]) -> TextRows:
    table = table.droplevel("converged")
    labels = list(table.index.unique("method"))
    rows = [["", *labels]]
    for term in (name for name in table.index.unique("term") if name in terms):
        payments = table.xs(term, level="term").reindex(labels)
        form = f"z.{max(decimals_for(payments['median'].to_numpy()) - 1, 2)}f"
        rows.append([term])
        varies = (payments["5%"] != payments["95%"])[payments["median"].notna()].any()
        for name in ["median", "25%", "75%", "mean"] if varies else ["median"]:
            rows.append([name, *(amount(value, form) for value in payments[name])])
    return rows


def one_fits_willingness_rows(table: pd.DataFrame) -> TextRows:
    columns = ["median", "25%", "75%", "mean"]
    rows = [["", *columns]]
    for (*_, term), payments in table[columns].iterrows():
        form = f"z.{max(decimals_for(payments.to_numpy()) - 1, 2)}f"
        rows.append([readable(term), *(amount(value, form) for value in payments)])
    return rows
