"""Points and weights that stand in for a continuous distribution. Every shape has mean zero and variance one."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from hetero.arrays import Array
from hetero.compute.clock import late_import

HALF_WIDTH = {"uniform": np.sqrt(3), "triangular": np.sqrt(6)}


class Rule(NamedTuple):
    points: Array  # (M, dimensions)
    weights: Array  # (M,)


def sobol(count: int, dimensions: int, seed: int | np.random.Generator) -> Array:
    """Scrambled Sobol points strictly inside the unit cube."""
    engine = late_import("scipy.stats.qmc").Sobol(dimensions, rng=np.random.default_rng(seed))
    return engine.random_base2(max(int(count) - 1, 1).bit_length())[:count] + 2.0**-31


def full_grid(axes: list[Array]) -> Array:
    """Every combination of the axes' values, the last axis changing fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def draws(shapes: list[str], count: int, seed: int | np.random.Generator) -> Rule:
    uniform = sobol(count, len(shapes), seed)
    points = np.column_stack([_quantile(shape, column) for shape, column in zip(shapes, uniform.T, strict=True)])
    return Rule(points, np.full(count, 1 / count))


def evenly_spaced(count: int, reach: float | None = None) -> Rule:
    """For one normal taste. Unlike draws, these leave no gaps in the tails, where a long history would notice them."""
    points = np.linspace(-1, 1, count) * (reach or -special.ndtri(1e-3 / count))
    return Rule(points[:, None], special.softmax(-0.5 * points**2))


def widened(rule: Rule, factors: Array) -> Rule:
    """The same integral, on points that lie farther out by `factors`. Those are 1 where the shape is not normal."""
    points = rule.points * factors
    weights = rule.weights * np.exp(0.5 * (rule.points**2 - points**2).sum(axis=1))
    return Rule(points[weights > 0], weights[weights > 0] / weights.sum())


def _quantile(shape: str, probability: Array) -> Array:
    centred = 2 * probability - 1
    if shape == "uniform":
        return HALF_WIDTH[shape] * centred
    if shape == "triangular":
        return HALF_WIDTH[shape] * np.sign(centred) * (1 - np.sqrt(1 - np.abs(centred)))
    return special.ndtri(probability)


def quadrature(shapes: list[str], nodes: int) -> Rule:
    points, weights = zip(*(_gauss(shape, nodes) for shape in shapes), strict=True)
    product = reduce(np.multiply.outer, weights).ravel()
    kept = product > 0  # far Hermite weights underflow
    return Rule(full_grid(list(points))[kept], product[kept] / product.sum())


def _gauss(shape: str, nodes: int) -> tuple[Array, Array]:
    if shape == "uniform":
        points, weights = special.roots_legendre(nodes)
        return HALF_WIDTH[shape] * points, weights
    if shape == "triangular":  # a Jacobi rule on each side of the peak
        points, weights = special.roots_jacobi(max((nodes + 1) // 2, 2), 1, 0)
        side = HALF_WIDTH[shape] * (points + 1) / 2
        return np.concatenate([-side[::-1], side]), np.concatenate([weights[::-1], weights])
    return special.roots_hermitenorm(nodes)
