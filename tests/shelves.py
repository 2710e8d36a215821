"""A simulated category in which every product has a taste of its own, and brands share a part of it."""

import numpy as np
import pandas as pd

import hetero

PRICE = -2.0


def shelves(seed=0, consumers=300, products=20, weeks=20, *, weighted=False, unsold=()):
    """Brands alternate. Brand 1's tastes have the higher mean and spread. Nobody buys the `unsold` products."""
    rng = np.random.default_rng(seed)
    brand = np.arange(products) % 2
    prices = rng.uniform(1, 2, (weeks, products))
    display = rng.random((weeks, products)) < 0.2
    tastes = 2.2 - np.log(products) + 0.6 * brand + (0.8 + 0.5 * brand) * rng.normal(size=(consumers, products))
    tastes += 0.7 * rng.normal(size=(consumers, 1)) * (2 * brand - 1)
    tastes[:, [product - 1 for product in unsold]] = -np.inf
    utility = np.pad(tastes[:, None] + PRICE * prices + 0.5 * display, ((0, 0), (0, 0), (1, 0)))
    chosen = (utility + rng.gumbel(size=utility.shape)).argmax(axis=2)

    week, product = (ids.ravel() for ids in np.indices(prices.shape))
    offers = pd.DataFrame({"market": week, "product": product + 1, "brand": brand[product], "firm": product % 4 + 1})
    offers = offers.assign(price=prices.ravel(), display=1.0 * display.ravel())
    consumer, week = (ids.ravel() for ids in np.indices(chosen.shape))
    choices = pd.DataFrame({"consumer": consumer, "market": week, "product": chosen.ravel()})
    people = pd.DataFrame({"consumer": range(consumers), "income": rng.normal(size=consumers)})
    if weighted:
        people["weight"] = rng.uniform(0.5, 2, consumers)
    return hetero.Panel.from_markets(offers, choices, people, outside=0)
