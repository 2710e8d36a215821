"""The market shares that product-market effects must reproduce: the `share` column, or else the panel's own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, segment_ids, starts_of
from hetero.data.tables import OUTSIDE, Tables
from hetero.errors import DataError, DataWarning, listing, setting
from hetero.files.columns import numbers, where

_COPY = 0.1  # squared gaps to the panel's own shares, as a share of what sampling would make them
_ENOUGH_ROWS = 20  # to tell that from chance


class Observed(NamedTuple):
    """Shares to be matched. `are_own` says that they were counted from the panel's choices, and not stated."""

    tables: Tables  # without the products whose share is zero
    shares: Array  # by row of its products table
    are_own: bool
    warnings: list[DataWarning]


def own_counts(tables: Tables) -> tuple[Array, Array]:
    """Weighted choices of each product row, and of the outside good in each market."""
    records = tables.records
    weighted = records.times * tables.weights[records.consumer]
    bought = records.row != OUTSIDE
    return (
        np.bincount(records.row[bought], weighted[bought], len(tables.products)),
        np.bincount(records.market[~bought], weighted[~bought], len(tables.markets)),
    )


def own_shares(tables: Tables) -> Array:
    bought, declined = own_counts(tables)
    market = segment_ids(tables.market_starts)
    return bought / np.maximum(np.bincount(market, bought) + declined, 1e-300)[market]


def without_copied_shares(tables: Tables) -> Tables:
    """Shares computed from the panel carry its sampling error, and its held-out choices, so they count as its own."""
    if "share" not in tables.products:
        return tables
    stated = numbers(tables.products["share"])
    computed = own_shares(tables)
    market = segment_ids(tables.market_starts)
    choices = np.bincount(tables.records.market, tables.records.times)[market]
    misfit = np.mean(choices * (stated - computed) ** 2 / np.maximum(np.maximum(stated, computed), 1e-300))
    if np.allclose(stated, computed, 1e-3, 0) or (
        len(computed) >= _ENOUGH_ROWS and misfit < _COPY and not stated[computed == 0].any()
    ):
        return replace(tables, products=tables.products.drop(columns="share"), shares_hold_choices=False)
    return tables


def without_leaking_shares(tables: Tables) -> Tables:
    """For held-out scores: without a column `share` that was computed with the held-out choices."""
    if tables.shares_hold_choices:
        return replace(tables, products=tables.products.drop(columns="share"), shares_hold_choices=False)
    return without_copied_shares(tables)


def with_invertible_markets(tables: Tables) -> Tables:
    """For held-out scores: the markets whose own shares have both a purchase and a no-purchase, if there are any."""
    bought, declined = own_counts(tables)
    usable = (np.bincount(segment_ids(tables.market_starts), bought) > 0) & (declined > 0)
    return tables.keep(usable[tables.records.market]) if usable.any() else tables


def stated_shares(tables: Tables) -> Array:
    column = tables.products["share"]
    market = segment_ids(tables.market_starts)
    shares = numbers(column, nonnegative=True)
    if (zero := shares == 0).any():
        markets = listing(tables.markets[np.unique(market[zero])])
        raise DataError(
            f"Column 'share' is zero in {where(column, zero)}, in market {markets}. No finite mean utility gives a "
            "share of zero: remove those rows, or pool rare products."
        )
    if (full := np.bincount(market, shares) >= 1 - 1e-9).any():
        raise DataError(
            f"Column 'share' sums to one or more in market {listing(tables.markets[full])}, which leaves nothing for "
            "the outside good. Divide sales by all choice occasions, including those with no purchase."
        )
    return shares


def observed_shares(tables: Tables, user: str = "instruments") -> Observed:
    """`user` is the plural noun for what needs them."""
    _require_markets(tables, user)
    tables = without_copied_shares(tables)
    if "share" in tables.products:
        unsold = 0.0
        if tables.shares_hold_choices:  # on a filled shelf, some of these are zero
            sold = numbers(tables.products["share"]) > 0
            unsold = 1 - sold.mean() * (1 - tables.unsold)
            tables = tables if sold.all() else _without_rows(tables, sold)
        return Observed(tables, stated_shares(tables), False, _selection(unsold))
    bought, declined = own_counts(tables)
    market = segment_ids(tables.market_starts)
    if (declined == 0).any():
        raise DataError(
            f"Nobody chose the outside good in market {listing(tables.markets[declined == 0])}, so the shares there "
            "sum to one. Add the occasions with no purchase, remove those markets, or add a 'share' column."
        )
    sold = bought > 0
    lost = "" if sold.all() else f" (market {listing(tables.markets[np.unique(market[~sold])])})"
    warnings = _selection(1 - sold.mean() * (1 - tables.unsold), lost)
    tables = tables if sold.all() else _without_rows(tables, sold)
    return Observed(tables, own_shares(tables), True, warnings)


def _selection(unsold: float, markets: str = "") -> list[DataWarning]:
    message = (
        f"Nobody in the panel bought in {unsold:.1%} of the product-markets{markets}, so they are left out. That "
        "selects on the demand shock and pulls the price coefficient toward zero, which standard errors do not show. "
        f"Add a 'share' column from store data, pool rare products, or compare {setting('correction', 'control')}."
    )
    return [DataWarning(message)] if markets or unsold >= 0.01 else []


def _require_markets(tables: Tables, user: str) -> None:
    if tables.outside is None:
        raise DataError(
            f"{user} need an outside good, against which mean utilities are measured. Add the occasions with no "
            "purchase to the choices, and give their label as outside."
        )
    if np.bincount(tables.occasions().market).max() == 1:
        raise DataError(
            f"{user} need markets that several consumers share, but here each has one, as in any long or wide "
            "table. Build the panel with Panel.from_markets or from_purchases."
        )
    if (empty := np.bincount(tables.records.market, tables.weights[tables.records.consumer]) == 0).any():
        raise DataError(f"Every consumer in market {listing(tables.markets[empty])} has weight zero. Remove them.")


def _without_rows(tables: Tables, kept: Array) -> Tables:
    records = tables.records
    sizes = np.bincount(segment_ids(tables.market_starts), kept).astype(np.int64)
    if (sizes == 0).any():
        raise DataError(
            f"Nobody bought anything in market {listing(tables.markets[sizes == 0])}, so every share there is zero. "
            "Remove those markets, or add a 'share' column from store data."
        )
    if (lost := ~np.append(kept, True)[records.row]).any():
        raise DataError(
            f"Consumer {listing(tables.consumers.index[np.unique(records.consumer[lost])])} has weight zero and is the "
            "only buyer of a product, whose share is therefore zero. Remove the consumers with weight zero."
        )
    row = np.append(np.cumsum(kept) - 1, OUTSIDE)[records.row]
    return replace(
        tables, products=tables.products[kept], market_starts=starts_of(sizes), records=records._replace(row=row)
    )
