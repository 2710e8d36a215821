"""Two ways to turn a parametric distribution and an integration rule into a table of types."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import log_softmax

from hetero.arrays import Array, sums_by
from hetero.caching import cached_property
from hetero.estimators.core.integration.taste_distribution import Distribution
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.integration_rules import HALF_WIDTH, Rule
from hetero.likelihood.maximize import CHEAP_HESSIAN, GAIN_TOLERANCE, Bounds, Optimum, Point, maximize
from hetero.likelihood.mixture import marginal
from hetero.likelihood.posterior import bayes
from hetero.likelihood.type_table import Scoring, Table

_NARROW_POSTERIOR = 0.3
_WIDENING = 1.3
_MOST_ANCHORS = 6
_NEAR_ANCHOR = 0.2  # spreads


@dataclass(frozen=True, eq=False)
class SharedIntegral(ABC):
    """The likelihood, integrated over `distribution` on points that all consumers share."""

    scoring: ClassVar[Scoring] = "history"

    distribution: Distribution
    rule: Rule

    @abstractmethod
    def table(self, parameters: Array) -> Table: ...

    def _table(self, parameters: Array, indices: Array, of_index: Array, log_weights: Array) -> Table:
        """`of_index` (random terms, M, P) holds the derivatives of the points' `indices`."""
        distribution = self.distribution
        random = distribution.problem.random
        first, second = distribution.taste_derivatives(indices)
        is_curved = distribution.signs != 0

        def second_derivatives(type_gradient: Array, _: Array) -> Array:
            """The indices are linear in the parameters, so only the curves have second derivatives."""
            weights = type_gradient[random[is_curved]] * second[is_curved]
            slopes = of_index[is_curved].reshape(-1, distribution.size)
            return slopes.T @ (weights.reshape(-1, 1) * slopes)

        types = distribution.types(parameters, indices)
        return Table(
            types, random, of_index * first[:, :, None], log_weights[None], second_derivatives=second_derivatives
        )

    def objective(self, parameters: Array, second_order: bool) -> Point:
        return marginal(self.distribution.problem.likelihood, self.table(parameters), second_order)

    @property
    def bounds(self) -> Bounds:
        return self.distribution.problem.fixed.bounds(self.distribution.size)

    def is_out_of_reach(self, optimum: Optimum) -> bool:
        is_held = optimum.held & (self.bounds.lower < self.bounds.upper)
        is_held[self.distribution.problem.fixed.rhos] = False  # whose bounds are the model's, and not the points'
        return bool(is_held.any())

    def maximize(self, start: Array, iterations: int, tolerance: float = GAIN_TOLERANCE) -> Optimum:
        refresh = 1 if self.distribution.problem.size <= CHEAP_HESSIAN else 25
        return maximize(self.objective, start, self.bounds, iterations=iterations, refresh=refresh, tolerance=tolerance)


@dataclass(frozen=True, eq=False)
class MovingPoints(SharedIntegral):
    """The usual simulated likelihood: the parameters move the points, and the weights stay."""

    def table(self, parameters: Array) -> Table:
        distribution = self.distribution
        problem = self.distribution.problem
        points = self.rule.points
        spreads = np.arange(problem.size, distribution.size)
        of_index = np.zeros((len(problem.random), len(points), distribution.size))
        of_index[np.arange(len(problem.random)), :, problem.random] = 1.0
        of_index[distribution.rows, :, spreads] = points.T[distribution.columns]
        return self._table(parameters, distribution.indices(parameters, points), of_index, np.log(self.rule.weights))

    def posterior_width(self, parameters: Array) -> float:
        """The share of the population's variance that remains in a posterior, in the direction where it is largest."""
        problem = self.distribution.problem
        table = self.table(parameters)
        points = self.rule.points
        posterior = bayes(problem.likelihood.log_likelihoods(table.types), table.log_prior)[0]
        means = posterior @ points
        weights = problem.design.weights / problem.design.weights.sum()
        within = points.T @ ((weights @ posterior)[:, None] * points) - means.T @ (weights[:, None] * means)
        return float(np.linalg.eigvalsh(within)[-1])


@dataclass(frozen=True, eq=False)
class EachChoice(MovingPoints):
    """Equation 4 of Ma (2021, chapter 2): tastes are drawn anew for every choice."""

    scoring: ClassVar[Scoring] = "each choice"

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self.distribution.problem.likelihood.design.by_choice())

    def objective(self, parameters: Array, second_order: bool) -> Point:
        point = marginal(self._likelihood, self.table(parameters), second_order)
        consumer = self.distribution.problem.design.choice_consumer
        return point if point.scores is None else point._replace(scores=sums_by(consumer, point.scores))


@dataclass(frozen=True, eq=False)
class MovingWeights(SharedIntegral):
    """Importance sampling for normal indices: the points stay where `anchor` put them, and the weights move.

    A long history fits only the point nearest to the consumer's tastes. Moving points then make the objective bumpy,
    with false optima and false curvature, while moving weights keep it smooth.
    """

    anchor: Array

    @cached_property
    def _drift(self) -> Array:
        """(random terms, P) how the points' indices give way to the coefficients: see `PooledLogit.drift`."""
        distribution = self.distribution
        problem = self.distribution.problem
        drift = np.pad(problem.pooled.drift, ((0, 0), (0, distribution.size - problem.size)))
        typical_slopes, _ = distribution.taste_derivatives(self.anchor[None, problem.random])
        return drift / typical_slopes

    @cached_property
    def _placed(self) -> Array:
        return self.distribution.indices(self.anchor, _WIDENING * self.rule.points)

    @cached_property
    def _log_volumes(self) -> Array:
        """The points' weights over the density from which they were drawn."""
        return np.log(self.rule.weights) + 0.5 * (self.rule.points**2).sum(axis=1)

    def _indices(self, parameters: Array) -> Array:
        return self._placed + self._drift @ (parameters - self.anchor)

    def _log_weights(self, parameters: Array) -> tuple[Array, Array]:
        """(M,) and their (M, P) derivatives."""
        distribution = self.distribution
        problem = self.distribution.problem
        factor = distribution.factor(parameters)
        gaps = self._indices(parameters) - parameters[problem.random]
        standard = solve_triangular(factor, gaps.T, lower=True, check_finite=False)
        logs = log_softmax(self._log_volumes - 0.5 * np.einsum("km,km->m", standard, standard))
        pull = solve_triangular(factor.T, standard, check_finite=False)
        slopes = -pull.T @ self._drift
        slopes[:, problem.random] = pull.T
        slopes[:, problem.size :] = (pull[distribution.rows] * standard[distribution.columns]).T
        return logs, slopes - np.exp(logs) @ slopes

    def table(self, parameters: Array) -> Table:
        problem = self.distribution.problem
        size = self.distribution.size
        logs, slopes = self._log_weights(parameters)
        of_index = np.broadcast_to(self._drift[:, None], (len(problem.random), len(logs), size))
        table = self._table(parameters, self._indices(parameters), of_index, logs)

        def second_derivatives(type_gradient: Array, mass: Array) -> Array:
            """Differences of the analytic slopes; they involve no data, so they are cheap and precise."""
            second = np.zeros((size, size))
            step = 1e-5 * self._spreads.min()
            for position in (*problem.random, *range(problem.size, size)):
                move = step * (np.arange(size) == position)
                change = self._log_weights(parameters + move)[1] - self._log_weights(parameters - move)[1]
                second[position] = mass @ change / (2 * step)
            second -= self._drift.T @ second[problem.random]  # a drift of the points is a shift of the mean, reversed
            assert table.second_derivatives is not None
            return (second + second.T) / 2 + table.second_derivatives(type_gradient, mass)

        return table._replace(prior_jacobian=slopes, second_derivatives=second_derivatives)

    @property
    def _spreads(self) -> Array:
        return np.abs(np.diag(self.distribution.factor(self.anchor)))

    @cached_property
    def _reach(self) -> Array:
        distribution = self.distribution
        problem = self.distribution.problem
        reach = np.full(distribution.size, np.inf)
        reach[problem.random] = 2 * self._spreads
        reach[problem.size :] = self._spreads[distribution.rows] / 2
        return reach

    @property
    def bounds(self) -> Bounds:
        fixed = super().bounds
        return Bounds(fixed.clip(self.anchor - self._reach), fixed.clip(self.anchor + self._reach))

    def settle(self, iterations: int, tolerance: float) -> tuple["MovingWeights", Optimum]:
        """Maximises within the reach of the points, and lays them anew until the optimum is near their anchor."""
        current = self
        for _ in range(_MOST_ANCHORS):
            integral = current
            optimum = integral.maximize(integral.anchor, iterations, tolerance)
            if (np.abs(optimum.parameters - integral.anchor) <= 2 * _NEAR_ANCHOR * integral._reach).all():
                break
            current = replace(integral, anchor=optimum.parameters)
        return integral, optimum


def fit_distribution(
    distribution: Distribution, rule: Rule, start: Array, iterations: int, tolerance: float = GAIN_TOLERANCE
) -> tuple[SharedIntegral, Optimum]:
    """Moves the weights if histories are long enough to pin down every taste, and the points otherwise."""
    points = MovingPoints(distribution, rule)
    if not set(distribution.shapes) & set(HALF_WIDTH) and points.posterior_width(start) < _NARROW_POSTERIOR:
        weights, optimum = MovingWeights(distribution, rule, start).settle(iterations, tolerance)
        if not weights.is_out_of_reach(optimum):  # or else a spread is heading for zero, where weights cannot follow
            return weights, optimum
    return points, points.maximize(start, iterations, tolerance)
