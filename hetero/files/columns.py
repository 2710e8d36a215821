"""Checked access to the columns of a user's table."""

import json
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import DataError, DataWarning, listing, setting, suggestion
from hetero.files.column_names import folded
from hetero.files.labels import composed, with_accents_merged

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", ".", "-")
USER_MISSING = "user_missing"  # in the `attrs` of an SPSS table: by column, the labels that were read as blanks
FLAGS = {"1": True, "1.0": True, "true": True, "yes": True, "0": False, "0.0": False, "false": False, "no": False}


def require_columns(frame: pd.DataFrame, table: str, *names: str | None) -> None:
    """Check that `frame` is a table with rows and with these columns; a name of None is skipped."""
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"The {table} table must be a pandas, polars or Arrow table, not {type(frame).__name__}.")
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"The {table} table has several columns named {listing(repeated)}. Rename or remove one.")
    for name in names:
        if name is not None and name not in frame.columns:
            raise DataError(f"The {table} table has no column '{name}'. {suggestion(name, frame.columns)}")
    if frame.empty:
        raise DataError(f"The {table} table has no rows.")


def where(column: pd.Series, bad: Array) -> str:
    """Names the first flagged row by its label, and counts the others."""
    labels = column.index[np.asarray(bad)].unique()
    others = f" (and {len(labels) - 1} more)" if len(labels) > 1 else ""
    return f"{'line' if column.index.name == 'line' else 'row'} {labels[0]}{others}"


def complete(column: pd.Series) -> pd.Series:
    missing = column.isna().to_numpy()
    if missing.any():
        raise DataError(
            f"Column '{column.name}' has no value in {where(column, missing)}. Fill it in, or remove those records."
        )
    return column


def user_missing(column: pd.Series) -> list[str]:
    """What its blanks were in an SPSS file. A true blank among them is ""."""
    by_column = json.loads(column.attrs.get(USER_MISSING, "{}"))
    return next((labels for name, labels in by_column.items() if folded(name) == folded(column.name)), [])


def blanks_are(column: pd.Series, outside: object) -> bool:
    """File readers blank an outside good that is called None or NA, or that SPSS declares missing."""
    return (isinstance(outside, str) and outside in MISSING) or user_missing(column) == [as_text(outside)]


def opt_out_advice(column: pd.Series, outside: object) -> str:
    """For blanks among products or choices. Removing the records of an opt-out would give another model."""
    labels = user_missing(column)
    if not labels:
        return f"If that means no purchase, set {setting('outside', 'NA')}. " if outside is None else ""
    declared = f"The file declares {listing(filter(None, labels))} missing."
    if len(labels) == 1:
        return f"{declared} If that means no purchase, set {setting('outside', labels[0])}. "
    return (
        f"{declared} If one means no purchase, keep it: name it with --outside-label or, in Python, read the file "
        "with pyreadstat.read_sav(path, user_missing=True, apply_value_formats=True). "
    )


def require_answers(column: pd.Series, outside: object) -> pd.Series:
    """As `complete`, for a column of products or choices."""
    missing = column.isna().to_numpy()
    if missing.any():
        raise DataError(
            f"Column '{column.name}' has no value in {where(column, missing)}. {opt_out_advice(column, outside)}"
            "If it is unknown, fill it in, or remove those records."
        )
    return column


def with_outside(choices: pd.Series, outside: object) -> pd.Series:
    missing = choices.isna().to_numpy()
    if not (missing.any() and blanks_are(choices, outside)):
        return choices
    message = f"Column '{choices.name}' has no value in {where(choices, missing)}, which counts as the outside good"
    warnings.warn(f"{message} '{outside}'.", DataWarning, stacklevel=4)
    return choices.astype(object).mask(missing, outside)


def holds_durations(column: pd.Series) -> bool:
    return column.dtype.kind == "m" or (column.dtype == object and pd.api.types.infer_dtype(column) == "timedelta")


def numbers(column: pd.Series, *, nonnegative: bool = False) -> Array:
    """Durations are in minutes. pandas would count them, and dates, in whatever unit it stores them."""
    if holds_durations(column):
        column = pd.to_timedelta(column) / pd.Timedelta(minutes=1)
    elif column.dtype.kind == "M":
        column = complete(column).astype(str)
    values = pd.to_numeric(complete(column), errors="coerce").to_numpy(dtype=float, na_value=np.nan, copy=True)
    bad = ~np.isfinite(values) | (nonnegative & (values < 0))
    if bad.any():
        wanted = "a number of zero or more" if nonnegative else "a finite number"
        raise DataError(
            f"Column '{column.name}' holds '{column[bad].iloc[0]}' in {where(column, bad)}, where {wanted} is needed."
        )
    return values


def flags(column: pd.Series) -> Array:
    codes, values = pd.factorize(complete(column))
    meanings = [FLAGS.get(str(value).strip().lower()) for value in values]
    if None in meanings:
        bad = codes == meanings.index(None)
        raise DataError(
            f"Column '{column.name}' holds '{column[bad].iloc[0]}' in {where(column, bad)}. "
            "It must hold 1 or 0, true or false, or yes or no."
        )
    return np.array(meanings, dtype=bool)[codes]


def _natural_key(label: object) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]+)", str(label))
    return [int(part) if position % 2 else part for position, part in enumerate(parts)], str(label)


def identifiers(column: pd.Series, *, as_declared: bool = False) -> tuple[Array, pd.Index]:
    """Codes and sorted labels. Text sorts naturally (w2 before w10); an ordered categorical keeps its order.

    `as_declared` keeps that of any categorical, unless it is merely the alphabet's.
    """
    codes, uniques = pd.factorize(complete(column))
    labels = pd.Index(np.asarray(uniques)).infer_objects()
    declared = column.dtype.categories if isinstance(column.dtype, pd.CategoricalDtype) else None
    if declared is not None and (column.dtype.ordered or (as_declared and not declared.is_monotonic_increasing)):
        order = np.argsort(declared.get_indexer(labels))
        return with_accents_merged(np.argsort(order)[codes], _as_whole_numbers(labels, column)[order])
    codes, labels = with_accents_merged(codes, _as_whole_numbers(labels, column))
    if pd.api.types.is_string_dtype(labels.dtype):
        order = np.array(sorted(range(len(labels)), key=lambda code: _natural_key(labels[code])), dtype=np.int64)
    else:
        order = labels.argsort()
    return np.argsort(order)[codes], labels[order]


def _as_whole_numbers(labels: pd.Index, column: pd.Series) -> pd.Index:
    """A missing value elsewhere often turns whole numbers into floats."""
    if labels.dtype.kind != "f" or not np.isfinite(labels).all() or (labels % 1).any():
        return labels
    if (largest := np.abs(labels).max()) < 2 ** (np.finfo(labels.dtype).nmant + 1):
        return labels.astype(np.int64)
    warnings.warn(
        f"Column '{column.name}' holds ids as large as {largest:.0f} in floating point, which rounds them, so "
        "different ids may have become one. Store the column as text.",
        DataWarning,
        stacklevel=2,
    )
    return labels


def as_list(ids: Any) -> list[Any]:
    return list(ids) if isinstance(ids, Iterable) and not isinstance(ids, str | bytes) else [ids]


def as_text(label: object) -> str:
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def positions_in(labels: pd.Index, ids: pd.Index) -> Array:
    """-1 for an unknown id. One table may hold as text the ids that another holds as numbers: 7 matches "007"."""
    positions = labels.get_indexer(ids)
    unknown = positions < 0
    if unknown.any() and (texts := labels.map(as_text).map(composed)).is_unique:
        codes, wanted = pd.factorize(ids, use_na_sentinel=False)
        written = wanted.map(as_text).map(composed)
        found = texts.get_indexer(written)
        if pd.api.types.is_numeric_dtype(labels) != pd.api.types.is_numeric_dtype(wanted):
            found = _matched_by_value(texts, written, found)
        positions[unknown] = found[codes[unknown]]
    return positions


def _matched_by_value(labels: pd.Index, ids: pd.Index, found: Array) -> Array:
    """A table of numbers has lost the zeros of 007 and 1.10."""
    values, wanted = (texts.map(_without_zeros) for texts in (labels, ids))
    shared = values.duplicated(keep=False)
    sought = wanted.duplicated(keep=False)
    for texts, merged, doubtful, other in ((labels, values, shared, wanted), (ids, wanted, sought, values)):
        for value in merged[doubtful & merged.isin(other)]:
            if "." in value:
                raise DataError(
                    f"One table has the ids {listing(texts[merged == value])}, and another has the number {value}, "
                    "which may be either. Start these ids with a letter."
                )
    by_value = np.append(np.flatnonzero(~shared), -1)[values[~shared].get_indexer(wanted)]
    return np.where((found < 0) & ~sought, by_value, found)


def _without_zeros(text: str) -> str:
    digits = re.fullmatch(r"0*([0-9]+)(?:\.([0-9]*?)0*)?", text)
    return text if digits is None else digits[1] + (f".{digits[2]}" if digits[2] else "")


def locate(column: pd.Series, labels: pd.Index, table: str, hint: str = "") -> Array:
    """The position of every value among another table's `labels`."""
    positions = positions_in(labels, pd.Index(complete(column)))
    unknown = positions < 0
    if unknown.any():
        value = column[unknown].iloc[0]
        raise DataError(
            f"{column.name} '{value}' in {where(column, unknown)} is not in the {table} table. "
            + (hint or "Add it there, or remove those records.")
        )
    return positions


def require_unique(frame: pd.DataFrame, table: str, keys: list[str]) -> None:
    repeated = frame.duplicated(keys).to_numpy()
    if repeated.any():
        key = ", ".join(f"{name} '{frame.loc[repeated, name].iloc[0]}'" for name in keys)
        raise DataError(
            f"The {table} table lists {key} again in {where(frame[keys[0]], repeated)}. Keep one row for each."
        )
