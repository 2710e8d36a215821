"""The solution in which tastes differ only with demographics."""

import numpy as np

from hetero.arrays import Array
from hetero.estimators.core.mean_utilities import Search
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.solution import SharedSolution
from hetero.inference.population import Moments
from hetero.likelihood.type_table import Table


def solve_logit(problem: Problem, iterations: int) -> SharedSolution:
    design = problem.design
    search = Search(
        lambda coefficients: Table.rigid(coefficients[None], problem.size), problem.fixed.bounds(problem.size)
    )
    optimum = problem.pooled.fit(iterations, with_scores=True)
    problem, optimum = problem.match_shares(search, optimum, iterations)

    def moments(coefficients: Array, shift: Array) -> Moments:
        tastes = coefficients[: design.n_terms] + shift + design.demographic_shifts(coefficients)
        return Moments(tastes, np.zeros((1, design.n_terms)), {})

    return SharedSolution(
        problem=problem,
        optimum=optimum,
        moments=moments,
        table=search.table_of(optimum.parameters),
        posterior=np.ones((design.n_consumers, 1)),
        shares=np.ones(1),
    )
