"""Where a search for product tastes starts: at the plain logit, with the factors that consumers' choices show."""

from collections.abc import Callable

import numpy as np

from hetero.arrays import Array
from hetero.estimators.core.integration.taste_distribution import Distribution
from hetero.estimators.core.pilot import START_SPREAD
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.products.rare import RareProducts
from hetero.own_draws.pattern import Pattern

_PRODUCT_SPREAD = 1.0
_LONGEST_LOADINGS = 1.5  # of one taste, beside its own spread
_LEAST_REVEALED = 0.3  # the spread of a taste's posterior means, beside its own


def independent_start(distribution: Distribution, rare: RareProducts) -> Array:
    """The plain logit may give a rare product an infinite taste or slope, and the start does not."""
    problem = distribution.problem
    products = rare.products
    coefficients = problem.logit.copy()
    is_shrunk = np.isin(problem.design.coefficient_term, rare.terms)
    coefficients[is_shrunk & (problem.design.coefficient_trait > 0)] = 0.0
    is_infinite = problem.separated[products]
    if not is_infinite.all():
        coefficients[products[is_infinite]] = coefficients[products[~is_infinite]].min()
    spreads = np.where(np.isin(problem.random, products), _PRODUCT_SPREAD, START_SPREAD)
    return _with_same_odds(problem, products, distribution.start(coefficients, spreads), spreads**2)


def factor_start(
    independent: Array, means: Array, products: Array, n_factors: int, with_pattern: Callable[[Pattern], Distribution]
) -> tuple[Distribution, Array]:
    """From the (N, D) posterior `means` of z at the `independent` start."""
    n_random = means.shape[1]
    problem = with_pattern(Pattern.independent(n_random)).problem
    covariance = np.cov(means, rowvar=False, aweights=problem.design.weights)
    revealed = np.sqrt(np.diag(covariance)) + 1e-9
    values, vectors = np.linalg.eigh(covariance / np.outer(revealed, revealed))
    seen = (vectors * np.sqrt(np.maximum(values - 1, 0.01)))[:, -n_factors:]
    distribution = with_pattern(Pattern.factors(seen @ seen.T + np.eye(n_random), n_factors))

    # Posterior means understate the loadings, and more so the less that choices reveal of a taste.
    loadings = seen / np.maximum(revealed, _LEAST_REVEALED)[:, None]
    loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True) / _LONGEST_LOADINGS, 1.0)
    coefficients, spreads = np.split(independent, [problem.size])
    loadings *= spreads[:, None]
    cells = distribution.pattern.cells_near(loadings @ loadings.T + np.diag(spreads**2))
    return distribution, _with_same_odds(problem, products, np.append(coefficients, cells), (loadings**2).sum(axis=1))


def _with_same_odds(problem: Problem, products: Array, parameters: Array, variances: Array) -> Array:
    """Lowers the products' means by as much as the random terms' added `variances` raise their odds."""
    rises = variances[np.isin(problem.random, products)] / 2
    parameters[products] -= rises if problem.encoding.has_outside else rises - rises.mean()
    return problem.fixed.bounds(len(parameters)).clip(parameters)
