"""Fitting a taste for every product on chains: quick steps by the scores, then Newton's on long runs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve

from hetero.arrays import Array
from hetero.estimators.core.integration.check import Check
from hetero.estimators.core.integration.own_doubts import report_finding, report_stall
from hetero.estimators.core.integration.own_search import POLISHED
from hetero.estimators.core.integration.taste_distribution import Distribution
from hetero.estimators.core.products.curvature import against_rotation, floored, rough_curvature
from hetero.estimators.core.products.rare import Prior, RareProducts
from hetero.estimators.core.products.start import first_guess
from hetero.estimators.core.solution import OwnSolution
from hetero.inference.population import Estimates, estimate_population
from hetero.likelihood.maximize import Optimum, Point, bfgs
from hetero.own_draws.chains.integral import ChainIntegral
from hetero.own_draws.chains.layout import Layout
from hetero.own_draws.chains.panel import FEWEST_THINNED, KEPT_PATHS, PanelChains, Run
from hetero.own_draws.chains.sampler import CHAINS
from hetero.own_draws.effort import GROWTH
from hetero.own_draws.histories import Histories
from hetero.own_draws.integral import Posterior
from hetero.progress import task

_SMALLEST_SPREAD = 0.02  # of a taste's own part, by which its scores are divided
_SMALLEST_AT_FIRST = 0.25
_LONGEST_STEP = 0.5  # of a spread or a loading, and half that of a coefficient
_RESHAPE_EVERY = 5  # quick steps
_MOMENTUM = 0.3
_OVERSHOT = 0.3  # the cosine between a step and the way back that follows it
_SLOWER, _FASTER = 0.6, 1.1  # factors on the steps' length, after one that overshot and one that did not
_MOST_QUICK_STEPS = 60
_CLOSE = 0.02  # twice the log likelihood that a step promises for each parameter, beyond three times its noise
_CLOSE_STEPS = 4
_MOST_PATHS = 32
_MOST_RUNS = 16
_FALL = 8.0  # simulation errors of the log likelihood, which noise and a prior's pull do not explain
_PLATEAU = 1.0  # standard errors of a last step, which then gains at most half a unit of log likelihood
_MOST_THINNED = 32
_HESSIAN_WORK = 1_000_000_000  # consumers times squared tastes times thinned draws: about a minute
_STALE = 2.0  # standard errors, by which an estimate may move before the Hessian is taken anew
_DAMPING = 0.1  # the rough curvature's share in a Newton step
_DRAWS_AFTER = 256  # for each consumer, in whatever is computed from the fit


class _SecondOrder(NamedTuple):
    curvature: Array
    damped: Array  # the same for steps
    estimates: Estimates
    stretches: Array  # the relative simulation errors of their standard errors


class _Stage(NamedTuple):
    """One run of the chains, and the step that follows from it."""

    parameters: Array
    draws: int
    point: Point  # with the prior
    prior: Prior
    simulation_error: float
    second: _SecondOrder
    step: Array
    check: Check

    @property
    def log_likelihood(self) -> float:
        return self.point.value - self.prior.value


class ProductSearch:
    """For a distribution with a `rotating` pattern."""

    def __init__(self, distribution: Distribution, seed: int) -> None:
        self._distribution = distribution
        self._problem = problem = distribution.problem
        self._seed = seed
        self._weights = problem.design.weights
        self._histories = Histories(problem.design, random=problem.random)
        self.rare = RareProducts(problem)
        self._start = first_guess(distribution, self.rare)
        self._layout = Layout(distribution.normals, problem.size, self.rare.products)
        self._chains = PanelChains(self._histories, self._layout, self._start, seed)
        self._bounds = problem.fixed.bounds(distribution.size)

    def solve(self, iterations: int, also: Callable[[Posterior], None] | None = None) -> tuple[OwnSolution, Estimates]:
        """`also` sees the posteriors near the optimum."""
        # A small spread needs approximations that were made for it, which quick steps seldom renew.
        self._bounds.lower[self._layout.spreads] = np.minimum(self._start[self._layout.spreads], _SMALLEST_AT_FIRST)
        with task("product tastes: approaching the optimum"):
            near = self._approach(min(iterations, _MOST_QUICK_STEPS))
        self._bounds.lower[self._layout.spreads] = _SMALLEST_SPREAD
        last = self._finish(near, min(iterations, _MOST_RUNS), also)
        solution = self._solution(last)
        if iterations >= _MOST_QUICK_STEPS:
            solution.trouble = "Pool the rarest products, use fewer random terms or factors, or state draws."
        return solution, last.second.estimates

    def _approach(self, most_steps: int) -> Array:
        """One path of the chains for each step, until the gradient is hardly more than its noise."""
        parameters = self._start
        step = np.zeros(len(parameters))
        rate = 1.0
        n_close = 0
        for number in range(most_steps):
            halves = self._chains.rough_scores(parameters, reshape=number % _RESHAPE_EVERY == 0)
            scores = halves.mean(axis=0)
            prior = self.rare.prior(self._layout, parameters)
            gradient = self._weights @ scores + prior.gradient
            noise = self._weights @ (halves[0] - halves[1]) / 2
            slopes = np.column_stack([gradient, noise])
            curvature = rough_curvature(scores, self._problem, self._layout, self.rare) + prior.precision
            curvature += against_rotation(parameters, self._problem, self._layout)
            moves = self._solved(curvature, slopes, parameters)
            gain, by_chance = (moves * slopes).mean(axis=0)
            has_overshot = gradient @ step < -_OVERSHOT * np.sqrt((step @ curvature @ step) * (gradient @ moves[:, 0]))
            rate = rate * _SLOWER if has_overshot else min(rate * _FASTER, 1.0)
            # Close to the optimum, ever shorter steps average the noise away.
            step = self._allowed(rate * moves[:, 0] / (1 + n_close / 2) + _MOMENTUM * step, parameters)
            parameters = parameters + step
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

    def _finish(self, parameters: Array, most_runs: int, also: Callable[[Posterior], None] | None) -> _Stage:
        """Newton's steps, until one moves no mean or spread by over half a standard error. It is taken too."""
        n_paths = KEPT_PATHS
        thinned = FEWEST_THINNED
        travelled = np.inf  # since the Hessian was taken
        last: _Stage | None = None
        for _ in range(most_runs):
            with task(f"product tastes: {n_paths * CHAINS:,} draws for each consumer"):
                run = self._chains.run(parameters, n_paths, thinned if travelled > _STALE else 0, also)
            if last is not None and self._weights @ run.logs < last.log_likelihood - _FALL * last.simulation_error:
                parameters = (parameters + last.parameters) / 2  # the step was too long
                continue
            last = self._stage(parameters, run, n_paths, last)
            parameters = parameters + last.step
            check = last.check
            travelled = check.shift + (0.0 if run.curvature.size else travelled)
            needed = min(KEPT_PATHS * int(np.ceil(n_paths / KEPT_PATHS * (check.noise / POLISHED) ** 2)), _MOST_PATHS)
            if check.shift > _STALE:
                needed = KEPT_PATHS
            elif len(check.stretched) and self._can_afford(GROWTH * thinned):
                thinned *= GROWTH
                needed = _MOST_PATHS
                travelled = np.inf
            elif check.has_settled_estimates and needed <= 1.5 * n_paths:
                break
            n_paths = needed
        assert last is not None
        return last

    def _stage(self, parameters: Array, run: Run, n_paths: int, earlier: _Stage | None) -> _Stage:
        """The `earlier` one lends its Hessian, if the run has none."""
        weights = self._weights
        prior = self.rare.prior(self._layout, parameters)
        scores = run.scores.mean(axis=0) * weights[:, None]
        point = Point(float(weights @ run.logs) + prior.value, scores.sum(axis=0) + prior.gradient, None, scores)
        if earlier is None or run.curvature.size:
            second = self._second_order(parameters, point, prior.precision, run)
        else:
            second = earlier.second
        if earlier is not None:  # the gradient's change mends the curvature along the last step
            change = earlier.point.gradient - point.gradient
            second = second._replace(damped=bfgs(second.damped, parameters - earlier.parameters, change, False))
        step, whole_step = (
            self._allowed(self._solved(curvature, point.gradient[:, None], parameters)[:, 0], parameters)
            for curvature in (second.damped, second.curvature)
        )
        # Changes in the scores that differ as their noise does, and that add up to the whole step.
        changes = (run.scores[0] - run.scores[1]) / 2 * weights[:, None]
        changes += (second.curvature @ whole_step - changes.sum(axis=0)) / len(weights)
        check = Check.of(self._problem, second.estimates, changes, second.stretches)
        error = float(np.linalg.norm(weights * run.log_errors))
        return _Stage(parameters, n_paths * CHAINS, point, prior, error, second, step, check)

    def _solution(self, last: _Stage) -> OwnSolution:
        """After its step."""
        check = last.check
        value = last.point.value + 0.5 * float(last.point.gradient @ last.step)
        point = last.point._replace(value=value, curvature=last.second.curvature)
        solution = OwnSolution(
            problem=self._problem,
            optimum=self._optimum(last.parameters + last.step, point)._replace(converged=check.shift <= _PLATEAU),
            moments=self._distribution.moments,
            integral=ChainIntegral(self._histories, self._layout, _DRAWS_AFTER, self._seed),
            log_likelihood=value - last.prior.value - float(last.prior.gradient @ last.step),
            simulation_error=last.simulation_error,
            spreads_are_parameters=True,
            prior_precision=last.prior.precision,
            has_much_leverage=True,
            settings={"draws": last.draws, "own_draws": True, "chains": CHAINS},
            notes=self.rare.notes,
        )
        if solution.optimum.converged and not check.has_settled_estimates:
            report_stall(solution)
        elif solution.optimum.converged:
            finding = (
                f"On {last.draws:,} draws from each consumer's chains, the estimates have a simulation error of up to "
                f"{check.noise:.2f} standard errors, and the standard errors one of up to {check.stretch:.0%}."
            )
            report_finding(check._replace(finding=finding), solution, is_default=True)
        return solution

    def _can_afford(self, thinned: int) -> bool:
        work = thinned * len(self._weights) * len(self._problem.random) ** 2
        return thinned <= _MOST_THINNED and work <= _HESSIAN_WORK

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
        added = prior_precision + against_rotation(parameters, self._problem, self._layout)
        rough = rough_curvature(scores, self._problem, self._layout, self.rare) + added
        curvature = floored(run.curvature.mean(axis=0) + added, rough, scores, self._weights, prior_precision)

        optimum = self._optimum(parameters, point._replace(curvature=curvature))
        estimates = estimate_population(
            self._problem.design,
            optimum,
            self._distribution.moments,
            optimum.runaway,
            spreads_are_parameters=True,
            prior_precision=prior_precision,
        )
        response = estimates.linearised.response
        variances = (response * estimates.linearised.jacobian).sum(axis=1)
        changes = (response @ (run.curvature[0] - run.curvature[1]) * response).sum(axis=1) / 2
        damped = (1 - _DAMPING) * curvature + _DAMPING * rough
        return _SecondOrder(curvature, damped, estimates, np.abs(changes) / (variances + 1e-300))
