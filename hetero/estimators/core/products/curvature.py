"""The curvatures by which a search for product tastes steps."""

from itertools import combinations

import numpy as np
from scipy.linalg import eigh

from hetero.arrays import Array
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.products.rare import RareProducts
from hetero.own_draws.chains.layout import Layout

_LEANING, _MOST_LEANING = 0.6, 0.7  # on single products' blocks: times the root of the parameters for each consumer
_AT_NO_SPREAD = 0.05  # a spread's curvature, beside that of its mean
_FLOOR = 0.25  # of the scores' variance, which is the curvature if the model is right


def rough_curvature(scores: Array, problem: Problem, layout: Layout, rare: RareProducts) -> Array:
    """The scores' variance. With many parameters for each consumer, it leans on its blocks for single products.

    Those see a common coefficient as it moves the product's mean utility, so that the two can offset each other.
    """
    n_consumers, size = scores.shape
    rooted = scores * np.sqrt(problem.design.weights)[:, None]
    whole = rooted.T @ rooted
    product = layout.product_of_parameter
    by_product = whole * ((product[:, None] == product) & (product >= 0))
    others = np.flatnonzero(rare.mean_attributes.any(axis=0))
    offsets = rare.mean_attributes[:, others]
    by_product[:, others] += by_product[:, rare.products] @ offsets
    by_product[others] += offsets.T @ by_product[rare.products]
    share = min(_LEANING * np.sqrt(size / n_consumers), _MOST_LEANING)
    curvature = (1 - share) * whole + share * by_product
    # At a spread of zero its scores vanish, and the curvature does not.
    curvature[layout.spreads, layout.spreads] += _AT_NO_SPREAD * np.diag(whole)[problem.random]
    return curvature + np.eye(size)


def against_rotation(parameters: Array, problem: Problem, layout: Layout) -> Array:
    """A vast curvature for turning two factors into each other, which changes no taste.

    Zeros among the loadings would do that too, but so weakly that simulation error can hide it.
    """
    n_factors = len(layout.factors)
    n_random = len(problem.random)
    positions = np.arange(len(parameters) - n_factors * n_random, len(parameters)).reshape(n_factors, n_random)
    turns = np.zeros((n_factors * (n_factors - 1) // 2, len(parameters)))
    for turn, (first, second) in zip(turns, combinations(positions, 2), strict=True):
        turn[first] = parameters[second]
        turn[second] = -parameters[first]
    return problem.design.weights.sum() * turns.T @ turns


def floored(curvature: Array, rough: Array, scores: Array, weights: Array, prior_precision: Array) -> Array:
    """Where the data say little, simulation error can take the curvature to zero. The scores have no such error.

    Directions are measured against the `rough` curvature, so that those of rare and of common products stay apart.
    """
    values, vectors = eigh(curvature, rough)
    floor = _FLOOR * (weights @ (scores @ vectors) ** 2 + (prior_precision @ vectors * vectors).sum(axis=0))
    duals = rough @ vectors
    return duals * np.maximum(np.abs(values), floor) @ duals.T
