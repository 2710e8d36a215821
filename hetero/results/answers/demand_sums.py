"""A whole panel's demand and its derivatives, in the layout of `add_demand`, for `with_errors`."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.compute.threads import in_parallel
from hetero.markets.demand import Choices
from hetero.markets.habit.choices import choices_at
from hetero.markets.population import LocalMarket, Population
from hetero.results.answers.demand_kernel import OfferedProducts, Visits, add_demand

_PIECES = 4
_WORTH_THREADS = 500_000  # visits x agents
_SHARED = 2  # visits to a market, from which their agents are pooled
_STEP = 1e-6


class OccasionSums:
    """Each consumer on their own occasions. `occasions` is (markets, consumers)."""

    by_log_shares = 0.0

    def __init__(self, population: Population, rows: OfferedProducts, occasions: sparse.csr_array) -> None:
        self._population = population
        self._rows = rows
        self._occasions = occasions
        self._by_consumer = sparse.csr_array(occasions.T)
        self._size = int(rows.product.max()) + 1
        self._weights = population.weights  # with a row for each column of the occasions

    def _visits(self, consumers: slice, *, apart: bool) -> Visits:
        occasions = self._by_consumer[consumers].tocoo()
        row = occasions.row.astype(np.int64)
        slot = row if apart else np.zeros_like(row)
        return Visits(occasions.col.astype(np.int64), row + consumers.start, occasions.data, slot)

    def _run(self, visits: Visits, tastes: Array, weights: sparse.csr_array, slots: int = 1) -> Array:
        sums = np.zeros((slots, self._size, self._size + 1))
        tastes = np.ascontiguousarray(tastes)
        starts, agents = (indices.astype(np.int64, copy=False) for indices in (weights.indptr, weights.indices))
        add_demand(self._rows, visits, starts, agents, weights.data, tastes, sums)
        return sums.reshape(slots, -1)

    def at(self, tastes: Array, weights: sparse.csr_array) -> Array:
        count = self._occasions.shape[0]
        if self._occasions.nnz > _SHARED * count:
            weights = self._occasions @ weights
            visits = Visits(np.arange(count), np.arange(count), np.ones(count), np.zeros(count, dtype=np.int64))
        else:
            visits = self._visits(slice(0, weights.shape[0]), apart=False)
        pieces = _PIECES if len(visits.who) * weights.nnz > _WORTH_THREADS * weights.shape[0] else 1
        parts = [
            Visits(*columns) for columns in zip(*(np.array_split(column, pieces) for column in visits), strict=True)
        ]
        return np.sum(in_parallel(lambda some: self._run(some, tastes, weights)[0], parts), axis=0)

    def by_consumer(self, consumers: slice) -> Array:
        def run(some: slice) -> Array:
            tastes = self._population.tastes
            return self._run(self._visits(some, apart=True), tastes, self._weights, some.stop - some.start)

        edges = np.unique(np.linspace(consumers.start, consumers.stop, _PIECES + 1).astype(int))
        return np.vstack(in_parallel(run, [slice(first, last) for first, last in pairwise(edges)]))


class HeldSums(OccasionSums):
    """The same in the short run of a model with habit. It takes situations for markets, and holders for consumers.

    `loads` (N,) is what one of a consumer's occasions counts for.
    """

    def __init__(self, population: Population, rows: OfferedProducts, loads: Array) -> None:
        assert population.states is not None
        self._states = population.states
        visits = self._states.visits
        keys, situation = np.unique(visits.market * len(rows.states) + visits.state, return_inverse=True)
        self._market, self._state = np.divmod(keys, len(rows.states))
        times = visits.times * loads[self._states.consumer[visits.holder]]
        shape = (len(keys), len(self._states.consumer))
        super().__init__(population, rows, sparse.csr_array((times, (situation, visits.holder)), shape))
        self._weights = self._states.holders(population.weights)

    def _visits(self, consumers: slice, *, apart: bool) -> Visits:
        consumer = self._states.consumer
        holders = np.flatnonzero((consumer >= consumers.start) & (consumer < consumers.stop))
        occasions = self._by_consumer[holders].tocoo()
        who = holders[occasions.row]
        slot = consumer[who] - consumers.start if apart else np.zeros_like(who)
        return Visits(occasions.col.astype(np.int64), who, occasions.data, slot)

    def _run(self, visits: Visits, tastes: Array, weights: sparse.csr_array, slots: int = 1) -> Array:
        visits = visits._replace(market=self._market[visits.market], state=self._state[visits.market])
        return super()._run(visits, tastes, weights, slots)

    def at(self, tastes: Array, weights: sparse.csr_array) -> Array:
        return super().at(tastes, self._states.of_agents(tastes, weights).holders(weights))


class _MatchedMarket:
    def __init__(self, market: LocalMarket, slopes: Array, moving: Array, product: Array, size: int) -> None:
        self.market = market
        self._slopes = slopes
        self._moving = moving
        codes, place = np.unique(product, return_inverse=True)
        self._merging = np.eye(len(codes))[:, place]  # several rows may be one product
        self._volume = self._merging * market.observed.demand.sizes
        self.cells = (codes[:, None] * (size + 1) + np.append(codes, size)).ravel()

    def _utility_slopes(self, choices: Choices) -> Array:
        demand = choices.demand
        if demand.habit is None:
            return self._slopes @ demand.tastes[:, self._moving].T
        return demand.habit.utilities(self._slopes, demand.tastes[:, self._moving], self._moving, demand.state)

    def sums(self, choices: Choices) -> Array:
        jacobian = choices.jacobian(self._utility_slopes(choices)) @ self._merging.T
        return (self._volume @ np.column_stack([jacobian, choices.quantities])).ravel()

    def choices(self, **changes: Array | None) -> Choices:
        return choices_at(replace(self.market.observed.demand, **changes), self.market.observed.prices)  # type: ignore[arg-type]

    @cached_property
    def by_quantity(self) -> Array:
        """(J, cells) the sums' derivatives when the shocks move so that one product alone is chosen more often."""
        xi = self.market.observed.demand.xi
        observed = self.market.observed.choices
        moved = np.array([self.sums(self.choices(xi=xi + step)) for step in _STEP * np.eye(len(xi))])
        return np.linalg.solve(self.market.observed.matched.decisions_by_xi().T, (moved - self.sums(observed)) / _STEP)

    @property
    def shares(self) -> Array:
        return self.market.observed.matched.shares

    def by_consumer(self, weights: sparse.csr_array, consumers: slice) -> Array:
        choices = self.market.observed.choices
        occasions = self.market.occasions[consumers, None]
        by_agent = sparse.csr_array(self.market.agent_weights(weights)[consumers] * occasions)
        volumes = self._volume @ choices.probabilities
        slopes = self._utility_slopes(choices)
        by_column = [by_agent @ (self._volume @ choices.moves(slopes * rows[:, None])).T for rows in self._merging]
        direct = np.stack([*by_column, by_agent @ volumes.T], axis=2).reshape(len(occasions), -1)
        if self.market.units is not None:
            direct *= self.market.units[consumers, None]
        bought = occasions * self.shares if self.market.bought is None else self.market.bought[consumers].toarray()
        return direct + (bought - by_agent @ self.market.observed.matched.probabilities.T) @ self.by_quantity


class MatchedSums:
    """For a fit whose demand shocks reproduce each market's shares, whatever the tastes are."""

    def __init__(self, population: Population, rows: OfferedProducts, markets: list[LocalMarket]) -> None:
        self._population = population
        self._size = int(rows.product.max()) + 1
        spans = (slice(first, last) for first, last in pairwise(rows.starts))
        self._markets = [
            _MatchedMarket(market, rows.slopes[span], rows.moving, rows.product[span], self._size)
            for market, span in zip(markets, spans, strict=True)
        ]

    def _added(self, parts: list[Array]) -> Array:
        sums = np.zeros((*parts[0].shape[:-1], self._size * (self._size + 1)))
        for matched, part in zip(self._markets, parts, strict=True):
            sums[..., matched.cells] += part
        return sums

    def at(self, tastes: Array, weights: sparse.csr_array) -> Array:
        def of(matched: _MatchedMarket) -> Array:
            market = matched.market
            if tastes is self._population.tastes:
                return matched.sums(market.observed.choices)
            packs = market.on_agents(market.packs, weights)
            decisions = None if market.units is None else market.on_agents(market.occasions, weights)
            choices = matched.choices(tastes=tastes[market.agents], weights=packs, decisions=decisions)
            held = Choices(choices.demand.in_short_run(), choices.prices) if choices.demand.is_settled else choices
            excess = held.decisions - matched.shares * choices.demand.occasions.sum()
            return matched.sums(choices) - excess @ matched.by_quantity

        return self._added([of(matched) for matched in self._markets])

    def by_consumer(self, consumers: slice) -> Array:
        sums = np.zeros((consumers.stop - consumers.start, self._size * (self._size + 1)))
        for matched in self._markets:
            sums[:, matched.cells] += matched.by_consumer(self._population.weights, consumers)
        return sums

    @property
    def by_log_shares(self) -> Array:
        return self._added(
            [matched.market.observed.matched.decisions @ matched.by_quantity for matched in self._markets]
        )
