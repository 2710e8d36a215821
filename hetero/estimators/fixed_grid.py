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
from hetero.estimators.base import Estimator
from hetero.estimators.grid import Grid, automatic_range, grid_shape, stated_grid, stretched, unit_grid
from hetero.estimators.grid_checks import coarseness_warnings, edge_warnings, is_coarse, prior_warnings
from hetero.estimators.mean_utilities import Search
from hetero.estimators.pilot import Pilot, run_pilot
from hetero.estimators.problem import Problem, TermBounds
from hetero.estimators.solution import Solution
from hetero.inference.influence import differences, influence_on
from hetero.inference.population import Moments
from hetero.likelihood.core import Likelihood
from hetero.likelihood.maximize import Bounds, Objective, Optimum, Point, maximize, symmetrised
from hetero.likelihood.posterior import bayes
from hetero.likelihood.predictive import predictive_objective
from hetero.likelihood.table import Table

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

    def _restricted(self, problem: Problem) -> Array | bool:
        return True if self.grid is not None else problem.is_bounded(self.bounds)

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
            if problem.mean_utilities is not None and position < problem.design.n_terms:
                raise ModelError(f"With instruments the second step estimates '{name}', so fixed cannot hold it.")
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
            is_last = math.prod(shape) > _MOST_AUTOMATIC_TYPES
            if is_last or not is_coarse(problem, _posterior(problem.likelihood, types)[0]):
                return unit

    def _lay_out(self, problem: Problem, bounds: Bounds) -> "_Layout":
        stated = problem.stated_bounds(self.bounds)
        automatic = self.grid is None and not np.isfinite(stated).all()
        pilot = run_pilot(problem, thorough=automatic)
        if self.grid is not None:
            return _Layout(problem, pilot, stated_grid(problem, self.grid))
        ends = partial(automatic_range, problem, stated=stated, with_demographics=not self.separate_demographics)
        extent = ends(pilot.optimum.parameters)
        unit = self._unit_grid(problem, pilot, extent, bounds)
        if not automatic:
            return _Layout(problem, pilot, stretched(unit, extent))
        # With short histories the uniform prior carries much of the answer, so the pilot's error is part of ours.
        return _Layout(problem, pilot, stretched(unit, extent), unit, influence_on(ends, pilot.optimum))

    def _maximize(self, problem: Problem, layout: "_Layout", common: Bounds) -> Optimum:
        extra, pilot = (0, layout.n_ends), layout.pilot
        assert pilot.optimum.point.curvature is not None
        bounds = Bounds(np.pad(common.lower, extra), np.pad(common.upper, extra))
        start = np.pad(pilot.coefficients, extra)
        guess = np.pad(pilot.optimum.point.curvature[: problem.size, : problem.size], extra)
        search = Search(layout.table, bounds, "predictive", uncertain=np.arange(len(start)) >= problem.size)
        if problem.mean_utilities is None:
            objective, steps = _objective(problem, search), self.max_iterations
            return maximize(objective, start, bounds, iterations=steps, refresh=steps + 1, guess=guess)
        rough = pilot.optimum._replace(parameters=start, point=pilot.optimum.point._replace(curvature=guess))
        return problem.match_shares(search, rough, self.max_iterations)

    def _solve(self, problem: Problem) -> Solution:
        bounds = self._coefficient_bounds(problem)
        layout = self._lay_out(problem, bounds)
        optimum = self._maximize(problem, layout, bounds)
        if layout.n_ends:  # a grid around an infinite estimate is anywhere
            optimum = optimum._replace(runaway=optimum.runaway | np.pad(problem.separated, (0, layout.n_ends)))
        table = layout.movable_table(optimum.parameters)
        posterior, marginal_logs = _posterior(problem.likelihood, table.types)

        def moments(parameters: Array, shift: Array) -> Moments:
            types, moved = layout.table(parameters).types, (parameters != optimum.parameters).any()
            weights = _posterior(problem.likelihood_near(parameters), types)[0] if moved else posterior
            details = separate_effects(problem, parameters[: problem.size], self.separate_demographics)
            return Moments(*problem.taste_moments(problem.shifted(types, shift), weights), details)

        solution = Solution(
            optimum=optimum,
            moments=moments,
            table=table,
            posterior=posterior,
            shares=problem.population_shares(posterior),
            scoring="predictive",
            log_likelihood=float(problem.design.weights @ marginal_logs),
            first_step=layout.influence,
            settings={"types": len(table.types)},
            notes=[
                "The objective scores each choice with a posterior that has already seen it. Even with 50 choices per "
                "consumer, this can bias the estimates by several standard errors. Compare 'hs' and 'parametric'."
            ],
        )
        if self.fixed:
            solution.notes.append(f"Held fixed, and treated as known: {', '.join(self.fixed)}.")
        solution.warnings += edge_warnings(problem, table.types, posterior)
        solution.warnings += prior_warnings(problem, table.types, posterior)
        if self.grid is None:  # a stated grid may well be the true types
            solution.warnings += coarseness_warnings(problem, posterior)
        explain_absorbed(problem, solution, self.separate_demographics)
        return solution


@dataclass(frozen=True, eq=False)
class _Layout:
    """Parameters: the Q coefficients, then, if a pilot placed the grid, how far its ends are displaced."""

    problem: Problem
    pilot: Pilot
    grid: Array  # (M, random terms)
    unit: Array | None = None  # the same points in the unit cube
    influence: Array | None = None  # (N, ends)

    @property
    def n_ends(self) -> int:
        return 0 if self.unit is None else 2 * self.unit.shape[1]

    def table(self, parameters: Array) -> Table:
        coefficients, ends = np.split(parameters, [self.problem.size])
        grid = self.grid if self.unit is None else self.grid + stretched(self.unit, ends)
        return Table.rigid(_as_types(self.problem, grid) + coefficients, len(parameters))

    def movable_table(self, parameters: Array) -> Table:
        """With the derivatives in the ends, which the search does not need."""
        table, random = self.table(parameters), self.problem.random
        jacobian = np.zeros((len(random), len(self.grid), len(parameters)))
        for end, displacement in enumerate(np.eye(self.n_ends)):
            assert self.unit is not None
            jacobian[:, :, self.problem.size + end] = stretched(self.unit, displacement).T
        return table._replace(random=random, jacobian=jacobian)


def _as_types(problem: Problem, tastes: Array) -> Array:
    types = np.zeros((len(tastes), problem.size))
    types[:, problem.random] = tastes
    return types


def _posterior(likelihood: Likelihood, types: Array) -> tuple[Array, Array]:
    return bayes(likelihood.log_likelihoods(types), np.full((1, len(types)), -np.log(len(types))))


def _objective(problem: Problem, search: Search) -> Objective:
    def first_order(parameters: Array, with_scores: bool) -> Point:
        point = predictive_objective(problem.likelihood, search.table_of(parameters).types, with_scores)
        extra = (0, len(parameters) - problem.size)
        scores = None if point.scores is None else np.pad(point.scores, ((0, 0), extra))
        return Point(point.value, np.pad(point.gradient, extra), scores=scores)

    def objective(parameters: Array, second_order: bool) -> Point:
        point = first_order(parameters, second_order)
        if not second_order:
            return point
        # The Hessian is needed once, so it comes from differences of the analytic gradient.
        varied = (search.bounds.lower < search.bounds.upper) | search.uncertain
        hessian = differences(lambda moved: first_order(moved, False).gradient, parameters, point.gradient, varied)
        return point._replace(curvature=symmetrised(-hessian.T, search.bounds))

    return objective
