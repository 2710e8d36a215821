"""Where a table starts, below any title."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from hetero.errors import DataError, setting

FIRST_ROWS = 60  # among which the header is sought


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def usual_width(rows: list[list[str]]) -> int:
    """The most common one, which titles and notes do not have."""
    widths = Counter(len(row) for row in rows if _filled(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def header_row(rows: list[list[str]], path: Path) -> int:
    """The first that fills most of the table's width."""
    if not (width := usual_width(rows)):
        raise DataError(f"{path} is empty.")
    most = max(map(_filled, rows))
    first = next(number for number, row in enumerate(rows) if _filled(row))
    # A row may end in a delimiter that the header lacks, or the reverse.
    header = next(number for number, row in enumerate(rows) if len(row) >= min(width, most) and _filled(row) > most / 2)
    if header > first and any(re.fullmatch(r"[-+]?[0-9.,]+", cell.strip()) for cell in rows[header]):
        raise DataError(
            f"Line {header + 1} of {path} has {len(rows[header])} fields and holds numbers, but no line above it names "
            f"so many columns. Complete the header, or give its line with {setting('header_line')}."
        )
    return header
