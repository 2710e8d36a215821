"""Products, firms and amounts as a user names them, across one or more markets."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.errors import ModelError, suggestion
from hetero.files.columns import as_list, positions_in
from hetero.markets.economy import Economy


def as_index(ids: Iterable[Any]) -> pd.Index:
    return pd.Index(list(ids), dtype=object, tupleize_cols=False)


def one_id(kind: str, label: Any) -> Any:
    if isinstance(label, Iterable) and not isinstance(label, str):
        raise ModelError(f"A {kind} is named by a single id here, not by {label!r}.")
    return label


def switch(option: str, value: Any) -> bool:
    if value not in (True, False):
        raise ModelError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def known_ids(ids: Any, known: Iterable[Any], kind: str, place: str = "") -> list[Any]:
    """The ids as `known` spells them, without repeats."""
    wanted = [one_id(kind, label) for label in as_list(ids)]
    labels = as_index(dict.fromkeys(known))
    positions = positions_in(labels, as_index(wanted))
    for name, position in zip(wanted, positions, strict=True):
        if position < 0:
            raise ModelError(f"There is no {kind} '{name}'{place}. {suggestion(name, labels)}")
    return list(labels[pd.unique(positions)])


class Names:
    """An id needs to occur in only one of the markets."""

    def __init__(self, economies: list[Economy]) -> None:
        self._economies = economies
        self._place = economies[0].place if len(economies) == 1 else ""

    @cached_property
    def _products(self) -> list[Any]:
        return list(dict.fromkeys(label for economy in self._economies for label in economy.demand.labels.tolist()))

    @cached_property
    def _opt_outs(self) -> set[Any]:
        return {
            label
            for economy in self._economies
            if economy.opt_out.any()
            for label in economy.demand.labels[economy.opt_out]
        }

    @property
    def n_products(self) -> int:
        return len(self._products)

    def products(self, ids: Any) -> list[Any]:
        return known_ids(_some(ids, "products"), self._products, "product", self._place)

    def sold(self, ids: Any) -> list[Any]:
        """Products that have a seller and a price."""
        for label in self._opt_outs.intersection(products := self.products(ids)):
            raise ModelError(f"'{label}' stands for no purchase, so it has no seller, price or tax. Name a product.")
        return products

    def firms(self, ids: Any) -> list[Any]:
        known = (firm for economy in self._economies for firm in economy.firms if firm is not None)
        return known_ids(_some(ids, "firms"), known, "firm", self._place)

    def has_product(self, product: object) -> bool:
        return bool(
            positions_in(as_index(dict.fromkeys(self._products)), as_index([one_id("product", product)]))[0] >= 0
        )

    def firm_or_new(self, firm: object) -> Any:
        known = as_index(dict.fromkeys(owner for economy in self._economies for owner in economy.owners))
        position = positions_in(known, as_index([one_id("firm", firm)]))[0]
        return firm if position < 0 else known[position]

    def unused_firm(self, stem: str) -> str:
        taken = {str(owner) for economy in self._economies for owner in economy.owners}
        return next(name for name in (stem, *(f"{stem} {n}" for n in range(2, len(taken) + 3))) if name not in taken)

    def amounts(self, option: str, amounts: Any, products: Any = None) -> Callable[[Economy], Array]:
        """By product, NaN where there is none: from a mapping by product, or one number for `products` (or for all)."""
        if isinstance(amounts, Mapping | pd.Series):
            if products is not None:
                raise ModelError(f"{option} is given by product already, so leave products unset.")
            given = {name: value for name, value in amounts.items() if not _is_blank(value)}
            if not given:
                raise ModelError(f"{option} has no number for any product. Give at least one.")
            stated = {self.sold([name])[0]: finite(option, value) for name, value in given.items()}
        else:
            named = set(self._products) - self._opt_outs if products is None else self.sold(products)
            stated = dict.fromkeys(named, finite(option, amounts))
        return lambda economy: np.array([stated.get(label, np.nan) for label in economy.demand.labels.tolist()])


def _is_blank(value: Any) -> bool:
    return pd.api.types.is_scalar(value) and pd.isna(value)


def _some(ids: Any, kind: str) -> list[Any]:
    if not (listed := as_list(ids)):
        raise ModelError(f"The list of {kind} is empty. Name at least one.")
    return listed


def finite(option: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ModelError(f"{option} must be a finite number, not {value!r}.")
    return float(value)


def among(values: Iterable[Any], ids: list[Any]) -> Array:
    wanted = set(ids)
    return np.array([value in wanted for value in values], dtype=bool)
