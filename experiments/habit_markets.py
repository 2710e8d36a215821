"""Simulated markets with habit, a past that nobody saw, and prices that rise with the demand shocks."""

import numpy as np
import pandas as pd
from scipy.special import softmax

import hetero

MEANS = {"Intercept": 0.5, "price": -1.5, "size": 0.3}
HABIT = 1.0
INCOME_SLOPE = 0.2  # of the price coefficient
SPREAD = 0.8  # of the taste for size
_POPULATION = 4000  # whose choice probabilities give the store's shares
_UNSEEN_PERIODS = 20


def habit_markets(seed, consumers=200, periods=20, towns=1, products=4, store_shares=True, habit=HABIT):
    """Each town has a market in each period, and its own `consumers`. `cost` shifts a product's own price."""
    generator = np.random.default_rng(seed)
    sizes = np.linspace(-1, 1, products)
    population = max(_POPULATION, consumers) if store_shares else consumers
    offers = []
    choices = []
    people = []
    for town in range(towns):
        income = generator.integers(-1, 2, population)
        for_price = MEANS["price"] + INCOME_SLOPE * income
        for_size = generator.normal(MEANS["size"], SPREAD, population)
        ids = town * consumers + np.arange(consumers)
        people.append(pd.DataFrame({"consumer": ids, "income": income[:consumers], "town": town}))
        last = np.full(population, -1)
        for period in range(-_UNSEEN_PERIODS, periods):
            cost, shock = generator.standard_normal((2, products))
            price = 1.0 + 0.3 * cost + 0.15 * shock
            utilities = MEANS["Intercept"] + 0.3 * shock + np.outer(for_price, price) + np.outer(for_size, sizes)
            utilities += habit * (last[:, None] == np.arange(products))
            chances = softmax(np.pad(utilities, ((0, 0), (0, 1))), axis=1)  # no purchase comes last
            chosen = (chances.cumsum(axis=1)[:, :-1] < generator.random((population, 1))).sum(axis=1)
            last = np.where(chosen == products, last, chosen)
            if period < 0:
                continue
            market = period * towns + town
            columns = {"size": sizes, "price": price, "cost": cost, "xi": 0.3 * shock}
            if store_shares:
                columns["share"] = chances.mean(axis=0)[:-1]
            offers.append(pd.DataFrame({"market": market, "product": 1 + np.arange(products), **columns}))
            labels = (chosen[:consumers] + 1) % (products + 1)
            choices.append(pd.DataFrame({"consumer": ids, "market": market, "product": labels}))
    table = pd.concat(offers, ignore_index=True)
    table["brand"] = (table["product"] - 1) // 2
    return hetero.Panel.from_markets(table, pd.concat(choices), pd.concat(people), outside=0)
