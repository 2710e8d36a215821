"""Scanner records to weekly markets, by default under the rules of Ma (2021), section 2.2.1."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hetero.data.layouts import shelf
from hetero.data.layouts.counting import NO_PURCHASE, TRIP, decisions, doubts_of_units, units_as_choices
from hetero.data.layouts.markets import market_tables, positive
from hetero.data.layouts.pooling import pool_rare
from hetero.data.layouts.sample_flow import Remarks, SampleFlow
from hetero.data.layouts.weeks import MARKET, dated, market_ids, partial_weeks
from hetero.data.observed_shares import own_shares
from hetero.data.tables import PACK_SIZE, Tables
from hetero.errors import DataError, DataWarning, ModelError, listing, require_count, setting, suggestion, warn_of
from hetero.files.columns import complete, identifiers, locate, numbers, positions_in, require_columns, require_unique

_COUNTS = ("units", "decisions")
_SHELVES = ("sold", "carried")


@dataclass(frozen=True)
class Rules:
    """See `Panel.from_purchases`."""

    min_records: int
    week_ends: str
    sample: int | None
    seed: int
    pool_below: int | None
    pool_by: str | Sequence[str] | None
    count: str | None = None
    store: str | None = None
    shelf: str | pd.DataFrame | None = None

    def __post_init__(self) -> None:
        require_count("seed", self.seed, 0)
        for option in ("min_records", "sample", "pool_below"):
            if option == "min_records" or getattr(self, option) is not None:
                require_count(option, getattr(self, option))
        if self.pool_by is not None and self.pool_below is None:
            raise ModelError("pool_by says how to pool, so give pool_below as well.")
        if self.count is not None and self.count not in _COUNTS:
            raise ModelError(f"{setting('count', self.count)} is not known. {suggestion(self.count, _COUNTS)}")
        if isinstance(self.shelf, str) and self.shelf not in _SHELVES:
            raise ModelError(
                f"{setting('shelf', self.shelf)} is not known. {suggestion(self.shelf, _SHELVES)} Or give a table."
            )
        if self.shelf is not None and not isinstance(self.shelf, str):
            require_columns(self.shelf, "shelf", "date", "product", "price", self.store)
        if self.store is not None and self.count != "decisions":
            raise ModelError(
                f"Markets by store need {setting('count', 'decisions')}: when units are counted, a week's no-purchases "
                "belong to no store."
            )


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
    require_columns(purchases, "purchases", "consumer", "date", "product", "quantity", "spend", rules.store)
    products = _by_id(products, rules, elsewhere is not None)
    if consumers is not None:
        require_columns(consumers, "consumers", "consumer")
    packs = pd.Series(1.0, products.index)
    if rules.count == "decisions" and PACK_SIZE in products:
        packs[:] = products[PACK_SIZE]
    stores = None if rules.store is None else identifiers(purchases[rules.store])[1]
    records = _records(purchases, packs, rules, free)
    flow = flow or SampleFlow("all records", len(records), records["consumer"].nunique())
    records = _select(records, consumers, rules.min_records, flow)
    visits = None if trips is None else _visits(trips, records, rules, stores)

    remarks = Remarks([], [])
    ids = pd.Series(products.index, products.index)  # of each product, or of its pool
    mixed_columns: tuple[str, ...] = ()
    if rules.pool_below is not None:
        ids, products, mixed_columns = pool_rare(records, products, rules.pool_below, rules.pool_by, remarks)
    if rules.count == "decisions":
        choices = decisions(records, visits, remarks)
    else:
        choices = units_as_choices(records, visits)
        remarks.doubts.extend(_unmatched(records, trips))
    if rules.count is None:
        remarks.doubts.extend(doubts_of_units(records))

    fills_shelf = isinstance(rules.shelf, pd.DataFrame) or rules.shelf == "carried"
    guessed = 0.0
    if fills_shelf:
        offers = _paid_prices(records, remarks)
        if isinstance(rules.shelf, pd.DataFrame):
            offers = shelf.from_table(offers, choices, _listed(rules.shelf, packs, rules, stores), remarks)
        else:
            offers, guessed = shelf.by_rule(offers, choices, rules.seed, remarks)
        offers = shelf.pooled(offers, records, ids)
    else:
        offers = _paid_prices(records.assign(product=records["product"].map(ids)), remarks)
    if rules.shelf is None:
        remarks.doubts.extend(shelf.doubts_of_unsold(records, choices))
    choices = _where_offered(choices, offers, remarks)

    has_stores = rules.store is not None
    others = None if elsewhere is None else _prices_elsewhere(elsewhere, ids, packs, rules.week_ends)
    offers = _described(offers, products, others, has_stores)
    chosen = choices["product"].map(ids.astype(object)).fillna(NO_PURCHASE)
    choices = choices.assign(market=market_ids(choices, has_stores), product=chosen)
    if consumers is not None:
        consumers = consumers[_is_among(consumers, records)]
    tables = market_tables(offers, choices, consumers, NO_PURCHASE)
    if rules.sample is not None:
        tables = _sampled(tables, records, rules.sample, rules.seed, flow)

    notes, doubts = remarks
    if elsewhere is not None and offers["hausman"].isna().all():
        doubts.append("No record of elsewhere is of a product and week of the panel, so 'hausman' is always missing.")
    warn_of(map(DataWarning, doubts), stacklevel=4)
    if flow.losses:
        warnings.warn(f"Purchase records left out: {flow.losses}. See panel.sample_flow.", DataWarning, stacklevel=3)
    unsold = 0.0 if fills_shelf else 1 - len(offers) / (offers["market"].nunique() * offers["product"].nunique())
    if unsold >= 0.01:
        notes.append(
            f"Nobody bought in {unsold:.0%} of product-weeks, which therefore count as not on offer. "
            "If they were on the shelf, this pulls the price coefficient toward zero."
        )
    notes += partial_weeks(records if visits is None or rules.count != "decisions" else pd.concat([records, visits]))
    tables = replace(tables, unsold=unsold, guessed=guessed, mixed_columns=mixed_columns)
    return replace(tables, sample_flow=flow.table, notes=tuple(notes), doubts=tuple(doubts))


def _by_id(products: pd.DataFrame, rules: Rules, has_elsewhere: bool) -> pd.DataFrame:
    require_columns(products, "products", "product")
    require_unique(products, "products", ["product"])
    computed = {"price", "market"}
    if rules.sample is not None:
        computed.add("share")
    if rules.store is not None:
        computed |= {"week", "store"}
    if has_elsewhere:
        computed.add("hausman")
    for name in computed & set(products.columns):
        raise DataError(f"Column '{name}' is computed from the purchases. Rename it in the products table.")
    if rules.count == "decisions" and PACK_SIZE in products:
        products = products.assign(**{PACK_SIZE: positive(products[PACK_SIZE])})
    codes, ids = identifiers(products["product"])
    return products.drop(columns="product").set_axis(ids[codes].rename("product"))


def _unmatched(records: pd.DataFrame, trips: pd.DataFrame | None) -> list[str]:
    if trips is None or (known := _is_among(records, trips)).all():
        return []
    return [
        f"Consumer {listing(records['consumer'][~known.to_numpy()].unique())} has no trip, so only the weeks with a "
        "purchase count. Check that the ids are written alike."
    ]


def _records(purchases: pd.DataFrame, packs: pd.Series, rules: Rules, free: pd.Series | None) -> pd.DataFrame:
    """`count` is in packs, and `volume` is what was paid for, in the unit of the price."""
    records = _weekly(purchases, rules.week_ends, rules.store)
    records["consumer"] = complete(purchases["consumer"]).to_numpy()
    position = locate(records["product"], packs.index, "products")
    records["product"] = packs.index[position]
    records["free"] = 0 if free is None else free
    records["volume"] = (records["count"] - records["free"]) * packs.to_numpy()[position]
    return records


def _listed(table: pd.DataFrame, packs: pd.Series, rules: Rules, stores: pd.Index | None) -> pd.DataFrame:
    """The shelf table's rows for products of the products table."""
    position = positions_in(packs.index, pd.Index(complete(table["product"])))
    prices = positive(table["price"]) / packs.to_numpy()[position]
    rows = dated(table, rules.week_ends, rules.store, stores).assign(product=packs.index[position], price=prices)
    return rows[position >= 0]


def _weekly(purchases: pd.DataFrame, week_ends: str, store: str | None = None) -> pd.DataFrame:
    return dated(purchases, week_ends, store).assign(
        product=complete(purchases["product"]).to_numpy(),
        count=numbers(purchases["quantity"]),
        spend=numbers(purchases["spend"]),
    )


def _visits(trips: pd.DataFrame, records: pd.DataFrame, rules: Rules, stores: pd.Index | None) -> pd.DataFrame:
    """The distinct trips of the records' consumers, from their first week to their last."""
    require_columns(trips, "trips", "consumer", "date", rules.store)
    consumers = pd.Index(records["consumer"].unique())
    position = positions_in(consumers, pd.Index(complete(trips["consumer"])))
    visits = dated(trips, rules.week_ends, rules.store, stores).assign(consumer=consumers[position])
    visits = visits[(position >= 0) & visits["week"].between(records["week"].min(), records["week"].max())]
    if visits.empty:
        raise DataError("No trip is of a consumer and week of the purchases. Check the trips' ids and dates.")
    return visits[TRIP].astype(records[["day", "week"]].dtypes).drop_duplicates(ignore_index=True)


def _prices(records: pd.DataFrame, name: str) -> pd.DataFrame:
    sums = records.groupby([*MARKET, "product"], as_index=False)[["spend", "volume"]].sum()
    return sums[[*MARKET, "product"]].assign(**{name: sums["spend"] / sums["volume"].where(sums["spend"] > 0)})


def _paid_prices(records: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
    offers = _prices(records, "price")
    if not records["free"].any():
        return offers
    remarks.notes.append(
        f"{(records['free'] > 0).sum():,} record(s) hold units that were free. They count as purchases, and not in "
        f"the week's price. {offers['price'].isna().sum():,} product-week(s) with no other purchase take the price "
        "of the product's nearest week."
    )
    return _with_nearest_prices(offers)


def _with_nearest_prices(offers: pd.DataFrame) -> pd.DataFrame:
    """At the same store if it has one. Of two weeks that are equally near, the earlier."""
    for keys in (["store", "product"], ["product"]):
        known = offers.dropna()[["week", *keys, "price"]]
        nearest = pd.merge_asof(offers[["week", *keys]], known, on="week", by=keys, direction="nearest")
        offers = offers.assign(price=offers["price"].fillna(nearest["price"]))
    return offers


def _where_offered(choices: pd.DataFrame, offers: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
    """A trip to an empty shelf is no choice."""
    has_offer = pd.MultiIndex.from_frame(choices[MARKET]).isin(pd.MultiIndex.from_frame(offers[MARKET]))
    if has_offer.all():
        return choices
    declined = choices["count"][choices["product"] == NO_PURCHASE].sum()
    remarks.notes.append(
        f"{choices['count'][~has_offer].sum():,} of the {declined:,} no-purchases are left out, because nothing is "
        "known to have been on offer there in that week."
    )
    return choices[has_offer]


def _described(
    offers: pd.DataFrame, products: pd.DataFrame, others: pd.DataFrame | None, has_stores: bool
) -> pd.DataFrame:
    """With their markets' ids, their products' attributes, and the `others`' prices."""
    columns = ["market", "product", "price", *MARKET] if has_stores else ["market", "product", "price"]
    described = offers.assign(market=market_ids(offers, has_stores))[columns]
    described = described.merge(products.reset_index(), how="left", on="product")
    if others is not None:
        described["hausman"] = offers.merge(others, how="left", on=["week", "product"])["hausman"]
    return described


def _prices_elsewhere(elsewhere: pd.DataFrame, ids: pd.Series, packs: pd.Series, week_ends: str) -> pd.DataFrame:
    require_columns(elsewhere, "elsewhere", "date", "product", "quantity", "spend")
    records = _weekly(elsewhere, week_ends)
    position = positions_in(ids.index, pd.Index(records["product"]))
    usable = (position >= 0) & (records["count"] > 0) & (records["spend"] > 0)
    records = records.assign(product=ids.to_numpy()[position], volume=records["count"] * packs.to_numpy()[position])
    return _prices(records[usable], "hausman").drop(columns="store")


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
