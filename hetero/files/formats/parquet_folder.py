"""One table in a folder of Parquet files, whose subfolders may hold columns in their names, as in year=2024."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import parquet

from hetero.errors import DataError, DataWarning, listing
from hetero.files.formats.arrow import PARQUET, as_table

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_TIMES = {
    r"\d{4}-\d\d-\d\d": pyarrow.date32(),
    r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d{1,6}0*)?": pyarrow.timestamp("us"),
}
_BOOKKEEPING = r"\..*|_[^=]*|.*\.crc|.*_\$folder\$|Thumbs\.db|desktop\.ini"
# These keep the files of deleted rows, and only their log says which files count.
_LOGS = {"_delta_log": "a Delta Lake", ".hoodie": "a Hudi", "metadata/*.metadata.json": "an Iceberg"}


def read_folder(folder: Path) -> tuple[pd.DataFrame, list[DataWarning]]:
    for log, kind in _LOGS.items():
        if any(folder.glob(log)):
            raise DataError(
                f"{folder} is {kind} table, whose files may hold rows that were since deleted or replaced. Export it "
                "as Parquet from the program that made it."
            )
    try:
        is_part = {file: _is_parquet(file) for file in _files(folder)}
    except OSError as error:
        raise DataError(f"Cannot read {error.filename}: {error.strerror}.") from None
    parts = [file for file in is_part if is_part[file]]
    others = [file.relative_to(folder).as_posix() for file in is_part if not is_part[file]]
    if not parts:
        such_as = f", such as {listing(others, most=3)}" if others else ""
        raise DataError(f"{folder} is a folder with no Parquet files. Name the table's file{such_as}.")
    left_out = f"{folder} holds files that are not Parquet and are left out: {listing(others)}. Convert or move them."
    return as_table(_joined(parts, folder)), [DataWarning(left_out)] if others else []


def _files(folder: Path) -> Iterator[Path]:
    """With part-2 before part-10, since the order of rows may be that of time."""
    for entry in sorted(folder.iterdir(), key=lambda path: re.sub(r"[0-9]+", lambda run: run[0].zfill(20), path.name)):
        if not re.fullmatch(_BOOKKEEPING, entry.name):
            yield from _files(entry) if entry.is_dir() else [entry]


def _is_parquet(file: Path) -> bool:
    """Hive's files have no suffix. One that has it counts whatever it holds, so that damage is reported."""
    with file.open("rb") as opened:
        return file.suffix.lower() in (".parquet", ".pq") or opened.read(len(PARQUET)) == PARQUET


def _joined(parts: list[Path], folder: Path) -> pyarrow.Table:
    partitions = [_partition(file.relative_to(folder)) for file in parts]
    keys = dict.fromkeys(key for partition in partitions for key in partition)
    values = {key: _typed([partition.get(key) for partition in partitions]) for key in keys}
    tables: list[pyarrow.Table] = []
    for number, (file, partition) in enumerate(zip(parts, partitions, strict=True)):
        table = _read_part(file)
        for key in partition:
            if key not in table.column_names:
                table = table.append_column(key, pyarrow.repeat(values[key][number], len(table)))
            elif pyarrow.types.is_dictionary(kind := table[key].type):  # some programs write the column too
                table = table.set_column(table.column_names.index(key), key, table[key].cast(kind.value_type))
        if tables and (unshared := set(table.column_names) ^ set(tables[0].column_names)):
            raise DataError(
                f"{parts[0]} and {file} are not parts of one table: only one of them has {listing(sorted(unshared))}. "
                "Name one file, or give each table its own folder."
            )
        tables.append(table)
    try:
        return pyarrow.concat_tables(tables, promote_options="permissive")
    except pyarrow.ArrowException as error:
        raise DataError(
            f"The files in {folder} disagree on a column's type: {error}. Write them again with one type for it."
        ) from None


def _read_part(file: Path) -> pyarrow.Table:
    """With any named index of pandas as columns, since pandas' notes describe one file and not the whole."""
    try:
        with parquet.ParquetFile(file) as opened:
            table = opened.read()
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError(f"{file} is damaged: {error}") from None
    notes = table.schema.pandas_metadata or {}
    names = {column.get("field_name"): column["name"] for column in notes.get("columns", [])}
    for level in notes.get("index_columns", []):
        if isinstance(level, dict):  # a range, of which only the ends are stored
            name = level["name"]
            values = pyarrow.chunked_array([np.arange(level["start"], level["stop"], level["step"])])
        elif level in table.column_names:
            name = names.get(level)
            values = table[level]
            table = table.drop_columns([level])
        else:
            continue
        # The range of a table that was split up after it was noted no longer says which row is which.
        if name is None or len(values) != len(table):
            continue
        if name not in table.column_names:
            table = table.add_column(0, str(name), values)
        elif not values.equals(table[name]):
            table = table.add_column(0, f"{name} (index)", values)
    return table.replace_schema_metadata()


def _partition(file: Path) -> dict[str, str | None]:
    pairs = (name.split("=", 1) for name in file.parent.parts if "=" in name)
    return {unquote(key): None if value == _NO_VALUE else unquote(value) for key, value in pairs}


def _typed(values: list[str | None]) -> pyarrow.Array:
    """Numbers, truth values or dates if all are of one kind.

    A number must be one that would be written back as it stands, which 007 and 1.10 would not.
    """
    written = {value for value in values if value is not None}
    if all(re.fullmatch(r"0|-?[1-9][0-9]*", text) and abs(int(text)) < 2**63 for text in written):
        return pyarrow.array([None if value is None else int(value) for value in values], pyarrow.int64())
    if {text.lower() for text in written} <= {"true", "false"}:
        return pyarrow.array([None if value is None else value.lower() == "true" for value in values], pyarrow.bool_())
    for pattern, kind in _TIMES.items():
        if all(re.fullmatch(pattern, text) for text in written):
            with suppress(ValueError):  # as for a thirteenth month
                return pyarrow.array([None if value is None else pd.Timestamp(value) for value in values]).cast(kind)
    decimals = [text for text in written if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", text)]
    if len({float(text) for text in decimals if repr(float(text)) in (text, f"{text}.0")}) == len(written):
        return pyarrow.array([None if value is None else float(value) for value in values], pyarrow.float64())
    return pyarrow.array(values, pyarrow.string())
