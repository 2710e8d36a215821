"""Fitting with each consumer's own draws: a search on few, the estimates on more, and a check on fresh ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.compute.memory import require_room
from hetero.compute.threads import thread_count
from hetero.estimators.core.integration.check import Check, error_ratios
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.solution import OwnSolution
from hetero.estimators.core.tuning import trials
from hetero.inference.population import Estimates, Moments, estimate_population
from hetero.likelihood.maximize import Point
from hetero.own_draws.climb import Peak, climb, penalised, steadied
from hetero.own_draws.histories import Histories
from hetero.own_draws.integral import Integral, Posterior
from hetero.own_draws.penalty import Penalty
from hetero.share_inversion.own_equations import OwnState

FEWEST_TERMS = 4  # random ones, from which shared points are too sparse
_SEARCH_DRAWS = 32
_DRAWS = 128
_FEW_DRAWS, _FEW_DIMENSIONS = 64, 6
_MOST_DRAWS = 2048
_CHECK_FACTOR = 4
_CHEAP_CHECK = 250_000_000  # offers x draws that are worth spending on the standard errors alone
# Log likelihood that a Newton step may still promise, for each parameter. Simulation error is worth about 0.01.
_SEARCH_TOLERANCE, _TOLERANCE = 0.02, 1e-4
_MOST_ROUNDS = 30  # of matching the shares and climbing, in turn


class Found(NamedTuple):
    integral: Integral
    peak: Peak
    shares: OwnState | None = None  # with instruments, once they are matched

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
        self._histories = Histories(self.problem.likelihood.design)
        self._effects = self.problem.mean_utilities

    def rough(self, start: Array, penalty: Penalty, near: Found | None = None) -> Found:
        """At fixed product-market effects. `near` has as many components and dimensions, and lends its modes."""
        modes = None if near is None else near.integral.modes
        integral = Integral(self._histories, penalty.normals, _SEARCH_DRAWS, self.seed, modes)
        return Found(integral, self._climb(integral, start, penalty, _SEARCH_TOLERANCE))

    def _climb(
        self, integral: Integral, start: Array, penalty: Penalty | None, tolerance: float, guess: Array | None = None
    ) -> Peak:
        """`tolerance` is for each parameter. Every component has a fixed mean."""
        pins = self.problem.fixed.bounds(len(start), integral.normals.position[:, : self.problem.size])
        return climb(integral, start, penalty, self.iterations, tolerance * len(start), guess, pins)

    def with_shares(self, found: Found, penalty: Penalty | None, tolerance: float = _SEARCH_TOLERANCE) -> Found:
        """Where the parameters are best at effects that reproduce the shares. Later searches keep those effects."""
        if self._effects is None:
            return found
        for _ in range(_MOST_ROUNDS):
            earlier = found.parameters
            self._effects, state = self._effects.match_own(found.integral, earlier)
            self._histories = state.integral.histories
            peak = self._climb(state.integral, earlier, penalty, tolerance, found.peak.optimum.point.curvature)
            found = Found(state.integral, peak, state)
            if np.array_equal(found.parameters, earlier):
                return found
            if not peak.optimum.converged:
                break
        self._effects, state = self._effects.match_own(found.integral, found.parameters)
        return Found(state.integral, peak._replace(optimum=peak.optimum._replace(converged=False)), state)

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
        means = np.vstack(blocks)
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
        shifts = {}
        while True:
            integral = found.integral.redrawn(count)
            found = Found(integral, self._climb(integral, found.parameters, penalty, _TOLERANCE))
            found = self.with_shares(found, penalty, _TOLERANCE)
            solution, estimates, check = self._checked(found, penalty, moments, also)
            shifts[count] = check.shift
            count = count * _CHECK_FACTOR
            is_cheap = count * _CHECK_FACTOR * self._histories.offer_starts[-1] <= _CHEAP_CHECK
            is_final = check.is_adequate or (check.has_settled_estimates and not is_cheap)
            if is_final or draws is not None or count > _MOST_DRAWS or not solution.optimum.converged:
                break
        solution.settings |= {"draws": found.integral.count, "own_draws": True}
        if draws is None:
            solution.tuning = trials("draws", "standard errors moved by finer draws", shifts, found.integral.count)
        check.report(solution, "draws")
        if self._effects is not None:
            assert found.shares is not None
            effects, point = self._effects.linearise_own(found.shares, solution.optimum.point)
            solution.problem = self.problem.at_effects(effects)
            solution.optimum = solution.optimum._replace(point=point)
        return solution, estimates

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
        check = Check.of(problem, reported, fine.scores - coarse.scores, stretches)
        finding = (
            f"With {finer.count:,} fresh draws for each consumer in place of {found.integral.count:,}, estimates would "
            f"move by up to {check.shift:.2f} standard errors. The standard errors come from those, with a simulation "
            f"error of up to {check.stretch:.0%}."
        )
        return solution, reported, check._replace(finding=finding)


def require_memory(problem: Problem, draws: int, components: int = 1) -> None:
    """Each thread holds the draws of at least one consumer."""
    n_terms = problem.design.n_terms
    n_random = len(problem.random)
    numbers_per_draw = components * (problem.size + n_random**2 // 2 + 8 * (n_terms + n_random))
    needed = 8.0 * _CHECK_FACTOR * draws * numbers_per_draw * thread_count()
    require_room(f"{draws:,} draws for each consumer would need", needed, "Use fewer draws.")
