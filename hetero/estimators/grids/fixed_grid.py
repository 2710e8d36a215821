"""The fixed-grid likelihood (Malone, Nevo and Williams), as in equations 4 and 5 of Ma (2021)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import numpy as np

from hetero.arrays import Array
from hetero.errors import ModelError, suggestion
from hetero.estimators.base import Estimator
from hetero.estimators.core.absorbed_demographics import explain_absorbed, separate_effects
from hetero.estimators.core.data_doubts import extreme_warnings
from hetero.estimators.core.jackknife import check_jackknife, jackknife
from hetero.estimators.core.mean_utilities import Search
from hetero.estimators.core.options import is_bounded
from hetero.estimators.core.pilot import Pilot, run_pilot
from hetero.estimators.core.problem import Problem, TermBounds
from hetero.estimators.core.solution import SharedSolution
from hetero.estimators.core.type_summaries import population_mean, shifted, taste_moments
from hetero.estimators.grids.checks import (
    coarseness_warnings,
    edge_warnings,
    prior_warnings,
    rigidity_warnings,
    sparseness_warnings,
)
from hetero.estimators.grids.fixed_layout import Layout
from hetero.estimators.grids.fixed_tilt import tilt_to_means
from hetero.estimators.grids.points import Grid, check_grid, grid_shape, stated_grid
from hetero.inference.influence import differences
from hetero.inference.population import Moments
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.maximize import Bounds, Objective, Optimum, Point, maximize
from hetero.likelihood.posterior import bayes
from hetero.likelihood.predictive import predictive_objective
from hetero.notes import Note
from hetero.results.contract import MethodInfo


@dataclass(frozen=True, kw_only=True)
class FixedGrid(Estimator):
    """Types are fixed on a grid, and each consumer has a posterior over them under a uniform prior.

    A pilot fit sets whatever the options leave open about the grid.

    Parameters
    ----------
    points : int, sequence or mapping, optional
        Points of a full grid along each random term: one number, one for each term, or a mapping from term to number.
    bounds : mapping, optional
        From a random term to the (low, high) ends of the grid, with None for an open side. By default the model's.
    grid : DataFrame or mapping, optional
        The types in full: a frame with a row for each, or a mapping from term to values, which are crossed.
    sobol_points : int, optional
        The size of a low-discrepancy set, in place of a full grid.
    fixed : mapping, optional
        From common coefficients to values at which they are held.
    separate_demographics : bool, default False
        Also estimate the random terms' slopes on demographics apart from the unobserved taste, as Ma (2021) does. Those
        are not identified, and the fit warns of it.
    jackknife : bool, default False
        Correct the common coefficients for the bias of short histories, by the half-panel jackknife.
    seed : int, default 0
        Fixes the Sobol points.
    max_iterations : int, default 500
        The most steps that one search may take.

    Examples
    --------
    >>> import hetero
    >>> simulated = hetero.simulate("endogenous", seed=0, consumers=60, markets=20, products=4, dimensions=1)
    >>> model = hetero.Model("1 + price + size + tuna", random="tuna")
    >>> fit = hetero.FixedGrid(points=21).fit(model, simulated.panel)
    >>> len(fit.types)
    21
    """

    name: ClassVar[str] = "fg"
    _info: ClassVar[MethodInfo] = MethodInfo(
        title="Fixed grid",
        colour="#0072B2",
        tastes="grid",
        likelihood="integrated",
        bias="always",
        needs_histories=True,
    )

    points: int | Sequence[int] | Mapping[str, int] | None = None
    bounds: TermBounds | None = None
    grid: Grid | None = None
    sobol_points: int | None = None
    fixed: Mapping[str, float] | None = None
    separate_demographics: bool = False
    jackknife: bool = False
    seed: int = 0

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        bounds = self._coefficient_bounds(problem)
        if self.jackknife:
            check_jackknife(problem, bounds)
        check_grid(problem, self.grid, self.points, self.sobol_points, self.bounds)

    def _can_hold(self, problem: Problem) -> Array:
        if problem.mean_utilities is not None:  # the second step holds the means, but for that of habit
            return np.zeros(problem.size, dtype=bool)
        return ~problem.absorbed

    def _restricted(self, problem: Problem) -> Array | bool:
        return True if self.grid is not None else is_bounded(problem, self.bounds)

    def _coefficient_bounds(self, problem: Problem) -> Bounds:
        bounds = problem.common_bounds(pin_absorbed=not self.separate_demographics)
        names = problem.encoding.coefficient_names
        common = [name for name, upper in zip(names, bounds.upper, strict=True) if upper == np.inf]
        if self.fixed is not None and not isinstance(self.fixed, Mapping):
            raise ModelError(f"fixed must map coefficients to values, such as {{'price': -2}}, not {self.fixed!r}.")
        for name, value in (self.fixed or {}).items():
            if name not in common:
                raise ModelError(f"fixed names '{name}', which is not a common coefficient. {suggestion(name, common)}")
            if not isinstance(value, Real) or not np.isfinite(float(value)):
                raise ModelError(f"fixed needs a finite number for '{name}', not {value!r}.")
            position = names.index(name)
            if problem.mean_utilities is not None and position in np.flatnonzero(~problem.mean_utilities.is_by_state):
                raise ModelError(f"With instruments the second step estimates '{name}', so fixed cannot hold it.")
            bounds.lower[position] = bounds.upper[position] = value * problem.encoding.coefficient_scale[position]
        return bounds

    def _lay_out(self, problem: Problem, bounds: Bounds) -> tuple[Layout, Pilot]:
        stated = problem.stated_bounds(self.bounds)
        problem, pilot = run_pilot(problem, thorough=self.grid is None and not np.isfinite(stated).all())
        if self.grid is not None:
            return Layout(problem, stated_grid(problem, self.grid)), pilot
        shape = grid_shape(problem, self.points, self.sobol_points)
        start = bounds.clip(pilot.coefficients)
        is_open = self.points is None and self.sobol_points is None
        layout = Layout.from_pilot(
            problem, pilot, shape, stated, start if is_open else None, not self.separate_demographics, self.seed
        )
        return layout.without_gaps(start) if is_open and not len(problem.held_means) else layout, pilot

    def _maximize(
        self, problem: Problem, layout: Layout, pilot: Pilot, common: Bounds, tilts: Array | float = 0.0
    ) -> tuple[Problem, Optimum]:
        extra = (0, len(problem.held_means) + layout.n_ends)
        assert pilot.optimum.point.curvature is not None
        bounds = Bounds(np.pad(common.lower, extra), np.pad(common.upper, extra))
        bounds.lower[layout.tilts] = bounds.upper[layout.tilts] = tilts
        start = np.pad(pilot.coefficients, extra)
        guess = np.pad(pilot.optimum.point.curvature[: problem.size, : problem.size], extra)
        if problem.mean_utilities is None:
            objective = _objective(problem, layout, bounds.lower < bounds.upper)
            steps = self.max_iterations
            return problem, maximize(objective, start, bounds, iterations=steps, refresh=steps + 1, guess=guess)
        corrected = self._coefficient_bounds(problem).lower < common.lower
        search = Search(layout.table, bounds, "predictive", np.pad(corrected, extra, constant_values=True))
        rough = pilot.optimum._replace(parameters=start, point=pilot.optimum.point._replace(curvature=guess))
        return problem.match_shares(search, rough, self.max_iterations)

    def _fit_layout(self, layout: Layout, pilot: Pilot, common: Bounds) -> tuple[Layout, Optimum]:
        """Skipped points return if the optimum turns out to need them."""
        problem = layout.problem
        if len(problem.held_means):  # never with instruments, where the second step holds them
            return tilt_to_means(layout, lambda tilts: self._maximize(problem, layout, pilot, common, tilts)[1])
        while True:
            problem, optimum = self._maximize(problem, layout, pilot, common)
            layout = replace(layout, problem=problem)
            if not layout.misses_mass(optimum.parameters[: problem.size]):
                return layout, optimum
            pilot = pilot._replace(coefficients=optimum.parameters[: problem.size])
            layout = layout.without_gaps(pilot.coefficients)

    def _solve(self, problem: Problem) -> SharedSolution:
        bounds = self._coefficient_bounds(problem)
        correction = None
        layout, pilot = self._lay_out(problem, bounds)
        layout, optimum = self._fit_layout(layout, pilot, bounds)
        if self.jackknife:
            every_point = replace(layout, kept=slice(None))  # shorter histories have wider posteriors
            correction = jackknife(
                problem, bounds, optimum, lambda half: self._maximize(half, every_point, pilot, bounds)[1]
            )
            layout, optimum = self._fit_layout(layout, pilot, correction.held_in(bounds))
        problem = layout.problem
        table = layout.movable_table(optimum.parameters)
        posterior, marginal_logs = bayes(problem.likelihood.log_likelihoods(table.types), table.log_prior)

        def moments(parameters: Array, shift: Array) -> Moments:
            moved = layout.table(parameters)
            weights = posterior
            if (parameters != optimum.parameters).any():
                weights, _ = bayes(_likelihood_near(problem, parameters).log_likelihoods(moved.types), moved.log_prior)
            details = separate_effects(problem, parameters[: problem.size], self.separate_demographics)
            return Moments(*taste_moments(problem, shifted(moved.types, shift), weights), details)

        solution = SharedSolution(
            problem=problem,
            optimum=optimum,
            moments=moments,
            table=table,
            posterior=posterior,
            shares=population_mean(problem, posterior),
            scoring="predictive",
            log_likelihood=float(problem.design.weights @ marginal_logs),
            first_step=layout.influence | layout.tilt_influence,
            tuning=layout.path,
            settings={"types": len(table.types)},
            notes=[
                Note(
                    "The objective scores each choice with a posterior that has already seen it. Even with 50 choices "
                    "per consumer, this can bias the estimates by several standard errors. Compare 'npmle'.",
                    routine=True,
                )
            ],
        )
        if self.fixed:
            solution.notes.append(Note(f"Held fixed, and treated as known: {', '.join(self.fixed)}.", minor=True))
        if skipped := len(layout.grid) - len(table.types):
            solution.notes.append(
                Note(
                    f"{skipped:,} of the grid's {len(layout.grid):,} points lie in gaps, and are skipped.",
                    routine=True,
                )
            )
        if correction is not None:
            correction.explain(problem, solution)
        if self.grid is None:
            solution.warnings += sparseness_warnings(problem)
            solution.warnings += extreme_warnings(problem, self.bounds, "the grid's range")
        solution.warnings += edge_warnings(problem, table.types, posterior, layout.grid)
        solution.warnings += prior_warnings(problem, table.types, posterior, layout.grid)
        solution.warnings += rigidity_warnings(problem)
        if self.grid is None:  # a stated grid may well be the true types
            solution.warnings += coarseness_warnings(problem, posterior)
        explain_absorbed(problem, solution, self.separate_demographics)
        return solution


def _likelihood_near(problem: Problem, parameters: Array) -> Likelihood:
    """With any effects that match the shares at `parameters`, which must be close to the problem's optimum."""
    if problem.mean_utilities is None:
        return problem.likelihood
    return Likelihood(problem.mean_utilities.design_at(parameters))


def _objective(problem: Problem, layout: Layout, free: Array) -> Objective:
    def gradient(parameters: Array) -> Array:
        return predictive_objective(problem.likelihood, layout.movable_table(parameters), False).gradient

    def objective(parameters: Array, second_order: bool) -> Point:
        table = layout.movable_table(parameters) if second_order else layout.table(parameters)
        point = predictive_objective(problem.likelihood, table, second_order)
        if point.scores is None:
            return point
        # The Hessian is needed once, so it comes from differences of the analytic gradient. By its symmetry, steps in
        # the free parameters also say how their optimum follows the others.
        slopes = differences(gradient, parameters, point.gradient, free, threaded=True)
        scores = np.pad(point.scores, ((0, 0), (0, len(parameters) - problem.size)))
        return point._replace(curvature=-(slopes + slopes.T) / np.where(np.outer(free, free), 2, 1), scores=scores)

    return objective
