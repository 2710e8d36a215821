"""The hypothetical monopolist test, as a `Screen`."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import HeteroWarning, IdentificationWarning
from hetero.markets import doubts
from hetero.markets.economy import Economy, NoEquilibrium
from hetero.markets.screens.errors import Solution

_FIGURES = pd.Index(
    ["critical loss", "actual loss", "change in profit", "mean chosen rise", "largest chosen rise"], name="figure"
)


@dataclass(frozen=True)
class MonopolistTest:
    """The unknowns are the `_FIGURES` in percent, and then the prices that the monopolist would choose.

    Lost sales count by their margins after the rise. So the rise pays if and only if the actual loss is below the
    critical one, which for equal margins m is the usual rise / (rise + m).
    """

    products: Array
    rise: float  # as a share
    needs_equilibrium = False

    def _monopolised(self, economy: Economy, prices: Array) -> Economy:
        """With these prices for its products, which alone it may change."""
        all_prices = economy.prices.copy()
        all_prices[self.products] = prices
        ownership = np.maximum(np.outer(self.products, self.products), np.eye(len(all_prices)))
        return replace(economy, prices=all_prices, ownership=ownership, held=~self.products)

    def _ratios(self, economy: Economy, chosen: Array) -> tuple[Array, Array]:
        """(figures, A) each: the agents' parts in the numerators and the denominators."""
        products = self.products
        prices = economy.prices[products]
        raised = self._monopolised(economy, prices * (1 + self.rise))
        sizes = economy.demand.sizes[products, None]
        sales = sizes * economy.choices.probabilities[products]
        profit = economy.margins[products] @ sales
        if_nobody_left = raised.margins[products] @ sales
        new_profit = raised.margins[products] @ (sizes * raised.choices.probabilities[products])
        ones = np.ones(len(profit))
        ratios = [
            (if_nobody_left - profit, if_nobody_left),
            (if_nobody_left - new_profit, if_nobody_left),
            (new_profit - profit, profit),
            ((chosen - prices) @ sales, prices @ sales),
            ((chosen / prices - 1).max() * ones, ones),
        ]
        numerators, denominators = np.swapaxes(ratios, 0, 1)
        return 100 * numerators, denominators

    def solve(self, economy: Economy) -> Solution:
        found: list[HeteroWarning]
        try:
            best = self._monopolised(economy, economy.prices[self.products]).solved()
            chosen = best.prices[self.products]
            found = doubts.optimum_doubts([best], "monopolist's")
        except NoEquilibrium as failure:
            chosen = np.full(self.products.sum(), np.nan)
            found = [IdentificationWarning(f"The monopolist has no best prices. {failure}")]
        numerators, denominators = self._ratios(economy, chosen)
        weights = economy.demand.weights
        figures = numerators @ weights / (denominators @ weights)
        return Solution(pd.DataFrame({"percent": figures}, _FIGURES), np.concatenate([figures, chosen]), found)

    def equations(self, economy: Economy, unknowns: Array) -> Array:
        figures, chosen = np.split(unknowns, [len(_FIGURES)])
        numerators, denominators = self._ratios(economy, chosen)
        conditions = np.full((len(chosen), numerators.shape[1]), np.nan)
        if np.isfinite(chosen).all():
            best = self._monopolised(economy, chosen)
            conditions = best.conditions(best.choices)[self.products]
        return np.vstack([numerators - figures[:, None] * denominators, conditions])
