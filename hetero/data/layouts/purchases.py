"""Scanner records to weekly markets, by the rules of Ma (2021), section 2.2.1."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hetero.data.layouts.markets import market_tables
from hetero.data.layouts.pooling import pool_rare
from hetero.data.layouts.sample_flow import SampleFlow
from hetero.data.observed_shares import own_shares
from hetero.data.tables import Tables
from hetero.errors import DataError, DataWarning, ModelError, listing, require_count, suggestion, warn_of
from hetero.files.columns import (
    complete,
    identifiers,
    locate,
    numbers,
    positions_in,
    require_columns,
    require_unique,
    where,
)
from hetero.files.dates import date_readings

NO_PURCHASE = "no purchase"
_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]


@dataclass(frozen=True)
class Rules:
    """See `Panel.from_purchases`."""

    min_records: int
    week_ends: str
    sample: int | None
    seed: int
    pool_below: int | None
    pool_by: str | Sequence[str] | None

    def __post_init__(self) -> None:
        require_count("seed", self.seed, 0)
        for option in ("min_records", "sample", "pool_below"):
            if option == "min_records" or getattr(self, option) is not None:
                require_count(option, getattr(self, option))
        if self.pool_by is not None and self.pool_below is None:
            raise ModelError("pool_by says how to pool, so give pool_below as well.")


def purchase_tables(
    purchases: pd.DataFrame,
    products: pd.DataFrame,
    consumers: pd.DataFrame | None,
    rules: Rules,
    trips: pd.DataFrame | None = None,
    elsewhere: pd.DataFrame | None = None,
    flow: SampleFlow | None = None,
    free: pd.Series | None = None,
) -> Tables:
    """`flow` is the account of any earlier rules. `free` has each record's units that cost nothing and set no price."""
    require_columns(purchases, "purchases", "consumer", "date", "product", "quantity", "spend")
    require_columns(products, "products", "product")
    require_unique(products, "products", ["product"])
    computed = {"price", "market"}
    if rules.sample is not None:
        computed.add("share")
    if elsewhere is not None:
        computed.add("hausman")
    for name in computed & set(products.columns):
        raise DataError(f"Column '{name}' is computed from the purchases. Rename it in the products table.")
    if consumers is not None:
        require_columns(consumers, "consumers", "consumer")
    codes, product_ids = identifiers(products["product"])
    products = products.drop(columns="product").set_axis(product_ids[codes].rename("product"))
    records = _weekly(purchases, rules.week_ends).assign(consumer=complete(purchases["consumer"]).to_numpy())
    records["product"] = product_ids[locate(records["product"], product_ids, "products")]
    records["free"] = 0 if free is None else free
    flow = flow or SampleFlow("all records", len(records), records["consumer"].nunique())
    records = _select(records, consumers, rules.min_records, flow)

    ids = pd.Series(products.index, products.index)
    notes = []
    if rules.pool_below is not None:
        ids, products, note = pool_rare(records, products, rules.pool_below, rules.pool_by)
        records = records.assign(product=records["product"].map(ids))
        if note:
            notes.append(note)
    offers = _prices(records, "price")
    if records["free"].any():
        notes.append(
            f"{(records['free'] > 0).sum():,} record(s) hold units that were free. They count as purchases, and not in "
            f"the week's price. {offers['price'].isna().sum():,} product-week(s) with no other purchase take the price "
            "of the product's nearest week."
        )
        offers = _with_nearest_prices(offers)
    offers = offers.merge(products.reset_index(), on="product")
    if elsewhere is not None:
        offers = offers.merge(_prices_elsewhere(elsewhere, ids, rules.week_ends), how="left", on=["market", "product"])
    choices = pd.concat(
        [records.drop(columns=["spend", "free"]), _no_purchases(records, trips, rules.week_ends)], ignore_index=True
    )
    if consumers is not None:
        consumers = consumers[_is_among(consumers, records)]
    tables = market_tables(offers, choices, consumers, NO_PURCHASE)
    if rules.sample is not None:
        tables = _sampled(tables, records, rules.sample, rules.seed, flow)

    doubts = _unmatched(records, trips)
    if elsewhere is not None and offers["hausman"].isna().all():
        doubts.append("No record of elsewhere is of a product and week of the panel, so 'hausman' is always missing.")
    warn_of(map(DataWarning, doubts), stacklevel=4)
    if flow.losses:
        warnings.warn(f"Purchase records left out: {flow.losses}. See panel.sample_flow.", DataWarning, stacklevel=3)
    unsold = 1 - len(offers) / (offers["market"].nunique() * offers["product"].nunique())
    if unsold >= 0.01:
        notes.append(
            f"Nobody bought in {unsold:.0%} of product-weeks, which therefore count as not on offer. "
            "If they were on the shelf, this pulls the price coefficient toward zero."
        )
    return replace(tables, sample_flow=flow.table, unsold=unsold, notes=tuple(notes), doubts=tuple(doubts))


def _unmatched(records: pd.DataFrame, trips: pd.DataFrame | None) -> list[str]:
    if trips is None or (known := _is_among(records, trips)).all():
        return []
    return [
        f"Consumer {listing(records['consumer'][~known.to_numpy()].unique())} has no trip, so only the weeks with a "
        "purchase count. Check that the ids are written alike."
    ]


def _weekly(purchases: pd.DataFrame, week_ends: str) -> pd.DataFrame:
    columns = {
        "market": _week_ending(purchases["date"], week_ends),
        "product": complete(purchases["product"]).to_numpy(),
        "count": numbers(purchases["quantity"]),
        "spend": numbers(purchases["spend"]),
    }
    return pd.DataFrame(columns, purchases.index)


def _prices(records: pd.DataFrame, name: str) -> pd.DataFrame:
    sums = records.groupby(["market", "product"], as_index=False)[["spend", "count", "free"]].sum()
    paid_units = (sums["count"] - sums["free"]).where(sums["spend"] > 0)
    return sums[["market", "product"]].assign(**{name: sums["spend"] / paid_units})


def _with_nearest_prices(offers: pd.DataFrame) -> pd.DataFrame:
    """Of two weeks that are equally near, the earlier."""
    return pd.merge_asof(offers.drop(columns="price"), offers.dropna(), on="market", by="product", direction="nearest")


def _prices_elsewhere(elsewhere: pd.DataFrame, ids: pd.Series, week_ends: str) -> pd.DataFrame:
    require_columns(elsewhere, "elsewhere", "date", "product", "quantity", "spend")
    records = _weekly(elsewhere, week_ends)
    position = positions_in(ids.index, pd.Index(records["product"]))
    usable = (position >= 0) & (records["count"] > 0) & (records["spend"] > 0)
    return _prices(records.assign(product=ids.to_numpy()[position], free=0)[usable], "hausman")


def _sampled(tables: Tables, records: pd.DataFrame, size: int, seed: int, flow: SampleFlow) -> Tables:
    """As in Ma's application, products, prices and shares still come from all the consumers."""
    if size > len(tables.consumers):
        raise DataError(
            f"sample={size} is more than the {len(tables.consumers)} consumers who are left. Ask for fewer."
        )
    drawn = np.random.default_rng(seed).choice(len(tables.consumers), size, replace=False)
    is_drawn = np.isin(positions_in(tables.consumers.index, pd.Index(records["consumer"])), drawn)
    flow.keep("consumer not in the random sample", records, pd.Series(is_drawn))
    whole = replace(tables, products=tables.products.assign(share=own_shares(tables)), shares_hold_choices=True)
    return whole.keep(np.isin(tables.records.consumer, drawn))


def _is_among(table: pd.DataFrame, other: pd.DataFrame) -> pd.Series:
    known = pd.Index(other["consumer"].unique())
    return pd.Series(positions_in(known, pd.Index(table["consumer"])) >= 0, table.index)


def _week_ending(dates: pd.Series, weekday: str) -> np.ndarray:
    if weekday not in _WEEKDAYS:
        raise DataError(f"week_ends='{weekday}' is not a weekday. {suggestion(weekday, _WEEKDAYS)}")
    parsed = complete(dates)
    if not pd.api.types.is_datetime64_any_dtype(parsed):
        parsed = pd.to_datetime(dates.astype(str), format="ISO8601", errors="coerce")
        if (bad := parsed.isna().to_numpy()).any():
            parsed = _otherwise_spelt(dates, bad)
    days = parsed.dt.tz_localize(None).dt.normalize()
    return (days + pd.to_timedelta((_WEEKDAYS.index(weekday) - days.dt.day_of_week) % 7, unit="D")).to_numpy()


def _otherwise_spelt(dates: pd.Series, bad: np.ndarray) -> pd.Series:
    codes, texts = pd.factorize(dates.astype(str))
    readings = date_readings(pd.Series(texts))
    days = list(readings.values())
    if days and all(reading.equals(days[0]) for reading in days):
        return days[0].iloc[codes].set_axis(dates.index)
    doubt = f", which may be {' or '.join(readings)}" if days else ""
    raise DataError(
        f"Column 'date' holds '{dates[bad].iloc[0]}' in {where(dates, bad)}{doubt}. Write dates as 2024-01-31, or read "
        "the file with hetero.read_table and its option dates."
    )


def _select(records: pd.DataFrame, consumers: pd.DataFrame | None, min_records: int, flow: SampleFlow) -> pd.DataFrame:
    is_purchase = (records["count"] > 0) & ((records["spend"] > 0) | (records["free"] > 0))
    records = flow.keep("quantity or spend not positive", records, is_purchase)
    known = _is_among(records, records if consumers is None else consumers)
    records = flow.keep("consumer not in the consumers table", records, known)
    enough = records.groupby("consumer")["count"].transform("size") >= min_records
    records = flow.keep(f"consumer with fewer than {min_records} records", records, enough)
    if records["free"].any():
        has_price = records.groupby("product")["spend"].transform("sum") > 0
        records = flow.keep("free, of a product that nobody paid for", records, has_price)
    return records


def _no_purchases(records: pd.DataFrame, trips: pd.DataFrame | None, week_ends: str) -> pd.DataFrame:
    """Every week, a consumer has as many occasions as the most units that they ever bought in one week."""
    weekly = records.groupby(["consumer", "market"])["count"].sum().unstack(fill_value=0)
    unused = weekly.rsub(weekly.max(axis=1), axis=0)
    if trips is not None:
        require_columns(trips, "trips", "consumer", "date")
        consumer = positions_in(weekly.index, pd.Index(complete(trips["consumer"])))
        week = weekly.columns.get_indexer(_week_ending(trips["date"], week_ends))
        present = weekly.to_numpy() > 0
        known = (consumer >= 0) & (week >= 0)
        if not known.any():
            raise DataError("No trip is of a consumer and week of the purchases. Check the trips' ids and dates.")
        present[consumer[known], week[known]] = True
        unused *= present
    return unused.stack().rename("count").reset_index().assign(product=NO_PURCHASE)
