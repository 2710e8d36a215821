"""One panel year's purchases of a product module, joined to trips and households, alike for both layouts."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import pandas as pd

from hetero.arrays import Array
from hetero.errors import DataError, listing
from hetero.kilts import text
from hetero.kilts.folder import FIRST_NEW_YEAR, Folder
from hetero.kilts.lookup import look_up
from hetero.kilts.sources import Source

_LINE = {"trip_code_uc": int, "upc": int, "quantity": float, "total_price_paid": float, "coupon_value": float}
_DEAL = {"deal_flag_uc": int}
_MODULE = ["product_module_code", "product_module_descr"]
_OLD_PRODUCT = {
    "upc": int,
    "upc_ver_uc": int,
    "upc_descr": str,
    "brand_descr": str,
    "multi": int,
    "size1_amount": float,
    "size1_units": str,
}
_NEW_LINE = {
    "brand_descr_hms": str,
    "multi_hms": int,
    "size1_amount_hms": float,
    "size1_units_hms": str,
}
_OUR_NAMES = {
    "trip_code_uc": "trip",
    "upc_ver_uc": "version",
    "upc_descr": "text",
    "total_price_paid": "paid",
    "coupon_value": "coupon",
    "size1_amount": "amount",
    "size1_units": "units",
    "brand_descr": "brand",
}
_WITHOUT_BARCODE = (*range(445, 470), 750)
_THEIR_DEPARTMENT = 99
ITEM = ["upc", "version", "multi", "amount", "units"]  # what tells products apart
STORES = ("retailer_code", "store_code_uc")  # the columns of a trips file that can tell markets apart
NO_VERSION = 0  # from 2021


class Module(NamedTuple):
    code: int
    name: str
    has_barcodes: bool


class Year(NamedTuple):
    # ITEM, brand, trip, quantity, paid, coupon, is_deal, is_listed, and if the trip is known, its columns
    lines: pd.DataFrame
    lines_in_file: int
    unreadable_lines: int  # of those
    descriptions: pd.DataFrame  # upc, version, text
    trips: pd.DataFrame  # consumer, date and any store, of the households that were asked for
    module: Module


class YearReader:
    """Reads one module year by year, and remembers the unreadable lines that it passed over."""

    def __init__(self, folder: Folder, module: object, store: str | None) -> None:
        self._folder = folder
        self._module = module
        self._store = store
        self._products = cache(self._read_products)  # the old layout has one file for all years
        self.passed_over: dict[Source, Array] = {}

    def read_file(self, path: Source, kinds: text.Kinds, keep: Callable[[text.Lines], Array], *keys: str) -> text.Read:
        found = text.read(path, kinds, keep, keys)
        if len(found.passed_over):
            self.passed_over[path] = found.passed_over
        return found

    def _read_products(self, path: Source, is_new: bool) -> tuple[pd.DataFrame, Module]:
        names: dict[int, str] = {}
        for block in (lines for lines in text.blocks(path, _MODULE) if not lines.is_malformed):
            codes = block.codes(_MODULE[0])
            first = ~pd.Index(codes).duplicated() & (codes >= 0)
            names |= dict(zip(codes[first].tolist(), block.take(first).text(_MODULE[1]), strict=True))
        code = look_up("product module", self._module, names)

        def is_wanted(block: text.Lines) -> Array:
            """A line without a code may still have the module's name."""
            codes = block.codes(_MODULE[0])
            wanted = codes == code
            uncoded = codes < 0
            if names[code] and uncoded.any():
                wanted[uncoded] = block.take(uncoded).text(_MODULE[1]) == names[code]
            return wanted

        kinds = {"upc": int, "product_descr": str, "multi": int} if is_new else _OLD_PRODUCT
        kinds = kinds | text.present(path, {"department_code": str})
        products = self.read_file(path, kinds, is_wanted, *_MODULE).table
        departments = pd.to_numeric(pd.Series(products.get("department_code"), dtype=object), errors="coerce")
        has_barcodes = code not in _WITHOUT_BARCODE and not (departments == _THEIR_DEPARTMENT).any()
        return products, Module(code, names[code], has_barcodes)

    def _old_lines(self, year: int, products: pd.DataFrame) -> text.Read:
        if products.duplicated(["upc", "upc_ver_uc"]).any():
            raise DataError(f"{self._folder.file('products', year)} lists a UPC version twice. Keep one line for each.")
        path = self._folder.file("purchases", year)
        upcs = pd.Index(products["upc"].unique())
        kinds = _LINE | {"upc_ver_uc": int} | text.present(path, _DEAL)
        found = self.read_file(path, kinds, lambda block: text.among(block.codes("upc"), upcs))
        lines = found.table.merge(products[[name for name in _OLD_PRODUCT if name != "upc_descr"]], how="left")
        return found._replace(table=lines.assign(is_listed=lines["multi"].notna()))

    def _new_lines(self, year: int, products: pd.DataFrame, module: int) -> text.Read:
        """Where a line lacks its module or its multipack, the product file supplies them."""
        path = self._folder.file("purchases", year)
        multi = products.drop_duplicates("upc").set_index("upc")["multi"]

        def is_wanted(block: text.Lines) -> Array:
            codes = block.codes("product_module_code_hms")
            wanted = codes == module
            unsure = (codes < 0) | block.is_malformed
            if unsure.any():
                wanted[unsure] |= text.among(block.take(unsure).codes("upc"), multi.index)
            return wanted

        kinds = _LINE | _NEW_LINE | text.present(path, _DEAL)
        found = self.read_file(path, kinds, is_wanted, "product_module_code_hms")
        lines = found.table.rename(columns=lambda name: name.removesuffix("_hms"))
        lines = lines.assign(
            upc_ver_uc=NO_VERSION,
            multi=lines["multi"].where(lines["multi"] >= 0, lines["upc"].map(multi).fillna(1)),
            size1_amount=lines["size1_amount"] / 1000,  # three implied decimals
            is_listed=True,
        )
        return found._replace(table=lines)

    def read(self, year: int, households: pd.Index) -> Year:
        is_new = year >= FIRST_NEW_YEAR
        products, module = self._products(self._folder.file("products", year), is_new)
        lines, count, passed_over = (
            self._new_lines(year, products, module.code) if is_new else self._old_lines(year, products)
        )
        if is_new:
            products = products.rename(columns={"product_descr": "upc_descr"}).assign(upc_ver_uc=NO_VERSION)
        lines = lines.rename(columns=_OUR_NAMES).assign(is_deal=lines.get("deal_flag_uc", 0) == 1)
        lines = lines[[*ITEM, "brand", "trip", "quantity", "paid", "coupon", "is_deal", "is_listed"]]
        descriptions = products.rename(columns=_OUR_NAMES)[["upc", "version", "text"]]
        trips = self._trips(year, pd.Index(lines["trip"].unique()), households)
        area_trips = trips[text.among(trips["consumer"].to_numpy(), households)].drop(columns="trip")
        return Year(lines.merge(trips, how="left"), count, len(passed_over), descriptions, area_trips, module)

    def _trips(self, year: int, wanted: pd.Index, households: pd.Index) -> pd.DataFrame:
        """Codes are reused from year to year, so they are joined within one."""
        path = self._folder.file("trips", year)

        def is_needed(block: text.Lines) -> Array:
            of_module = text.among(block.codes("trip_code_uc"), wanted)
            return of_module | text.among(block.codes("household_code"), households)

        kinds = {"trip_code_uc": int, "household_code": int, "purchase_date": str}
        places = {} if self._store is None else {"retailer_code": int, self._store: int}
        table = self.read_file(path, kinds | places, is_needed).table
        trips = table[list(kinds)].set_axis(["trip", "consumer", "date"], axis=1)
        if self._store is not None:
            trips["store"] = _store_names(table)
        written = trips["date"].cat.categories
        days = pd.to_datetime(written, format="ISO8601", errors="coerce")
        if days.isna().any():
            raise DataError(
                f"{path} has the purchase_date {listing(written[days.isna()], 1)}. Write dates as 2019-01-31."
            )
        if (repeated := trips["trip"].duplicated()).any():
            raise DataError(f"{path} lists trip {listing(trips['trip'][repeated], 3)} twice. Keep one line for each.")
        return trips.assign(date=days[trips["date"].cat.codes])


def _store_names(trips: pd.DataFrame) -> pd.Series:
    """A retailer's code, or a store's. Most stores have none, and those of one retailer then count as one store."""
    retailers = trips["retailer_code"].astype(str)
    if "store_code_uc" not in trips:
        return retailers
    return trips["store_code_uc"].astype(str).where(trips["store_code_uc"] > 0, "retailer " + retailers)
