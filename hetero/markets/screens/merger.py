"""What a merger does to its firms' first-order conditions, at the prices before it. Each class is a `Screen`."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.markets.changes import merged
from hetero.markets.economy import Economy, NoEquilibrium
from hetero.markets.screens.errors import Solution

_SINGULAR = 1e12  # a condition number


def _solution(economy: Economy, products: Array, figures: dict[str, Array]) -> Solution:
    table = pd.DataFrame(figures, economy.demand.labels[products])
    return Solution(table, np.concatenate(list(figures.values())), [])


@dataclass(frozen=True)
class PricingPressure:
    """Net of savings and in money, and gross as a share of the price."""

    products: Array
    savings: Array  # (J,) shares of cost
    needs_equilibrium = False

    def solve(self, economy: Economy) -> Solution:
        new_stakes = merged(economy, self.products, None).profit_weights - economy.profit_weights
        diverted = (new_stakes * economy.choices.marginal_diversion()) @ economy.margins
        figures = {"upp": diverted - self.savings * np.asarray(economy.costs), "guppi": diverted / economy.prices}
        return _solution(economy, self.products, {name: values[self.products] for name, values in figures.items()})

    def equations(self, economy: Economy, unknowns: Array) -> Array:
        """The diverted profit acts on a product's condition as a rise in its own cost alone would."""
        products = self.products
        choices = economy.choices
        costs = np.asarray(economy.costs)
        upp, guppi = np.split(unknowns, 2)
        pressure = merged(economy, products, None).conditions(choices) - economy.conditions(choices)
        alone = replace(economy, ownership=np.eye(len(costs)))
        by_own_cost = replace(alone, costs=costs + 1).conditions(choices) - alone.conditions(choices)
        diverted = upp + (self.savings * costs)[products], guppi * economy.prices[products]
        return np.vstack([pressure[products] - by_own_cost[products] * amount[:, None] for amount in diverted])


@dataclass(frozen=True)
class CompensatingSavings:
    """Of Werden (1996). The conditions are linear in the costs."""

    products: Array
    needs_equilibrium = True  # from which `merge` measures its changes too

    def solve(self, economy: Economy) -> Solution:
        products = self.products
        after = merged(economy, products, None)
        pressure = after.conditions(economy.choices)[products] @ economy.demand.weights
        by_cost = after.conditions_by_cost[np.ix_(products, products)]
        if np.linalg.cond(by_cost / np.diag(by_cost)[:, None]) > _SINGULAR:
            raise NoEquilibrium(
                "No saving would keep these prices: without an outside good, a firm with no rival never stops raising "
                "them. Leave at least one firm out of the merger."
            )
        amounts = np.linalg.solve(by_cost, pressure)
        costs = np.asarray(economy.costs)[products]
        shares = amounts / np.where(costs > 0, costs, np.nan)
        # One firm alone needs no saving, and rounding must not make that negative.
        return _solution(economy, products, {"savings": shares.round(14) + 0.0, "amount": amounts.round(14) + 0.0})

    def equations(self, economy: Economy, unknowns: Array) -> Array:
        products = self.products
        shares, amounts = np.split(unknowns, 2)
        costs = np.array(economy.costs)
        of_shares = shares * costs[products] - amounts
        costs[products] -= amounts
        conditions = replace(merged(economy, products, None), costs=costs).conditions(economy.choices)[products]
        return np.vstack([np.broadcast_to(of_shares[:, None], conditions.shape), conditions])
