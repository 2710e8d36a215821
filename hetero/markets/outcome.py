"""The public `Outcome`."""

import textwrap
from collections.abc import Callable
from functools import reduce
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.compute.threads import single_threaded_blas
from hetero.errors import DataWarning, HeteroWarning, ModelError, warn_of
from hetero.markets import doubts
from hetero.markets.accuracy import EACH_SURPLUS, Measures, pooled, posterior_figures, settled_measures
from hetero.markets.baseline import Baseline
from hetero.markets.course import Course
from hetero.markets.economy import Economy
from hetero.markets.habit.loyalty import LONG_RUN, SHORT_RUN
from hetero.markets.ids import as_index
from hetero.markets.population import NO_HISTORIES
from hetero.markets.redraws import with_bootstrap_intervals
from hetero.markets.scenarios import Scenarios
from hetero.markets.surplus import surplus_after
from hetero.markets.totals import FIGURES, SURPLUS, Groups, Totals

Market = TypeVar("Market")  # the class that makes outcomes, and so cannot be imported here

_MOST_NUMBERS = 300_000_000  # products x agents, over all markets, that single consumers' figures are worth


class Outcome(Scenarios["Outcome[Market]"], Generic[Market]):
    """Markets after one or more changes, measured from where they were before the first.

    A change such as `Market.merge` makes it, and further changes can be applied to it. Money is per choice occasion.
    With several markets it is their average, weighted by occasions, and results by product are indexed by market and
    product.

    Attributes
    ----------
    prices, shares, pass_through : Series
        By product, after the changes.
    products, consumers : DataFrame
        Each one's figures, and how they change.
    surplus_change, surplus_change_percent, profit_change, profit_change_percent, tax_revenue : float
        The main figures of `table`.
    market : Market
        The market after the changes.
    warnings : tuple of HeteroWarning
        What can make these figures wrong or undefined.

    Examples
    --------
    >>> import pandas as pd
    >>> import hetero
    >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3]})
    >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [2], "price": [-1]}))
    >>> outcome = market.merge(["A", "B"])
    >>> outcome.prices.round(2).tolist()
    [2.49, 2.49, 3.04]
    >>> round(outcome.surplus_change, 3)
    -0.265
    """

    def __init__(self, course: Course, as_market: Callable[[Baseline], Market]) -> None:
        self._course = course
        self._baseline = course.baseline
        self._as_market = as_market
        found = course.all_warnings
        found += doubts.optimum_doubts(course.after, "new") + doubts.surplus_doubts(course.before, course.after)
        found += doubts.habit_doubts(course.before, course.after)
        self.warnings: tuple[HeteroWarning, ...] = tuple({str(doubt): doubt for doubt in found}.values())
        warn_of(self.warnings, stacklevel=6)

    def _outcome(self, course: Course) -> "Outcome[Market]":
        return Outcome(course, self._as_market)

    def _by_product(self, earlier: list[Economy], later: list[Economy]) -> pd.DataFrame:
        table = _compared(earlier, later)
        if not self._baseline.is_many:
            return table.droplevel("market")
        return table.set_axis(
            table.index.set_levels([as_index(economy.label for economy in later).infer_objects()], level=[0])
        )

    @cached_property
    def _products(self) -> pd.DataFrame:
        return self._by_product(self._course.before, self._course.after)

    @property
    def products(self) -> pd.DataFrame:
        """By product, `_before` and `_after`: firm, price, share, cost, tax and profit. Missing if not sold.

        Shares are of decisions. If the panel counts the packs behind them, `volume` is per choice occasion.
        """
        return self._products.copy()

    def _sold(self, column: str) -> pd.Series:
        return self._products[f"{column}_after"].dropna().rename(column)

    @property
    def prices(self) -> pd.Series:
        """By product, after the changes and including taxes."""
        return self._sold("price")

    @property
    def shares(self) -> pd.Series:
        """By product, after the changes."""
        return self._sold("share")

    @property
    def pass_through(self) -> pd.Series:
        """Of the last tax, for the products that pay it: its rise in price over its rise in tax per unit."""
        if (last_tax := self._course.last_tax) is None:
            raise ModelError("Pass-through needs a tax among the changes.")
        table = self._by_product(*last_tax)
        price, tax = (table[f"{name}_after"] - table[f"{name}_before"] for name in ("price", "tax"))
        pays = np.concatenate([economy.levies[-1].rates != 0 for economy in last_tax[1]])
        return (price[pays] / tax[pays]).rename("pass_through")

    @cached_property
    def _table(self) -> pd.DataFrame:
        return self.table(intervals=False)

    @property
    def surplus_change(self) -> float:
        """Of consumer surplus, in money per choice occasion."""
        return float(self._table.loc[SURPLUS, "change"])

    @property
    def surplus_change_percent(self) -> float:
        """Of consumer surplus. Missing without an outside good, since surplus then has no level."""
        return float(self._table.loc[SURPLUS, "percent"])

    @property
    def profit_change(self) -> float:
        """Of all firms together, in money per choice occasion."""
        return self._profit("change")

    @property
    def profit_change_percent(self) -> float:
        """Of all firms together."""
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
        baseline = self._baseline
        if baseline.population.revealed is not None:
            raise ModelError(f"No consumer has figures of their own. {NO_HISTORIES}")
        with single_threaded_blas:
            measures, settled = settled_measures(self._surplus_by_consumer, baseline.level)
        warn_of(settled.doubts.values())
        before, change = measures[EACH_SURPLUS].values.reshape(2, -1)
        if not self._course.after[0].demand.has_outside:
            before = before * np.nan
        columns = {"occasions": self._occasions, "surplus_before": before, "surplus_change": change}
        table = pd.DataFrame(columns, baseline.population.consumers.index)[self._occasions > 0]
        return table.assign(surplus_change_percent=100 * table["surplus_change"] / table["surplus_before"])

    def _surplus_by_consumer(self, level: int) -> Measures | None:
        """Before, and then its change, on the agents of this level. One consumer needs more of them than a market."""
        baseline = self._baseline
        occasions = np.maximum(self._occasions, 1e-300)
        weights = None
        by_entry = np.zeros((2, 1))  # of those sparse weights
        for number, (population, market) in enumerate(baseline.markets_at(level, range(len(baseline.markets)))):
            if level > baseline.level + 1 and baseline.offers * population.agents_each > _MOST_NUMBERS:
                return None
            before, after = self._course.choices_of(number, market)
            weights = population.weights
            by_agent = before.surplus, surplus_after(before, after) - before.surplus
            here = np.array([market.by_entry(values, weights) for values in by_agent])
            # BLP's agents differ by market, so a consumer's weights sum to the number of markets and not to one.
            part = market.packs / occasions * weights.sum(axis=1)
            by_entry = by_entry + here * np.repeat(part, np.diff(weights.indptr))
        if weights is None:
            return None
        return pooled([{EACH_SURPLUS: posterior_figures(weights, values)} for values in by_entry])

    @cached_property
    def _occasions(self) -> Array:
        return reduce(np.add, (market.occasions for market in self._baseline.markets))

    def table(self, by: Any = None, *, intervals: bool = True, between: Any = None) -> pd.DataFrame:
        """Surplus, profit in all and by firm, tax revenue, their total, purchases, and a price index.

        Parameters
        ----------
        by : str or Series, optional
            Adds the surplus of groups. It names a column of the consumers, or is a series of labels by consumer.
        intervals : bool, default True
            Whether standard errors and 95% intervals follow, if the tastes come from a fit.
        between : pair of labels, optional
            Two of those groups. A last row then has the first one's figures less the second's.

        Returns
        -------
        DataFrame
            By quantity: `before`, `after` and `change` per choice occasion, `percent`, and the `total` change over all
            occasions.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3]})
        >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [2], "price": [-1]}))
        >>> table = market.merge(["A", "B"]).table()
        >>> table.loc[["consumer surplus", "profit", "total welfare"], "change"].round(3).tolist()
        [-0.265, 0.1, -0.165]
        """
        table, found = self._with_doubts(Groups(by, between), intervals)
        warn_of(found[len(self.warnings) :])
        return table

    def _with_doubts(self, groups: Groups, intervals: bool) -> tuple[pd.DataFrame, tuple[HeteroWarning, ...]]:
        def replayed(baseline: Baseline) -> pd.DataFrame:
            return Totals(self._course.on(baseline, is_replay=True), groups).table()

        with single_threaded_blas:
            totals = Totals(self._course, groups)
            table = totals.table()
            if not intervals:
                return table, self.warnings
            if self._baseline.redrawn:
                table, found = with_bootstrap_intervals(table, FIGURES, self._baseline, replayed)
                return table, (*self.warnings, *found)
            if self._baseline.level:  # only the first agents follow the estimates, and errors need no more
                totals = Totals(self._on_first_agents, groups)
            return totals.with_intervals(table), (*self.warnings, *doubts.coverage_doubts(totals.population))

    @cached_property
    def _on_first_agents(self) -> Course:
        return self._course.on(self._baseline.at_level(0), is_replay=True)

    @property
    def market(self) -> Market:
        """The market after the changes, for its elasticities and the like. Changes made to it are measured from it."""
        baseline = self._baseline
        if baseline.is_many:
            raise ModelError("This outcome covers several markets. Apply the changes to fit.market(label) instead.")
        after = self._course.after[0]
        ready = self._course.ready[0]
        market = baseline.markets[0]._replace(observed=ready, bought=None)
        inherited = self.warnings
        if baseline.has_firms and (after.held & ~ready.held).any():
            message = (
                "Firms have not responded to the earlier price change, so their response counts as part of the next."
            )
            inherited += (DataWarning(message),)
        population = baseline.population.without_errors()
        return self._as_market(
            Baseline(population, [market], False, inherited, not baseline.has_firms, inexact=baseline.inexact)
        )

    def __repr__(self) -> str:
        shown = self._table[["before", "after", "change", "percent"]].rename_axis(None)
        lines = [shown.to_string(float_format="{:.5g}".format)]
        if (habit := self._course.before[0].demand.habit) is not None:
            lines.append(textwrap.fill(LONG_RUN if habit.is_settled else SHORT_RUN))
        return "\n".join([*lines, *(f"Warning: {doubt}" for doubt in self.warnings)])


def _compared(earlier: list[Economy], later: list[Economy]) -> pd.DataFrame:
    """By the market's position, and product."""

    def stacked(economies: list[Economy]) -> pd.DataFrame:
        shares = np.concatenate([economy.choices.shares for economy in economies])
        volumes = np.concatenate([economy.choices.volumes / economy.demand.occasions.sum() for economy in economies])
        firm, price, cost, tax, margin = (
            np.concatenate([getattr(economy, name) for economy in economies])
            for name in ("owners", "prices", "costs", "tax_per_unit", "margins")
        )
        keys = [(market, label) for market, economy in enumerate(economies) for label in economy.demand.labels.tolist()]
        columns = {"firm": firm, "price": price, "share": shares, "cost": cost, "tax": tax, "profit": volumes * margin}
        if economies[0].demand.decisions is not None:
            columns["volume"] = volumes
        return pd.DataFrame(columns, as_index(keys))

    sides = {"before": stacked(earlier), "after": stacked(later)}
    keys = sorted(dict.fromkeys([*sides["before"].index, *sides["after"].index]), key=lambda key: key[0])
    sides = {side: figures.reindex(as_index(keys)) for side, figures in sides.items()}
    table = pd.DataFrame(
        {f"{name}_{side}": figures[name] for name in sides["before"] for side, figures in sides.items()}
    )
    levels = [[key[0] for key in keys], as_index(key[1] for key in keys).infer_objects()]
    return table.set_axis(pd.MultiIndex.from_arrays(levels, names=["market", "product"]))
