"""Tables in which everyone in a market faces the same products."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from hetero.arrays import Array, order_by, segment_ids, starts_of
from hetero.data.layouts.opt_out import looks_like_opt_out
from hetero.data.tables import OUTSIDE, PACK_SIZE, Records, Tables
from hetero.errors import DataError, DataWarning, listing, setting
from hetero.files.columns import (
    as_text,
    complete,
    identifiers,
    locate,
    numbers,
    positions_in,
    require_answers,
    require_columns,
    require_unique,
    where,
    with_outside,
)
from hetero.files.frames import with_room_for_blanks

UNITS = "units_per_choice"  # a column of the choices


def market_tables(
    products: pd.DataFrame, choices: pd.DataFrame, consumers: pd.DataFrame | None, outside: object | None
) -> Tables:
    require_columns(products, "products", "market", "product")
    require_columns(choices, "choices", "consumer", "market", "product")
    choices = choices.assign(product=with_outside(choices["product"], outside))
    market_code, markets = identifiers(products["market"])
    product_code, product_ids = identifiers(products["product"], as_declared=True)
    require_unique(products, "products", ["market", "product"])
    if outside is not None and positions_in(product_ids, pd.Index([outside]))[0] >= 0:
        raise DataError(
            f"The outside good '{outside}' is in the products table. Remove its rows there, or leave "
            f"{setting('outside')} unset."
        )
    order = order_by(market_code, product_code)
    sorted_products = products.iloc[order].assign(product=pd.Categorical.from_codes(product_code[order], product_ids))

    if consumers is None:
        consumers = pd.DataFrame({"consumer": identifiers(choices["consumer"])[1]})
    require_columns(consumers, "consumers", "consumer")
    require_unique(consumers, "consumers", ["consumer"])
    consumer_code, consumer_ids = identifiers(consumers["consumer"])
    consumers = consumers.iloc[np.argsort(consumer_code)]
    weights = numbers(consumers["weight"], nonnegative=True) if "weight" in consumers else np.ones(len(consumers))

    market = locate(choices["market"], markets, "products")
    offered = pd.Index((market_code * len(product_ids) + product_code)[order])
    records = Records(
        consumer=locate(choices["consumer"], consumer_ids, "consumers"),
        market=market,
        row=_chosen_rows(choices, market, product_ids, offered, outside),
        times=numbers(choices["count"], nonnegative=True) if "count" in choices else np.ones(len(choices)),
    )
    if UNITS in choices:
        records = records._replace(units=_units(choices, records.row != OUTSIDE))
        if PACK_SIZE in products:
            positive(products[PACK_SIZE])
    records = records.take(np.lexsort((records.row, records.market, records.consumer)))
    if not records.times.any():
        raise DataError("Column 'count' is zero in every row, so there are no choices.")
    _warn_of_unused("consumers", consumer_ids, records.consumer[records.times > 0])
    _warn_of_unused("markets", markets, records.market[records.times > 0])
    return Tables(
        products=sorted_products,
        market_starts=starts_of(np.bincount(market_code)),
        markets=markets,
        consumers=consumers.drop(columns="consumer").set_axis(consumer_ids.rename("consumer")),
        weights=weights,
        records=records,
        outside=outside,
    ).keep(records.times > 0)


def with_product_columns(tables: Tables, columns: pd.DataFrame) -> Tables:
    require_columns(columns, "assigned")
    keys = [name for name in ("market", "product") if name in columns]
    added = columns.drop(columns=keys)
    if taken := [name for name in added if name in tables.products]:
        raise DataError(f"The products already have a column {listing(taken)}. Give the new one another name.")
    if keys:
        require_unique(columns, "assigned", keys)
        products = tables.products["product"].cat
        labels = {"market": tables.markets, "product": products.categories}
        row_codes = {"market": segment_ids(tables.market_starts), "product": products.codes}
        given = [positions_in(labels[name], pd.Index(complete(columns[name]))) for name in keys]
        known = np.min(given, axis=0) >= 0
        if not known.any():
            raise DataError(f"No {' and '.join(keys)} of the assigned table is in the panel. Check the ids' types.")
        added = added[known].set_axis(pd.MultiIndex.from_arrays([codes[known] for codes in given]))
        added = with_room_for_blanks(added).reindex(pd.MultiIndex.from_arrays([row_codes[name] for name in keys]))
    elif not columns.index.equals(pd.RangeIndex(len(tables.products))):
        raise DataError("The assigned table needs market and product ids, or else exactly the rows of panel.products.")
    return replace(tables, products=pd.concat([tables.products, added.set_axis(tables.products.index)], axis=1))


def positive(column: pd.Series) -> Array:
    values = numbers(column)
    if (values <= 0).any():
        raise DataError(f"Column '{column.name}' must be positive, and is not in {where(column, values <= 0)}.")
    return values


def _units(choices: pd.DataFrame, bought: Array) -> Array:
    units = np.zeros(len(choices))
    units[bought] = positive(choices[UNITS][bought])
    return units


def _chosen_rows(
    choices: pd.DataFrame, market: Array, product_ids: pd.Index, offered: pd.Index, outside: object | None
) -> Array:
    bought = (
        np.ones(len(choices), dtype=bool)
        if outside is None
        else positions_in(pd.Index([outside]), pd.Index(choices["product"])) < 0
    )
    names = choices["product"][bought]
    unknown = names[positions_in(product_ids, pd.Index(require_answers(names, outside))) < 0]
    may_be_outside = outside is None and len(unknown) and (looks_like_opt_out(unknown.iloc[0]) or unknown.iloc[0] == 0)
    hint = f"If it means no purchase, set {setting('outside', as_text(unknown.iloc[0]))}." if may_be_outside else ""
    product = locate(names, product_ids, "products", hint)
    found = offered.get_indexer(market[bought] * len(product_ids) + product)
    if (found < 0).any():
        raise DataError(
            f"Product '{names[found < 0].iloc[0]}', chosen in {where(names, found < 0)}, is not available in market "
            f"'{choices['market'][bought][found < 0].iloc[0]}'. Add it to that market in the products table."
        )
    rows = np.full(len(choices), OUTSIDE)
    rows[bought] = found
    return rows


def _warn_of_unused(kind: str, labels: pd.Index, used: Array) -> None:
    unused = labels[np.bincount(used, minlength=len(labels)) == 0]
    if len(unused):
        message = f"{len(unused)} of the {kind} have no choices and are left out: {listing(unused)}."
        warnings.warn(message, DataWarning, stacklevel=4)
