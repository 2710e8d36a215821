"""A rough normal mixed logit, from which the other methods take their start values and grids."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hetero.arrays import Array
from hetero.estimators.core.mean_utilities import Search
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.shared_points import Integral, MovingPoints, fit_distribution
from hetero.estimators.core.taste_distribution import Distribution
from hetero.likelihood import integration_rules as integration
from hetero.likelihood.maximize import Optimum
from hetero.likelihood.posterior import bayes
from hetero.own_draws.pattern import Pattern

START_SPREAD = 0.7
_MOST_STEPS = 40
_THOROUGH_DRAWS = (128, 256, 512, 1024)  # by dimension


class Pilot(NamedTuple):
    optimum: Optimum  # of the Q coefficients, then the random terms' signed spreads
    coefficients: Array
    spreads: Array
    tastes: Array  # (N, random terms) posterior means, without demographics
    total_tastes: Array  # the same, with them


_pilots: WeakKeyDictionary[Problem, Pilot] = WeakKeyDictionary()


def run_pilot(problem: Problem, *, thorough: bool = False) -> Pilot:
    """`thorough` is for a pilot that shapes the estimates themselves, and not merely where the search starts."""
    dimensions = len(problem.random)
    normal = Distribution(problem, ["normal"] * dimensions, Pattern.independent(dimensions))
    start = normal.start(problem.logit, np.full(dimensions, START_SPREAD))
    integral: Integral = MovingPoints(normal, integration.draws(normal.shapes, min(16 << dimensions, 128), seed=0))
    optimum = integral.maximize(start, _MOST_STEPS, tolerance=0.5)
    if problem.mean_utilities is not None:
        # The other methods search at the effects that this leaves, and match the shares again at the end.
        matched = problem.match_shares(Search(integral.table, integral.bounds), optimum, _MOST_STEPS, 0.5, "rough")
        optimum = integral.maximize(matched.parameters, _MOST_STEPS, tolerance=0.5)
    if thorough:
        rule = integration.draws(normal.shapes, _THOROUGH_DRAWS[min(dimensions, 4) - 1], seed=0)
        integral, optimum = fit_distribution(normal, rule, optimum.parameters, _MOST_STEPS, tolerance=1e-3)
    coefficients, spreads = np.split(optimum.parameters, [problem.size])
    table = integral.table(optimum.parameters)
    tastes = bayes(problem.likelihood.log_likelihoods(table.types), table.log_prior)[0] @ table.types[:, problem.random]
    shifts = problem.design.demographic_shifts(coefficients)[:, problem.random]
    return Pilot(optimum, coefficients, np.abs(spreads), tastes, tastes + shifts)


def pilot_of(problem: Problem) -> Pilot:
    """The rough pilot, run once for each problem."""
    if problem not in _pilots:
        _pilots[problem] = run_pilot(problem)
    return _pilots[problem]


def canonical_order(features: Array, weights: Array) -> Array:
    """Consumers with positive weight in an order that their ids do not affect, so that random starts do not either."""
    order = np.lexsort(np.round(features, 7).T)
    return order[weights[order] > 0]
