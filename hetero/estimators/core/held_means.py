"""A fixed mean taste under methods whose mean is no parameter: a constraint, met by an augmented Lagrangian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.estimators.core.problem import Problem
from hetero.inference.influence import differences
from hetero.likelihood.maximize import Bounds, Objective, Optimum, Point, maximize

_MET = 2e-7  # standardised
_MOST_ROUNDS = 30
_RIGID = 1e4  # times the first penalty: stiff enough that standard errors are those of the exact constraint


class ConsumerMeans(NamedTuple):
    """Each consumer's expected taste for the C held terms, at average demographics."""

    values: Array  # (N, C)
    slopes: Array  # (N, C, parameters)


def hold_means(
    problem: Problem,
    objective: Objective,
    means: Callable[[Array], ConsumerMeans],
    start: Array,
    bounds: Bounds,
    iterations: int,
) -> Optimum:
    """The optimum at which the population's means are the model's `fixed` values."""
    design = problem.design
    targets = problem.fixed.values[problem.held_means]
    shares = design.weights / design.weights.sum()

    def mean_slopes(parameters: Array) -> Array:
        return np.tensordot(shares, means(parameters).slopes, 1)

    def lagrangian(multipliers: Array, penalty: float, rigidity: float) -> Objective:
        def at(parameters: Array, second_order: bool) -> Point:
            point = objective(parameters, second_order)
            by_consumer = means(parameters)
            gaps = shares @ by_consumer.values - targets
            slopes = np.tensordot(shares, by_consumer.slopes, 1)
            pull = multipliers + penalty * gaps
            value = point.value - (multipliers + pull) @ gaps / 2
            gradient = point.gradient - pull @ slopes
            if not second_order:
                return Point(value, gradient)
            assert point.curvature is not None and point.scores is not None
            everything = np.ones(len(parameters), dtype=bool)
            of_constraint = differences(lambda moved: pull @ mean_slopes(moved), parameters, pull @ slopes, everything)
            curvature = point.curvature + rigidity * slopes.T @ slopes + (of_constraint + of_constraint.T) / 2
            # The constraint is a sample mean, so each consumer has a part in it.
            parts = pull @ by_consumer.slopes + rigidity * (by_consumer.values - shares @ by_consumer.values) @ slopes
            return Point(value, gradient, curvature, point.scores - shares[:, None] * parts)

        return at

    first = penalty = float(design.weights[design.choice_consumer] @ design.choice_count)
    multipliers = np.zeros(len(targets))
    last_gap = np.inf
    for _ in range(_MOST_ROUNDS):
        optimum = maximize(lagrangian(multipliers, penalty, penalty), start, bounds, iterations=iterations)
        start = optimum.parameters
        gaps = shares @ means(optimum.parameters).values - targets
        multipliers = multipliers + penalty * gaps
        gap = np.abs(gaps).max()
        if gap < _MET or penalty > _RIGID**2 * first:
            break
        penalty = penalty * (10 if gap > last_gap / 10 else 1)
        last_gap = gap
    point = lagrangian(multipliers, 0.0, max(penalty, _RIGID * first))(start, True)
    return optimum._replace(point=point, converged=optimum.converged and gap < _MET)
