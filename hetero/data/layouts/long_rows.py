"""Whose, which occasion's and which product's each row of a long table is."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array, order_by
from hetero.errors import DataError, setting
from hetero.files.columns import flags, identifiers, require_columns, where


class Columns(NamedTuple):
    """The user's names."""

    occasion: str
    consumer: str | None = None
    product: str | None = None
    choice: str | None = None
    rank: str | None = None
    available: str | None = None
    weight: str | None = None
    best: str | None = None
    worst: str | None = None
    buys: str | None = None
    count: str | None = None  # type: ignore[assignment]

    @property
    def answers(self) -> list[str]:
        named = (self.choice, self.rank, self.best, self.worst, self.buys, self.count)
        return [name for name in dict.fromkeys(named) if name is not None]


class LongRows(NamedTuple):
    """A long table, with the codes of each row's consumer, occasion and product."""

    frame: pd.DataFrame
    columns: Columns
    consumer: Array  # by row, into the ids
    occasion: Array
    product: Array
    offered: Array
    order: Array  # of the rows, by occasion and product
    consumer_ids: pd.Index
    product_ids: pd.Index
    occasion_ids: pd.Index  # by occasion; they may restart for each consumer
    occasion_consumer: Array

    @classmethod
    def of(cls, frame: pd.DataFrame, columns: Columns) -> "LongRows":
        """Without ids, each occasion has a consumer of its own, and its products are numbered from 1 as they come."""
        label, labels = identifiers(frame[columns.occasion])
        consumer, consumer_ids = (label, labels) if columns.consumer is None else identifiers(frame[columns.consumer])
        pairs, occasion = np.unique(consumer * len(labels) + label, return_inverse=True)
        occasion_consumer, occasion_label = np.divmod(pairs, len(labels))
        if columns.product is None:
            product = pd.Series(occasion).groupby(occasion).cumcount().to_numpy()
            product_ids = pd.Index(np.arange(product.max() + 1) + 1)
        else:
            product, product_ids = identifiers(frame[columns.product], as_declared=True)
        offered = np.ones(len(frame), dtype=bool) if columns.available is None else flags(frame[columns.available])
        rows = cls(
            frame=frame,
            columns=columns,
            consumer=consumer,
            occasion=occasion,
            product=product,
            offered=offered,
            order=order_by(occasion, product),
            consumer_ids=consumer_ids,
            product_ids=product_ids,
            occasion_ids=labels[occasion_label],
            occasion_consumer=occasion_consumer,
        )
        rows._refuse_repeats()
        return rows

    @property
    def n_occasions(self) -> int:
        return len(self.occasion_ids)

    def tally(self, flagged: Array) -> Array:
        """By occasion."""
        return np.bincount(self.occasion[flagged], minlength=self.n_occasions)

    def refuse(self, bad: Array, fault: str, remedy: str) -> None:
        """`bad` flags rows. In `fault`, {product} stands for the first one's."""
        if bad.any():
            row = int(np.argmax(bad))
            label = self.occasion_ids[self.occasion[row]]
            consumer = self.consumer_ids[self.consumer[row]]
            who = f"Consumer '{consumer}' on occasion" if self.columns.consumer else "Occasion"
            fault = fault.replace("{product}", str(self.product_ids[self.product[row]]))
            raise DataError(f"{who} '{label}' {fault}, in {where(self.frame.iloc[:, 0], bad)}. {remedy}")

    @property
    def restart_hint(self) -> str:
        """Occasions that restart for each person run together unless the persons are told apart."""
        if self.columns.consumer is not None:
            return ""
        return f" If '{self.columns.occasion}' restarts for each person, give their ids with {setting('consumer')}."

    def _refuse_repeats(self) -> None:
        repeated = np.zeros(len(self.order), dtype=bool)
        repeated[self.order[1:]] = (np.diff(self.occasion[self.order]) == 0) & (np.diff(self.product[self.order]) == 0)
        remedy = f"Keep one row for each or, if they are different offers, leave {setting('product')} unset."
        self.refuse(repeated, f"lists {self.columns.product} '{{product}}' again", remedy + self.restart_hint)


def check_names(frame: pd.DataFrame, columns: Columns) -> None:
    require_columns(frame, "choice", *columns)
    _require_one_kind_of_answer(columns)
    may_share = ("available", "weight", "worst")  # one column may code both the best and the worst
    roles = {role: name for role, name in columns._asdict().items() if role not in may_share and name}
    for role, name in roles.items():
        if (first := next(other for other in roles if roles[other] == name)) != role:
            message = f"{setting(first)} and {setting(role)} must name different columns, and both name '{name}'."
            if role == "consumer":
                message += f" If everyone chose once, leave {setting('consumer')} unset."
            raise DataError(message)
    if columns.product not in (None, "product") and "product" in frame.columns:
        raise DataError(
            f"In formulas 'product' names the product id, here '{columns.product}'. Rename the column 'product'."
        )


def _require_one_kind_of_answer(columns: Columns) -> None:
    kinds = [kind for kind in ("choice", "rank", "best", "count") if getattr(columns, kind) is not None]
    if len(kinds) > 1:
        raise DataError(f"Give {setting(kinds[0])} or {setting(kinds[1])}, not both.")
    if (columns.best is None) != (columns.worst is None):
        raise DataError(f"Give both {setting('best')} and {setting('worst')}. The best alone is a {setting('choice')}.")
    if columns.buys is not None and columns.choice is None:
        raise DataError(f"{setting('buys')} says whether the chosen product would be bought. Give {setting('choice')}.")
