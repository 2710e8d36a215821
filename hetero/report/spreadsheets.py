"""Names that a spreadsheet would otherwise run as formulas, or turn into numbers."""

import re
from typing import Any

import pandas as pd

from hetero.files.cells import FORMULA

_DIGITS = r"0\d+$|\d{12,}$|\d+[eE]\d+$"  # leading zeros are lost, and the others become powers of ten


def as_csv(table: pd.DataFrame, index: bool = True, with_digits: bool = False) -> str:
    """An apostrophe goes before such text, wherever it is in the table. Numbers stay as they are."""
    pattern = re.compile(f"{FORMULA}|{_DIGITS}" if with_digits else FORMULA)

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and pattern.match(value) else value

    def inert_column(column: pd.Series) -> pd.Series:
        if column.dtype.kind in "biufMm":
            return column
        return pd.Series(map(inert, column), column.index, dtype=object)  # `map` would round long ids beside a blank

    table = table.apply(inert_column).rename(columns=inert)
    if index:
        table = table.rename(index=inert).rename_axis(index=inert)
    return table.to_csv(index=index, lineterminator="\n")
