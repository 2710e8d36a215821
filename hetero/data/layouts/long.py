"""Tables with one row per alternative."""

import numpy as np
import pandas as pd

from hetero.arrays import Array, first_of_each, order_by, starts_of
from hetero.data.tables import OUTSIDE, Records, Tables
from hetero.errors import DataError
from hetero.files.columns import flags, identifiers, numbers, require_columns, require_unique, where

_FIRST_ROWS = 1000


def long_tables(
    frame: pd.DataFrame,
    consumer: str,
    occasion: str,
    product: str,
    choice: str,
    available: str | None,
    weight: str | None,
    outside: object | None,
) -> Tables:
    require_columns(frame, "choice", consumer, occasion, product, choice, available, weight)
    if len({consumer, occasion, product, choice}) < 4:
        raise DataError("consumer, occasion, product and choice must name four different columns.")
    if product != "product" and "product" in frame.columns:
        raise DataError(f"In formulas 'product' names the product id, here '{product}'. Rename the column 'product'.")
    consumer_code, consumer_ids = identifiers(frame[consumer])
    occasion_code, occasion_ids = identifiers(frame[occasion])
    product_code, product_ids = identifiers(frame[product])
    pairs, market = np.unique(consumer_code * len(occasion_ids) + occasion_code, return_inverse=True)
    market_consumer, market_occasion = np.divmod(pairs, len(occasion_ids))
    order = order_by(market, product_code)
    if ((np.diff(market[order]) == 0) & (np.diff(product_code[order]) == 0)).any():
        require_unique(frame, "choice", [consumer, occasion, product])

    chosen = flags(frame[choice])
    offered = np.ones(len(frame), dtype=bool) if available is None else flags(frame[available])
    _check_choices(frame[[consumer, occasion, product, choice]], market, chosen, offered, outside is not None)

    order = order[offered[order]]
    products = frame.iloc[order].drop(columns=choice)
    products["product"] = pd.Categorical.from_codes(product_code[order], product_ids)
    chosen_row = np.full(len(pairs), OUTSIDE)
    chosen_row[market[order][chosen[order]]] = np.flatnonzero(chosen[order])

    markets = occasion_ids[market_occasion]
    if markets.has_duplicates:
        markets = pd.MultiIndex.from_arrays([consumer_ids[market_consumer], markets]).to_flat_index()
    consumers = _consumer_columns(frame.drop(columns=[consumer, occasion, product, choice]), consumer_code)
    weights = np.ones(len(consumer_ids)) if weight is None else _weights(frame[weight], consumer_code)
    return Tables(
        products=products,
        market_starts=starts_of(np.bincount(market[order], minlength=len(pairs))),
        markets=markets,
        consumers=consumers.set_axis(consumer_ids.rename("consumer")),
        weights=weights,
        records=Records(market_consumer, np.arange(len(pairs)), chosen_row, np.ones(len(pairs))),
        outside=outside,
    )


def _check_choices(keys: pd.DataFrame, market: Array, chosen: Array, offered: Array, has_outside: bool) -> None:
    def refuse(bad: Array, fault: str, remedy: str) -> None:
        if bad.any():
            consumer, occasion, product = (keys.iloc[np.argmax(bad), position] for position in range(3))
            raise DataError(
                f"Consumer '{consumer}' on occasion '{occasion}' {fault.format(product=product)}, "
                f"in {where(keys.iloc[:, 3], bad)}. {remedy}"
            )

    picks = np.bincount(market, chosen)[market]
    refuse(chosen & ~offered, "chose '{product}', which is marked unavailable", "Correct one of the two columns.")
    refuse(
        chosen & (picks > 1),
        "has several chosen rows",
        "Give each choice its own occasion, or use Panel.from_markets with a count column.",
    )
    if not has_outside:
        refuse(picks == 0, "has no chosen row", "If that means no purchase, set outside=True (--outside).")


def _consumer_columns(frame: pd.DataFrame, consumer_code: Array) -> pd.DataFrame:
    """The columns that never change within a consumer, which can serve as demographics."""
    first = first_of_each(consumer_code)

    def is_constant(column: pd.Series) -> bool:
        try:
            codes = pd.factorize(column)[0]
        except TypeError:  # a column of lists is no demographic
            return False
        return bool((codes == codes[first[consumer_code[: len(codes)]]]).all())

    # Most columns show in their first rows that they vary.
    kept = [name for name, own in frame.items() if is_constant(own.iloc[:_FIRST_ROWS]) and is_constant(own)]
    return frame.iloc[first][kept]


def _weights(column: pd.Series, consumer_code: Array) -> Array:
    values = numbers(column, nonnegative=True)
    weights = values[first_of_each(consumer_code)]
    changes = values != weights[consumer_code]
    if changes.any():
        raise DataError(
            f"Column '{column.name}' changes within a consumer in {where(column, changes)}. "
            "Give each consumer one weight."
        )
    return weights
