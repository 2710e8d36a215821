"""Demand under habit, one type and one state at a time, from tables with a row for each product."""

from functools import cache

import numpy as np
import pandas as pd

import hetero

SHELF = pd.DataFrame(
    {
        "product": [*"ABCD"],
        "firm": [*"ABCD"],
        "brand": [*"xxyy"],
        "pair": [*"pqpq"],
        "size": [0.0, 1.0, 0.5, 1.5],
    }
)
TRUTH = pd.DataFrame({"Intercept": 1.0, "price": [-1.5, -2.2], "size": [-0.5, 1.0], "last(product)": 1.2})


def utilities(offer, tastes, last):
    """`last` is the row bought last, as a dictionary."""
    total = np.zeros(len(offer["price"])) + offer.get("xi", 0.0)
    for name, taste in tastes.items():
        if name == "rho" or name.startswith("log scale"):
            continue
        for factor in name.split(":"):
            if factor.startswith("last("):
                taste = taste * (offer[factor[5:-1]] == last[factor[5:-1]])
            elif factor != "Intercept":
                taste = taste * offer[factor]
        total += taste
    return total * np.exp(tastes.get("log scale: late", 0.0) * offer.get("late", 0.0))


def choice(offer, tastes, last, outside=True):
    """The probabilities, and the logsum."""
    rho = tastes.get("rho", 0.0)
    odds = np.exp(utilities(offer, tastes, last) / (1 - rho))
    in_nest = (offer["pair"][:, None] == offer["pair"]) @ odds
    weights = odds * in_nest**-rho
    return weights / (outside + weights.sum()), np.log(outside + weights.sum())


def columns(table):
    return {name: np.asarray(column) for name, column in table.items()}


def rows_of(offer):
    return [{name: values[row] for name, values in offer.items()} for row in range(len(offer["price"]))]


def steady(offer, tastes, outside=True):
    """The chances of the states, the probabilities and the mean logsum, by running the chain for 2^40 steps."""
    chances, logsums = map(
        np.array, zip(*(choice(offer, tastes, last, outside) for last in rows_of(offer)), strict=True)
    )
    moves = chances + np.diag(1 - chances.sum(axis=1))
    for _ in range(40):
        moves = moves @ moves
        moves /= moves.sum(axis=1, keepdims=True)
    return moves[0], moves[0] @ chances, moves[0] @ logsums


@cache
def tables(consumers=30, markets=5, outside=True, seed=0):
    """Simulated after an unseen past. Product D misses market 3, and some consumers never buy."""
    generator = np.random.default_rng(seed)
    offers = pd.concat([SHELF.assign(market=market) for market in range(-8, markets)], ignore_index=True)
    offers["cost"] = generator.uniform(1.0, 2.0, len(offers))
    offers["price"] = offers["cost"] + generator.uniform(0.0, 0.3, len(offers))
    offers["late"] = 1.0 * (offers["market"] > 1)
    offers = offers.query("market != 3 or product != 'D'")
    shelves = {market: columns(offer) for market, offer in offers.groupby("market")}
    types = TRUTH.to_dict("records")
    choices = []
    for consumer in range(consumers):
        last = {"product": None}
        for market, offer in shelves.items():
            chances = choice(offer, types[consumer % 2], last, outside)[0]
            row = np.searchsorted(np.cumsum(chances), generator.random())
            last = rows_of(offer)[row] if row < len(chances) else last
            choices.append((consumer, market, last["product"] if row < len(chances) else "none"))
    choices = pd.DataFrame(choices, columns=["consumer", "market", "product"])
    people = pd.DataFrame({"consumer": range(consumers), "weight": 1.0 + np.arange(consumers) % 3})
    return offers.query("market >= 0"), choices.query("market >= 0"), people


def panel_of(offers, choices, people, outside=True):
    return hetero.Panel.from_markets(offers, choices, people, outside="none" if outside else None)


class ByHand:
    """A fit of a few types. A *customer* is a weight, some tastes and a last purchase."""

    def __init__(self, fit, offers, choices, people, outside=True):
        self.outside = outside
        self.offers = {market: columns(offer) for market, offer in offers.groupby("market")}
        kept = [name for name in fit.types if name != "type_share" and not name.startswith("first purchase")]
        self.types = fit.types[kept].to_dict("records")
        self.weights = fit.posterior.to_numpy() * people[["weight"]].to_numpy()
        self.bought = choices.pivot(index="consumer", columns="market", values="product").replace("none", np.nan)

    def _states(self, consumer, market, tastes):
        after = self.bought.loc[consumer].ffill()
        if market > 0 and pd.notna(after[market - 1]):
            return {after[market - 1]: 1.0}
        if after.notna().any():
            return after.value_counts(normalize=True).to_dict()
        return dict(zip(self.offers[0]["product"], steady(self.offers[0], tastes)[0], strict=True))

    def customers(self, markets, consumers=None):
        found = {}
        for consumer in range(len(self.weights)) if consumers is None else consumers:
            for number, tastes in enumerate(self.types):
                for market in markets:
                    for state, share in self._states(consumer, market, tastes).items():
                        found[number, state] = found.get((number, state), 0) + share * self.weights[consumer, number]
        total = sum(found.values())
        last = {row["product"]: row for row in SHELF.to_dict("records")}
        return [(weight / total, self.types[number], last[state]) for (number, state), weight in found.items()]

    def demand(self, markets, horizon, consumers=None):
        """From an offer to its shares and, as a last entry, the surplus of the customers of these markets."""
        customers = self.customers(markets, consumers)
        if horizon == "long":
            mass = [sum(weight for weight, own, _ in customers if own is tastes) for tastes in self.types]
            customers = [(weight, tastes, None) for weight, tastes in zip(mass, self.types, strict=True)]

        def at(offer):
            total = 0.0
            for weight, tastes, last in customers:
                found = (
                    steady(offer, tastes, self.outside)[1:]
                    if last is None
                    else choice(offer, tastes, last, self.outside)
                )
                scale = np.exp(tastes.get("log scale: late", 0.0) * offer["late"][0])
                total = total + weight * np.append(found[0], found[1] / -tastes["price"] / scale)
            return total

        return at


def jacobian(demand, offer, column="price"):
    """Of j's share in k's column."""
    steps = 1e-5 * np.eye(len(offer[column]))
    moved = [[demand(offer | {column: offer[column] + sign * step})[:-1] for step in steps] for sign in (1, -1)]
    return np.subtract(*moved).T / 2e-5


def conditions(demand, offer, costs, firms):
    """Bertrand's, which are zero in equilibrium."""
    same = np.asarray(firms)[:, None] == np.asarray(firms)
    return demand(offer)[:-1] + (same * jacobian(demand, offer).T) @ (offer["price"] - costs)
