"""The public `read_kilts`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from hetero.data.layouts.purchases import Rules, purchase_tables
from hetero.data.layouts.sample_flow import SampleFlow
from hetero.data.panel import Panel
from hetero.data.tables import PACK_SIZE
from hetero.errors import DataError, DataWarning, ModelError, listing, setting, suggestion, warn_of
from hetero.files.columns import numbers
from hetero.files.frames import as_frame
from hetero.files.paths import user_path
from hetero.instruments import rival_quantiles
from hetero.kilts import products
from hetero.kilts.audit import audit
from hetero.kilts.brands import Brands, firms_of
from hetero.kilts.folder import Folder
from hetero.kilts.gather import Gathered, gather
from hetero.kilts.households import TOP_INCOME, Area
from hetero.kilts.years import ITEM, STORES
from hetero.model.identification import redundant
from hetero.progress import showing_progress

_CHOICES = {"unit": ("item", "package"), "coupons": ("subtract", "ignore"), "weeks": ("all", "trips")}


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
    top_income: float = TOP_INCOME,
    weeks: str = "all",
    min_records: int = 10,
    sample: int | None = None,
    pool_below: int | None = None,
    seed: int = 0,
    count: str | None = None,
    store: str | None = None,
    shelf: str | pd.DataFrame | None = None,
    progress: bool = True,
) -> Panel:
    r"""Read weekly markets for one product module and area from the Kilts Center's Consumer Panel.

    It was checked on simulated files only: compare `panel.sample_flow` and `panel.audit` with your own tabulation.

    Parameters
    ----------
    folder : str or path
        The folder with Kilts' archives, unpacked or not, or one archive.
    module : int or str
        The product module's code or name.
    years : int or iterable of int, optional
        Panel years. By default all in the folder or, if some are unpacked, those.
    dma, scantrack : int, str or list, optional
        The area, by code or name. Give one of these or `counties`; by default it is everywhere.
    counties : int, str or list, optional
        The area, by five-digit FIPS codes.
    flavours : mapping, optional
        From the name of a 0/1 column to its keywords.
    brand_firms : mapping or pandas.DataFrame, optional
        From brands to firms. By default each brand is a firm.
    unit : {"item", "package"}, default "item"
        What prices and sizes are of, and by default one choice: an item of a multipack, or a package.
    size_unit : str, optional
        Such as "OZ". By default the module's commonest. Lines that cannot be converted to a stated one are dropped.
    coupons : {"subtract", "ignore"}, default "subtract"
        Whether coupons lower the price.
    weighted : bool, default True
        Whether to weight households by their projection factors.
    top_income : float, default 125
        Stands for incomes of 100 thousand dollars or more, in thousands.
    weeks : {"all", "trips"}, default "all"
        "trips" counts only the weeks in which a household reported a trip. Decisions always go by trips.
    min_records, sample, pool_below, seed : int
        As in `Panel.from_purchases`. Products are pooled by firm and flavours.
    count : {"units", "decisions"}, optional
        As in `Panel.from_purchases`. The no-purchases of decisions come from the trips file.
    store : {"retailer_code", "store_code_uc"}, optional
        The column of the trips file whose weeks are the markets. It needs `count="decisions"`.
    shelf : {"sold", "carried"} or table, optional
        As in `Panel.from_purchases`. A table has the panel's product ids, and prices by the package.
    progress : bool, default True
        Whether to show progress.

    Returns
    -------
    Panel
        Weeks end on Saturday.

    Notes
    -----
    Lines of one trip and product count as one record. A product that was only ever free is dropped, and one that was
    only free in some week has the price of its nearest week. A retailer's stores without a code count as one.

    In the audit, `packages` sums the files' quantity and `units` is the same in choices. `before_coupons` sums
    total_price_paid, and `spend` is that under `coupons`. The quantiles of price leave out the free lines.

    Examples
    --------
    A folder with one household and one purchase:

    >>> from pathlib import Path
    >>> import pandas as pd
    >>> import hetero
    >>> item = dict(upc=1, upc_ver_uc=1)
    >>> module = dict(product_module_code=1303, product_module_descr="CAT FOOD")
    >>> size = dict(multi=1, size1_amount=3, size1_units="OZ")
    >>> files = {
    ...     "products": dict(**item, **module, **size, upc_descr="TUNA", brand_descr="FELIX"),
    ...     "panelists_2019": dict(household_code=7, projection_factor=1, household_income=21, household_size=2),
    ...     "trips_2019": dict(trip_code_uc=1, household_code=7, purchase_date="2019-01-02"),
    ...     "purchases_2019": dict(**item, trip_code_uc=1, quantity=2, total_price_paid=1.5, coupon_value=0),
    ... }
    >>> Path("kilts").mkdir(exist_ok=True)
    >>> for name, row in files.items():
    ...     pd.DataFrame([row]).to_csv(f"kilts/{name}.tsv", sep="\t", index=False)
    >>> panel = hetero.read_kilts("kilts", module=1303, min_records=1, progress=False)
    >>> panel.products["price"].tolist()
    [0.75]
    """
    for option, value in {"unit": unit, "coupons": coupons, "weeks": weeks}.items():
        if value not in _CHOICES[option]:
            raise ModelError(f"{option}='{value}' is not known. {suggestion(value, _CHOICES[option])}")
    if not isinstance(top_income, Real) or not 100 <= float(top_income) < 10_000:
        raise ModelError(
            f"{setting('top_income')} is in thousands of dollars, from 100 up, not {top_income!r}. Try 140."
        )
    patterns = products.flavour_patterns(flavours)
    area = Area.of(dma=dma, scantrack=scantrack, counties=counties)
    if store is not None and store not in STORES:
        raise ModelError(f"{setting('store', store)} is not known. {suggestion(store, STORES)}")
    shelf = shelf if isinstance(shelf, str) else as_frame(shelf, "date", "product", "price", store)
    pool_by = None if pool_below is None else list(patterns)
    rules = Rules(min_records, "Saturday", sample, seed, pool_below, pool_by, count, store, shelf)
    by_decisions = count == "decisions"
    if brand_firms is not None:
        firms_of(pd.Series([], dtype=str), brand_firms)  # a fault of that table should not wait for the files
    with showing_progress(progress), Folder(user_path(folder)) as files:
        switches = {"flavoured": bool(patterns), "by_trips": weeks == "trips" or by_decisions, "weighted": weighted}
        raw = gather(files, years, module, area, top_income, store=store, **switches)

    flow = SampleFlow("all purchase lines", raw.lines_in_files)
    brands = Brands.linked(raw.lines)
    lines = _usable_lines(raw, coupons == "subtract", flow)
    factors, size_unit = products.size_factors(lines["units"][lines["in_area"]], size_unit)
    lines = flow.keep(f"size cannot be given in {size_unit}", lines, lines["units"].isin(factors))
    lines, descriptions = products.with_versions(lines, raw.descriptions)
    lines["product"] = lines.groupby(ITEM, observed=True).ngroup()
    items = lines[["product", *ITEM, "brand", "date"]].sort_values("date", kind="stable").groupby("product").first()
    items = items.astype({"units": str, "brand": str})
    lines["packages"] = lines["quantity"]
    lines["quantity"] = lines["quantity"] * (lines["multi"] if unit == "item" else 1)
    counted = lines["packages" if by_decisions else "quantity"]
    records, elsewhere = _records(lines.assign(quantity=counted, free=lines["free"] * counted), flow)
    ids = products.product_ids(items)

    size = items["amount"] * items["units"].map(factors) * (items["multi"] if unit == "package" else 1)
    items = items.assign(product=ids, size=size).join(products.describe(items, descriptions, patterns))
    offered = items.loc[records["product"].unique()]
    _require_flavours(offered, patterns)
    names, firms, links, doubts = brands.of_products(offered["brand"], brand_firms)
    offered = offered.assign(brand=names, firm=firms)[["brand", "product", "firm", "size", "description", *patterns]]
    items_per_package = items["multi"] if unit == "item" else pd.Series(1, items.index)
    if by_decisions:
        offered[PACK_SIZE] = items_per_package
    elif isinstance(shelf, pd.DataFrame):  # its prices must be of what `quantity` counts
        divisors = shelf["product"].map(items_per_package.set_axis(ids)).astype(float).fillna(1)
        rules = replace(rules, shelf=shelf.assign(price=numbers(shelf["price"]) / divisors))
    doubts = raw.doubts + doubts
    warn_of(map(DataWarning, doubts))

    records, elsewhere = (table.assign(product=table["product"].map(ids)) for table in (records, elsewhere))
    others = elsewhere if elsewhere["product"].isin(offered["product"]).any() else None
    offered = offered.rename_axis(None)
    records, trips = (table.rename(columns={"store": store}) for table in (records, raw.calendar))
    tables = purchase_tables(records, offered, raw.households, rules, trips, others, flow, records["free"])
    is_simulated = offered["description"].str.startswith(products.SIMULATED).all()
    lead = "Price" if by_decisions else f"A choice is one {unit}, price"
    notes = (
        f"{'Simulated files, not Nielsen data' if is_simulated else 'Consumer Panel'}: {raw.title}.",
        f"{lead} is dollars per {unit}, size is in {size_unit}, and income in thousands.",
    )
    tables = replace(
        tables,
        notes=(*notes, *raw.notes, *links, *tables.notes),
        doubts=(*doubts, *tables.doubts),
        audit=audit(lines, brands),
    )
    return _with_rival_quantiles(Panel(tables), ["size", *patterns])


def _usable_lines(raw: Gathered, subtract_coupons: bool, flow: SampleFlow) -> pd.DataFrame:
    if raw.unreadable_lines:
        flow.note("unreadable, with no sign of the module", raw.lines_in_files - raw.unreadable_lines)
    flow.note("other product modules", len(raw.lines))
    lines = flow.keep("UPC version not listed in the module", raw.lines, raw.lines["is_listed"])
    lines = flow.keep("trip not in the trips file", lines, lines["consumer"].notna())
    lines = flow.keep("household not in the panelists file", lines, lines["in_area"].notna())
    lines = lines.astype({"in_area": bool, "consumer": int})
    coupon = lines["coupon"].fillna(0)
    spend = lines["paid"] - coupon if subtract_coupons else lines["paid"]
    # Given away in a deal, or paid by coupon. A zero with neither is a price that is missing.
    is_free = (spend <= 0) & (lines["paid"] >= 0) & (lines["is_deal"] | (coupon > 0))
    lines = lines.assign(spend=spend.clip(lower=0), free=is_free, multi=lines["multi"].clip(lower=1))
    is_usable = (lines["quantity"] > 0) & ((spend > 0) | is_free)
    flow.counts_free = bool((is_free & is_usable & lines["in_area"]).any())
    lines = flow.keep("quantity or price missing or not positive", lines, is_usable)
    lines = flow.keep("size missing", lines, (lines["amount"] > 0) & (lines["units"] != ""))
    if not lines["in_area"].any():
        raise DataError(
            f"No household of the area bought anything in {raw.title}. Choose a larger area, or more years."
        )
    return lines


def _records(lines: pd.DataFrame, flow: SampleFlow) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The area's, one for each trip and product, and the daily sums of all other areas."""
    amounts = ["quantity", "spend"]
    is_paid_elsewhere = ~lines["in_area"] & (lines["free"] == 0)
    keys = [name for name in ("consumer", "date", "trip", "store", "product") if name in lines]
    lines = lines[[*keys, *amounts, "free", "in_area", "known"]]
    elsewhere = lines[is_paid_elsewhere].groupby(["date", "product"], as_index=False)[amounts].sum()
    lines = flow.keep("household outside the area", lines, lines["in_area"])
    lines = flow.keep("income, size or weight missing", lines, lines["known"])
    records = lines.groupby(keys, as_index=False)[[*amounts, "free"]].sum()
    flow.left("added to another line of the same trip and product", records)
    return records, elsewhere


def _require_flavours(offered: pd.DataFrame, patterns: dict[str, str]) -> None:
    for name in patterns:
        if not offered[name].any():
            raise DataError(
                f"No product has a keyword of the flavour '{name}'. Keywords match whole words, and descriptions are "
                f"abbreviated, as in {listing(offered['description'].unique(), 3)}."
            )


def _with_rival_quantiles(panel: Panel, attributes: list[str]) -> Panel:
    """Only those that add something: among many products, most quantiles of a dummy never change."""
    offers = panel.products
    quantiles = rival_quantiles(offers, attributes)
    columns = np.nan_to_num(np.column_stack([np.ones(len(offers)), offers[attributes], quantiles]))
    columns = columns[quantiles.notna().all(axis=1)]
    useless = redundant(columns.T @ columns, list(range(columns.shape[1])))
    kept = [name for position, name in enumerate(quantiles, 1 + len(attributes)) if position not in useless]
    return panel.assign(quantiles[kept]) if kept else panel
