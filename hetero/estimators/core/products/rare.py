"""Which terms are products' tastes, and how those of rare products are shrunk toward their like."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import listing
from hetero.estimators.core.problem import Problem
from hetero.likelihood.integration_rules import HALF_WIDTH
from hetero.own_draws.chains.layout import Layout

MANY_PRODUCTS = 20  # with a taste each, from which chains are cheaper than weighted draws
ENOUGH_BUYERS = 100  # consumers, from which a product stands on its own
_LEVEL = re.compile(r"([^:\[]+)\[.*\]")
_KIN_COLUMNS = ("brand", "firm")
_NARROWEST_MEAN, _NARROWEST = 1.0, 0.25  # the prior's standard deviation for a mean, and for any other parameter


def product_terms(problem: Problem) -> Array:
    """The random terms that mark the levels of one column: that which has the most."""
    by_column: dict[str, list[int]] = {}
    for term, name in zip(problem.random.tolist(), problem.encoding.random_names, strict=True):
        if (level := _LEVEL.fullmatch(name)) and "]:" not in name:
            by_column.setdefault(level[1], []).append(term)
    return np.array(max(by_column.values(), key=len, default=[]), dtype=np.int64)


def suits_chains(problem: Problem, shapes: list[str], fewest: int = MANY_PRODUCTS) -> bool:
    """For random terms with these `shapes`. The inversion of shares needs weighted draws."""
    products = product_terms(problem)
    of_products = np.array(shapes)[np.isin(problem.random, products)]
    can_serve = problem.mean_utilities is None and (of_products == "normal").all() and not set(shapes) & set(HALF_WIDTH)
    return bool(can_serve and len(products) >= fewest)


class Prior(NamedTuple):
    """At some parameters."""

    value: float  # its log
    gradient: Array
    precision: Array  # (P, P)


def _regression(regressors: Array, weights: Array) -> tuple[Array, Array]:
    """The weights, and the (J, J) matrix that turns values into their residuals. Only the constant has no ridge."""
    regressors = np.column_stack([np.ones(len(weights)), regressors])
    ridge = np.diag(np.arange(regressors.shape[1]) > 0)
    weighted = regressors.T * weights
    return weights, np.eye(len(weights)) - regressors @ np.linalg.solve(weighted @ regressors + ridge, weighted)


class RareProducts:
    """A normal prior on each parameter of a product with few buyers, which fades as they come to be enough.

    Its centre is a ridge regression of all products' parameters on their brands, firms and mean attributes. Its width
    is that of the residuals, and counts as given in any one step.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.products = products = product_terms(problem)
        design = problem.design
        self.buyers = (design.weights > 0) @ (design.chosen_attributes()[:, products] > 0).astype(float)
        """(J,) how many consumers ever chose each product."""
        self._rarity = np.maximum(1 - self.buyers / ENOUGH_BUYERS, 0.0)
        self.terms = products[self._rarity > 0]
        """Those that are shrunk."""

        values = problem.encoding.attribute_values(problem.tables)
        is_product = values[:, products] != 0
        self.mean_attributes = (is_product / is_product.sum(axis=0)).T @ (values / problem.encoding.scale)
        """(J, K) of the other terms, over each product's offers."""
        self.mean_attributes[:, products] = 0.0
        offers = problem.tables.products.iloc[is_product.argmax(axis=0)]
        self._kin = [name for name in _KIN_COLUMNS if name in offers and 1 < offers[name].nunique() < len(products)]
        varying = self.mean_attributes[:, self.mean_attributes.std(axis=0) > 1e-9]
        attributes = (varying - varying.mean(axis=0)) / varying.std(axis=0)
        regressors = np.hstack([attributes, *(pd.get_dummies(offers[name], dtype=float) for name in self._kin)])
        self._for_others = _regression(regressors, (self.buyers + 0.1) / (self.buyers + ENOUGH_BUYERS))
        # Rare products are so because their means are low, and must not be pulled up to the others'.
        self._for_means = _regression(np.column_stack([regressors, self._rarity]), np.ones(len(products)))

    def prior(self, layout: Layout, parameters: Array) -> Prior:
        precision = np.zeros((len(parameters), len(parameters)))
        for kind, positions in enumerate(layout.product_parameters.T):
            has_one = positions >= 0
            weights, to_residuals = self._for_means if kind == 0 else self._for_others
            residuals = to_residuals @ np.where(has_one, parameters[positions], 0.0)
            width = max(np.sqrt(np.average(residuals**2, weights=weights)), _NARROWEST if kind else _NARROWEST_MEAN)
            slopes = to_residuals[np.ix_(has_one, has_one)]
            block = np.ix_(positions[has_one], positions[has_one])
            precision[block] = slopes.T * self._rarity[has_one] @ slopes / width**2
        gradient = -precision @ parameters
        return Prior(float(gradient @ parameters) / 2, gradient, precision)

    @property
    def notes(self) -> list[str]:
        if not len(self.terms):
            return []
        names = np.array(self._problem.encoding.terms)[self.terms]
        alike = f"{', '.join(self._kin)} and attributes" if self._kin else "attributes"
        note = (
            f"{len(names)} product(s) have under {ENOUGH_BUYERS} buyers: {listing(names)}. Their tastes are shrunk "
            f"toward those of products with the same {alike}, and their standard errors include that prior's."
        )
        return [note]
