"""Numbers that stand for a missing value, such as NOAA's 99.99 and -9999."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import DataWarning
from hetero.files.columns import numbers, where

_NINES = [99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999]
_OTHER_CODES = [-9.9, -9.99, -7777, -8888, 32766, 32767, -32767, -32768]
_CODES = np.array([*_NINES, *np.negative(_NINES), *_OTHER_CODES], dtype=np.float32)  # the precision of many files
_FILL_VALUE = 1e19  # climate models fill their gaps with 1e20 or more
_NEAR = 1.25  # a ratio of two values
_FAR = 3.0
_VERY_FAR = 10.0


class Measurements(NamedTuple):
    values: Array  # NaN where there is none
    doubts: list[DataWarning]


def measurements(column: pd.Series, table: str) -> Measurements:
    """A column's numbers. A code counts as missing only if it is far from the rest, since 999.9 is also a pressure."""
    values = np.full(len(column), np.nan)
    is_known = column.notna().to_numpy()
    values[is_known] = numbers(column[is_known])
    is_fill = np.abs(values) >= _FILL_VALUE
    is_code = is_fill | np.isin(np.where(is_fill, 0, values).astype(np.float32), _CODES)
    ordinary = values[is_known & ~is_code]
    codes = np.unique(values[is_code])
    doubts = []
    for value in (*codes, *_repeated_outliers(ordinary)):
        rows = values == value
        ratios = ordinary[ordinary != value] / value
        # Rain has a long upper tail. Temperatures have none, and no weather has one that reaches down to -99.
        has_short_tail = value <= -99 or (column.name == "temperature" and value > 0)
        margin = _NEAR if has_short_tail else _FAR
        n_near = np.count_nonzero((ratios > 1 / _NEAR) & (ratios < _NEAR))
        found = f"Column '{column.name}' of the {table} table holds {value:.7g} in {where(column, rows)}"
        if value in codes and not (ratios > 1 / margin).any():
            values[rows] = np.nan
            doubts.append(f"{found}, far from its other values. That is read as a code for a missing value.")
        elif rows.sum() > n_near:
            doubts.append(f"{found}, which is used as it stands. If it is a code for a missing value, blank it.")
    return Measurements(values, list(map(DataWarning, doubts)))


def _repeated_outliers(values: Array) -> Array:
    """A code that was converted to another unit has lost its nines."""
    sizes = np.abs(values)
    is_largest = sizes == sizes.max(initial=0)
    next_size = sizes[~is_largest].max(initial=0)
    is_outlier = is_largest & (sizes > _VERY_FAR * next_size)
    return np.unique(values[is_outlier]) if next_size > 0 and is_outlier.sum() > 1 else np.empty(0)
