"""A mixture of normals whose consumers have draws of their own. The draws are not kept, but made again from a seed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_triangular

from hetero.arrays import Array, distinct_rows, golden_levels, take_segments, transposed
from hetero.caching import cached_property
from hetero.compute.threads import in_parallel, single_threaded_blas
from hetero.data.tables import Records, Tables
from hetero.files.columns import positions_in
from hetero.likelihood.integration_rules import draws
from hetero.model.design import Design
from hetero.model.encoding import Encoding
from hetero.own_draws.chains.integral import ChainIntegral
from hetero.own_draws.chains.layout import Layout
from hetero.own_draws.histories import Histories
from hetero.own_draws.integral import Integral, Posterior
from hetero.own_draws.normals import Normals
from hetero.own_draws.own_types import OwnTypes, equally_likely_tastes, types_for_each
from hetero.own_draws.sample import Sample
from hetero.results.effects import Effects
from hetero.results.tastes import Listing, Tastes

_POPULATION_POINTS = 8192
_FEWEST_POINTS = 256  # for each component
_NUMBERS_AT_ONCE = 1_000_000
_DRAWS_PER_TYPE = 4
_DRAWS_GIVEN = 256  # for the posteriors of other consumers than the fitted ones
_ROUGHER, _FEWEST_DRAWS = 8, 32
_WIDENING, _MOST_WIDENING = 2.5, 0.8
_MOST_TYPES = 1024  # for each consumer
_MOST_NUMBERS = 20_000_000  # in a table of finer types
_BEYOND_SHARED = 128  # types for each consumer, which are more accurate than the usual shared points


def equal_weights(n_consumers: int, count: int) -> sparse.csr_array:
    """(N, N count) on each consumer's types in turn."""
    every = np.arange(count * n_consumers + 1)
    return sparse.csr_array((np.full(len(every) - 1, 1 / count), every[:-1], every[::count]))


class FewTypes(NamedTuple):
    """Standardised, demographics included."""

    tastes: Array  # (N, r, K) equally likely
    means: Array  # (N, K) of all the draws
    variances: Array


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
    effort: Array | None = None  # (N,) as for an `Integral`, if anyone needs defensive draws
    products: Array | None = None  # the terms of a `Layout`, if the draws come from chains

    @property
    def consumers(self) -> pd.Index:  # type: ignore[override]
        return self.tables.consumers.index

    @cached_property
    def _population(self) -> Array:
        return self._population_at(0)

    def _population_at(self, level: int) -> Array:
        """(E, M) indices: Sobol points in antithetic pairs, with exactly the normals' means and covariances."""
        normals = self.normals
        pairs = max(_POPULATION_POINTS // normals.n_components, _FEWEST_POINTS, 4 * normals.dimensions) // 2
        pairs *= 4**level
        halves = draws(["normal"] * normals.dimensions, pairs * normals.n_components, self.seed + level).points.T
        indices = []
        for number, half in enumerate(np.hsplit(halves, normals.n_components)):
            standard = solve_triangular(np.linalg.cholesky(half @ half.T / pairs), half, lower=True)
            indices.append(normals.indices_at(self.parameters, np.hstack([standard, -standard]))[number])
        return np.hstack(indices)

    @cached_property
    def types(self) -> Array:  # type: ignore[override]
        encoding = self.encoding
        tastes = self.normals.link.tastes(self._population.T)
        coefficients = self.normals.matrices(self.parameters)[0, encoding.coefficient_term, encoding.coefficient_trait]
        if self.normals.link.price is not None:  # demographics multiply one another, so no slope stands for them
            coefficients = np.zeros(len(coefficients))
        return np.hstack([tastes, np.tile(coefficients[len(encoding.terms) :], (len(tastes), 1))])

    @property
    def shares(self) -> Array:  # type: ignore[override]
        return self._shares_of(self._population)

    def _shares_of(self, indices: Array) -> Array:
        each = indices.shape[1] // self.normals.n_components
        return np.repeat(np.exp(self.normals.log_shares(self.parameters)) / each, each)

    def finer_population(self, level: int) -> tuple[Array, Array] | None:
        """Tastes and their shares, on four times as many points for each level. None if they are too many.

        Each point has the demographics of one of the consumers.
        """
        if level > 1 and self._population.size * 4**level > _MOST_NUMBERS:
            return None
        indices = self._population_at(level)
        shifted = indices.T + self._drawn_shifts(indices.shape[1])
        return self.normals.link.tastes(shifted) / self.encoding.scale, self._shares_of(indices)

    def _drawn_shifts(self, count: int) -> Array:
        """(count, E) of consumers drawn by their weights along the golden-ratio sequence, whatever their ids."""
        shifts = self._index_shifts(self.tables)
        order = np.lexsort(shifts.T)
        cumulative = np.cumsum(self.tables.weights[order])
        return shifts[order[np.searchsorted(cumulative, golden_levels(count) * cumulative[-1])]]

    @cached_property
    def share_at_zero(self) -> float:  # type: ignore[override]
        for curve in self.normals.link.curves:
            if curve.shape == "bounded" and list(self.encoding.priced) == [curve.term] and 0 in (curve.low, curve.high):
                index = self._population[curve.entry]
                return float(self.shares @ (index > 0 if curve.high == 0 else index < 0))
        return 0.0

    def _index_shifts(self, tables: Tables) -> Array:
        return self.normals.demographic_shifts(self.parameters, self.encoding.trait_values(tables))

    def _value_shifts(self, tables: Tables) -> Array:
        """(N, K) of the link's values."""
        return self._index_shifts(tables)[:, : len(self.encoding.terms)]

    def marginal(self, term: int, tables: Tables) -> tuple[Array, Array]:
        if self.normals.link.price is None or not self.encoding.traits:
            return super().marginal(term, tables)
        tastes, shares, _ = self.listing()
        return tastes[:, term], shares

    def _integral(self, tables: Tables) -> Integral:
        """A new one each time, since one that remembered its modes would let results depend on earlier calls."""
        histories = self.histories_of(self.design(tables, tables.records))
        effort = self.effort if tables is self.tables else self.effort_on_other_choices(len(tables.weights))
        return self.integral_on(histories, self.draws, self.seed, effort)

    def _fitted_integral(self, count: int, seed: int) -> Integral:
        histories = self.histories_of(self.design(self.tables, self.tables.records))
        return self.integral_on(histories, count, seed, self.effort)

    def histories_of(self, design: Design) -> Histories:
        random = self.encoding.random
        return Histories.by_cost(design, random) if self.products is None else Histories(design, random=random)

    def integral_on(
        self, histories: Histories, count: int, seed: int, effort: Array | None, modes: Array | None = None
    ) -> Integral:
        if self.products is None:
            return Integral(histories, self.normals, count, seed, modes, effort)
        layout = Layout(self.normals, len(self.encoding.coefficient_term), self.products)
        return ChainIntegral(histories, layout, count, seed)

    def effort_on_other_choices(self, n_consumers: int) -> Array | None:
        """Where some fitted consumers needed defensive draws, any other history may."""
        return None if self.effort is None else np.ones(n_consumers, dtype=np.int64)

    @cached_property
    def own_types(self) -> OwnTypes:
        with single_threaded_blas:
            return OwnTypes(self._integral(self.tables), self.parameters)

    @cached_property
    def few_types(self) -> FewTypes:
        return FewTypes(self.own_types.tastes, self.own_types.means, self.own_types.variances)

    @property
    def own_weights(self) -> sparse.csr_array:
        """(N, N r) on all consumers' own types in turn."""
        return equal_weights(*self.few_types.tastes.shape[:2])

    def finer_types(self, level: int, *, is_own: bool) -> Array | None:
        """(N, r, K) as `few_types`, four times as many for each level from 1 on. None if they are too many.

        `is_own` is false for a fit on shared points. Its first level starts with more types, so as to be finer.
        """
        numbers_each = len(self.consumers) * len(self.encoding.terms)
        count = 4 * types_for_each(len(self.consumers))
        while not is_own and count < _BEYOND_SHARED and 4 * count * numbers_each <= _MOST_NUMBERS:
            count *= 4
        count *= 4 ** (level - 1)
        if level > 1 and (count > _MOST_TYPES or count * numbers_each > _MOST_NUMBERS):
            return None
        return self._fresh_types(count, level)

    def _fresh_types(self, count: int, level: int) -> Array | None:
        # More draws than the fit's, since the error of weighting them has a part that other seeds would share.
        n_draws = max(2 * self.draws, 2 ** int(np.ceil(np.log2(_DRAWS_PER_TYPE * count))))
        integral = self._fitted_integral(n_draws, self.seed + level)
        # Ratios depend on tails that the likelihood does not. The cost of reaching them compounds with the dimensions.
        integral = integral.widened(1 + min(_MOST_WIDENING, _WIDENING / self.normals.dimensions))
        with single_threaded_blas:
            return equally_likely_tastes(integral, self.parameters, count)

    def listing(self) -> Listing:
        tastes = self.few_types.tastes / self.encoding.scale - self.shifts(self.tables)[:, None]
        shares = self.tables.weights / self.tables.weights.sum() @ self.own_weights
        return Listing(tastes.reshape(len(shares), -1), shares, self.own_weights)

    def posterior_moments(self) -> tuple[Array, Array]:
        _, means, variances = self.few_types
        scale = self.encoding.scale
        means = means / scale - self.shifts(self.tables)
        price = self.normals.link.price
        is_common = ~np.isin(np.arange(len(scale)), self.encoding.random) & (price is None)
        means[:, is_common] = means[0, is_common]  # exactly
        return means, ~is_common * variances / scale**2

    def one_draw_each(self, tables: Tables) -> Array:
        tastes = self._to_draw_from()
        n_consumers, n_types, _ = tastes.shape
        return tastes[np.arange(n_consumers), (n_types * golden_levels(n_consumers)).astype(np.int64)]

    def _to_draw_from(self) -> Array:
        """(N, r, K) equally likely tastes. Since only one of each consumer's is used, few draws suffice."""
        n_draws = max(self.draws // _ROUGHER, _FEWEST_DRAWS)
        integral = self._fitted_integral(n_draws, self.seed)
        with single_threaded_blas:
            return equally_likely_tastes(integral, self.parameters, _FEWEST_DRAWS // _DRAWS_PER_TYPE)

    def _customers(self) -> tuple[Array, Array]:
        """Pooled, each consumer by their number of choices, and with their demographics already in their types."""
        tastes = self.few_types.tastes
        records = self.tables.records
        volume = self.tables.weights * np.bincount(records.consumer, records.times)
        types = np.zeros((tastes[:, :, 0].size, len(self.encoding.coefficient_term)))
        types[:, : tastes.shape[2]] = tastes.reshape(len(types), -1)
        return types, (volume / volume.sum() @ self.own_weights)[None]

    def draw(self, tables: Tables, generator: np.random.Generator) -> Array:
        normals = self.normals
        count = len(tables.weights)
        component = generator.choice(normals.n_components, count, p=np.exp(normals.log_shares(self.parameters)))
        points = generator.standard_normal((normals.dimensions, count))
        indices = normals.indices_at(self.parameters, points)[component, :, np.arange(count)]
        return normals.link.tastes(indices + self._index_shifts(tables)) / self.encoding.scale

    def prior_means(self, tables: Tables) -> Array:
        """Demographics may act before the link, and are then no mere shift."""
        shifts = self._index_shifts(tables)
        shares = self.shares
        link = self.normals.link
        profile, members = distinct_rows(shifts)
        means = [shares @ link.tastes(self._population.T + shift) for shift in shifts[members]]
        return np.array(means)[profile] / self.encoding.scale

    def _each_known(self, function: Callable[[Array, Array, Array], None], among: Array) -> None:
        """Calls it on blocks of these fitted consumers, with their (n, K, R) tastes and (n, R) weights."""

        def run(posterior: Posterior) -> None:
            for number, (some, sample) in posterior.samples.items():
                function(
                    posterior.consumers[some], sample.tastes, sample.weights * posterior.membership[some, number, None]
                )

        self._integral(self.tables).map(run, self.parameters, among)

    def probabilities(self, tables: Tables, records: Records) -> Array:
        return self.probabilities_in([tables], records)[0]

    def probabilities_in(self, variants: Sequence[Tables], records: Records) -> list[Array]:
        """The draws cost the most, so all share them."""
        tables = variants[0]
        by_variant = [Histories(self.design(variant, records)) for variant in variants]
        position = positions_in(self.consumers, tables.consumers.index)
        known = np.flatnonzero(position >= 0)
        new = np.flatnonzero(position < 0)
        place = np.zeros(len(self.consumers), dtype=np.int64)
        place[position[known]] = known
        moved = self._value_shifts(tables)[place] - self._value_shifts(self.tables)  # demographics may have changed
        probabilities = [np.zeros(offered.offer_starts[-1]) for offered in by_variant]

        def add(consumers: Array, tastes: Array, weights: Array) -> None:
            for offered, by_offer in zip(by_variant, probabilities, strict=True):
                offers = take_segments(offered.offer_starts, consumers)[0]
                by_offer[offers] += offered.probabilities(consumers, tastes, weights)

        def add_known(fitted: Array, tastes: Array, weights: Array) -> None:
            add(place[fitted], self.normals.link.shifted(tastes, moved[fitted, :, None]), weights)

        def add_new(consumers: Array) -> None:
            tastes = self.normals.link.tastes(self._population + index_shifts[consumers, :, None])
            add(consumers, tastes, np.tile(self.shares, (len(consumers), 1)))

        with single_threaded_blas:
            if len(known):
                self._each_known(add_known, np.sort(position[known]))
            if len(new):
                index_shifts = self._index_shifts(tables)
                pieces = len(new) * self._population.size // _NUMBERS_AT_ONCE
                in_parallel(add_new, np.array_split(new, min(pieces + 1, len(new))))
        return [by_offer[offered.chosen_offers] for offered, by_offer in zip(by_variant, probabilities, strict=True)]

    def by_consumer(self, function: Callable[[Posterior], Array]) -> Array:
        """(N, ...) from the fitted consumers' posteriors, block by block."""
        return self._integral(self.tables).by_consumer(function, self.parameters)

    def given(self, tables: Tables) -> "OwnTastes":
        effort = self.effort_on_other_choices(len(tables.weights))
        distribution = self.encoding, self.normals, self.parameters, min(self.draws, _DRAWS_GIVEN), self.seed
        return OwnTastes(*distribution, tables, self.effects, self.covariance, effort, self.products)

    def posterior_means(self, tables: Tables, function: Callable[[Array], Array]) -> Array:
        shifts = self.shifts(tables)
        scale = self.encoding.scale

        def mean(sample: Sample) -> Array:
            tastes = transposed(sample.tastes) / scale - shifts[sample.component.consumers, None]
            values = function(tastes.reshape(-1, len(scale))).reshape(*sample.weights.shape, -1)
            return sample.mean_of(transposed(values))

        with single_threaded_blas:
            return self._integral(tables).by_consumer(lambda posterior: posterior.mean(mean), self.parameters)
