"""The products of many markets, read once for all of them: their terms, prices, owners and costs."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.data.layouts.opt_out import looks_like_opt_out
from hetero.errors import DataError, listing
from hetero.files.columns import numbers, positions_in, require_columns
from hetero.markets.demand import Demand, MarketRule, Shelf
from hetero.markets.economy import Economy
from hetero.markets.habit.loyalty import MarketHabit
from hetero.markets.ids import as_index
from hetero.model.curves import TermCurve, Terms


class Offers:
    """`products` is indexed by id, and holds one market after another. See `Market` for the options."""

    def __init__(
        self,
        products: pd.DataFrame,
        terms: Terms,
        price: str | None,
        firm: str,
        ownership: Any,
        costs: Any,
        rule: MarketRule,
        habit: MarketHabit | None = None,
    ) -> None:
        self._products = products
        self._terms = terms
        self._price = price
        self._ownership = ownership
        self._shelf = Shelf.of(products)
        self.curve = TermCurve(terms, products, price)
        self._prices = np.zeros(len(products)) if price is None else numbers(products[price])
        self._owners = _owners(products, firm)
        self._stated_costs = costs
        self._rule = rule.among(products)
        self._habit = None if habit is None else habit.among(products)
        self.opt_out = np.zeros(len(products), dtype=bool)

    def find_opt_out(self, *, by_name_only: bool = False) -> None:
        """A product that stands for no purchase is always free, and has a name to match or no attributes at all."""
        codes, labels = pd.factorize(self._products.index)
        is_attribute = ~self.curve.is_habit & ~np.isin(self._terms.names, self._terms.residuals)
        has_attributes = self.curve.values[:, is_attribute].any(axis=1).reshape(-1, len(codes)).any(axis=0)
        is_free = np.bincount(codes, self._prices != 0) == 0
        is_blank = np.bincount(codes, has_attributes) == 0
        for code in np.flatnonzero(is_free & (self._price is not None)):
            if looks_like_opt_out(labels[code]) or (is_blank[code] and not by_name_only):
                self.opt_out |= codes == code

    @cached_property
    def _costs(self) -> Array | None:
        if self._stated_costs is None:
            return None
        costs = np.zeros(len(self.opt_out))
        sold = ~self.opt_out
        is_listed = not isinstance(self._stated_costs, str | Mapping | pd.Series)
        stated = (
            np.asarray(self._stated_costs)[sold]
            if is_listed and np.shape(self._stated_costs) == sold.shape
            else self._stated_costs
        )
        costs[sold] = _read_costs(self._products[sold], stated)
        return costs

    def demand(self, rows: slice, xi: Array, tastes: Array, weights: Array, **flags: Any) -> Demand:
        shelf = self._shelf.take(rows)
        curve = self.curve.take(rows)
        rule = self._rule.take(rows)
        habit = None if self._habit is None else self._habit.take(rows)
        return Demand(shelf, self._terms, self._price, xi, tastes, weights, curve, rule=rule, habit=habit, **flags)

    def economy(self, label: object | None, demand: Demand, rows: slice) -> Economy:
        ownership = _ownership(self._ownership, demand.labels)
        opt_out = self.opt_out[rows]
        costs = None if self._costs is None else self._costs[rows]
        owners = np.where(opt_out, None, self._owners[rows])  # type: ignore[call-overload]
        return Economy.observed(label, demand, self._prices[rows], owners, ownership, costs, opt_out)


def _owners(products: pd.DataFrame, firm: str) -> Array:
    if firm != "firm":
        require_columns(products, "products", firm)
    if firm not in products:
        return np.full(len(products), None)
    codes, labels = pd.factorize(products[firm])
    names = np.full(len(labels) + 1, None)  # the last is for a missing one
    for code, label in enumerate(labels.tolist()):
        if str(label).strip():
            names[code] = int(label) if isinstance(label, float) and label.is_integer() else label
    return names[codes]


def _read_costs(products: pd.DataFrame, costs: Any) -> Array:
    if isinstance(costs, str):
        require_columns(products, "products", costs)
        costs = products[costs].to_numpy()
    costs = pd.Series(costs) if isinstance(costs, Mapping) else costs
    if isinstance(costs, pd.Series):
        costs = costs.iloc[_positions(costs.index, products.index, "costs")]
    if isinstance(costs, Real) and not isinstance(costs, bool):
        costs = np.full(len(products), costs)
    if np.shape(costs) != (len(products),):
        raise DataError(
            f"costs needs one number for each of the {len(products)} products, one for all, or a column's name."
        )
    return numbers(pd.Series(np.asarray(costs), products.index, name="costs"))


def _positions(labels: pd.Index, products: pd.Index, option: str) -> Array:
    if isinstance(labels, pd.RangeIndex) and not labels.equals(products):
        alternative = ", or name its column." if option == "costs" else ""
        raise DataError(f"{option} is indexed by row numbers. Index it by product{alternative}")
    if labels.has_duplicates:
        raise DataError(f"{option} lists product {listing(labels[labels.duplicated()].unique())} more than once.")
    positions = positions_in(as_index(labels), as_index(products))
    if (positions < 0).any():
        raise DataError(
            f"{option} has nothing for product {listing(products[positions < 0].unique())}. Index it by product."
        )
    return positions


def _ownership(ownership: Any, products: pd.Index) -> Array | None:
    if ownership is None:
        return None
    if isinstance(ownership, pd.DataFrame):
        ownership = ownership.iloc[tuple(_positions(axis, products, "ownership") for axis in ownership.axes)]
    try:
        matrix = np.array(ownership, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (len(products),) * 2 or not np.isfinite(matrix).all() or not (np.diag(matrix) > 0).all():
        raise DataError(
            f"ownership must be {len(products)} by {len(products)} finite numbers, with a positive diagonal."
        )
    return matrix / np.diag(matrix)[:, None]  # a seller's prices depend only on the ratios
