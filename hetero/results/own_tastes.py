"""A mixture of normals whose consumers have draws of their own. The draws are not kept, but made again from a seed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_triangular

from hetero.arrays import Array, take_segments, transposed
from hetero.caching import cached_property
from hetero.compute.threads import in_parallel, single_threaded_blas
from hetero.data.tables import Records, Tables
from hetero.files.columns import positions_in
from hetero.likelihood.integration_rules import draws
from hetero.model.encoding import Encoding
from hetero.own_draws.histories import Histories
from hetero.own_draws.integral import Integral, Posterior
from hetero.own_draws.normals import Normals
from hetero.own_draws.own_types import OwnTypes
from hetero.own_draws.sample import Sample
from hetero.results.effects import Effects
from hetero.results.tastes import Listing, Tastes

_POPULATION_POINTS = 4096  # for each component
_NUMBERS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class OwnTastes(Tastes):
    stored_as: ClassVar[str] = "own tastes"

    encoding: Encoding
    normals: Normals
    parameters: Array
    draws: int  # for each consumer and component
    seed: int
    tables: Tables  # the choices behind the posteriors
    effects: Effects | None = None
    covariance: Array | None = None

    @property
    def consumers(self) -> pd.Index:  # type: ignore[override]
        return self.tables.consumers.index

    @cached_property
    def _population(self) -> tuple[Array, Array]:
        """Sobol points in antithetic pairs, with exactly the normals' means and covariances."""
        normals, encoding = self.normals, self.encoding
        half = draws(["normal"] * normals.dimensions, _POPULATION_POINTS // 2, self.seed).points.T
        half = solve_triangular(np.linalg.cholesky(half @ half.T / half.shape[1]), half, lower=True)
        tastes = transposed(normals.tastes_at(self.parameters, np.hstack([half, -half])))
        coefficients = normals.matrices(self.parameters)[0, encoding.coefficient_term, encoding.coefficient_trait]
        types = np.tile(coefficients, (normals.n_components * _POPULATION_POINTS, 1))
        types[:, : len(encoding.terms)] = tastes.reshape(len(types), -1)
        return types, np.repeat(np.exp(normals.log_shares(self.parameters)) / _POPULATION_POINTS, _POPULATION_POINTS)

    @property
    def types(self) -> Array:  # type: ignore[override]
        return self._population[0]

    @property
    def shares(self) -> Array:  # type: ignore[override]
        return self._population[1]

    def _integral(self, tables: Tables) -> Integral:
        """A new one each time, since one that remembered its modes would let results depend on earlier calls."""
        return Integral(Histories(self.design(tables, tables.records)), self.normals, self.draws, self.seed)

    @cached_property
    def own_types(self) -> OwnTypes:
        with single_threaded_blas:
            return OwnTypes(self._integral(self.tables), self.parameters)

    @property
    def own_weights(self) -> sparse.csr_array:
        """(N, N r) on all consumers' own types in turn."""
        count, every = self.own_types.count, np.arange(self.own_types.count * len(self.consumers) + 1)
        return sparse.csr_array((np.full(len(every) - 1, 1 / count), every[:-1], every[::count]))

    def listing(self) -> Listing:
        types, weights = self.own_types, self.tables.weights
        tastes = types.tastes / self.encoding.scale - self.shifts(self.tables)[:, None]
        shares = np.repeat(weights / weights.sum() / types.count, types.count)
        return Listing(tastes.reshape(len(shares), -1), shares, self.own_weights)

    def posterior_moments(self) -> tuple[Array, Array]:
        types, scale = self.own_types, self.encoding.scale
        is_random = np.isin(np.arange(len(scale)), self.encoding.random)
        means = np.where(is_random, types.means / scale - self.shifts(self.tables), self.type_tastes[0])
        return means, is_random * types.variances / scale**2

    def _customers(self) -> tuple[Array, Array]:
        """Pooled, each consumer by their number of choices, and with their demographics already in their types."""
        tastes, records = self.own_types.tastes, self.tables.records
        volume = self.tables.weights * np.bincount(records.consumer, records.times)
        types = np.zeros((tastes[:, :, 0].size, len(self.encoding.coefficient_term)))
        types[:, : tastes.shape[2]] = tastes.reshape(len(types), -1)
        return types, (volume / volume.sum() @ self.own_weights)[None]

    def draw(self, tables: Tables, generator: np.random.Generator) -> Array:
        normals, count = self.normals, len(tables.weights)
        component = generator.choice(normals.n_components, count, p=np.exp(normals.log_shares(self.parameters)))
        tastes = normals.tastes_at(self.parameters, generator.standard_normal((normals.dimensions, count)))
        return tastes[component, :, np.arange(count)] / self.encoding.scale + self.shifts(tables)

    def probabilities(self, tables: Tables, records: Records) -> Array:
        offered, scale = Histories(self.design(tables, records)), self.encoding.scale
        position, shifts = positions_in(self.consumers, tables.consumers.index), self.shifts(tables) * scale
        known, new = np.flatnonzero(position >= 0), np.flatnonzero(position < 0)
        place = np.zeros(len(self.consumers), dtype=np.int64)
        place[position[known]] = known
        moved = shifts[place] - self.shifts(self.tables) * scale  # demographics may have changed since
        probabilities = np.zeros(offered.offer_starts[-1])

        def add(consumers: Array, tastes: Array, weights: Array) -> None:
            offers = take_segments(offered.offer_starts, consumers)[0]
            probabilities[offers] += offered.probabilities(consumers, tastes, weights)

        def add_known(posterior: Posterior) -> None:
            for number, (some, sample) in posterior.samples.items():
                fitted, weights = posterior.consumers[some], sample.weights * posterior.membership[some, number, None]
                add(place[fitted], sample.tastes + moved[fitted, :, None], weights)

        def add_new(consumers: Array) -> None:
            add(consumers, population + shifts[consumers, :, None], np.tile(self.shares, (len(consumers), 1)))

        with single_threaded_blas:
            if len(known):
                self._integral(self.tables).map(add_known, self.parameters, np.sort(position[known]))
            if len(new):
                population = self.types[:, : len(scale)].T
                in_parallel(
                    add_new, np.array_split(new, min(len(new) * population.size // _NUMBERS_AT_ONCE + 1, len(new)))
                )
        return probabilities[offered.chosen_offers]

    def posterior_means(self, tables: Tables, function: Callable[[Array], Array]) -> Array:
        shifts, scale = self.shifts(tables), self.encoding.scale

        def mean(sample: Sample) -> Array:
            tastes = transposed(sample.tastes) / scale - shifts[sample.component.consumers, None]
            values = function(tastes.reshape(-1, len(scale))).reshape(*sample.weights.shape, -1)
            return sample.mean_of(transposed(values))

        with single_threaded_blas:
            return self._integral(tables).by_consumer(lambda posterior: posterior.mean(mean), self.parameters)
