"""Ma's market: single-product firms at Bertrand-Nash prices, an outside good, and a new product to value."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array, distinct_rows
from hetero.data.panel import Panel
from hetero.errors import ModelError
from hetero.likelihood.choice_rule import choose
from hetero.likelihood.integration_rules import sobol
from hetero.markets.pricing import equilibrium
from hetero.model.encoding import learn_encoding
from hetero.model.model import Model
from hetero.results.tastes import SharedTastes
from hetero.simulation.designs.experiment_tastes import Experiment
from hetero.simulation.truth import Simulation

_ATTRIBUTE_CORRELATION = 0.5
_COST_PER_ATTRIBUTE = 0.5
_NEW_PRODUCT = (-0.5, 1.0)  # repeated, if there are more attributes
_PRICING_CONSUMERS = 5000  # firms price to the tastes of the first so many
_NO_PURCHASE = 0
_ORACLE_POINTS = (1024, 4096, 16384, 32768)  # by dimension


def bertrand_prices(attributes: Array, costs: Array, tastes: Array, price_coefficient: float) -> Array:
    """(markets, products) prices of single-product firms, given (markets, products, dimensions) attributes."""
    kind, first_of_kind = distinct_rows(tastes[:_PRICING_CONSUMERS])
    types = tastes[first_of_kind]
    weights = np.bincount(kind) / len(kind)
    prices = np.empty_like(costs)
    at_once = max(30_000 // (costs.shape[1] * len(types)), 1)  # markets whose arrays stay in the cache
    for first in range(0, len(costs), at_once):
        some = slice(first, first + at_once)
        quality = attributes[some] @ types.T

        def utility(prices: Array, quality: Array = quality) -> tuple[Array, Array]:
            return quality + price_coefficient * prices[..., None], np.array(price_coefficient)

        found = equilibrium(utility, weights, costs[some], np.eye(costs.shape[1]), costs[some] - 1 / price_coefficient)
        if not found.converged:
            raise ModelError("No equilibrium prices were found for this design. Use tastes nearer to zero.")
        prices[some] = found.prices
    return prices


@dataclass(frozen=True)
class ExperimentTruth:
    """See `Truth`."""

    design: Experiment

    def description(self) -> dict[str, Any]:
        return asdict(self.design) | {"segments": [segment._asdict() for segment in self.design.segments]}

    def population_means(self) -> dict[str, float]:
        return {"price": self.design.price_coefficient, "first taste": self.design.mean_first_taste}

    def terms(self) -> dict[str, str]:
        return {"price": "price", "first taste": self.design.attributes[0]}

    def simulate(self, generator: np.random.Generator) -> Simulation:
        design = self.design
        shape = (design.markets, design.products)
        common = generator.standard_normal((*shape, 1))
        specific = generator.standard_normal((*shape, design.dimensions))
        attributes = np.sqrt(_ATTRIBUTE_CORRELATION) * common + np.sqrt(1 - _ATTRIBUTE_CORRELATION) * specific
        costs = _COST_PER_ATTRIBUTE * attributes.sum(axis=2) + generator.standard_normal(shape)
        tastes = design.tastes_at(generator.uniform(1e-300, 1, (design.consumers, design.uniforms_per_consumer)))
        prices = bertrand_prices(attributes, costs, tastes, design.price_coefficient)

        chosen = np.empty((design.markets, design.consumers), dtype=np.int64)
        for market in range(design.markets):
            utilities = attributes[market] @ tastes.T + design.price_coefficient * prices[market, :, None]
            passed = (choose(utilities).probabilities.cumsum(axis=0) < generator.random(design.consumers)).sum(axis=0)
            chosen[market] = np.where(passed == design.products, _NO_PURCHASE, passed + 1)

        market_id, product_id = (ids.ravel() + 1 for ids in np.indices(shape))
        offers = {"market": market_id, "product": product_id, "firm": product_id}
        offers |= dict(zip(design.attributes, attributes.reshape(-1, design.dimensions).T, strict=True))
        market_id, consumer_id = (ids.ravel() + 1 for ids in np.indices(chosen.shape))
        panel = Panel.from_markets(
            pd.DataFrame(offers | {"price": prices.ravel(), "cost": costs.ravel()}),
            pd.DataFrame({"consumer": consumer_id, "market": market_id, "product": chosen.ravel()}),
            outside=_NO_PURCHASE,
        )
        random = " + ".join(design.attributes)
        true_tastes = pd.DataFrame(tastes, panel._tables.consumers.index, design.attributes)
        model = Model(f"{random} + price", random, price="price")
        return Simulation(panel, model, true_tastes.assign(price=float(design.price_coefficient)))

    def distribution(self, simulation: Simulation) -> SharedTastes:
        """Sobol points of the true distribution. Equal ones merge, so a discrete distribution has its own types."""
        design = self.design
        points = design.tastes_at(sobol(_ORACLE_POINTS[min(design.dimensions, 4) - 1], design.uniforms_per_consumer, 0))
        kind, first_of_kind = distinct_rows(points)
        encoding = learn_encoding(simulation.model, simulation.panel._tables)[0]
        types = np.column_stack([points[first_of_kind], np.full(len(first_of_kind), design.price_coefficient)])
        return SharedTastes(
            encoding, types * encoding.scale, np.bincount(kind) / len(kind), pd.Index([]), np.empty((0, len(types)))
        )

    def welfare(self, simulation: Simulation) -> Callable[[pd.DataFrame], Array]:
        """Prices after entry are solved once, under the true tastes. Gains are in money, summed over markets."""
        design = self.design
        terms = [*design.attributes, "price"]
        offers = simulation.panel.products[[*terms, "cost"]].to_numpy().reshape(design.markets, design.products, -1)
        entrant = np.resize(_NEW_PRODUCT, design.dimensions)
        entrant = np.tile([*entrant, np.nan, _COST_PER_ATTRIBUTE * entrant.sum()], (design.markets, 1, 1))
        after = np.concatenate([offers, entrant], axis=1)
        true_tastes = simulation.tastes[design.attributes].to_numpy()
        after[:, :, -2] = bertrand_prices(after[:, :, :-2], after[:, :, -1], true_tastes, design.price_coefficient)

        def gains(tastes: pd.DataFrame) -> Array:
            coefficients = tastes[terms].to_numpy(dtype=float).T
            change = sum(
                choose(new[:, :-1] @ coefficients).logsums - choose(old[:, :-1] @ coefficients).logsums
                for old, new in zip(offers, after, strict=True)
            )
            return change / np.where(coefficients[-1] < 0, -coefficients[-1], np.nan)

        return gains
