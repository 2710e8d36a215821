"""A mixed logit on points that all consumers share, which is the cheaper way with few random terms."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hetero.arrays import Array
from hetero.estimators.core.integration.check import Check, error_ratios
from hetero.estimators.core.integration.shared_points import EachChoice, MovingWeights, SharedIntegral, fit_distribution
from hetero.estimators.core.integration.taste_distribution import Distribution
from hetero.estimators.core.mean_utilities import Search
from hetero.estimators.core.pilot import run_pilot
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.solution import SharedSolution
from hetero.estimators.core.tuning import trials
from hetero.inference.population import Estimates, estimate_population
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.integration_rules import HALF_WIDTH, Rule, draws, evenly_spaced, quadrature, widened
from hetero.likelihood.maximize import Optimum, Point
from hetero.likelihood.mixture import marginal
from hetero.likelihood.posterior import bayes

_DRAWS_BY_DIMENSION = (256, 1024, 2048, 4096)
_EVEN_POINTS = 64
_MOST_AUTOMATIC_DRAWS = 16384
_MOST_ROUNDS = 3
_CHECK_FACTOR = 4
# Evenly spaced points converge so fast that they are held to less: in standard errors, and in log likelihood.
_EVEN_SHIFT, _EVEN_CHANGE = 0.1, 0.25
_EVEN_REACH = 8.0  # spreads, for all but the first of those rules
_TAIL_WIDENING = 2.0


@dataclass(frozen=True)
class SharedSearch:
    """The options are those of `Parametric`."""

    distribution: Distribution
    draws: int | None
    nodes: int | None
    panel: bool
    seed: int
    iterations: int

    def require_memory(self) -> None:
        likelihood = self.distribution.problem.likelihood
        if self.nodes is None:
            likelihood.require_memory(2 * self._first_draws, "Use fewer draws.")
        else:
            finer = self._finer_nodes ** len(self.distribution.shapes)
            likelihood.require_memory(finer, "Use fewer nodes, or draws in their place.")

    @property
    def _first_draws(self) -> int:
        return self.draws or _DRAWS_BY_DIMENSION[min(len(self.distribution.shapes), 4) - 1]

    @property
    def _finer_nodes(self) -> int:
        assert self.nodes is not None
        return max(int(self.nodes * _CHECK_FACTOR ** (1 / len(self.distribution.shapes))), self.nodes + 2)

    @property
    def _is_normal(self) -> Array:
        """By random term. A lognormal's index is normal too."""
        return np.array([shape not in HALF_WIDTH for shape in self.distribution.shapes])

    @property
    def _is_even(self) -> bool:
        return self.draws is None and self.nodes is None and list(self._is_normal) == [True]

    def _rules(self) -> Iterator[tuple[Rule, Rule]]:
        """Rules to try in turn, each with a finer one to check it against."""
        shapes = self.distribution.shapes
        generator = np.random.default_rng(self.seed)
        if self.nodes is not None:
            yield quadrature(shapes, self.nodes), quadrature(shapes, self._finer_nodes)
            return
        count = _EVEN_POINTS if self._is_even else self._first_draws
        rule = evenly_spaced(count) if self._is_even else draws(shapes, count, generator)
        while True:
            count *= _CHECK_FACTOR
            finer = evenly_spaced(count, _EVEN_REACH) if self._is_even else draws(shapes, count, generator)
            yield rule, finer
            affordable = count <= _MOST_AUTOMATIC_DRAWS and self.distribution.problem.likelihood.fits_memory(2 * count)
            if self.draws is not None or not affordable:
                return
            rule = finer

    def _integrate(self, parameters: Array) -> tuple[SharedIntegral, Optimum, Check, dict[int, float]]:
        """The optimum with the first rule that is fine enough, or else with the last."""
        integral: SharedIntegral
        shifts = {}
        for rule, finer in self._rules():
            if self.panel:
                integral, optimum = fit_distribution(self.distribution, rule, parameters, self.iterations)
            else:
                integral = EachChoice(self.distribution, rule)
                optimum = integral.maximize(parameters, self.iterations)
            parameters = optimum.parameters
            check = self._check(integral, optimum, finer)
            shifts[len(rule.weights)] = check.shift
            is_exact = check.shift <= _EVEN_SHIFT and abs(check.change) <= _EVEN_CHANGE
            if check.is_adequate and (is_exact or not self._is_even):
                break
        return integral, optimum, check, shifts

    def _on(self, problem: Problem) -> "SharedSearch":
        return replace(self, distribution=self.distribution.on(problem))

    def solve(self) -> tuple[SharedSolution, Estimates, Check]:
        """The estimates are those before any second step."""
        distribution = self.distribution
        problem, pilot = run_pilot(distribution.problem)
        parameters = distribution.start(pilot.coefficients, np.maximum(pilot.spreads, 0.05))
        for _ in range(_MOST_ROUNDS):
            integral, optimum, check, shifts = self._on(problem)._integrate(parameters)
            search = Search(integral.table, integral.bounds, integral.scoring)
            problem, optimum = problem.match_shares(search, optimum, self.iterations)
            parameters = optimum.parameters
            if not integral.is_out_of_reach(optimum):  # or else matching the shares has led beyond the points
                break
        else:
            optimum = optimum._replace(converged=False)

        table = integral.table(parameters)
        option, count = ("draws", len(table.types)) if self.nodes is None else ("nodes", self.nodes)
        solution = SharedSolution(
            problem=problem,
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
        check.report(solution, option if self.draws is None else "draws, or leave it unset")
        return solution, self._estimates(optimum), check

    def _estimates(self, optimum: Optimum) -> Estimates:
        design = self.distribution.problem.design
        moments = self.distribution.moments
        return estimate_population(design, optimum, moments, optimum.runaway, spreads_are_parameters=True)

    def _refined(self, integral: SharedIntegral, parameters: Array, finer: Rule) -> Point:
        """More draws reach hardly farther. So consumers whose choices put them in the tails get wider points."""
        likelihood = self.distribution.problem.likelihood
        point = replace(integral, rule=finer).objective(parameters, True)
        if self.nodes is not None or not self.panel:
            return point
        table = integral.table(parameters)
        radii = (integral.rule.points[:, self._is_normal] ** 2).sum(axis=1)
        posterior = bayes(likelihood.log_likelihoods(table.types), table.log_prior)[0]
        outliers = np.flatnonzero(posterior @ radii > 2 * self._is_normal.sum() + 4)  # where wide points are denser
        if not len(outliers):
            return point
        of_outliers = Likelihood(likelihood.design.take(outliers))
        rules = finer, widened(finer, np.where(self._is_normal, _TAIL_WIDENING, 1.0))
        narrow, wide = (marginal(of_outliers, replace(integral, rule=rule).table(parameters), True) for rule in rules)
        assert point.scores is not None and wide.scores is not None
        assert point.curvature is not None and wide.curvature is not None
        point.scores[outliers] = wide.scores
        curvature = point.curvature + wide.curvature - narrow.curvature
        return point._replace(value=point.value + wide.value - narrow.value, curvature=curvature)

    def _check(self, integral: SharedIntegral, optimum: Optimum, finer: Rule) -> Check:
        problem = self.distribution.problem
        point = optimum.point
        refined = self._refined(integral, optimum.parameters, finer)
        reported = self._estimates(optimum)
        assert point.scores is not None and refined.scores is not None
        stretches = np.abs(error_ratios(self._estimates(optimum._replace(point=refined)), reported) - 1)
        check = Check.of(problem, reported, refined.scores - point.scores, stretches)
        change = (refined.value - point.value) * problem.tables.weights.mean()
        finding = (
            f"With {len(finer.weights):,} integration points in place of {len(integral.rule.weights):,}, estimates "
            f"would move by up to {check.shift:.2f} standard errors, standard errors by up to {check.stretch:.0%}, and "
            f"the log likelihood by {change:+.1f}."
        )
        return check._replace(finding=finding, change=refined.value - point.value)
