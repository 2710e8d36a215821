"""One panel year's purchases of a product module, joined to trips and households, alike for both layouts."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.errors import DataError, listing
from hetero.kilts import text
from hetero.kilts.folder import FIRST_NEW_YEAR, Folder
from hetero.kilts.lookup import look_up

_LINE = {"trip_code_uc": int, "upc": int, "quantity": float, "total_price_paid": float, "coupon_value": float}
_MODULE = {"product_module_code": int, "product_module_descr": str}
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
    "product_module_code_hms": int,
    "brand_descr_hms": str,
    "multi_hms": int,
    "size1_amount_hms": float,
    "size1_units_hms": str,
}
ITEM = ["upc", "version", "multi", "amount", "units"]  # what tells products apart
NO_VERSION = 0  # from 2021


class Year(NamedTuple):
    lines: (
        pd.DataFrame
    )  # ITEM, brand, trip, quantity, paid, coupon, is_listed, and consumer and date where the trip is known
    lines_in_file: int
    descriptions: pd.DataFrame  # upc, version, text; a product may have several
    trips: pd.DataFrame  # consumer and date, of the households that were asked for
    module: int
    module_name: str
    has_flavours: bool


class YearReader:
    def __init__(self, folder: Folder, module: object, with_flavours: bool) -> None:
        self._folder, self._module, self._with_flavours = folder, module, with_flavours
        self._products = cache(self._read_products)  # the old layout has one file for all years

    def _read_products(self, path: Path, is_new: bool) -> tuple[pd.DataFrame, int, str]:
        names: dict[int, str] = {}
        for block in text.blocks(path, list(_MODULE)):
            first = ~pd.Index(block.numbers("product_module_code")).duplicated()
            names |= dict(block.take(first).frame(_MODULE).itertuples(index=False))
        names.pop(-1, None)
        code = look_up("product module", self._module, names)
        kinds = ({"upc": int, "product_descr": str, "multi": int} if is_new else _OLD_PRODUCT) | _MODULE
        products = text.read(path, kinds, lambda block: block.numbers("product_module_code") == code)[0]
        return products, code, names[code]

    def _old_lines(self, year: int, products: pd.DataFrame) -> tuple[pd.DataFrame, int]:
        if products.duplicated(["upc", "upc_ver_uc"]).any():
            raise DataError(f"{self._folder.file('products', year)} lists a UPC version twice. Keep one line for each.")
        path, upcs = self._folder.file("purchases", year), pd.Index(products["upc"].unique())
        lines, count = text.read(
            path, _LINE | {"upc_ver_uc": int}, lambda block: text.among(block.numbers("upc"), upcs)
        )
        lines = lines.merge(products.drop(columns=["upc_descr", *_MODULE]), how="left")
        return lines.assign(is_listed=lines["multi"].notna()), count

    def _new_lines(self, year: int, products: pd.DataFrame, module: int) -> tuple[pd.DataFrame, int]:
        """Where a line lacks its module or its multipack, the product file supplies them."""
        multi = products.drop_duplicates("upc").set_index("upc")["multi"]

        def is_wanted(block: text.Block) -> np.ndarray:
            codes = block.numbers("product_module_code_hms")
            return (codes == module) | ((codes < 0) & text.among(block.numbers("upc"), multi.index))

        lines, count = text.read(self._folder.file("purchases", year), _LINE | _NEW_LINE, is_wanted)
        lines = lines.rename(columns=lambda name: name.removesuffix("_hms"))
        return lines.assign(
            upc_ver_uc=NO_VERSION,
            multi=lines["multi"].where(lines["multi"] >= 0, lines["upc"].map(multi).fillna(1)),
            size1_amount=lines["size1_amount"] / 1000,  # three implied decimals
            is_listed=True,
        ), count

    def read(self, year: int, households: pd.Index) -> Year:
        is_new = year >= FIRST_NEW_YEAR
        products, module, module_name = self._products(self._folder.file("products", year), is_new)
        lines, count = self._new_lines(year, products, module) if is_new else self._old_lines(year, products)
        if is_new:
            products = products.rename(columns={"product_descr": "upc_descr"}).assign(upc_ver_uc=NO_VERSION)
        names = {
            "trip_code_uc": "trip",
            "upc_ver_uc": "version",
            "total_price_paid": "paid",
            "coupon_value": "coupon",
            "size1_amount": "amount",
            "size1_units": "units",
            "brand_descr": "brand",
        }
        lines = lines.rename(columns=names)[[*ITEM, "brand", "trip", "quantity", "paid", "coupon", "is_listed"]]
        flavours = self._flavours(year, pd.Index(lines["upc"].unique()))
        described = [products.rename(columns={"upc_descr": "text"}), *flavours]
        descriptions = text.stacked([own[["upc", "upc_ver_uc", "text"]] for own in described]).rename(columns=names)
        trips = self._trips(year, pd.Index(lines["trip"].unique()), households)
        own_trips = trips[text.among(trips["consumer"].to_numpy(), households)]
        return Year(
            lines.merge(trips, how="left"),
            count,
            descriptions,
            own_trips[["consumer", "date"]],
            module,
            module_name,
            bool(flavours),
        )

    def _flavours(self, year: int, upcs: pd.Index) -> list[pd.DataFrame]:
        if not self._with_flavours or not self._folder.has("flavours", year):
            return []
        path = self._folder.file("flavours", year)
        if "flavor_descr" not in text.header(path):
            return []
        kinds = {"upc": int, "flavor_descr": str} | ({"upc_ver_uc": int} if year < FIRST_NEW_YEAR else {})
        table = text.read(path, kinds, lambda block: text.among(block.numbers("upc"), upcs))[0]
        return [table.rename(columns={"flavor_descr": "text"}).assign(upc_ver_uc=table.get("upc_ver_uc", NO_VERSION))]

    def _trips(self, year: int, wanted: pd.Index, households: pd.Index) -> pd.DataFrame:
        """Codes are reused from year to year, so they are joined within one."""
        path = self._folder.file("trips", year)

        def is_needed(block: text.Block) -> np.ndarray:
            of_module = text.among(block.numbers("trip_code_uc"), wanted)
            return of_module | text.among(block.numbers("household_code"), households)

        trips = text.read(path, {"trip_code_uc": int, "household_code": int, "purchase_date": str}, is_needed)[0]
        trips = trips.set_axis(["trip", "consumer", "date"], axis=1)
        written = trips["date"].cat.categories
        days = pd.to_datetime(written, format="ISO8601", errors="coerce")
        if days.isna().any():
            raise DataError(
                f"{path} has the purchase_date {listing(written[days.isna()], 1)}. Write dates as 2019-01-31."
            )
        if (repeated := trips["trip"].duplicated()).any():
            raise DataError(f"{path} lists trip {listing(trips['trip'][repeated], 3)} twice. Keep one line for each.")
        return trips.assign(date=days[trips["date"].cat.codes])
