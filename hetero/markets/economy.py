"""A market's demand, owners, costs and taxes, at some prices, and the firms' first-order conditions there."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.errors import DataError, ModelError, listing, setting
from hetero.files.columns import numbers
from hetero.likelihood.choice_rule import NestedChoice
from hetero.markets.demand import Choices, Demand
from hetero.markets.habit.choices import SettledChoices, choices_at
from hetero.markets.pricing import Equilibrium, damped_equilibrium, equilibrium

_CURVATURE_STEP = 1e-5  # relative to the prices
_SETTLED_STEP = 1e-7  # of a forward difference
_OTHER_MARKUPS = (0.05, 0.15, 0.3, 0.6, 2, 4, 8, 15, 30)


class Unsolvable(ModelError):
    """One market has no outcome, though others may."""


class NoEquilibrium(Unsolvable):
    """The estimates are at fault, and not the question."""


class Levy(NamedTuple):
    rates: Array  # (J,)
    general: float | None  # the rate of a tax on all products, which entrants pay too
    per: str | None
    ad_valorem: bool


@dataclass(frozen=True, eq=False)
class Economy:
    """Prices include taxes: a seller keeps `kept` x price - `unit_tax`."""

    label: object | None
    demand: Demand
    prices: Array
    owners: Array  # (J,) firm ids, or None where there is none
    ownership: Array | None  # (J, J) if it was stated or changed
    costs: Array | None  # None until they are inferred, and NaN if there are no firms to infer them from
    held: Array  # prices that firms may not change
    opt_out: Array  # products that stand for no purchase, and so have no seller, price or tax
    # For standard errors: how each cost and xi depends on the observed market's, and a held price on those of `parent`.
    cost_map: Array
    xi_map: Array
    price_map: Array
    parent: "Economy | None" = None  # the equilibrium before the last change
    levies: tuple[Levy, ...] = ()
    departed: tuple[tuple[object, object], ...] = ()  # removed products, each with the firm that bears the loss
    has_other_attributes: bool = False  # than were observed

    @classmethod
    def observed(
        cls,
        label: object | None,
        demand: Demand,
        prices: Array,
        owners: Array,
        ownership: Array | None,
        costs: Array | None,
        opt_out: Array,
    ) -> "Economy":
        same = np.eye(len(prices))
        return cls(label, demand, prices, owners, ownership, costs, opt_out, opt_out, same, same, same)

    def continued(self, held: Array) -> "Economy":
        """The start of a further change, in which these prices are held."""
        return replace(self, held=held, price_map=np.eye(len(held)), parent=self)

    @property
    def place(self) -> str:
        return "" if self.label is None else f" in market {listing([self.label])}"

    def named(self, flagged: Array) -> str:
        return f"product {listing(self.demand.labels[flagged])}{self.place}"

    @cached_property
    def choices(self) -> Choices:
        return choices_at(self.demand, self.prices)

    @cached_property
    def matched(self) -> Choices:
        """Those that xi makes equal to the observed shares. The long run only takes over that xi."""
        return Choices(self.demand.in_short_run(), self.prices) if self.demand.is_settled else self.choices

    def _taxes(self, ad_valorem: bool) -> Array:
        total = np.zeros(len(self.prices))
        for rates, _, per, kind in self.levies:
            if kind == ad_valorem:
                due = rates != 0
                total[due] += rates[due] * (1.0 if per is None else numbers(self.demand.products[per][due]))
        return total

    @cached_property
    def unit_tax(self) -> Array:
        return self._taxes(False)

    @cached_property
    def kept(self) -> Array:
        if ((total := self._taxes(True)) <= -1).any():
            raise ModelError(f"An ad valorem rate must be above -1, and is not for {self.named(total <= -1)}.")
        return 1 / (1 + total)

    @cached_property
    def has_firms(self) -> bool:
        return any(owner is not None for owner in self.owners) or self.ownership is not None

    @cached_property
    def firms(self) -> Array:
        if (missing := np.array([owner is None for owner in self.owners]) & ~self.opt_out).any():
            raise DataError(
                f"No firm is given for {self.named(missing)}. Give the products a column 'firm', or name that column "
                f"with {setting('firm', 'owner')}."
            )
        return self.owners

    @cached_property
    def profit_weights(self) -> Array:
        """(J, J) the weight that the seller of j puts on the profit of k."""
        return (self.firms[:, None] == self.firms).astype(float) if self.ownership is None else self.ownership

    def without_supply(self) -> "Economy":
        """For a market without firms: nobody sets prices, and so they tell nothing of costs."""
        size = len(self.prices)
        costs = np.full(size, np.nan) if self.costs is None else self.costs
        return replace(self, costs=costs, ownership=np.eye(size), held=np.ones(size, dtype=bool))

    @cached_property
    def _weights_net_of_tax(self) -> Array:
        """With these and `_gross_costs`, the first-order conditions are those of untaxed packs of one size."""
        return self.profit_weights * self._kept_of_pack / self._kept_of_pack[:, None]

    @property
    def _kept_of_pack(self) -> Array:
        """What a pack brings its seller when the price rises by one."""
        return self.kept * self.demand.sizes

    @cached_property
    def _gross_costs(self) -> Array:
        assert self.costs is not None
        return (self.costs + self.unit_tax) / self.kept

    @property
    def margins(self) -> Array:
        return self.kept * (self.prices - self._gross_costs)

    @property
    def tax_per_unit(self) -> Array:
        return self.unit_tax + (1 - self.kept) * self.prices

    @cached_property
    def _by_margin(self) -> Array:
        return self._weights_net_of_tax * self.choices.jacobian(self.choices.price_slopes).T

    def with_inferred_costs(self) -> "Economy":
        """The costs at which the untaxed prices satisfy the first-order conditions."""
        sold = ~self.opt_out
        own_slopes = np.diag(self._by_margin)
        by_margin = self._by_margin[np.ix_(sold, sold)]
        costs = self.prices.copy()
        if (rising := ~(own_slopes < 0) & sold).any():
            raise NoEquilibrium(
                f"Demand does not fall with the price of {self.named(rising)}, so no cost makes that price optimal. "
                "Keep the price coefficient negative with the model's bounds, or instrument price."
            )
        if np.linalg.cond(by_margin / own_slopes[sold, None]) > 1e12:
            raise NoEquilibrium(
                f"The first-order conditions{self.place} have no solution, as when one firm sells every product and "
                "there is no outside good. Check the firm ids."
            )
        costs[sold] += np.linalg.solve(by_margin, self.choices.quantities[sold])
        return replace(self, costs=costs)

    def solved(self) -> "Economy":
        """At the Bertrand-Nash prices that the solver reaches from the present ones."""
        if self.held.all():
            return self
        demand = self.demand
        with np.errstate(all="ignore"):
            found = self._equilibrium()
        if not found.converged:
            cause = "Some consumers may hardly mind price: bound the price coefficient further from zero."
            if share := self.choices.upward_share:
                cause = f"Price does not deter {share:.2%} of the consumers: keep it negative with the model's bounds."
            elif not demand.has_outside and not self.opt_out.any():
                cause = "Without an outside good, a firm with no rival never stops raising prices."
            raise NoEquilibrium(
                f"No equilibrium was found: the price of {self.named(found.unsettled)} runs off or does not settle. "
                + cause
            )
        return replace(self, prices=found.prices)

    def _equilibrium(self) -> Equilibrium:
        demand = self.demand
        if demand.is_settled:
            return damped_equilibrium(self._settled_step, self._gross_costs, self.prices, self.held)
        return equilibrium(
            demand.utility,
            demand.weights,
            self._gross_costs,
            self._weights_net_of_tax,
            self.prices,
            held=self.held,
            has_outside=demand.has_outside,
            nests=demand.nests,
        )

    def _settled_step(self, prices: Array) -> Array:
        """The step of Morrow and Skerlos, on long-run demand."""
        choices = SettledChoices(self.demand, prices)
        pull = choices.steady.pull(choices.price_slopes) @ self.demand.weights
        return -self.conditions(choices) @ self.demand.weights / pull

    def frozen(self) -> "Economy":
        return self if self.held.all() else replace(self, held=np.ones(len(self.prices), dtype=bool))

    def _gaps(self, choices: Choices) -> Array:
        """(J, A) each margin, less what its seller expects to earn from the agent."""
        margins = self.prices - self._gross_costs
        stakes = self._weights_net_of_tax * margins
        gaps = margins[:, None] - stakes @ choices.probabilities
        if (nested := choices.nested) is None:
            return gaps
        in_nest = (stakes * nested.nests.together) @ nested.within
        sharpness = nested.nests.sharpness.reshape(len(margins), -1)  # in a posterior's draws it differs by agent
        return gaps + (sharpness - 1) * (margins[:, None] - in_nest)

    def conditions(self, choices: Choices) -> Array:
        """(J, A) each agent's part of the first-order conditions."""
        if isinstance(choices, SettledChoices):
            stakes = self._weights_net_of_tax * (choices.prices - self._gross_costs)
            return choices.probabilities + choices.steady.gains(stakes, choices.price_slopes)
        return choices.probabilities * (1 + choices.slopes * self._gaps(choices))

    def _differenced_conditions(self, choices_after: Callable[[Array], Choices], steps: Array) -> Array:
        """(J, J) the Jacobian of the summed conditions, from a step in something of each product."""
        weights = self.demand.weights
        moved = np.array([self.conditions(choices_after(step)) @ weights for step in np.diag(steps)])
        return (moved - self.conditions(self.choices) @ weights).T / steps

    def _nested_conditions_by_utility(self, nested: NestedChoice, slopes: Array | float) -> Array:
        choices = self.choices
        weights = self.demand.weights
        nests = nested.nests
        stakes = self._weights_net_of_tax * (self.prices - self._gross_costs)
        sharpness = nests.sharpness
        moved = nested.probabilities * slopes
        moved_within = nested.within * slopes
        conditions = self.conditions(choices) * weights
        sensitive = nested.probabilities * choices.slopes * weights
        closeness = (sharpness - 1)[:, None] * nests.together
        in_nest = (stakes * nests.together) @ nested.within
        found = np.diag(sharpness * (conditions * slopes).sum(axis=1)) - closeness * (conditions @ moved_within.T)
        found += (sensitive * (stakes @ nested.probabilities) - conditions) @ moved.T
        found -= (sensitive @ moved.T) * stakes * sharpness
        found += (
            closeness * sharpness * ((sensitive * in_nest) @ moved_within.T - (sensitive @ moved_within.T) * stakes)
        )
        for members in (nests.codes == code for code in np.unique(nests.codes)):
            earned = stakes[:, members] @ nested.probabilities[members]
            found[:, members] += (sensitive * earned) @ moved_within[members].T * (sharpness[members] - 1)
        return found

    def _conditions_by_utility(self, slopes: Array | float) -> Array:
        if self.choices.nested is not None:
            return self._nested_conditions_by_utility(self.choices.nested, slopes)
        choices = self.choices
        weights = self.demand.weights
        margins = self.prices - self._gross_costs
        moved = choices.probabilities * slopes
        sensitive = choices.probabilities * choices.slopes * weights
        conditions = self.conditions(choices) * weights
        recaptured = sensitive * (margins[:, None] - self._gaps(choices))
        return (
            np.diag((conditions * slopes).sum(axis=1))
            + (recaptured - conditions) @ moved.T
            - (sensitive @ moved.T) * self._weights_net_of_tax * margins
        )

    @cached_property
    def conditions_by_price(self) -> Array:
        """(J, J) the Jacobian of the summed conditions. Its block for one firm is the Hessian of that firm's profit."""
        choices = self.choices
        sizes = np.where(self.prices == 0, 1.0, np.abs(self.prices))
        if self.demand.is_settled:
            return self._differenced_conditions(
                lambda step: choices_at(self.demand, self.prices + step), _SETTLED_STEP * sizes
            )
        step = _CURVATURE_STEP * sizes
        _, slopes_above = self.demand.utility(self.prices + step)
        _, slopes_below = self.demand.utility(self.prices - step)
        second_derivatives = (slopes_above - slopes_below) / (2 * step[:, None])
        through_slopes = (choices.probabilities * second_derivatives * self._gaps(choices)) @ self.demand.weights
        return self._conditions_by_utility(choices.slopes) + self._by_margin + np.diag(through_slopes)

    @property
    def conditions_by_xi(self) -> Array:
        demand = self.demand
        if demand.is_settled:
            return self._differenced_conditions(
                lambda step: choices_at(replace(demand, xi=demand.xi + step), self.prices),
                np.full(len(self.prices), _SETTLED_STEP),
            )
        return self._conditions_by_utility(1.0)

    @property
    def conditions_by_cost(self) -> Array:
        return -self._by_margin / self.kept

    def not_at_a_maximum(self) -> Array:
        """The products whose seller's second-order condition fails, or who gains by scaling all its markups."""
        if self.held.all():
            return ~self.held
        jointly = (self.profit_weights == 1) & (self.profit_weights.T == 1)
        sellers = np.unique(jointly & ~self.held & ~self.held[:, None], axis=0)
        sellers = sellers[sellers.any(axis=1)]
        flagged = self._gains_elsewhere(sellers)
        for seller, products in enumerate(sellers):
            hessian = (self._kept_of_pack[:, None] * self.conditions_by_price)[np.ix_(products, products)]
            scale = np.sqrt(np.maximum(self.choices.quantities[products], 1e-300))
            values = np.linalg.eigvalsh((hessian + hessian.T) / np.outer(scale, scale))
            flagged[seller] |= values[-1] > 1e-8 * abs(values[0])
        return flagged @ sellers

    def _gains_elsewhere(self, sellers: Array) -> Array:
        """With mixed tastes, profit can have a second peak at which only the least price-sensitive buy."""
        choices = self.choices
        weights = self.demand.weights
        gains = np.zeros(len(sellers), dtype=bool)
        if choices.upward_share:  # then every seller does, which is reported with its cause
            return gains
        stakes = self.profit_weights[sellers.argmax(axis=1)] * self.margins * self.demand.sizes
        now = stakes @ choices.quantities
        from_others = (stakes * ~sellers) @ choices.probabilities
        left = np.maximum(1 - sellers @ choices.probabilities, 0.0)
        for factor in _OTHER_MARKUPS:
            with np.errstate(all="ignore"):  # utility may be undefined there
                prices = self._gross_costs + factor * (self.prices - self._gross_costs)
                if choices.nested is None and not self.demand.is_settled:
                    # The logit's odds against the present total give every seller's deviation in one product.
                    odds = np.exp(self.demand.utility(prices)[0] - choices.logsums)
                    if not np.isfinite(odds.sum()):
                        odds = np.nan_to_num(odds)
                    profits = (from_others + factor * (stakes * sellers) @ odds) / (left + sellers @ odds) @ weights
                else:
                    sold = self._sold_after_deviations(sellers, prices)
                    profits = (stakes * np.where(sellers, factor, 1.0) * sold).sum(axis=1)
                gains |= profits > now + 1e-6 * np.abs(now)
        return gains

    def _sold_after_deviations(self, sellers: Array, prices: Array) -> Array:
        """(sellers, J) when each one alone moves to these prices."""
        demand = self.demand
        if demand.is_settled:
            sold = [choices_at(demand, np.where(products, prices, self.prices)).quantities for products in sellers]
        else:
            utilities = demand.utility(prices)[0]
            alone = (np.where(products[:, None], utilities, self.choices.utilities) for products in sellers)
            sold = [demand.chances(deviation) @ demand.weights for deviation in alone]
        return np.reshape(sold, sellers.shape)
