"""Columns of numbers as programs write them, which need none of the guessing in `cells.py`."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from hetero.files.columns import MISSING
from hetero.files.formats.padding import is_text

_LONGEST_WHOLE = 15  # characters. Longer ones may be ids
_FIRST_CELLS = 1000  # among which one must show that its dot is a decimal mark
_MAY_BE_THOUSANDS = re.compile(r"\.[0-9]{3}(?![0-9])")


class PlainNumbers(NamedTuple):
    values: pd.Series
    shown_mark: str | None  # the decimal mark that it proves


def plain_numbers(cells: pd.Series) -> PlainNumbers | None:
    """None wherever the cells could be anything else, such as ids, dates, or thousands with a dot."""
    if not is_text(cells):
        return None
    text = pyarrow.array(cells, pyarrow.large_string())
    if (whole_column := _without_blanks(text)) is not None:
        numbers, mark = whole_column
        return PlainNumbers(pd.Series(numbers, cells.index, copy=False), mark)
    is_present = compute.invert(compute.is_in(text, pyarrow.array(MISSING, text.type)))
    present = text.filter(is_present)
    if len(present) == len(text) or (the_rest := _without_blanks(present)) is None:
        return None
    values = np.full(len(cells), np.nan)
    values[np.asarray(is_present)], mark = the_rest
    return PlainNumbers(pd.Series(values, cells.index, copy=False), mark)


def _without_blanks(text: pyarrow.Array) -> tuple[np.ndarray, str | None] | None:
    first = text[:_FIRST_CELLS].to_pylist()
    if not re.fullmatch(r"[-+0-9.eE]+", "".join(first)):
        return None
    has_fractions = any("." in cell and not _MAY_BE_THOUSANDS.search(cell) for cell in first)
    if not has_fractions and compute.max(compute.binary_length(text)).as_py() > _LONGEST_WHOLE:
        return None
    is_code = compute.and_(compute.greater_equal(text, "00"), compute.less(text, "0:"))  # such as 007
    if compute.any(is_code).as_py():
        return None
    try:
        numbers = np.array(text.cast(pyarrow.float64()))  # which refuses 0x1F, as a cast to whole numbers does not
        if not has_fractions:
            numbers = np.array(text.cast(pyarrow.int64()))
    except pyarrow.ArrowInvalid:
        return None
    ordered = np.sort(numbers)
    if not -(2**53) < ordered[0] <= ordered[-1] < 2**53:  # which refuses inf and nan too
        return None
    n_distinct = 1 + np.count_nonzero(np.diff(ordered))
    if n_distinct < len(numbers) and n_distinct < compute.count_distinct(text).as_py():  # as for 1.1 and 1.10
        return None
    return numbers, "." if has_fractions else None
