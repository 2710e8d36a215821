"""Simulated Kilts folders with known tastes, for tests and for users who await their licence."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hetero.files.writing import atomically
from hetero.kilts.folder import FIRST_NEW_YEAR
from hetero.kilts.households import INCOME_FLOORS
from hetero.kilts.products import SIMULATED
from hetero.simulation.designs.endogenous import EndogenousTruth
from hetero.simulation.truth import Simulation

MODULE = 1303
DMA = 501
COUNTY = "36061"
FLAVOURS = {"tuna": ["TUNA", "TN"], "chicken": ["CHICKEN", "CHKN"]}
WEEKS = 52
ROOT = "nielsen_extracts"

# DMA code and name, Scantrack code and name, state and county. The first is the one that is studied.
_AREAS = [
    (DMA, "NEW YORK NY", 9, "Urban NY", 36, 61),
    (602, "CHICAGO IL", 2, "Chicago", 17, 31),
    (803, "LOS ANGELES CA", 7, "Los Angeles", 6, 37),
]
_MODULES = {MODULE: "CAT FOOD - WET TYPE", 1306: "CAT FOOD - DRY TYPE"}
_OTHER_PRODUCTS = 1000
_LINES_PER_TRIP = 6
_LINES_AT_ONCE = 1_200_000


def write_kilts(
    folder: Path, truth: EndogenousTruth, years: Sequence[int], seed: int, other_lines: int = 1000
) -> pd.DataFrame:
    """Writes three areas, whose costs move together and whose demand shocks do not. `truth` has 52 markets a year.

    Each year also gets about `other_lines` purchases of another module. Returns the first area's true tastes.
    """
    generator = np.random.default_rng(seed)
    first = truth.simulate(generator)
    areas = [first, *(truth.simulate(generator, like=first.panel.products) for _ in _AREAS[1:])]
    households = pd.concat(
        [_households(area, number, generator) for number, area in enumerate(areas)], ignore_index=True
    )
    bought = pd.concat([_bought(area, number) for number, area in enumerate(areas)], ignore_index=True)
    products = _products(first.panel.products)
    root = folder / ROOT / "HMS"
    for position, year in enumerate(years):
        of_year = bought[(bought["market"] - 1) // WEEKS == position]
        _write_year(root, year, households, of_year, products, other_lines, generator)
    return first.tastes.set_axis(_code(0, first.tastes.index))


def _code(area: int, consumer: Any) -> Any:
    return 2_000_000 + 1_000_000 * area + consumer


def _households(simulation: Simulation, area: int, generator: np.random.Generator) -> pd.DataFrame:
    consumers = simulation.panel.consumers
    bracket = np.searchsorted(list(INCOME_FLOORS.values()), 5 * consumers["income"] - 2.5, side="right") - 1
    table = {
        "Household_Cd": _code(area, consumers["consumer"]),
        "Projection_Factor": generator.integers(1500, 2500, len(consumers)),
        "Household_Income": np.array(list(INCOME_FLOORS))[bracket],
        "Household_Size": consumers["household_size"].astype(int),
    }
    places = [
        "DMA_Cd",
        "DMA_Name",
        "Scantrack_Market_Identifier_Cd",
        "Scantrack_Market_Identifier_Desc",
        "Fips_State_Cd",
        "Fips_County_Cd",
    ]
    return pd.DataFrame(table | dict(zip(places, _AREAS[area], strict=True)))


def _bought(simulation: Simulation, area: int) -> pd.DataFrame:
    bought = simulation.panel.choices.merge(simulation.panel.products[["market", "product", "price"]])
    return bought.assign(consumer=_code(area, bought["consumer"]))


def _products(offers: pd.DataFrame) -> pd.DataFrame:
    """Indexed by the simulation's product, with the quirks that readers of the real files report."""
    offered = offers.drop_duplicates("product").set_index("product")
    flavour = np.select([offered["tuna"] == 1, offered["chicken"] == 1], ["TUNA", "CHICKEN"], "BEEF")
    short = pd.Series(flavour).map({"TUNA": "TN", "CHICKEN": "CHKN", "BEEF": "BF"})
    in_pounds = offered.index % 5 == 0
    # Half of the flavours are only in the description, and half only in the extra attributes.
    table = pd.DataFrame(
        {
            "upc_descr": [f'{SIMULATED} PÂTÉ 2" {name if number % 2 else ""}' for number, name in enumerate(short)],
            "flavor_descr": np.where(np.arange(len(offered)) % 2, "", flavour),
            "product_module_code": MODULE,
            "brand_descr": [f"BRAND {firm}" for firm in offered["firm"]],
            "multi": (offered.index % 4 > 0).astype(int),
            "size1_amount": np.where(in_pounds, offered["size"] / 16, offered["size"]).round(3),
            "size1_units": np.where(in_pounds, "PO ", "OZ "),
        },
        offered.index,
    )
    other = table.iloc[0].to_dict() | {
        "upc_descr": f"{SIMULATED} DRY",
        "product_module_code": 1306,
        "size1_units": "CT",
    }
    table = pd.concat([table, pd.DataFrame(other, range(len(offered) + 1, len(offered) + 1 + _OTHER_PRODUCTS))])
    upcs = [f"{5_000_000_000 + number:012d}" for number in table.index]
    return table.assign(
        upc=upcs, upc_ver_uc=1 + (table.index % 7 == 0), product_module_descr=table["product_module_code"].map(_MODULES)
    )


def _write(path: Path, parts: Iterator[pd.DataFrame] | list[pd.DataFrame]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomically(path) as scratch, scratch.open("w", encoding="latin-1", newline="") as file:
        for number, part in enumerate(parts):
            part.to_csv(file, sep="\t", index=False, header=number == 0, quoting=csv.QUOTE_NONE, lineterminator="\n")


def _write_year(
    root: Path,
    year: int,
    households: pd.DataFrame,
    bought: pd.DataFrame,
    products: pd.DataFrame,
    other_lines: int,
    generator: np.random.Generator,
) -> None:
    is_new = year >= FIRST_NEW_YEAR
    annual = root / str(year) / "Annual_Files"
    # Every household makes a trip each week, and then come the trips for the other module.
    further = other_lines // _LINES_PER_TRIP + 1
    week = np.append(np.tile(np.arange(WEEKS), len(households)), generator.integers(WEEKS, size=further))
    shopper = np.append(
        np.repeat(households["Household_Cd"], WEEKS), generator.choice(households["Household_Cd"], further)
    )
    first_sunday = pd.Timestamp(year, 1, 1) - pd.Timedelta(days=(pd.Timestamp(year, 1, 1).weekday() + 1) % 7)
    dates = first_sunday + pd.to_timedelta(7 * week + generator.integers(7, size=len(week)), unit="D")
    trips = {
        "trip_code_uc": np.arange(len(week)) + 1,
        "household_code": shopper,
        "purchase_date": dates,
        "panel_year": year,
    }

    def lines(trip: Any, product: Any, quantity: Any, price: Any) -> pd.DataFrame:
        bought_products = products.loc[product].reset_index(drop=True)
        coupon = 0.25 * (generator.random(len(trip)) < 0.1)
        table = pd.DataFrame({"trip_code_uc": trip, "upc": bought_products["upc"], "quantity": quantity})
        table = table.assign(
            total_price_paid=(quantity * price + coupon).round(2), coupon_value=coupon, deal_flag_uc=(coupon > 0) * 1
        )
        if not is_new:
            return table.assign(upc_ver_uc=bought_products["upc_ver_uc"])
        return table.assign(
            panel_year=year,
            product_module_code_hms=bought_products["product_module_code"],
            brand_descr_hms=bought_products["brand_descr"],
            multi_hms=bought_products["multi"],
            size1_amount_hms=bought_products["size1_amount"].map(
                {size: f"{round(1000 * size):011d}" for size in products["size1_amount"]}
            ),
            size1_unit_hms=bought_products["size1_units"],
        )

    def purchases() -> Iterator[pd.DataFrame]:
        trip = (
            pd.Index(households["Household_Cd"]).get_indexer(bought["consumer"]) * WEEKS
            + (bought["market"].to_numpy() - 1) % WEEKS
            + 1
        )
        yield lines(trip, bought["product"], bought["count"].to_numpy(dtype=int), bought["price"].to_numpy())
        for start in range(0, other_lines, _LINES_AT_ONCE):
            trip = (
                len(week) - further + 1 + np.arange(start, min(start + _LINES_AT_ONCE, other_lines)) // _LINES_PER_TRIP
            )
            yield lines(trip, generator.choice(products.index[-_OTHER_PRODUCTS:], len(trip)), 1, 4.99)

    if is_new:
        panelists = households.filter(regex="^(?!DMA|Scantrack)").rename(
            columns=lambda name: name.replace("_Cd", "_code").lower()
        )
        described = products.rename(columns={"upc_descr": "product_descr", "flavor_descr": "FLAVOR"}).assign(year=year)
        _write(annual / "panelist.tsv", [panelists.assign(panel_year=year)])
        _write(
            annual / "productdesc.tsv",
            [described[["upc", "year", "product_descr", "product_module_code", "product_module_descr", "multi"]]],
        )
        _write(annual / "productattributes.tsv", [described[["upc", "year", "FLAVOR"]].replace("", "NOT STATED")])
    else:
        _write(annual / f"panelists_{year}.tsv", [households.assign(Panel_Year=year)])
        _write(root / "Master_Files" / "Latest" / "products.tsv", [products.drop(columns="flavor_descr")])
        _write(
            annual / f"products_extra_{year}.tsv",
            [products[["upc", "upc_ver_uc", "flavor_descr"]].assign(panel_year=year)],
        )
    _write(annual / ("trip.tsv" if is_new else f"trips_{year}.tsv"), [pd.DataFrame(trips)])
    _write(annual / ("purchase.tsv" if is_new else f"purchases_{year}.tsv"), purchases())
