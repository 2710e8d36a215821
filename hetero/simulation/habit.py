"""Choices with habit: period by period, each in the state that the simulated purchases have left."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from hetero.arrays import Array, first_of_each
from hetero.data.states import Periods, with_states
from hetero.data.tables import OUTSIDE, UNSEEN, Records, Tables
from hetero.model.first_purchase import rho_range
from hetero.own_draws.histories import Histories
from hetero.results.own_tastes import OwnTastes
from hetero.results.tastes import SharedTastes, Tastes
from hetero.simulation.true_choices import TrueChoices, joined

UNSEEN_PERIODS = 100  # in which consumers choose before a panel begins
_LARGEST_SLOPE = 20.0  # in the first purchase's equation, which a few consumers may not bound


def choices_in_turn(truth: TrueChoices, tables: Tables, generator: np.random.Generator) -> Records:
    """New records for the tables' occasions. Their `last` is the true state, as a row of the products.

    In the unseen past, each consumer goes through their own periods again and again.
    """
    occasions = tables.occasions()
    periods = Periods.of(tables)
    period = periods.of_record[tables.records.opens_occasion()]
    turn = period - first_of_each(periods.consumer)[occasions.consumer]
    n_periods = np.bincount(periods.consumer)[occasions.consumer]
    last = np.full(len(tables.consumers), UNSEEN)

    def choose_in(memory: _Memory, is_due: Array) -> Records:
        due = occasions.take(is_due)
        records = truth.choose(due._replace(last=last[due.consumer]), generator)
        main = memory.main_purchases(records)
        last[main.consumer] = main.row
        return records

    memory = _Memory(tables)
    for step in range(-UNSEEN_PERIODS, 0):
        choose_in(memory, turn == step % n_periods)
    memory = _Memory(tables)  # ties are broken by what the panel shows, as in any fit to it
    records = joined([choose_in(memory, turn == step) for step in range(n_periods.max())])
    return records.take(np.argsort(records.consumer, kind="stable"))


class _Memory:
    """How often each consumer has chosen each product. It applies the rule of `Periods` to one period at a time."""

    def __init__(self, tables: Tables) -> None:
        self._product = tables.products["product"].cat.codes.to_numpy().astype(np.int64)
        self._so_far = sparse.csr_array((len(tables.consumers), self._product.max() + 1))

    def main_purchases(self, records: Records) -> Records:
        """Of the records of everybody's next period: for each consumer who bought, the one that sets the state."""
        bought = records.take(records.row != OUTSIDE)
        if not len(bought.row):
            return bought
        product = self._product[bought.row]
        cells = (bought.consumer, product)
        counts = sparse.csr_array((bought.times, cells), shape=self._so_far.shape)
        self._so_far = self._so_far + counts
        ranked = bought.take(np.lexsort((product, -self._so_far[cells], -counts[cells], bought.consumer)))
        return ranked.take(np.diff(ranked.consumer, prepend=-1) != 0)


def with_first_purchases_fitted(distribution: Tastes, tables: Tables, tastes: Array) -> Tastes:
    """For the oracle. The first purchase's parameters have no truth, so they are fitted at the (N, K) true tastes."""
    encoding = distribution.encoding
    first_terms = encoding.first_terms
    tables = with_states(tables)
    assert tables.records.last is not None
    design = distribution.design(tables, tables.records.take(tables.records.last == UNSEEN))
    histories = Histories(design)
    consumers = np.arange(design.n_consumers)
    standardised = tastes * encoding.scale

    def loss(values: Array) -> float:
        standardised[:, first_terms] = values
        return -histories.curvature(consumers, standardised)[0].mean()

    bounds = [(-_LARGEST_SLOPE, _LARGEST_SLOPE)] * (len(first_terms) - 1) + [rho_range(has_nests=True)]
    best = minimize(loss, np.zeros(len(first_terms)), bounds=bounds).x
    shift = np.zeros(distribution.types.shape[1])
    shift[first_terms] = best - distribution.types[0, first_terms]
    if isinstance(distribution, OwnTastes):
        return replace(distribution, normals=distribution.normals.shifted(shift[: len(encoding.terms)]))
    assert isinstance(distribution, SharedTastes)
    return replace(distribution, types=distribution.types + shift)
