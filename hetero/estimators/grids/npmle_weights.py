"""A mixture of fixed components on a grid: its weights at any common coefficients, and the best of those."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.estimators.core.problem import Problem
from hetero.estimators.grids.mixing_weights import EXACT, Weights, best_weights
from hetero.estimators.grids.npmle_smoothing import relative_likelihoods, smoothed
from hetero.estimators.grids.npmle_stretch import Stretch
from hetero.estimators.grids.npmle_support import MovingGrid, Support
from hetero.inference.influence import invert_curvature
from hetero.likelihood.maximize import CHEAP_HESSIAN, Optimum, Point, maximize
from hetero.likelihood.mixture import marginal


class _LastWeights(NamedTuple):
    coefficients: Array
    tolerance: float
    weights: Weights


@dataclass(eq=False)
class Mixing:
    """`shapes` (C, M) are the components' distributions on the grid; None makes each point a component."""

    grid: MovingGrid
    shapes: Array | None
    shares: Array | None = None  # the last solution, from which the next starts
    _solved: _LastWeights | None = field(default=None, init=False)

    def on(self, problem: Problem) -> "Mixing":
        return Mixing(replace(self.grid, problem=problem), self.shapes, self.shares)

    def restretched(self, coefficients: Array) -> "Mixing":
        """The same at these coefficients, with a stretch that suits its own distribution and not the pilot's."""
        grid = self.grid
        if grid.stretch is None:
            return self
        support = self.support(self.weights_at(coefficients).shares)
        stretch = Stretch.of(grid.problem, support.table(support.start(coefficients)), grid.stretch.bounds, grid.drift)
        tastes = grid.stretch.bounds.clip(grid.types(coefficients)[:, grid.problem.random])
        return Mixing(replace(grid, tastes=tastes, anchor=coefficients, stretch=stretch), self.shapes, self.shares)

    def weights_at(self, coefficients: Array, tolerance: float = EXACT) -> Weights:
        problem = self.grid.problem
        last = self._solved
        if last and np.array_equal(last.coefficients, coefficients) and last.tolerance <= tolerance:
            return last.weights
        likelihoods, scales = relative_likelihoods(self.grid.logs(coefficients))
        likelihoods = smoothed(likelihoods, self.shapes)  # under the same name, which frees the first
        found = best_weights(likelihoods, problem.design.weights, self.shares, tolerance)
        found = found._replace(value=found.value + float(problem.design.weights @ scales))
        self.shares = found.shares
        self._solved = _LastWeights(coefficients.copy(), tolerance, found)
        return found

    def prior(self, shares: Array) -> Array:
        return shares if self.shapes is None else shares[shares > 0] @ self.shapes[shares > 0]

    def support(self, shares: Array) -> "Support":
        used = np.flatnonzero(shares)
        if self.shapes is None:
            return Support.of(self.grid, used, np.eye(len(used)), shares[used])
        return Support.of(self.grid, np.arange(len(self.grid.tastes)), self.shapes[used].T, shares[used])

    def maximize(self, start: Array, guess: Array, iterations: int, tolerance: float) -> Optimum:
        """Over the common coefficients, with the weights solved out. `guess` approximates that curvature."""
        problem = self.grid.problem
        is_rough = tolerance > 1e-3

        def objective(coefficients: Array, second_order: bool) -> Point:
            found = self.weights_at(coefficients, 1e-6 if is_rough else EXACT)
            support = self.support(found.shares)
            point = marginal(
                problem.likelihood, support.table(support.start(coefficients)), second_order and not is_rough
            )
            curvature = guess if second_order and is_rough else None
            if point.curvature is not None:
                bounds = support.bounds
                curvature = solved_out(point.curvature, problem.size, bounds.lower < bounds.upper)
            return Point(found.value, point.gradient[: problem.size], curvature)

        refresh = 1 if problem.size <= CHEAP_HESSIAN and not is_rough else 50
        bounds = problem.common_bounds(pin_absorbed=False)
        return maximize(
            objective, start, bounds, iterations=iterations, tolerance=tolerance, refresh=refresh, guess=guess
        )


def solved_out(curvature: Array, size: int, free: Array) -> Array:
    """The curvature in the first `size` parameters, when the `free` ones among the others adjust to them."""
    inverse = invert_curvature(curvature, free & (np.arange(len(free)) >= size))[0]
    return (curvature - curvature @ inverse @ curvature)[:size, :size]
