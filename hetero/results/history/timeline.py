"""Which of the fitted choices came before another panel, and the states that they leave for it.

A known consumer's fitted periods count up to the one at which their occasions in the panel begin. The occasions' ids
tell where that is, unless each table has numbered its own rows.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array, first_of_each
from hetero.data.layouts.weeks import week_of
from hetero.data.states import Periods, with_past
from hetero.data.tables import OUTSIDE, UNSEEN, Tables
from hetero.errors import DataWarning, listing, setting
from hetero.files.columns import as_text, identifiers, positions_in
from hetero.model.encoding import Encoding
from hetero.model.model import habit_columns

_BEYOND_CHANCE = 20  # periods with equal purchases, which are then the same periods whatever their offers


class Joint(NamedTuple):
    """Where a panel joins the fitted data."""

    position: Array  # by consumer of the panel: among the fitted ones, or -1
    is_earlier: Array  # by fitted record: whether its consumer is in the panel, and made it before appearing there
    last: Array  # by consumer of the panel: the fitted product row that they had then bought last, or UNSEEN
    doubts: list[DataWarning]


class _Timeline(NamedTuple):
    """The periods of one table."""

    tables: Tables
    periods: Periods
    market: Array  # the first of each period
    number: Array  # within its consumer's history

    @classmethod
    def of(cls, tables: Tables) -> "_Timeline":
        periods = Periods.of(tables)
        number = np.arange(len(periods.consumer)) - first_of_each(periods.consumer)[periods.consumer]
        return cls(tables, periods, tables.records.market[first_of_each(periods.of_record)], number)

    def ids(self) -> pd.Index:
        """Without the parts of a market's label that name its store, its consumer or a ranking's stage."""
        markets = self.tables.markets
        weeks = week_of(markets)
        labels = (markets if weeks is None else weeks)[self.market]
        if not isinstance(labels[0], tuple):
            return labels
        frame = pd.DataFrame(list(labels))
        parts = [pd.Index(frame[part]) for part in frame]
        if self.tables.stages is not None:
            parts.pop()
        if len(parts) == 2 and parts[0].equals(self.tables.consumers.index[self.periods.consumer]):
            parts.pop(0)
        return parts[0] if len(parts) == 1 else labels

    def purchases(self, known: pd.Index) -> Array:
        """Positions among these products. An unknown one is -1, and no purchase is -2."""
        products = self.tables.products["product"].cat
        codes = positions_in(known, products.categories)[products.codes]
        return np.where(self.periods.purchase == OUTSIDE, -2, codes[self.periods.purchase])

    def offers(self, encoding: Encoding) -> Array:
        """(periods, K) sums that tell choice sets apart."""
        values = encoding.attribute_values(self.tables)
        return np.add.reduceat(values + values**2, self.tables.market_starts[:-1])[self.market]


def join(encoding: Encoding, fitted: Tables, tables: Tables, *, is_later: bool = False) -> Joint:
    """`is_later` says that the tables are known to come after all fitted choices."""
    position = positions_in(fitted.consumers.index, tables.consumers.index)
    if (position < 0).all() or not fitted.has_choices:
        nobody = np.full(len(position), -1)
        return Joint(nobody, np.zeros(len(fitted.records.row), dtype=bool), np.full(len(position), UNSEEN), [])
    old = _Timeline.of(fitted)
    new = _Timeline.of(tables)
    owner = position[new.periods.consumer]  # of each new period, among the fitted consumers
    if is_later:
        old_times, new_times = old.number, new.number + len(old.number)
    else:
        old_times, new_times = _times(encoding, old, new, owner)
    twin = _twins(old.periods.consumer, old_times, owner, new_times)
    n_earlier = _count_earlier(old, old_times, owner, new_times, twin)
    is_earlier = old.number < n_earlier[old.periods.consumer]

    last = np.full(len(fitted.consumers) + 1, UNSEEN)  # the extra one is a new consumer's
    is_final = old.number == n_earlier[old.periods.consumer] - 1
    last[old.periods.consumer[is_final]] = old.periods.latest()[is_final]

    is_repeated = _repeats(old, new, twin)
    is_lost = ~is_earlier
    is_lost[twin[is_repeated]] = False
    # Nothing is in doubt if either table just holds a part of the other's history.
    doubtful = np.intersect1d(old.periods.consumer[is_lost], owner[~is_repeated])
    doubts = [_starts_over(fitted.consumers.index[doubtful], tables)] if len(doubtful) else []
    return Joint(position, is_earlier[old.periods.of_record], last[position], doubts)


def _times(encoding: Encoding, old: _Timeline, new: _Timeline, owner: Array) -> tuple[Array, Array]:
    """For the periods of both, numbers that rise with time."""
    both = [old.ids(), new.ids()]
    are_numbers = all(ids.dtype.kind in "iuf" for ids in both)
    times = identifiers(pd.Series(np.concatenate([ids if are_numbers else _as_texts(ids) for ids in both])))[0]
    old_times, new_times = np.split(times, [len(old.number)])
    if are_numbers and _are_renumbered(old.periods.consumer, old_times, owner, new_times):
        return old.number, _matched_numbers(encoding, old, new, owner)
    return old_times, new_times


def _repeats(old: _Timeline, new: _Timeline, twin: Array) -> Array:
    """By new period: whether it has the purchase of its fitted `twin`."""
    products = old.tables.products["product"].cat.categories
    return (twin >= 0) & new.tables.has_choices & (old.purchases(products)[twin] == new.purchases(products))


def _as_texts(ids: pd.Index) -> Array:
    """One table may hold as text the numbers or dates of another."""
    codes, distinct = pd.factorize(ids)
    return np.array([as_text(label).removesuffix(" 00:00:00") for label in distinct], dtype=object)[codes]


def _are_renumbered(old_owner: Array, old_times: Array, new_owner: Array, new_times: Array) -> bool:
    """Whether the ids are serial numbers, and the two tables give one of them to different consumers."""
    if not (pd.Index(old_times).is_unique and pd.Index(new_times).is_unique):
        return False
    _, in_old, in_new = np.intersect1d(old_times, new_times, assume_unique=True, return_indices=True)
    return bool((old_owner[in_old] != new_owner[in_new]).any())


def _matched_numbers(encoding: Encoding, old: _Timeline, new: _Timeline, owner: Array) -> Array:
    """The new periods' numbers in the fitted histories. They come after those, unless they repeat a start or an end."""
    n_old = np.bincount(old.periods.consumer)[owner]
    n_new = np.bincount(new.periods.consumer)[new.periods.consumer]
    old_offers = old.offers(encoding)
    new_offers = new.offers(encoding)
    for numbers in (new.number, new.number + n_old - n_new):
        twin = _twins(old.periods.consumer, old.number, owner, numbers)
        shared = np.flatnonzero(twin >= 0)
        is_repeat = np.allclose(old_offers[twin[shared]], new_offers[shared])
        if new.tables.has_choices:
            is_repeat = (is_repeat or len(shared) >= _BEYOND_CHANCE) and bool(_repeats(old, new, twin)[shared].all())
        if is_repeat:
            return numbers
    return new.number + n_old


def _twins(old_owner: Array, old_times: Array, new_owner: Array, new_times: Array) -> Array:
    """For each new period, its consumer's fitted one at the same time, or -1. Stages of a ranking pair up in turn."""

    def keys(owner: Array, times: Array) -> pd.MultiIndex:
        turn = pd.Series(times).groupby([owner, times]).cumcount()
        return pd.MultiIndex.from_arrays([owner, times, turn])

    return keys(old_owner, old_times).get_indexer(keys(new_owner, new_times))


def _count_earlier(old: _Timeline, old_times: Array, owner: Array, new_times: Array, twin: Array) -> Array:
    """By fitted consumer, their periods before the panel's. None for those who are not in it."""
    consumer = old.periods.consumer
    count = np.bincount(consumer)
    is_known = owner >= 0
    is_later = np.zeros(len(consumer), dtype=bool)
    is_later[twin[twin >= 0]] = True
    # In an order that the user stated, such as that of months' names, only equal ids tell anything.
    if _rises(consumer, old_times) and _rises(owner[is_known], new_times[is_known]):
        start = np.full(len(count), np.iinfo(np.int64).max)
        np.minimum.at(start, owner[is_known], new_times[is_known])
        is_later = old_times >= start[consumer]
    np.minimum.at(count, consumer[is_later], old.number[is_later])
    return np.where(np.isin(np.arange(len(count)), owner), count, 0)


def _rises(owner: Array, times: Array) -> bool:
    return bool(((np.diff(times) >= 0) | (np.diff(owner) != 0)).all())


def _starts_over(consumers: pd.Index, tables: Tables) -> DataWarning:
    fault = "other choices or occasions" if tables.has_choices else "no choices"
    return DataWarning(
        f"For consumer {listing(consumers, 3)}, this panel goes back in time by its ids, and has {fault} in place of "
        f"the fitted ones. So only the fitted choices before its start count as their history. If it comes after "
        f"them all, give it later ids, such as dates, in the column of its markets or of {setting('occasion')}."
    )


def with_fitted_states(encoding: Encoding, fitted: Tables, tables: Tables, joint: Joint) -> Tables:
    """With habit, the states that the `tables` leave unseen become the consumer's last fitted purchase."""
    if not (columns := list(habit_columns(encoding.model))):
        return tables
    records = tables.records
    assert records.last is not None and tables.past is not None
    carried = joint.last[records.consumer]
    is_carried = (records.last == UNSEEN) & (carried != UNSEEN)
    if not is_carried.any():
        return tables
    rows, place = np.unique(carried[is_carried], return_inverse=True)
    columns = [name for name in columns if name in tables.past]  # a missing one gets its error later
    parts = [tables.past[columns], fitted.products[columns].iloc[rows]]
    last = records.last.copy()
    last[is_carried] = len(tables.past) + place
    return with_past(tables, pd.concat([part.astype(object) for part in parts]), last)
