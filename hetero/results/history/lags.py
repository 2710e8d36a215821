"""Columns that a user has computed from each consumer's earlier choices.

A lag of the choice, and Guadagni and Little's (1983) loyalty, are a multiple of their previous value plus a multiple of
`last(column)`. So the test is whether the last purchase explains most of what a column's previous value leaves open. It
looks only at periods that follow a purchase, since people code the others in many ways.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from hetero.arrays import Array, first_of_each, sums_by, take_segments
from hetero.compute.threads import single_threaded_blas
from hetero.data.states import Periods
from hetero.data.tables import OUTSIDE, Tables
from hetero.errors import DataWarning
from hetero.model.formula import habit_name, parse, term_columns
from hetero.model.formula_columns import evaluate
from hetero.model.model import Model, habit_columns

_MOST_PURCHASES = 2000  # that are looked at
_MOST_ROWS = 30_000
_EXPLAINED = 0.6  # a product's constant aside. A noisy measure of a consumer's tastes stays below one half
_FEWEST_SURPRISES = 20  # rows in which the last purchase tells something new
_MOST_LABELS = 3  # of a lag that is text: yes, no and unknown
_ROUNDING = 1e-9


class _Steps(NamedTuple):
    """Product rows of the periods that follow a purchase."""

    row: Array
    previous: Array  # the same product's row in the period before
    bought: Array  # the row that was bought then


def uses_history(model: Model, tables: Tables) -> bool:
    with single_threaded_blas:
        return bool(habit_columns(model) or hand_made_lags(model, tables))


def lag_doubts(model: Model, tables: Tables) -> list[DataWarning]:
    return [
        DataWarning(
            f"'{name}' follows each consumer's earlier choices, but the fit takes it for a fixed attribute. So its "
            "elasticities, markets and simulations do not let it follow new choices, and its first purchases mistake "
            f"taste for habit. Put {habit_name(column)} in its place. If you keep it, compare scores only with "
            "one_step_ahead=True, as compare does."
        )
        for name, column in hand_made_lags(model, tables).items()
    ]


def hand_made_lags(model: Model, tables: Tables) -> dict[str, str]:
    """For each one in utility, the column whose `last` it follows."""
    if not tables.has_consumer_ids or tables.stages is not None:
        return {}
    steps = _steps(tables)
    if len(steps.row) < _FEWEST_SURPRISES:
        return {}
    product = pd.factorize(tables.products["product"].cat.codes.to_numpy()[steps.row])[0]
    both = tables.products.iloc[np.concatenate([steps.row, steps.previous])]

    def centred(values: Array) -> Array:
        return values - (sums_by(product, values) / np.bincount(product)[:, None])[product]

    flags: dict[str, Array] = {}
    lags = {}
    for name, values in _candidates(model, both):
        now, before = centred(values.reshape(2, -1).T).T
        news = _beyond(now, before)
        if not news @ news > _ROUNDING * len(news) * np.ptp(values) ** 2:
            continue
        if not flags:
            flags = {key: centred(is_loyal[:, None])[:, 0] for key, is_loyal in _loyalties(tables, steps, product)}
        explained = {key: _explained(news, _beyond(is_loyal, before)) for key, is_loyal in flags.items()}
        best = max(explained, key=explained.__getitem__)
        if explained[best] >= _EXPLAINED:
            lags[name] = best
    return lags


def _steps(tables: Tables) -> _Steps:
    """Of the first consumers, if there are many."""
    n_records = np.searchsorted(np.cumsum(tables.records.row != OUTSIDE), _MOST_PURCHASES) + 1
    records = tables.records.take(slice(n_records))
    periods = Periods.of(replace(tables, records=records))
    market = records.market[first_of_each(periods.of_record)]
    earlier = np.flatnonzero((np.diff(periods.consumer) == 0) & (periods.purchase[:-1] != OUTSIDE))
    earlier = earlier[np.cumsum(np.diff(tables.market_starts)[market[earlier]]) <= _MOST_ROWS]
    products = tables.products["product"].cat
    codes = products.codes.to_numpy()

    def offers(periods: Array) -> tuple[Array, Array, Array]:
        rows, starts = take_segments(tables.market_starts, market[periods])
        step = np.repeat(np.arange(len(periods)), np.diff(starts))
        return rows, step, step * len(products.categories) + codes[rows]

    previous, _, previous_keys = offers(earlier)
    rows, step, keys = offers(earlier + 1)
    _, now, before = np.intersect1d(keys, previous_keys, assume_unique=True, return_indices=True)
    return _Steps(rows[now], previous[before], periods.purchase[earlier][step[now]])


def _candidates(model: Model, products: pd.DataFrame) -> Iterator[tuple[str, Array]]:
    """Utility's columns as numbers, and what it computes from several, as in I(brand == previous)."""
    parsed = parse(model.utility, "utility")
    for name in parsed.columns:
        if name == "product" or name not in products:
            continue
        column = products[name]
        if column.dtype.kind in "biuf":
            values = column.to_numpy(dtype=float, na_value=np.nan)
            if np.isfinite(values).all():
                yield name, values
            continue
        codes, labels = pd.factorize(column)
        if len(labels) <= _MOST_LABELS:
            yield from ((name, (codes == code) * 1.0) for code in range(len(labels)))
    for factor in dict.fromkeys(factor for term in parsed.terms for factor in term.factors):
        if len(term_columns(Term([factor]))) > 1:
            yield from ((factor.expr, values) for values in evaluate(factor.expr, products, "utility").values.T)


def _loyalties(tables: Tables, steps: _Steps, product: Array) -> Iterator[tuple[str, Array]]:
    """The flags of `last(column)` for the product, and then for each column that groups the products."""
    example = first_of_each(product)[product]
    offered = tables.products.iloc[np.concatenate([steps.row, steps.bought])]
    for name in ["product", *offered.columns.drop("product")]:
        try:
            now, bought = pd.factorize(offered[name])[0].reshape(2, -1)
        except TypeError:  # a column of lists
            continue
        if (now == now[example]).all():
            yield name, (now == bought) * 1.0


def _beyond(values: Array, regressor: Array) -> Array:
    """What a regression leaves."""
    return values - regressor * (values @ regressor) / max(regressor @ regressor, 1e-300)


def _explained(values: Array, flags: Array) -> float:
    """The squared correlation, or zero if it would rest on a few rows."""
    squares = flags @ flags
    if squares < 1 or squares**2 < _FEWEST_SURPRISES * (flags**2 @ flags**2):
        return 0.0
    return float((values @ flags) ** 2 / (squares * (values @ values)))
