"""The price coefficient when most of the shelf goes unsold, under each way of telling what was on offer."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from runs import replicated, write_table

import hetero
from hetero.files.text_tables import with_error

REPLICATIONS = 40
PRICE_COEFFICIENT = -1.0
WEEKS = 52
PRODUCTS = 40
MODEL = hetero.Model("1 + price + C(product)", price="price")


class Design(NamedTuple):
    stores: int
    households: int  # of each store
    shared: float  # the chance that a store follows the chain's promotions of a product in a week
    taste_spread: float = 0.0  # of households' tastes for each product, which the model leaves out
    shock_spread: float = 0.0  # of demand for a product in a week, likewise


DESIGNS = {
    "One store": Design(1, 100, 1.0),
    "One store, with tastes and shocks": Design(1, 100, 1.0, 0.7, 0.25),
    "Six stores of a chain": Design(6, 60, 1.0),
    "Six stores that mostly follow their chain": Design(6, 60, 0.92),
    "Six rival stores": Design(6, 60, 0.0),
}


def discounts(generator, *shape):
    """A quarter of the weeks have a promotion, of 15 to 45%."""
    return (generator.random(shape) < 0.25) * generator.uniform(0.15, 0.45, shape)


def simulate(design, seed):
    """Purchases, trips and the true shelf."""
    generator = np.random.default_rng(seed)
    shape = (design.stores, WEEKS, PRODUCTS)
    week = np.arange(WEEKS)[:, None]
    base = generator.uniform(2.5, 4.5, PRODUCTS)
    quality = -PRICE_COEFFICIENT * base - 5.3 + generator.normal(0, 0.5, PRODUCTS)
    regular = base * np.where(week >= generator.integers(WEEKS, size=PRODUCTS), 1.06, 1.0)
    follows = generator.random(shape) < design.shared
    discount = np.where(follows, discounts(generator, WEEKS, PRODUCTS), discounts(generator, *shape))
    prices = np.round(regular * (1 - discount) * generator.uniform(0.95, 1.05, (design.stores, 1, 1)), 2)
    # A quarter of the products enter late, a quarter leave early, and each store lacks a fifth.
    enters = (generator.random(PRODUCTS) < 0.25) * generator.integers(5, 25, PRODUCTS)
    leaves = WEEKS - (generator.random(PRODUCTS) < 0.25) * generator.integers(5, 25, PRODUCTS)
    on_shelf = (week >= enters) & (week < leaves) & (generator.random((design.stores, 1, PRODUCTS)) < 0.8)
    mean_utilities = quality + PRICE_COEFFICIENT * prices + generator.normal(0, design.shock_spread, shape[1:])
    mean_utilities[~on_shelf] = -np.inf

    n_households = design.stores * design.households
    tastes = generator.normal(0, design.taste_spread, (n_households, PRODUCTS)) - design.taste_spread**2 / 2
    consumer, when = np.nonzero(generator.random((n_households, WEEKS)) < 0.8)
    store = consumer % design.stores
    utilities = np.column_stack([mean_utilities[store, when] + tastes[consumer], np.zeros(len(store))])
    product = (utilities + generator.gumbel(size=utilities.shape)).argmax(axis=1)
    dates = pd.date_range("2024-01-06", periods=WEEKS, freq="7D")
    trips = pd.DataFrame({"consumer": consumer, "date": dates[when], "store": store})
    bought = product < PRODUCTS
    quantity = generator.geometric(0.7, bought.sum())
    paid = prices[store[bought], when[bought], product[bought]]
    purchases = trips[bought].assign(product=product[bought], quantity=quantity, spend=quantity * paid)
    store, when, product = np.nonzero(on_shelf)
    shelf = pd.DataFrame({"store": store, "date": dates[when], "product": product, "price": prices[on_shelf]})
    return purchases, trips, shelf


def at_regular_prices(purchases, shelf):
    """The true shelf, with the highest price that a store was paid for a product wherever it did not sell."""
    paid = purchases.assign(price=purchases["spend"] / purchases["quantity"])
    keys = ["store", "date", "product"]
    seen = shelf[keys].merge(paid[[*keys, "price"]].drop_duplicates(keys), how="left")
    return seen.fillna({"price": seen.groupby(["store", "product"])["price"].transform("max")}).dropna()


def measure(name, seed):
    purchases, trips, shelf = simulate(DESIGNS[name], seed)
    products = pd.DataFrame({"product": range(PRODUCTS)})
    unsold = 1 - len(purchases.drop_duplicates(["store", "date", "product"])) / len(shelf)
    shelves = {"Sold": "sold", "Regular prices": at_regular_prices(purchases, shelf), "Carried": "carried"}
    for label, stated in (shelves | {"True table": shelf}).items():
        panel = hetero.Panel.from_purchases(
            purchases, products, min_records=1, trips=trips, count="decisions", store="store", shelf=stated, seed=seed
        )
        price = hetero.Logit().fit(MODEL, panel).coefficients.loc["price"]
        error = price["estimate"] - PRICE_COEFFICIENT
        covered = abs(error) < 1.96 * price["std_error"]
        warned = any("are guesses" in doubt for doubt in panel._tables.doubts)
        yield {"shelf": label, "unsold": unsold, "error": error, "covered": covered, "warned": warned}


def main():
    rows = replicated("shelf", measure, list(DESIGNS), REPLICATIONS)
    table = rows.groupby(["design", "shelf"], sort=False).agg(
        unsold=("unsold", "mean"),
        bias=("error", "mean"),
        bias_se=("error", "sem"),
        spread=("error", "std"),
        coverage=("covered", "mean"),
        warned=("warned", "mean"),
    )
    table["removed"] = 1 - table["bias"].abs() / table["bias"].abs().groupby("design").transform("first")
    lines = [["Design", "Unsold", "Shelf", "Bias", "Removed", "Standard deviation", "Coverage", "Warned"]]
    for (design, shelf), own in table.iterrows():
        first = [design, f"{own.unsold:.0%}"] if shelf == "Sold" else ["", ""]
        removed = "" if shelf == "Sold" else f"{own.removed:.0%}"
        bias = with_error(own.bias, own.bias_se, 2)
        warned = f"{own.warned:.0%}" if shelf == "Carried" else ""
        lines.append([*first, shelf, bias, removed, f"{own.spread:.2f}", f"{own.coverage:.0%}", warned])
    note = (
        f"Simulated data, {REPLICATIONS} replications of {WEEKS} weeks and {PRODUCTS} products, fitted by a logit with "
        f"an effect for each product. The price coefficient is {PRICE_COEFFICIENT:g}; Monte Carlo standard errors are "
        "in parentheses. A quarter of the weeks have a promotion, regular prices rise once, and products enter and "
        "leave. Unsold is the share of the true shelf's offers that nobody bought. Regular prices is the true shelf "
        "with each store's highest seen price in unsold weeks. Removed is the share of the first row's bias that is "
        "gone. Coverage is that of the 95% interval, and Warned is how often the rule said that it is too narrow."
    )
    write_table("shelf", "", "The price coefficient when most of the shelf goes unsold", table, lines, note)


if __name__ == "__main__":
    main()
