"""Marginal costs that make the observed prices a Bertrand-Nash equilibrium, their derivatives, and their regression."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dgetrf, dgetrs

from hetero.arrays import Array
from hetero.blp.demand import Shares
from hetero.blp.setting import Setting
from hetero.blp.supply_kernel import Buyers, Moves, by_markups, condition_slopes
from hetero.compute.threads import in_pieces
from hetero.data.positions import OWNERSHIP, by_position
from hetero.data.tables import Tables
from hetero.errors import DataError, ModelError, listing
from hetero.files.columns import complete, identifiers, numbers
from hetero.inference.second_step import spans_constant
from hetero.model.curves import TermCurve
from hetero.model.formula import parse, term_columns, with_numbered_columns
from hetero.model.formula_columns import evaluate, without_first_levels
from hetero.model.identification import identified_columns, redundant
from hetero.model.model import Model, endogenous_columns
from hetero.results.fitted_markets import fitted_terms

FLOOR = 1e-4  # of the median price. Under logs, lower costs count as this
_QUANTITIES = {"share", "shares", "sales"}


class Costs(NamedTuple):
    """By product row."""

    levels: Array
    values: Array  # their logs, or those in the supply side's `unit`, which the regression explains
    slopes: Array  # (rows, D) of the values


def stated_ownership(tables: Tables) -> list[Array] | None:
    """For each market: the weight that the seller of each row's product puts on each column's profit."""
    if f"{OWNERSHIP}0" not in tables.products:
        return None
    offers = [tables.products.iloc[first:last] for first, last in pairwise(tables.market_starts)]
    matrices = [by_position(offer, OWNERSHIP, offer) for offer in offers]
    if bad := [label for label, matrix in zip(tables.markets, matrices, strict=True) if (np.diag(matrix) <= 0).any()]:
        raise DataError(
            f"In market {listing(bad)}, a product's seller puts no positive weight on its own profit. Column "
            f"{OWNERSHIP}0 must refer to the market's first row, {OWNERSHIP}1 to its second, and so on."
        )
    return [matrix / np.diag(matrix)[:, None] for matrix in matrices]


def _ownership(tables: Tables) -> list[Array]:
    if (stated := stated_ownership(tables)) is not None:
        return stated
    if "firm" not in tables.products:
        raise DataError("A supply side needs to know who sells what. Give the products a column 'firm'.")
    firms = np.split(identifiers(complete(tables.products["firm"]))[0], tables.market_starts[1:-1])
    return [1.0 * (firm[:, None] == firm) for firm in firms]


class CostRegression:
    """On the `rows` that have the demand side's instruments. `terms` are divided by `scale`.

    A row without cost data has zeros for its terms and instruments, so it adds nothing to the moments of costs.
    """

    def __init__(self, setting: Setting, rows: Array) -> None:
        model = setting.encoding.model
        products = setting.tables.products.iloc[rows]
        self.has_data = _has_cost_data(model, products)
        products = products[self.has_data]
        evaluated = evaluate(with_numbered_columns(str(model.costs), products.columns, "costs"), products, "costs")
        gram = evaluated.values.T @ evaluated.values
        columns = evaluated.columns
        kept = identified_columns(gram, columns, [False] * len(gram), "of costs is zero everywhere. Remove it.")
        self.names = [columns[position].name for position in kept]
        self.scale = np.sqrt(np.diag(gram)[kept] / len(products))
        self.terms = self._on_all_rows(evaluated.values[:, kept] / self.scale)
        self.has_constant = spans_constant(self.terms[self.has_data])
        chosen = _QUANTITIES | set(endogenous_columns(model))
        is_exogenous = np.array([not chosen & set(term_columns(columns[position].term)) for position in kept])
        self.reads_quantities = [
            columns[position].name for position in kept if _QUANTITIES & set(term_columns(columns[position].term))
        ]
        self.endogenous = list(np.array(self.names)[~is_exogenous])
        excluded = _excluded(model.cost_instruments, products)
        self.n_excluded = excluded.shape[1]
        if self.n_excluded < len(self.endogenous):
            raise ModelError(
                f"There are too few cost instruments: cost shocks move {listing(self.endogenous)}, so that takes at "
                f"least {len(self.endogenous)}, and there are {self.n_excluded}. List shifters of demand in "
                "cost_instruments."
            )
        self.instruments = self._on_all_rows(np.hstack([excluded, evaluated.values[:, kept][:, is_exogenous]]))
        names = [*excluded, *np.array(self.names)[is_exogenous]]
        order = [*range(self.n_excluded, len(names)), *range(self.n_excluded)]
        for column, others in redundant(self.instruments.T @ self.instruments, order).items():
            cause = f"is collinear with {listing(names[other] for other in others)}" if others else "is zero everywhere"
            raise ModelError(
                f"The cost instrument '{names[column]}' {cause}. Remove it: the terms of costs are their own "
                "instruments."
            )
        self.basis = self._on_all_rows(np.linalg.qr(self.instruments[self.has_data])[0])

    def _on_all_rows(self, values: Array) -> Array:
        whole = np.zeros((len(self.has_data), values.shape[1]))
        whole[self.has_data] = values
        return whole


def _has_cost_data(model: Model, products: pd.DataFrame) -> Array:
    """Flags the rows in which no column of the costs or of their instruments is missing."""
    formulas = {"costs": model.costs, "cost_instruments": model.cost_instruments}
    names = [
        name
        for option, formula in formulas.items()
        if formula is not None
        for name in parse(with_numbered_columns(formula, products.columns, option), option).columns
        if name in products
    ]
    has_data = products[names].notna().all(axis=1).to_numpy()
    if not has_data.any():
        raise DataError(f"Every row of the products table lacks one of the columns of costs, {listing(names)}.")
    return has_data


def _excluded(formula: str | None, products: pd.DataFrame) -> pd.DataFrame:
    if formula is None:
        return pd.DataFrame(index=range(len(products)), dtype=float)
    spelt = with_numbered_columns(formula, products.columns, "cost_instruments")
    if moved := _QUANTITIES & set(parse(spelt, "cost_instruments").columns):
        raise ModelError(f"cost_instruments cannot use {listing(moved)}, which the cost shocks move. Remove it.")
    evaluated = evaluate(spelt, products, "cost_instruments")
    kept = without_first_levels(evaluated)
    return pd.DataFrame(evaluated.values[:, kept], columns=[evaluated.columns[position].name for position in kept])


class Supply:
    def __init__(self, setting: Setting, rows: Array, in_logs: bool) -> None:
        tables = setting.tables
        encoding = setting.encoding
        specification = setting.parameters
        self.in_logs = in_logs
        self.regression = CostRegression(setting, rows)
        self.prices = numbers(tables.products[encoding.model.price])
        self._starts = tables.market_starts
        self.floor = FLOOR * float(np.median(np.abs(self.prices)))
        self.unit = 1.0 if in_logs else max(float(self.prices.std()), self.floor)
        """Of the explained costs. It puts their shocks on a par with demand's, whatever the currency."""
        # Products whose sellers have the same stakes share a row.
        self._sellers = [np.unique(matrix, axis=0, return_inverse=True) for matrix in _ownership(tables)]
        curve = TermCurve(fitted_terms(encoding), tables.products, encoding.model.price)
        by_price = np.zeros(setting.terms.shape)
        by_price[:, curve.moving] = curve(self.prices)[1] / encoding.scale[curve.moving]
        self._by_price = by_price[:, specification.varying]
        self._fixed_slope = by_price @ np.nan_to_num(encoding.fixed_values[: len(encoding.terms)])

    def costs(self, shares: Shares) -> Costs:
        shares.prepare()
        found = in_pieces(
            lambda market: self._markups(shares, market), len(self._sellers), shares.probabilities[0].size
        )
        markups = np.vstack(found)
        levels = self.prices - markups[:, 0]
        slopes = -markups[:, 1:]
        if not self.in_logs:
            return Costs(levels, levels / self.unit, slopes / self.unit)
        kept = np.maximum(levels, self.floor)
        return Costs(levels, np.log(kept), slopes * ((levels > self.floor) / kept)[:, None])

    def _markups(self, shares: Shares, market: int) -> Array:
        """(J, 1 + D) with their derivatives, by the implicit function theorem."""
        demand = shares.demand
        specification = shares.demand.parameters
        rows = slice(*self._starts[market : market + 2])
        inside = slice(1, 1 + rows.stop - rows.start)
        stakes, seller = self._sellers[market]
        chances = shares.probabilities[market, inside]
        weights = demand.agents.weights[market]
        seller = seller.ravel()
        by_price = self._by_price[rows]
        taste_moves = shares.taste_slopes[market]
        sensitive = by_price @ np.ascontiguousarray(shares.tastes[market].T)
        buyers = _buyers(shares, market, inside, sensitive)
        solve = _solver(by_markups(buyers, self._fixed_slope[rows], weights, stakes[seller]))
        quantities = chances @ weights
        markups = solve(quantities)

        moves = Moves(
            np.ascontiguousarray(shares.slopes[market, inside].T),
            np.ascontiguousarray(demand.attributes[market, inside][:, specification.place].T),
            np.ascontiguousarray(taste_moves.T),
            np.array([move[market, inside] for move in shares.other_moves]).reshape(-1, *chances.shape),
        )
        slopes, margins, by_sharpness = condition_slopes(buyers, moves, stakes * markups, seller, markups)
        slopes[:, : specification.n_entries] += by_price[:, specification.place] * (
            margins @ (taste_moves * weights[:, None])
        )
        if specification.nesting is not None:
            slopes[:, specification.rhos] += (by_sharpness * buyers.sharpness**2)[:, None] * specification.by_rho[
                buyers.nest
            ]
        if specification.with_size:
            slopes[:, -1] += quantities * demand.log_share_slopes(shares.parameters)
        return np.column_stack([markups, solve(slopes)])


def _buyers(shares: Shares, market: int, inside: slice, sensitive: Array) -> Buyers:
    chances = shares.probabilities[market, inside]
    nested = shares.nested
    if nested is None:
        return Buyers(chances, sensitive, False, chances, np.zeros(len(chances), np.int64), np.ones(len(chances)))
    codes = nested.nests.codes[market, inside]
    sharpness = nested.nests.sharpness[market, inside]
    return Buyers(chances, sensitive, True, nested.within[market, inside], codes, sharpness)


def _solver(matrix: Array) -> Callable[[Array], Array]:
    """A singular matrix gives numbers that are not finite, from which the search turns back."""
    factors, pivots, _ = dgetrf(matrix)
    return lambda right: dgetrs(factors, pivots, right)[0]
