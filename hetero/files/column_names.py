"""Column names whose letter case or spacing differs from what is asked for."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

OF_PRODUCTS = ("market", "product", "firm", "share")
OF_CONSUMERS = ("consumer", "weight")


def folded(name: object) -> object:
    return unicodedata.normalize("NFC", " ".join(name.split())).casefold() if isinstance(name, str) else name


def with_names(frame: Any, *wanted: object) -> Any:
    """Renames a column to a `wanted` name that the table lacks, if it alone differs from it only in that way."""
    if not isinstance(frame, pd.DataFrame):
        return frame
    renamed = matching_names(frame.columns, wanted)
    return frame.rename(columns=renamed) if renamed else frame


def name_in(frame: pd.DataFrame, name: str) -> str:
    """The table's own spelling of a column."""
    return str(next(iter(matching_names(frame.columns, [name])), name))


def numbered(frame: Any, stem: str) -> list[str]:
    """The table's columns stem0, stem1 and so on, spelt with that stem."""
    names = (str(folded(column)) for column in getattr(frame, "columns", ()))
    return [stem + name[len(stem) :] for name in names if re.fullmatch(rf"{re.escape(stem.casefold())}_?[0-9]+", name)]


def matching_names(present: Iterable[object], wanted: Iterable[object]) -> dict[object, str]:
    present = list(present)
    names = [name for name in wanted if isinstance(name, str)]
    spare = [column for column in present if column not in names]
    renamed = {}
    for name in names:
        near = [column for column in spare if folded(column) == folded(name)]
        if name not in present and len(near) == 1:
            renamed[near[0]] = name
    return renamed
