"""The single choices that a check looks at. Simulated panels differ from the real one only in what was chosen."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.data.states import Periods
from hetero.data.tables import Tables
from hetero.errors import DataError

_BUDGET = 1_700_000  # offers in one simulated panel, so that all of them take a few seconds
_OFFERS_PER_CHOICE = 12  # what the statistics of one choice cost


class Sample(NamedTuple):
    """By choice, in the order of consumers and then of time. Consumers, periods and occasions count from zero."""

    consumer: Array
    period: Array
    occasion: Array
    market: Array
    weight: Array  # the consumer's, times any of the occasion
    row: Array  # that was chosen, or OUTSIDE
    members: Array  # by consumer: their position in the tables

    @property
    def n_consumers(self) -> int:
        return len(self.members)


def sample_of(tables: Tables, generator: np.random.Generator) -> Sample:
    """Of all consumers or, on a large panel, of as many as the budget allows."""
    records = tables.records
    weights = tables.weights[records.consumer]
    if tables.weighs_occasions:
        weights = weights * records.times
        times = np.ones(len(weights), dtype=np.int64)
    elif (records.times % 1).any():
        raise DataError("Choices can be simulated only for whole numbers of occasions. Round the column 'count'.")
    else:
        times = records.times.astype(np.int64)
    times *= weights > 0
    if tables.stages is not None:  # what a ranking's later stages offer depends on the first choice
        times *= tables.stages[records.market] == 1

    offers = np.diff(tables.market_starts)[records.market] * records.opens_occasion() * (times > 0)
    cost = np.bincount(records.consumer, offers + _OFFERS_PER_CHOICE * times)
    members = _within_budget(cost, generator)
    record = np.repeat(np.arange(len(times)), times * np.isin(records.consumer, members))

    # An occasion's records are sorted by product. In a random order, its first purchase stands for any.
    occasion = records.occasion_numbers()[record]
    record = record[np.argsort(occasion + generator.random(len(record)))]
    return Sample(
        consumer=np.searchsorted(members, records.consumer[record]),
        period=_renumbered(Periods.of(tables).of_record[record]),
        occasion=_renumbered(occasion),
        market=records.market[record],
        weight=weights[record],
        row=records.row[record],
        members=members,
    )


def _within_budget(cost: Array, generator: np.random.Generator) -> Array:
    """Consumers in a random order, up to the one with whom the budget is spent."""
    order = generator.permutation(np.flatnonzero(cost))
    spent_before = np.cumsum(cost[order]) - cost[order]
    return np.sort(order[spent_before < _BUDGET])


def _renumbered(rising: Array) -> Array:
    return np.cumsum(np.diff(rising, prepend=rising[0]) != 0)
