"""Simulated markets with nests, tastes that differ, and prices that rise with the demand shocks."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

import hetero
from hetero.likelihood.choice_rule import Nests, nested_logit
from hetero.likelihood.integration_rules import sobol

MEANS = {"Intercept": 1.0, "price": -1.5, "size": 0.3}
INCOME_SLOPE = 0.2  # of the price coefficient
SPREAD = 0.5  # of the taste for size
_POPULATION = 1024


def population():
    """A fixed list of households, so that shares are exact for it: their income, and their tastes."""
    points = sobol(_POPULATION, 2, 0)
    income = np.floor(3 * points[:, 0]) - 1
    tastes = np.tile(list(MEANS.values()), (_POPULATION, 1))
    tastes[:, 1] += INCOME_SLOPE * income
    tastes[:, 2] += SPREAD * ndtri(points[:, 1])
    return income, tastes


def true_market(panel, label, rho):
    products = panel.products[panel.products["market"] == label]
    tastes = pd.DataFrame(population()[1], columns=list(MEANS))
    return hetero.Market(products[["product", "firm", "nest", "price", "size", "xi"]], tastes, nests="nest", rho=rho)


def nested_markets(seed, consumers=100, markets=40, products=8, occasions=10, rho=(0.5, 0.5), store_shares=True):
    """Products take turns among as many nests as there are `rho`, and a fifth of them are missing from a market.

    `cost` shifts a product's own price. The instruments for rho are `rivals`, the number of its nest's other products,
    and `rival_costs`, the sum of their `cost`.
    """
    generator = np.random.default_rng(seed)
    market, product = (ids.ravel() for ids in np.indices((markets, products)))
    cost, shock = generator.standard_normal((2, len(market)))
    offers = pd.DataFrame({"market": market, "product": product + 1, "firm": product // 2, "nest": product % len(rho)})
    offers = offers.assign(size=np.linspace(-1, 1, products)[product], cost=cost, xi=0.2 * shock)
    offers["price"] = 1.5 + 0.25 * cost + 0.1 * shock
    offers = offers[(generator.random(len(offers)) < 0.8) | (product == 0)].reset_index(drop=True)
    in_nest = offers.groupby(["market", "nest"])["cost"]
    offers = offers.assign(rivals=in_nest.transform("size") - 1, rival_costs=in_nest.transform("sum") - offers["cost"])

    income, tastes = population()
    sample = generator.integers(_POPULATION, size=consumers)
    shares = []
    choices = []
    for label, rows in offers.groupby("market"):
        utilities = rows.assign(Intercept=1.0)[list(MEANS)].to_numpy() @ tastes.T + rows[["xi"]].to_numpy()
        chances = nested_logit(utilities, Nests(rows["nest"].to_numpy(), np.array(rho))).probabilities
        shares.append(chances.mean(axis=1))
        # The multinomial gives the last column, no purchase, whatever the others leave.
        counts = generator.multinomial(occasions, np.pad(chances[:, sample].T, ((0, 0), (0, 1))))
        consumer, place = counts.nonzero()
        chosen = np.append(rows["product"], 0)[place]
        choices.append(
            pd.DataFrame({"consumer": consumer, "market": label, "product": chosen, "count": counts[counts > 0]})
        )
    if store_shares:
        offers["share"] = np.concatenate(shares)
    people = pd.DataFrame({"consumer": range(consumers), "income": income[sample]})
    return hetero.Panel.from_markets(offers, pd.concat(choices), people, outside=0)
