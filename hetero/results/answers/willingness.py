"""Willingness to pay: a taste over the marginal utility of money."""

import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hetero.arrays import Array, segment_ids
from hetero.data.tables import Tables
from hetero.errors import HeteroWarning, IdentificationWarning, ModelError, listing, percent, setting, warn_of
from hetero.files.columns import numbers
from hetero.markets.accuracy import (
    EACH_PAYMENT,
    PAYMENTS,
    Figures,
    Measures,
    Precision,
    pooled,
    posterior_figures,
    settled_measures,
)
from hetero.markets.population import Population
from hetero.model.curves import TermCurve
from hetero.model.encoding import Encoding
from hetero.model.term_options import stated_bounds
from hetero.results.agents import Combinations
from hetero.results.contract import MethodInfo
from hetero.results.estimate_tables import WTP, WTP_SPREAD, with_intervals
from hetero.results.fitted_markets import fitted_terms
from hetero.results.own_tastes import OwnTastes
from hetero.results.tastes import Tastes

QUANTILES = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}
_COLUMNS = ["mean", *QUANTILES]
_DECIDED = 0.1  # of a figure, or of the interquartile range if that is larger
_NEGLIGIBLE = 1e-9  # share of the consumers
_REMEDY = "For a mean, keep the price coefficient from zero with the model's bounds, or use Parametric(space='wtp')."

Shape = Literal["discrete", "continuous", "normal"]
Points = tuple[Array, Array]  # (M, K) tastes and their (M,) shares


class Money(NamedTuple):
    """The one term that price enters, and its value for one unit of price."""

    encoding: Encoding
    term: int
    slope: float

    @classmethod
    def of(cls, encoding: Encoding, tables: Tables) -> "Money":
        if (price := encoding.model.price) is None:
            raise ModelError(
                f"Willingness to pay needs to know the price column. Give the model {setting('price', '...')}."
            )
        slopes = TermCurve(fitted_terms(encoding), tables.products, price).common_slopes(
            numbers(tables.products[price])
        )
        if slopes is None or slopes.size != 1:
            raise ModelError(
                f"Price enters through {listing(encoding.terms[term] for term in encoding.priced)}, so willingness to "
                "pay differs between products or consumers. Use fit.market(label).willingness_to_pay(attribute)."
            )
        return cls(encoding, int(encoding.priced[0]), float(slopes.item()))

    @property
    def name(self) -> str:
        return self.encoding.terms[self.term]

    @property
    def others(self) -> pd.Index:
        return pd.Index(self.encoding.utility_terms, name="term").delete(self.term)

    def payments(self, tastes: Array) -> Array:
        """(A, others). Whoever does not mind price would pay any amount for what they like."""
        worth = -self.slope * tastes[:, [self.term]]
        others = np.delete(tastes[:, : len(self.encoding.utility_terms)], self.term, axis=1)
        return np.divide(
            others, worth, out=np.where(others > 0, np.inf, np.where(others < 0, -np.inf, 0.0)), where=worth > 0
        )


def undeterred_share(population: Population, encoding: Encoding, tables: Tables) -> float:
    """Of the consumers whose price coefficient is zero or more. Zero if price has no single one."""
    try:
        money = Money.of(encoding, tables)
    except ModelError:
        return 0.0
    undeterred = population.weights @ (money.slope * population.tastes[:, money.term] >= 0)
    return float(np.average(undeterred / population.weights.sum(axis=1), weights=tables.weights))


class PriceTaste(NamedTuple):
    """What the distribution of the price coefficient means for ratios to it."""

    money: Money
    shape: Shape
    bound: float  # the one on the side of zero, in the data's units, or infinite
    edge: float  # from here to the bound, a coefficient counts as piled up against it

    @classmethod
    def of(cls, money: Money, shape: Shape, tastes: Tastes, method_bounds: Any) -> "PriceTaste":
        encoding = money.encoding
        side = 1 if money.slope > 0 else 0
        bound = np.inf
        if money.term in encoding.random:
            bound = stated_bounds(encoding, method_bounds)[side][list(encoding.random).index(money.term)]
        edge = bound - np.sign(money.slope) * _NEGLIGIBLE
        for curve in tastes.normals.link.curves if isinstance(tastes, OwnTastes) else ():
            if curve.term == money.term and curve.shape == "bounded" and np.isfinite(bound):
                edge = curve(np.array([bound]))[0][0]  # the bend is smooth, so nobody is quite at the bound
        return cls(money, shape, bound / encoding.scale[money.term], edge / encoding.scale[money.term])

    def is_piled(self, tastes: Array) -> Array:
        return np.isfinite(self.bound) & (self.money.slope * (tastes[:, self.money.term] - self.edge) >= 0)

    def payments(self, tastes: Array, piled_factor: float = 1.0) -> Array:
        """With the coefficients that are piled up against the bound multiplied by a factor."""
        tastes = tastes.copy()
        tastes[self.is_piled(tastes), self.money.term] *= piled_factor if self.bound else 0.0
        return self.money.payments(tastes)

    def why_no_mean(self, tastes: Array, shares: Array) -> str:
        """Empty if there is one."""
        shares = shares / shares.sum()
        if self.bound == 0 and (share := shares[self.is_piled(tastes)].sum()) > _NEGLIGIBLE:
            return (
                f"The price coefficient of {percent(share)} of the consumers is at its bound of zero, so willingness "
                "to pay has no mean."
            )
        if (share := shares[self.money.slope * tastes[:, self.money.term] >= 0].sum()) > _NEGLIGIBLE:
            return f"Price does not deter {percent(share)} of the consumers, so willingness to pay has no mean."
        if self.shape == "normal":
            return "A normal price coefficient comes arbitrarily near zero, so willingness to pay has no mean."
        return ""


def ratio_of_means(money: Money, coefficients: pd.DataFrame, covariance: pd.DataFrame, degrees: int) -> pd.DataFrame:
    price = coefficients.loc[money.name]
    others = money.others
    has_errors = not np.isnan(price["std_error"])
    highest = price[["lower", "upper"]] if has_errors else price[["estimate"]]
    if not (money.slope * highest).max() < 0:
        message = (
            f"The mean price coefficient ({money.slope * price['estimate']:.3g}) is not clearly negative, so ratios "
            "to it and their intervals mean little."
        )
        warnings.warn(message, IdentificationWarning, stacklevel=4)
    ratios = -coefficients.loc[others, "estimate"].to_numpy() / price["estimate"]
    variances = np.diag(covariance.loc[others, others]) + 2 * ratios * covariance.loc[others, money.name].to_numpy()
    variances = variances + ratios**2 * price["std_error"] ** 2
    errors = np.sqrt(np.maximum(variances, 0)) / abs(price["estimate"] * money.slope)
    if has_errors:  # an infinite error leaves its covariances undefined
        errors = np.where(np.isnan(errors), np.inf, errors)
    return pd.DataFrame(with_intervals(ratios / money.slope, errors, degrees), others)


def as_estimated(money: Money, parameters: pd.DataFrame, degrees: int) -> pd.DataFrame:
    """Of a fit in willingness-to-pay space."""
    terms = money.others[[WTP + term in parameters.index for term in money.others]]
    means, spreads = (
        parameters.reindex(kind + terms, fill_value=0.0).to_numpy() / money.slope for kind in (WTP, WTP_SPREAD)
    )
    columns = with_intervals(means[:, 0], np.abs(means[:, 1]), degrees)
    return pd.DataFrame(columns | dict(zip(["spread", "spread_std_error"], np.abs(spreads).T, strict=True)), terms)


def _pooled(population: Population, tables: Tables, n_terms: int) -> Points:
    shares = tables.weights / population.weights.sum(axis=1) @ population.weights
    if (shares < 0).any():
        raise ModelError("Agents with negative weights have no quantiles. Use the kind 'ratio', or BLP's own nodes.")
    return population.tastes[:, :n_terms], shares


def population_points(
    info: MethodInfo, tastes: Tastes, tables: Tables, population: Population, continuum: OwnTastes | None, level: int
) -> Points | None:
    """The population's tastes and their shares, at one level of accuracy."""
    if not (tastes.encoding.traits or getattr(tastes, "share_model", None) is not None):
        if level == 0:
            return tastes.type_tastes, tastes.shares
        if continuum is not None:
            return continuum.finer_population(level)
    elif info.estimates_distribution:
        if continuum is not None:
            return continuum.finer_population(level)
        if level == 0:
            cells = Combinations(tastes.encoding, tables, tastes.prior(tables))
            return cells.tastes(tastes.types), tables.weights @ cells.weights.tocsr()
    agents = population.at_level(level)
    return None if agents is None else _pooled(agents, tables, len(tastes.encoding.terms))


def distribution(price: PriceTaste, points: Callable[[int], Points | None], precision: Precision) -> pd.DataFrame:
    """The population's mean and quantiles."""

    def measure(level: int) -> Measures | None:
        found = points(level)
        return None if found is None else {PAYMENTS: _summarised(price, *found, precision)}

    measures, settled = settled_measures(measure)
    found = points(settled.level)
    assert found is not None
    values = measures[PAYMENTS].values.reshape(len(price.money.others), len(_COLUMNS))
    table = pd.DataFrame(values, price.money.others, _COLUMNS)
    if reason := price.why_no_mean(*found):
        warnings.warn(f"{reason} Use the median. {_REMEDY}", IdentificationWarning, stacklevel=3)
    warn_of([*_bound_doubts(price, *found, table), *settled.doubts.values()], stacklevel=4)
    return table


def _summarised(price: PriceTaste, tastes: Array, shares: Array, precision: Precision, factor: float = 1.0) -> Figures:
    """For each term in turn, the figures of `_COLUMNS`. `factor` is that of `PriceTaste.payments`."""
    has_mean = not price.why_no_mean(tastes, shares)
    payments = price.payments(tastes[shares > 0], factor).T
    shares = shares[shares > 0] / shares.sum()
    levels = np.array(list(QUANTILES.values()))
    # A quantile's error is that of the share of consumers below it.
    step = np.sqrt(levels * (1 - levels) / precision.consumers)
    around = np.clip([levels, levels - step, levels + step], 0, 1)
    values, errors = np.full((2, len(payments), len(_COLUMNS)), np.nan)
    for term, paid in enumerate(payments):
        quantiles, below, above = _quantiles(paid, shares, around, price.shape != "discrete")
        values[term, 1:] = quantiles
        with np.errstate(invalid="ignore"):  # quantiles may be infinite
            errors[term, 1:] = np.fmax((above - below) / 2, precision.relative * np.abs(quantiles))
    if has_mean:
        values[:, 0], errors[:, 0] = precision.averages(np.nan_to_num(payments, posinf=0, neginf=0), shares)
    return Figures(values.ravel(), errors.ravel())


def _bound_doubts(price: PriceTaste, tastes: Array, shares: Array, table: pd.DataFrame) -> list[HeteroWarning]:
    """A figure is the bound's if it is infinite, or would move much were the bound half as far from zero."""
    share = shares[price.is_piled(tastes)].sum() / shares.sum()
    if share <= _NEGLIGIBLE:
        return []
    halved = _summarised(price, tastes, shares, Precision(np.inf), factor=0.5).values.reshape(table.shape)
    with np.errstate(invalid="ignore"):  # quantiles may be infinite
        sizes = table.abs().clip(lower=(table["75%"] - table["25%"]), axis=0)
        is_decided = np.isinf(table) | ((table - halved).abs() > _DECIDED * sizes)
    if not is_decided.any(axis=None):
        return []
    message = (
        f"The bound on the price coefficient, and not the data, decides {listing(table.columns[is_decided.any()])} of "
        f"the willingness to pay for {listing(table.index[is_decided.any(axis=1)])}: {percent(share)} of the "
        "consumers are at that bound. Try other bounds, or use Parametric(space='wtp')."
    )
    return [IdentificationWarning(message)]


def by_consumer(price: PriceTaste, population: Population, points: Points) -> pd.DataFrame:
    """Each one's posterior mean, or else their median. `points` are the population's, at the first level."""
    n_terms = len(price.money.encoding.terms)
    of_agents = (population.tastes[:, :n_terms], population.weights.sum(axis=0))
    if reason := price.why_no_mean(*points) or price.why_no_mean(*of_agents):
        warnings.warn(f"{reason} These are the consumers' medians. {_REMEDY}", IdentificationWarning, stacklevel=3)

    def measure(level: int) -> Measures | None:
        if (agents := population.at_level(level)) is None:
            return None
        payments = price.payments(agents.tastes[:, :n_terms])
        summary = _posterior_median if reason else posterior_figures
        return pooled([{EACH_PAYMENT: summary(agents.weights, paid[agents.weights.indices])} for paid in payments.T])

    others = price.money.others.rename(None)
    if others.empty:
        return pd.DataFrame(index=population.consumers.index, columns=others, dtype=float)
    with np.errstate(invalid="ignore"):  # payments may be infinite
        measures, settled = settled_measures(measure)
    warn_of(settled.doubts.values(), stacklevel=4)
    return pd.DataFrame(measures[EACH_PAYMENT].values.reshape(len(others), -1).T, population.consumers.index, others)


def _quantiles(values: Array, shares: Array, levels: Array, is_continuous: bool) -> Array:
    """Points that stand for a continuum each have half of their mass on either side."""
    distinct, position = np.unique(values, return_inverse=True)
    mass = np.bincount(position, shares)
    exact = distinct[np.searchsorted(np.cumsum(mass), levels - 1e-12).clip(max=len(mass) - 1)]
    if not is_continuous:
        return exact
    with np.errstate(invalid="ignore"):
        between = np.interp(levels, np.cumsum(mass) - mass / 2, distinct)
    return np.where(np.isfinite(between), between, exact)


def _posterior_median(weights: sparse.csr_array, values: Array) -> Figures:
    """As `posterior_figures`. The spread is half the distance between the quantiles that it has in a normal."""
    consumer = segment_ids(weights.indptr)
    order = np.lexsort((values, consumer))
    cumulative = np.cumsum((weights.data / weights.sum(axis=1)[consumer])[order])
    levels = np.arange(weights.shape[0]) + np.array([[0.16], [0.5], [0.84]])
    below, median, above = values[order[np.searchsorted(cumulative, levels - 1e-9)]]
    return Figures(median, np.nan_to_num((above - below) / 2, nan=np.inf))
