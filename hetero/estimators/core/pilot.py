"""A rough normal mixed logit, from which the other methods take their start values and grids."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.estimators.core.integration.shared_points import MovingPoints, SharedIntegral, fit_distribution
from hetero.estimators.core.integration.taste_distribution import Distribution
from hetero.estimators.core.mean_utilities import Search
from hetero.estimators.core.problem import Problem
from hetero.inference.influence import influence_on
from hetero.likelihood import integration_rules as integration
from hetero.likelihood.maximize import Optimum
from hetero.likelihood.posterior import bayes
from hetero.own_draws.pattern import Pattern

START_SPREAD = 0.7
_MOST_STEPS = 40
_ROUGH_GAIN = 0.5  # log likelihood
_THOROUGH_GAIN = 1e-3
_THOROUGH_DRAWS = (128, 256, 512, 1024)  # by dimension
_MORE_DRAWS_FOR_ERRORS = 4


class Pilot(NamedTuple):
    optimum: Optimum  # of the Q coefficients, then the random terms' signed spreads
    coefficients: Array
    spreads: Array
    tastes: Array  # (N, random terms) posterior means, without demographics
    total_tastes: Array  # the same, with them
    integral: SharedIntegral  # which `optimum` maximises

    def influence_on(self, statistics: Callable[[Array], Array]) -> Array:
        """(N, S) how much each consumer moves some statistics of the pilot's parameters.

        Draws that suffice for the optimum can miss a spread's curvature several times over, so this takes more.
        """
        normal = self.integral.distribution
        if len(normal.shapes) > 2:  # there, more draws cost twice the whole fit and hardly move its errors
            return influence_on(statistics, self.optimum)
        draws = _MORE_DRAWS_FOR_ERRORS * len(self.integral.rule.points)
        rule = integration.draws(normal.shapes, draws, seed=0)
        _, optimum = fit_distribution(normal, rule, self.optimum.parameters, _MOST_STEPS, _THOROUGH_GAIN)
        return influence_on(statistics, optimum)


def run_pilot(problem: Problem, *, thorough: bool = False) -> tuple[Problem, Pilot]:
    """With instruments, the problem comes back at effects that roughly match the shares. Methods search at those.

    `thorough` is for a pilot that shapes the estimates themselves, and not merely where the search starts.
    """
    if problem.pilots is None:
        return _fit_pilot(problem, thorough)
    if thorough not in problem.pilots:
        problem.pilots[thorough] = _fit_pilot(problem, thorough)
    return problem.pilots[thorough]


def _fit_pilot(problem: Problem, thorough: bool) -> tuple[Problem, Pilot]:
    dimensions = len(problem.random)
    normal = Distribution(problem, ["normal"] * dimensions, Pattern.independent(dimensions))
    start = normal.start(problem.logit, np.full(dimensions, START_SPREAD))
    rule = integration.draws(normal.shapes, min(16 * 2**dimensions, 128), seed=0)
    integral: SharedIntegral = MovingPoints(normal, rule)
    optimum = integral.maximize(start, _MOST_STEPS, _ROUGH_GAIN)
    if problem.mean_utilities is not None:
        search = Search(integral.table, integral.bounds)
        problem, optimum = problem.match_shares(search, optimum, _MOST_STEPS, _ROUGH_GAIN, "rough")
        normal = normal.on(problem)
        integral = MovingPoints(normal, rule)
        optimum = integral.maximize(optimum.parameters, _MOST_STEPS, _ROUGH_GAIN)
    if thorough:
        rule = integration.draws(normal.shapes, _THOROUGH_DRAWS[min(dimensions, 4) - 1], seed=0)
        integral, optimum = fit_distribution(normal, rule, optimum.parameters, _MOST_STEPS, _THOROUGH_GAIN)
    coefficients, spreads = np.split(optimum.parameters, [problem.size])
    table = integral.table(optimum.parameters)
    posterior, _ = bayes(problem.likelihood.log_likelihoods(table.types), table.log_prior)
    tastes = posterior @ table.types[:, problem.random]
    shifts = problem.design.demographic_shifts(coefficients)[:, problem.random]
    return problem, Pilot(optimum, coefficients, np.abs(spreads), tastes, tastes + shifts, integral)


def canonical_order(features: Array, weights: Array) -> Array:
    """Consumers with positive weight in an order that their ids do not affect, so that random starts do not either."""
    order = np.lexsort(np.round(features, 7).T)
    return order[weights[order] > 0]
