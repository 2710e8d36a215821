"""The Monte Carlo design of Conlon and Gortmaker (section 7): tastes follow income, whose level differs by market."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hetero.arrays import Array
from hetero.data.panel import Panel
from hetero.errors import ModelError, require_count
from hetero.likelihood.choice_rule import Nests, choose
from hetero.likelihood.integration_rules import evenly_spaced
from hetero.markets.pricing import equilibrium
from hetero.model.encoding import learn_encoding
from hetero.model.model import Model
from hetero.results.effects import Effects
from hetero.results.tastes import SharedTastes
from hetero.simulation.truth import Simulation

NAME = "micro"
SETTINGS = ("consumers", "markets", "dimensions", "occasions", "rho")

TERMS = ["Intercept", "x", "price"]
BETA = np.array([-6.0, 3.0, -3.0])
PI = np.array([-0.1, 0.1, 0.0])
SIGMA = np.array([0.0, 0.5, 0.0])
# They do not print their incomes' parameters. These are ours, for incomes in 100,000 dollars.
MEDIAN_INCOME = 0.65
INCOME_SPREAD = 0.9
_SHOCKS = [[0.2, 0.1], [0.1, 0.2]]  # covariance of demand's and cost's
_NEST_CHANCES = [0.1, 0.3, 0.6]
_NO_PURCHASE = 0


@dataclass(frozen=True)
class MicroTruth:
    """See `Truth`. Each market has `consumers` of its own, whose exact shares are in the column `share`."""

    consumers: int = 1000
    markets: int = 40
    dimensions: int = 0
    occasions: int = 4
    areas: int = 50
    area_spread: float = 0.17  # of their log median incomes
    same_products: bool = False
    rho: float = 0.0

    def __post_init__(self) -> None:
        for option, least in {"consumers": 3, "markets": 2, "dimensions": 0, "occasions": 1}.items():
            require_count(option, getattr(self, option), least)
        if self.dimensions > 1:
            raise ModelError(f"This design has at most one random term, not dimensions={self.dimensions}.")
        if not isinstance(self.rho, int | float) or not 0 <= self.rho < 1:
            raise ModelError(f"The nesting parameter rho must be at least 0 and below 1, not {self.rho!r}.")

    def description(self) -> dict[str, Any]:
        return {"design": NAME} | asdict(self)

    def terms(self) -> dict[str, str]:
        return {"price": "price", "first taste": "x"}

    @property
    def _medians(self) -> Array:
        return MEDIAN_INCOME * np.exp(self.area_spread * ndtri((np.arange(self.areas) + 0.5) / self.areas))

    def population_means(self) -> dict[str, float]:
        return {"price": BETA[2], "first taste": BETA[1] + PI[1] * self._medians.mean() * np.exp(INCOME_SPREAD**2 / 2)}

    def welfare(self, simulation: Simulation) -> None:
        return None

    def _offer(self, generator: np.random.Generator) -> pd.DataFrame:
        # A single choice set must have enough products to cluster by.
        sizes = generator.choice([3, 4, 5], 10 if self.same_products else generator.choice([2, 5, 10]))
        count = sizes.sum()
        x = generator.uniform(2, 4, count)  # their name for the one attribute
        shifter = generator.random(count)
        xi, omega = generator.multivariate_normal([0, 0], _SHOCKS, count).T
        offer = pd.DataFrame({"product": 1 + np.arange(count), "firm": 1 + np.repeat(np.arange(len(sizes)), sizes)})
        offer = offer.assign(x=x, cost_shifter=shifter, xi=xi, cost=2 + 0.1 * x + shifter + omega)
        nest = np.zeros(count, dtype=np.int64)
        while self.rho and np.bincount(nest, minlength=len(_NEST_CHANCES)).min() < 2:
            nest = generator.choice(len(_NEST_CHANCES), count, p=_NEST_CHANCES)
        return offer.assign(nest=nest) if self.rho else offer

    def nests(self, offer: pd.DataFrame) -> Nests | None:
        return Nests(offer["nest"].to_numpy(), np.full(len(_NEST_CHANCES), self.rho)) if self.rho else None

    def chances(self, offer: pd.DataFrame, utilities: Array) -> Array:
        return choose(utilities, self.nests(offer)).probabilities

    def _priced(self, offer: pd.DataFrame, tastes: Array) -> tuple[pd.DataFrame, Array]:
        """In equilibrium, with the (products, consumers) probabilities."""
        quality = offer[["xi"]].to_numpy() + tastes[:, 0] + np.outer(offer["x"], tastes[:, 1])
        firm = offer["firm"].to_numpy()
        costs = offer["cost"].to_numpy()
        weights = np.full(len(tastes), 1 / len(tastes))

        def utility(prices: Array) -> tuple[Array, Array]:
            return quality + np.outer(prices, tastes[:, 2]), tastes[:, 2]

        ownership = (firm[:, None] == firm).astype(float)
        start = costs - 1 / BETA[2]
        found = equilibrium(utility, weights, costs, ownership, start, nests=self.nests(offer))
        if not found.converged:
            raise ModelError("No equilibrium prices were found for this design. Use another seed.")
        chances = self.chances(offer, utility(found.prices)[0])
        return offer.assign(price=found.prices, share=chances @ weights), chances

    def _tastes(self, incomes: Array, normals: Array) -> Array:
        return BETA + incomes[..., None] * PI + normals[..., None] * SIGMA

    def simulate(self, generator: np.random.Generator) -> Simulation:
        medians = generator.choice(self._medians, self.markets)
        first = self._offer(generator)
        incomes = medians[:, None] * generator.lognormal(0, INCOME_SPREAD, (self.markets, self.consumers))
        normals = generator.standard_normal(incomes.shape) * self.dimensions
        tastes = self._tastes(incomes, normals)
        offers = []
        choices = []
        for market, market_tastes in enumerate(tastes):
            offer, chances = self._priced(first if self.same_products else self._offer(generator), market_tastes)
            offer = offer.assign(market=market + 1, median_income=medians[market])
            offers.append(offer.assign(**self._instruments(offer, incomes[market].mean())))
            counts = generator.multinomial(self.occasions, np.pad(chances.T, ((0, 0), (0, 1))))
            consumer, product = counts.nonzero()
            ids = {"consumer": 1 + market * self.consumers + consumer, "market": market + 1}
            chosen = np.where(product == len(offer), _NO_PURCHASE, product + 1)
            choices.append(pd.DataFrame(ids | {"product": chosen, "count": counts[counts > 0]}))
        people = pd.RangeIndex(1, incomes.size + 1, name="consumer")
        panel = Panel.from_markets(
            pd.concat(offers, ignore_index=True),
            pd.concat(choices, ignore_index=True),
            pd.DataFrame({"income": incomes.ravel()}, people).reset_index(),
            outside=_NO_PURCHASE,
        )
        model = Model(
            "1 + x + price",
            "x" if self.dimensions else None,
            price="price",
            demographics={"1 + x": "income"},
            instruments="cost_shifter + z*",
            cluster="product" if self.same_products else None,
            nests="nest" if self.rho else None,
        )
        return Simulation(panel, model, pd.DataFrame(tastes.reshape(-1, len(TERMS)), people, TERMS))

    def _instruments(self, offer: pd.DataFrame, mean_income: float) -> dict[str, Any]:
        """Those of Gandhi and Houde, and their products with the market's mean income."""
        x = offer["x"].to_numpy()
        isolation = ((x[:, None] - x) ** 2).sum(axis=1)
        columns = [mean_income, mean_income * x, mean_income * isolation]
        if self.dimensions:
            columns.append(isolation)
        columns += [offer.groupby("nest")["x"].transform("size")] if self.rho else []
        return {f"z{number}": column for number, column in enumerate(columns)}

    def distribution(self, simulation: Simulation) -> SharedTastes:
        tables = simulation.panel._tables
        encoding, _ = learn_encoding(simulation.model, tables, with_rule=False)
        rule = evenly_spaced(64)
        income = encoding.traits[0]
        order = [TERMS.index(name) for name in encoding.terms]
        levels = (BETA + PI * income.centre + self.dimensions * rule.points * SIGMA)[:, order]
        slopes = (PI[order] * income.scale)[encoding.coefficient_term[len(order) :]]
        types = np.hstack([levels, np.tile(slopes, (len(levels), 1))]) * encoding.scale[encoding.coefficient_term]
        effects = Effects(tables, tables.products["xi"].to_numpy(), False, np.zeros(len(order)))
        return SharedTastes(encoding, types, rule.weights, pd.Index([]), np.empty((0, len(types))), effects=effects)
