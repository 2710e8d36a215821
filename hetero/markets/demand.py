"""One market's demand at any prices. Shapes: J products, A agents (taste vectors), K terms.

A *decision* for a product buys some packs of it, however high its price is. Packs times their size are *volume*, which
is in the unit that prices, costs and taxes are quoted in. In most data the three are the same.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.data.layouts.markets import positive
from hetero.data.tables import PACK_SIZE
from hetero.errors import DataError, ModelError, listing, setting
from hetero.likelihood.choice_rule import Choice, NestedChoice, Nests, choose, nested_logit
from hetero.markets.habit.loyalty import MarketHabit
from hetero.model.curves import TermCurve, Terms
from hetero.model.encoding import Encoding
from hetero.model.nesting import Nesting
from hetero.model.rule import ALONE

_SAME_RHO = 1e-9


class Shelf:
    """A market's products. Making their table is slow, and most markets never need it."""

    def __init__(self, labels: pd.Index, make_table: Callable[[], pd.DataFrame]) -> None:
        self.labels = labels
        self._make_table = make_table

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Shelf":
        return cls(table.index, lambda: table)

    @cached_property
    def products(self) -> pd.DataFrame:
        return self._make_table()

    def take(self, rows: slice | Array) -> "Shelf":
        # In pandas 2.2, a slice of an index with repeated labels believes that it has them too, until it is copied.
        return Shelf(self.labels[rows].copy(deep=True), lambda: self.products.iloc[rows])

    def joined(self, other: "Shelf") -> "Shelf":
        def make_table() -> pd.DataFrame:
            # A column that the other lacks, or leaves blank, must not decide the joined column's type.
            return pd.concat([self.products, other.products.dropna(axis=1, how="all")]).set_axis(labels)

        labels = pd.Index([*self.labels, *other.labels], name="product")
        return Shelf(labels, make_table)


@dataclass(frozen=True, eq=False)
class MarketRule:
    """Nests and a scale, whose parameters are further columns of the agents' tastes. By default the plain logit.

    `among` and `scaled` place it in a market.
    """

    nesting: Nesting | None = None
    rho_columns: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # by nest, or ALONE for no rho
    nest: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # (J,) codes, if there are nests
    scale_values: Array = field(default_factory=lambda: np.zeros(0))  # times the last columns, they give the log scale

    @classmethod
    def of_nests(cls, nesting: Nesting | None, n_terms: int) -> "MarketRule":
        """Where a column for each nest follows those of utility's terms."""
        return cls() if nesting is None else cls(nesting, n_terms + np.arange(len(nesting.labels)))

    @classmethod
    def of_panel(cls, encoding: Encoding) -> "MarketRule":
        if (rule := encoding.rule) is None:
            return cls()
        return cls(
            rule.nesting, np.where(rule.rho_of_nest == ALONE, ALONE, len(encoding.utility_terms) + rule.rho_of_nest)
        )

    @property
    def columns(self) -> tuple[str, ...]:
        """Those in which each product needs a value."""
        return () if self.nesting is None else self.nesting.columns

    def among(self, products: pd.DataFrame) -> "MarketRule":
        return self if self.nesting is None else replace(self, nest=self.nesting.codes(products))

    def among_new(self, products: pd.DataFrame) -> "MarketRule":
        """For one market that was not observed."""
        placed = self.among(products)
        if self.nesting is None:
            return placed
        sizes = np.bincount(placed.nest, minlength=len(self.rho_columns))[: len(self.rho_columns)]
        if (is_unknown := (sizes > 1) & (self.rho_columns == ALONE)).any():
            raise DataError(
                f"Nest {listing(self.nesting.labels[is_unknown])} never had two products on offer together, so the fit "
                f"has no rho for it. Use another nest, or fit one rho for all: {setting('nests', self.nesting.column)}."
            )
        return placed

    def scaled(self, scale_values: Array) -> "MarketRule":
        return replace(self, scale_values=scale_values)

    def take(self, rows: slice | Array) -> "MarketRule":
        return self if self.nesting is None else replace(self, nest=self.nest[rows])

    def scales(self, tastes: Array) -> Array | None:
        """(A,) the factor on each agent's utilities, if there is one."""
        if not len(self.scale_values):
            return None
        return np.exp(tastes[:, -len(self.scale_values) :] @ self.scale_values)

    def nests(self, tastes: Array) -> Nests | None:
        """With a rho for each nest and agent, if the agents come from several draws of a posterior."""
        if not len(self.nest):
            return None
        n_new = max(self.nest.max() + 1 - len(self.rho_columns), 0)
        columns = np.pad(self.rho_columns, (0, n_new), mode="edge")  # a new nest has the common rho
        rho = np.where(columns[:, None] == ALONE, 0.0, tastes[:, columns].T)
        is_shared = np.ptp(rho, axis=1).max() < _SAME_RHO
        return Nests(self.nest, rho[:, 0].copy() if is_shared else rho)


def agents_choice(utilities: Array, nests: Nests | None, has_outside: bool) -> Choice:
    """As `choose`, whose kernel takes only one rho for all agents."""
    if nests is not None and nests.rho.ndim > 1:
        return nested_logit(utilities, nests, has_outside=has_outside)
    return choose(utilities, nests, has_outside=has_outside)


@dataclass(frozen=True, eq=False)
class Demand:
    """After the K terms, `tastes` holds whatever else the estimates move: the `rule`, then `utility_columns`."""

    shelf: Shelf
    terms: Terms
    price: str | None
    xi: Array  # (J,)
    tastes: Array  # (A, K or more)
    weights: Array  # (A,) choice occasions, times the packs that a decision buys
    curve: TermCurve  # along price
    has_outside: bool
    absorbs_effects: bool = False  # then xi holds fixed effects, and zero is no typical value of it
    rule: MarketRule = field(default_factory=MarketRule)
    utility_columns: Array | None = None  # (J,) of `tastes`, with each agent's further utility from that product
    profile: Array | None = None  # (A,) if consumers bring columns of their own: see `ConsumerColumns`
    share_at_zero: float = 0.0  # of the population, whose price coefficient is piled up against a bound of zero
    decisions: Array | None = None  # (A,) the choice occasions alone, if the data count packs
    pack_sizes: Array | None = None  # (J,)
    habit: MarketHabit | None = None  # if it has settled, utilities are by layer
    state: Array | None = None  # (A,) that each agent holds in the short run

    @property
    def is_settled(self) -> bool:
        return self.habit is not None and self.habit.is_settled

    def in_short_run(self) -> "Demand":
        return self if self.habit is None else replace(self, habit=replace(self.habit, is_settled=False))

    @property
    def occasions(self) -> Array:
        return self.weights if self.decisions is None else self.decisions

    @property
    def sizes(self) -> Array:
        return np.ones(len(self.xi)) if self.pack_sizes is None else self.pack_sizes

    @property
    def products(self) -> pd.DataFrame:
        """Indexed by id. The column `product` is the id that utility sees."""
        return self.shelf.products

    @property
    def labels(self) -> pd.Index:
        return self.shelf.labels

    @property
    def attributes(self) -> tuple[str, ...]:
        """The columns on which demand depends."""
        of_habit = () if self.habit is None else [name for name in self.habit.columns if name != "product"]
        of_packs = () if self.pack_sizes is None else (PACK_SIZE,)
        return tuple(dict.fromkeys([*self.terms.attributes, *self.rule.columns, *of_habit, *of_packs]))

    @cached_property
    def _fixed(self) -> Array:
        values = self.curve.values.copy()
        values[:, self.curve.moving] = 0.0
        fixed = self.times_tastes(values, slice(values.shape[1]))
        if self.habit is not None:
            return self.habit.shifted(fixed, self.scaled(self.xi[:, None]))
        fixed = fixed + self.scaled(self.xi[:, None])
        return fixed if self.utility_columns is None else fixed + self.tastes[:, self.utility_columns].T

    @cached_property
    def nests(self) -> Nests | None:
        return self.rule.nests(self.tastes)

    @cached_property
    def _scales(self) -> Array | None:
        return self.rule.scales(self.tastes)

    def scaled(self, by_agent: Array) -> Array:
        """(..., A) times each agent's scale of utility."""
        return by_agent if self._scales is None else by_agent * self._scales

    def times_tastes(self, values: Array, terms: slice | Array) -> Array:
        """(J, A) utility from the values of these terms in the rows of a curve."""
        times = partial(self.curve.times_tastes, profile=self.profile)
        if self.habit is None:
            return self.scaled(times(values, self.tastes[:, terms]))
        return self.scaled(self.habit.utilities(values, self.tastes[:, terms], terms, self.state, times))

    def take(self, rows: Array) -> "Demand":
        return replace(
            self,
            shelf=self.shelf.take(rows),
            xi=self.xi[rows],
            curve=self.curve.take(rows),
            rule=self.rule.take(rows),
            pack_sizes=None if self.pack_sizes is None else self.pack_sizes[rows],
            utility_columns=None if self.utility_columns is None else self.utility_columns[rows],
            habit=None if self.habit is None else self.habit.take(rows),
        )

    def with_product(self, shelf: Shelf, curve: TermCurve, like: int) -> "Demand":
        """And one more, whose unobserved parts are those of the product at position `like`."""
        grown = self.take(np.append(np.arange(len(self.xi)), like))
        return grown._on_shelf(self.shelf.joined(shelf), self.curve.joined(curve))

    def among(self, products: pd.DataFrame) -> "Demand":
        """The same products, with other attributes."""
        curve = TermCurve(self.terms, products, self.price)
        self.terms.require_determined(pd.concat([products, self.products.iloc[:1]]), len(products) + 1)
        return self._on_shelf(Shelf.of(products), curve)

    def _on_shelf(self, shelf: Shelf, curve: TermCurve) -> "Demand":
        return replace(
            self,
            shelf=shelf,
            curve=curve,
            rule=self.rule if self.rule.nesting is None else self.rule.among_new(shelf.products),
            pack_sizes=None if self.pack_sizes is None else positive(shelf.products[PACK_SIZE]),
            habit=None if self.habit is None else self.habit.among(shelf.products, shelf.labels),
        )

    def chances(self, utilities: Array) -> Array:
        return agents_choice(utilities, self.nests, self.has_outside).probabilities

    def utility(self, prices: Array) -> tuple[Array, Array]:
        """(J, A) utilities and their derivatives in the own price."""
        values, slopes = self.curve(prices)
        return self._fixed + self.times_tastes(values, self.curve.moving), self.times_tastes(slopes, self.curve.moving)


def refuse_pack_size(attribute: str, pack_sizes: Array | None) -> None:
    if attribute == PACK_SIZE and pack_sizes is not None:
        raise ModelError(
            f"'{PACK_SIZE}' also turns packs into volume, so a change in it is more than one in utility. For its "
            "effect on choices alone, put a copy of that column in utility."
        )


class Choices:
    """Demand at some prices. Quantities are numbers of packs. `choices_at` makes them at either horizon."""

    def __init__(self, demand: Demand, prices: Array) -> None:
        self.demand = demand
        self.prices = prices
        self.utilities, self.slopes = demand.utility(prices)
        self.price_slopes = self.slopes  # in the form that `jacobian` takes
        self._choice = agents_choice(self.utilities, demand.nests, demand.has_outside)
        self.nested = self._choice if isinstance(self._choice, NestedChoice) else None
        self.probabilities = self._choice.probabilities
        self.logsums = self._choice.logsums
        self.quantities = self.probabilities @ demand.weights

    @property
    def volumes(self) -> Array:
        return self.quantities * self.demand.sizes

    @cached_property
    def decisions(self) -> Array:
        return self.probabilities @ self.demand.occasions

    @property
    def shares(self) -> Array:
        """Of the choice occasions."""
        return self.decisions / self.demand.occasions.sum()

    def decisions_by_xi(self) -> Array:
        """(J, J) as `jacobian`."""
        return self._choice.jacobian(self.demand.occasions, self.demand.scaled(np.ones(1)))

    def jacobian(self, slopes: Array | float) -> Array:
        """(J, J) quantity j's derivative in something of product k that moves its utilities by `slopes`."""
        return self._choice.jacobian(self.demand.weights, slopes)

    def moves(self, in_utility: Array) -> Array:
        """(J, A) of the probabilities, to first order."""
        return self.probabilities * self._choice.growth(in_utility)

    def logsum_slopes(self, slopes: Array | float) -> Array:
        """(J, A) their derivatives, as in `jacobian`."""
        return self.probabilities * slopes

    def payments(self, slopes: Array) -> Array:
        """(J, A) the rise in each price that offsets such a move."""
        return slopes / -self.slopes

    def marginal_diversion(self) -> Array:
        """Row j: where the volume goes that a higher price of j loses. The diagonal is the outside good."""
        jacobian = self.jacobian(self.price_slopes).T
        return self._with_outside(-jacobian / np.diag(jacobian)[:, None])

    def second_choice_diversion(self) -> Array:
        """Row j: where its volume goes if it is removed."""
        gained = np.array([self._gained_without(product) for product in range(len(self.prices))])
        return self._with_outside(gained / self.quantities[:, None])

    def _gained_without(self, product: int) -> Array:
        others = self.utilities.copy()
        others[product] = -np.inf
        without = self.demand.chances(others)
        # The logit's second choice does not depend on the first, and its form keeps the digits of a tiny share.
        by_agent = without * self.probabilities[product] if self.nested is None else without - self.probabilities
        return by_agent @ self.demand.weights

    def _with_outside(self, ratios: Array) -> Array:
        """From ratios of packs."""
        ratios = ratios * self.demand.sizes / self.demand.sizes[:, None]
        np.fill_diagonal(ratios, 0.0)
        return ratios + np.diag(1 - ratios.sum(axis=1)) if self.demand.has_outside else ratios

    @cached_property
    def has_one_utility_of_money(self) -> bool:
        """Whether utility is linear in the price of a pack, with one slope for all products."""
        return not len(self.prices) or self.demand.curve.common_slopes(self.prices, self.demand.pack_sizes) is not None

    @cached_property
    def is_linear_in_price(self) -> bool:
        """With one slope for all products, in the price of a pack or else of a unit of volume."""
        return self.has_one_utility_of_money or self.demand.curve.common_slopes(self.prices) is not None

    @property
    def utility_of_money(self) -> Array:
        """(A,), or (J, A) if it differs by product. An empty market has no surplus, whatever it is."""
        if not len(self.prices):
            return np.ones(len(self.logsums))
        if self.demand.pack_sizes is None or self.has_one_utility_of_money:
            return -self.slopes[0] / self.demand.sizes[0]
        return -self.slopes / self.demand.pack_sizes[:, None]

    @cached_property
    def upward_share(self) -> float:
        """Of the consumers whom some price does not deter."""
        weights = self.demand.occasions
        among_agents = float(weights[(self.slopes >= 0).any(axis=0)].sum() / weights.sum())
        return max(among_agents, self.demand.share_at_zero)

    @cached_property
    def surplus(self) -> Array:
        """(A,) in money, for each pack that a decision buys; NaN for all if it is undefined for any."""
        with np.errstate(all="ignore"):
            is_defined = self.is_linear_in_price and not self.upward_share
        if not is_defined:
            return np.full(len(self.logsums), np.nan)
        if self.has_one_utility_of_money:
            return self.logsums / self.utility_of_money
        return self._surplus_of_unequal_packs()

    def _surplus_of_unequal_packs(self) -> Array:
        """The gain over an empty market, as `surplus_after` has it."""
        worth = (self.probabilities / self.utility_of_money).sum(axis=0)
        return self.logsums * worth / np.maximum(self.probabilities.sum(axis=0), 1e-300)
