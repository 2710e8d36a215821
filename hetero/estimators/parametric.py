"""Mixed logit with a parametric distribution of tastes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hetero.errors import ApproximationWarning, ModelError, require_count, suggestion
from hetero.estimators import integration
from hetero.estimators.base import Estimator, Solution
from hetero.estimators.distribution import SHAPES, Distribution
from hetero.estimators.pilot import run_pilot
from hetero.estimators.problem import Problem
from hetero.inference.population import estimate_population
from hetero.likelihood.maximize import Optimum
from hetero.likelihood.mixture import bayes

_DRAWS_BY_DIMENSION = (256, 1024, 2048, 4096)
_MOST_AUTOMATIC_DRAWS = 16384
_CHECK_FACTOR = 4
_TOLERATED_SHIFT = 0.5  # standard errors


@dataclass(frozen=True, kw_only=True)
class Parametric(Estimator):
    """Mixed logit by maximum simulated likelihood. Each consumer keeps their tastes across choices.

    `distributions` is one shape, or a mapping from random term to shape: "normal" (the default), "lognormal",
    "-lognormal" (always negative), "uniform" or "triangular". `correlated` estimates the covariances of normal and
    lognormal tastes. Integration uses `draws` scrambled Sobol points, or Gauss quadrature with `nodes` per term.
    If neither is given, the draws grow until their error is small beside the standard errors.
    """

    name: ClassVar[str] = "parametric"

    draws: int | None = None
    correlated: bool = False
    distributions: str | Mapping[str, str] | None = None
    nodes: int | None = None
    seed: int = 0

    def _shapes(self, problem: Problem) -> list[str]:
        return problem.per_random_term("distributions", self.distributions, "normal")

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        for shape in self._shapes(problem):
            if shape not in SHAPES:
                raise ModelError(f"distributions holds the unknown shape '{shape}'. {suggestion(shape, SHAPES)}")
            if self.correlated and shape in integration.HALF_WIDTH:
                raise ModelError(f"Only normal and lognormal tastes can be correlated, not {shape} ones.")
        if self.draws is not None and self.nodes is not None:
            raise ModelError("Give draws (simulation) or nodes (quadrature), not both.")
        if self.nodes is None:
            require_count("draws", self._draws(problem), 2)
            problem.likelihood.require_memory(2 * self._draws(problem), "Use fewer draws.")
        else:
            require_count("nodes", self.nodes, 2)
            finer = self._finer_nodes(problem) ** len(problem.random)
            problem.likelihood.require_memory(finer, "Use fewer nodes, or draws in their place.")

    def _draws(self, problem: Problem) -> int:
        return _DRAWS_BY_DIMENSION[min(len(problem.random), 4) - 1] if self.draws is None else self.draws

    def _finer_nodes(self, problem: Problem) -> int:
        assert self.nodes is not None
        return max(int(self.nodes * _CHECK_FACTOR ** (1 / len(problem.random))), self.nodes + 2)

    def _solve(self, problem: Problem) -> Solution:
        shapes, generator = self._shapes(problem), np.random.default_rng(self.seed)
        distribution = Distribution(problem, shapes, self.correlated)
        if self.nodes is None:
            count = self._draws(problem)
            rule, finer = (integration.draws(shapes, size, generator) for size in (count, _CHECK_FACTOR * count))
        else:
            rule, finer = (integration.quadrature(shapes, size) for size in (self.nodes, self._finer_nodes(problem)))
        pilot = run_pilot(problem)
        parameters = distribution.start(pilot.coefficients, np.maximum(pilot.spreads, 0.05))
        while True:
            optimum = distribution.maximize(rule, parameters, self.max_iterations)
            parameters = optimum.parameters
            shift, finding = _integration_error(problem, distribution, optimum, rule, finer)
            may_grow = self.draws is None and self.nodes is None and len(finer.weights) <= _MOST_AUTOMATIC_DRAWS
            if shift <= _TOLERATED_SHIFT or not (may_grow and problem.likelihood.fits_memory(2 * len(finer.weights))):
                break
            rule, finer = finer, integration.draws(shapes, _CHECK_FACTOR * len(finer.weights), generator)

        types = distribution.types(parameters, rule)
        option, count = ("draws", len(types)) if self.nodes is None else ("nodes", self.nodes)
        solution = Solution(
            optimum=optimum,
            moments=distribution.moments,
            types=types,
            posterior=bayes(problem.likelihood.log_likelihoods(types), np.log(rule.weights)[None])[0],
            shares=rule.weights,
            settings={option: count},
        )
        if shift > _TOLERATED_SHIFT:
            solution.warnings.append(ApproximationWarning(f"{finding} Raise {option}."))
        else:
            solution.notes.append(finding)
        return solution


def _integration_error(
    problem: Problem, distribution: Distribution, optimum: Optimum, rule: integration.Rule, finer: integration.Rule
) -> tuple[float, str]:
    """How far one Newton step on the finer rule moves any mean or spread, in standard errors, and that in words."""
    estimates = estimate_population(problem.design, optimum, distribution.moments, optimum.runaway)
    point = distribution.objective(finer)(optimum.parameters, False)
    checked = np.flatnonzero(estimates.errors[: problem.size + problem.design.n_terms] > 0)
    shifts = np.abs(estimates.linearised.response[checked] @ point.gradient) / estimates.errors[checked]
    change = (point.value - optimum.point.value) * problem.tables.weights.mean()
    return shifts.max(initial=0.0), (
        f"With {len(finer.weights):,} integration points in place of {len(rule.weights):,}, the log likelihood changes "
        f"by {change:+.2f} and estimates would move by up to {shifts.max(initial=0.0):.2f} standard errors."
    )
