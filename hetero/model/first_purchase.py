"""The equation for a consumer's occasions up to their first purchase, whose state nobody saw (Heckman, 1981).

That state is a result of the same tastes: people were probably loyal to what they like. So these choices follow tastes
more sharply than later ones do, and more often end in a purchase. In the steady state, a product with the share q of a
consumer's purchases gains log(1 + (exp(habit) - 1) q), which is close to a constant plus a multiple of log q. That is a
nested logit with one nest of all products. Its parameters serve only these occasions:

- `rho`, which is negative if consumers seek variety;
- a `constant` for buying, beside an outside good;
- a constant for each common product or brand, since unseen prices moved everybody's state alike;
- a slope on the `offers`: how much better than usual a product's price and promotion are. They did not shape the state,
  and so must not be sharpened.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hetero.arrays import Array, segment_ids, sums_by
from hetero.data.tables import OUTSIDE, Tables
from hetero.files.columns import as_text, identifiers, positions_in
from hetero.model.habit import Situations
from hetero.model.nesting import LARGEST_RHO

FIRST_PURCHASE = "first purchase"
_CONSTANT = f"{FIRST_PURCHASE}: constant"
CERTAIN = 12.0  # a constant at which the other outcome practically never occurs
_STEADY = 1e-9  # of a term's typical size, below which it does not vary
# A level has a constant if it takes this share of the first purchases. So many must be of it, and so many not.
_LEAST_SHARE, _LEAST_BUYERS = 0.05, 5


def rho_range(*, has_nests: bool) -> tuple[float, float]:
    """A steady state sharpens tastes at most twofold, which is a rho of a half. Far beyond, a search only gets lost.

    Nests sharpen them further.
    """
    return -0.5, LARGEST_RHO if has_nests else 0.7


@dataclass(frozen=True, eq=False)
class FirstPurchase:
    habit_terms: Array  # the positions of those that have last()
    column: str  # among those inside last(), the one with the most levels
    levels: pd.Index  # of that column, which have constants
    offer_weights: Array  # (utility's terms,) that sum them to one index, in the data's units
    products: pd.Index
    usual_offers: Array  # that index's mean for each of them
    never_declines: bool  # whether these occasions all end in a purchase, which leaves the constant infinite
    kept: Array  # positions among the offers, the levels and the constant, of those that the data can tell apart

    @classmethod
    def learn(
        cls, situations: Situations, columns: tuple[str, ...], values: Array, scale: Array, is_habit: Array
    ) -> "FirstPurchase":
        """With all its terms. `values` are those of utility in the situations, whose typical sizes are `scale`."""
        tables = situations.tables
        records = tables.records
        counts = records.times * tables.weights[records.consumer]
        codes, products = identifiers(tables.products["product"])
        exposure = np.bincount(records.market, counts, len(tables.markets))[segment_ids(tables.market_starts)]
        usual = sums_by(codes, values * exposure[:, None]) / np.maximum(np.bincount(codes, exposure), 1e-300)[:, None]
        gaps = np.where(is_habit, 0.0, values - usual[codes]) / scale
        weights = _offer_weights(tables, np.where(np.abs(gaps) > _STEADY, gaps, 0.0), exposure) / scale

        first = records.take(situations.is_unseen[records.market] & (counts > 0))
        column = max(columns, key=lambda name: tables.products[name].nunique())
        levels = _common_levels(tables.products[column], first.row[first.row != OUTSIDE])
        never_declines = bool((first.row != OUTSIDE).all())
        kept = np.arange(len(levels) + 2)
        return cls(np.flatnonzero(is_habit), column, levels, weights, products, usual @ weights, never_declines, kept)

    def without(self, positions: list[int]) -> "FirstPurchase":
        return replace(self, kept=np.delete(self.kept, positions))

    @property
    def has_offers(self) -> bool:
        return 0 in self.kept

    @property
    def names(self) -> list[str]:
        """Of its terms. The last is rho, and the others have attributes."""
        of_levels = [f"{FIRST_PURCHASE}: {self.column}[{as_text(level)}]" for level in self.levels]
        names = [f"{FIRST_PURCHASE}: offers", *of_levels, _CONSTANT]
        return [*(names[position] for position in self.kept), f"{FIRST_PURCHASE}: rho"]

    @property
    def held(self) -> dict[str, float]:
        """The parameters that are not estimated."""
        return {_CONSTANT: CERTAIN} if self.never_declines else {}

    def attributes(self, situations: Situations, values: Array) -> Array:
        """(rows, names) given the `values` of utility's terms. A new product's offer counts as usual."""
        products = situations.tables.products
        rows = np.flatnonzero(situations.is_unseen[segment_ids(situations.tables.market_starts)])
        level = positions_in(self.levels, pd.Index(np.asarray(products[self.column])[rows]).infer_objects())
        product = positions_in(self.products, pd.Index(np.asarray(products["product"])[rows]).infer_objects())
        offers = np.where(product < 0, 0.0, values[rows] @ self.offer_weights - self.usual_offers[product])
        columns = np.column_stack([offers, level[:, None] == np.arange(len(self.levels)), np.ones(len(rows))])
        attributes = np.zeros((len(values), len(self.names)))
        attributes[rows, :-1] = columns[:, self.kept]
        return attributes


def _common_levels(column: pd.Series, first_purchases: Array) -> pd.Index:
    """`first_purchases` are rows of the column."""
    codes, labels = identifiers(column)
    buyers = np.bincount(codes[first_purchases], minlength=len(labels))
    total = len(first_purchases)
    return labels[(buyers >= _LEAST_SHARE * total) & (np.minimum(buyers, total - buyers) >= _LEAST_BUYERS)]


def _offer_weights(tables: Tables, gaps: Array, exposure: Array) -> Array:
    """The regression of all choices on the terms' `gaps` from their usual values, scaled to an index of spread one.

    One slope on that index is as good as one on each term, and a rare promotion cannot make it infinite.
    """
    records = tables.records.take(tables.records.row != OUTSIDE)
    chosen = np.bincount(records.row, records.times * tables.weights[records.consumer], len(gaps))
    gram = gaps.T @ (exposure[:, None] * gaps)
    weights = np.linalg.lstsq(gram, gaps.T @ chosen, rcond=1e-10)[0]
    variance = weights @ gram @ weights / exposure.sum()
    return weights / np.sqrt(variance) if variance > 0 else np.zeros(len(weights))
