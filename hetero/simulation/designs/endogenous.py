"""A market like that of Ma (2021), chapter 2: prices respond to demand shocks, and a cost shifter instruments them."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.data.panel import Panel
from hetero.errors import ModelError, require_count
from hetero.likelihood.choice_rule import choose
from hetero.likelihood.integration_rules import sobol
from hetero.markets.pricing import equilibrium
from hetero.model.encoding import learn_encoding
from hetero.model.model import Model
from hetero.results.effects import Effects
from hetero.results.tastes import SharedTastes
from hetero.simulation.truth import Simulation

NAME = "endogenous"

_TERMS = ["Intercept", "tuna", "price", "chicken", "size"]  # the random ones are the first few after the intercept
_DEMOGRAPHICS = ["income", "household_size"]
# For tuna, price, chicken and size, at a price coefficient of -2. Slopes are per standard deviation.
_MEANS = np.array([-0.5, -2.0, 0.3, 0.4])
_SLOPES = np.array([[0.4, 0.2, -0.1, -0.05], [0.2, -0.1, -0.15, 0.15]])
_SPREADS = np.array([1.0, 0.35, 0.7, 0.4])
_CORRELATION = -0.5  # of each unobserved taste with the sum of the demographics
_POPULATION = 512
_FIRMS = 10
_SHOCK_SPREAD = 0.4
_NO_PURCHASE = 0


@dataclass(frozen=True)
class EndogenousTruth:
    """See `Truth`. The population is a fixed list of households, so prices, shares and means are exact for it."""

    consumers: int = 50
    markets: int = 52
    products: int = 200
    dimensions: int = 1
    price_coefficient: float = -2.0
    occasions: int = 10
    store_shares: bool = True

    def __post_init__(self) -> None:
        for option, least in {"consumers": 3, "markets": 1, "products": 4, "dimensions": 1, "occasions": 1}.items():
            require_count(option, getattr(self, option), least)
        if self.dimensions > len(_SPREADS):
            raise ModelError(f"This design has at most {len(_SPREADS)} random terms, not dimensions={self.dimensions}.")
        if not isinstance(self.price_coefficient, int | float) or not -np.inf < self.price_coefficient < 0:
            raise ModelError(f"price_coefficient must be negative for prices to exist, not {self.price_coefficient!r}.")
        if self.store_shares not in (True, False):
            raise ModelError(f"store_shares must be True or False, not {self.store_shares!r}.")

    def description(self) -> dict[str, Any]:
        return {"design": NAME} | asdict(self)

    def terms(self) -> dict[str, str]:
        return {"price": "price", "first taste": "tuna"}

    def population_means(self) -> dict[str, float]:
        return {quantity: self.population[term].mean() for quantity, term in self.terms().items()}

    @cached_property
    def _unexplained(self) -> Array:
        """(population, 4) the part of the unobserved tastes that is independent of the demographics."""
        normal = ndtri(sobol(_POPULATION, 6, 0)[:, 2:])
        spreads = np.where(np.arange(len(_SPREADS)) < self.dimensions, _SPREADS, 0.0)
        return (normal - normal.mean(axis=0)) * spreads * np.sqrt(1 - _CORRELATION**2)

    @cached_property
    def population(self) -> pd.DataFrame:
        """Demographics and tastes. Income is in tiers of 5,000 dollars, as in Ma's data."""
        first, second = sobol(_POPULATION, 6, 0)[:, :2].T
        demographics = np.column_stack([1 + np.floor(20 * first), 1 + np.floor(5 * (0.25 * first + 0.75 * second))])
        standard = (demographics - demographics.mean(axis=0)) / demographics.std(axis=0)
        index = standard.sum(axis=1) / standard.sum(axis=1).std()
        related = _CORRELATION * np.outer(index, _SPREADS * self._unexplained.any(axis=0))
        tastes = (_MEANS + standard @ _SLOPES + related + self._unexplained) * self._units
        # Whatever the number of products, about two in five occasions end in a purchase.
        intercept = np.full(_POPULATION, 1.0 - 0.6 * self.price_coefficient - np.log(self.products))
        return pd.DataFrame(np.column_stack([demographics, intercept, tastes]), columns=_DEMOGRAPHICS + _TERMS)

    @property
    def _units(self) -> Array:
        return np.array([1.0, self.price_coefficient / _MEANS[1], 1.0, 1.0])

    def _offers(self, generator: np.random.Generator, like: pd.DataFrame | None) -> pd.DataFrame:
        market, product = (ids.ravel() for ids in np.indices((self.markets, self.products)))
        flavour = np.arange(self.products) % 3
        size = generator.uniform(0.2, 1.8, self.products)
        shock, shifter, noise = generator.standard_normal((3, len(market)))
        if like is not None:
            size = like["size"].to_numpy()[: self.products]
            shifter = like["cost_shifter"].to_numpy()
        cost = 0.85 + 0.15 * size[product] + 0.2 * shifter + 0.1 * shock + 0.05 * noise
        firm = 1 + (product // 3 if self.products >= 3 * _FIRMS else product) % _FIRMS
        return pd.DataFrame({"market": market + 1, "product": product + 1, "firm": firm}).assign(
            tuna=(flavour[product] == 0).astype(int),
            chicken=(flavour[product] == 1).astype(int),
            size=size[product],
            cost_shifter=shifter,
            cost=cost,
            xi=_SHOCK_SPREAD * shock,
        )

    def simulate(self, generator: np.random.Generator, like: pd.DataFrame | None = None) -> Simulation:
        """With `like`, another simulation's products, this is another area with the same products and cost shifters."""
        offers = self._offers(generator, like)
        tastes = self.population[_TERMS].to_numpy()
        sample = generator.integers(_POPULATION, size=self.consumers)
        attributes = offers.assign(Intercept=1.0, price=0.0)[_TERMS].to_numpy(dtype=float)
        firm = offers["firm"].to_numpy()[: self.products]
        slopes = tastes[:, _TERMS.index("price")]
        costs, shocks = (offers[name].to_numpy().reshape(self.markets, -1) for name in ("cost", "xi"))
        weights = np.full(_POPULATION, 1 / _POPULATION)
        ownership = (firm[:, None] == firm).astype(float)
        prices, shares = np.empty((2, *costs.shape))
        counts = np.empty((self.markets, self.consumers, self.products + 1), dtype=np.int64)
        for market, market_attributes in enumerate(np.split(attributes, self.markets)):
            quality = market_attributes @ tastes.T + shocks[market, :, None]

            def utility(prices: Array, quality: Array = quality) -> tuple[Array, Array]:
                return quality + prices[:, None] * slopes, slopes

            found = equilibrium(utility, weights, costs[market], ownership, costs[market] - 1 / self.price_coefficient)
            if not found.converged:
                raise ModelError("No equilibrium prices were found for this design. Use another price_coefficient.")
            probabilities = choose(utility(found.prices)[0]).probabilities
            prices[market] = found.prices
            shares[market] = probabilities @ weights
            # The multinomial gives the last column, no purchase, whatever the others leave.
            counts[market] = generator.multinomial(self.occasions, np.pad(probabilities[:, sample].T, ((0, 0), (0, 1))))

        week, consumer, product = counts.nonzero()
        chosen = np.where(product == self.products, _NO_PURCHASE, product + 1)
        choices = {"consumer": consumer + 1, "market": week + 1, "product": chosen, "count": counts[counts > 0]}
        households = self.population.iloc[sample].set_axis(pd.RangeIndex(1, self.consumers + 1, name="consumer"))
        panel = Panel.from_markets(
            offers.assign(price=prices.ravel(), **({"share": shares.ravel()} if self.store_shares else {})),
            pd.DataFrame(choices),
            households[_DEMOGRAPHICS].reset_index(),
            outside=_NO_PURCHASE,
        )
        features = " + ".join(_TERMS[1:])
        model = Model(
            f"1 + {features}",
            " + ".join(_TERMS[1 : 1 + self.dimensions]),
            price="price",
            demographics={features: " + ".join(_DEMOGRAPHICS)},
            instruments="cost_shifter",
        )
        return Simulation(panel, model, households[_TERMS])

    def distribution(self, simulation: Simulation) -> SharedTastes:
        """Given demographics, tastes are their linear projection plus the population's unexplained parts."""
        tables = simulation.panel._tables
        encoding = learn_encoding(simulation.model, tables)[0]
        centred = self.population[_DEMOGRAPHICS].to_numpy() - encoding.traits[0].centre
        unexplained = np.pad(self._unexplained * self._units, ((0, 0), (1, 0)))
        regressors = np.column_stack([np.ones(_POPULATION), centred / encoding.traits[0].scale])
        slopes = np.linalg.lstsq(regressors, self.population[_TERMS].to_numpy() - unexplained, rcond=None)[0]
        types = np.tile(slopes[encoding.coefficient_trait, encoding.coefficient_term], (_POPULATION, 1))
        types[:, : len(_TERMS)] += unexplained
        effects = Effects(tables, tables.products["xi"].to_numpy(), False, np.zeros(len(_TERMS)))
        shares = np.full(_POPULATION, 1 / _POPULATION)
        types *= encoding.scale[encoding.coefficient_term]
        return SharedTastes(encoding, types, shares, pd.Index([]), np.empty((0, _POPULATION)), effects=effects)

    def welfare(self, simulation: Simulation) -> None:
        return None
