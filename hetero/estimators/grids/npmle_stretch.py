"""How a grid's points give way to the parameters of nests and of the scale.

Those parameters multiply tastes: choices within a nest see them over 1 - rho. Unless the grid stretches to undo that,
its bumps seem to tell rho, whose standard error is then many times too small.
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, transposed
from hetero.estimators.core.problem import Problem
from hetero.inference.influence import invert_curvature
from hetero.likelihood.blocks import Block
from hetero.likelihood.evaluation import Evaluation
from hetero.likelihood.maximize import Bounds, Optimum
from hetero.likelihood.posterior import bayes
from hetero.likelihood.shared_path import outer_sums
from hetero.likelihood.type_table import Table

_LEAST_REACH = 0.05  # standardised


class Stretch(NamedTuple):
    """Slopes in the Q coefficients, which are zero for those of utility. D is the number of random terms."""

    at_origin: Array  # (D, Q)
    by_taste: Array  # (D, D, Q) how they grow with each of a point's tastes
    bounds: Bounds
    reach: Array  # (D,) the distance over which a bound holds points back

    @classmethod
    def of(cls, problem: Problem, table: Table, bounds: Bounds, drift: Array) -> "Stretch":
        """The linear moves of the table's types that best undo the rule's, in a regression of scores on scores.

        The common coefficients help to undo them. The grid follows those by its (D, Q) `drift`, which is taken off.
        """
        random = problem.random
        is_rule = problem.design.is_rule
        common = np.setdiff1d(np.flatnonzero(~is_rule & ~problem.fixed.pinned & ~problem.separated), random)
        places = np.column_stack([np.ones(len(table.types)), table.types[:, random]])
        n_of_points = len(random) * places.shape[1]
        # (M, Q, unknowns) how each unknown moves each type.
        moves = np.zeros((len(places), problem.size, n_of_points + len(common)))
        for number, term in enumerate(random):
            moves[:, term, number * places.shape[1] : (number + 1) * places.shape[1]] = places
        moves[:, common, n_of_points + np.arange(len(common))] = 1.0
        pulls = transposed(moves) @ _score_products(problem, table)
        solved = -np.linalg.lstsq((pulls @ moves).sum(axis=0), pulls.sum(axis=0) * is_rule, rcond=None)[0]
        slopes = solved[:n_of_points].reshape(len(random), places.shape[1], -1)
        at_origin = slopes[:, 0] - drift[:, common] @ solved[n_of_points:]
        variances = np.diag(np.atleast_2d(np.cov(places[:, 1:].T, aweights=np.exp(table.log_prior[0]), ddof=0)))
        return cls(at_origin, slopes[:, 1:], bounds, np.maximum(np.sqrt(variances), _LEAST_REACH))

    def slopes(self, tastes: Array) -> Array:
        """(D, M, Q) of these points. One that is on a bound stays there, and those near it are held back."""
        slopes = self.at_origin[:, None] + tastes @ self.by_taste
        for term, (lower, upper) in enumerate(zip(*self.bounds, strict=True)):
            free = slopes[term].copy()
            for bound in (lower, upper):
                if np.isfinite(bound):
                    gaps = bound - tastes[:, term]
                    on_bound = free + np.outer(gaps, self.by_taste[term, term])
                    nearness = np.exp(-np.abs(gaps) / self.reach[term]) * (1 - np.abs(gaps) / (upper - lower))
                    slopes[term] -= nearness[:, None] * on_bound
        return slopes


def _score_products(problem: Problem, table: Table) -> Array:
    """(M, Q, Q) the outer products of consumers' scores under each type, summed with their posteriors."""

    def of_block(block: Block, evaluation: Evaluation) -> Array:
        weights = bayes(evaluation.log_likelihood, table.log_prior)[0] * block.design.weights[:, None]
        return outer_sums(evaluation.scores, weights)

    return np.sum([part for _, part in problem.likelihood.map(of_block, table.types, "scores")], axis=0)


def without_excess_curvature(problem: Problem, optimum: Optimum) -> Optimum:
    """What rigidity the stretch leaves can only add to the curvature in the rule's parameters.

    In a likelihood, that curvature equals the variance of the scores. So where it is larger, the variance replaces it.
    """
    point = optimum.point
    assert point.curvature is not None and point.scores is not None
    weights = problem.design.weights
    curvature = point.curvature.copy()
    for position in np.flatnonzero(problem.design.is_rule & ~problem.fixed.flags):
        free = ~optimum.held
        free[position] = True
        direction = invert_curvature(curvature, free)[0][:, position]
        if direction[position] > 0:
            # Both with the other parameters solved out.
            solved_curvature = 1 / direction[position]
            scores = point.scores[weights > 0] @ direction * solved_curvature
            variance = (scores**2 / weights[weights > 0]).sum()
            curvature[position, position] -= max(solved_curvature - variance, 0.0)
    return optimum._replace(point=point._replace(curvature=curvature))
