"""The chains' draws in the place of weighted ones, for whatever reads an `Integral`'s posteriors."""

import numpy as np

from hetero.arrays import Array, transposed
from hetero.caching import cached_property
from hetero.own_draws.chains.layout import Layout
from hetero.own_draws.chains.sampler import CHAINS, Chains, Position
from hetero.own_draws.histories import Histories
from hetero.own_draws.integral import Integral, Posterior
from hetero.own_draws.proposal import Component
from hetero.own_draws.sample import Passed, Sample

_TUNING = (3, 3, 2)  # paths, before each run of which the approximations are fitted anew
_TASTES_AT_ONCE = 6400  # a block's consumers times their tastes
_FEWEST, _MOST = 16, 64  # consumers in a block


def blocks_of(consumers: Array, dimensions: int) -> list[Array]:
    size = np.clip(_TASTES_AT_ONCE // dimensions, _FEWEST, _MOST)
    pairs = -(-len(consumers) // (2 * size))  # an even number, for the threads
    return np.array_split(consumers, min(2 * pairs, len(consumers)))


class ChainSample(Sample):
    """Of equally likely draws: those at some `positions`, from the chains `among`."""

    def __init__(self, chains: Chains, positions: list[Position], among: slice = slice(None)) -> None:
        population = chains.population
        self._chains = chains
        self._normals = population.layout.normals
        self._products = population.layout.products
        self.component = Component(
            chains.histories, self._normals.link, chains.consumers, chains.centre, population.full
        )
        self.z = np.concatenate([position.z[:, :, among] for position in positions], axis=2)
        self._gradient = np.concatenate([position.gradient[:, :, among] for position in positions], axis=2)
        self.weights = np.full((len(self.z), self.z.shape[2]), 1 / self.z.shape[2])

    @cached_property
    def index(self) -> Array:
        return self._chains.population.index_moves(self.z) + self._chains.centre[:, :, None]

    @cached_property
    def _give_way(self) -> tuple[Array, Array, Array]:
        """The recoil as in `Scores`: (n, E) in each entry's own z, less (n, D, rank) times (n, E, rank)'."""
        normal = self._chains.normal
        population = self._chains.population
        layout = population.layout
        columns = layout.random_columns
        spreads = population.spreads
        first, second = normal.covariance_factors
        rank = first.shape[2]
        diagonal = np.zeros(self._chains.centre.shape)
        diagonal[:, layout.random] = (1 - normal.scale[:, columns] ** 2) / spreads
        right = np.zeros((*diagonal.shape, rank + len(layout.common)))
        right[:, layout.random, :rank] = second[:, columns] / spreads[:, None]
        right[:, layout.common, rank:] = np.eye(len(layout.common))
        of_common = normal.covariance_times(transposed(normal.coupling), layout.wide)
        return diagonal, np.concatenate([first, -of_common], axis=2), right

    @cached_property
    def recoil(self) -> Array:  # type: ignore[override]
        layout = self._chains.population.layout
        diagonal, left, right = self._give_way
        recoil = -left @ transposed(right)
        recoil[:, layout.random_columns, layout.random] += diagonal[:, layout.random]
        return recoil

    @property
    def passed(self) -> Passed:
        population = self._chains.population
        layout = population.layout
        diagonal, left, right = self._give_way
        spreads = population.full[np.arange(len(population.full)), layout.own_column]
        return Passed(1 - spreads * diagonal, population.index_moves(left), right)

    def as_posterior(self) -> Posterior:
        """Its log likelihoods are missing."""
        consumers = self.component.consumers
        count = len(consumers)
        return Posterior(consumers, np.full(count, np.nan), np.ones((count, 1)), {0: (np.arange(count), self)})


class ChainIntegral(Integral):
    """Each pass over the consumers runs their chains from the start."""

    def __init__(self, histories: Histories, layout: Layout, count: int, seed: int) -> None:
        self.histories = histories
        self.normals = layout.normals
        self.count = count
        self.seed = seed
        self.effort = np.zeros(histories.design.n_consumers, dtype=np.int64)
        self.modes = np.zeros(0)
        self.products = layout.products
        self._layout = layout

    def widened(self, factor: float) -> "ChainIntegral":
        """Chains reach the tails by themselves."""
        return self

    def _blocks(self, among: Array | None) -> list[Array]:
        return blocks_of(np.arange(len(self.effort)) if among is None else among, self.normals.dimensions)

    def _posterior(self, consumers: Array, matrices: Array, log_shares: Array) -> Posterior:
        population = self._layout.of_matrix(matrices[0])
        chains = Chains(self.histories, consumers, population, self.seed)
        for n_paths in _TUNING:
            position = chains.follow(population, reshape=True)
            for _ in range(n_paths):
                position = chains.advance(position, is_tuning=True)
        positions = []
        for _ in range(-(-self.count // CHAINS)):
            position = chains.advance(position, is_tuning=False)
            positions.append(position)
        return ChainSample(chains, positions).as_posterior()
