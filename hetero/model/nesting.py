"""Which nest each product is in, and the nesting parameters as a user states them."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import DataError, ModelError, listing
from hetero.files.columns import identifiers, positions_in, require_columns, where
from hetero.model.formula import parse
from hetero.model.formula_columns import evaluate

ALL_PRODUCTS = "1"
LARGEST_RHO = 0.99


class Nesting(NamedTuple):
    column: str  # or "1" for one nest of all products, or an expression in I()
    labels: pd.Index
    is_common: bool  # whether all nests have one parameter, which then holds for a new nest too

    @classmethod
    def learn(cls, column: str, products: pd.DataFrame, is_common: bool) -> "Nesting":
        """As in a formula, "C(column)" asks for a parameter for each nest."""
        if column not in products and (inside := _inside_c(column)) is not None:
            column = inside
            is_common = False
        parts = [part.strip() for part in re.split(r"[+*/:,>]", str(column))]
        if column not in products and len(parts) > 1 and all(part in products for part in parts):
            raise ModelError(
                f"Nests have one level, so nests names one column, and not '{column}'. Choose one of {listing(parts)}, "
                "or add a column that joins their labels. A random taste for the other also makes its products closer "
                "substitutes."
            )
        return cls(column, _nests_of(products, column)[1], is_common)

    @property
    def columns(self) -> tuple[str, ...]:
        """Of the products, which say what nest each is in."""
        return nest_columns(self.column)

    def codes(self, products: pd.DataFrame) -> Array:
        """Positions in `labels`. New nests are numbered on from there."""
        codes, labels = _nests_of(products, self.column)
        position = positions_in(self.labels, labels)
        if (is_new := position < 0).any() and not self.is_common:
            raise DataError(
                f"Column '{self.column}' holds {listing(labels[is_new])}, which has no nesting parameter. Use one of "
                f"the nests {listing(self.labels)}."
            )
        position[is_new] = len(self.labels) + np.arange(is_new.sum())
        return position[codes].astype(np.int64)

    def stated(self, rho: Any) -> Array:
        """By nest, from one number or a mapping."""
        values = [rho] * len(self.labels)
        if isinstance(rho, Mapping | pd.Series):
            position = positions_in(pd.Index(list(rho.keys())), self.labels)
            if (position < 0).any() or len(rho) != len(self.labels):
                raise ModelError(f"rho must map each of the nests {listing(self.labels, 20)} to a number.")
            values = [list(dict(rho).values())[index] for index in position]
        for value in values:
            if isinstance(value, bool) or not isinstance(value, Real):
                raise ModelError(f"rho must be a number, a mapping by nest or, for BLP, 'each', not {rho!r}.")
            if not 0 <= float(value) < 1:
                raise ModelError(
                    f"The nesting parameter rho must be at least 0 and below 1, not {value!r}. It is the correlation "
                    "within a nest: one less the scale that some programs report."
                )
        return np.array(values, dtype=float)


def nest_columns(nests: str) -> tuple[str, ...]:
    """Those that a model's `nests` reads."""
    nests = _inside_c(nests) or nests
    if nests == ALL_PRODUCTS:
        return ()
    return parse(nests, "nests").columns if _is_expression(nests) else (nests,)


def _inside_c(nests: str) -> str | None:
    match = re.fullmatch(r"\s*C\(\s*`?(.+?)`?\s*\)\s*", str(nests))
    return None if match is None else match[1]


def _is_expression(nests: str) -> bool:
    return re.fullmatch(r"\s*I\(.+\)\s*", str(nests)) is not None


def _nests_of(products: pd.DataFrame, column: str) -> tuple[Array, pd.Index]:
    if column == ALL_PRODUCTS and column not in products:
        return np.zeros(len(products), dtype=np.int64), pd.Index(["all"])
    if _is_expression(column) and column not in products:
        values = evaluate(column, products, "nests").values
        if values.shape[1] > 1:
            raise ModelError(f"nests takes one expression, such as I(product == 'bus'), and not '{column}'.")
        codes, numbers = pd.factorize(values[:, 0], sort=True)
        return codes, pd.Index([f"{column.strip()} is {number:g}" for number in numbers])
    require_columns(products, "products", column)
    if (blank := products[column].isna().to_numpy()).any():
        raise DataError(
            f"Column '{column}' has no value in {where(products[column], blank)}. Fill it in. For a product that is in "
            "no nest, use a label that no other product has."
        )
    return identifiers(products[column])
