"""The nonparametric maximum likelihood estimator (Kiefer and Wolfowitz): a grid of types with estimated weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.errors import IdentificationWarning, ModelError, listing, require_count
from hetero.estimators.base import Estimator
from hetero.estimators.core.data_doubts import find_extremes, silenced_tastes
from hetero.estimators.core.integration.normals_search import NormalsSearch
from hetero.estimators.core.integration.own_search import require_memory
from hetero.estimators.core.options import group_count, is_bounded
from hetero.estimators.core.pilot import run_pilot
from hetero.estimators.core.problem import Problem, TermBounds
from hetero.estimators.core.solution import SharedSolution, Solution
from hetero.estimators.core.type_summaries import shifted, taste_moments
from hetero.estimators.grids.checks import coarseness_warnings, edge_warnings, rigidity_warnings, sparseness_warnings
from hetero.estimators.grids.fixed_layout import uniform_posterior
from hetero.estimators.grids.mixing_weights import EXACT
from hetero.estimators.grids.npmle_products import has_too_many_products, solve_one_normal
from hetero.estimators.grids.npmle_region import fewest_points
from hetero.estimators.grids.npmle_search import GridSearch
from hetero.estimators.grids.npmle_stretch import without_excess_curvature
from hetero.estimators.grids.npmle_support import Support
from hetero.estimators.grids.npmle_weights import Mixing
from hetero.estimators.grids.points import Grid, check_grid
from hetero.inference.extreme_consumers import Extreme
from hetero.inference.population import Moments, estimate_population
from hetero.likelihood.maximize import GAIN_TOLERANCE, Bounds, Optimum
from hetero.likelihood.posterior import bayes
from hetero.notes import Note
from hetero.results.contract import MethodInfo

_MOST_GRID_TERMS = 2  # with three, the many free weights overstate spreads by up to a tenth, and inflate all else
_MOST_ROUNDS = 12
_WORTH_A_ROUND = 0.01  # log likelihood
_SPIKY = 0.2
_AT_BOUND = 0.05  # share of the consumers
_SMALL_SPREADS = Note(
    "Noise in the choices passes for differences in taste, so small spreads are overstated and cannot be tested "
    "against zero.",
    routine=True,
)
_TOLERATED_MOVE = 1.0  # standard errors


class _GridOptimum(NamedTuple):
    mixing: Mixing  # its grid's problem has the product-market effects of the optimum
    support: Support
    optimum: Optimum  # in all of the support's parameters
    gap: float  # how much other weights could add to the log likelihood


@dataclass(frozen=True, kw_only=True)
class NPMLE(Estimator):
    """Types lie on a grid, and their weights are estimated with the common coefficients by maximum likelihood.

    The grid widens and refines itself within `bounds`, unless `points`, `sobol_points` or `grid` state it. With three
    or more random terms a grid has too many weights, and tastes are a mixture of normals. Stating `components`,
    `shrinkage` or `draws` asks for the mixture, and stating `smoothing` or a grid asks for the grid. With a
    taste for each of over 60 products, the mixture has one normal unless `components` says otherwise.

    Parameters
    ----------
    smoothing : float, optional
        The weights are a mixture of normal bumps, whose width is this share of the population's spread. By default
        held-out consumers choose it, and 0 leaves the weights free.
    points : int, sequence or mapping, optional
        Points of a full grid along each random term: one number, one for each term, or a mapping from term to number.
    bounds : mapping, optional
        From a random term to the (low, high) range of its tastes, with None for an open side. By default the model's.
    grid : DataFrame or mapping, optional
        The types in full: a frame with a row for each, or a mapping from term to values, which are crossed.
    sobol_points : int, optional
        The size of a low-discrepancy set, in place of a full grid.
    components : int, optional
        The number of normals in the mixture. Tuned by default.
    shrinkage : float, optional
        Pulls the normals' covariances toward one diagonal matrix, as so many further consumers would. Tuned by default.
    draws : int, optional
        How many draws of their own each consumer has, to integrate the mixture. Tuned by default.
    seed : int, default 0
        Fixes the draws, the Sobol points and the held-out consumers.
    max_iterations : int, default 500
        The most steps that one search may take.

    Examples
    --------
    >>> import hetero
    >>> simulated = hetero.simulate("endogenous", seed=0, consumers=60, markets=20, products=4, dimensions=1)
    >>> model = hetero.Model("1 + price + size + tuna", random="tuna")
    >>> fit = hetero.NPMLE(smoothing=0.5).fit(model, simulated.panel)
    >>> fit.converged, fit.settings["smoothing"]
    (True, 0.5)
    """

    name: ClassVar[str] = "npmle"
    _info: ClassVar[MethodInfo] = MethodInfo(
        title="NPMLE",
        colour="#000000",
        tastes="grid",
        estimates_distribution=True,
        likelihood="integrated",
        bias="never",
    )

    smoothing: float | None = None
    points: int | Sequence[int] | Mapping[str, int] | None = None
    bounds: TermBounds | None = None
    grid: Grid | None = None
    sobol_points: int | None = None
    components: int | None = None
    shrinkage: float | None = None
    draws: int | None = None
    seed: int = 0

    def _stated(self, *options: str) -> list[str]:
        return [option for option in options if getattr(self, option) is not None]

    def _uses_normals(self, problem: Problem) -> bool:
        of_grid = self._stated("smoothing", "points", "grid", "sobol_points")
        of_normals = self._stated("components", "shrinkage", "draws")
        if of_grid and of_normals:
            raise ModelError(
                f"{of_grid[0]} describes a grid, and {of_normals[0]} a mixture of normals. Leave one of them unset."
            )
        holds_a_mean = bool(len(problem.held_means))
        return bool(of_normals) or (not of_grid and (len(problem.random) > _MOST_GRID_TERMS or holds_a_mean))

    def _uses_chains(self, problem: Problem) -> bool:
        is_open = self.components in (None, 1) and not self._stated("shrinkage", "draws", "bounds")
        return is_open and self._uses_normals(problem) and has_too_many_products(problem)

    def _can_hold(self, problem: Problem) -> Array:
        return problem.absorbed | self._uses_normals(problem)

    def _check_normals(self, problem: Problem) -> None:
        problem.stated_bounds(self.bounds)
        components = group_count(problem, "components", self.components)
        is_number = isinstance(self.shrinkage, Real) and not isinstance(self.shrinkage, bool)
        if self.shrinkage is not None and not (is_number and self.shrinkage >= 1):
            raise ModelError(f"shrinkage must be a number from 1 up, or left unset, not {self.shrinkage!r}.")
        if self.draws is not None:
            require_count("draws", self.draws, 2)
            require_memory(problem, self.draws, max(components, 1))

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        if self._uses_normals(problem):
            self._check_normals(problem)
            return
        is_number = isinstance(self.smoothing, Real) and not isinstance(self.smoothing, bool)
        if self.smoothing is not None and not (is_number and 0 <= self.smoothing <= 1):
            raise ModelError(f"smoothing must be a number from 0 to 1, or left unset, not {self.smoothing!r}.")
        check_grid(problem, self.grid, self.points, self.sobol_points, self.bounds)
        if self.grid is None and self.points is None and self.sobol_points is None:
            problem.likelihood.require_memory(2 * fewest_points(len(problem.random)), "State fewer points.")

    def _restricted(self, problem: Problem) -> Array | bool:
        return True if self.grid is not None else is_bounded(problem, self.bounds)

    def _solve(self, problem: Problem) -> Solution:
        uses_chains = self._uses_chains(problem)
        extremes = find_extremes(problem, self.bounds, shrinks=uses_chains) if self.grid is None else []
        arbitrary = silenced_tastes(problem, extremes)
        solution: Solution
        if uses_chains:
            solution = solve_one_normal(problem, self.seed, self.max_iterations)
        elif self._uses_normals(problem):
            search = NormalsSearch(problem, problem.stated_bounds(self.bounds), self.seed, self.max_iterations)
            solution = search.solve(self.components, self.shrinkage, self.draws)
            solution.notes.append(_SMALL_SPREADS)
            solution.arbitrary_details = _tastes_of_extreme_components(problem, solution, extremes)
        else:
            solution = self._solve_on_grid(problem, arbitrary[problem.random])
        solution.extremes = extremes
        solution.arbitrary_terms = arbitrary
        return solution

    def _solve_on_grid(self, problem: Problem, is_arbitrary: Array) -> SharedSolution:
        """`is_arbitrary` flags the random terms that have a warning already."""
        problem, pilot = run_pilot(problem)
        search = GridSearch(problem, pilot, self.bounds, self.seed, self.max_iterations)
        if self.grid is None and self.points is None and self.sobol_points is None:
            search.adapt_grid(self.smoothing)
        else:
            search.state_grid(self.grid, self.points, self.sobol_points, self.smoothing)
        width = search.choose_width() if self.smoothing is None else float(self.smoothing)
        laid_out = search.mixing(width)
        mixing = laid_out.restretched(search.coefficients)
        mixing, support, optimum, gap = self._maximize(mixing, search.coefficients, search.curvature)
        problem = mixing.grid.problem
        # No grid reaches a taste that is infinite even in the plain logit.
        separated = np.pad(problem.separated, (0, len(optimum.parameters) - problem.size))
        optimum = optimum._replace(runaway=optimum.runaway | separated)
        table = support.table(optimum.parameters)
        posterior = bayes(problem.likelihood.log_likelihoods(table.types), table.log_prior, overwrite=True)[0]

        def moments(parameters: Array, shift: Array) -> Moments:
            # The random terms' places hold zeros. Adding them ties each mean to the place that may be flagged infinite.
            moved = support.table(parameters)
            shift = shift.copy()
            shift[problem.random] += parameters[problem.random]
            return Moments(*taste_moments(problem, shifted(moved.types, shift), np.exp(moved.log_prior)), {})

        optimum = optimum._replace(held=optimum.held & ~support.search.probed)
        if mixing.grid.stretch is not None and problem.mean_utilities is None:
            optimum = without_excess_curvature(problem, optimum)
        solution = SharedSolution(
            problem=problem,
            optimum=optimum,
            moments=moments,
            table=table,
            posterior=posterior,
            shares=np.exp(table.log_prior[0]),
            settings={"types": len(mixing.grid.tastes), "smoothing": width},
            tuning=search.path,
            tuned={"smoothing": width},
            notes=[
                Note(
                    f"No other weights on this grid add more than {max(gap, 1e-9):.1g} to the log likelihood.",
                    routine=True,
                ),
                _SMALL_SPREADS,
            ],
        )
        if mixing.grid.stretch is not None:  # the search's region describes the grid as it was laid out
            mixing = laid_out.on(problem)
        self._review_grid(solution, search, mixing, width, is_arbitrary)
        return solution

    def _review_grid(
        self, solution: SharedSolution, search: GridSearch, mixing: Mixing, width: float, is_arbitrary: Array
    ) -> None:
        """Adds to the solution any signs that the grid, and not the data, decided it."""
        problem = solution.problem
        types = solution.table.types
        posterior = solution.posterior
        coefficients = solution.optimum.parameters[: problem.size]
        if self.grid is None:
            solution.warnings += sparseness_warnings(problem)
        else:
            solution.warnings += rigidity_warnings(problem)
        if search.region is None:
            solution.warnings += edge_warnings(problem, types, posterior, mixing.grid.tastes)
        else:
            solution.notes += _bound_notes(problem, problem.stated_bounds(self.bounds), types, solution.shares)
            moves = search.moves_if_wider(mixing, width, coefficients)
            solution.warnings += _rim_warnings(problem, np.where(is_arbitrary, 0.0, moves), solution)
        if self.grid is None and search.region is None:  # spiky weights sharpen posteriors on any grid
            every_type = mixing.grid.types(coefficients)
            solution.warnings += coarseness_warnings(problem, uniform_posterior(problem.likelihood, every_type)[0])
        elif self.grid is None and width > 0:
            solution.warnings += coarseness_warnings(problem, posterior)
        if width < _SPIKY and problem.absorbed.any():
            names = listing(np.array(problem.encoding.coefficient_names)[problem.absorbed])
            message = (
                f"With smoothing={width:g} the standard error of {names} takes the places of the types as known, and "
                "can be half of what it should be. Raise smoothing, or use hetero.bootstrap."
            )
            solution.warnings.append(IdentificationWarning(message))

    def _maximize(self, mixing: Mixing, start: Array, guess: Array) -> _GridOptimum:
        problem = mixing.grid.problem
        if problem.mean_utilities is not None:
            return self._match_shares(mixing, start)
        common = mixing.maximize(start, guess, self.max_iterations, GAIN_TOLERANCE)
        weights = mixing.weights_at(common.parameters)
        support = mixing.support(weights.shares).with_probes()
        converged = common.converged and weights.gap <= 10 * EXACT * problem.design.weights.sum()
        runaway = np.pad(common.runaway, (0, len(support.bounds.lower) - problem.size))
        optimum = support.evaluated(common.parameters)._replace(converged=converged, runaway=runaway)
        return _GridOptimum(mixing, support, optimum, weights.gap)

    def _match_shares(self, mixing: Mixing, coefficients: Array) -> _GridOptimum:
        """The convex problem picks components at fixed effects; their weights then move with the effects."""
        problem = mixing.grid.problem
        weights = mixing.weights_at(coefficients)
        to_beat = -np.inf
        for _ in range(_MOST_ROUNDS):
            trial = mixing.support(weights.shares)
            start = trial.evaluated(coefficients)
            problem, rough = problem.match_shares(trial.search, start, self.max_iterations, 1e-4, "rough")
            mixing = mixing.on(problem)
            if rough.point.value < to_beat:
                break
            support = trial.at(rough.parameters)
            coefficients = rough.parameters[: problem.size]
            to_beat = rough.point.value + _WORTH_A_ROUND
            weights = mixing.weights_at(coefficients)
            if weights.value < to_beat:
                break
        while True:  # until no component's weight vanishes
            support = support.on(problem).with_probes()
            start = support.evaluated(coefficients)
            problem, optimum = problem.match_shares(support.search, start, self.max_iterations)
            coefficients = optimum.parameters[: problem.size]
            remaining = support.at(optimum.parameters)
            if len(remaining.roots) == len(support.roots):
                break
            support = remaining
        mixing = mixing.on(problem)
        weights = mixing.weights_at(coefficients)
        return _GridOptimum(mixing, support.on(problem), optimum, weights.value + weights.gap - optimum.point.value)


def _tastes_of_extreme_components(problem: Problem, solution: Solution, extremes: list[Extreme]) -> list[str]:
    """Rows of the fit's parameters. Each kind of extreme consumers is in the component that lies farthest their way."""
    if not extremes or solution.settings["components"] == 1:
        return []
    terms = np.array(problem.encoding.terms)
    details = solution.moments(solution.optimum.parameters, np.zeros(len(terms))).details
    components = [f"component {number + 1}" for number in range(solution.settings["components"])]
    rows = []
    for extreme in extremes:
        tastes = np.array([details[f"{component}: {terms[extreme.term]}"] for component in components])
        farthest = components[np.argmax(extreme.sign * tastes)]
        rows += [f"{farthest}: {name}" for name in terms[silenced_tastes(problem, [extreme])]]
    return rows


def _bound_notes(problem: Problem, bounds: Bounds, types: Array, shares: Array) -> list[str]:
    tastes = types[:, problem.random]
    at_bound = shares @ (np.minimum(tastes - bounds.lower, bounds.upper - tastes) < 0.05)
    return [
        f"The taste for '{name}' of {share:.0%} of the consumers is held at a stated bound, and standard errors treat "
        "it as known."
        for name, share in zip(problem.encoding.random_names, at_bound, strict=True)
        if share > _AT_BOUND
    ]


def _rim_warnings(problem: Problem, moves: Array, solution: SharedSolution) -> list[IdentificationWarning]:
    """`moves` (2, random terms) are those of the means and the spreads on a wider grid."""
    if not moves.any():
        return []
    errors = estimate_population(problem.design, solution.optimum, solution.moments, solution.optimum.runaway).errors
    errors = np.maximum(errors[np.array([problem.random, problem.size + problem.random])], 1e-3)
    sizes = np.abs(moves / errors).max(axis=0)
    message = (
        f"The mean or spread of {listing(np.array(problem.encoding.random_names)[sizes > _TOLERATED_MOVE])} moves by "
        f"up to {sizes.max():.1f} standard errors on a wider grid that fits no better. The choices say little "
        "about the most extreme tastes, as when some consumers never buy a product. Set bounds, or raise smoothing."
    )
    return [IdentificationWarning(message)] if sizes.max() > _TOLERATED_MOVE else []
