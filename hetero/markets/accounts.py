"""The sums that an outcome reports for one market, and each agent's part in them.

An agent is a vector of tastes, and stands for some choice occasions. Surplus and profit are sums over agents. They also
depend on *unknowns*: xi if shares are matched, costs or else the earlier prices, and the later prices. Those solve
*equations*, the shares and the firms' first-order conditions, which are sums over agents too.

So a change in an agent's tastes or weight moves a sum directly, and again through the unknowns. By the implicit
function theorem, the second effect is minus `multipliers` times the change in the equations, where

    multipliers = d sums / d unknowns  x  inverse(d equations / d unknowns).

With those, standard errors need no new equilibrium. Shapes: J products, A agents, F firms, and G groups of consumers,
of which the first is everybody.

Where a decision buys several packs, an agent counts by packs in all of this but the shares, which are of decisions.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.markets.demand import Choices
from hetero.markets.economy import Economy
from hetero.markets.habit.choices import choices_at
from hetero.markets.surplus import has_one_logsum, surplus_after

BASKET = "price of the earlier basket"
_STEP = 1e-6


class SumPositions:
    """Where each of one economy's sums lies in a vector of them."""

    def __init__(self, n_groups: int, n_firms: int) -> None:
        self.surplus = slice(0, n_groups)  # of everybody, and then of each further group
        self.profit = slice(n_groups, n_groups + 1 + n_firms)  # of all firms, and then of each
        self.tax_revenue = self.profit.stop
        self.purchases = self.tax_revenue + 1
        self.basket_price = self.purchases + 1
        self.size = self.basket_price + 1
        self.from_sales = slice(self.profit.start, self.basket_price)  # those that are linear in quantities


class LedgerParts(NamedTuple):
    """What one choice occasion of each agent adds to one economy's sums, at fixed unknowns."""

    surplus: Array  # (A,)
    from_sales: Array  # (sums from sales, A)
    basket_price: Array  # (A,) of what the agent bought earlier


class AgentParts(NamedTuple):
    """What one choice occasion of each agent adds to a market's sums."""

    direct: tuple[LedgerParts, ...]  # before and after a change
    through_unknowns: Array  # (sums, A)
    through_shares: Array  # that part of it, if it counts by decisions and the rest by packs. Otherwise it has no rows

    @staticmethod
    def combined(function: Callable[..., Array], *parts: "AgentParts") -> "AgentParts":
        """Field by field: `function` takes one array from each of the `parts`. The agents are its last axis."""
        by_ledger = zip(*(part.direct for part in parts), strict=True)
        return AgentParts(
            tuple(LedgerParts(*map(function, *of_ledger)) for of_ledger in by_ledger),
            function(*(part.through_unknowns for part in parts)),
            function(*(part.through_shares for part in parts)),
        )

    def with_shares(self, observed: Economy, matched: Choices, multipliers: Array) -> "AgentParts":
        """With the part that comes through xi, which has to reproduce the observed shares at the `matched` choices."""
        excess = multipliers @ (matched.probabilities - observed.matched.shares[:, None])
        if observed.demand.decisions is None:
            return self._replace(through_unknowns=self.through_unknowns - excess)
        return self._replace(through_shares=-excess)

    def indirect_total(self, groups: Array) -> Array:
        """Of the parts through the unknowns, when `groups` holds the agents' `LocalMarket.loads`."""
        sums = self.through_unknowns @ groups[0]
        return sums + self.through_shares @ groups[-1] if len(self.through_shares) else sums


class Accounted(Protocol):
    """One market's figures, in the form that their standard errors need. `Accounts` describes each member."""

    @property
    def values(self) -> Array: ...

    @property
    def share_multipliers(self) -> Array: ...

    def xi_slopes(self) -> Array: ...

    def by_agent(self, tastes: Array | None = None) -> AgentParts: ...

    def total(self, parts: AgentParts, groups: Array) -> Array: ...

    def direct_influence(self, parts: AgentParts, members: Array) -> Array | float: ...


class _Jacobians(NamedTuple):
    """Of some sums or equations, with one column for each product."""

    by_xi: Array
    by_cost: Array
    by_price: Array


class Ledger:
    """One economy's sums.

    Surplus is measured from the `earlier` economy. `groups` (G, A) are packs. `sellers` (1 + F, J) flags all products,
    and then each firm's. `basket` (J, earlier J) pairs the products of the price index with their earlier selves.
    """

    def __init__(self, economy: Economy, earlier: Economy, groups: Array, sellers: Array, basket: Array) -> None:
        self.economy = economy
        self._earlier = earlier
        self.positions = SumPositions(len(groups), len(sellers) - 1)
        self._groups = groups
        self._sellers = sellers
        self._basket = basket @ earlier.choices.volumes
        self._pack_prices = economy.prices @ basket * earlier.demand.sizes  # by earlier product
        # What one pack sold adds to each of the sums from sales.
        self._per_unit = (
            np.vstack([sellers * economy.margins, economy.tax_per_unit, ~economy.opt_out]) * economy.demand.sizes
        )

    def by_agent(self, choices: Choices, earlier: Choices) -> LedgerParts:
        from_sales = self._per_unit @ choices.probabilities
        return LedgerParts(surplus_after(earlier, choices), from_sales, self._pack_prices @ earlier.probabilities)

    def surplus(self, choices: Choices, earlier: Choices) -> Array:
        """(G,) if these were the choices."""
        return self._groups @ surplus_after(earlier, choices)

    def add_up(self, parts: LedgerParts, groups: Array) -> Array:
        """The sums over `groups`, which are as in `Accounts.total`."""
        everybody = groups[0]
        sums = np.zeros(self.positions.size)
        sums[self.positions.surplus] = groups[self.positions.surplus] @ parts.surplus
        sums[self.positions.from_sales] = parts.from_sales @ everybody
        sums[self.positions.basket_price] = parts.basket_price @ everybody
        return sums

    @cached_property
    def values(self) -> Array:
        parts = self.by_agent(self.economy.choices, self._earlier.choices)
        return self.add_up(parts, self._groups)

    def jacobians(self) -> _Jacobians:
        economy = self.economy
        positions = self.positions
        quantities = economy.choices.volumes
        with np.errstate(divide="ignore", invalid="ignore"):  # surplus may be undefined
            by_xi = self._through_choices(1.0)
            by_price = self._through_choices(economy.choices.price_slopes)
        # Costs and prices also change what the units already sold bring in.
        by_cost = np.zeros(by_xi.shape)
        by_cost[positions.profit] = -self._sellers * quantities
        by_price[positions.profit] += self._sellers * quantities * economy.kept
        by_price[positions.tax_revenue] += quantities * (1 - economy.kept)
        by_price[positions.basket_price] = self._basket
        return _Jacobians(by_xi, by_cost, by_price)

    def through_basket(self) -> _Jacobians:
        """In the earlier economy, whose choices make up the basket."""
        choices = self._earlier.choices
        by_xi, by_cost, by_price = np.zeros((3, self.positions.size, len(self._pack_prices)))
        by_xi[self.positions.basket_price] = self._pack_prices @ choices.jacobian(1.0)
        by_price[self.positions.basket_price] = self._pack_prices @ choices.jacobian(choices.price_slopes)
        return _Jacobians(by_xi, by_cost, by_price)

    def _through_choices(self, slopes: Array | float) -> Array:
        """(sums, J) derivatives in something of each product that moves its utilities by `slopes`."""
        choices = self.economy.choices
        jacobian = np.zeros((self.positions.size, len(self._basket)))
        jacobian[self.positions.surplus] = self._groups @ (choices.logsum_slopes(slopes) / choices.utility_of_money).T
        jacobian[self.positions.from_sales] = self._per_unit @ choices.jacobian(slopes)
        return jacobian


class _Stage(NamedTuple):
    """An economy on the way from before to after, with the (J, unknowns) derivatives of what it is made from."""

    economy: Economy
    observed_xi: Array
    observed_costs: Array
    prices: Array

    def choices_after(self, steps: Array) -> Choices:
        """After these steps in the unknowns."""
        economy = self.economy
        xi_moves = economy.xi_map @ (self.observed_xi @ steps)
        price_moves = self.prices @ steps
        if not (xi_moves.any() or price_moves.any()):
            return economy.choices
        return choices_at(replace(economy.demand, xi=economy.demand.xi + xi_moves), economy.prices + price_moves)

    def by_unknowns(self, jacobians: _Jacobians) -> Array:
        """The chain rule."""
        through_xi = jacobians.by_xi @ self.economy.xi_map @ self.observed_xi
        through_costs = jacobians.by_cost @ self.economy.cost_map @ self.observed_costs
        return through_xi + through_costs + jacobians.by_price @ self.prices


class _Multipliers(NamedTuple):
    """Each is (sums, equations)."""

    on_shares: Array
    on_conditions: list[Array]  # by economy: the first-order conditions of the prices that are not held


class Accounts:
    """One market's sums in one vector: first those before a change, and then those after it."""

    def __init__(self, observed: Economy, before: Ledger, after: Ledger, matches_shares: bool) -> None:
        self.positions = before.positions  # within either half
        self._observed = observed
        self._before = before
        self._after = after
        self._matches_shares = matches_shares
        self._infers_costs = observed.costs is None

    @property
    def values(self) -> Array:
        return np.concatenate([self._before.values, self._after.values])

    @property
    def share_multipliers(self) -> Array:
        """(sums, J) how the sums move with the decisions that xi has to reproduce."""
        return self._multipliers.on_shares

    def xi_slopes(self) -> Array:
        """(sums, J) derivatives in the observed products' demand shocks, where no shares are matched."""
        return self._solve(moves_xi=True).on_shares

    def by_agent(self, tastes: Array | None = None) -> AgentParts:
        """At the agents' own tastes, or at other `tastes` with the unknowns as they are."""

        def choices_in(economy: Economy) -> Choices:
            if tastes is None:
                return economy.choices
            return choices_at(replace(economy.demand, tastes=tastes), economy.prices)

        observed = self._observed
        on_shares, on_conditions = self._multipliers
        choices = [choices_in(economy) for economy in self._economies]
        through_unknowns = np.zeros((len(on_shares), len(observed.demand.weights)))
        for multipliers, economy, chosen in zip(on_conditions, self._economies, choices, strict=True):
            if multipliers.size:
                through_unknowns -= multipliers @ economy.conditions(chosen)[~economy.held]
        direct = self._before.by_agent(choices[0], choices[0]), self._after.by_agent(choices[-1], choices[0])
        parts = AgentParts(direct, through_unknowns, through_unknowns[:0])
        if not self._matches_shares:
            return parts
        if tastes is None:
            matched = observed.matched
        elif self._infers_costs and not observed.demand.is_settled:  # the earlier prices are the observed ones
            matched = choices[0]
        else:
            matched = Choices(replace(observed.matched.demand, tastes=tastes), observed.prices)
        return parts.with_shares(observed, matched, on_shares)

    def total(self, parts: AgentParts, groups: Array) -> Array:
        """The sums, to first order in the unknowns, when `groups` holds the agents' `LocalMarket.loads`."""
        before, after = parts.direct
        direct = np.concatenate([self._before.add_up(before, groups), self._after.add_up(after, groups)])
        return direct + parts.indirect_total(groups)

    def direct_influence(self, parts: AgentParts, members: Array) -> Array:
        """(N, sums) at fixed unknowns, from `parts` that are by consumer. `members` (N, G) flags the groups."""
        positions = self.positions
        influence = np.zeros((len(members), 2, positions.size))
        for side, direct in enumerate(parts.direct):
            influence[:, side, positions.surplus] = members * direct.surplus[:, None]
            influence[:, side, positions.from_sales] = direct.from_sales.T
            influence[:, side, positions.basket_price] = direct.basket_price
        return influence.reshape(len(members), -1)

    @cached_property
    def _economies(self) -> list[Economy]:
        """Before, the equilibria on the way from which a held price was taken, and after."""
        before = self._before.economy
        later = [self._after.economy]
        while later[0].held.any() and (parent := later[0].parent) is not None and parent is not before:
            later.insert(0, parent)
        return [before, *later]

    @cached_property
    def _multipliers(self) -> _Multipliers:
        return self._solve(moves_xi=self._matches_shares)

    def _solve(self, *, moves_xi: bool) -> _Multipliers:
        # Unknowns and equations pair off: an xi with its share, and a cost or a free price with its condition.
        n_shares = len(self._observed.prices) if moves_xi else 0
        counts = [n_shares, *(int((~economy.held).sum()) for economy in self._economies)]
        if not sum(counts):
            nothing = np.zeros((len(self.values), 0))
            return _Multipliers(nothing, [nothing] * len(self._economies))
        stages = self._stages(counts)
        first, last = stages[0], stages[-1]

        equations = []
        if self._matches_shares:
            equations.append(self._observed.matched.decisions_by_xi() @ first.observed_xi)
        elif moves_xi:  # its equation says only that it has a stated value
            equations.append(first.observed_xi)
        for stage in stages:
            economy = stage.economy
            if not economy.held.all():
                by_price = economy.conditions_by_price
                by_xi = economy.conditions_by_xi if moves_xi else np.zeros(by_price.shape)
                conditions = _Jacobians(by_xi, economy.conditions_by_cost, by_price)
                equations.append(stage.by_unknowns(conditions)[~economy.held])

        sums = np.vstack([first.by_unknowns(self._before.jacobians()), last.by_unknowns(self._after.jacobians())])
        sums += np.vstack([first.by_unknowns(ledger.through_basket()) for ledger in (self._before, self._after)])
        if not has_one_logsum(first.economy.choices, last.economy.choices) and first.economy.choices.is_linear_in_price:
            self._difference_surplus(sums, first, last)
        sums = np.nan_to_num(sums, posinf=0, neginf=0)  # an undefined surplus must not spoil the other sums
        multipliers = np.linalg.solve(np.vstack(equations).T, sums.T).T
        on_shares, *on_conditions = np.split(multipliers, np.cumsum(counts)[:-1], axis=1)
        return _Multipliers(on_shares, on_conditions)

    def _difference_surplus(self, sums: Array, first: _Stage, last: _Stage) -> None:
        """Mends its rows of the (sums, unknowns) derivatives, where it is no logsum over one utility of money."""

        def surplus(steps: Array) -> Array:
            earlier = first.choices_after(steps)
            return np.array(
                [self._before.surplus(earlier, earlier), self._after.surplus(last.choices_after(steps), earlier)]
            )

        by_side = sums.reshape(2, self.positions.size, -1)  # a view
        for unknown, steps in enumerate(_STEP * np.eye(sums.shape[1])):
            by_side[:, self.positions.surplus, unknown] = (surplus(steps) - surplus(-steps)) / (2 * _STEP)

    def _stages(self, counts: list[int]) -> list[_Stage]:
        """`counts` has the number of unknowns in xi, and then in each of the `_economies`."""
        before, *later = self._economies
        # An unknown's derivative in all the unknowns is its row of the identity.
        xi_rows, before_rows, *later_rows = np.split(np.eye(sum(counts)), np.cumsum(counts)[:-1])
        known = np.zeros((len(before.prices), sum(counts)))
        solved_before = known.copy()
        solved_before[~before.held] = before_rows

        xi = xi_rows if len(xi_rows) else known
        costs = solved_before if self._infers_costs else known
        prices = known if self._infers_costs else solved_before
        stages = [_Stage(before, xi, costs, prices)]
        for economy, rows in zip(later, later_rows, strict=True):
            # A held price follows those of the stage before it.
            prices = economy.price_map @ prices if economy.held.any() else np.empty(rows.shape)
            prices[~economy.held] = rows
            stages.append(_Stage(economy, xi, costs, prices))
        return stages
