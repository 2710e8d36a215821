"""Plain logit."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hetero.arrays import Array
from hetero.estimators.base import Estimator, Solution
from hetero.estimators.problem import Problem
from hetero.inference.population import Moments


@dataclass(frozen=True, kw_only=True)
class Logit(Estimator):
    """The baseline: tastes differ only with demographics, and the model's random terms are treated as common."""

    name: ClassVar[str] = "logit"
    _needs_random_terms: ClassVar[bool] = False

    def _solve(self, problem: Problem) -> Solution:
        design = problem.design
        optimum = problem.fit_logit(self.max_iterations, with_scores=True)

        def moments(coefficients: Array) -> Moments:
            tastes = coefficients[: design.n_terms] + design.demographic_shifts(coefficients)
            return Moments(tastes, np.zeros((1, design.n_terms)), {})

        return Solution(
            optimum=optimum,
            moments=moments,
            types=optimum.parameters[None],
            posterior=np.ones((design.n_consumers, 1)),
            shares=np.ones(1),
        )
