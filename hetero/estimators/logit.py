"""Plain logit."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hetero.arrays import Array
from hetero.estimators.base import Estimator
from hetero.estimators.core.mean_utilities import Search
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.solution import SharedSolution
from hetero.inference.population import Moments
from hetero.likelihood.maximize import Bounds
from hetero.likelihood.type_table import Table

_IGNORES_RANDOM_TERMS = (
    "The random terms are treated as common. If tastes do vary, that biases the estimates, and their intervals cover "
    "far too rarely. Compare 'npmle'."
)


@dataclass(frozen=True, kw_only=True)
class Logit(Estimator):
    """The baseline: tastes differ only with demographics, and the model's random terms are treated as common."""

    name: ClassVar[str] = "logit"
    _needs_random_terms: ClassVar[bool] = False

    def _solve(self, problem: Problem) -> SharedSolution:
        design = problem.design
        search = Search(lambda coefficients: Table.rigid(coefficients[None], problem.size), Bounds.none(problem.size))
        optimum = problem.fit_logit(self.max_iterations, with_scores=True)
        optimum = problem.match_shares(search, optimum, self.max_iterations)

        def moments(coefficients: Array, shift: Array) -> Moments:
            tastes = coefficients[: design.n_terms] + shift + design.demographic_shifts(coefficients)
            return Moments(tastes, np.zeros((1, design.n_terms)), {})

        return SharedSolution(
            optimum=optimum,
            moments=moments,
            table=search.table_of(optimum.parameters),
            posterior=np.ones((design.n_consumers, 1)),
            shares=np.ones(1),
            notes=[_IGNORES_RANDOM_TERMS] if len(problem.random) else [],
        )
