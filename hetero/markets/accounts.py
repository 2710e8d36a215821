"""The sums that an outcome reports, and their derivatives through the markets' equilibrium conditions.

A market's unknowns (xi if shares are matched, costs or else the earlier prices, and the later prices) solve equations
that are sums over agents. With multipliers on those equations, each agent's part of a reported sum includes its effect
on the unknowns. Derivatives in tastes and in weights then need no new equilibrium.
"""

from dataclasses import replace

import numpy as np

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.markets.demand import Choices
from hetero.markets.economy import Economy

BASKET = "price of the earlier basket"
OTHER_SUMS = ("tax revenue", "purchases", BASKET)


class Ledger:
    """One economy's sums: surplus of G groups, profit of F firms, then `OTHER_SUMS`."""

    def __init__(self, economy: Economy, groups: Array, sellers: Array, basket: Array) -> None:
        """`groups` (G, A) are choice occasions, `sellers` (F, J) flags, and `basket` (J,) fixed quantities."""
        self.economy, self._groups, self._sellers, self._basket = economy, groups, sellers, basket
        self._per_unit = np.vstack([sellers * economy.margins, economy.tax_per_unit, ~economy.opt_out])

    def by_agent(self, choices: Choices) -> Array:
        """(1 + F + 2, A) surplus, and the sums that are linear in quantities."""
        return np.vstack([choices.surplus, self._per_unit @ choices.probabilities])

    def sums(self, by_agent: Array, groups: Array | None = None) -> Array:
        """The first group is everybody."""
        groups = self._groups if groups is None else groups
        return np.concatenate([groups @ by_agent[0], by_agent[1:] @ groups[0], [0.0]])

    @cached_property
    def values(self) -> Array:
        values = self.sums(self.by_agent(self.economy.choices))
        values[-1] = self._basket @ self.economy.prices
        return values

    def _by_utility(self, slopes: Array | float) -> Array:
        choices = self.economy.choices
        surplus = self._groups @ (choices.probabilities * slopes / choices.utility_of_money).T
        return np.vstack([surplus, self._per_unit @ choices.jacobian(slopes), np.zeros(len(self._basket))])

    def jacobians(self) -> tuple[Array, Array, Array]:
        """(sums, J) in xi, costs and prices."""
        economy, first = self.economy, len(self._groups)
        quantities, firms = economy.choices.quantities, slice(first, first + len(self._sellers))
        with np.errstate(divide="ignore", invalid="ignore"):  # surplus may be undefined
            by_xi, by_price = self._by_utility(1.0), self._by_utility(economy.choices.slopes)
        by_cost = np.zeros(by_xi.shape)
        by_cost[firms] = -self._sellers * quantities
        by_price[firms] += self._sellers * quantities * economy.kept
        by_price[-3] += quantities * (1 - economy.kept)
        by_price[-1] = self._basket
        return by_xi, by_cost, by_price


class Accounts:
    """One market's sums before and after a change, in one vector."""

    def __init__(self, observed: Economy, before: Ledger, after: Ledger, matches_shares: bool) -> None:
        self._observed, self._ledgers, self._matches_shares = observed, (before, after), matches_shares

    @property
    def values(self) -> Array:
        return np.concatenate([ledger.values for ledger in self._ledgers])

    @property
    def of_prices_alone(self) -> Array:
        """The sums that `total` leaves out, because no agent has a part in them; zero for the others."""
        return np.concatenate([np.append(np.zeros(len(own.values) - 1), own.values[-1]) for own in self._ledgers])

    @cached_property
    def _stages(self) -> list[Economy]:
        """Before, the equilibria on the way from which a held price was taken, and after."""
        before, stages = self._ledgers[0].economy, [self._ledgers[1].economy]
        while stages[0].held.any() and (parent := stages[0].parent) is not None and parent is not before:
            stages.insert(0, parent)
        return [before, *stages]

    @cached_property
    def _multipliers(self) -> list[Array]:
        """(sums, equations) on the shares, then on each stage's first-order conditions."""
        size, stages = len(self._observed.prices), self._stages
        # The unknowns: xi if shares are matched, costs or else the earlier prices, then each later stage's free prices.
        sizes = [size * self._matches_shares, *(int((~stage.held).sum()) for stage in stages)]
        if not sum(sizes):
            return [np.zeros((len(self.values), 0))] * len(sizes)
        on_xi, on_first, *on_later = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        on_first = np.eye(size)[:, ~stages[0].held] @ on_first
        on_xi = on_xi if self._matches_shares else 0 * on_first
        on_costs, *on_prices = (on_first, 0 * on_first) if self._observed.costs is None else (0 * on_first, on_first)
        for stage, free in zip(stages[1:], on_later, strict=True):
            on_prices.append(stage.price_map @ on_prices[-1] if stage.held.any() else np.empty(free.shape))
            on_prices[-1][~stage.held] = free

        def chained(position: int, by_xi: Array, by_cost: Array, by_price: Array) -> Array:
            stage = stages[position]
            return by_xi @ stage.xi_map @ on_xi + by_cost @ stage.cost_map @ on_costs + by_price @ on_prices[position]

        equations = [self._observed.choices.jacobian(1.0)[: sizes[0]] @ on_xi]
        for position, own in enumerate(stages):
            if not own.held.all():
                slopes = own.conditions_by_xi, own.conditions_by_cost, own.conditions_by_price
                equations.append(chained(position, *slopes)[~own.held])
        sums = np.vstack([chained(0, *self._ledgers[0].jacobians()), chained(-1, *self._ledgers[1].jacobians())])
        multipliers = np.linalg.solve(np.vstack(equations).T, np.nan_to_num(sums, posinf=0, neginf=0).T).T
        return np.split(multipliers, np.cumsum(sizes)[:-1], axis=1)

    @property
    def share_multipliers(self) -> Array:
        return self._multipliers[0]

    def by_agent(self, tastes: Array | None = None) -> tuple[Array, Array, Array]:
        """At other `tastes`, but with the unknowns as they are: both ledgers' parts, and (sums, A) the equations'."""

        def choices(economy: Economy) -> Choices:
            return (
                economy.choices if tastes is None else Choices(replace(economy.demand, tastes=tastes), economy.prices)
            )

        on_shares, *on_conditions = self._multipliers
        own = [choices(stage) for stage in self._stages]
        equations = np.zeros((len(on_shares), len(self._observed.demand.weights)))
        for multipliers, stage, chosen in zip(on_conditions, self._stages, own, strict=True):
            if multipliers.size:
                equations += multipliers @ stage.conditions(chosen)[~stage.held]
        if self._matches_shares:
            at_observed = own[0] if self._observed.costs is None else choices(self._observed)
            shares = self._observed.choices.quantities / self._observed.demand.weights.sum()
            equations = equations + on_shares @ (at_observed.probabilities - shares[:, None])
        return self._ledgers[0].by_agent(own[0]), self._ledgers[1].by_agent(own[-1]), equations

    def total(self, by_agent: tuple[Array, Array, Array], groups: Array) -> Array:
        """The sums, to first order in the unknowns, when the (G, A) `groups` weight the agents."""
        direct = [ledger.sums(own, groups) for ledger, own in zip(self._ledgers, by_agent, strict=False)]
        return np.concatenate(direct) - by_agent[2] @ groups[0]
