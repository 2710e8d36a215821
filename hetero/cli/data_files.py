# mypy: disable-error-code="valid-type"
"""From a file, and the options that describe it, to a panel or to market shares."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zipfile import is_zipfile

from hetero.cli.fitted_levels import fitted_levels
from hetero.cli.options import SHELF_RULES, Options, as_pairs, option
from hetero.errors import DataError, ModelError, setting, suggestion

if TYPE_CHECKING:
    import pandas as pd

    from hetero import Aggregate, Fit, Panel
    from hetero.arrays import Array
    from hetero.files.cells import Levels

_ANSWERS = ("choice", "rank", "best", "worst", "buys", "count")
# For each layout: the options that it needs, and the others that it takes.
_LAYOUTS = {
    "long": (
        ("occasion",),
        ("consumer", "product", *_ANSWERS, "available", "weight", "outside", "outside_label"),
    ),
    "wide": (
        (),
        ("consumer", "choice", "rank", "sep", "alternatives", "occasion", "available", "weight", "outside_label"),
    ),
    "markets": (("products",), ("consumers", "outside_label")),
    "purchases": (
        ("products",),
        ("consumers", "min_records", "week_ends", "pool_below", "pool_by", "count", "trips", "store", "shelf"),
    ),
    "shares": ((), ("agents",)),
    "pyblp": ((), ("agents",)),
}
_SPELLING = ("encoding", "delimiter", "decimal", "dates", "header_line", "sheet")
_ROW = "row in the file"  # so that a filter changes no occasion's number
SHARE_LAYOUTS = ("shares", "pyblp")
_DATA_OPTIONS = sorted({name for groups in _LAYOUTS.values() for group in groups for name in group})


@dataclass(frozen=True, kw_only=True)
class FileOptions(Options):
    encoding: option(str, "Of text files that are not Unicode, such as cp1250.", "Files") = None
    delimiter: option(str, "What parts the columns: one character, or tab. Default: detected.", "Files") = None
    decimal: option(str, "The decimal mark, a dot or a comma. Default: detected.", "Files") = None
    dates: option(str, "day-first, month-first, year-first or text. Default: detected.", "Files") = None
    header_line: option(int, "The line with the column names. Default: detected.", "Files") = None
    sheet: option(str, "Of a workbook that has several.", "Files") = None


@dataclass(frozen=True, kw_only=True)
class DataOptions(FileOptions):
    data: option(Path, "The file of choices, in place of the argument or of a study's own.", "Data") = None
    layout: option(str, "long (the default), wide, markets or purchases; for fit also shares or pyblp.", "Data") = None
    consumer: option(str, "Column of consumer ids, if any chose twice (long, wide).", "Data") = None
    occasion: option(str, "Column of occasion ids, in the order of time (long, wide).", "Data") = None
    product: option(str, "Column of product ids, if they have any (long).", "Data") = None
    choice: option(str, "Column that marks the chosen row (long) or names the product (long, wide).", "Data") = None
    rank: option(str, "Column or attribute of ranks, in place of the choice; 1 is best (long, wide).", "Data") = None
    best: option(str, "Column that marks or names the best, in place of the choice (long).", "Data") = None
    worst: option(str, "The same for the worst. One column may hold 1, 0 and -1 (long).", "Data") = None
    buys: option(str, "Yes or no column of a dual response: is the chosen product bought (long)?", "Data") = None
    where: option(str, 'Keep the rows that meet a condition, such as "PURPOSE in (1, 3)".', "Data") = None
    available: option(str, "0/1 column or attribute: is the product on offer (long, wide)?", "Data") = None
    weight: option(str, "Column of consumers' or occasions' weights (long, wide).", "Data") = None
    outside: option(bool, "An occasion with no chosen row is a no-purchase (long).", "Data", "--outside") = None
    outside_label: option(str, "The product that means no purchase (long, wide, markets).", "Data") = None
    sep: option(str, "What joins attribute and product in a column name (wide). Default: detected.", "Data") = None
    alternatives: option(str, "The products, as in a,b, or their codes, as in 1=a,2=b (wide).", "Data") = None
    products: option(Path, "File of products (markets, purchases).", "Data") = None
    consumers: option(Path, "File of consumers' demographics and weights (markets, purchases).", "Data") = None
    agents: option(Path, "File of agents' demographics, weights and draws (shares, pyblp).", "Data") = None
    min_records: option(int, "Fewest records that a consumer needs (purchases). Default: 10.", "Data") = None
    week_ends: option(str, "Last day of a week (purchases). Default: Saturday.", "Data") = None
    pool_below: option(int, "Pool the products with fewer records than this (purchases).", "Data") = None
    pool_by: option(str, "Columns in which pooled products must agree, as in a,b (purchases).", "Data") = None
    count: option(
        str, "What one choice is: units, as in Ma, or decisions (purchases). Column of an allocation (long).", "Data"
    ) = None
    trips: option(Path, "File of all trips, with or without a purchase (purchases).", "Data") = None
    store: option(str, "Column of stores, for markets by store and week (purchases).", "Data") = None
    shelf: option(str, "What was on offer: sold, as in Ma, carried, or a file of prices (purchases).", "Data") = None


def refuse_file_options(options: DataOptions, reason: str) -> None:
    for name in ("layout", "where", *_DATA_OPTIONS, *_SPELLING):
        if getattr(options, name) is not None:
            raise ModelError(f"{setting(name)} describes a data file, but {reason}.")


def read_file(
    path: Path, options: FileOptions, levels: "Levels | None" = None, outside: object = None
) -> "pd.DataFrame":
    from hetero.files.column_names import folded
    from hetero.files.reading import read_knowing

    spelling = {name: getattr(options, name) for name in _SPELLING}
    answers = [getattr(options, "choice", None), getattr(options, "product", None), "product"]
    by_column = {} if outside is None else {folded(name): outside for name in answers}
    return read_knowing(path, **spelling, levels=levels, outside=by_column)


def read_shelf(options: DataOptions, levels: "Levels | None" = None) -> "str | pd.DataFrame":
    """A rule's name, or the table in a file."""
    if options.shelf in SHELF_RULES:
        return str(options.shelf)
    if not Path(options.shelf).exists():
        raise DataError(
            f"{setting('shelf', str(options.shelf))} is neither sold nor carried, and there is no such file."
        )
    return read_file(Path(options.shelf), options, levels)


def read_data(path: Path, options: DataOptions, fit: "Fit | None" = None) -> "Panel | Aggregate":
    """A table for a `fit` to predict needs no choices, and has that fit's levels."""
    from hetero import Aggregate, Panel, load
    from hetero.files.archive import is_archive

    # A .zip file that cannot be opened is most likely a saved panel that was cut short.
    if is_archive(path) or (path.suffix.lower() == ".zip" and not is_zipfile(path)):
        refuse_file_options(options, f"{path} is a saved panel")
        if not isinstance(panel := load(path), Panel):
            raise ModelError(f"{path} is a saved fit, and no panel. Use it with hetero predict --fit, or hetero.load.")
        return panel
    layout = options.layout or "long"
    numbers_rows = layout == "wide" and options.where is not None and options.occasion is None
    options = replace(options, occasion=_ROW) if numbers_rows else options
    levels = None if fit is None else fitted_levels(fit, options.product, options.consumer, is_wide=layout == "wide")
    arguments = _arguments(layout, options, needs_choices=fit is None)
    for name in ("products", "consumers", "agents", "trips"):
        if name in arguments:
            arguments[name] = read_file(Path(str(arguments[name])), options, levels)
    if "pool_by" in arguments:
        arguments["pool_by"] = [name.strip() for name in str(options.pool_by).split(",")]
    if "shelf" in arguments:
        arguments["shelf"] = read_shelf(options, levels)
    frame = read_file(path, options, levels, arguments.get("outside"))
    frame, notes = _filtered(frame.assign(**{_ROW: range(len(frame))}) if numbers_rows else frame, options)
    if layout in SHARE_LAYOUTS:
        return (Aggregate if layout == "shares" else Aggregate.from_pyblp)(frame, **arguments)
    first = {"markets": "choices", "purchases": "purchases"}.get(layout, "frame")
    tables = getattr(Panel, f"from_{layout}")(**{first: frame}, **arguments)._tables
    return Panel(replace(tables, notes=(*notes, *tables.notes)))


def _arguments(layout: str, options: DataOptions, needs_choices: bool) -> dict[str, Any]:
    """Of the layout's constructor, beside the table."""
    if layout not in _LAYOUTS:
        raise ModelError(f"There is no layout '{layout}'. {suggestion(layout, _LAYOUTS)}")
    needed, optional = _LAYOUTS[layout]
    given = {name: getattr(options, name) for name in _DATA_OPTIONS if getattr(options, name) is not None}
    if not isinstance(given.get("outside", True), bool):  # a study file's outside = "none"
        given["outside_label"] = given.pop("outside")
    if "outside" in given and "outside_label" in optional and ("outside" not in optional or "outside_label" in given):
        raise ModelError("Name the outside good with --outside-label alone, as in --outside-label none.")
    for name in sorted(set(given) - {*needed, *optional}):
        others = " or ".join(other for other, (needs, takes) in _LAYOUTS.items() if name in (*needs, *takes))
        raise ModelError(f"{setting(name)} does not apply to the {layout} layout. Remove it, or set --layout {others}.")
    if needs_choices and "choice" in optional and not given.keys() & set(_ANSWERS):
        needed += ("choice",)
    if missing := [setting(name) for name in needed if name not in given]:
        wide = " If each row is a whole occasion, set --layout wide." if layout == "long" else ""
        raise ModelError(f"The {layout} layout needs {', '.join(missing)}.{wide}")
    if "outside_label" in given:
        given["outside"] = given.pop("outside_label")
        given["outside"] = str(given["outside"]) if layout == "long" else given["outside"]  # where 1 means true
    if isinstance(given.get("alternatives"), str) and "=" in given["alternatives"]:
        given["alternatives"] = as_pairs("alternatives", given["alternatives"], "1=TRAIN,2=CAR")
    return given


def _filtered(frame: "pd.DataFrame", options: DataOptions) -> tuple["pd.DataFrame", list[str]]:
    from hetero.cli.row_filter import kept_rows

    if options.where is None:
        return frame, []
    kept = kept_rows(frame, options.where)
    if options.layout in (None, "long"):
        _refuse_lost_opt_out(frame, kept, options)
        _refuse_lost_choices(frame, kept, options)
    return frame[kept], [f"{kept.sum():,} of {len(frame):,} rows have {options.where}."]


def _refuse_lost_opt_out(frame: "pd.DataFrame", kept: "Array", options: DataOptions) -> None:
    from hetero.files.column_names import name_in
    from hetero.files.columns import as_text

    product = name_in(frame, options.product or "")
    if options.outside_label is None or product not in frame.columns:
        return
    is_opt_out = (frame[product].map(as_text) == str(options.outside_label)).to_numpy()
    if is_opt_out.any() and not is_opt_out[kept].any():
        raise DataError(
            f"--where removes every row of the opt-out '{options.outside_label}', and those tell who bought nothing. "
            "Keep them: --outside-label already leaves them out of the products."
        )


def _refuse_lost_choices(frame: "pd.DataFrame", kept: "Array", options: DataOptions) -> None:
    """An occasion that loses its chosen row alone would pass for a no-purchase."""
    from hetero.files.column_names import name_in
    from hetero.files.columns import FLAGS, where

    keys = [name_in(frame, name) for name in (options.consumer, options.occasion) if name is not None]
    choice = name_in(frame, options.choice or "")
    if options.outside is not True or not {*keys, choice} <= set(frame.columns):
        return
    is_chosen = frame[choice].astype(str).str.lower().map(FLAGS).eq(True).to_numpy()
    remains = frame.assign(**{choice: kept}).groupby(keys, dropna=False, observed=True)[choice].transform("any")
    if (lost := is_chosen & ~kept & remains.to_numpy()).any():
        raise DataError(
            f"--where removes the chosen row in {where(frame[choice], lost)} but keeps others of that occasion, which "
            "would then count as no purchase. Filter whole occasions. If those are the opt-out's rows, keep them, and "
            "name it with --outside-label."
        )
