"""Discounts for single consumers, as in Rossi, McCulloch and Allenby (1996)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array, sums_by
from hetero.data.tables import Records, Tables
from hetero.errors import ModelError, listing, setting
from hetero.files.column_names import with_names
from hetero.files.columns import as_list, numbers
from hetero.markets.ids import finite, known_ids
from hetero.model.formula import parse
from hetero.model.model import demographic_formulas
from hetero.model.traits import Traits
from hetero.results.answers.attributes import ids_are_positions
from hetero.results.tastes import Tastes

FORECAST = "the model's own forecast"

ProbabilitiesIn = Callable[[list[Tables], Records], list[Array]]  # as `Tastes.probabilities_in`


class Promotion:
    """Discounts on the flagged product rows, on every occasion of the tables."""

    def __init__(self, tables: Tables, price: str, is_promoted: Array) -> None:
        self._tables = tables
        self._price = price
        self._is_promoted = is_promoted
        occasions = tables.occasions()
        self._offers = tables.alternatives(occasions)
        times = occasions.times
        if tables.stages is not None:  # only the first answer is a purchase
            times = times * (tables.stages[occasions.market] == 1)
        self.occasions = np.bincount(occasions.consumer, times, len(tables.consumers))
        """(N,) how many each consumer has."""
        # The outside good's row number, -1, picks the entry at the end.
        sizes = np.append(tables.pack_sizes() * is_promoted, 0.0)[self._offers.row]
        self._volumes = sizes * (times * tables.consumer_units()[occasions.consumer])[self._offers.occasion_numbers()]

    def sales(self, probabilities_in: ProbabilitiesIn, discounts: Array) -> Array:
        """(N, discounts) in volume."""
        tables = self._tables
        prices = numbers(tables.products[self._price])
        variants = [
            replace(tables, products=tables.products.assign(**{self._price: prices - discount * self._is_promoted}))
            for discount in discounts
        ]
        sold = self._volumes * np.array(probabilities_in(variants, self._offers))
        return sums_by(self._offers.consumer, sold.T, len(tables.consumers))


def gains_from(sales: Array, discounts: Array, margin: float) -> Array:
    """(N, discounts) over the first, which is none."""
    return sales * (margin - discounts) - margin * sales[:, :1]


def target(
    tastes: Tastes, tables: Tables, product: Any, discounts: Any, margin: float, demographics: str | None
) -> pd.DataFrame:
    """See `Fit.target`."""
    model = tastes.encoding.model
    if model.price is None:
        raise ModelError(f"A discount needs to know the price column. Give the model {setting('price', '...')}.")
    is_promoted = _promoted_rows(tastes, tables, product)
    amounts = _amounts(discounts, margin, numbers(tables.products[model.price][is_promoted]).min())
    promotion = Promotion(tables, model.price, is_promoted)
    sales = promotion.sales(tastes.probabilities_in, amounts)
    gains = gains_from(sales, amounts, margin) / np.maximum(promotion.occasions, 1e-300)[:, None]

    weights = tables.weights * promotion.occasions
    policies = {"": gains.argmax(axis=1), "blanket_": np.full(len(gains), (weights @ gains).argmax())}
    if formula := demographics or " + ".join(dict.fromkeys(demographic_formulas(model).values())):
        policies["demographic_"] = _predicted(gains, weights, tables, formula).argmax(axis=1)
    table = pd.DataFrame(index=tables.consumers.index)
    for prefix, chosen in policies.items():
        table[f"{prefix}discount"] = amounts[chosen]
        table[f"{prefix}gain"] = gains[np.arange(len(gains)), chosen]
    return table.assign(occasions=promotion.occasions, weight=tables.weights.copy()).rename_axis(columns=FORECAST)


def _promoted_rows(tastes: Tastes, tables: Tables, product: Any) -> Array:
    """`product` holds ids, or maps a column to its levels."""
    column, labels = "product", product
    if isinstance(product, dict):
        if len(product) != 1 or next(iter(product)) not in tables.products:
            raise ModelError(f"product may map one of the columns {listing(tables.products, 12)} to its levels.")
        ((column, labels),) = product.items()
    elif ids_are_positions(tastes.encoding, tables):
        example = setting("product", {"brand": "A"})
        raise ModelError(f"This panel's ids are places on a screen. Name an attribute's level, as in {example}.")
    values = tables.products[column]
    if not (known := known_ids(labels, values.dropna().unique(), column)):
        raise ModelError("The list of products is empty. Name at least one.")
    return values.isin(known).to_numpy()


def _amounts(discounts: Any, margin: float, lowest_price: float) -> Array:
    """Rising from zero."""
    if not finite("margin", margin) > 0:
        raise ModelError(f"margin is the money that a unit earns without a discount, so above zero, not {margin}.")
    amounts = np.unique([0.0, *(finite("discounts", discount) for discount in as_list(discounts))])
    if amounts[0] < 0 or len(amounts) < 2:
        raise ModelError(f"discounts lists amounts of money above zero, such as [0.25, 0.5], not {discounts!r}.")
    if amounts[1] >= margin:
        raise ModelError(
            f"Every discount is at least the margin of {margin:g}. Give both in money, and not in percent."
        )
    if 0 < lowest_price < amounts[-1]:
        raise ModelError(f"A discount of {amounts[-1]:g} exceeds the lowest price, {lowest_price:g}. Use smaller ones.")
    return amounts


def _predicted(gains: Array, weights: Array, tables: Tables, formula: str) -> Array:
    """The gains as the consumers' columns alone predict them, by weighted least squares."""
    consumers = with_names(tables.consumers, *parse(formula, "demographics").columns)
    tables = replace(tables, consumers=consumers)
    traits = Traits.learn(formula, tables, "demographics").values(tables)
    regressors = np.column_stack([np.ones(len(gains)), traits])
    root = np.sqrt(weights)[:, None]
    return regressors @ np.linalg.lstsq(root * regressors, root * gains, rcond=None)[0]
