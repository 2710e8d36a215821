"""Tastes in willingness-to-pay space (Train and Weeks, 2005).

Each taste but that for price is minus the price coefficient times a willingness to pay. The parameters, and any
demographics, describe those two.
"""

from dataclasses import replace

import numpy as np

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.errors import ModelError, listing, setting
from hetero.estimators.core.integration.taste_distribution import Distribution
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.solution import Solution
from hetero.files.columns import numbers
from hetero.inference.population import Moments, Statistics
from hetero.likelihood.integration_rules import Rule, quadrature
from hetero.results.estimate_tables import WTP, WTP_SPREAD

_NODES = 48
_LEAST_PRICE_COEFFICIENT = 0.02  # standardised, at the start
_SAMPLE_ROWS = 1000


def price_term(problem: Problem) -> int:
    """Raises if the model cannot be put in this space."""
    encoding = problem.encoding
    if encoding.model.price is None:
        raise ModelError(f"space='wtp' needs to know the price column. Give the model {setting('price', '...')}.")
    if len(encoding.priced) > 1:
        names = listing(encoding.terms[term] for term in encoding.priced)
        raise ModelError(f"space='wtp' needs price to enter through one term, and it enters through {names}. Keep one.")
    if encoding.rule is not None:
        raise ModelError(
            "space='wtp' takes no nests, scale or habit. Leave space unset, and use the fit's willingness_to_pay()."
        )
    if problem.mean_utilities is not None:
        raise ModelError(
            "With instruments the second step estimates tastes, so space='wtp' does not apply. Leave space unset, and "
            "use the fit's willingness_to_pay()."
        )
    cells = None if problem.clustering is None else problem.clustering.cells
    if encoding.first_stage is not None or not (cells is None or cells.are_private or cells.hold_consumers):
        raise ModelError(
            "space='wtp' takes no control function, and only clusters of whole consumers. Leave space unset, and use "
            "the fit's willingness_to_pay()."
        )
    return int(encoding.priced[0])


def price_sign(problem: Problem) -> int:
    """-1 if the price term falls as price rises, as I(-price) does.

    Its coefficient is then positive, and a willingness to pay in its units has the opposite sign to the taste.
    """
    encoding = problem.encoding
    tables = problem.tables
    term = price_term(problem)
    price = str(encoding.model.price)
    if price in encoding.categories:
        return 1
    products = tables.products.iloc[:_SAMPLE_ROWS]
    prices = numbers(products[price])
    dearer = products.assign(**{price: prices + 1e-6 * np.abs(prices)})
    before, after = (encoding.attribute_values(replace(tables, products=rows))[:, term] for rows in (products, dearer))
    return -1 if after.sum() < before.sum() else 1


def check_wtp(problem: Problem, is_correlated: bool) -> None:
    price = price_term(problem)
    names = np.array(problem.encoding.coefficient_names)
    is_price = problem.design.coefficient_term == price
    if is_price.sum() > 1 and not len(problem.random):
        raise ModelError("With demographics on price, space='wtp' needs a random term. Add one, or leave space unset.")
    # Only a zero means the same in both spaces, and a mean of zero only beside an unrelated price coefficient.
    unclear = problem.fixed.flags & ~is_price
    if not is_correlated and is_price.sum() == 1:
        unclear &= problem.fixed.values != 0
    bounds = np.nan_to_num(problem.stated_bounds(None), posinf=0, neginf=0).any(axis=0)
    unclear[problem.random] |= bounds & ~is_price[problem.random]
    if unclear.any():
        raise ModelError(
            f"The model fixes or bounds the taste for {listing(names[unclear])}, and space='wtp' estimates the "
            "willingness to pay in its place. Remove that restriction, or leave space unset."
        )


def _details(problem: Problem, price: int, of_payments: Moments, population: Statistics) -> dict[str, float]:
    """Rows of `Fit.parameters`, in units of the price term."""
    encoding = problem.encoding
    values = population.statistics(of_payments._replace(details={}))
    values[: problem.size] /= encoding.coefficient_scale / encoding.scale[price]
    values[problem.size :] /= encoding.scale / encoding.scale[price]
    names = encoding.coefficient_names
    terms = problem.design.coefficient_term
    means = {WTP + names[position]: values[position] for position in np.flatnonzero(terms != price)}
    spreads = {WTP_SPREAD + names[term]: values[problem.size + term] for term in problem.random if term != price}
    return means | spreads


def with_payments(problem: Problem, of_logit: Solution) -> Solution:
    """Without random terms, the two spaces hold the same model."""
    price = price_term(problem)
    population = Statistics(problem.design)

    def moments(parameters: Array, shift: Array) -> Moments:
        tastes = of_logit.moments(parameters, shift)
        payments = tastes._replace(mean=tastes.mean / -parameters[price])
        return tastes._replace(details=_details(problem, price, payments, population))

    return replace(of_logit, moments=moments)


class WtpDistribution(Distribution):
    """As a `Distribution` it is that of the price coefficient and the willingness to pay. Its `moments` are tastes'."""

    @cached_property
    def price(self) -> int:  # type: ignore[override]
        return price_term(self.problem)

    @property
    def taste_signs(self) -> Array:
        return np.where(self.problem.random == self.price, self.signs, price_sign(self.problem) * self.signs)

    def start(self, coefficients: Array, spreads: Array) -> Array:
        sign = price_sign(self.problem)
        size = max(-sign * coefficients[self.price], _LEAST_PRICE_COEFFICIENT)
        is_price = self.problem.design.coefficient_term == self.price
        payments = np.where(is_price, coefficients, coefficients / (sign * size))
        payments[self.price] = -sign * size
        return super().start(payments, np.where(self.problem.random == self.price, size / 2, spreads / size))

    @cached_property
    def _population(self) -> Statistics:
        return Statistics(self.problem.design)

    @cached_property
    def _rule(self) -> Rule:
        """For the price coefficient's standardised index."""
        shapes = [shape for shape, term in zip(self.shapes, self.problem.random, strict=True) if term == self.price]
        return quadrature(shapes, _NODES) if shapes else Rule(np.zeros((1, 1)), np.ones(1))

    def _given_price(self, parameters: Array) -> tuple[Array, Array]:
        """(nodes, K) the means and variances at each node of the rule, at average demographics."""
        random = self.problem.random
        factor = self.factor(parameters)
        covariance = factor @ factor.T
        is_price = random == self.price
        slopes = covariance[is_price].sum(axis=0) / np.sqrt(covariance[is_price, is_price].sum() + 1e-300)
        index = parameters[random] + self._rule.points * slopes
        left = np.maximum(np.diag(covariance) - slopes**2, 0)
        size = np.exp(np.minimum(index + left / 2, 100))
        is_log = self.signs != 0
        means = np.tile(parameters[: self.problem.design.n_terms], (len(index), 1))
        variances = np.zeros(means.shape)
        means[:, random] = np.where(is_log, self.origins + self.signs * size, index)
        variances[:, random] = np.where(is_log, size**2 * np.expm1(np.minimum(left, 100)), left)
        return means, variances

    def moments(self, parameters: Array, shift: Array) -> Moments:
        problem = self.problem
        price = self.price
        payments = super().moments(parameters, 0 * shift)
        (means, variances) = self._given_price(parameters)
        weights = self._rule.weights
        shifts = problem.design.demographic_shifts(parameters[: problem.size])
        # With a for the price coefficient and w for a payment, E[a^i w^j], as polynomials in the demographics' shifts.
        by_price = (means[:, price] + shifts[:, price, None]) * weights
        first = by_price @ means + by_price.sum(axis=1, keepdims=True) * shifts
        by_price *= means[:, price] + shifts[:, price, None]
        second = by_price @ (means**2 + variances) + shifts * (
            2 * by_price @ means + shifts * by_price.sum(axis=1)[:, None]
        )
        mean = -first
        variance = np.maximum(second - first**2, 0.0)
        variance[:, ~self._varies] = 0.0
        mean[:, price] = payments.mean[:, price]
        variance[:, price] = payments.variance[0, price]
        details = _details(problem, price, payments, self._population) | self._in_units_of_price(payments.details)
        return Moments(mean + shift, variance, details)

    @cached_property
    def _varies(self) -> Array:
        return np.isin(np.arange(self.problem.design.n_terms), self.problem.random) | (
            self.price in self.problem.random
        )

    def _in_units_of_price(self, details: dict[str, float]) -> dict[str, float]:
        unit = self.problem.encoding.scale[self.price]
        details = dict(details)
        for name in set(self.problem.encoding.random_names) - {self.problem.encoding.terms[self.price]}:
            if (key := f"{name}: mean of log") in details:
                details[key] += np.log(unit)
            if (key := f"{name}: half-width") in details:
                details[key] *= unit
        return details
