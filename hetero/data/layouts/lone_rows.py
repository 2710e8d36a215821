"""A long table whose occasions have one row each: offers to take or leave, or else a row's id given as the occasion."""

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.data.layouts.long_rows import LongRows
from hetero.errors import DataError, setting
from hetero.files.columns import FLAGS, positions_in

_BEYOND_CHANCE = 8  # sets expected to hold several choices; that none does then has a chance of about exp(-8)


def lone_row_doubts(rows: LongRows, outside: object) -> list[str]:
    """`outside` is True, False or the opt-out's label. Where no choice can be read, this raises."""
    if not 1 < len(rows.frame) == rows.n_occasions:
        return []
    column, is_grouped = _true_occasions(rows)
    fault = f"Every occasion has one row, since no two rows share a value of '{rows.columns.occasion}'"
    fault += " and a consumer." if rows.columns.consumer else "."
    remedy = f"Give {setting('occasion')} a column that the alternatives of one choice share"
    remedy += "." if column is None else f", as in {setting('occasion', column)}."
    is_named = not isinstance(outside, bool) and positions_in(rows.product_ids, pd.Index([outside]))[0] >= 0
    if outside is not False and not is_named:
        doubt = f"{fault} So each row counts as an offer to take or leave, although the rows form sets with one choice."
        return [f"{doubt} {remedy}"] if is_grouped else []
    if not rows.columns.answers:
        return [f"{fault} {remedy}"]
    if not is_grouped and not is_named and 0 < _marks(rows).mean() < 1:
        remedy += f" Only if each row is a separate offer, to take or leave, set {setting('outside', True)}."
    raise DataError(f"{fault} {remedy}")


def _marks(rows: LongRows) -> Array:
    """By row: whether it is marked, or named, as the choice."""
    if rows.columns.choice is None:
        return np.zeros(len(rows.frame), dtype=bool)
    answers = rows.frame[rows.columns.choice]
    flags = answers.astype(str).str.strip().str.lower().map(FLAGS)
    if flags.notna().all():
        return flags.to_numpy(dtype=bool)
    return positions_in(rows.product_ids, pd.Index(answers)) == rows.product


def _true_occasions(rows: LongRows) -> tuple[object | None, bool]:
    """A column that parts the rows into sets with at most one choice, and whether anything does."""
    is_chosen = _marks(rows)
    person = rows.consumer if rows.columns.consumer else np.zeros(len(is_chosen), dtype=np.int64)
    for name, column in rows.frame.items():
        if name in rows.columns:
            continue
        sets = column.groupby([person, column.astype(str).to_numpy()], dropna=False).ngroup().to_numpy()
        is_per_person = sets.max() == person.max()
        if not is_per_person and _excludes(sets, is_chosen):
            return name, True
    # The column may be lacking, and then each round of the products is a set.
    rounds = pd.Series(person).groupby([person, rows.product]).cumcount().to_numpy()
    return None, _excludes(pd.factorize(person * len(person) + rounds)[0], is_chosen)


def _excludes(sets: Array, is_chosen: Array) -> bool:
    """Whether no set has two choices, although many would if each row were decided alone."""
    sizes = np.bincount(sets)
    rate = is_chosen.mean()
    chance_of_several = 1 - (1 - rate) ** sizes - sizes * rate * (1 - rate) ** (sizes - 1)
    return bool(np.bincount(sets, is_chosen).max() <= 1 and chance_of_several.sum() > _BEYOND_CHANCE)
