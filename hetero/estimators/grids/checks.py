"""Signs that a grid, and not the data, decided the result."""

import numpy as np

from hetero.arrays import Array
from hetero.errors import ApproximationWarning, HeteroWarning, IdentificationWarning, listing
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.type_summaries import population_mean, taste_moments
from hetero.likelihood.blocks import Block
from hetero.likelihood.evaluation import Evaluation

_EDGE_MASS = 0.05
_OUTWARD_PULL = 3.0  # standard errors
_COARSE = 0.6  # average posterior weight on a consumer's best point
_UNINFORMED = 0.8  # share of the grid's variance that is left in the posteriors
MOST_TERMS = 6  # random ones that a grid of affordable size can cover


def too_sparse(n_random: int) -> str:
    return f"No grid can cover {n_random} random terms: nearly all of its points are far from every consumer."


def sparseness_warnings(problem: Problem) -> list[HeteroWarning]:
    advice = "Tastes and predictions are poor. Use 'npmle' without a grid or smoothing, or 'parametric'."
    count = len(problem.random)
    return [ApproximationWarning(f"{too_sparse(count)} {advice}")] if count > MOST_TERMS else []


def rigidity_warnings(problem: Problem) -> list[HeteroWarning]:
    """For a grid whose points stay where they are while nests or a scale are estimated: see `Stretch`."""
    rescales = problem.design.is_rule & ~problem.fixed.flags
    rescales[problem.encoding.first_terms] = False  # which concern few of the choices
    names = np.array(problem.encoding.coefficient_names)[rescales]
    message = (
        f"Tastes are rescaled by {listing(names)}, which this grid cannot follow. So the grid helps to decide those "
        "estimates, and their standard errors can be many times too small. Use 'npmle' without a grid, or 'hs'."
    )
    return [ApproximationWarning(message)] if len(names) else []


def peak_weight(problem: Problem, posterior: Array) -> float:
    return float(np.average(posterior.max(axis=1), weights=problem.design.weights))


def is_coarse(problem: Problem, posterior: Array) -> bool:
    return peak_weight(problem, posterior) > _COARSE


def coarseness_warnings(problem: Problem, posterior: Array) -> list[ApproximationWarning]:
    message = (
        "The grid is coarser than the data: most consumers' posteriors sit on a single point. The objective is then "
        "bumpy, and the standard errors are not reliable. Raise points or sobol_points."
    )
    return [ApproximationWarning(message)] if is_coarse(problem, posterior) else []


def prior_warnings(problem: Problem, types: Array, posterior: Array, grid: Array) -> list[IdentificationWarning]:
    variances = taste_moments(problem, types, posterior)[1][:, problem.random]
    left = np.average(variances, axis=0, weights=problem.design.weights)
    names = np.array(problem.encoding.random_names)[left > _UNINFORMED * grid.var(axis=0) + 1e-20]
    message = (
        f"The choices hardly change the uniform prior for {listing(names)}, so the spread reflects the grid and not "
        "the data. The histories may be too short, or the taste may not vary: compare 'parametric'."
    )
    return [IdentificationWarning(message)] if len(names) else []


def edge_warnings(problem: Problem, types: Array, posterior: Array, grid: Array) -> list[ApproximationWarning]:
    """Mass at an edge is harmless if those consumers belong there, so it counts only if they pull outward.

    `grid` (points, random terms) may have more points than the `types`, which are those with mass.
    """
    tastes = types[:, problem.random]
    weights = problem.design.weights
    low = grid.min(axis=0)
    high = grid.max(axis=0)
    band = (high - low) * min(0.5 / len(grid) ** (1 / len(low)), 0.1)
    edges = {"lower": (tastes <= low + band, low, -1), "upper": (tastes >= high - band, high, 1)}
    shares = population_mean(problem, posterior)
    if all((shares @ at_edge).max() <= _EDGE_MASS for at_edge, _, _ in edges.values()):
        return []

    def pulls(block: Block, evaluation: Evaluation) -> Array:
        scores = evaluation.scores[:, problem.random] * posterior[block.consumers, None]
        return np.stack([np.einsum("ikm,mk->ik", scores, at_edge * sign) for at_edge, _, sign in edges.values()], 1)

    outward = weights[:, None, None] * problem.likelihood.gather(problem.likelihood.map(pulls, types, "scores"))
    found = []
    for position, (side, (at_edge, values, _)) in enumerate(edges.items()):
        for index, name in enumerate(problem.encoding.random_names):
            mass = shares @ at_edge[:, index]
            pull = outward[:, position, index]
            if mass > _EDGE_MASS and pull.sum() > _OUTWARD_PULL * np.linalg.norm(pull):
                value = values[index] / problem.encoding.scale[problem.random[index]]
                found.append(
                    ApproximationWarning(
                        f"{mass:.0%} of the posterior mass lies at the {side} edge of the grid for '{name}' "
                        f"({value:.3g}) and pulls beyond it, so tastes are cut off. Widen bounds or grid."
                    )
                )
    return found
