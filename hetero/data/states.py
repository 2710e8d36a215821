"""Each consumer's *state*: their last purchase before an occasion. A no-purchase leaves it alone.

All choices of one *period* are made in the state with which it began. A period is an occasion or, in scanner records
with several stores, a week.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array, first_of_each
from hetero.data.layouts.weeks import week_of
from hetero.data.tables import OUTSIDE, UNSEEN, Tables
from hetero.files.columns import identifiers
from hetero.files.dates import sorts_out_of_time


class Periods(NamedTuple):
    """Each consumer's periods in turn."""

    of_record: Array
    consumer: Array
    purchase: Array  # the product row that sets the next state, or OUTSIDE if nothing was bought

    @classmethod
    def of(cls, tables: Tables) -> "Periods":
        records = tables.records
        time = times_of(tables.markets)[records.market]
        opens = (np.diff(records.consumer, prepend=-1) != 0) | (np.diff(time, prepend=-1) != 0)
        period = np.cumsum(opens) - 1
        return cls(period, records.consumer[opens], _main_purchases(tables, period))

    def latest(self) -> Array:
        """By period: the consumer's latest purchase up to its end, as a product row, or UNSEEN."""
        numbers = np.arange(len(self.consumer))
        latest = np.maximum.accumulate(np.where(self.purchase == OUTSIDE, -1, numbers))
        is_own = latest >= first_of_each(self.consumer)[self.consumer]
        return np.where(is_own, self.purchase[latest], UNSEEN)

    def earlier(self) -> Array:
        """By period: the same before it began."""
        is_first = np.diff(self.consumer, prepend=-1) != 0
        return np.where(is_first, UNSEEN, np.roll(self.latest(), 1))


def times_of(markets: pd.Index) -> Array:
    """By market: a number that rises with time. The stores of one week share theirs."""
    weeks = week_of(markets)
    if weeks is None:
        return np.arange(len(markets))
    return pd.factorize(weeks)[0]


def _main_purchases(tables: Tables, period: Array) -> Array:
    """By period, the product chosen most often. Among equals, the one chosen most often so far, and then the first."""
    records = tables.records
    main = np.full(period[-1] + 1, OUTSIDE)
    bought = np.flatnonzero((records.row != OUTSIDE) & tables.has_choices)
    if not len(bought):
        return main
    row = records.row[bought]
    purchases = pd.DataFrame(
        {
            "period": period[bought],
            "product": tables.products["product"].cat.codes.to_numpy()[row],
            "consumer": records.consumer[bought],
            "row": row,
            "times": records.times[bought],
        }
    )
    if purchases["period"].duplicated().any():
        by_product = purchases.groupby(["period", "product"], as_index=False)
        purchases = by_product.agg({"consumer": "first", "row": "first", "times": "sum"})
        purchases["so far"] = purchases.groupby(["consumer", "product"])["times"].cumsum()
        ranked = purchases.sort_values(["times", "so far", "product"], ascending=[False, False, True])
        purchases = ranked.drop_duplicates("period")
    main[purchases["period"]] = purchases["row"]
    return main


def with_states(tables: Tables) -> Tables:
    """Call it before any records are dropped. Tables that have their states keep them."""
    if tables.records.last is not None:
        return tables
    periods = Periods.of(tables)
    return with_past(tables, tables.products, periods.earlier()[periods.of_record])


def with_past(tables: Tables, purchases: pd.DataFrame, last: Array) -> Tables:
    """`last` has each record's row of `purchases`, or UNSEEN."""
    is_seen = last != UNSEEN
    used, renumbered = np.unique(last[is_seen], return_inverse=True)
    last = np.full(len(last), UNSEEN)
    last[is_seen] = renumbered
    return replace(tables, past=purchases.iloc[used], records=tables.records._replace(last=last))


def from_first_purchases(tables: Tables) -> Tables:
    """To be fitted: without any state that a purchase outside these tables left.

    Such a state is a result of tastes, and a likelihood that took it as given would count them as habit.
    """
    tables = with_states(tables)
    periods = Periods.of(tables)
    has_bought = periods.earlier()[periods.of_record] != UNSEEN
    assert tables.records.last is not None
    return replace(tables, records=tables.records._replace(last=np.where(has_bought, tables.records.last, UNSEEN)))


def has_order_of_time(tables: Tables) -> bool:
    """Whether consumers make purchases one after another, as far as the ids tell."""
    if not tables.has_consumer_ids or tables.stages is not None or tables.is_cross_section:
        return False
    return not ids_out_of_time(tables) and not ids_without_time(tables)


def ids_out_of_time(tables: Tables) -> list[object]:
    """Some of the occasions' ids, if they hold dates that their order does not follow."""
    labels = _ids_sorted_as_text(tables)
    if labels and sorts_out_of_time(labels):
        return labels
    # Something else may come before the date, such as a store.
    dates = [found[0] for label in labels if (found := re.search(r"\d{4}-\d\d-\d\d", str(label)))]
    return labels if dates != sorted(dates) else []


def ids_without_time(tables: Tables) -> list[object]:
    """Some of the occasions' ids, if they are text that tells no order, such as towns or random codes."""
    if week_of(tables.markets) is not None:
        return []
    labels = _ids_sorted_as_text(tables)
    patterns = {re.sub(r"\d+", "0", label) for label in labels if isinstance(label, str)}
    return labels if len(patterns) > 1 else []


def _ids_sorted_as_text(tables: Tables) -> list[object]:
    """Those of the longest history. Any other order than that of the text was stated by the user, and gives none."""
    records = tables.records
    seen = np.unique(records.market[records.consumer == np.bincount(records.consumer).argmax()])
    place = -1  # of the occasion's id, in a market's label that has several parts
    if tables.stages is not None:  # then the stage comes last
        seen = seen[tables.stages[seen] == 1]
        place = -2
    labels = [market[place] if isinstance(market, tuple) else market for market in tables.markets[seen]]
    return labels if labels == list(identifiers(pd.Series(labels))[1]) else []
