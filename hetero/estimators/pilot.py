"""A rough normal mixed logit, from which the other methods take their start values and grids."""

from typing import NamedTuple

import numpy as np
from sklearn.cluster import kmeans_plusplus

from hetero.arrays import Array
from hetero.estimators import integration
from hetero.estimators.distribution import Distribution
from hetero.estimators.integrals import MovingPoints
from hetero.estimators.problem import Problem
from hetero.likelihood.maximize import Optimum
from hetero.likelihood.posterior import bayes

_START_SPREAD = 0.7
_THOROUGH_DRAWS = (128, 256, 512, 1024)  # by dimension


class Pilot(NamedTuple):
    optimum: Optimum  # of the Q coefficients, then the random terms' signed spreads
    coefficients: Array
    spreads: Array
    tastes: Array  # (N, random terms) posterior means, without demographics
    total_tastes: Array  # the same, with them


def run_pilot(problem: Problem, *, thorough: bool = False) -> Pilot:
    """`thorough` is for a pilot that shapes the estimates themselves, and not merely where the search starts."""
    dimensions = len(problem.random)
    normal = Distribution(problem, ["normal"] * dimensions, correlated=False)
    parameters = normal.start(problem.logit, np.full(dimensions, _START_SPREAD))
    rough = 32 if dimensions == 1 else 128
    for count, tolerance in [(rough, 0.5), *[(_THOROUGH_DRAWS[min(dimensions, 4) - 1], 1e-3)] * thorough]:
        integral = MovingPoints(normal, integration.draws(normal.shapes, count, seed=0))
        optimum = integral.maximize(parameters, iterations=40, tolerance=tolerance)
        parameters = optimum.parameters
    coefficients, spreads = np.split(parameters, [problem.size])
    types = integral.table(parameters).types
    tastes = bayes(problem.likelihood.log_likelihoods(types), np.zeros((1, len(types))))[0] @ types[:, problem.random]
    shifts = problem.design.demographic_shifts(coefficients)[:, problem.random]
    return Pilot(optimum, coefficients, np.abs(spreads), tastes, tastes + shifts)


def canonical_order(features: Array, weights: Array) -> Array:
    """Consumers with positive weight in an order that their ids do not affect, so that random starts do not either."""
    order = np.lexsort(np.round(features, 7).T)
    return order[weights[order] > 0]


def spread_out(tastes: Array, weights: Array, count: int, generator: np.random.Generator) -> Array:
    """`count` start values among the rows of `tastes`, by k-means++."""
    order = canonical_order(tastes, weights)
    seed = int(generator.integers(2**31))
    seeds = kmeans_plusplus(tastes[order], count, sample_weight=weights[order], random_state=seed, n_local_trials=2)[0]
    return seeds + generator.normal(scale=0.02, size=seeds.shape)  # equal start values would never part
