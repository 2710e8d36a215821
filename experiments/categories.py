"""A simulated category of a store, in which every product has a taste of its own. Any release can build it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

import hetero

WEEKS = 52
PRICE = -2.0
FACTORS = 3
LOADING = 0.7  # their standard deviation
OWN_SPREAD = 1.0
BUYING = 0.25  # the share of occasions with a purchase


class Category(NamedTuple):
    model: hetero.Model
    panel: hetero.Panel
    spreads: np.ndarray  # of the products' tastes


def category(households, products, seed=0, factors=FACTORS):
    generator = np.random.default_rng(seed)
    usual_prices = generator.uniform(1.0, 2.0, products)
    prices = usual_prices * generator.uniform(0.7, 1.1, (WEEKS, products))
    loadings = LOADING * generator.standard_normal((products, factors))
    means = -PRICE * usual_prices + 0.5 * generator.standard_normal(products)
    tastes = means + generator.standard_normal((households, factors)) @ loadings.T
    tastes += OWN_SPREAD * generator.standard_normal((households, products))

    totals = np.exp(tastes) @ np.exp(PRICE * prices).T
    level = optimize.brentq(lambda level: np.mean(1 / (1 + np.exp(-level) / totals)) - BUYING, -30, 30)
    chosen = []
    for week in range(WEEKS):
        utility = np.column_stack([np.zeros(households), level + tastes + PRICE * prices[week]])
        chosen.append((utility + generator.gumbel(size=utility.shape)).argmax(axis=1))

    week, product = (ids.ravel() for ids in np.indices(prices.shape))
    offers = pd.DataFrame({"market": week, "product": product + 1, "price": prices.ravel(), "firm": product % 5 + 1})
    week, household = (ids.ravel() for ids in np.indices((WEEKS, households)))
    choices = pd.DataFrame({"consumer": household, "market": week, "product": np.ravel(chosen)})
    model = hetero.Model("price + C(product)", "C(product)", price="price")
    spreads = np.sqrt((loadings**2).sum(axis=1) + OWN_SPREAD**2)
    return Category(model, hetero.Panel.from_markets(offers, choices, outside=0), spreads)
