"""A whole panel's demand in the long run: on each occasion, habits have settled at its prices."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetero.arrays import Array, transposed
from hetero.likelihood.choice_rule import Nests
from hetero.markets.demand import MarketRule
from hetero.markets.habit.choices import steady_choice
from hetero.markets.habit.loyalty import MarketHabit
from hetero.markets.habit.steady import SteadyChoice
from hetero.markets.population import Population
from hetero.results.answers.demand_kernel import OfferedProducts, Visits
from hetero.results.answers.demand_sums import OccasionSums

_NUMBERS_AT_ONCE = 50_000  # products x agents


class Batch(NamedTuple):
    """V visits to markets of J products, each by M agents. Padding has a mass of zero."""

    visits: Array  # (V,) positions
    offered: Array  # (V, J) rows
    agents: Array  # (V, M)
    mass: Array  # (V, M)
    choice: SteadyChoice
    slopes: Array  # (layers, V, J, M)


def _alike(sizes: Array, counts: Array) -> Iterator[Array]:
    """The positions of a few visits at a time, with equally many products and about equally many agents."""
    for size in np.unique(sizes):
        waiting = np.flatnonzero((sizes == size) & (counts > 0))
        waiting = waiting[np.argsort(-counts[waiting], kind="stable")]
        while len(waiting):
            taken = max(_NUMBERS_AT_ONCE // (size * counts[waiting[0]]), 1)
            yield waiting[:taken]
            waiting = waiting[taken:]


def settled_batches(
    rows: OfferedProducts,
    habit: MarketHabit,
    market: Array,
    who: Array,
    weights: sparse.csr_array,
    tastes: Array,
    shocks: Array | None = None,
) -> Iterator[Batch]:
    """Each `market` is visited by the agents of row `who` of the weights. `habit` is placed among all the rows."""
    sizes = np.diff(rows.starts)[market]
    counts = np.diff(weights.indptr)[who]
    terms = slice(rows.values.shape[1])
    all_nests = MarketRule(rho_columns=rows.rho_columns, nest=rows.nest).nests(tastes[:1])
    for visits in _alike(sizes, counts):
        offered = rows.starts[market[visits], None] + np.arange(sizes[visits[0]])
        place = np.arange(counts[visits[0]])
        is_padding = place >= counts[visits, None]
        entries = weights.indptr[who[visits], None] + np.where(is_padding, 0, place)
        agents = weights.indices[entries]
        gathered = tastes[agents]
        here = habit.take(offered)
        utilities = here.utilities(rows.values[offered], gathered[..., terms], terms, None)
        slopes = here.utilities(rows.slopes[offered], gathered[..., rows.moving], rows.moving, None)
        if shocks is not None:
            utilities[0] += shocks[offered, None]
        if n_scales := rows.scale_values.shape[1]:
            scales = np.exp(rows.scale_values[market[visits], None] @ transposed(gathered[..., -n_scales:]))
            utilities *= scales
            slopes *= scales
        nests = None if all_nests is None else Nests(rows.nest[offered], all_nests.rho)
        choice = steady_choice(here, utilities, nests, rows.has_outside)
        yield Batch(visits, offered, agents, np.where(is_padding, 0.0, weights.data[entries]), choice, slopes)


class SettledSums(OccasionSums):
    def __init__(
        self, population: Population, rows: OfferedProducts, occasions: sparse.csr_array, habit: MarketHabit
    ) -> None:
        super().__init__(population, rows, occasions)
        self._habit = habit

    def _run(self, visits: Visits, tastes: Array, weights: sparse.csr_array, slots: int = 1) -> Array:
        rows = self._rows
        sums = np.zeros(slots * self._size * (self._size + 1))
        for batch in settled_batches(rows, self._habit, visits.market, visits.who, weights, tastes):
            mass = batch.mass * visits.times[batch.visits, None]
            parts = [batch.choice.jacobian(mass, batch.slopes), batch.choice.probabilities @ mass[:, :, None]]
            volumes = np.concatenate(parts, axis=2) * rows.pack_sizes[batch.offered, None]
            product = rows.product[batch.offered]
            row = visits.slot[batch.visits, None] * self._size + product
            column = np.pad(product, ((0, 0), (0, 1)), constant_values=self._size)
            np.add.at(sums, (row[:, :, None] * (self._size + 1) + column[:, None]).ravel(), volumes.ravel())
        return sums.reshape(slots, -1)
