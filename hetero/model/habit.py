"""Habit: `last(column)` is 1 where a product shares that column with the consumer's last purchase.

A *situation* is a market as the consumers of one state see it. It has the market's rows, and a column of flags for each
`last`. Formulas and choice sets then need to know nothing more of habit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array, distinct_rows, segment_ids, take_segments
from hetero.data.states import from_first_purchases, ids_out_of_time, ids_without_time
from hetero.data.tables import OUTSIDE, UNSEEN, Records, Tables
from hetero.errors import DataError, ModelError, listing, setting, suggestion
from hetero.files.columns import identifiers, positions_in
from hetero.model.formula import habit_name
from hetero.model.model import Model, habit_columns


class Situations(NamedTuple):
    tables: Tables  # with a market for each situation, in the order of the markets
    market: Array  # of each situation, in the original tables
    rows: Array  # of each of their rows, in the original products
    is_unseen: Array  # by situation: whether its consumers have not yet been seen to buy


def situations_of(model: Model, tables: Tables, records: Records) -> Situations:
    """Those in which these records of the tables were made. They stay in their order."""
    assert records.last is not None and tables.past is not None
    columns = habit_columns(model)
    of_products, of_past = loyalty_codes(columns, tables.products, tables.past)
    # Purchases that agree in those columns leave one state, and the last state is that of an unseen purchase.
    state_of_past, examples = distinct_rows(of_past)
    n_states = len(examples) + 1
    state = np.append(state_of_past, n_states - 1)[records.last]
    pairs, situation = np.unique(records.market * n_states + state, return_inverse=True)
    market, state = np.divmod(pairs, n_states)
    rows, starts = take_segments(tables.market_starts, market)

    of_states = np.vstack([of_past[examples], np.full(len(columns), -1)])
    is_loyal = of_products[rows] == of_states[state[segment_ids(starts)]]
    flags = {habit_name(name): is_loyal[:, position].astype(float) for position, name in enumerate(columns)}
    moved = records.row + starts[situation] - tables.market_starts[records.market]
    by_situation = replace(
        tables,
        products=tables.products.iloc[rows].assign(**flags),
        market_starts=starts,
        markets=tables.markets[market],
        records=records._replace(market=situation, row=np.where(records.row == OUTSIDE, OUTSIDE, moved)),
        stages=None,
    )
    return Situations(by_situation, market, rows, state == n_states - 1)


def loyalty_codes(columns: tuple[str, ...], products: pd.DataFrame, past: pd.DataFrame) -> tuple[Array, Array]:
    """(rows, columns) for each table: codes that are equal where the values are. One that no product has is -1."""
    of_products = []
    of_past = []
    for name in columns:
        if name not in products:
            raise DataError(f"{habit_name(name)} needs a column '{name}'. {suggestion(name, products.columns)}")
        if name not in past:
            raise DataError(
                f"{habit_name(name)} needs the column '{name}' of earlier purchases, but it was added after they were "
                "split off. Assign it before the split."
            )
        codes, labels = identifiers(products[name])
        of_products.append(codes)
        of_past.append(positions_in(labels, pd.Index(np.asarray(past[name])).infer_objects()))
    return np.column_stack(of_products), np.column_stack(of_past)


def to_be_fitted(model: Model, tables: Tables) -> Tables:
    """With the states that a fit of the model uses, if it has habit and the data can tell that."""
    if not (columns := habit_columns(model)):
        return tables
    name = habit_name(columns[0])
    if not tables.has_consumer_ids or tables.is_cross_section:
        raise ModelError(
            f"{name} needs several occasions for a consumer, and here each has one. Give the column of the consumers' "
            f"ids with {setting('consumer')}, or remove the term."
        )
    tables = from_first_purchases(tables)
    if np.all(tables.records.last == UNSEEN):
        raise ModelError(f"{name} needs choices that follow a purchase, and there are none. Remove the term.")
    return tables


def require_order_of_time(model: Model, tables: Tables) -> None:
    name = habit_name(habit_columns(model)[0])
    if tables.stages is not None:
        kind, remedy = tables.several_answers
        raise ModelError(f"{name} follows purchases, and a {kind} is none. {remedy}")
    if "product" in habit_columns(model) and not tables.has_product_ids:
        raise ModelError(
            f"{habit_name('product')} needs the products' ids, and here they are just numbered within each occasion. "
            f"Give their column with {setting('product')}, or name an attribute, as in {habit_name('brand')}."
        )
    if labels := ids_out_of_time(tables):
        raise DataError(
            f"{name} needs the order of time, and ids such as '{labels[0]}' do not sort by it. Begin them with a date "
            "such as 2024-01-31. For markets by store and week, write '2024-01-31 at 367'."
        )
    if labels := ids_without_time(tables):
        raise DataError(
            f"{name} needs the order of time, and ids such as {listing(labels[:2])} do not tell it. Give the occasions "
            "or markets dates, or numbers that rise with time."
        )


def refuse_habit(model: Model) -> None:
    """For `BLP`. Anything but a model is refused elsewhere."""
    if isinstance(model, Model) and (columns := habit_columns(model)):
        raise ModelError(
            f"{habit_name(columns[0])} needs each consumer's last purchase, which market shares do not tell. Use a "
            "method for panels, such as 'parametric', which takes instruments too. Or remove the term."
        )
