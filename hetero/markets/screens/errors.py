"""Standard errors for any figure of one market that solves equations which are sums over its agents.

The idea is that of `accounts`. Here the figures are themselves among the unknowns, beside xi if shares are matched,
and the costs or else the prices. So an agent moves them only through the equations.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.errors import HeteroWarning
from hetero.markets import doubts
from hetero.markets.accounts import AgentParts
from hetero.markets.baseline import Baseline
from hetero.markets.course import Course
from hetero.markets.demand import Choices
from hetero.markets.economy import Economy
from hetero.markets.population import PosteriorDraws
from hetero.markets.redraws import with_bootstrap_intervals
from hetero.markets.sampling_error import Interval, delta_method, sum_draws

_STEP = 1e-7  # of a forward difference, relative to the unknown's size


class Solution(NamedTuple):
    table: pd.DataFrame  # of the figures
    unknowns: Array  # those figures column after column, and then any others. Some may be undefined, and NaN
    warnings: list[HeteroWarning]


class Screen(Protocol):
    @property
    def products(self) -> Array:
        """(J,) flags of those that it is about."""

    @property
    def needs_equilibrium(self) -> bool:
        """Whether stated costs move the prices to where they are one. Otherwise the observed prices stay."""

    def solve(self, economy: Economy) -> Solution: ...

    def equations(self, economy: Economy, unknowns: Array) -> Array:
        """(unknowns, A) each agent's part in them, for one pack. At the solution, the weighted sums are zero."""


def screened(baseline: Baseline, screen: Screen, intervals: bool) -> tuple[pd.DataFrame, list[HeteroWarning]]:
    """The figures of a baseline's only market."""

    def table_of(other: Baseline) -> pd.DataFrame:
        return screen.solve(_with_costs(other, screen)).table

    table, _, found = screen.solve(_with_costs(baseline, screen))
    names = list(table)
    if not intervals:
        return table, found
    if baseline.redrawn:
        table, lost = with_bootstrap_intervals(table, names, baseline, table_of)
        return table, found + lost
    first = baseline.at_level(0)  # only its agents follow the estimates, and errors need no more
    if (interval := _interval(first, screen, table.to_numpy().T.ravel())) is not None:
        interval.add_to(table, names)
    return table, found + doubts.coverage_doubts(first.population)


def _with_costs(baseline: Baseline, screen: Screen) -> Economy:
    observed = baseline.markets[0].observed
    if observed.costs is not None and not screen.needs_equilibrium:
        return observed
    return Course.start(baseline, is_replay=True).before[0]


def _interval(baseline: Baseline, screen: Screen, figures: Array) -> Interval | None:
    population = baseline.population
    if population.sampling is None:
        return None
    if (sampling := population.sampling()) is None:
        return Interval.unlimited(len(figures))
    markets = baseline.markets
    accounts = [_Linearised(screen, markets[0].observed, _with_costs(baseline, screen), population.matches_shares)]
    everybody = np.ones((len(population.consumers), 1))
    if isinstance(sampling, PosteriorDraws):
        return Interval.of_draws(figures + sum_draws(population, sampling, markets, accounts, everybody).sums)
    return delta_method(population, sampling, markets, accounts, everybody, figures, lambda moves, _: moves)


class _Linearised:
    """A screen's figures as `Accounted`, less their values. `economy` is the `observed` one, with its costs settled."""

    def __init__(self, screen: Screen, observed: Economy, economy: Economy, matches_shares: bool) -> None:
        self._screen = screen
        self._observed = observed
        self._economy = economy
        self._matches_shares = matches_shares
        self._is_free = ~economy.held & (economy is not observed)  # whose cost or price solves a firm's condition
        table, self._unknowns, _ = screen.solve(economy)
        self._is_defined = np.isfinite(self._unknowns)
        self.values = np.zeros(table.size)

    @property
    def share_multipliers(self) -> Array:
        return self._multipliers[0]

    def xi_slopes(self) -> Array:
        return self._solve(moves_xi=True)[0]

    def by_agent(self, tastes: Array | None = None) -> AgentParts:
        economy = self._economy
        if tastes is not None:
            economy = replace(economy, demand=replace(economy.demand, tastes=tastes))
        on_shares, on_conditions, on_equations = self._multipliers
        through_unknowns = -on_equations @ self._screen.equations(economy, self._unknowns)[self._is_defined]
        if self._is_free.any():
            through_unknowns -= on_conditions @ economy.conditions(economy.choices)[self._is_free]
        parts = AgentParts((), through_unknowns, through_unknowns[:0])
        if not self._matches_shares:
            return parts
        matched = self._observed.matched
        if tastes is not None:
            matched = Choices(replace(matched.demand, tastes=tastes), matched.prices)
        return parts.with_shares(self._observed, matched, on_shares)

    def total(self, parts: AgentParts, groups: Array) -> Array:
        return parts.indirect_total(groups)

    def direct_influence(self, parts: AgentParts, members: Array) -> float:
        return 0.0

    @cached_property
    def _multipliers(self) -> list[Array]:
        return self._solve(moves_xi=self._matches_shares)

    def _solve(self, *, moves_xi: bool) -> list[Array]:
        """(figures, equations) for the shares, the firms' conditions, and the screen's own equations."""
        economy = self._economy
        is_free = self._is_free
        n_shares = len(economy.prices) if moves_xi else 0
        n_market = n_shares + is_free.sum()
        of_xi = slice(n_shares)
        of_firms = slice(n_shares, n_market)
        of_screen = slice(n_market, None)
        jacobian = np.zeros((n_market + self._is_defined.sum(),) * 2)

        if moves_xi:
            demand = economy.demand
            # Unless shares are matched, the equation of xi says only that it has a stated value.
            by_xi = self._observed.matched.decisions_by_xi() if self._matches_shares else np.eye(n_shares)
            jacobian[of_xi, of_xi] = by_xi
            jacobian[of_screen, of_xi] = self._slopes(
                lambda xi: (replace(economy, demand=replace(demand, xi=xi)), self._unknowns), demand.xi
            )
        if is_free.any():
            by_firms, slopes = self._by_costs() if self._observed.costs is None else self._by_prices()
            jacobian[of_firms, of_firms] = by_firms[np.ix_(is_free, is_free)]
            jacobian[of_screen, of_firms] = slopes[:, is_free]
            if moves_xi:
                jacobian[of_firms, of_xi] = economy.conditions_by_xi[is_free]
        by_unknowns = self._slopes(lambda unknowns: (economy, unknowns), self._unknowns, self._is_defined)
        jacobian[of_screen, of_screen] = by_unknowns[:, self._is_defined]

        multipliers = np.zeros((len(self._unknowns), len(jacobian)))
        multipliers[self._is_defined] = np.linalg.inv(jacobian)[of_screen]
        return np.split(multipliers[: len(self.values)], [n_shares, n_market], axis=1)

    def _by_costs(self) -> tuple[Array, Array]:
        """The derivatives of the firms' conditions, and of the screen's equations."""
        economy = self._economy
        costs = np.asarray(economy.costs)
        has_stake = np.asarray(economy.profit_weights[self._screen.products].any(axis=0))
        slopes = self._slopes(lambda moved: (replace(economy, costs=moved), self._unknowns), costs, has_stake)
        return economy.conditions_by_cost, slopes

    def _by_prices(self) -> tuple[Array, Array]:
        economy = self._economy
        slopes = self._slopes(lambda moved: (replace(economy, prices=moved), self._unknowns), economy.prices)
        return economy.conditions_by_price, slopes

    def _slopes(
        self, moved: Callable[[Array], tuple[Economy, Array]], point: Array, is_needed: Array | bool = True
    ) -> Array:
        """Of the screen's summed equations, in entries of the `point` from which `moved` makes their input."""

        def summed(at: Array) -> Array:
            return self._screen.equations(*moved(at))[self._is_defined] @ self._economy.demand.weights

        here = summed(point)
        slopes = np.zeros((len(here), len(point)))
        for entry in np.flatnonzero(np.broadcast_to(is_needed, len(point))):
            step = _STEP * max(abs(point[entry]), 1.0)
            slopes[:, entry] = (summed(point + step * (np.arange(len(point)) == entry)) - here) / step
        return slopes
