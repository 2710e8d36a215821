"""One panel's choices, real or simulated, and the counts from which its statistics are made."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.data.tables import OUTSIDE
from hetero.results.checks.sample import Sample


class Purchases(NamedTuple):
    """In the order of consumers and then of time."""

    choice: Array  # among the sample's
    consumer: Array
    row: Array
    product: Array
    weight: Array

    def take(self, kept: Array) -> "Purchases":
        return Purchases(*(column[kept] for column in self))


class Pairs(NamedTuple):
    """Of two purchases by one owner, such as a consumer. Each owner counts by their purchases after the first."""

    alike: float
    total: float

    @property
    def rate(self) -> float:
        return ratio(self.alike, self.total)


class Choices:
    """`row` is by choice of the sample, and `product_of_row` has codes."""

    def __init__(self, sample: Sample, product_of_row: Array, row: Array) -> None:
        self.sample = sample
        self.row = row
        self._product_of_row = product_of_row

    @cached_property
    def purchases(self) -> Purchases:
        choice = np.flatnonzero(self.row != OUTSIDE)
        row = self.row[choice]
        return Purchases(
            choice, self.sample.consumer[choice], row, self._product_of_row[row], self.sample.weight[choice]
        )

    @cached_property
    def history(self) -> Purchases:
        """One purchase for each period that has any, so that several units are not taken for loyalty."""
        period = self.sample.period[self.purchases.choice]
        return self.purchases.take(np.diff(period, prepend=-1) != 0)

    @cached_property
    def is_repeat(self) -> Array:
        """By purchase of the history."""
        return self._follows & (np.diff(self.history.product, prepend=-1) == 0)

    @cached_property
    def _follows(self) -> Array:
        return np.diff(self.history.consumer, prepend=-1) == 0

    @cached_property
    def repeat_rate(self) -> float:
        return ratio(self.history.weight @ self.is_repeat, self.history.weight @ self._follows)

    @cached_property
    def same_product(self) -> Pairs:
        """Its rate is the mean repeat rate over all orders of each history."""
        history = self.history
        return pairs(history.consumer, history.product, history.weight)

    @cached_property
    def ever_bought(self) -> Purchases:
        """Each consumer's first purchase of each product."""
        purchases = self.purchases
        return purchases.take(np.unique(_cells(purchases.consumer, purchases.product), return_index=True)[1])

    @cached_property
    def buying_rates(self) -> Array:
        """By consumer: the share of their choices that are purchases."""
        sample = self.sample
        return np.bincount(self.purchases.consumer, minlength=sample.n_consumers) / np.bincount(sample.consumer)


def pairs(owner: Array, label: Array, weight: Array) -> Pairs:
    """How many have the same label. The arguments are by purchase."""
    _, cell, in_cell = np.unique(_cells(owner, label), return_inverse=True, return_counts=True)
    of_owner = np.bincount(owner)[owner]
    share = weight / of_owner
    return Pairs(float(share @ (in_cell[cell] - 1)), float(share @ (of_owner - 1)))


def persistence(owner: Array, values: Array, weight: Array) -> float:
    """The correlation between two of one owner's values. The arguments are by purchase."""
    gaps = values - ratio(weight @ values, weight.sum())
    of_owner = np.bincount(owner)[owner]
    share = weight / of_owner
    others = np.bincount(owner, gaps)[owner] - gaps
    return ratio(share @ (gaps * others), share @ (gaps**2 * (of_owner - 1)))


def ratio(part: float | Array, whole: float | Array) -> float:
    return float(part / whole) if whole > 0 else np.nan


def _cells(owner: Array, label: Array) -> Array:
    return owner * (label.max(initial=0) + 1) + label
