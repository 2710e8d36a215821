"""Fitting with each consumer's own draws: a search on few, the estimates on more, and a check on fresh ones."""

import copy
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.compute.memory import require_room
from hetero.compute.threads import thread_count
from hetero.estimators.core.integration.check import Check, error_ratios
from hetero.estimators.core.integration.own_doubts import report_check, report_stall
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.solution import OwnSolution
from hetero.estimators.core.tuning import trials
from hetero.inference.population import Estimates, Moments, estimate_population
from hetero.likelihood.maximize import Bounds, Point, newton_step
from hetero.own_draws.climb import Peak, climb, penalised, steadied
from hetero.own_draws.effort import defended, with_more_draws, work
from hetero.own_draws.histories import Histories
from hetero.own_draws.integral import Integral, Posterior
from hetero.own_draws.penalty import Penalty
from hetero.progress import task
from hetero.share_inversion.own_equations import OwnState

FEWEST_TERMS = 4  # random ones, from which shared points are too sparse
SEARCH_DRAWS = 32
_DRAWS = 128
_FEW_DRAWS, _FEW_DIMENSIONS = 64, 6
_MOST_DRAWS = 2048
_CHECK_FACTOR = 4
_CHEAP_CHECK = 600_000_000  # of `work`, which is worth spending to polish estimates that are settled already
_DEAR_CHECK = 6_000_000_000  # and to end a search that has not converged
POLISHED = 0.075  # standard errors: the simulation error of an estimate at which seeds agree
_MOST_CHECKS = 6
_LONGEST_POLISH = 0.5  # of any parameter, in standard units
_LEG = 20  # steps, after which a search looks at what its draws miss
_HEADWAY = 0.5  # log likelihood in one leg. With less, it is the draws' noise that keeps a search going
# Log likelihood that a Newton step may still promise, for each parameter, and what simulation error is worth.
_SEARCH_TOLERANCE, _TOLERANCE, _NOISE_WORTH = 0.02, 1e-4, 0.01
_MOST_ROUNDS = 30  # of matching the shares and climbing, in turn


class Found(NamedTuple):
    integral: Integral
    peak: Peak
    shares: OwnState | None = None  # with instruments, once they are matched
    has_stalled: bool = False  # so that only the draws' noise still moved the search

    @property
    def parameters(self) -> Array:
        return self.peak.parameters


class IndexMoments(NamedTuple):
    """Posterior moments of the random terms' indices, at average demographics."""

    means: Array  # (N, D)
    within: Array  # (D, D) the average covariance around those
    by_component: Array  # (C, D, D) the covariance among each component's members


@dataclass(eq=False)
class OwnSearch:
    """With instruments, it goes on at the product-market effects that `with_shares` last found."""

    problem: Problem
    seed: int
    iterations: int

    def __post_init__(self) -> None:
        self._histories = Histories.by_cost(self.problem.likelihood.design, self.problem.random)
        self._effects = self.problem.mean_utilities
        self._looks = itertools.count()

    def rough(self, start: Array, penalty: Penalty, near: Found | None = None) -> Found:
        """At fixed product-market effects. `near` has as many components and dimensions, and lends its modes."""
        modes = None if near is None else near.integral.modes
        integral = Integral(self._histories, penalty.normals, SEARCH_DRAWS, self.seed, modes)
        return self._climb_in_legs(integral, start, penalty, _SEARCH_TOLERANCE)

    def closer(self, found: Found, penalty: Penalty, draws: int) -> Found:
        """The same search goes on with more draws, and a tolerance to match."""
        tolerance = _SEARCH_TOLERANCE * (SEARCH_DRAWS / draws) ** 2
        integral = defended(found.integral.redrawn(draws), found.parameters, next(self._looks))
        return self._climb_in_legs(integral, found.parameters, penalty, max(tolerance, _TOLERANCE))

    def _climb_in_legs(
        self, integral: Integral, start: Array, penalty: Penalty | None, tolerance: float, guess: Array | None = None
    ) -> Found:
        """A search that is slow to end may be led astray by what its draws miss, and so may a final one that ends.

        A final one has a `guess` of the curvature, from the search before it.
        """
        is_final = guess is not None
        steps_left = self.iterations
        height = -np.inf
        while True:
            steps = min(_LEG, steps_left)
            peak = self._climb(integral, start, penalty, tolerance, steps, guess)
            guess = None
            found = Found(integral, peak)
            steps_left -= steps
            if peak.optimum.converged and not is_final:
                return found
            integral = defended(integral, peak.parameters, next(self._looks))
            has_stalled = peak.optimum.point.value < height + _HEADWAY
            if integral is found.integral and peak.optimum.converged:
                return found
            if integral is found.integral and has_stalled:
                return self._stalled(found)
            if steps_left <= 0:
                return found._replace(peak=peak.unconverged())
            start = peak.parameters
            height = peak.optimum.point.value if integral is found.integral else -np.inf

    def _stalled(self, found: Found) -> Found:
        """On a plateau the draws' noise moves a search for ever. It has arrived if it could gain less than that."""
        optimum = found.peak.optimum
        step = newton_step(optimum.point, optimum.parameters, self._pins(found.integral)) - optimum.parameters
        has_arrived = 0.5 * optimum.point.gradient @ step < _NOISE_WORTH * len(step)
        peak = found.peak._replace(optimum=optimum._replace(converged=bool(has_arrived)))
        return Found(found.integral, peak, has_stalled=True)

    def _climb(
        self,
        integral: Integral,
        start: Array,
        penalty: Penalty | None,
        tolerance: float,
        steps: int,
        guess: Array | None = None,
    ) -> Peak:
        """`tolerance` is for each parameter."""
        return climb(integral, start, penalty, steps, tolerance * len(start), guess, self._pins(integral))

    def _pins(self, integral: Integral) -> Bounds:
        """Every component has a fixed mean."""
        normals = integral.normals
        return self.problem.fixed.bounds(normals.size, normals.position[:, : self.problem.size])

    def with_shares(self, found: Found, penalty: Penalty | None, tolerance: float = _SEARCH_TOLERANCE) -> Found:
        """Where the parameters are best at effects that reproduce the shares. Later searches keep those effects."""
        if self._effects is None:
            return found
        for _ in range(_MOST_ROUNDS):
            earlier = found.parameters
            self._effects, state = self._effects.match_own(found.integral, earlier)
            self._histories = state.integral.histories
            curvature = found.peak.optimum.point.curvature
            peak = self._climb(state.integral, earlier, penalty, tolerance, self.iterations, curvature)
            found = Found(state.integral, peak, state)
            if np.array_equal(found.parameters, earlier):
                return found
            if not peak.optimum.converged:
                break
        self._effects, state = self._effects.match_own(found.integral, found.parameters)
        return Found(state.integral, peak.unconverged(), state)

    def index_moments(self, found: Found) -> IndexMoments:
        normals = found.integral.normals
        design = self._histories.design
        rows = normals.row[self.problem.random]
        weights = design.weights / design.weights.sum()
        matrices = normals.matrices(found.parameters)[:, rows]
        centres = matrices[:, :, 0]
        roots = matrices[:, :, normals.n_traits :]

        def sums(posterior: Posterior) -> tuple[Array, Array]:
            means = np.zeros((len(posterior.consumers), len(rows)))
            products = np.zeros((len(roots), 1 + len(rows), 1 + len(rows)))
            for number, (some, sample) in posterior.samples.items():
                index = centres[number, :, None] + roots[number] @ sample.z
                membership = posterior.membership[some, number]
                means[some] += membership[:, None] * sample.mean_of(index)
                index = np.insert(index, 0, 1.0, axis=1)
                mass = sample.weights * (membership * weights[posterior.consumers[some]])[:, None]
                products[number] = np.tensordot(index * mass[:, None], index, ((0, 2), (0, 2)))
            return means, products

        blocks, parts = zip(*found.integral.map(sums, found.parameters), strict=True)
        means = found.integral.joined(blocks)
        products = np.sum(parts, axis=0)
        within = products.sum(axis=0)[1:, 1:] - means.T @ (weights[:, None] * means)
        products /= products[:, :1, :1] + 1e-300
        return IndexMoments(means, within, products[:, 1:, 1:] - products[:, 1:, :1] * products[:, :1, 1:])

    def finish(
        self,
        found: Found,
        penalty: Penalty | None,
        moments: Callable[[Array, Array], Moments],
        draws: int | None,
        also: Callable[[Posterior], None] | None = None,
    ) -> tuple[OwnSolution, Estimates]:
        """The estimates are those before any second step. `also` sees the posteriors of the last check."""
        count = draws or (_FEW_DRAWS if found.integral.normals.dimensions <= _FEW_DIMENSIONS else _DRAWS)
        integral = found.integral.redrawn(count)
        shifts = {}
        nearest = found.peak.optimum
        for _ in range(_MOST_CHECKS):
            with task(f"own draws: {integral.draws.mean():,.0f} for each consumer"):
                found = self._climb_in_legs(integral, nearest.parameters, penalty, _TOLERANCE, nearest.point.curvature)
                found = self.with_shares(found, penalty, _TOLERANCE)
                solution, estimates, check = self._checked(found, penalty, moments, also)
            shifts[round(found.integral.draws.mean())] = check.shift
            if draws is not None:
                break
            integral = with_more_draws(found.integral, check.variances)
            if not self._is_worth_it(integral, check, solution.optimum.converged):
                break
            nearest = (self._polished(solution) if check.has_settled_estimates else solution).optimum
        solution.settings |= {"draws": found.integral.count, "own_draws": True}
        if found.has_stalled:
            report_stall(solution)
        if draws is None:
            solution.tuning = trials("draws", "standard errors moved by finer draws", shifts, max(shifts))
        report_check(check, solution, found.integral, is_default=draws is None)
        if self._effects is None and solution.optimum.converged and check.has_settled_estimates:
            solution = self._polished(solution)
        if self._effects is not None:
            assert found.shares is not None
            effects, point = self._effects.linearise_own(found.shares, solution.optimum.point)
            solution.problem = self.problem.at_effects(effects)
            solution.optimum = solution.optimum._replace(point=point)
        return solution, estimates

    def _is_worth_it(self, finer: Integral, check: Check, has_converged: bool) -> bool:
        """Whether to go on with more draws. Unsettled estimates justify any work."""
        if finer.count > _MOST_DRAWS:
            return False
        if has_converged and not check.has_settled_estimates:
            return True
        if _CHECK_FACTOR * work(finer) > (_CHEAP_CHECK if has_converged else _DEAR_CHECK):
            return False
        # The check's noise is that of a difference between two sets of draws, of which the finer ones have a fifth.
        share = 1 / (1 + _CHECK_FACTOR) if self._effects is None else _CHECK_FACTOR / (1 + _CHECK_FACTOR)
        return not (has_converged and check.is_adequate and check.noise * np.sqrt(share) <= POLISHED)

    def _polished(self, solution: OwnSolution) -> OwnSolution:
        """One Newton step on the check's draws costs nothing, and halves the estimates' simulation error."""
        optimum = solution.optimum
        point = optimum.point
        parameters = newton_step(point, optimum.parameters, self._pins(solution.integral))
        step = parameters - optimum.parameters
        if np.abs(step).max() > _LONGEST_POLISH:  # along a flat direction, where the quadratic is no guide
            return solution
        assert point.scores is not None and solution.log_likelihood is not None
        gain = 0.5 * float(point.gradient @ step)
        # The penalty pulls against the likelihood, whose own slope is the sum of the scores.
        polished = copy.copy(solution)
        polished.log_likelihood = solution.log_likelihood + (float(point.scores.sum(axis=0) @ step) - gain)
        polished.optimum = optimum._replace(parameters=parameters, point=point._replace(value=point.value + gain))
        return polished

    def _checked(
        self,
        found: Found,
        penalty: Penalty | None,
        moments: Callable[[Array, Array], Moments],
        also: Callable[[Posterior], None] | None,
    ) -> tuple[OwnSolution, Estimates, Check]:
        """Fresh draws give the log likelihood, which the optimum's own would flatter, and the standard errors.

        They are four times as many, so a fifth of the variance of any difference between the two sets is theirs.
        """
        problem = self.problem
        optimum, coarse, coarse_logs = found.peak
        weights = self._histories.design.weights
        finer = found.integral.redrawn(_CHECK_FACTOR * found.integral.count)
        finer_share = 1 / (1 + _CHECK_FACTOR)
        fine, logs = finer.evaluate(optimum.parameters, True, also)
        assert fine.curvature is not None and fine.scores is not None and coarse.scores is not None
        variances = finer_share * (logs - coarse_logs) ** 2
        noise = fine.curvature - coarse.curvature
        # The log of an average lies below the log of what it estimates, by half its variance.
        fine = fine._replace(value=fine.value + float(weights @ variances) / 2)
        # No search reaches a taste that is infinite even in the plain logit.
        optimum = optimum._replace(runaway=np.pad(problem.separated, (0, len(optimum.parameters) - problem.size)))

        def at(point: Point, share: float) -> OwnSolution:
            point = steadied(
                penalised(point, optimum.parameters, penalty), weights, ~optimum.held, np.sqrt(share) * noise
            )
            return OwnSolution(
                problem=problem,
                optimum=optimum._replace(point=point),
                moments=moments,
                integral=finer,
                spreads_are_parameters=True,
            )

        solution = at(fine, finer_share)
        rougher = at(coarse, 1 - finer_share)
        solution.log_likelihood = fine.value
        solution.simulation_error = float(np.sqrt(weights**2 @ variances))
        reported, other = (
            estimate_population(problem.design, version.optimum, moments, optimum.runaway, spreads_are_parameters=True)
            for version in (solution, rougher)
        )
        stretches = np.expm1(np.sqrt(finer_share) * np.abs(np.log(np.maximum(error_ratios(other, reported), 1e-300))))
        unclimbed = np.where(optimum.held, 0.0, optimum.point.gradient) / len(
            weights
        )  # next to nothing, but on a plateau
        check = Check.of(problem, reported, fine.scores - coarse.scores + unclimbed, stretches)
        return solution, reported, check


def require_memory(problem: Problem, draws: int, components: int = 1) -> None:
    """Each thread holds the draws of at least one consumer."""
    n_terms = problem.design.n_terms
    n_random = len(problem.random)
    numbers_per_draw = components * (problem.size + n_random**2 // 2 + 8 * (n_terms + n_random))
    needed = 8.0 * _CHECK_FACTOR * draws * numbers_per_draw * thread_count()
    require_room(f"{draws:,} draws for each consumer would need", needed, "Use fewer draws.")
