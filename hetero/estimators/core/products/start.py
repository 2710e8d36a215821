"""Where a search for product tastes starts: at the plain logit, with the factors that consumers' choices show."""

import numpy as np

from hetero.arrays import Array
from hetero.estimators.core.integration.taste_distribution import Distribution
from hetero.estimators.core.pilot import START_SPREAD
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.products.rare import RareProducts

_PRODUCT_SPREAD = 1.0
_LONGEST_LOADINGS = 1.5  # of one taste
_LEAST_REVEALED = 0.3  # the spread of a taste's posterior modes


def first_guess(distribution: Distribution, rare: RareProducts) -> Array:
    """For a `rotating` pattern."""
    problem = distribution.problem
    n_factors = distribution.pattern.n_factors
    is_product = np.isin(problem.random, rare.products)
    spreads = np.where(is_product, _PRODUCT_SPREAD, START_SPREAD)
    parameters = distribution.start(_finite_logit(problem, rare), spreads)
    loadings = np.zeros((len(spreads), n_factors))
    if n_factors:
        loadings[is_product] = _loadings(problem, rare.products, n_factors)
        parameters[-loadings.size :] = loadings.T.ravel()

    # Variance raises a product's odds, and a lower mean makes up for that.
    rises = (_PRODUCT_SPREAD**2 + (loadings[is_product] ** 2).sum(axis=1)) / 2
    parameters[rare.products] -= rises if problem.encoding.has_outside else rises - rises.mean()
    return problem.fixed.bounds(len(parameters)).clip(parameters)


def _finite_logit(problem: Problem, rare: RareProducts) -> Array:
    """(Q,) the plain logit's coefficients, which may give a rare product an infinite taste or slope."""
    products = rare.products
    coefficients = problem.logit.copy()
    is_shrunk = np.isin(problem.design.coefficient_term, rare.terms)
    coefficients[is_shrunk & (problem.design.coefficient_trait > 0)] = 0.0
    is_infinite = problem.separated[products]
    if not is_infinite.all():
        coefficients[products[is_infinite]] = coefficients[products[~is_infinite]].min()
    return coefficients


def _loadings(problem: Problem, products: Array, n_factors: int) -> Array:
    """(J, factors) from the principal components of the tastes that choices reveal, the largest first."""
    design = problem.design
    bought = design.chosen_attributes()[:, products]
    choices = design.exposure().sum(axis=1)
    expected = np.outer(choices, design.weights @ bought / (design.weights @ choices))
    modes = np.log((bought + 1) / (expected + 1))  # as for Poisson counts whose rates have a gamma distribution
    covariance = np.cov(modes, rowvar=False, aweights=design.weights)
    revealed = np.sqrt(np.diag(covariance)) + 1e-9
    values, vectors = np.linalg.eigh(covariance / np.outer(revealed, revealed))
    seen = (vectors * np.sqrt(np.maximum(values - 1, 0.01)))[:, : -n_factors - 1 : -1]
    seen *= np.where(seen.sum(axis=0) < 0, -1.0, 1.0)
    # The modes understate the loadings, and more so the less that choices reveal of a taste.
    loadings = seen / np.maximum(revealed, _LEAST_REVEALED)[:, None]
    return loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True) / _LONGEST_LOADINGS, 1.0)
