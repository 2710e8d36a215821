"""The flavour attribute of the products that were bought, from wherever the folder has it."""

import csv
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.errors import DataError, listing
from hetero.kilts import text
from hetero.kilts.folder import FIRST_NEW_YEAR, FLAVOUR_PATCH, YEARS, Folder
from hetero.kilts.sources import Source
from hetero.kilts.years import NO_VERSION, YearReader

_KEYS = ["upc", "version"]
_UNKNOWN = ("", "NOT STATED", "NOT COLLECTED")
_BLANK_YEAR = 2010
_THIN = 0.25  # the share of a year's products with a flavour, below which the year itself is at fault
_NEAREST_YEARS = 3


class Flavours(NamedTuple):
    texts: list[pd.DataFrame]  # upc, version, text
    notes: list[str]
    doubts: list[str]


def read_flavours(folder: Folder, reader: YearReader, lines: pd.DataFrame) -> Flavours:
    """Each year's own. For a year that has hardly any: then Kilts' patch, and the nearest years that are not read."""
    sold = lines.loc[lines["known"] & lines["is_listed"], ["year", *_KEYS]].drop_duplicates()
    upcs = pd.Index(sold["upc"].unique())
    notes = []
    doubts = []
    by_year = {year: _of_year(folder, reader, year, upcs) for year in lines["year"].unique().tolist()}
    texts = list(by_year.values())
    for year, products in sold.groupby("year"):
        if year != _BLANK_YEAR and 1 - len(_lacking(products, [by_year[year]])) / len(products) >= _THIN:
            continue
        lacking = _lacking(products, texts)
        used = list[str]()
        if len(lacking) and year == _BLANK_YEAR and (patch := folder.flavour_patch()) is not None:
            texts.append(_of_patch(patch, lacking))
            if len(texts[-1]):
                used.append(FLAVOUR_PATCH)
        era = {candidate for candidate in YEARS if (candidate < FIRST_NEW_YEAR) == (year < FIRST_NEW_YEAR)}
        nearest = sorted(era - set(by_year), key=lambda candidate: (abs(candidate - year), candidate))
        others = islice((candidate for candidate in nearest if folder.has("flavours", candidate)), _NEAREST_YEARS)
        while len(lacking := _lacking(products, texts)) and (other := next(others, None)):
            texts.append(_of_year(folder, reader, other, upcs).merge(lacking[_KEYS]))
            if len(texts[-1]):
                used.append(str(other))
        if used:
            notes.append(f"The flavour attributes that {year} lacks are taken from {listing(used)}.")
        if len(lacking):
            or_patch = f"{FLAVOUR_PATCH} or " if year == _BLANK_YEAR else ""
            doubts.append(
                f"For '{year}' there is no flavour attribute for {len(lacking):,} of {len(products):,} products. Those "
                "that do not name a flavour in their description may wrongly count as not having it. Put "
                f"{or_patch}the neighbouring years' archives in the folder."
            )
    return Flavours([table for table in texts if len(table)], notes, doubts)


def _lacking(products: pd.DataFrame, texts: list[pd.DataFrame]) -> pd.DataFrame:
    known = pd.concat([table[_KEYS] for table in texts])
    is_known = pd.MultiIndex.from_frame(products[_KEYS]).isin(pd.MultiIndex.from_frame(known))
    return products[~(is_known | (products["version"] == NO_VERSION) & products["upc"].isin(known["upc"]))]


def _of_year(folder: Folder, reader: YearReader, year: int, upcs: pd.Index) -> pd.DataFrame:
    if not folder.has("flavours", year) or "flavor_descr" not in text.header(path := folder.file("flavours", year)):
        return pd.DataFrame(np.zeros((0, 3), dtype=np.int64), columns=[*_KEYS, "text"])
    kinds = {"upc": int, "flavor_descr": str} | ({"upc_ver_uc": int} if year < FIRST_NEW_YEAR else {})
    table = reader.read_file(path, kinds, lambda block: text.among(block.codes("upc"), upcs)).table
    return _stated(table.assign(version=table.get("upc_ver_uc", NO_VERSION)))


def _of_patch(path: Source, lacking: pd.DataFrame) -> pd.DataFrame:
    """Holders report it with tabs and with commas and quotes, with and without versions, and with UPCs as floats."""
    with path.open() as file:
        spelling = {"sep": "\t", "quoting": csv.QUOTE_NONE} if b"\t" in file.readline() else {}
    wanted = ("upc", "upc_ver_uc", "flavor_descr")
    try:
        with path.open() as file:
            table = pd.read_csv(
                file,
                dtype=str,
                encoding="latin-1",
                usecols=lambda name: _plain(name) in wanted,
                index_col=False,
                **spelling,
            ).rename(columns=_plain)
        table = table.dropna(subset=["upc", "flavor_descr"]).rename(columns={"upc_ver_uc": "version"})
    except (KeyError, ValueError):
        raise DataError(f"{path} is no table with upc and flavor_descr. Use the file as Kilts supplied it.") from None
    keys = [name for name in _KEYS if name in table]
    table[keys] = table[keys].apply(pd.to_numeric, errors="coerce").fillna(-1).round().astype(np.int64)
    table = lacking[_KEYS].merge(table, on=keys)
    return _stated(table.assign(flavor_descr=pd.Categorical(table["flavor_descr"].str.strip())))


def _plain(name: str) -> str:
    return name.removeprefix("\xef\xbb\xbf").strip(' "').lower()


def _stated(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[~table["flavor_descr"].isin(_UNKNOWN)].rename(columns={"flavor_descr": "text"})[[*_KEYS, "text"]]
