"""Which terms are products' tastes, and how those of rare products are shrunk toward their like."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.data.tables import OUTSIDE, Tables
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


class _Regression(NamedTuple):
    """A ridge regression across products, for one kind of parameter."""

    to_residuals: Array  # a square matrix
    weights: Array
    narrowest: float  # that the prior may be

    @classmethod
    def on(cls, regressors: Array, weights: Array, narrowest: float) -> "_Regression":
        """And on a constant, which alone has no ridge."""
        regressors = np.column_stack([np.ones(len(weights)), regressors])
        ridge = np.diag(np.arange(regressors.shape[1]) > 0)
        weighted = regressors.T * weights
        fitting = regressors @ np.linalg.solve(weighted @ regressors + ridge, weighted)
        return cls(np.eye(len(weights)) - fitting, weights, narrowest)


class RareProducts:
    """A normal prior on each parameter of a product with few buyers, which fades as they come to be enough.

    Its centre is a regression of all products' parameters on their brands, firms and mean attributes. Its width is that
    of the residuals, and counts as given in any one step. A reference level is a last product, with parameters of zero.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.products = products = product_terms(problem)
        tables = problem.tables
        values = problem.encoding.attribute_values(tables)
        is_product = values[:, products] != 0
        if (is_reference := ~is_product.any(axis=1)).any():
            is_product = np.column_stack([is_product, is_reference])
        buyers = _buyers(tables, is_product)
        self._rarity = np.maximum(1 - buyers / ENOUGH_BUYERS, 0.0)
        attributes = (is_product / is_product.sum(axis=0)).T @ (values / problem.encoding.scale)
        attributes[:, products] = 0.0

        with_terms = slice(len(products))
        self.buyers = buyers[with_terms]
        """(J,) how many consumers ever chose each product."""
        self.terms = products[self._rarity[with_terms] > 0]
        """Those that are shrunk."""
        self.mean_attributes = attributes[with_terms]
        """(J, K) of the other terms, over each product's offers."""

        offers = tables.products.iloc[is_product.argmax(axis=0)]
        self._kin = [name for name in _KIN_COLUMNS if name in offers and 1 < offers[name].nunique() < len(offers)]
        varying = attributes[:, attributes.std(axis=0) > 1e-9]
        standard = (varying - varying.mean(axis=0)) / varying.std(axis=0)
        regressors = np.hstack([standard, *(pd.get_dummies(offers[name], dtype=float) for name in self._kin)])
        weights = (buyers + 0.1) / (buyers + ENOUGH_BUYERS)
        # Rare products are so because their means are low, and must not be pulled up to the others'.
        with_rarity = np.column_stack([regressors, self._rarity])
        self._of_means = _Regression.on(with_rarity, np.ones(len(buyers)), _NARROWEST_MEAN)
        self._of_slopes = _Regression.on(regressors, weights, _NARROWEST)
        self._of_spreads = _Regression.on(regressors[with_terms], weights[with_terms], _NARROWEST)

    def prior(self, layout: Layout, parameters: Array) -> Prior:
        kinds = layout.product_parameters.T
        regressions = [self._of_means, *[self._of_slopes] * (len(kinds) - 2), self._of_spreads]
        precision = np.zeros((len(parameters), len(parameters)))
        for positions, (to_residuals, weights, narrowest) in zip(kinds, regressions, strict=True):
            if (positions < 0).any():  # a trait that moves no product's taste
                continue
            slopes = to_residuals[:, : len(positions)]
            variance = max(np.average((slopes @ parameters[positions]) ** 2, weights=weights), narrowest**2)
            precision[np.ix_(positions, positions)] = slopes.T * self._rarity[: len(slopes)] @ slopes / variance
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


def _buyers(tables: Tables, is_product: Array) -> Array:
    """For each column of the (rows, products) flags."""
    records = tables.records
    records = records.take((records.row != OUTSIDE) & (records.times * tables.weights[records.consumer] > 0))
    n_products = is_product.shape[1]
    pairs = np.unique(records.consumer * n_products + is_product.argmax(axis=1)[records.row])
    return np.bincount(pairs % n_products, minlength=n_products).astype(float)
