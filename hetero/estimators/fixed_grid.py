"""The fixed-grid likelihood (Malone, Nevo and Williams), as in equations 4 and 5 of Ma (2021)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import ClassVar

import numpy as np

from hetero.arrays import Array
from hetero.errors import ModelError, suggestion
from hetero.estimators.absorbed import explain_absorbed, separate_effects
from hetero.estimators.base import Estimator, Solution
from hetero.estimators.grid import Grid, automatic_range, grid_shape, stated_grid, stretched, unit_grid
from hetero.estimators.grid_checks import coarseness_warnings, edge_warnings, is_coarse, prior_warnings
from hetero.estimators.pilot import Pilot, run_pilot
from hetero.estimators.problem import Problem, TermBounds
from hetero.inference.influence import influence_on
from hetero.inference.population import FirstStep, Moments
from hetero.likelihood.maximize import Bounds, Objective, Point, maximize
from hetero.likelihood.posterior import bayes
from hetero.likelihood.predictive import predictive_objective

_HESSIAN_STEP = 1e-6
_MOST_AUTOMATIC_TYPES = 2000


@dataclass(frozen=True, kw_only=True)
class FixedGrid(Estimator):
    """Types are fixed on a grid, and each consumer has a posterior over them under a uniform prior.

    The grid has `points` per random term, or `sobol_points` in all, between `bounds` (term to low, high); a pilot fit
    sets whatever is left open. Or give `grid`: a frame of types, or a mapping from term to values.
    `fixed` maps common coefficients to values at which they are held.
    """

    name: ClassVar[str] = "fg"

    points: int | Sequence[int] | Mapping[str, int] | None = None
    bounds: TermBounds | None = None
    grid: Grid | None = None
    sobol_points: int | None = None
    fixed: Mapping[str, float] | None = None
    separate_demographics: bool = False
    seed: int = 0

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        self._coefficient_bounds(problem)
        if self.grid is None:
            grid_shape(problem, self.points, self.sobol_points)
            problem.stated_bounds(self.bounds)
        elif any(option is not None for option in (self.points, self.bounds, self.sobol_points)):
            raise ModelError("grid states the types in full, so leave points, sobol_points and bounds unset.")
        else:
            stated_grid(problem, self.grid)

    def _coefficient_bounds(self, problem: Problem) -> Bounds:
        bounds = problem.common_bounds(without_absorbed=not self.separate_demographics)
        names = problem.encoding.coefficient_names
        common = [name for name, upper in zip(names, bounds.upper, strict=True) if upper > 0]
        if self.fixed is not None and not isinstance(self.fixed, Mapping):
            raise ModelError(f"fixed must map coefficients to values, such as {{'price': -2}}, not {self.fixed!r}.")
        for name, value in (self.fixed or {}).items():
            if name not in common:
                raise ModelError(f"fixed names '{name}', which is not a common coefficient. {suggestion(name, common)}")
            if not isinstance(value, Real) or not np.isfinite(float(value)):
                raise ModelError(f"fixed needs a finite number for '{name}', not {value!r}.")
            position = names.index(name)
            bounds.lower[position] = bounds.upper[position] = value * problem.encoding.coefficient_scale[position]
        return bounds

    def _unit_grid(self, problem: Problem, pilot: Pilot, ends: Array, bounds: Bounds) -> Array:
        """Points in the unit cube. Unless their number was stated, their spacing halves while it is too coarse."""
        shape = grid_shape(problem, self.points, self.sobol_points)
        while True:
            unit = unit_grid(shape, len(problem.random), self.seed)
            if self.points is not None or not isinstance(shape, list):
                return unit
            shape = [2 * count - 1 for count in shape]
            types = _as_types(problem, stretched(unit, ends)) + bounds.clip(pilot.coefficients)
            if math.prod(shape) > _MOST_AUTOMATIC_TYPES or not is_coarse(problem, _posterior(problem, types)[0]):
                return unit

    def _solve(self, problem: Problem) -> Solution:
        bounds, stated = self._coefficient_bounds(problem), problem.stated_bounds(self.bounds)
        automatic = self.grid is None and not np.isfinite(stated).all()
        pilot = run_pilot(problem, thorough=automatic)
        if self.grid is None:
            ends = partial(automatic_range, problem, stated=stated, with_demographics=not self.separate_demographics)
            extent = ends(pilot.optimum.parameters)
            unit = self._unit_grid(problem, pilot, extent, bounds)
            grid = _as_types(problem, stretched(unit, extent))
        else:
            grid = _as_types(problem, stated_grid(problem, self.grid))

        def moments(coefficients: Array, grid: Array = grid) -> Moments:
            types = grid + coefficients
            mean, variance = problem.taste_moments(types, _posterior(problem, types)[0])
            return Moments(mean, variance, separate_effects(problem, coefficients, self.separate_demographics))

        assert pilot.optimum.point.curvature is not None
        optimum = maximize(
            _objective(problem, grid, bounds.lower < bounds.upper),
            pilot.coefficients,
            bounds,
            iterations=self.max_iterations,
            refresh=self.max_iterations + 1,
            guess=pilot.optimum.point.curvature[: problem.size, : problem.size],
        )

        if automatic:  # a grid around an infinite estimate is anywhere
            optimum = optimum._replace(runaway=optimum.runaway | problem.separated)

        def with_ends_moved(displacement: Array) -> tuple[Moments, Array]:
            moved = grid + _as_types(problem, stretched(unit, displacement))
            gradient = predictive_objective(problem.likelihood, moved + optimum.parameters, False).gradient
            return moments(optimum.parameters, moved), gradient

        # With short histories the uniform prior carries much of the answer, so the pilot's error is part of ours.
        first_step = FirstStep(influence_on(ends, pilot.optimum), with_ends_moved) if automatic else None
        posterior, marginal_logs = _posterior(problem, grid + optimum.parameters)
        solution = Solution(
            optimum=optimum,
            moments=moments,
            types=grid + optimum.parameters,
            posterior=posterior,
            shares=problem.population_shares(posterior),
            log_likelihood=float(problem.design.weights @ marginal_logs),
            first_step=first_step,
            settings={"types": len(grid)},
            notes=[
                "The objective scores each choice with a posterior that has already seen it. Even with 50 choices per "
                "consumer, this can bias the estimates by several standard errors. Compare 'hs' and 'parametric'."
            ],
        )
        if self.fixed:
            solution.notes.append(f"Held fixed, and treated as known: {', '.join(self.fixed)}.")
        solution.warnings += edge_warnings(problem, solution.types, posterior)
        solution.warnings += prior_warnings(problem, solution.types, posterior)
        if self.grid is None:  # a stated grid may well be the true types
            solution.warnings += coarseness_warnings(problem, posterior)
        explain_absorbed(problem, solution, self.separate_demographics)
        return solution


def _as_types(problem: Problem, tastes: Array) -> Array:
    types = np.zeros((len(tastes), problem.size))
    types[:, problem.random] = tastes
    return types


def _posterior(problem: Problem, types: Array) -> tuple[Array, Array]:
    return bayes(problem.likelihood.log_likelihoods(types), np.full((1, len(types)), -np.log(len(types))))


def _objective(problem: Problem, grid: Array, free: Array) -> Objective:
    def objective(coefficients: Array, second_order: bool) -> Point:
        point = predictive_objective(problem.likelihood, grid + coefficients, second_order)
        if not second_order:
            return point
        # The Hessian is needed once, so it comes from differences of the analytic gradient.
        curvature = np.zeros((problem.size, problem.size))
        for position in np.flatnonzero(free):
            moved = coefficients + _HESSIAN_STEP * (np.arange(problem.size) == position)
            gradient = predictive_objective(problem.likelihood, grid + moved, False).gradient
            curvature[position] = (point.gradient - gradient) / _HESSIAN_STEP
        return point._replace(curvature=(curvature + curvature.T) / 2)

    return objective
