"""Panelists: where they live, their income, size and weight."""

from itertools import pairwise
from typing import Any, NamedTuple

import pandas as pd

from hetero.errors import DataError, ModelError, listing
from hetero.files.columns import as_list, as_text
from hetero.kilts import text
from hetero.kilts.folder import Folder
from hetero.kilts.lookup import look_up

# The lower end of each bracket, in thousands of dollars. Codes above 27 exist only from 2006 to 2009.
INCOME_FLOORS = {
    3: 0,
    4: 5,
    6: 8,
    8: 10,
    10: 12,
    11: 15,
    13: 20,
    15: 25,
    16: 30,
    17: 35,
    18: 40,
    19: 45,
    21: 50,
    23: 60,
    26: 70,
    27: 100,
    28: 125,
    29: 150,
    30: 200,
}
_FINE_YEARS = range(2006, 2010)
TOP_INCOME = 125.0  # for the bracket from 100 up
_KINDS = {"dma": "DMA", "scantrack": "Scantrack market"}


class Area(NamedTuple):
    kind: str  # dma, scantrack or counties
    wanted: list[Any]

    @classmethod
    def of(cls, **options: Any) -> "Area | None":
        given = [cls(kind, as_list(value)) for kind, value in options.items() if value is not None]
        if len(given) > 1:
            raise ModelError("Choose the area in one way: dma, scantrack or counties.")
        return given[0] if given else None


def income_midpoints(year: int, top_income: float) -> dict[int, float]:
    floors = {code: floor for code, floor in INCOME_FLOORS.items() if code <= 27 or year in _FINE_YEARS}
    lower = list(floors.values())
    middles = [(low + high) / 2 for low, high in pairwise(lower)]
    return dict(zip(floors, [*middles, top_income * lower[-1] / 100], strict=True))


class Panelists(NamedTuple):
    households: pd.DataFrame  # indexed by code: income, household_size, weight and in_area
    notes: list[str]
    area_name: str


def read_households(folder: Folder, year: int, area: Area | None, top_income: float) -> Panelists:
    path = folder.file("panelists", year)
    kinds = {"household_code": int, "projection_factor": float, "household_income": int, "household_size": int}
    table = text.read(path, kinds).table.set_index("household_code")
    if table.index.has_duplicates:
        raise DataError(
            f"{path} lists household {listing(table.index[table.index.duplicated()])} twice. Keep one line."
        )
    income = table["household_income"].map(income_midpoints(year, top_income))
    if (unknown := income.isna() & (table["household_income"] >= 0)).any():
        raise DataError(
            f"{path} has the income code {listing(table['household_income'][unknown].unique())}, which is not one of "
            f"{year}'s brackets. Correct it, or leave it blank to drop the household."
        )
    in_area, notes, name = (True, [], "all areas") if area is None else _locate(folder, year, area)
    households = {
        "income": income,
        "household_size": table["household_size"].where(table["household_size"] > 0),
        "weight": table["projection_factor"].where(table["projection_factor"] > 0),
    }
    return Panelists(pd.DataFrame(households).assign(in_area=in_area), notes, name)


def _counties(folder: Folder, year: int) -> pd.Series:
    table = text.read(folder.file("panelists", year), {"fips_state_code": int, "fips_county_code": int}).table
    return 1000 * table["fips_state_code"] + table["fips_county_code"]


def _areas(folder: Folder, year: int, kind: str) -> tuple[pd.Series, dict[int, str]] | None:
    """Each line's area code, and the codes' names, if the year's file has them."""
    path = folder.file("panelists", year)
    code = f"{kind}_code"
    name = f"{kind}_name"
    table = pd.DataFrame()
    if kinds := text.present(path, {code: int, name: str}):
        table = text.read(path, kinds).table
    if table.empty:
        return None
    names = table[name].astype(str) if name in table else pd.Series("", table.index)
    # Some downloads have names alone. Negative numbers then stand in, which no user's code can match.
    codes = table[code] if code in table else pd.Series(-2 - pd.factorize(names)[0])
    return codes, {int(key): value for key, value in zip(codes, names, strict=True) if key != -1}


def _locate(folder: Folder, year: int, area: Area) -> tuple[Any, list[str], str]:
    if area.kind == "counties":
        counties = _counties(folder, year)
        known = dict.fromkeys(counties[counties > 0].tolist(), "")
        wanted = [int(as_text(code)) for code in area.wanted if as_text(code).isdecimal()]
        if len(wanted) < len(area.wanted) or not counties.isin(wanted).any():
            stray = next(
                (code for code in area.wanted if not as_text(code).isdecimal()), area.wanted[0] if wanted else ""
            )
            look_up(f"county with panelists in {year} and the five-digit FIPS code", stray, known)
        empty = [f"{code:05d}" for code in wanted if code not in known]
        notes = [f"County {listing(empty)} has no panelist in {year}."] if empty else []
        return counties.isin(wanted).to_numpy(), notes, f"county {listing(f'{code:05d}' for code in wanted)}"

    label = _KINDS[area.kind]
    earlier = (
        candidate for candidate in range(year, 2003, -1) if candidate == year or folder.has("panelists", candidate)
    )
    source, found = next(
        ((candidate, areas) for candidate in earlier if (areas := _areas(folder, candidate, area.kind))), (year, None)
    )
    if found is None:
        raise DataError(
            f"The panelists of {year} have no {label}, as is so from 2021. Choose the area by counties, or put an "
            "earlier year beside it, from which its counties can be read."
        )
    codes, names = found
    wanted = [look_up(label, code_or_name, names) for code_or_name in area.wanted]
    name = f"{label} {listing(names[code] or code for code in wanted)}"
    if source == year:
        return codes.isin(wanted).to_numpy(), [], name
    shares = codes.isin(wanted).groupby(_counties(folder, source)).mean()
    counties = _counties(folder, year)
    note = f"For {year}, {name} is taken to be the counties in which most panelists of {source} belonged to it."
    if unplaced := (~counties.isin(shares.index)).sum():
        note += f" {unplaced:,} household(s) live in counties that had no panelist then, and count as outside it."
    return counties.isin(shares.index[shares > 0.5]).to_numpy(), [note], name
