"""Willingness to pay: a taste over the marginal utility of money."""

import warnings
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hetero.arrays import Array, segment_ids
from hetero.data.tables import Tables
from hetero.errors import IdentificationWarning, ModelError, listing, percent, setting
from hetero.files.columns import numbers
from hetero.markets.population import Population
from hetero.model.curves import Curve
from hetero.model.encoding import Encoding
from hetero.results.estimate_tables import WTP, WTP_SPREAD, with_intervals
from hetero.results.fitted_markets import fitted_terms
from hetero.results.tastes import Tastes

QUANTILES = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}
_NEGLIGIBLE = 1e-9  # share of the consumers
_REMEDY = "For a mean, keep the price coefficient from zero with the model's bounds, or use Parametric(space='wtp')."

Shape = Literal["discrete", "continuous", "normal"]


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
        slopes = Curve(fitted_terms(encoding), tables.products, price).common_slopes(numbers(tables.products[price]))
        if slopes is None or len(slopes) != 1:
            raise ModelError(
                f"Price enters through {listing(encoding.terms[term] for term in encoding.priced)}, so willingness to "
                "pay differs between products. Use fit.market(label).willingness_to_pay(attribute)."
            )
        return cls(encoding, int(encoding.priced[0]), float(slopes[0]))

    @property
    def name(self) -> str:
        return self.encoding.terms[self.term]

    @property
    def others(self) -> pd.Index:
        return pd.Index(self.encoding.terms, name="term").delete(self.term)

    def payments(self, tastes: Array) -> Array:
        """(A, others). Whoever does not mind price would pay any amount for what they like."""
        worth, others = -self.slope * tastes[:, [self.term]], np.delete(tastes, self.term, axis=1)
        return np.divide(
            others, worth, out=np.where(others > 0, np.inf, np.where(others < 0, -np.inf, 0.0)), where=worth > 0
        )

    def why_no_mean(self, tastes: Array, shares: Array, is_normal: bool) -> str:
        if (share := shares[self.slope * tastes[:, self.term] >= 0].sum() / shares.sum()) > _NEGLIGIBLE:
            return f"Price does not deter {percent(share)} of the consumers, so willingness to pay has no mean."
        return is_normal * "A normal price coefficient comes arbitrarily near zero, so willingness to pay has no mean."


def ratio_of_means(money: Money, coefficients: pd.DataFrame, covariance: pd.DataFrame, degrees: int) -> pd.DataFrame:
    own, others = coefficients.loc[money.name], money.others
    if not max(money.slope * own["lower"], money.slope * own["upper"]) < 0:
        message = (
            f"The mean price coefficient ({money.slope * own['estimate']:.3g}) is not clearly negative, so ratios "
            "to it and their intervals mean little."
        )
        warnings.warn(message, IdentificationWarning, stacklevel=4)
    ratios = -coefficients.loc[others, "estimate"].to_numpy() / own["estimate"]
    variances = np.diag(covariance.loc[others, others]) + 2 * ratios * covariance.loc[others, money.name].to_numpy()
    errors = np.sqrt(np.maximum(variances + ratios**2 * own["std_error"] ** 2, 0)) / abs(own["estimate"] * money.slope)
    return pd.DataFrame(
        with_intervals(ratios / money.slope, np.where(np.isnan(errors), np.inf, errors), degrees), others
    )


def as_estimated(money: Money, parameters: pd.DataFrame, degrees: int) -> pd.DataFrame:
    """Of a fit in willingness-to-pay space."""
    terms = money.others[[WTP + term in parameters.index for term in money.others]]
    means, spreads = (
        parameters.reindex(kind + terms, fill_value=0.0).to_numpy() / money.slope for kind in (WTP, WTP_SPREAD)
    )
    columns = with_intervals(means[:, 0], np.abs(means[:, 1]), degrees)
    return pd.DataFrame(columns | dict(zip(["spread", "spread_std_error"], np.abs(spreads).T, strict=True)), terms)


def among_consumers(
    money: Money, own: Tastes, tables: Tables, population: Population, shape: Shape, kind: str
) -> pd.DataFrame:
    """The kinds "distribution" and "consumers"."""
    tastes, shares = own.type_tastes, own.shares
    of_agents = population.tastes[:, : len(own.encoding.terms)]
    if own.encoding.traits or getattr(own, "share_model", None) is not None:
        tastes, shares = of_agents, tables.weights / population.weights.sum(axis=1) @ population.weights
    if (shares < 0).any():
        raise ModelError("Agents with negative weights have no quantiles. Use the kind 'ratio', or BLP's own nodes.")
    if reason := money.why_no_mean(tastes, shares, shape == "normal"):
        advice = "Use the median." if kind == "distribution" else "These are the consumers' medians."
        warnings.warn(f"{reason} {advice} {_REMEDY}", IdentificationWarning, stacklevel=3)
    if kind == "distribution":
        return _distribution(money, tastes, shares, not reason, shape != "discrete")
    values = _by_consumer(money, of_agents, population.weights, not reason)
    return pd.DataFrame(values, population.consumers.index, money.others.rename(None))


def _distribution(money: Money, tastes: Array, shares: Array, has_mean: bool, is_continuous: bool) -> pd.DataFrame:
    payments, shares = money.payments(tastes[shares > 0]), shares[shares > 0] / shares.sum()
    levels = np.array(list(QUANTILES.values()))
    rows = [_quantiles(own, shares, levels, is_continuous) for own in payments.T]
    table = pd.DataFrame(np.reshape(rows, (-1, len(levels))), money.others, list(QUANTILES))
    table.insert(0, "mean", shares @ np.nan_to_num(payments, posinf=0, neginf=0) if has_mean else np.nan)
    return table


def _quantiles(values: Array, shares: Array, levels: Array, is_continuous: bool) -> Array:
    """Points that stand for a continuum each have half of their mass on either side."""
    distinct, position = np.unique(values, return_inverse=True)
    mass = np.bincount(position, shares)
    exact = distinct[np.searchsorted(np.cumsum(mass), levels - 1e-12)]
    if not is_continuous:
        return exact
    with np.errstate(invalid="ignore"):
        between = np.interp(levels, np.cumsum(mass) - mass / 2, distinct)
    return np.where(np.isfinite(between), between, exact)


def _by_consumer(money: Money, tastes: Array, weights: sparse.csr_array, has_mean: bool) -> Array:
    """(N, others) the posterior means, or else the medians."""
    payments = money.payments(tastes)
    if has_mean:
        return weights @ np.nan_to_num(payments, posinf=0, neginf=0) / weights.sum(axis=1)[:, None]
    consumer, medians = segment_ids(weights.indptr), np.empty((weights.shape[0], payments.shape[1]))
    shares = weights.data / weights.sum(axis=1)[consumer]
    for column, own in enumerate(payments.T):
        order = np.lexsort((own[weights.indices], consumer))
        middle = np.searchsorted(np.cumsum(shares[order]), np.arange(len(medians)) + 0.5 - 1e-9)
        medians[:, column] = own[weights.indices[order[middle]]]
    return medians
