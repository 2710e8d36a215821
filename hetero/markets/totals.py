"""An outcome's table: the markets' sums added up, per choice occasion, with standard errors and intervals."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.errors import ModelError, setting
from hetero.files.columns import as_list
from hetero.markets.accounts import BASKET, Accounts, Ledger, SumPositions
from hetero.markets.course import Course
from hetero.markets.economy import Economy
from hetero.markets.ids import as_index, known_ids
from hetero.markets.population import PosteriorDraws, consumer_groups
from hetero.markets.sampling_error import Interval, delta_method, sum_draws

SURPLUS = "consumer surplus"
FIGURES = ["change", "percent"]  # the columns that get intervals


class Groups(NamedTuple):
    """As in `Outcome.table`."""

    by: Any = None
    between: Any = None


class _TableRows(NamedTuple):
    """Each row of the table adds up some of a ledger's sums, and is divided by one group's occasions."""

    names: pd.Index
    added: Array  # (rows, sums) flags
    group: Array  # (rows,) zero is everybody
    has_surplus: Array  # (rows,)

    @classmethod
    def of(cls, positions: SumPositions, groups: list[str], firms: pd.Index, knows_costs: bool) -> "_TableRows":
        unit = np.eye(positions.size)
        surplus, *surplus_by_group = unit[positions.surplus]
        profit, *profit_by_firm = unit[positions.profit]
        tax_revenue = unit[positions.tax_revenue]

        rows = {SURPLUS: surplus}
        rows |= {f"{SURPLUS}: {group}": row for group, row in zip(groups, surplus_by_group, strict=True)}
        if knows_costs:
            rows["profit"] = profit
            rows |= {f"profit: {firm}": row for firm, row in zip(firms, profit_by_firm, strict=True)}
        rows["tax revenue"] = tax_revenue
        if knows_costs:
            rows["total welfare"] = surplus + profit + tax_revenue
        rows["purchases"] = unit[positions.purchases]
        rows[BASKET] = unit[positions.basket_price]

        added = np.array(list(rows.values()))
        of_group = added[:, positions.surplus]
        has_surplus = of_group.sum(axis=1) > 0
        return cls(pd.Index(list(rows), name="quantity"), added, of_group.argmax(axis=1), has_surplus)

    def before_and_after(self, sums: Array) -> tuple[Array, Array]:
        """(..., rows) each, from the (..., sums) of `Accounts`. An undefined sum spoils only the rows that it is in."""
        before, after = (
            np.where(np.isnan(half) @ (self.added.T != 0), np.nan, np.nan_to_num(half) @ self.added.T)
            for half in np.split(sums, 2, axis=-1)
        )
        return before, after


class _PointEstimates(NamedTuple):
    table: pd.DataFrame
    base: Array  # (rows,) the sums before, but missing where no percentage exists
    after: Array  # (rows,) the sums after


class Totals:
    """Profit is grouped by who owns each product afterwards, so that a firm's before and after are comparable."""

    def __init__(self, course: Course, split: Groups) -> None:
        self.population = course.baseline.population
        self._markets = course.baseline.markets
        self._has_outside = course.after[0].demand.has_outside
        self._occasions = reduce(np.add, (market.occasions for market in self._markets))
        groups, self._members = consumer_groups(self.population, self._occasions, split.by)
        self._compared = None if split.between is None else _compared_rows(groups, *split)

        owners = [_final_owners(economy) for economy in course.after]
        firms = dict.fromkeys(firm for in_market in owners for firm in in_market.values() if firm is not None)
        self._accounts = self._open_accounts(course, owners, {firm: number for number, firm in enumerate(firms)})
        knows_costs = not any(np.isnan(np.asarray(economy.costs)).any() for economy in course.after)
        self._rows = _TableRows.of(self._accounts[0].positions, groups, as_index(firms), knows_costs)

    def _open_accounts(self, course: Course, owners: list[dict], firm_numbers: dict[Any, int]) -> list[Accounts]:
        """One for each market. `owners` has each market's firm by product."""
        accounts = []
        groups_of: dict[int, Array] = {}  # (G, A) packs, which markets with the same customers share
        for market, before, after, owner_of in zip(self._markets, course.before, course.after, owners, strict=True):
            if market.customers_key not in groups_of:
                by_consumer = (self._members * market.packs[:, None]).T
                groups_of[market.customers_key] = market.on_agents(by_consumer, self.population.weights)
            ledgers = []
            for economy in (before, after):
                products = economy.demand.labels.tolist()
                firm = np.array([firm_numbers.get(owner_of[product], -1) for product in products])
                sellers = np.vstack([np.ones(len(products)), firm == np.arange(len(firm_numbers))[:, None]])
                basket = _basket(before, after, economy)
                ledgers.append(Ledger(economy, before, groups_of[market.customers_key], sellers, basket))
            accounts.append(Accounts(market.observed, ledgers[0], ledgers[1], self.population.matches_shares))
        return accounts

    @cached_property
    def _estimates(self) -> _PointEstimates:
        before, after = self._rows.before_and_after(np.sum([accounts.values for accounts in self._accounts], axis=0))
        occasions = (self._occasions @ self._members)[self._rows.group]
        # Without an outside good, only changes in surplus mean anything.
        has_no_level = self._rows.has_surplus & (not self._has_outside)
        base = np.where((before == 0) | has_no_level, np.nan, before)
        columns = {
            "before": np.where(has_no_level, np.nan, before / occasions),
            "after": np.where(has_no_level, np.nan, after / occasions),
            "change": (after - before) / occasions,
            "percent": 100 * (after - before) / np.abs(base),
            "total": after - before,
        }
        return _PointEstimates(pd.DataFrame(columns, self._rows.names), base, after)

    def _with_gap(self, by_row: Array) -> Array:
        """(..., rows) and then, if two groups are compared, the first one's figure less the second's."""
        if self._compared is None:
            return by_row
        first, second = self._compared
        return np.concatenate([by_row, by_row[..., [first]] - by_row[..., [second]]], axis=-1)

    def table(self) -> pd.DataFrame:
        table = self._estimates.table.copy()
        if self._compared is not None:
            first, second = (table.iloc[row] for row in self._compared)
            name = f"{first.name} less {str(second.name).removeprefix(f'{SURPLUS}: ')}"
            table.loc[name] = (first - second).drop("total")
        return table

    def with_intervals(self, table: pd.DataFrame) -> pd.DataFrame:
        """Around the figures of `table`, which may come from finer agents than these."""
        if self.population.sampling is None:
            return table
        sampling = self.population.sampling()
        figures = table[FIGURES].to_numpy().T.ravel()
        if isinstance(sampling, PosteriorDraws):
            interval = self._credible_intervals(sampling)
        elif sampling is None:
            interval = Interval.unlimited(len(figures))
        else:
            sources = self.population, sampling, self._markets, self._accounts, self._members
            interval = delta_method(*sources, figures, self._effects)
        interval.add_to(table, FIGURES)
        return table

    def _credible_intervals(self, draws: PosteriorDraws) -> Interval:
        sums, occasions = sum_draws(self.population, draws, self._markets, self._accounts, self._members)
        before, after = self._rows.before_and_after(sums)
        with np.errstate(divide="ignore", invalid="ignore"):
            change = (after - before) / occasions[:, self._rows.group]
            percent = 100 * (after - before) / np.abs(before)
            return Interval.of_draws(np.hstack([self._with_gap(change), self._with_gap(percent)]))

    def _effects(self, on_sums: Array, is_by_consumer: bool) -> Array:
        """Of small moves in the sums: on all rows' changes, and then on their percentages."""
        estimates = self._estimates
        occasions = (self._members * self._occasions[:, None])[:, self._rows.group]
        on_before, on_after = self._rows.before_and_after(on_sums)
        on_total = on_after - on_before
        if is_by_consumer:
            on_total -= estimates.table["change"].to_numpy() * occasions
        on_change = on_total / occasions.sum(axis=0)
        on_percent = 100 * (on_after - on_before * estimates.after / estimates.base) / np.abs(estimates.base)
        return np.hstack([self._with_gap(on_change), self._with_gap(on_percent)])


def _compared_rows(groups: list[str], by: Any, between: Any) -> tuple[int, int]:
    """Of the table, in which the groups follow everybody."""
    labels = as_list(between)
    if by is None or len(labels) != 2 or labels[0] == labels[1]:
        raise ModelError(f"{setting('between')} names two of the groups that {setting('by')} makes, not {between!r}.")
    column = by if isinstance(by, str) else by.name
    known = [name.removeprefix(f"{column} ") for name in groups]
    first, second = (1 + known.index(known_ids(label, known, "group")[0]) for label in labels)
    return first, second


def _final_owners(after: Economy) -> dict[Any, Any]:
    """By product, those that were removed included."""
    return dict(after.departed) | dict(zip(after.demand.labels, after.owners, strict=True))


def _basket(before: Economy, after: Economy, economy: Economy) -> Array:
    """(J, earlier J) pairs each of the economy's products that is there before and after with its earlier self."""
    labels = economy.demand.labels
    earlier = before.demand.labels.get_indexer(labels)
    stays = (earlier >= 0) & labels.isin(after.demand.labels)
    return 1.0 * (stays[:, None] & (earlier[:, None] == np.arange(len(before.prices))))
