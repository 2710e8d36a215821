"""An outcome's sums over markets, as a table with standard errors."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.errors import DataError, ModelError, listing, suggestion
from hetero.files.columns import complete, identifiers, positions_in
from hetero.inference.influence import clustered_errors, interval_margins
from hetero.markets.accounts import OTHER_SUMS, Accounts, Ledger
from hetero.markets.course import Course
from hetero.markets.economy import Economy
from hetero.markets.ids import as_index
from hetero.markets.population import (
    CREDIBLE,
    LocalMarket,
    Population,
    PosteriorDraws,
    Sampling,
    sum_draws,
    sum_influences,
    unless_arbitrary,
)

SURPLUS = "consumer surplus"
NO_HISTORIES = (
    "The markets and shares of 'blp' know consumers by the model's demographics alone. Put what tells them apart among "
    "those, or use a method for panels, such as 'parametric'."
)
_BY_CHANCE = 0.001


class Totals:
    """Profit is grouped by who owns each product afterwards, so that a firm's before and after are comparable."""

    def __init__(self, course: Course, by: Any) -> None:
        baseline, before, after = course.baseline, course.before, course.after
        self.population = baseline.population
        self._baseline, self._has_outside = baseline, after[0].demand.has_outside
        self._occasions = reduce(np.add, (market.occasions for market in baseline.markets))
        groups, self._members = consumer_groups(baseline.population, self._occasions, by)
        pairs = list(zip(before, after, strict=True))
        owners = [_final_owners(economy) for economy in after]
        self._firms = as_index(dict.fromkeys(owner for own in owners for owner in own.values() if owner is not None))
        self._firm_number, self._groups_of = {firm: n for n, firm in enumerate(self._firms)}, dict[int, Array]()
        self._accounts = [
            self._account(market, pair, own) for market, pair, own in zip(baseline.markets, pairs, owners, strict=True)
        ]
        # Each reported row adds up some of a ledger's sums, and is divided by one group's occasions.
        n_groups, n_firms = self._members.shape[1], len(self._firms)
        unit = np.eye(n_groups + 1 + n_firms + len(OTHER_SUMS))
        rows = {SURPLUS: unit[0]} | {f"{SURPLUS}: {group}": unit[1 + n] for n, group in enumerate(groups)}
        rows |= {"profit": unit[n_groups]} | {
            f"profit: {firm}": unit[n_groups + 1 + n] for n, firm in enumerate(self._firms)
        }
        rows |= {OTHER_SUMS[0]: unit[-3], "total welfare": unit[0] + unit[n_groups] + unit[-3]}
        rows |= dict(zip(OTHER_SUMS[1:], unit[-2:], strict=True))
        if any(np.isnan(np.asarray(economy.costs)).any() for economy in after):
            rows = {name: row for name, row in rows.items() if not row[n_groups : n_groups + 1 + n_firms].any()}
        self._names, self._rows = pd.Index(list(rows), name="quantity"), np.array(list(rows.values()))
        self._group = np.where(np.arange(len(rows)) < n_groups, np.arange(len(rows)), 0)

    def _account(self, market: LocalMarket, pair: tuple[Economy, Economy], owners: dict[Any, Any]) -> Accounts:
        population = self._baseline.population
        if (crowd := id(market.occasions)) not in self._groups_of:  # a long table's markets have the same customers
            self._groups_of[crowd] = ((self._members * market.occasions[:, None]).T @ population.weights)[
                :, market.agents
            ]
        groups, later = self._groups_of[crowd], set(pair[1].demand.labels.tolist())
        earlier = dict(zip(pair[0].demand.labels.tolist(), pair[0].choices.quantities, strict=True))
        ledgers = []
        for economy in pair:
            labels = economy.demand.labels.tolist()
            firm = np.array([self._firm_number.get(owners[label], -1) for label in labels])
            sellers = np.vstack([np.ones(len(firm)), firm == np.arange(len(self._firms))[:, None]])
            basket = [earlier.get(label, 0.0) * (label in later) for label in labels]
            ledgers.append(Ledger(economy, groups, sellers, np.array(basket)))
        return Accounts(market.observed, ledgers[0], ledgers[1], population.matches_shares)

    def _reported(self, sums: Array) -> tuple[Array, Array]:
        """(..., rows) before and after, from (..., sums). An undefined surplus spoils only the rows that it is in."""
        before, after = (
            np.where(np.isnan(half) @ (self._rows.T != 0), np.nan, np.nan_to_num(half) @ self._rows.T)
            for half in np.split(sums, 2, axis=-1)
        )
        return before, after

    @cached_property
    def _figures(self) -> tuple[pd.DataFrame, Array, Array]:
        """The table, and the sums before and after. Those before are missing where no percentage exists."""
        before, after = self._reported(np.sum([own.values for own in self._accounts], axis=0))
        occasions = (self._occasions @ self._members)[self._group]
        # Without an outside good, only changes in surplus mean anything.
        is_arbitrary = (self._rows[:, : self._members.shape[1]].any(axis=1)) & (not self._has_outside)
        base = np.where((before == 0) | is_arbitrary, np.nan, before)
        change, percent = (after - before) / occasions, 100 * (after - before) / np.abs(base)
        levels = {
            side: np.where(is_arbitrary, np.nan, own / occasions)
            for side, own in (("before", before), ("after", after))
        }
        table = pd.DataFrame(levels | {"change": change, "percent": percent, "total": after - before}, self._names)
        return table, base, after

    def table(self) -> pd.DataFrame:
        return self._figures[0].copy()

    def with_intervals(self, table: pd.DataFrame) -> pd.DataFrame:
        """Around the figures of `table`, which may come from finer agents than these."""
        population = self._baseline.population
        if population.sampling is None:
            return table
        sampling = population.sampling()
        if isinstance(sampling, PosteriorDraws):
            return self._with_credible_intervals(table, sampling)
        if sampling is None:
            figures = np.outer([1, -1, 1], np.full(2 * len(table), np.inf))
        else:
            figures = self._errors_and_margins(sampling)
        for name, (error, below, above) in zip(("change", "percent"), np.split(figures, 2, axis=1), strict=True):
            table[f"{name}_std_error"] = np.where(table[name].isna(), np.nan, error)
            table[f"{name}_lower"], table[f"{name}_upper"] = table[name] + below, table[name] + above
        return table

    def _with_credible_intervals(self, table: pd.DataFrame, draws: PosteriorDraws) -> pd.DataFrame:
        """A figure that some draw leaves undefined, as surplus is if price does not deter, has no finite interval."""
        sums, occasions = sum_draws(draws, self._baseline.markets, self._accounts, self._members)
        before, after = self._reported(sums)
        with np.errstate(divide="ignore", invalid="ignore"):
            by_draw = {
                "change": (after - before) / occasions[:, self._group],
                "percent": 100 * (after - before) / np.abs(before),
            }
            for name, own in by_draw.items():
                figures = (own.std(axis=0, ddof=1), *np.quantile(own, CREDIBLE, axis=0))
                for suffix, figure, sign in zip(("std_error", "lower", "upper"), figures, (1, -1, 1), strict=True):
                    figure = np.where(np.isnan(figure), sign * np.inf, figure)
                    table[f"{name}_{suffix}"] = np.where(table[name].isna(), np.nan, figure)
        return table

    def _errors_and_margins(self, sampling: Sampling) -> Array:
        """(3, 2 x rows) of the changes and then the percentages, by the delta method."""
        table, before, after = self._figures
        change = table["change"].to_numpy()
        baseline, occasions = self._baseline, (self._members * self._occasions[:, None])[:, self._group]
        influence, slopes = sum_influences(
            baseline.population, sampling, baseline.markets, self._accounts, self._members
        )

        def effects(on_sums: Array, on_occasions: Array | float) -> Array:
            earlier, later = self._reported(on_sums)
            on_change = (later - earlier - change * on_occasions) / occasions.sum(axis=0)
            return np.hstack([on_change, 100 * (later - earlier * after / before) / np.abs(before)])

        involved = np.abs(sampling.influence).sum(axis=1) + self._occasions
        values, vectors = np.linalg.eigh(np.nan_to_num(slopes.T @ sampling.covariance @ slopes))
        from_shocks = np.linalg.norm(effects((vectors * np.sqrt(np.maximum(values, 0))).T, 0.0), axis=0)
        by_consumer, errors = np.zeros((0, len(from_shocks))), from_shocks
        if sampling.is_sample:
            by_consumer = effects(influence, occasions)
            errors = np.hypot(clustered_errors(by_consumer, involved), from_shocks)
        errors = unless_arbitrary(errors, effects(slopes[list(sampling.arbitrary)], 0.0))
        return np.vstack([errors, interval_margins(by_consumer, errors, sampling.degrees)])


def _final_owners(after: Economy) -> dict[Any, Any]:
    return dict(after.departed) | dict(zip(after.demand.labels, after.owners, strict=True))


def consumer_groups(population: Population, occasions: Array, by: Any) -> tuple[list[str], Array]:
    """The groups' names, and (N, 1 + groups) flags of everybody and of their members."""
    consumers = population.consumers
    everybody, present = np.ones((len(consumers), 1)), occasions > 0
    if by is None:
        return [], everybody
    if isinstance(by, pd.Series):
        position = positions_in(by.index, consumers.index[present]) if by.index.is_unique else np.full(1, -1)
        if (position < 0).any():
            raise DataError(f"by needs one label for each consumer, such as {listing(consumers.index[present], 3)}.")
        column = by.iloc[position]
    elif isinstance(by, str) and by in consumers:
        column = consumers[by][present]
    else:
        raise DataError(f"by={by!r} is neither a series nor a column of the consumers. {suggestion(by, consumers)}")
    codes, labels = identifiers(complete(column))
    members = np.zeros((len(consumers), len(labels)))
    members[np.flatnonzero(present), codes] = 1.0
    if population.revealed is not None:
        _require_alike(population.revealed, members[:, members.sum(axis=0) < len(members)])
    prefix = "" if column.name is None else f"{column.name} "
    return [f"{prefix}{label}" for label in labels], np.hstack([everybody, members])


def _require_alike(revealed: Array, members: Array) -> None:
    """Agents that ignore the consumers' choices can stand for groups only if those choices show no difference."""
    sizes = members.sum(axis=0)[:, None]
    z = members.T @ revealed / np.sqrt(sizes * (1 - sizes / len(members)))
    if z.size and 2 * ndtr(-np.abs(z).max()) * z.size < _BY_CHANCE:
        raise ModelError(
            f"These groups' choices show tastes that differ by more than demographics explain. {NO_HISTORIES}"
        )
