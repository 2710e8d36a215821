"""The equation for a consumer's occasions up to their first purchase, whose state nobody saw (Heckman, 1981).

That state is a result of the same tastes: people were probably loyal to what they like. So these choices follow tastes
more sharply than later ones do, and more often end in a purchase. In the steady state, a product with the share q of a
consumer's purchases gains log(1 + (exp(habit) - 1) q), which is close to a constant plus a multiple of log q. That is a
nested logit with one nest of all products. Its three parameters serve only these occasions:

- `rho`, which is negative if consumers seek variety;
- a `constant` for buying, beside an outside good;
- a slope on the `offers`: how much better than usual a product's price and promotion are. They did not shape the state,
  and so must not be sharpened.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hetero.arrays import Array, segment_ids, sums_by
from hetero.data.tables import OUTSIDE, Tables
from hetero.files.columns import positions_in
from hetero.model.habit import Situations

FIRST_PURCHASE = "first purchase"
SMALLEST_RHO = -1.0
_CERTAIN = 12.0  # a constant at which the other outcome practically never occurs
_STEADY = 1e-9  # of a term's typical size, below which it does not vary


@dataclass(frozen=True, eq=False)
class FirstPurchase:
    offer_weights: Array  # (utility's terms,) that sum them to one index, in the data's units. Zero if none varies
    products: pd.Index
    usual_offers: Array  # that index's mean for each of them
    has_constant: bool
    held_constant: float | None  # if these occasions all end in a purchase

    @classmethod
    def learn(cls, situations: Situations, values: Array, scale: Array, is_habit: Array) -> "FirstPurchase":
        """`values` are those of utility's terms in the situations, whose typical sizes are `scale`."""
        tables = situations.tables
        records = tables.records
        counts = records.times * tables.weights[records.consumer]
        product = tables.products["product"].cat.remove_unused_categories().cat
        codes = product.codes.to_numpy()
        exposure = np.bincount(records.market, counts, len(tables.markets))[segment_ids(tables.market_starts)]
        totals = np.maximum(np.bincount(codes, exposure), 1e-300)
        usual = sums_by(codes, values * exposure[:, None]) / totals[:, None]
        gaps = np.where(is_habit, 0.0, values - usual[codes]) / scale
        weights = _offer_weights(tables, np.where(np.abs(gaps) > _STEADY, gaps, 0.0), exposure) / scale

        has_constant = tables.outside is not None
        is_declined = situations.is_unseen[records.market] & (records.row == OUTSIDE)
        held_constant = _CERTAIN if has_constant and not counts[is_declined].any() else None
        first = cls(weights, product.categories, usual @ weights, has_constant, held_constant)
        if not first._offers_vary(situations, values):
            return replace(first, offer_weights=np.zeros(len(weights)))
        return first

    def _offers_vary(self, situations: Situations, values: Array) -> bool:
        """Within some product, on these occasions. If all are in one market, they would just be its constants."""
        tables = situations.tables
        rows = situations.is_unseen[segment_ids(tables.market_starts)]
        offers = pd.Series(values[rows] @ self.offer_weights)
        by_product = offers.groupby(tables.products["product"].cat.codes.to_numpy()[rows])
        return bool(self.offer_weights.any() and (by_product.transform("mean") - offers).abs().max() > _STEADY)

    @property
    def has_offers(self) -> bool:
        return bool(self.offer_weights.any())

    @property
    def names(self) -> list[str]:
        """Of its terms. The last is rho, and the others have attributes."""
        parts = []
        if self.has_offers:
            parts.append("offers")
        if self.has_constant:
            parts.append("constant")
        return [f"{FIRST_PURCHASE}: {part}" for part in (*parts, "rho")]

    @property
    def held(self) -> dict[str, float]:
        """The parameters that are not estimated."""
        return {} if self.held_constant is None else {f"{FIRST_PURCHASE}: constant": self.held_constant}

    def attributes(self, situations: Situations, values: Array) -> Array:
        """(rows, names) given the `values` of utility's terms. A new product's offer counts as usual."""
        tables = situations.tables
        columns = []
        if self.has_offers:
            product = positions_in(self.products, pd.Index(np.asarray(tables.products["product"])))
            offers = values @ self.offer_weights - self.usual_offers[product]
            columns.append(np.where(product < 0, 0.0, offers))
        if self.has_constant:
            columns.append(np.ones(len(values)))
        columns.append(np.zeros(len(values)))
        return np.column_stack(columns) * situations.is_unseen[segment_ids(tables.market_starts), None]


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
