"""Mixed logit with a parametric distribution of tastes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.errors import ApproximationWarning, IdentificationWarning, ModelError, listing, require_count, suggestion
from hetero.estimators.base import Estimator
from hetero.estimators.core.mean_utilities import Search
from hetero.estimators.core.pilot import run_pilot
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.shared_points import EachChoice, Integral, MovingWeights, fit_distribution
from hetero.estimators.core.solution import Solution
from hetero.estimators.core.taste_distribution import SHAPES, Distribution
from hetero.estimators.core.tuning import trials
from hetero.estimators.mixed.independence import independence_notes
from hetero.inference.population import Estimates, estimate_population
from hetero.likelihood.integration_rules import HALF_WIDTH, Rule, draws, evenly_spaced, quadrature
from hetero.likelihood.maximize import Optimum
from hetero.likelihood.posterior import bayes

_DRAWS_BY_DIMENSION = (256, 1024, 2048, 4096)
_EVEN_POINTS = 64
_MOST_AUTOMATIC_DRAWS = 16384
_MOST_ROUNDS = 3
_CHECK_FACTOR = 4
_TOLERATED_SHIFT = 0.5  # standard errors
_TOLERATED_STRETCH = 0.25  # relative change of a standard error


@dataclass(frozen=True, kw_only=True)
class Parametric(Estimator):
    """Mixed logit by maximum simulated likelihood. Each consumer keeps their tastes across choices.

    `distributions` is one shape, or a mapping from random term to shape: "normal" (the default), "lognormal",
    "-lognormal" (always negative), "uniform" or "triangular". `correlated` estimates the covariances of normal and
    lognormal tastes. Integration uses `draws` scrambled Sobol points, or Gauss quadrature with `nodes` per term.
    If neither is given, the points grow in number until their error is small beside the standard errors; for a single
    normal or lognormal taste they are evenly spaced.
    A taste that the model bounds on one side is that bound plus or minus a lognormal.
    `panel=False` draws tastes anew for every choice, as Ma (2021) does in chapter 2, and so ignores the histories.
    """

    name: ClassVar[str] = "parametric"

    draws: int | None = None
    correlated: bool = False
    distributions: str | Mapping[str, str] | None = None
    nodes: int | None = None
    panel: bool = True
    seed: int = 0

    def _shapes(self, problem: Problem) -> list[str]:
        """A bound of the model's makes a taste lognormal away from that bound."""
        shapes, stated = problem.per_random_term("distributions", self.distributions), problem.stated_bounds(None)
        for index, (name, low, high) in enumerate(
            zip(problem.encoding.random_names, *np.isfinite(stated), strict=True)
        ):
            needed = "lognormal" if low else "-lognormal" if high else None
            if low and high:
                raise ModelError(f"Method 'parametric' takes a bound on one side only, and '{name}' has two. Open one.")
            if needed is not None and shapes[index] not in (None, needed):
                raise ModelError(f"The model bounds '{name}', so its distribution must be '{needed}' or left unset.")
            shapes[index] = needed or ("normal" if shapes[index] is None else shapes[index])
        return shapes

    def _distribution(self, problem: Problem) -> Distribution:
        lower, upper = np.nan_to_num(problem.stated_bounds(None), posinf=0, neginf=0)
        return Distribution(problem, self._shapes(problem), self.correlated, lower + upper)

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        for shape in self._shapes(problem):
            if shape not in SHAPES:
                raise ModelError(f"distributions holds the unknown shape '{shape}'. {suggestion(shape, SHAPES)}")
            if self.correlated and shape in HALF_WIDTH:
                raise ModelError(f"Only normal and lognormal tastes can be correlated, not {shape} ones.")
        if not self.panel and problem.mean_utilities is not None and problem.size == problem.design.n_terms:
            raise ModelError(
                "With panel=False and no demographics, the product-market effects fit every choice probability "
                "whatever the spreads are. Use panel=True."
            )
        if self.draws is not None and self.nodes is not None:
            raise ModelError("Give draws (simulation) or nodes (quadrature), not both.")
        if self.nodes is None:
            require_count("draws", self._draws(problem), 2)
            problem.likelihood.require_memory(2 * self._draws(problem), "Use fewer draws.")
        else:
            require_count("nodes", self.nodes, 2)
            finer = self._finer_nodes(problem) ** len(problem.random)
            problem.likelihood.require_memory(finer, "Use fewer nodes, or draws in their place.")

    def _restricted(self, problem: Problem) -> Array:
        return self._distribution(problem).signs != 0

    def _draws(self, problem: Problem) -> int:
        return _DRAWS_BY_DIMENSION[min(len(problem.random), 4) - 1] if self.draws is None else self.draws

    def _finer_nodes(self, problem: Problem) -> int:
        assert self.nodes is not None
        return max(int(self.nodes * _CHECK_FACTOR ** (1 / len(problem.random))), self.nodes + 2)

    def _rules(self, problem: Problem) -> Iterator[tuple[Rule, Rule]]:
        """Rules to try in turn, each with a finer one to check it against."""
        shapes, generator = self._shapes(problem), np.random.default_rng(self.seed)
        if self.nodes is not None:
            yield quadrature(shapes, self.nodes), quadrature(shapes, self._finer_nodes(problem))
            return
        is_even = self.draws is None and len(shapes) == 1 and shapes[0] not in HALF_WIDTH
        count = _EVEN_POINTS if is_even else self._draws(problem)
        rule = evenly_spaced(count) if is_even else draws(shapes, count, generator)
        while True:
            count *= _CHECK_FACTOR
            finer = evenly_spaced(count) if is_even else draws(shapes, count, generator)
            yield rule, finer
            affordable = count <= _MOST_AUTOMATIC_DRAWS and problem.likelihood.fits_memory(2 * count)
            if self.draws is not None or not affordable:
                return
            rule = finer

    def _integrate(
        self, distribution: Distribution, parameters: Array
    ) -> tuple[Integral, Optimum, "_Check", dict[int, float]]:
        """The optimum with the first rule that is fine enough, or else with the last."""
        integral: Integral
        shifts = {}
        for rule, finer in self._rules(distribution.problem):
            if self.panel:
                integral, optimum = fit_distribution(distribution, rule, parameters, self.max_iterations)
            else:
                integral = EachChoice(distribution, rule)
                optimum = integral.maximize(parameters, self.max_iterations)
            parameters = optimum.parameters
            check = _check_integration(integral, optimum, _estimates(distribution, optimum), finer)
            shifts[len(rule.weights)] = check.shift
            if check.is_adequate:
                break
        return integral, optimum, check, shifts

    def _solve(self, problem: Problem) -> Solution:
        distribution, pilot = self._distribution(problem), run_pilot(problem)
        parameters = distribution.start(pilot.coefficients, np.maximum(pilot.spreads, 0.05))
        for _ in range(_MOST_ROUNDS):
            integral, optimum, check, shifts = self._integrate(distribution, parameters)
            search = Search(integral.table, integral.bounds, integral.scoring)
            optimum = problem.match_shares(search, optimum, self.max_iterations)
            parameters = optimum.parameters
            if not optimum.held.any():  # or else matching the shares has led beyond the reach of the points
                break
        else:
            optimum = optimum._replace(converged=False)

        table = integral.table(parameters)
        option, count = ("draws", len(table.types)) if self.nodes is None else ("nodes", self.nodes)
        solution = Solution(
            optimum=optimum,
            moments=distribution.moments,
            table=table,
            scoring=integral.scoring,
            posterior=bayes(problem.likelihood.log_likelihoods(table.types), table.log_prior)[0],
            shares=np.exp(table.log_prior[0]),
            settings={option: count} | ({"reweighted": True} if isinstance(integral, MovingWeights) else {}),
            spreads_are_parameters=True,
        )
        if not self.panel:
            solution.settings["panel"] = False
        if self.draws is None and self.nodes is None:
            solution.tuning = trials("draws", "standard errors moved by finer draws", shifts, count)
        if check.is_adequate:
            solution.notes.append(check.finding)
        else:
            solution.warnings.append(ApproximationWarning(f"{check.finding} Raise {option}."))
        _review_distribution(distribution, _estimates(distribution, optimum), solution)
        if self.panel and not self.correlated:
            solution.notes += independence_notes(problem, solution)
        return solution


def _estimates(distribution: Distribution, optimum: Optimum) -> Estimates:
    design = distribution.problem.design
    return estimate_population(design, optimum, distribution.moments, optimum.runaway, spreads_are_parameters=True)


def _vanishing(problem: Problem, estimates: Estimates) -> Array:
    """For each random term, whether its spread is within two standard errors of zero."""
    spreads = problem.size + problem.random
    return estimates.values[spreads] <= 2 * estimates.errors[spreads]


def _review_distribution(distribution: Distribution, estimates: Estimates, solution: Solution) -> None:
    problem, names = distribution.problem, np.array(distribution.problem.encoding.random_names)
    if (vanishing := _vanishing(problem, estimates)).any():
        solution.notes.append(
            f"The spread of {listing(names[vanishing])} cannot be told from zero. Near that boundary its standard "
            "error is only a rough guide."
        )
    factor = distribution.factor(solution.optimum.parameters)
    singular = (np.diag(factor) ** 2 < 1e-3 * (factor**2).sum(axis=1)).any()
    if distribution.size > problem.size + len(names) and (singular or vanishing.any()):
        solution.warnings.append(
            IdentificationWarning(
                "The tastes' covariance matrix is singular or nearly so, and the correlations and their standard "
                "errors cannot be trusted. Use fewer random terms, or correlated=False."
            )
        )
    if (opposed := distribution.signs * (problem.logit[problem.random] - distribution.origins) < 0).any():
        solution.warnings.append(
            IdentificationWarning(
                f"The plain logit gives {listing(names[opposed])} the opposite sign to its distribution. "
                "'lognormal' is always positive, and '-lognormal' always negative."
            )
        )


class _Check(NamedTuple):
    is_adequate: bool
    shift: float
    finding: str


def _check_integration(integral: Integral, optimum: Optimum, own: Estimates, finer: Rule) -> _Check:
    """Whether a finer rule leaves the means, the spreads and their standard errors about as they are, and a report.

    One Newton step alone would miss a bumpy objective, whose false curvature makes every step small. So the noise in
    consumers' scores counts as well.
    """
    distribution, point = integral.distribution, optimum.point
    problem = distribution.problem
    refined = replace(integral, rule=finer).objective(optimum.parameters, True)
    assert point.scores is not None and refined.scores is not None
    other = _estimates(distribution, optimum._replace(point=refined))
    errors = own.errors[: problem.size + problem.design.n_terms].copy()
    errors[problem.size + problem.random[_vanishing(problem, own)]] = 0.0  # at a boundary, no rule would settle it
    checked = np.flatnonzero((errors > 0) & np.isfinite(errors))
    moves = (refined.scores - point.scores) @ own.linearised.response[checked].T / errors[checked]
    shift = np.maximum(np.abs(moves.sum(axis=0)), np.linalg.norm(moves, axis=0)).max(initial=0.0)
    stretch = np.abs(other.errors[checked] / errors[checked] - 1).max(initial=0.0)
    change = (refined.value - point.value) * problem.tables.weights.mean()
    finding = (
        f"With {len(finer.weights):,} integration points in place of {len(integral.rule.weights):,}, estimates would "
        f"move by up to {shift:.2f} standard errors, standard errors by up to {stretch:.0%}, and the log likelihood by "
        f"{change:+.1f}."
    )
    return _Check(shift <= _TOLERATED_SHIFT and stretch <= _TOLERATED_STRETCH, shift, finding)
