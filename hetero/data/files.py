"""Reading tables from CSV and Parquet files."""

import codecs
import csv
import gzip
import io
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow

from hetero.errors import DataError, listing

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ",;\t|"
_MISSING_NUMBERS = ["NA", "N/A", "NaN", "nan", "NULL", "."]
_GROUPED = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"  # 1.234 and 1,234 may each be a fraction or a thousand


def read_table(path: Path) -> pd.DataFrame:
    """A text file's rows are labelled with their line numbers, so that messages can point to them."""
    content = read_bytes(path)
    try:
        if content.startswith(b"PAR1"):
            frame = pd.read_parquet(io.BytesIO(content))
            return frame.reset_index(drop=frame.index.names == [None])
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
    except (pyarrow.ArrowException, OSError, EOFError, zlib.error) as error:
        raise DataError(f"{path} is damaged: {error}") from None
    return _parse(decode(content, path), path)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None


def decode(content: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise DataError(f"Line {line} of {path} is not UTF-8 text. Save the file as UTF-8.") from None
    if "\0" in text:
        raise DataError(f"{path} is not UTF-8 text. Save the file as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _parse(text: str, path: Path) -> pd.DataFrame:
    body = text.lstrip(" \n" + _DELIMITERS)
    if not body:
        raise DataError(f"{path} is empty.")
    skipped = text.count("\n", 0, len(text) - len(body))
    header = text.split("\n", skipped + 1)[skipped]
    delimiter = max(_DELIMITERS, key=lambda mark: len(next(csv.reader([header], delimiter=mark))))
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=delimiter,
            header=None,
            skiprows=skipped,
            dtype=str,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        reason = str(error).split("C error: ")[-1].strip()
        raise DataError(f"{path} is not a table with its column names in the first line: {reason}.") from None
    cells.index = pd.RangeIndex(skipped + 1, skipped + 1 + len(cells), name="line")
    cells = cells.fillna("").apply(lambda column: column.str.strip())
    names, cells = cells.iloc[0], cells.iloc[1:]
    cells = cells[(cells != "").any(axis=1)]
    named = names[names != ""]
    if named.duplicated().any():
        raise DataError(f"{path} has several columns named {listing(named[named.duplicated()])}. Rename one.")
    columns = {name: _typed(cells[position].rename(name), delimiter, path) for position, name in named.items()}
    return pd.DataFrame(columns, index=cells.index)


def _typed(column: pd.Series, delimiter: str, path: Path) -> pd.Series:
    """Numbers where nothing is lost by reading them so. Ids such as 007, and a brand called NA, stay text."""
    codes, uniques = pd.factorize(column)
    labels = pd.Series(uniques)
    missing = (labels == "") | labels.isin(_MISSING_NUMBERS)
    values = labels[~missing]
    fractional = values[values.str.contains("[.,]")]
    if delimiter == ";" and len(fractional) and fractional.str.fullmatch(_GROUPED).all():
        raise DataError(
            f"Column '{column.name}' of {path} holds '{fractional.iloc[0]}', which may be a fraction or a thousand. "
            "Save the file with commas between columns and no thousands separators."
        )
    if delimiter != "," and not (
        fractional.str.contains(".", regex=False).any() or fractional.str.fullmatch(_GROUPED).all()
    ):
        values = values.str.replace(",", ".")
    parsed = pd.to_numeric(values, errors="coerce")
    if values.empty or parsed.isna().any():
        return column.mask(column == "")
    lossless = parsed.is_unique and not values.str.match(r"0\d").any()
    typed = (parsed if lossless else values).reindex(labels.index)
    return pd.Series(np.asarray(typed)[codes], column.index)
