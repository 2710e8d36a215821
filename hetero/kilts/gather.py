"""Several panel years as one set of purchase lines, with the area's households and when each could have bought."""

from typing import Any, NamedTuple

import pandas as pd

from hetero.errors import DataError, listing
from hetero.files.columns import as_list
from hetero.kilts import text
from hetero.kilts.folder import Folder
from hetero.kilts.households import Area, read_households
from hetero.kilts.years import Year, YearReader
from hetero.progress import task

_MAGNET_MODULES = (*range(445, 469), 750)


class Gathered(NamedTuple):
    lines: pd.DataFrame  # see `Year`; `in_area` is missing for an unknown household, and `known` flags a usable one
    lines_in_files: int
    descriptions: pd.DataFrame
    households: pd.DataFrame  # of the area, as of their first year in it
    calendar: pd.DataFrame  # consumer and date
    title: str
    notes: list[str]
    doubts: list[str]


def gather(
    folder: Folder, years: Any, module: object, area: Area | None, *, flavoured: bool, by_trips: bool, weighted: bool
) -> Gathered:
    years = folder.years if years is None else as_list(years)
    if not years or any(str(year) not in map(str, folder.years) for year in years):
        raise DataError(f"The folder has purchases for {listing(folder.years, 30)}, not for {listing(years, 30)}.")
    years, columns = sorted({int(year) for year in years}), ["income", "household_size", *["weight"] * weighted]
    # Small files and missing ones come first, so that their errors do not wait for the large ones.
    panelists = {year: read_households(folder, year, area) for year in years}
    for kind in ("trips", "products"):
        for year in years:
            folder.file(kind, year)

    reader, parts, calendars, homes = YearReader(folder, module, flavoured), {}, [], []
    with task("reading panel years", len(years)) as advance:
        for year, (households, _, _) in panelists.items():
            local = households.loc[households["in_area"], columns].dropna()
            part = reader.read(year, local.index)
            buyer = part.lines["consumer"]
            in_area = households["in_area"].astype(float).reindex(buyer).to_numpy()
            parts[year] = part._replace(lines=part.lines.assign(in_area=in_area, known=buyer.isin(local.index)))
            calendars.append(part.trips if by_trips else _every_week(local.index, part.trips["date"]))
            homes.append(local)
            advance()
    notes = [note for _, own, _ in panelists.values() for note in own]
    everyone, first = pd.concat(homes), parts[years[0]]
    return Gathered(
        text.stacked([part.lines for part in parts.values()]),
        sum(part.lines_in_file for part in parts.values()),
        text.stacked([part.descriptions for part in parts.values()]),
        everyone[~everyone.index.duplicated()].rename_axis("consumer").reset_index(),
        pd.concat(calendars),
        f"module {first.module} ({first.module_name}), {panelists[years[0]][2]}, {', '.join(map(str, years))}",
        notes + ["The corrections in Revised_Panelist_Files are not applied."] * folder.has_errata,
        _doubts(parts, flavoured, weighted),
    )


def _every_week(households: pd.Index, dates: pd.Series) -> pd.DataFrame:
    """Of one year, because a household has no occasions in a year in which it is no panelist of the area."""
    saturdays = (dates + pd.offsets.Week(0, weekday=5)).unique()
    return pd.MultiIndex.from_product([households, saturdays], names=["consumer", "date"]).to_frame(index=False)


def _doubts(parts: dict[int, Year], flavoured: bool, weighted: bool) -> list[str]:
    doubts, first = [], next(iter(parts.values()))
    if empty := [year for year, part in parts.items() if not part.lines["known"].any()]:
        doubts.append(
            f"In {listing(empty)}, no household of the area bought in this module, so the panel lacks that year."
        )
    if len(names := {f"{part.module} ({part.module_name.upper()})" for part in parts.values()}) > 1:
        doubts.append(
            f"The module differs between the years: {listing(sorted(names))}. Check that they are the same goods."
        )
    if flavoured and (bare := [year for year, part in parts.items() if not part.has_flavours]):
        doubts.append(
            f"For {listing(bare)} there is no flavour attribute (products_extra or productattributes), so products "
            "that do not name a flavour in their description may wrongly count as not having it."
        )
    if weighted and first.module in _MAGNET_MODULES:
        doubts.append(
            f"Module {first.module} is for goods without a barcode, which only some households report. The others "
            "count as never buying, and the weights are not the magnet factors that Kilts supplies for it."
        )
    return doubts
