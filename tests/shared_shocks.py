"""Simulated markets whose consumers share demand shocks."""

import numpy as np
import pandas as pd
from scipy.special import softmax

import hetero


def markets(seed=0, consumers=80, count=40, further=0.15, outside=True, spread=0.8, rival=0.0):
    """Prices and `ads` rise with a shock that raises demand. `further` is the spread of demand's other shock."""
    rng = np.random.default_rng(seed)
    market, product = (ids.ravel() for ids in np.indices((count, 4)))
    cost, wage, shared, other, noise = rng.standard_normal((5, len(market)))
    products = pd.DataFrame({"market": market, "product": product + 1, "firm": product + 1, "cost": cost, "wage": wage})
    products = products.assign(size=np.linspace(-1, 1, 4)[product], nest=product // 2, quarter=market // 2)
    products = products.assign(price=2 + 0.3 * cost + 0.2 * shared, ads=0.5 * wage + 0.3 * shared + 0.2 * noise)
    mean = 3 - 2 * products["price"] + rival * products["ads"] + 0.4 * shared + further * other
    sizes = (0.3 + spread * rng.standard_normal((consumers, 1))) * products["size"].to_numpy()
    utility = (mean.to_numpy() + sizes).reshape(consumers, count, 4)
    chances = softmax(np.pad(utility, ((0, 0), (0, 0), (0, int(outside)))), axis=2)
    consumer, market, place = rng.multinomial(1, chances).nonzero()
    choices = pd.DataFrame({"consumer": consumer, "market": market, "product": (place + 1) % 5})
    people = pd.DataFrame({"consumer": range(consumers), "income": rng.normal(size=consumers)})
    return hetero.Panel.from_markets(products, choices, people, outside=0 if outside else None)
