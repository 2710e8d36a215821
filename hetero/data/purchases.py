"""Scanner records to weekly markets, by the rules of Ma (2021), section 2.2.1."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from hetero.data.columns import (
    complete,
    identifiers,
    locate,
    numbers,
    positions_in,
    require_columns,
    require_unique,
    where,
)
from hetero.data.market_tables import market_tables
from hetero.data.tables import Tables
from hetero.errors import DataError, DataWarning, require_count, suggestion

NO_PURCHASE = "no purchase"
_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]


def purchase_tables(
    purchases: pd.DataFrame, products: pd.DataFrame, consumers: pd.DataFrame | None, min_records: int, week_ends: str
) -> Tables:
    require_columns(purchases, "purchases", "consumer", "date", "product", "quantity", "spend")
    require_columns(products, "products", "product")
    require_unique(products, "products", ["product"])
    require_count("min_records", min_records)
    for name in {"price", "market"} & set(products.columns):
        raise DataError(f"Column '{name}' is computed from the purchases. Rename it in the products table.")
    if consumers is not None:
        require_columns(consumers, "consumers", "consumer")
    records = pd.DataFrame(
        {
            "consumer": complete(purchases["consumer"]).to_numpy(),
            "market": _week_ending(purchases["date"], week_ends),
            "product": complete(purchases["product"]).to_numpy(),
            "count": numbers(purchases["quantity"]),
            "spend": numbers(purchases["spend"]),
        },
        index=purchases.index,
    )
    product_ids = identifiers(products["product"])[1]
    records["product"] = product_ids[locate(records["product"], product_ids, "products")]
    records, sample_flow = _select_sample(records, consumers, min_records)

    offers = records.groupby(["market", "product"], as_index=False)[["spend", "count"]].sum()
    offers = offers[["market", "product"]].assign(price=offers["spend"] / offers["count"])
    if consumers is not None:
        consumers = consumers[_is_among(consumers, records)]
    choices = pd.concat([records.drop(columns="spend"), _no_purchases(records)], ignore_index=True)
    tables = market_tables(offers.merge(products, on="product"), choices, consumers, NO_PURCHASE)

    unsold = 1 - len(offers) / (offers["market"].nunique() * offers["product"].nunique())
    note = (
        f"Nobody bought in {unsold:.0%} of product-weeks, which therefore count as not on offer. "
        "If they were on the shelf, this pulls the price coefficient toward zero."
    )
    return replace(tables, sample_flow=sample_flow, unsold=unsold, notes=(note,) if unsold >= 0.01 else ())


def _is_among(table: pd.DataFrame, other: pd.DataFrame) -> pd.Series:
    known = pd.Index(other["consumer"].unique())
    return pd.Series(positions_in(known, pd.Index(table["consumer"])) >= 0, table.index)


def _week_ending(dates: pd.Series, weekday: str) -> np.ndarray:
    if weekday not in _WEEKDAYS:
        raise DataError(f"week_ends='{weekday}' is not a weekday. {suggestion(weekday, _WEEKDAYS)}")
    parsed = complete(dates)
    if not pd.api.types.is_datetime64_any_dtype(parsed):
        parsed = pd.to_datetime(dates.astype(str), format="ISO8601", errors="coerce")
        bad = parsed.isna().to_numpy()
        if bad.any():
            raise DataError(
                f"Column 'date' holds '{dates[bad].iloc[0]}' in {where(dates, bad)}. "
                "Write dates as 2024-01-31, or convert the column with pandas.to_datetime."
            )
    days = parsed.dt.tz_localize(None).dt.normalize()
    return (days + pd.to_timedelta((_WEEKDAYS.index(weekday) - days.dt.day_of_week) % 7, unit="D")).to_numpy()


def _select_sample(
    records: pd.DataFrame, consumers: pd.DataFrame | None, min_records: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The records that stay, and a table that accounts for the others."""
    rules = {
        "quantity or spend not positive": lambda left: (left["count"] > 0) & (left["spend"] > 0),
        "consumer not in the consumers table": lambda left: _is_among(left, left if consumers is None else consumers),
        f"consumer with fewer than {min_records} records": lambda left: (
            left.groupby("consumer")["count"].transform("size") >= min_records
        ),
    }
    flow = {"all records": (0, len(records), records["consumer"].nunique())}
    for reason, keeps in rules.items():
        kept = records[keeps(records).to_numpy()]
        if kept.empty:
            raise DataError(f"No purchase is left after dropping records for this reason: {reason}.")
        flow[reason] = (len(records) - len(kept), len(kept), kept["consumer"].nunique())
        records = kept
    losses = [f"{dropped} ({reason})" for reason, (dropped, _, _) in flow.items() if dropped]
    if losses:
        message = f"Purchase records left out: {', '.join(losses)}. See panel.sample_flow."
        warnings.warn(message, DataWarning, stacklevel=4)
    return records, pd.DataFrame.from_dict(flow, orient="index", columns=["dropped", "records", "consumers"])


def _no_purchases(records: pd.DataFrame) -> pd.DataFrame:
    """Every week, a consumer has as many occasions as the most units that they ever bought in one week."""
    weekly = records.groupby(["consumer", "market"])["count"].sum().unstack(fill_value=0)
    unused = weekly.rsub(weekly.max(axis=1), axis=0)
    return unused.stack().rename("count").reset_index().assign(product=NO_PURCHASE)
