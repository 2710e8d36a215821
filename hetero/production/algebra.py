"""Polynomials and cross products. Throughout this package, an array has a row for each variable."""

from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from hetero.arrays import Array

_CHUNK = 20_000
_NEGLIGIBLE = 1e-11  # of the largest eigenvalue of a correlation matrix


@cache
def factors(variables: int, degree: int) -> Array:
    """A row for each monomial up to this degree, naming its factors: 0 is the constant, and 1 the first variable."""
    return np.array(list(combinations_with_replacement(range(variables + 1), degree)))


def monomials(values: Array, degree: int) -> Array:
    with_constant = np.concatenate([np.ones_like(values[:1]), values])
    first, *others = factors(len(values), degree).T
    products = with_constant[first]
    for factor in others:
        products *= with_constant[factor]
    return products


def chunks(size: int) -> list[slice]:
    """So that no polynomial is ever held for all rows."""
    return [slice(start, start + _CHUNK) for start in range(0, size, _CHUNK)]


def mean_products(variables: Callable[[slice], Array], size: int) -> Array:
    return np.sum([chunk @ chunk.T for chunk in map(variables, chunks(size))], axis=0) / size


def centred(values: Array) -> Array:
    return values - values.mean(axis=-1, keepdims=True)


def whitened(values: Array) -> tuple[Array, Array]:
    """Uncorrelated variables of mean 0 and variance 1, without redundant ones, and the values' loadings on them."""
    values = centred(values)
    covariance = values @ values.T / values.shape[1]
    scale = np.sqrt(np.diag(covariance))
    scale = np.where(scale > 1e-9, scale, np.inf)  # a constant, but for rounding
    sizes, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = sizes > _NEGLIGIBLE * max(sizes[-1], 1)
    whitening = (directions[:, kept] / np.sqrt(sizes[kept])).T / scale
    return whitening @ values, covariance @ whitening.T


def solved(products: Array, targets: Array) -> Array:
    """Normal equations in standard units, which may have redundant regressors, such as the square of a dummy."""
    return np.linalg.lstsq(products, targets, rcond=_NEGLIGIBLE)[0]


def slopes(regressors: Array, target: Array) -> Array:
    """By least squares, with a constant."""
    regressors = centred(regressors)
    return solved(regressors @ regressors.T, regressors @ target)


def instrument_strength(regressors: Array, instruments: Array) -> float:
    """Cragg and Donald's statistic: the first-stage F of the worst-predicted combination of the regressors."""
    wanted, size = regressors.shape
    regressors = whitened(regressors)[0]
    instruments = whitened(instruments)[0]
    if min(len(regressors), len(instruments)) < wanted:
        return 0.0
    explained = np.linalg.svd(regressors @ instruments.T / size, compute_uv=False)[-1] ** 2
    return float(explained / max(1 - explained, 1e-12) * (size - len(instruments) - 1) / len(instruments))
