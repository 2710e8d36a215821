"""An outcome's table: the markets' sums added up, per choice occasion, with standard errors and intervals."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.inference.influence import by_cluster, clustered_errors, interval_margins
from hetero.markets.accounts import BASKET, Accounts, Ledger, SumPositions
from hetero.markets.course import Course
from hetero.markets.economy import Economy
from hetero.markets.ids import as_index
from hetero.markets.population import CREDIBLE, PosteriorDraws, Sampling, consumer_groups, unless_arbitrary
from hetero.markets.sampling_error import shock_errors, sum_draws, sum_influences

SURPLUS = "consumer surplus"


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

    def __init__(self, course: Course, by: Any) -> None:
        self.population = course.baseline.population
        self._markets = course.baseline.markets
        self._has_outside = course.after[0].demand.has_outside
        self._occasions = reduce(np.add, (market.occasions for market in self._markets))
        groups, self._members = consumer_groups(self.population, self._occasions, by)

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

    def table(self) -> pd.DataFrame:
        return self._estimates.table.copy()

    def with_intervals(self, table: pd.DataFrame) -> pd.DataFrame:
        """Around the figures of `table`, which may come from finer agents than these."""
        if self.population.sampling is None:
            return table
        sampling = self.population.sampling()
        if isinstance(sampling, PosteriorDraws):
            self._add_credible_intervals(table, sampling)
        elif sampling is None:
            for name in ("change", "percent"):
                _add_interval(table, name, np.inf, -np.inf, np.inf)
        else:
            self._add_confidence_intervals(table, sampling)
        return table

    def _add_credible_intervals(self, table: pd.DataFrame, draws: PosteriorDraws) -> None:
        """A figure that some draw leaves undefined, as surplus is if price does not deter, has no finite interval."""
        sums, occasions = sum_draws(draws, self._markets, self._accounts, self._members)
        if (missed := shock_errors(self.population, self._markets, self._accounts).missed).any():
            normal = np.random.default_rng(draws.seed).standard_normal(sums.shape)
            sums += normal @ _independent_moves(missed)
        before, after = self._rows.before_and_after(sums)
        with np.errstate(divide="ignore", invalid="ignore"):
            figures = {
                "change": (after - before) / occasions[:, self._rows.group],
                "percent": 100 * (after - before) / np.abs(before),
            }
            for name, by_draw in figures.items():
                error = by_draw.std(axis=0, ddof=1)
                lower, upper = np.quantile(by_draw, CREDIBLE, axis=0)
                error[np.isnan(error)] = np.inf
                lower[np.isnan(lower)] = -np.inf
                upper[np.isnan(upper)] = np.inf
                _add_interval(table, name, error, lower, upper)

    def _add_confidence_intervals(self, table: pd.DataFrame, sampling: Sampling) -> None:
        """By the delta method. The error has two independent sources: the sample of consumers, and demand shocks."""
        estimates = self._estimates
        change = estimates.table["change"].to_numpy()
        occasions = (self._members * self._occasions[:, None])[:, self._rows.group]
        influence, slopes = sum_influences(self.population, sampling, self._markets, self._accounts, self._members)

        def effects(on_sums: Array, on_occasions: Array | float) -> Array:
            """Of small moves in the sums and the occasions: on all rows' changes, and then on their percentages."""
            on_before, on_after = self._rows.before_and_after(on_sums)
            on_change = (on_after - on_before - change * on_occasions) / occasions.sum(axis=0)
            on_percent = 100 * (on_after - on_before * estimates.after / estimates.base) / np.abs(estimates.base)
            return np.hstack([on_change, on_percent])

        def variances(covariance: Array) -> Array:
            return (effects(_independent_moves(covariance), 0.0) ** 2).sum(axis=0)

        shocks = shock_errors(self.population, self._markets, self._accounts)
        of_estimates = variances(slopes.T @ sampling.covariance @ slopes) - variances(shocks.taken_up)
        errors = np.sqrt(np.maximum(of_estimates, 0.0) + variances(shocks.missed))
        by_consumer = np.zeros((0, len(errors)))
        if sampling.is_sample:
            by_consumer = effects(influence, occasions)
            takes_part = np.abs(sampling.influence).sum(axis=1) + self._occasions  # zero for a consumer who does not
            errors = np.hypot(clustered_errors(by_consumer, takes_part, sampling.clusters), errors)
        errors = unless_arbitrary(errors, effects(slopes[list(sampling.arbitrary)], 0.0))
        below, above = interval_margins(by_cluster(by_consumer, sampling.clusters), errors, sampling.degrees)

        for name, columns in (("change", slice(len(change))), ("percent", slice(len(change), None))):
            figure = table[name].to_numpy()
            _add_interval(table, name, errors[columns], figure + below[columns], figure + above[columns])


def _independent_moves(covariance: Array) -> Array:
    """Rows whose outer products add up to it."""
    variances, directions = np.linalg.eigh(np.nan_to_num(covariance))
    return (directions * np.sqrt(np.maximum(variances, 0))).T


def _final_owners(after: Economy) -> dict[Any, Any]:
    """By product, those that were removed included."""
    return dict(after.departed) | dict(zip(after.demand.labels, after.owners, strict=True))


def _basket(before: Economy, after: Economy, economy: Economy) -> Array:
    """(J, earlier J) pairs each of the economy's products that is there before and after with its earlier self."""
    labels = economy.demand.labels
    earlier = before.demand.labels.get_indexer(labels)
    stays = (earlier >= 0) & labels.isin(after.demand.labels)
    return 1.0 * (stays[:, None] & (earlier[:, None] == np.arange(len(before.prices))))


def _add_interval(
    table: pd.DataFrame, name: str, error: Array | float, lower: Array | float, upper: Array | float
) -> None:
    """Beside the column `name`, and missing where it is."""
    is_missing = table[name].isna()
    for suffix, values in (("std_error", error), ("lower", lower), ("upper", upper)):
        table[f"{name}_{suffix}"] = np.where(is_missing, np.nan, values)
