"""The public `Outcome`."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from hetero.caching import cached_property
from hetero.compute.threads import single_threaded_blas
from hetero.errors import DataWarning, HeteroWarning, ModelError, warn_of
from hetero.markets import doubts
from hetero.markets.baseline import Baseline
from hetero.markets.economy import Economy
from hetero.markets.ids import as_index
from hetero.markets.redraws import with_bootstrap_intervals
from hetero.markets.scenarios import Scenarios, Trail
from hetero.markets.totals import SURPLUS, Totals

Market = TypeVar("Market")  # the class that makes outcomes, and so cannot be imported here


class Outcome(Scenarios["Outcome[Market]"], Generic[Market]):
    """Markets after one or more changes, measured from where they were before the first.

    Money is per choice occasion. With several markets it is their average, weighted by occasions, and results by
    product are indexed by market and product.
    """

    def __init__(
        self,
        baseline: Baseline,
        changed: list[Economy],
        after: list[Economy],
        trail: Trail,
        as_market: Callable[[Baseline], Market],
    ) -> None:
        self._baseline, self._after, self._trail, self._as_market = baseline, after, trail, as_market
        # Prices that were frozen for one step are free again in the next.
        self._next = [own.continued(rules.held) for own, rules in zip(after, changed, strict=True)]
        found = [*baseline.population.warnings, *baseline.warnings, *trail.warnings]
        found += doubts.optimum_doubts(after, "new") + doubts.surplus_doubts(baseline.economies, after)
        self.warnings: tuple[HeteroWarning, ...] = tuple({str(doubt): doubt for doubt in found}.values())
        warn_of(self.warnings, stacklevel=6)

    def _outcome(self, changed: list[Economy], after: list[Economy], trail: Trail) -> "Outcome[Market]":
        return Outcome(self._baseline, changed, after, trail, self._as_market)

    @property
    def _economies(self) -> list[Economy]:
        return self._next

    def _by_product(self, earlier: list[Economy], later: list[Economy]) -> pd.DataFrame:
        table = _compared(earlier, later)
        if not self._baseline.is_many:
            return table.droplevel("market")
        return table.set_axis(table.index.set_levels([as_index(own.label for own in later).infer_objects()], level=[0]))

    @cached_property
    def _products(self) -> pd.DataFrame:
        return self._by_product(self._baseline.economies, self._after)

    @property
    def products(self) -> pd.DataFrame:
        """By product, `_before` and `_after`: firm, price, share, cost, tax and profit. Missing if not sold."""
        return self._products.copy()

    def _sold(self, column: str) -> pd.Series:
        return self._products[f"{column}_after"].dropna().rename(column)

    @property
    def prices(self) -> pd.Series:
        """Including taxes."""
        return self._sold("price")

    @property
    def shares(self) -> pd.Series:
        return self._sold("share")

    @property
    def pass_through(self) -> pd.Series:
        """Of the last tax, for the products that pay it: its rise in price over its rise in tax per unit."""
        if self._trail.last_tax is None:
            raise ModelError("Pass-through needs a tax among the changes.")
        table = self._by_product(*self._trail.last_tax)
        price, tax = (table[f"{name}_after"] - table[f"{name}_before"] for name in ("price", "tax"))
        pays = np.concatenate([economy.levies[-1].rates != 0 for economy in self._trail.last_tax[1]])
        return (price[pays] / tax[pays]).rename("pass_through")

    @cached_property
    def _table(self) -> pd.DataFrame:
        return self.table(intervals=False)

    @property
    def surplus_change(self) -> float:
        return float(self._table.loc[SURPLUS, "change"])

    @property
    def surplus_change_percent(self) -> float:
        return float(self._table.loc[SURPLUS, "percent"])

    @property
    def profit_change(self) -> float:
        """Of all firms together."""
        return self._profit("change")

    @property
    def profit_change_percent(self) -> float:
        return self._profit("percent")

    def _profit(self, column: str) -> float:
        if "profit" not in self._table.index:
            raise ModelError("Profit needs every product's marginal cost. Give costs, or firms to infer them from.")
        return float(self._table.loc["profit", column])

    @property
    def tax_revenue(self) -> float:
        """After the changes."""
        return float(self._table.loc["tax revenue", "after"])

    @property
    def consumers(self) -> pd.DataFrame:
        """Each consumer's (or stated type's) weighted `occasions`, and surplus per occasion with its change."""
        population, sums = self._baseline.population, np.zeros((len(self._baseline.population.consumers), 3))
        for site, before, after in zip(self._baseline.sites, self._baseline.economies, self._after, strict=True):
            by_agent = np.column_stack([np.ones(len(site.agents)), before.choices.surplus, after.choices.surplus])
            sums += site.occasions[:, None] * (population.weights[:, site.agents] @ by_agent)
        table = pd.DataFrame(sums, population.consumers.index, ["occasions", "before", "after"])[sums[:, 0] > 0]
        level, change = table["before"] / table["occasions"], (table["after"] - table["before"]) / table["occasions"]
        level = level if self._after[0].demand.has_outside else level * np.nan
        return table[["occasions"]].assign(
            surplus_before=level, surplus_change=change, surplus_change_percent=100 * change / level
        )

    def table(self, by: Any = None, *, intervals: bool = True) -> pd.DataFrame:
        """Surplus, profit in all and by firm, tax revenue, their total, purchases, and a price index.

        Each has `before`, `after` and `change` per choice occasion, `percent`, and the `total` change over all
        occasions. If the tastes come from a fit, standard errors and 95% intervals follow. `by` adds the surplus of
        groups: it names a column of the consumers, or is a series of labels by consumer.
        """
        table, found = self._with_doubts(by, intervals)
        warn_of(found[len(self.warnings) :])
        return table

    def _with_doubts(self, by: Any, intervals: bool) -> tuple[pd.DataFrame, tuple[HeteroWarning, ...]]:
        with single_threaded_blas:
            totals = Totals(self._baseline, self._baseline.economies, self._after, by)
            if not intervals:
                return totals.table(False), self.warnings
            if self._baseline.redrawn:
                table, found = with_bootstrap_intervals(totals.table(False), self._baseline, self._trail.steps, by)
            else:
                table, found = totals.table(True), doubts.coverage_doubts(self._baseline.population)
        return table, (*self.warnings, *found)

    @property
    def market(self) -> Market:
        """The market after the changes, for its elasticities and the like. Changes made to it are measured from it."""
        baseline = self._baseline
        if baseline.is_many:
            raise ModelError("This outcome covers several markets. Apply the changes to fit.market(label) instead.")
        site = baseline.sites[0]._replace(observed=self._next[0], bought=None)
        inherited = self.warnings
        if baseline.has_firms and (self._after[0].held & ~self._next[0].held).any():
            message = (
                "Firms have not responded to the earlier price change, so their response counts as part of the next."
            )
            inherited += (DataWarning(message),)
        population = baseline.population.without_errors()
        return self._as_market(Baseline(population, [site], False, inherited, not baseline.has_firms))

    def __repr__(self) -> str:
        shown = self._table[["before", "after", "change", "percent"]].rename_axis(None)
        lines = [shown.to_string(float_format="{:.5g}".format), *(f"Warning: {doubt}" for doubt in self.warnings)]
        return "\n".join(lines)


def _compared(earlier: list[Economy], later: list[Economy]) -> pd.DataFrame:
    """By the market's position, and product."""

    def stacked(economies: list[Economy]) -> pd.DataFrame:
        shares = np.concatenate([own.choices.quantities / own.demand.weights.sum() for own in economies])
        firm, price, cost, tax, margin = (
            np.concatenate([getattr(own, name) for own in economies])
            for name in ("owners", "prices", "costs", "tax_per_unit", "margins")
        )
        keys = [(market, label) for market, own in enumerate(economies) for label in own.demand.labels.tolist()]
        columns = {"firm": firm, "price": price, "share": shares, "cost": cost, "tax": tax, "profit": shares * margin}
        return pd.DataFrame(columns, as_index(keys))

    sides = {"before": stacked(earlier), "after": stacked(later)}
    keys = sorted(dict.fromkeys([*sides["before"].index, *sides["after"].index]), key=lambda key: key[0])
    sides = {side: own.reindex(as_index(keys)) for side, own in sides.items()}
    table = pd.DataFrame({f"{name}_{side}": own[name] for name in sides["before"] for side, own in sides.items()})
    levels = [[key[0] for key in keys], as_index(key[1] for key in keys).infer_objects()]
    return table.set_axis(pd.MultiIndex.from_arrays(levels, names=["market", "product"]))
