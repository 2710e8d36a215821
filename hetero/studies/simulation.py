"""Simulated panels with known tastes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.data.panel import Panel
from hetero.errors import ModelError, require_count
from hetero.markets.pricing import equilibrium, logit_choice
from hetero.model.model import Model
from hetero.studies.experiments import Experiment, make_experiment

ATTRIBUTE_CORRELATION = 0.5
COST_PER_ATTRIBUTE = 0.5
_PRICING_CONSUMERS = 5000  # firms price to the first so many consumers' tastes
_NO_PURCHASE = 0


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated `panel`, the `model` that made it, and each consumer's true `tastes`."""

    panel: Panel
    model: Model
    tastes: pd.DataFrame


def simulate(
    experiment: int,
    *,
    seed: int,
    consumers: int | None = None,
    markets: int | None = None,
    products: int | None = None,
    dimensions: int | None = None,
    price_coefficient: float | None = None,
    tastes: Sequence[Mapping[str, Any]] | None = None,
) -> Simulation:
    """Simulates experiment 1 to 5 of Ma (2021): single-product firms at Bertrand-Nash prices, and an outside good.

    The other arguments replace his 1,000 consumers, 50 markets, 5 products, 2 random terms and price coefficient of
    -2. `tastes` replaces his distribution by segments, each with a `share`, a `mean` and optionally a `covariance`.
    """
    require_count("seed", seed, 0)
    settings = {
        "consumers": consumers,
        "markets": markets,
        "products": products,
        "dimensions": dimensions,
        "price_coefficient": price_coefficient,
        "tastes": tastes,
    }
    return simulate_experiment(make_experiment(experiment, settings), np.random.default_rng(seed))


def bertrand_prices(attributes: Array, costs: Array, tastes: Array, price_coefficient: float) -> Array:
    """(markets, products) prices of single-product firms, given (markets, products, dimensions) attributes."""
    types, counts = np.unique(tastes[:_PRICING_CONSUMERS], axis=0, return_counts=True)
    prices = np.empty_like(costs)
    at_once = max(50_000 // (costs.shape[1] * len(types)), 1)  # markets whose arrays stay in the cache
    for first in range(0, len(costs), at_once):
        some = slice(first, first + at_once)
        quality = attributes[some] @ types.T

        def utility(prices: Array, quality: Array = quality) -> tuple[Array, Array]:
            return quality + price_coefficient * prices[..., None], np.array(price_coefficient)

        start = costs[some] - 1 / price_coefficient
        found = equilibrium(utility, counts / counts.sum(), costs[some], np.eye(costs.shape[1]), start)
        if not found.converged:
            raise ModelError("No equilibrium prices were found for this design. Use tastes nearer to zero.")
        prices[some] = found.prices
    return prices


def simulate_experiment(design: Experiment, generator: np.random.Generator) -> Simulation:
    shape, names = (design.markets, design.products), design.attributes
    common, own = generator.standard_normal((*shape, 1)), generator.standard_normal((*shape, design.dimensions))
    attributes = np.sqrt(ATTRIBUTE_CORRELATION) * common + np.sqrt(1 - ATTRIBUTE_CORRELATION) * own
    costs = COST_PER_ATTRIBUTE * attributes.sum(axis=2) + generator.standard_normal(shape)
    tastes = design.draw_tastes(design.consumers, generator)
    prices = bertrand_prices(attributes, costs, tastes, design.price_coefficient)

    chosen = np.empty((design.markets, design.consumers), dtype=np.int64)
    for market in range(design.markets):
        probabilities = logit_choice(
            attributes[market] @ tastes.T + design.price_coefficient * prices[market, :, None]
        )[0]
        passed = (probabilities.cumsum(axis=0) < generator.random(design.consumers)).sum(axis=0)
        chosen[market] = np.where(passed == design.products, _NO_PURCHASE, passed + 1)

    market_id, product_id = (ids.ravel() + 1 for ids in np.indices(shape))
    offers = {"market": market_id, "product": product_id, "firm": product_id}
    offers |= dict(zip(names, attributes.reshape(-1, design.dimensions).T, strict=True))
    market_id, consumer_id = (ids.ravel() + 1 for ids in np.indices(chosen.shape))
    panel = Panel.from_markets(
        pd.DataFrame(offers | {"price": prices.ravel(), "cost": costs.ravel()}),
        pd.DataFrame({"consumer": consumer_id, "market": market_id, "product": chosen.ravel()}),
        outside=_NO_PURCHASE,
    )
    random = " + ".join(names)
    true_tastes = pd.DataFrame(tastes, panel._tables.consumers.index, names).assign(price=design.price_coefficient)
    return Simulation(panel, Model(f"{random} + price", random, price="price"), true_tastes)
