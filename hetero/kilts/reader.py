"""The public `read_kilts`."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetero.data.columns import as_list
from hetero.data.panel import Panel
from hetero.data.purchases import Rules, purchase_tables
from hetero.data.sample_flow import SampleFlow
from hetero.errors import DataError, DataWarning, ModelError, listing, suggestion
from hetero.instruments import rival_quantiles
from hetero.kilts import products, text
from hetero.kilts.folder import Folder
from hetero.kilts.households import Area, read_households
from hetero.kilts.years import ITEM, YearReader
from hetero.model.identification import redundant
from hetero.progress import showing_progress, task

_CHOICES = {"unit": ("item", "package"), "coupons": ("subtract", "ignore"), "weeks": ("all", "trips")}
_DEMOGRAPHICS = ["income", "household_size", "weight"]


class _Raw(NamedTuple):
    lines: pd.DataFrame
    lines_in_files: int
    descriptions: pd.DataFrame
    households: pd.DataFrame  # of the area, as of their first year in it
    calendar: pd.DataFrame  # consumer and date: when each of them could have bought
    title: str
    notes: list[str]


def read_kilts(
    folder: str | PathLike[str],
    *,
    module: int | str,
    years: int | Iterable[int] | None = None,
    dma: Any = None,
    scantrack: Any = None,
    counties: Any = None,
    flavours: Mapping[str, str | Iterable[str]] | None = None,
    brand_firms: Mapping[str, Any] | pd.DataFrame | None = None,
    unit: str = "item",
    size_unit: str | None = None,
    coupons: str = "subtract",
    weighted: bool = True,
    weeks: str = "all",
    min_records: int = 10,
    sample: int | None = None,
    pool_below: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Panel:
    """Weekly markets for one product module and area, from an unpacked Consumer Panel folder of the Kilts Center.

    It was checked on simulated files only: compare `panel.sample_flow` and a few prices with your own tabulation.
    `module`, `dma` and `scantrack` take a code or a name, `counties` FIPS codes. `flavours` maps a column's name to
    keywords. `brand_firms` maps brands to firms. A choice is one `unit`: an "item" of a multipack, or a "package".
    `weeks="trips"` counts only the weeks in which a household reported a trip. See `Panel.from_purchases` for the rest.
    """
    for option, value in {"unit": unit, "coupons": coupons, "weeks": weeks}.items():
        if value not in _CHOICES[option]:
            raise ModelError(f"{option}='{value}' is not known. {suggestion(value, _CHOICES[option])}")
    patterns, area = products.flavour_patterns(flavours), Area.of(dma=dma, scantrack=scantrack, counties=counties)
    rules = Rules(
        min_records, "Saturday", sample, seed, pool_below, None if pool_below is None else ["firm", *patterns]
    )
    if brand_firms is not None:
        products.firms_of(pd.Series([], dtype=str), brand_firms)  # a fault of that table should not wait for the files
    with showing_progress(progress):
        raw = _read_years(Folder(Path(folder)), years, module, area, bool(patterns), weeks == "trips", weighted)

    flow = SampleFlow("all purchase lines", raw.lines_in_files)
    flow.note("other product modules", len(raw.lines))
    lines = flow.keep("trip not in the trips file", raw.lines, raw.lines["consumer"].notna())
    lines = flow.keep("household not in the panelists file", lines, lines["in_area"].notna()).astype({"in_area": bool})
    lines = lines.assign(
        spend=lines["paid"] - lines["coupon"].fillna(0) * (coupons == "subtract"), multi=lines["multi"].clip(lower=1)
    )
    lines = flow.keep("quantity or price not positive", lines, (lines["quantity"] > 0) & (lines["spend"] > 0))
    lines = flow.keep("size missing", lines, (lines["amount"] > 0) & (lines["units"] != ""))
    if not lines["in_area"].any():
        raise DataError(
            f"No household of the area bought anything in {raw.title}. Choose a larger area, or more years."
        )
    factors, size_unit = products.size_factors(lines["units"][lines["in_area"]], size_unit)
    lines = flow.keep(f"size cannot be given in {size_unit}", lines, lines["units"].isin(factors))

    item = lines.groupby(ITEM, observed=True).ngroup()
    items = lines[[*ITEM, "brand"]].groupby(item).first().astype({"units": str, "brand": str})
    ids = products.product_ids(items)
    quantity = lines["quantity"] * (lines["multi"] if unit == "item" else 1)
    records = (
        lines[["consumer", "date", "trip", "spend"]].assign(product=item, quantity=quantity).astype({"consumer": int})
    )
    elsewhere = records[~lines["in_area"]].groupby(["date", "product"], as_index=False)[["quantity", "spend"]].sum()
    records = flow.keep("household outside the area", records, lines["in_area"])
    records = flow.keep("income, size or weight missing", records, lines["known"][lines["in_area"]])
    records = records.groupby(["consumer", "date", "trip", "product"], as_index=False).sum()
    flow.note("added to another line of the same trip and product", len(records), records["consumer"].nunique())

    size = items["amount"] * items["units"].map(factors) * (items["multi"] if unit == "package" else 1)
    offered = items[["brand"]].assign(product=ids, firm=items["brand"].replace("", "no brand"), size=size)
    offered = offered.join(products.describe(items, raw.descriptions, patterns)).loc[records["product"].unique()]
    _assign_firms_and_check_flavours(offered, brand_firms, patterns)
    tables = purchase_tables(
        records.assign(product=records["product"].map(ids)),
        offered,
        raw.households,
        rules,
        raw.calendar,
        elsewhere.assign(product=elsewhere["product"].map(ids)) if len(elsewhere) else None,
        flow,
    )
    unit_note = f"A choice is one {unit}, price is dollars per {unit}, size is in {size_unit}, and income in thousands."
    is_simulated = offered["description"].str.startswith(products.SIMULATED).all()
    title = f"{'Simulated files, not Nielsen data' if is_simulated else 'Consumer Panel'}: {raw.title}."
    panel = Panel(replace(tables, notes=(title, unit_note, *raw.notes, *tables.notes)))
    return _with_rival_quantiles(panel, ["size", *patterns])


def _read_years(
    folder: Folder, years: Any, module: object, area: Area | None, flavoured: bool, by_trips: bool, weighted: bool
) -> _Raw:
    years = folder.years if years is None else as_list(years)
    if not years or any(str(year) not in map(str, folder.years) for year in years):
        raise DataError(f"The folder has purchases for {listing(folder.years, 30)}, not for {listing(years, 30)}.")
    years, columns = sorted({int(year) for year in years}), _DEMOGRAPHICS[: 2 + weighted]
    panelists = {year: read_households(folder, year, area) for year in years}  # small files first, for quick errors
    for year in years:
        folder.file("trips", year), folder.file("products", year)
    reader, parts, calendars, homes = YearReader(folder, module, flavoured), [], [], []
    with task("reading panel years", len(years)) as advance:
        for year, (households, _, _) in panelists.items():
            local = households.loc[households["in_area"], columns].dropna()
            part = reader.read(year, local.index)
            in_area = households["in_area"].astype(float).reindex(part.lines["consumer"]).to_numpy()
            parts.append(
                part._replace(lines=part.lines.assign(in_area=in_area, known=part.lines["consumer"].isin(local.index)))
            )
            # A household has occasions only in the years in which it is a panelist of the area.
            weeks = (part.trips["date"] + pd.offsets.Week(0, weekday=5)).unique()
            every_week = pd.MultiIndex.from_product([local.index, weeks], names=["consumer", "date"]).to_frame(
                index=False
            )
            calendars.append(part.trips if by_trips else every_week)
            homes.append(local)
            advance()
    notes = [note for _, own, _ in panelists.values() for note in own]
    notes += ["The corrections in Revised_Panelist_Files are not applied."] * folder.has_errata
    households = pd.concat(homes)
    return _Raw(
        text.stacked([part.lines for part in parts]),
        sum(part.lines_in_file for part in parts),
        text.stacked([part.descriptions for part in parts]),
        households[~households.index.duplicated()].rename_axis("consumer").reset_index(),
        pd.concat(calendars),
        f"{parts[0].module}, {panelists[years[0]][2]}, {', '.join(map(str, years))}",
        notes,
    )


def _assign_firms_and_check_flavours(offered: pd.DataFrame, brand_firms: Any, patterns: dict[str, str]) -> None:
    for name in patterns:
        if not offered[name].any():
            raise DataError(
                f"No product has a keyword of the flavour '{name}'. Keywords match whole words, and descriptions are "
                f"abbreviated, as in {listing(offered['description'].unique(), 3)}."
            )
    if brand_firms is not None:
        firms = products.firms_of(offered["brand"], brand_firms)
        if firms.isna().any():
            message = f"brand_firms lacks {listing(offered['brand'][firms.isna()].unique())}, so each is its own firm."
            warnings.warn(message, DataWarning, stacklevel=3)
        offered["firm"] = firms.fillna(offered["firm"])


def _with_rival_quantiles(panel: Panel, attributes: list[str]) -> Panel:
    """Only those that add something: among many products, most quantiles of a dummy never change."""
    offers = panel.products
    quantiles = rival_quantiles(offers, attributes)
    columns = np.nan_to_num(np.column_stack([np.ones(len(offers)), offers[attributes], quantiles]))
    columns = columns[quantiles.notna().all(axis=1)]
    useless = redundant(columns.T @ columns, list(range(columns.shape[1])))
    kept = [name for position, name in enumerate(quantiles, 1 + len(attributes)) if position not in useless]
    return panel.assign(quantiles[kept]) if kept else panel
