"""A test for habit that needs no fit: shuffling a history keeps the consumer's tastes, and destroys the order."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from hetero.arrays import Array, first_of_each, segment_ids, take_segments
from hetero.data.states import Periods, has_order_of_time
from hetero.data.tables import OUTSIDE, Tables
from hetero.errors import HeteroWarning, IdentificationWarning

_MOST_PURCHASES = 20_000  # that are looked at
_BEYOND_CHANCE = 3.3  # standard errors, which chance exceeds in one panel of a thousand
# Of the switches in shuffled histories. A lasting change of price has about that much more effect than a passing one.
_MATTERS = 0.1
_TINY = 1e-9


def habit_doubts(tables: Tables, utilities: Callable[[], Array]) -> list[HeteroWarning]:
    """For a model without habit. `utilities` are a plain logit's, by product row.

    Prices and assortments that last cause repeats too, so the excess that the logit expects is taken off.
    """
    if not tables.has_product_ids or not has_order_of_time(tables):
        return []
    records = tables.records
    n_records = np.searchsorted(np.cumsum(records.row != OUTSIDE), _MOST_PURCHASES) + 1
    records = records.take(slice(n_records))
    periods = Periods.of(replace(tables, records=records))
    has_purchase = periods.purchase != OUTSIDE
    consumer = periods.consumer[has_purchase]
    if not (np.diff(consumer) == 0).any():
        return []

    # A period's purchases each count by their share. The rule for the state would favour earlier ones among equals.
    is_purchase = records.row != OUTSIDE
    turn = (np.cumsum(has_purchase) - 1)[periods.of_record[is_purchase]]
    times = records.times[is_purchase] + _TINY
    product = tables.products["product"].cat.codes.to_numpy()[records.row[is_purchase]]
    bought = sparse.csr_array((times / np.bincount(turn, times)[turn], (turn, product)))
    in_order, shuffled = _repeats(consumer, bought)
    weights = tables.weights[: len(in_order)]
    n_pairs = weights @ np.maximum(np.bincount(consumer) - 1, 0)
    n_switches = n_pairs - weights @ shuffled

    def matters(excess: Array) -> bool:
        """The error is from the differences between consumers."""
        least = max(_BEYOND_CHANCE * np.linalg.norm(weights * excess), _MATTERS * n_switches, _TINY)
        return bool(abs(weights @ excess) > least)

    if not matters(in_order - shuffled):
        return []
    market = records.market[first_of_each(periods.of_record)][has_purchase]
    expected = np.subtract(*_repeats(consumer, _chances(tables, utilities(), market)))
    excess = in_order - shuffled - expected
    if not matters(excess):
        return []
    cause = "habit, or tastes that drift" if weights @ excess > 0 else "a wish for variety"
    observed_rate = weights @ in_order / n_pairs
    shuffled_rate = weights @ shuffled / n_pairs
    message = (
        f"{observed_rate:.0%} of purchases repeat the one before, and {shuffled_rate:.0%} would if each history were "
        f"shuffled. That points to {cause}, which this model takes for taste. Add last(product) to utility, unless the "
        "occasions are not in the order of time."
    )
    return [IdentificationWarning(message)]


def _chances(tables: Tables, utilities: Array, markets: Array) -> sparse.csr_array:
    """(markets, products) given that something is bought."""
    rows, starts = take_segments(tables.market_starts, markets)
    turn = segment_ids(starts)
    odds = np.exp(utilities[rows] - np.maximum.reduceat(utilities[rows], starts[:-1])[turn])
    product = tables.products["product"].cat.codes.to_numpy()
    return sparse.csr_array((odds / np.bincount(turn, odds)[turn], product[rows], starts))


def _repeats(consumer: Array, chances: sparse.csr_array) -> tuple[Array, Array]:
    """By consumer: the expected number in the order of the (purchases, products) `chances`, and in a random one."""
    n_consumers = consumer[-1] + 1
    agreement = chances[1:].multiply(chances[:-1]).sum(axis=1)
    in_order = np.bincount(consumer[1:], agreement * (np.diff(consumer) == 0), n_consumers)
    totals = sparse.csr_array((np.ones(len(consumer)), (consumer, np.arange(len(consumer))))) @ chances
    all_pairs = totals.power(2).sum(axis=1) - np.bincount(consumer, chances.power(2).sum(axis=1))
    return in_order, all_pairs / np.maximum(np.bincount(consumer), 1)
