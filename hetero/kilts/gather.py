"""Several panel years as one set of purchase lines, with the area's households and when each could have bought."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetero.errors import listing
from hetero.kilts import text
from hetero.kilts.flavours import read_flavours
from hetero.kilts.folder import Folder
from hetero.kilts.households import Area, read_households
from hetero.kilts.years import Year, YearReader
from hetero.progress import task


class Gathered(NamedTuple):
    lines: pd.DataFrame  # see `Year`; `in_area` is missing for an unknown household, and `known` flags a usable one
    lines_in_files: int
    unreadable_lines: int
    descriptions: pd.DataFrame
    households: pd.DataFrame  # of the area, as of their first year in it
    calendar: pd.DataFrame  # consumer, date and any store
    title: str
    notes: list[str]
    doubts: list[str]


def gather(
    folder: Folder,
    years: Any,
    module: object,
    area: Area | None,
    top_income: float,
    *,
    flavoured: bool,
    by_trips: bool,
    weighted: bool,
    store: str | None,
) -> Gathered:
    years, notes = folder.years(years)
    columns = ["income", "household_size"]
    if weighted:
        columns.append("weight")
    # Small files and missing ones come first, so that their errors do not wait for the large ones.
    panelists = {year: read_households(folder, year, area, top_income) for year in years}
    for kind in ("trips", "products"):
        for year in years:
            folder.file(kind, year)

    reader = YearReader(folder, module, store)
    parts = {}
    calendars = []
    homes = []
    with task("reading panel years", len(years)) as advance:
        for year in years:
            households = panelists[year].households
            local = households.loc[households["in_area"], columns].dropna()
            part = reader.read(year, local.index)
            buyer = part.lines["consumer"]
            in_area = households["in_area"].astype(float).reindex(buyer).to_numpy()
            lines = part.lines.assign(year=np.int16(year), in_area=in_area, known=buyer.isin(local.index))
            parts[year] = part._replace(lines=lines)
            calendars.append(part.trips if by_trips else _every_week(local.index, part.trips["date"]))
            homes.append(local)
            advance()
    notes += [note for year in years for note in panelists[year].notes]
    lines = text.stacked([part.lines for part in parts.values()])
    descriptions = [part.descriptions for part in parts.values()]
    everyone = pd.concat(homes)
    first = parts[years[0]].module
    doubts = _doubts(parts)
    if flavoured:
        flavours = read_flavours(folder, reader, lines)
        descriptions = descriptions + flavours.texts
        notes = notes + flavours.notes
        doubts = doubts + flavours.doubts
    doubts += [
        f"{len(numbers):,} line(s) of {path}, from line {numbers[0]}, have a word for a code or the wrong number of "
        "fields. Nothing in them points to this module or area, so they are passed over."
        for path, numbers in reader.passed_over.items()
    ]
    if folder.has_errata:
        notes.append("The corrections in Revised_Panelist_Files are not applied.")
    return Gathered(
        lines=lines,
        lines_in_files=sum(part.lines_in_file for part in parts.values()),
        unreadable_lines=sum(part.unreadable_lines for part in parts.values()),
        descriptions=text.stacked(descriptions),
        households=everyone[~everyone.index.duplicated()].rename_axis("consumer").reset_index(),
        calendar=pd.concat(calendars),
        title=f"module {first.code} ({first.name}), {panelists[years[0]].area_name}, {', '.join(map(str, years))}",
        notes=notes,
        doubts=doubts,
    )


def _every_week(households: pd.Index, dates: pd.Series) -> pd.DataFrame:
    """Of one year, because a household has no occasions in a year in which it is no panelist of the area."""
    saturdays = (dates + pd.offsets.Week(0, weekday=5)).unique()
    return pd.MultiIndex.from_product([households, saturdays], names=["consumer", "date"]).to_frame(index=False)


def _doubts(parts: dict[int, Year]) -> list[str]:
    doubts = []
    modules = [part.module for part in parts.values()]
    if empty := [year for year, part in parts.items() if not part.lines["known"].any()]:
        doubts.append(
            f"In {listing(empty)}, no household of the area bought in this module, so the panel lacks that year."
        )
    if len(names := {f"{module.code} ({module.name.upper()})" for module in modules}) > 1:
        doubts.append(
            f"The module differs between the years: {listing(sorted(names))}. Check that they are the same goods."
        )
    if not all(module.has_barcodes for module in modules):
        doubts.append(
            f"Module {modules[0].code} is for goods without a barcode, which only some households report. The others "
            "count as never buying, and any weights are not the magnet factors that Kilts supplies for it."
        )
    return doubts
