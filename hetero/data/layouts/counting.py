"""From purchase records to choices: one for each unit, as in Ma (2021), or one for each decision."""

import pandas as pd

from hetero.data.layouts.markets import UNITS
from hetero.data.layouts.sample_flow import Remarks, are_many
from hetero.data.layouts.weeks import MARKET
from hetero.errors import DataError, listing, setting

NO_PURCHASE = "no purchase"
TRIP = ["consumer", "day", *MARKET]  # a consumer's day at a store


def units_as_choices(records: pd.DataFrame, visits: pd.DataFrame | None) -> pd.DataFrame:
    """Every week, a consumer has as many occasions as the most units that they ever bought in one week."""
    weekly = records.groupby(["consumer", "week"])["count"].sum().unstack(fill_value=0)
    unused = weekly.rsub(weekly.max(axis=1), axis=0)
    if visits is not None:
        consumer = weekly.index.get_indexer(pd.Index(visits["consumer"]))
        week = weekly.columns.get_indexer(pd.Index(visits["week"]))
        present = weekly.to_numpy() > 0
        present[consumer[week >= 0], week[week >= 0]] = True
        unused *= present
    declined = unused.stack().rename("count").reset_index().assign(store="", product=NO_PURCHASE)
    return pd.concat([records[list(declined)], declined], ignore_index=True)


def doubts_of_units(records: pd.DataFrame) -> list[str]:
    several = records.groupby([*TRIP, "product"], sort=False)["count"].sum() > 1
    if not are_many(several):
        return []
    return [
        f"{several.mean():.0%} of the purchases are of several units, and each unit counts as a choice of its own. "
        "That overstates how much tastes differ and how many turn to buying nothing, and so understates a merger's "
        f"effect. Set {setting('count', 'decisions')}, or {setting('count', 'units')} to keep Ma's rule."
    ]


def decisions(records: pd.DataFrame, trips: pd.DataFrame | None, remarks: Remarks) -> pd.DataFrame:
    """One choice for each product bought on a trip, and one for each of the `trips` without a purchase."""
    purchases = records.groupby([*TRIP, "product"], as_index=False, sort=False)["count"].sum()
    by_market = purchases.groupby(["consumer", *MARKET, "product"], sort=False)["count"]
    bought = by_market.agg(["size", "mean"]).set_axis(["count", UNITS], axis=1).reset_index()
    if trips is None:
        idle = _weeks_without_purchase(purchases)
        rule = "No trips were given, so a week in which a consumer bought nothing is one no-purchase"
        if purchases["store"].nunique() > 1:
            rule += ", at the store where they bought most often"
    else:
        idle = trips[~_are_in(trips, purchases)]
        rule = "A trip on which none was bought is one no-purchase"
        remarks.doubts.extend(_without_trip(purchases, trips))
    declined = idle.groupby(["consumer", *MARKET]).size().rename("count").reset_index()
    remarks.notes.append(
        f"A choice is one product bought on one trip: {len(purchases):,} of them, of {purchases['count'].mean():.2f} "
        f"packs on average. {rule}."
    )
    return pd.concat([bought, declined.assign(product=NO_PURCHASE, **{UNITS: 0.0})], ignore_index=True)


def _are_in(table: pd.DataFrame, other: pd.DataFrame) -> pd.Series:
    return pd.Series(pd.MultiIndex.from_frame(table[TRIP]).isin(pd.MultiIndex.from_frame(other[TRIP])), table.index)


def _weeks_without_purchase(purchases: pd.DataFrame) -> pd.DataFrame:
    visits = purchases.groupby(["consumer", "store"]).size().sort_values(ascending=False, kind="stable")
    usual_stores = visits.index.to_frame(index=False).drop_duplicates("consumer")
    weeks = pd.date_range(purchases["week"].min(), purchases["week"].max(), freq="7D")
    every = usual_stores.merge(pd.DataFrame({"week": weeks.astype(purchases["week"].dtype)}), how="cross")
    keys = ["consumer", "week"]
    return every[~pd.MultiIndex.from_frame(every[keys]).isin(pd.MultiIndex.from_frame(purchases[keys]))]


def _without_trip(purchases: pd.DataFrame, trips: pd.DataFrame) -> list[str]:
    alone = purchases[~_are_in(purchases, trips)]
    if alone.empty:
        return []
    first = alone.iloc[0]
    place = f" at store {first['store']}" if first["store"] else ""
    found = (
        f"{len(alone):,} of the {len(purchases):,} purchases have no trip, such as that of consumer "
        f"{listing([first['consumer']])} on {first['day']:%Y-%m-%d}{place}."
    )
    advice = "The trips table should list all trips, with or without a purchase, with the same ids and dates."
    if len(alone) == len(purchases):
        raise DataError(f"{found} {advice}")
    return [f"{found} Each of their days counts as a trip, but other trips may be missing too. {advice}"]
