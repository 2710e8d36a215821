"""Prices for the weeks in which a product was on the shelf and nobody bought it.

A price is seen only with a purchase, so seen prices are too often low (Erdem, Keane and Sun, 1999). Copying them to the
other weeks keeps the price coefficient too small, and giving those weeks the regular price makes it too large, since
some had a promotion. So an unseen price is drawn from the product's seen ones, each weighted by the odds that a week at
that price passes without a buyer. Those odds come from how the number of buyers varies with the price.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array

_DONORS = 20  # seen prices, the nearest in time, among which one is drawn
_FEWEST_PAIRS = 20  # of stores that sold a product in the same week, to tell whether they share prices
_SHARED = 0.8  # the correlation from which they do. Below it, a draw is less biased than another store's price
_ELASTICITY_PRIOR = 5.0  # a standard deviation around zero, which matters only if the data say next to nothing


class Filled(NamedTuple):
    prices: Array
    is_drawn: Array  # and not seen at any store
    correlation: float  # of prices between stores
    elasticity: float  # of the number of buyers, behind the draws
    std_error: float


def fill_prices(shelf: pd.DataFrame, seed: int) -> Filled:
    """`shelf` has `product`, `week`, `store`, the market's `shoppers`, the `buyers`, and `price` if there were any."""
    shelf = shelf.assign(product=pd.factorize(shelf["product"])[0], log_price=np.log(shelf["price"]))
    levels = _store_levels(shelf.dropna())[shelf["store"]].to_numpy()
    shelf["log_price"] -= levels
    correlation = _correlation_between_stores(shelf.dropna())
    keys = ["product", "week"] if correlation >= _SHARED else ["product", "week", "store"]
    groups = shelf.groupby(keys)
    # One row for each price that was set, sorted by product and week.
    posted = groups.agg({"log_price": "median", "buyers": "sum", "shoppers": "sum"}).reset_index()
    is_unseen = posted["log_price"].isna().to_numpy()
    seen = posted[~is_unseen]
    weights, elasticity, std_error = _odds_of_no_buyer(seen)
    log_prices = posted["log_price"].to_numpy(copy=True)
    log_prices[is_unseen] = seen["log_price"].to_numpy()[
        _donors(posted["product"].to_numpy(), is_unseen, weights, seed)
    ]
    row = groups.ngroup().to_numpy()
    prices = shelf["price"].fillna(pd.Series(np.exp(log_prices[row] + levels), shelf.index))
    return Filled(prices.to_numpy(), is_unseen[row], correlation, elasticity, std_error)


def _store_levels(sold: pd.DataFrame) -> pd.Series:
    """By how much each store is dearer, in logs, than others that sold the same product in the same week."""
    store, names = pd.factorize(sold["store"])
    product_week = sold.groupby(["product", "week"]).ngroup().to_numpy()
    n_stores = np.bincount(product_week)[product_week]
    compared = np.bincount(store, n_stores > 1) + 5  # which pulls a store with few comparisons toward the others
    log_prices = sold["log_price"].to_numpy()
    levels = np.zeros(len(names))
    for _ in range(20):
        common = np.bincount(product_week, log_prices - levels[store])[product_week] / n_stores
        levels = np.bincount(store, (log_prices - common) * (n_stores > 1)) / compared
    return pd.Series(levels, names)


def _correlation_between_stores(sold: pd.DataFrame) -> float:
    """Of a product's price in the same week. It is near one within a chain, and zero if the data cannot tell."""
    here = sold["log_price"] - sold.groupby("product")["log_price"].transform("mean")
    other = here.groupby([sold["product"], sold["week"]]).shift()
    pairs = pd.DataFrame({"here": here, "other": other}).dropna()
    return float(pairs.corr(min_periods=_FEWEST_PAIRS).fillna(0).to_numpy()[0, 1])


def _odds_of_no_buyer(seen: pd.DataFrame) -> tuple[Array, float, float]:
    """At each seen price, in a market of the product's usual size; and the elasticity, with its standard error.

    Buyers are Poisson with the mean shoppers * level[product] * price ** elasticity, and seen only if there is one.
    """
    product = seen["product"].to_numpy()
    by_product = seen.groupby("product")
    # A price that was mistyped should neither set the elasticity nor be drawn again and again.
    low, high = (by_product["log_price"].transform("quantile", share) for share in (0.05, 0.95))
    log_price = (seen["log_price"].clip(low, high) - by_product["log_price"].transform("mean")).to_numpy()
    usual_shoppers = by_product["shoppers"].transform("mean")
    size = np.log(seen["shoppers"] / usual_shoppers).to_numpy()
    buyers = seen["buyers"].to_numpy()
    levels = np.log(by_product["buyers"].mean().to_numpy())
    elasticity = 0.0
    for _ in range(40):  # Newton's steps, with the levels solved out
        rate = np.exp(size + levels[product] + elasticity * log_price)
        mean = rate / -np.expm1(-rate)
        variance = np.maximum(mean * (1 + rate - mean), 1e-12)
        totals = np.bincount(product, variance)
        centres = np.bincount(product, variance * log_price) / totals
        within = log_price - centres[product]
        information = variance @ within**2 + _ELASTICITY_PRIOR**-2
        step = np.clip(((buyers - mean) @ within - elasticity / _ELASTICITY_PRIOR**2) / information, -1, 1)
        levels += np.clip(np.bincount(product, buyers - mean) / totals - centres * step, -1, 1)
        levels = np.maximum(levels, -10)  # of a product that never had two buyers at once
        elasticity += step
    rate = np.minimum(np.exp(levels[product] + elasticity * log_price), 500)
    return 1 / np.expm1(rate), float(elasticity), float(information**-0.5)


def _donors(product: Array, is_unseen: Array, weights: Array, seed: int) -> Array:
    """For each unseen row, the position of one among the seen rows of its product."""
    ends = np.cumsum(np.bincount(product[~is_unseen]))
    end = ends[product[is_unseen]]
    start = np.append(0, ends)[product[is_unseen]]
    nearest = np.cumsum(~is_unseen)[is_unseen]
    first = np.maximum(np.minimum(nearest - _DONORS // 2, end - _DONORS), start)
    candidates = first[:, None] + np.arange(_DONORS)
    chances = np.cumsum(np.where(candidates < end[:, None], weights.take(candidates, mode="clip"), 0.0), axis=1)
    draws = np.random.default_rng(seed).random(len(first)) * chances[:, -1]
    return first + (chances < draws[:, None]).sum(axis=1)
