"""Long ids that were rounded before the file was saved, so that several may have become one."""

from pathlib import Path

import numpy as np
import pandas as pd

from hetero.errors import DataWarning, listing

_LONGEST_ID = 1e20
_EXACT_IN_EXCEL = 1e15
_SHORTENED_BY_EXCEL = 1e11  # from where it writes 1.23457E+11 into a CSV file


def rounded_in_floats(frame: pd.DataFrame, path: Path) -> list[DataWarning]:
    return _doubts([name for name, column in frame.items() if _exceeds_its_floats(column)], path)


def rounded_in_cells(cells: pd.DataFrame, typed: pd.DataFrame, path: Path) -> list[DataWarning]:
    """Longer ids that were written as text have stayed text, so numbers of that length were stored as numbers."""
    names = [
        name
        for name, column in typed.items()
        if _has_whole_numbers_from(_EXACT_IN_EXCEL, column)
        or (
            _has_whole_numbers_from(_SHORTENED_BY_EXCEL, column)
            and cells[name].astype(str).str.fullmatch(r"[1-9][.,][0-9]{1,5}E\+1[1-9]").any()
        )
    ]
    return _doubts(names, path)


def _exceeds_its_floats(column: pd.Series) -> bool:
    if column.dtype not in (np.float32, np.float64):
        return False
    return _has_whole_numbers_from(2.0 ** (np.finfo(column.dtype).nmant + 1), column)


def _has_whole_numbers_from(least: float, column: pd.Series) -> bool:
    if column.dtype.kind not in "if":
        return False
    return bool(least <= column.abs().max() < _LONGEST_ID and (column.dropna() % 1 == 0).all())


def _doubts(names: list[str], path: Path) -> list[DataWarning]:
    message = (
        f"{path} holds whole numbers in {listing(names, most=len(names))} that are too long for the way it stores "
        "them, so their last digits may be lost. If they are ids, several may have become one: export them again from "
        "their source, as text."
    )
    return [DataWarning(message)] if names else []
