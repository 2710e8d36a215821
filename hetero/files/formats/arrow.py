"""Parquet and Feather files, and Arrow streams."""

import pandas as pd
import pyarrow
from pyarrow import feather, ipc, parquet

from hetero.files.formats.padding import without_padding
from hetero.files.frames import from_arrow, with_index_as_columns

PARQUET = b"PAR1"
_FEATHER = b"ARROW1\0\0"
_OLD_FEATHER = b"FEA1\0\0\0\0"
_STREAM = b"\xff\xff\xff\xff"


def is_arrow(content: bytes) -> bool:
    return content.startswith((PARQUET, _FEATHER, _OLD_FEATHER, _STREAM))


def read_arrow(content: bytes) -> pd.DataFrame:
    source = pyarrow.BufferReader(content)
    if content.startswith(PARQUET):
        return as_table(parquet.read_table(source))
    if content.startswith(_OLD_FEATHER):
        return as_table(feather.read_table(source))
    return as_table((ipc.open_stream if content.startswith(_STREAM) else ipc.open_file)(source).read_all())


def as_table(table: pyarrow.Table) -> pd.DataFrame:
    frame = from_arrow(table)
    if frame.index.nlevels > 1:  # several levels are keys, with or without names
        names = [f"level_{level}" if name is None else name for level, name in enumerate(frame.index.names)]
        frame = frame.rename_axis(index=names)
    return without_padding(with_index_as_columns(_with_exact_index(frame, table)))


def _with_exact_index(frame: pd.DataFrame, table: pyarrow.Table) -> pd.DataFrame:
    """Beside a null, Arrow turns an index's whole numbers into floats. As a column, they keep their digits."""
    fields = (table.schema.pandas_metadata or {}).get("index_columns", [])
    levels = [frame.index.get_level_values(position) for position in range(frame.index.nlevels)]
    for position, field in enumerate(fields):
        if field in table.column_names and levels[position].dtype.kind == "f":
            values = from_arrow(pyarrow.table({field: table[field]}))[field]
            levels[position] = pd.Index(values).rename(levels[position].name)
    return frame.set_index(levels)
