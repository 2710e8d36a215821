"""Several starts for a factor structure, since different factors can explain the choices about equally well."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.estimators.core.integration.own_search import Found, OwnSearch
from hetero.estimators.core.integration.taste_distribution import Distribution
from hetero.estimators.core.starts import Rival
from hetero.inference.population import Statistics
from hetero.own_draws.effort import work
from hetero.own_draws.penalty import Penalty
from hetero.progress import task

_STARTS = 3
_DRAWS = 128  # on which they are compared
_MOST_WORK = 40_000_000  # of one step on those. A larger problem has one start
_RANDOM_LOADING = 0.5  # of a taste's spread
_CLEARLY_BETTER = 1.0  # log likelihood. The draws' noise must not decide between optima that are as good
_CLEARLY_WORSE = 2.0  # so that no seed would end there


class FactorOptimum(NamedTuple):
    distribution: Distribution
    found: Found

    @property
    def value(self) -> float:
        return self.found.peak.optimum.point.value

    @property
    def statistics(self) -> Array:
        """(Q + K,) the coefficients and spreads."""
        design = self.distribution.problem.design
        moments = self.distribution.moments(self.found.parameters, np.zeros(design.n_terms))
        return Statistics(design).statistics(moments._replace(details={}))


def best_factors(
    search: OwnSearch,
    independent: Found,
    n_factors: int,
    distribution_near: Callable[[Array], Distribution],
    barrier: Callable[[Distribution], Penalty],
) -> tuple[FactorOptimum, list[Rival]]:
    """The first start has the principal factors of the consumers' posteriors. The others add random ones."""
    covariance = search.index_moments(independent).by_component[0]

    def from_start(covariance: Array) -> FactorOptimum:
        distribution = distribution_near(covariance)
        start = np.append(independent.parameters[: search.problem.size], distribution.pattern.cells_near(covariance))
        return FactorOptimum(distribution, search.rough(start, barrier(distribution)))

    def closer(optimum: FactorOptimum) -> FactorOptimum:
        return optimum._replace(found=search.closer(optimum.found, barrier(optimum.distribution), _DRAWS))

    first = from_start(covariance)
    if work(first.found.integral, _DRAWS) > _MOST_WORK:
        return first, []
    ends = [closer(first)]
    generator = np.random.default_rng(search.seed)
    spreads = np.sqrt(np.diag(covariance))[:, None]
    with task("starts for the factors", _STARTS - 1) as advance:
        for _ in range(_STARTS - 1):
            loadings = _RANDOM_LOADING * spreads * generator.standard_normal((len(spreads), n_factors))
            ends.append(closer(from_start(covariance + loadings @ loadings.T)))
            advance()
    highest = max(end.value for end in ends)
    best = next(end for end in ends if end.value > highest - _CLEARLY_BETTER)
    others = [end for end in ends if end is not best and end.value > highest - _CLEARLY_WORSE]
    return best, [Rival(other.statistics - best.statistics) for other in others]
