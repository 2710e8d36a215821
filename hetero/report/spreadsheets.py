"""Names that a spreadsheet would otherwise run as formulas, or turn into numbers."""

import re
from typing import Any

import pandas as pd

_FORMULA = r"\s*[=+\-@]"
_DIGITS = r"0\d+$|\d{12,}$|\d+[eE]\d+$"  # leading zeros are lost, and the others become powers of ten


def as_inert_text(table: pd.DataFrame, with_digits: bool) -> pd.DataFrame:
    """An apostrophe goes before such text, wherever it is in the table. Numbers stay as they are."""
    pattern = re.compile(f"{_FORMULA}|{_DIGITS}" if with_digits else _FORMULA)

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and pattern.match(value) else value

    table = table.rename(index=inert, columns=inert)
    return table.apply(lambda column: column if column.dtype.kind in "biufM" else column.map(inert))
