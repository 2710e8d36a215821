"""Fitting a taste for every product on chains: quick steps by the scores, then Newton's on long runs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, solve

from hetero.arrays import Array
from hetero.estimators.core.integration.check import Check
from hetero.estimators.core.integration.own_doubts import report_finding
from hetero.estimators.core.integration.own_search import POLISHED
from hetero.estimators.core.integration.taste_distribution import Distribution
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.products.rare import RareProducts
from hetero.estimators.core.products.start import factor_start, independent_start
from hetero.estimators.core.solution import OwnSolution
from hetero.inference.population import Estimates, estimate_population
from hetero.likelihood.maximize import Optimum, Point
from hetero.own_draws.chains.integral import ChainIntegral
from hetero.own_draws.chains.layout import Layout
from hetero.own_draws.chains.panel import KEPT_PATHS, PanelChains, Run
from hetero.own_draws.chains.sampler import CHAINS
from hetero.own_draws.histories import Histories
from hetero.own_draws.integral import Posterior
from hetero.own_draws.pattern import Pattern
from hetero.progress import task
import os, time
def say(*a):
    if os.environ.get("V"): print(round(time.time()%1000,2),*a,flush=True)

_SMALLEST_SPREAD = 0.02  # of a taste's own part, by which its scores are divided
_LONGEST_STEP = 0.5  # of a spread or a loading, and half that of a coefficient
_RESHAPE_EVERY = 5  # quick steps
_MOMENTUM = 0.3
_MOST_QUICK_STEPS = 60
_CLOSE = 0.02  # twice the log likelihood that a step promises for each parameter, beyond three times its noise
_CLOSE_STEPS = 4
_MOST_PATHS = 32
_MOST_RUNS = 8
_STALE = 2.0  # standard errors, by which an estimate may move before the Hessian is taken anew
_FLOOR = 0.25  # of the scores' variance, which is the curvature if the model is right
_DAMPING = 0.2  # the rough curvature's share in a Newton step
_DRAWS_AFTER = 256  # for each consumer, in whatever is computed from the fit


class _SecondOrder(NamedTuple):
    curvature: Array
    damped: Array  # the same for steps
    estimates: Estimates
    stretches: Array  # the relative simulation errors of their standard errors


class ProductSearch:
    """Making it finds the start, and with it the `distribution`."""

    def __init__(
        self, problem: Problem, with_pattern: Callable[[Pattern], Distribution], n_factors: int, seed: int
    ) -> None:
        self._problem = problem
        self._seed = seed
        self._weights = problem.design.weights
        self._histories = Histories(problem.design, random=problem.random)
        self.rare = RareProducts(problem)
        self.distribution = with_pattern(Pattern.independent(len(problem.random)))
        self._start = independent_start(self.distribution, self.rare)
        if n_factors:
            means = self._new_chains().rough_means(self._start)
            self.distribution, self._start = factor_start(
                self._start, means, self.rare.products, n_factors, with_pattern
            )
        self._chains = self._new_chains()
        self._layout = self._chains.layout
        self._bounds = problem.fixed.bounds(self.distribution.size)
        self._bounds.lower[self._layout.spreads] = _SMALLEST_SPREAD

    def _new_chains(self) -> PanelChains:
        layout = Layout(self.distribution.normals, self._problem.size, self.rare.products)
        return PanelChains(self._histories, layout, self._start, self._seed)

    def solve(self, iterations: int, also: Callable[[Posterior], None] | None = None) -> tuple[OwnSolution, Estimates]:
        """`also` sees the posteriors near the optimum."""
        with task("product tastes: approaching the optimum"):
            near = self._approach(min(iterations, _MOST_QUICK_STEPS))
        return self._finish(near, min(iterations, _MOST_RUNS), also)

    def _approach(self, most_steps: int) -> Array:
        """One path of the chains for each step, until the gradient is hardly more than its noise."""
        parameters = self._start
        step = np.zeros(len(parameters))
        n_close = 0
        for number in range(most_steps):
            halves = self._chains.rough_scores(parameters, reshape=number % _RESHAPE_EVERY == 0)
            scores = halves.mean(axis=0)
            prior = self.rare.prior(self._layout, parameters)
            gradient = self._weights @ scores + prior.gradient
            noise = self._weights @ (halves[0] - halves[1]) / 2
            slopes = np.column_stack([gradient, noise])
            moves = self._solved(self._rough_curvature(scores, prior.precision), slopes, parameters)
            gain, by_chance = (moves * slopes).mean(axis=0)
            # Close to the optimum, ever shorter steps average the noise away.
            step = self._allowed(moves[:, 0] / (1 + n_close / 2) + _MOMENTUM * step, parameters)
            parameters = parameters + step
            say(number, f"{gain:.4f} {by_chance:.4f}", parameters[0], np.abs(step).max(), np.quantile(np.concatenate([c._turn for c in self._chains._blocks]),[0.01,.5]))
            if n_close or gain < 3 * by_chance + _CLOSE:
                n_close += 1
            if n_close > _CLOSE_STEPS:
                break
        return parameters

    def _solved(self, curvature: Array, slopes: Array, parameters: Array) -> Array:
        """For each column of `slopes`, among the parameters that the first does not push against a bound."""
        free = ~self._bounds.hold(parameters, slopes[:, 0])
        moves = np.zeros(slopes.shape)
        moves[free] = solve(curvature[np.ix_(free, free)], slopes[free], assume_a="pos")
        return moves

    def _allowed(self, step: Array, parameters: Array) -> Array:
        longest = np.where(np.arange(len(step)) < self._problem.size, 2 * _LONGEST_STEP, _LONGEST_STEP)
        return self._bounds.clip(parameters + step.clip(-longest, longest)) - parameters

    def _rough_curvature(self, scores: Array, prior_precision: Array) -> Array:
        """The scores' variance. With many parameters for each consumer, it leans on its blocks for single products.

        Those see a common coefficient as it moves the product's mean utility, so that the two can offset each other.
        """
        n_consumers, size = scores.shape
        products = self.rare.products
        rooted = scores * np.sqrt(self._weights)[:, None]
        whole = rooted.T @ rooted
        product = self._layout.product_of_parameter
        by_product = whole * ((product[:, None] == product) & (product >= 0))
        others = np.flatnonzero(self.rare.mean_attributes.any(axis=0))
        offsets = self.rare.mean_attributes[:, others]
        by_product[:, others] += by_product[:, products] @ offsets
        by_product[others] += offsets.T @ by_product[products]
        share = min(0.6 * np.sqrt(size / n_consumers), 0.7)
        curvature = (1 - share) * whole + share * by_product
        # At a spread of zero its scores vanish, and the curvature does not.
        spreads = self._layout.spreads
        curvature[spreads, spreads] += 0.05 * np.diag(whole)[self._problem.random]
        return curvature + np.diag(prior_precision + 1)

    def _finish(
        self, parameters: Array, most_runs: int, also: Callable[[Posterior], None] | None
    ) -> tuple[OwnSolution, Estimates]:
        """Newton's steps, until one moves no mean or spread by over half a standard error. It is taken too."""
        weights = self._weights
        needed = KEPT_PATHS
        travelled = np.inf
        for _ in range(most_runs):
            n_paths = needed
            with task(f"product tastes: {n_paths * CHAINS:,} draws for each consumer"):
                run = self._chains.run(parameters, n_paths, second_order=travelled > _STALE, also=also)
            say("ran",n_paths)
            prior = self.rare.prior(self._layout, parameters)
            scores = run.scores.mean(axis=0) * weights[:, None]
            point = Point(float(weights @ run.logs) + prior.value, scores.sum(axis=0) + prior.gradient, None, scores)
            if run.curvature.size:
                second = self._second_order(parameters, point, prior.precision, run)
                travelled = 0.0
            step = self._allowed(self._solved(second.damped, point.gradient[:, None], parameters)[:, 0], parameters)
            parameters = parameters + step

            # Changes in the scores that differ as their noise does, and that add up to the step.
            changes = (run.scores[0] - run.scores[1]) / 2 * weights[:, None]
            changes += (second.curvature @ step - changes.sum(axis=0)) / len(weights)
            check = Check.of(self._problem, second.estimates, changes, second.stretches)
            say("check", check.shift, check.noise, check.stretch, np.abs(step).max(), point.value)
            travelled += check.shift
            needed = min(KEPT_PATHS * int(np.ceil(n_paths / KEPT_PATHS * (check.noise / POLISHED) ** 2)), _MOST_PATHS)
            if check.has_settled_estimates and needed <= 1.5 * n_paths:
                break
            if check.shift > _STALE:
                needed = KEPT_PATHS

        gain = 0.5 * float(point.gradient @ step)
        point = point._replace(value=point.value + gain, curvature=second.curvature)
        solution = OwnSolution(
            problem=self._problem,
            optimum=self._optimum(parameters, point)._replace(converged=check.has_settled_estimates),
            moments=self.distribution.moments,
            integral=ChainIntegral(self._histories, self._layout, _DRAWS_AFTER, self._seed),
            log_likelihood=point.value - prior.value - float(prior.gradient @ step),
            simulation_error=float(np.linalg.norm(weights * run.log_errors)),
            spreads_are_parameters=True,
            prior_precision=prior.precision,
            settings={"draws": n_paths * CHAINS, "own_draws": True, "chains": CHAINS},
            trouble="" if most_runs < _MOST_RUNS else "Pool the rarest products, or use fewer factors.",
            notes=self.rare.notes,
        )
        if solution.optimum.converged:
            finding = (
                f"On {n_paths * CHAINS:,} draws from each consumer's chains, the estimates have a simulation error of "
                f"up to {check.noise:.2f} standard errors, and the standard errors one of up to {check.stretch:.0%}."
            )
            report_finding(check._replace(finding=finding), solution, is_default=True)
        return solution, second.estimates

    def _optimum(self, parameters: Array, point: Point) -> Optimum:
        """A spread at its bound is not thereby known."""
        problem = self._problem
        held = self._bounds.hold(parameters, point.gradient)
        held[self._layout.spreads] = False
        runaway = np.zeros(len(parameters), dtype=bool)
        runaway[: problem.size] = problem.separated & ~np.isin(problem.design.coefficient_term, self.rare.terms)
        return Optimum(parameters, point, True, held, runaway)

    def _second_order(self, parameters: Array, point: Point, prior_precision: Array, run: Run) -> _SecondOrder:
        scores = run.scores.mean(axis=0)
        rough = self._rough_curvature(scores, prior_precision)
        # Where the data say little, simulation error can take the curvature to zero. The scores have no such error.
        values, vectors = eigh(run.curvature.mean(axis=0) + np.diag(prior_precision), rough)
        floor = _FLOOR * (self._weights @ (scores @ vectors) ** 2 + prior_precision @ vectors**2)
        say("floored", (values<floor).sum(), values[:5], values[-3:])
        duals = rough @ vectors
        curvature = duals * np.maximum(np.abs(values), floor) @ duals.T

        optimum = self._optimum(parameters, point._replace(curvature=curvature))
        estimates = estimate_population(
            self._problem.design,
            optimum,
            self.distribution.moments,
            optimum.runaway,
            spreads_are_parameters=True,
            prior_precision=prior_precision,
        )
        response = estimates.linearised.response
        variances = (response * estimates.linearised.jacobian).sum(axis=1)
        changes = (response @ (run.curvature[0] - run.curvature[1]) * response).sum(axis=1) / 2
        damped = (1 - _DAMPING) * curvature + _DAMPING * rough
        return _SecondOrder(curvature, damped, estimates, np.abs(changes) / (variances + 1e-300))
