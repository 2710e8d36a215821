"""Which products a state is loyal to, and what that adds to their utility. Shapes: J products, A agents, C columns.

A term counts only where a product agrees with the last purchase in all the columns whose last() it has. Such a set of
columns is a *mask*, with a bit for each. Utility is a sum of *layers*: the terms without habit, and those of each mask.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hetero.arrays import Array, transposed
from hetero.caching import cached_property
from hetero.errors import DataError, ModelError, setting, suggestion
from hetero.files.columns import as_text, complete, positions_in
from hetero.model.curves import Terms
from hetero.model.formula import habit_name, parse, term_columns, term_habits

HORIZONS = ("short", "long")
SHORT_RUN = "Short run: each consumer's last purchase is held, and firms ignore the loyalty that a sale brings."
LONG_RUN = (
    "Long run: habits have settled at the prices. Costs and new prices are those of patient firms that commit to "
    "their prices, and no Markov equilibrium."
)


def is_long_run(horizon: str) -> bool:
    if not isinstance(horizon, str) or horizon not in HORIZONS:
        raise ModelError(
            f"There is no horizon {horizon!r}. Use {setting('horizon', 'short')}, which holds each consumer's last "
            f"purchase, or {setting('horizon', 'long')}, at which habits have settled."
        )
    return horizon == "long"


def _times(values: Array, tastes: Array) -> Array:
    return values @ transposed(tastes)


@dataclass(frozen=True, eq=False)
class MarketHabit:
    """`among` places it in a market. Products and states are codes, which are equal where their values are."""

    columns: tuple[str, ...]
    masks: Array  # (K,) of utility's terms
    has_interactions: bool  # whether a term of habit also reads a column, as last(brand):price does
    labels: tuple[pd.Index, ...]  # by column: the values behind the codes, as text
    products: Array = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int64))  # (..., J, C)
    states: Array = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int64))  # (S, C) that agents may hold
    is_settled: bool = False

    @classmethod
    def of(cls, terms: Terms) -> "MarketHabit | None":
        parsed = parse(terms.formula, "utility")
        if not parsed.habits:
            return None
        has_interactions = any(term_habits(term) and term_columns(term) for term in parsed.terms)
        labels = tuple(pd.Index([], dtype=object) for _ in parsed.habits)
        return cls(parsed.habits, terms.habit_masks, has_interactions, labels)

    def among(self, products: pd.DataFrame, ids: pd.Index | None = None) -> "MarketHabit":
        """`ids` stand in for the column `product`, in which a new product may have borrowed another's id."""
        labels = []
        codes = []
        for name, known in zip(self.columns, self.labels, strict=True):
            if name not in products:
                raise DataError(f"{habit_name(name)} needs a column '{name}'. {suggestion(name, products.columns)}")
            row, values = pd.factorize(ids if name == "product" and ids is not None else complete(products[name]))
            values = pd.Index(np.asarray(values)).infer_objects()
            position = positions_in(known, values)
            is_new = position < 0
            among_new, new = pd.factorize(values[is_new].map(as_text))
            position[is_new] = len(known) + among_new
            labels.append(pd.Index([*known, *new], dtype=object))
            codes.append(position[row])
        return replace(self, labels=tuple(labels), products=np.column_stack(codes).astype(np.int64))

    def take(self, rows: slice | Array) -> "MarketHabit":
        return replace(self, products=self.products[rows])

    @cached_property
    def layer_masks(self) -> list[int]:
        return sorted({0, *self.masks.tolist()})

    def flags(self, states: Array) -> list[Array]:
        """For each layer after the first, (..., S, J): where it counts in each of these (..., S, C) states."""
        agrees = states[..., :, None, :] == self.products[..., None, :, :]
        agreement = agrees @ (1 << np.arange(len(self.columns)))
        return [1.0 * (agreement & mask == mask) for mask in self.layer_masks[1:]]

    @cached_property
    def together(self) -> list[Array]:
        """The `flags` after a purchase of each product."""
        return self.flags(self.products)

    def utilities(
        self,
        values: Array,
        tastes: Array,
        terms: slice | Array,
        state: Array | None,
        times: Callable[[Array, Array], Array] = _times,
    ) -> Array:
        """(J, A) of agents who hold these `state`s or, if habits have settled, (layers, ..., J, A).

        `values` and `tastes` have a column for each of the `terms`, and the values are those of a loyal consumer.
        """
        masks = self.masks[terms]

        def layer(mask: int) -> Array:
            return times(values[..., masks == mask], tastes[..., masks == mask])

        if self.is_settled:
            return np.array([layer(mask) for mask in self.layer_masks])
        utilities = layer(0)
        for mask, flags in zip(self.layer_masks[1:], self.flags(self.states), strict=True):
            if mask in masks:
                utilities += flags.T[:, state] * layer(mask)
        return utilities

    def shifted(self, utilities: Array, shifts: Array) -> Array:
        """With (..., J, A) or (..., J, 1) more in every state."""
        if not self.is_settled:
            return utilities + shifts
        return np.concatenate([utilities[:1] + shifts, utilities[1:]])
