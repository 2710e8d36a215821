"""One market's demand at any prices. Shapes: J products, A agents (taste vectors), K terms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.markets.pricing import logit_choice
from hetero.model.curves import Curve, Terms


class Shelf:
    """Some rows of a table of products. Cutting them out is slow, and most markets never need it."""

    def __init__(self, table: pd.DataFrame, rows: slice = slice(None)) -> None:
        self._table, self.rows = table, rows

    @cached_property
    def products(self) -> pd.DataFrame:
        return self._table.iloc[self.rows]

    @cached_property
    def labels(self) -> pd.Index:
        return self._table.index[self.rows]


@dataclass(frozen=True, eq=False)
class Demand:
    shelf: Shelf
    terms: Terms
    price: str | None
    xi: Array  # (J,)
    tastes: Array  # (A, K)
    weights: Array  # (A,) choice occasions
    curve: Curve  # along price
    has_outside: bool
    absorbs_effects: bool = False  # then xi holds fixed effects, and zero is no typical value of it

    @property
    def products(self) -> pd.DataFrame:
        """Indexed by id. The column `product` is the id that utility sees."""
        return self.shelf.products

    @property
    def labels(self) -> pd.Index:
        return self.shelf.labels

    @cached_property
    def _fixed(self) -> Array:
        values = self.curve.values.copy()
        values[:, self.curve.moving] = 0.0
        return values @ self.tastes.T + self.xi[:, None]

    def utility(self, prices: Array) -> tuple[Array, Array]:
        """(J, A) utilities and their derivatives in the own price."""
        values, slopes = self.curve(prices)
        tastes = self.tastes[:, self.curve.moving].T
        return self._fixed + values @ tastes, slopes @ tastes


class Choices:
    """Demand at some prices. Quantities are numbers of choices."""

    def __init__(self, demand: Demand, prices: Array) -> None:
        self.demand, self.prices = demand, prices
        self.utilities, self.slopes = demand.utility(prices)
        self.probabilities, self.logsums = logit_choice(self.utilities, demand.has_outside)
        self.quantities = self.probabilities @ demand.weights

    def jacobian(self, slopes: Array | float) -> Array:
        """(J, J) quantity j's derivative in something of product k that moves its utilities by `slopes`."""
        moved = self.probabilities * slopes
        return np.diag(moved @ self.demand.weights) - (self.probabilities * self.demand.weights) @ moved.T

    def marginal_diversion(self) -> Array:
        """Row j: where the buyers go whom a higher price of j loses. The diagonal is the outside good."""
        jacobian = self.jacobian(self.slopes).T
        return self._with_outside(-jacobian / np.diag(jacobian)[:, None])

    def second_choice_diversion(self) -> Array:
        """Row j: where its buyers go if it is removed."""
        gained = np.empty((len(self.prices), len(self.prices)))
        for product, own in enumerate(self.probabilities):
            others = self.utilities.copy()
            others[product] = -np.inf
            gained[product] = logit_choice(others, self.demand.has_outside)[0] @ (own * self.demand.weights)
        return self._with_outside(gained / self.quantities[:, None])

    def _with_outside(self, ratios: Array) -> Array:
        np.fill_diagonal(ratios, 0.0)
        return ratios + np.diag(1 - ratios.sum(axis=1)) * self.demand.has_outside

    @cached_property
    def is_linear_in_price(self) -> bool:
        """With one slope for all products, which is then the marginal utility of money."""
        return self.demand.curve.common_slopes(self.prices) is not None

    @cached_property
    def upward_share(self) -> float:
        """Of the consumers whom some price does not deter."""
        weights = self.demand.weights
        return float(weights[(self.slopes >= 0).any(axis=0)].sum() / weights.sum())

    @cached_property
    def surplus(self) -> Array:
        """(A,) in money per choice; NaN for all if it is undefined for any."""
        with np.errstate(all="ignore"):
            is_defined = self.is_linear_in_price and not self.upward_share
        return self.logsums / -self.slopes[0] if is_defined else np.full(len(self.logsums), np.nan)
