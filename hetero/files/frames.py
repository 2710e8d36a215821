"""Any table in memory as a pandas frame: polars and Arrow tables, and frames whose ids are in the index."""

from typing import Any

import pandas as pd
import pyarrow
from pyarrow import compute

from hetero.files.column_names import folded, with_names

EXACT_IN_FLOATS = 2**53


def as_frame(table: Any, *wanted: object) -> Any:
    """With the `wanted` names among its columns, if it has them. Anything that is no table is returned as it is."""
    if type(table).__name__ == "LazyFrame":
        table = table.collect()
    if not isinstance(table, pd.DataFrame | pd.Series) and hasattr(table, "__arrow_c_stream__"):
        table = from_arrow(pyarrow.table(table))
    if not isinstance(table, pd.DataFrame):
        return table
    lacking = {folded(name) for name in wanted if isinstance(name, str)} - set(map(folded, table.columns))
    if lacking & set(map(folded, table.index.names)):
        table = with_index_as_columns(table)
    return with_names(table, *wanted)


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The named levels. One that is also a column is taken once or, if the two differ, renamed."""
    levels = {}
    for position, name in enumerate(frame.index.names):
        values = pd.Series(frame.index.get_level_values(position))
        if name is not None and name not in frame.columns:
            levels[name] = values
        elif name is not None and _as_objects(values) != _as_objects(frame[name]):
            levels[f"{name} (index)"] = values
    frame = frame.reset_index(drop=True)
    return pd.concat([pd.DataFrame(levels), frame], axis=1) if levels else frame


def _as_objects(column: pd.Series) -> list[object]:
    return column.astype(object).where(column.notna(), None).tolist()


def with_room_for_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    """A blank would turn a column of whole numbers into floats, in which long ids merge."""
    long = [
        name for name, column in frame.items() if column.dtype.kind in "iu" and (column.abs() > EXACT_IN_FLOATS).any()
    ]
    return frame.astype(dict.fromkeys(long, object)) if long else frame


def from_arrow(table: pyarrow.Table) -> pd.DataFrame:
    """Large whole numbers keep their digits beside a null. A dictionary that declares no order is sorted."""
    for place, column in enumerate(table.columns):
        if pyarrow.types.is_dictionary(column.type) and pyarrow.types.is_unsigned_integer(column.type.index_type):
            table = table.set_column(place, table.column_names[place], _plain_dictionary(column))
    frame = table.to_pandas()
    is_from_pandas = table.schema.pandas_metadata is not None
    for name, column in zip(table.column_names, table.columns, strict=True):
        if list(frame.columns).count(name) != 1:
            continue
        if pyarrow.types.is_integer(column.type) and 0 < column.null_count < len(column):
            if max(abs(extreme) for extreme in compute.min_max(column).as_py().values()) >= EXACT_IN_FLOATS:
                kind = pd.UInt64Dtype() if pyarrow.types.is_unsigned_integer(column.type) else pd.Int64Dtype()
                frame[name] = kind.__from_arrow__(column)
        elif pyarrow.types.is_dictionary(column.type) and not (column.type.ordered or is_from_pandas):
            frame[name] = frame[name].cat.reorder_categories(frame[name].cat.categories.sort_values())
    return frame


def _plain_dictionary(column: pyarrow.ChunkedArray) -> pyarrow.ChunkedArray:
    """Polars has unsigned codes and views of text, which only recent versions of Arrow hand to pandas."""
    labels = column.type.value_type
    labels = pyarrow.large_string() if pyarrow.types.is_string_view(labels) else labels
    chunks = [
        pyarrow.DictionaryArray.from_arrays(
            chunk.indices.cast("int64"),
            pyarrow.array(chunk.dictionary.to_pylist(), labels),
            ordered=column.type.ordered,
        )
        for chunk in column.chunks
    ]
    return pyarrow.chunked_array(chunks, pyarrow.dictionary("int64", labels, column.type.ordered))
