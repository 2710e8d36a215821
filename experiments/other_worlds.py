"""Simulated markets that break our model in one way each, and their true elasticity and merger.

Three firms sell a small and a large pack. Households differ in their taste for buying at all and for size. Nothing
here uses the package's own choice rule or price solver.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import fsolve
from scipy.special import expit, logsumexp, ndtr, ndtri, softmax
from scipy.stats import qmc

import hetero

HOUSEHOLDS = 300
WEEKS = 30
BRAND = np.repeat([0, 1, 2], 2)
SIZE = np.tile([0.0, 1.0], 3)
QUALITY = 2.0 + np.array([0.3, 0.1, -0.2])[BRAND] + 0.2 * SIZE
PRICE_COEFFICIENT = -2.0
SPREADS = 1.0, 1.0  # of the tastes for buying and for size
MERGING = ["A", "B"]
UNSEEN_WEEKS = 60
POPULATION = 4096

_calendar = np.random.default_rng(0)
# All replications have the same prices and shelves, and so the same truth. The merger is in the first week.
PRICES = 2 + 0.2 * _calendar.normal(size=(WEEKS, 6)) + 0.15 * _calendar.normal(size=(WEEKS, 1))
PRICES[0] = 2.0
STOCK = _calendar.random((WEEKS, 6))
STOCK[0] = STOCK[:, 0] = 1.0


@dataclass(frozen=True)
class World:
    habit: float = 0.0
    units: float = 1.0  # bought at a time, on average
    rho: float = 0.0  # of one nest of all products
    brand_spread: float = 0.0
    brand_memory: float = 1.0  # the correlation of brand tastes from week to week
    ignored: float = 0.0  # the chance that a household never considers a product
    out_of_stock: float = 0.0  # the share of product-weeks, of which the data say nothing

    @property
    def on_shelf(self):
        return self.out_of_stock <= STOCK

    def qualities(self, uniforms):
        """(households, products) from 11 uniforms each."""
        normal = ndtri(uniforms[:, :5])
        tastes = SPREADS[0] * normal[:, :1] + SPREADS[1] * normal[:, 1:2] * SIZE
        tastes += self.brand_spread * normal[:, 2:][:, BRAND]
        return QUALITY + tastes - 100.0 * (uniforms[:, 5:] < self.ignored)

    def chances(self, utilities):
        """Of the products, along the last axis."""
        sharpened = utilities / (1 - self.rho)
        return softmax(sharpened, axis=-1) * expit((1 - self.rho) * logsumexp(sharpened, axis=-1, keepdims=True))

    def demand(self, qualities, prices, on_shelf=True):
        """With habit, in the long run."""
        utilities = qualities + PRICE_COEFFICIENT * prices - 100.0 * np.logical_not(on_shelf)
        if not self.habit:
            return self.chances(utilities).mean(axis=0)
        by_state = self.chances(utilities[:, None, :] + self.habit * np.eye(6))
        rates = by_state - by_state.sum(axis=2, keepdims=True) * np.eye(6)  # a no-purchase leaves the state alone
        rates[:, :, -1] = 1.0
        states = np.linalg.inv(rates)[:, -1]
        return np.einsum("is,isj->j", states, by_state) / len(states)

    def choices(self, seed):
        """A frame of each household's choice and its units in each week. No purchase is product 0."""
        generator = np.random.default_rng(seed)
        uniforms = generator.random((HOUSEHOLDS, 11))
        last = np.full(HOUSEHOLDS, -1)
        chosen = []
        for week in np.arange(-UNSEEN_WEEKS, WEEKS) % WEEKS:
            fresh = np.sqrt(1 - self.brand_memory**2) * generator.normal(size=(HOUSEHOLDS, 3))
            uniforms[:, 2:5] = ndtr(self.brand_memory * ndtri(uniforms[:, 2:5]) + fresh)
            utilities = self.qualities(uniforms) + PRICE_COEFFICIENT * PRICES[week] - 100.0 * ~self.on_shelf[week]
            chances = self.chances(utilities + self.habit * (last[:, None] == np.arange(6)))
            choice = (chances.cumsum(axis=1) < generator.random((HOUSEHOLDS, 1))).sum(axis=1)
            last = np.where(choice < 6, choice, last)
            chosen.append((choice + 1) % 7)
        market, consumer = np.indices((WEEKS, HOUSEHOLDS)).reshape(2, -1)
        table = pd.DataFrame({"consumer": consumer, "market": market, "product": np.ravel(chosen[UNSEEN_WEEKS:])})
        return table.assign(count=np.where(table["product"] > 0, generator.geometric(1 / self.units, len(table)), 1))

    def panel(self, seed, *, as_decisions=False, with_true_shelf=False):
        choices = self.choices(seed)
        if as_decisions:
            choices["count"] = 1
        # As in Ma (2021), every week has as many choices as the household's largest.
        spare = choices.groupby("consumer")["count"].transform("max") - choices["count"]
        choices = pd.concat([choices, choices.assign(product=0, count=spare)[spare > 0]])
        market, place = np.indices((WEEKS, 6)).reshape(2, -1)
        products = pd.DataFrame({"market": market, "product": place + 1, "price": PRICES.ravel(), "size": SIZE[place]})
        products["firm"] = np.array(list("ABC"))[BRAND[place]]
        if with_true_shelf:
            products = products[self.on_shelf.ravel()]
        choices = choices.groupby(["consumer", "market", "product"], as_index=False)["count"].sum()
        return hetero.Panel.from_markets(products, choices, outside=0)


@cache
def true_answers(world):
    """The first product's own elasticity over all weeks, and the merger's percentage rise in the basket's price."""
    qualities = world.qualities(qmc.Sobol(11, seed=0).random(POPULATION))

    def sales(factor):
        weeks = zip(PRICES * np.append(factor, np.ones(5)), world.on_shelf, strict=True)
        return sum(world.demand(qualities, *week)[0] for week in weeks)

    def markups(prices, owners):
        steps = 1e-5 * np.eye(6)
        slopes = [(world.demand(qualities, prices + step) - world.demand(qualities, prices - step)) for step in steps]
        return -np.linalg.solve(np.array(slopes) / 2e-5 * (owners[:, None] == owners), world.demand(qualities, prices))

    costs = PRICES[0] - markups(PRICES[0], BRAND)
    merged = fsolve(lambda prices: prices - costs - markups(prices, BRAND // 2), PRICES[0], xtol=1e-6)
    basket = world.demand(qualities, PRICES[0])
    return np.log(sales(1.0001) / sales(1.0)) / np.log(1.0001), 100 * (basket @ merged / (basket @ PRICES[0]) - 1)


MODEL = hetero.Model("1 + price + size + C(firm)", "1 + size", price="price")
BY_BRAND = hetero.Model("price + size + C(firm)", "size + C(firm)", price="price")


@dataclass(frozen=True)
class Fault:
    """A world, and what a user who knew of it would fit."""

    world: World
    remedy: str = ""
    model: hetero.Model = MODEL
    panel_options: tuple = ()
    horizon: str = "short"


# Each is sized to move the mixed logit's merger by about a fifth.
FAULTS = {
    "None": Fault(World()),
    "Habit": Fault(
        World(habit=1.4), "last(product)", replace(MODEL, utility=f"{MODEL.utility} + last(product)"), horizon="long"
    ),
    "Several units": Fault(World(units=1.025), "decisions", panel_options=("as_decisions",)),
    "Brand tastes": Fault(World(brand_spread=1.6), "random brands", BY_BRAND),
    "A nest": Fault(World(rho=0.2), "nests='1'", replace(MODEL, nests="1")),
    "Drifting tastes": Fault(
        World(brand_spread=1.2, brand_memory=0.9),
        "random brands, last(firm)",
        replace(BY_BRAND, utility=f"{BY_BRAND.utility} + last(firm)"),
    ),
    "Ignored products": Fault(
        World(ignored=0.3), "random products", hetero.Model("price + C(product)", "C(product)", price="price")
    ),
    "Unseen shelves": Fault(World(out_of_stock=0.2), "the true shelf", panel_options=("with_true_shelf",)),
}
