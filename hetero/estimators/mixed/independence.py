"""A check of independent tastes: if they are, the consumers' posteriors together show no correlation either."""

from itertools import combinations

import numpy as np

from hetero.estimators.core.problem import Problem
from hetero.estimators.core.solution import Solution

_WORTH_A_NOTE = 0.3
_SIGNIFICANT = 3.0  # standard errors


def independence_notes(problem: Problem, solution: Solution) -> list[str]:
    """Names the pair of random terms whose correlation is strongest, if it is clear."""
    weights, tastes = problem.design.weights / problem.design.weights.sum(), solution.table.types[:, problem.random]
    pooled = weights @ solution.posterior
    centred = tastes - pooled @ tastes
    standard, found = centred / np.sqrt(pooled @ centred**2).clip(1e-12), {}
    for pair in combinations(range(len(problem.random)), 2):
        products = standard[:, pair].prod(axis=1)
        by_consumer = solution.posterior @ products - solution.shares @ products
        mean = weights @ by_consumer
        if abs(mean) > max(_WORTH_A_NOTE, _SIGNIFICANT * np.linalg.norm(weights * (by_consumer - mean))):
            found[pair] = mean
    if not found:
        return []
    pair = max(found, key=lambda own: abs(found[own]))
    first, second = (problem.encoding.random_names[term] for term in pair)
    return [
        f"The tastes for '{first}' and '{second}' are taken as independent, but the consumers' choices show a "
        f"correlation of {found[pair]:.2f}. Predicted market shares can then be far off. Try correlated=True."
    ]
