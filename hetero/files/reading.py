"""The one reader of tables: delimited text, Parquet, Stata and spreadsheets, compressed or not."""

import codecs
import csv
import gzip
import io
import re
import struct
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from hetero.errors import DataError, DataWarning, listing, require_count, suggestion
from hetero.files.cells import Spelling, typed_columns
from hetero.files.columns import as_text

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DELIMITERS = ",;\t|"
_FIRST_ROWS = 60  # among which the header is sought
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_DAMAGE = (
    pyarrow.ArrowException,
    OSError,
    EOFError,
    zlib.error,
    zipfile.BadZipFile,
    struct.error,
    ValueError,
    RuntimeError,
)


def read_table(
    path: str | PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    header_line: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """A table from a CSV, TSV, Parquet, Stata or Excel file. The options settle what the file leaves ambiguous.

    `decimal` is "." or ",". `dates` is "day-first", "month-first", "year-first", or "text" to leave them be. The rows
    of text and spreadsheets are labelled with their line numbers, so that messages can point to them.
    """
    path = Path(path)
    spelling, content = Spelling(str(path), decimal, dates), read_bytes(path)
    if header_line is not None:
        require_count("header_line", header_line)
    try:
        content = _unpacked(content)
        if content.startswith(b"PAR1"):
            frame = pd.read_parquet(io.BytesIO(content))
            return _named(frame.reset_index(drop=frame.index.names == [None]), path)
        if content.startswith(b"<stata_dta>") or ".dta" in map(str.lower, path.suffixes):
            return _named(_stata(content), path)
        is_workbook = content.startswith((b"PK\x03\x04", _OLD_EXCEL))
        cells = _sheet(content, sheet, path) if is_workbook else None
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(f"{path} is damaged: {error}") from None
    if cells is None:
        cells, delimiter = _text_cells(decode(content, path, encoding), delimiter, header_line, path)
    else:
        rows = cells.head(_FIRST_ROWS).map(str).to_numpy().tolist()
        cells = cells.iloc[_header_row(rows, path) if header_line is None else header_line - 1 :]
    if cells.empty:
        raise DataError(f"{path} has no line {header_line}. Lower header_line.")
    names, cells = cells.iloc[0].map(as_text), cells.iloc[1:]
    filled = cells != ""
    cells = cells.loc[filled.any(axis=1), filled.any() | (names != "")]
    cells.columns = [names[position] or f"column {position + 1}" for position in cells.columns]
    return typed_columns(_named(cells, path), spelling, delimiter)


def _unpacked(content: bytes) -> bytes:
    """What a gzip file holds, or a zip archive of one file. A workbook is an archive of several."""
    if content.startswith(b"\x1f\x8b"):
        return gzip.decompress(content)
    if content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = [name for name in archive.namelist() if not (name.endswith("/") or name.startswith("__MACOSX/"))]
            if len(names) == 1:
                return archive.read(names[0])
    return content


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        near = isinstance(error, FileNotFoundError) and path.parent.is_dir()
        hint = suggestion(path.name, [own.name for own in path.parent.iterdir()]) if near else ""
        raise DataError(f"Cannot read {path}: {error.strerror}. {hint * hint.startswith('Did')}".strip()) from None


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """Text that is not Unicode is taken for Windows' western code page, with a warning."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if not (marked or encoding) and content[:200].count(b"\0") > len(content[:200]) / 3:
        marked = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise DataError(f"There is no encoding '{encoding}'. Try utf-8, cp1252, cp1250, cp1251 or cp932.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        fault = f"Line {line} of {path} is not {marked or encoding or 'UTF-8'} text."
        text = content.decode("cp1252", "replace")
        is_mixed = re.search(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}", content)  # with UTF-8
        if marked or encoding or is_mixed or "\ufffd" in text or "\0" in text:
            raise DataError(f"{fault} Save the file as UTF-8, or state its encoding (--encoding).") from None
        example = listing(re.findall(r"\w*[^\x00-\x7f]\w*", text)[:1])
        message = (
            f"{fault} It is read as cp1252, which gives {example}. If that is wrong, state its encoding (--encoding)."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    if "\0" in text:
        raise DataError(f"{path} is not text, nor a Parquet, Stata or Excel file. Save it as CSV.")
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")


def _named(frame: pd.DataFrame, path: Path) -> pd.DataFrame:
    names = pd.Index([" ".join(name.split()) if isinstance(name, str) else name for name in frame.columns])
    if names.has_duplicates:
        raise DataError(f"{path} has several columns named {listing(names[names.duplicated()])}. Rename one.")
    return frame.set_axis(names, axis=1)


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _width(rows: list[list[str]]) -> int:
    """The most common one, which titles and notes do not have."""
    widths = Counter(len(row) for row in rows if _filled(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _header_row(rows: list[list[str]], path: Path) -> int:
    """The first that fills most of the table's width."""
    if not (width := _width(rows)):
        raise DataError(f"{path} is empty.")
    most = max(map(_filled, rows))
    first = next(number for number, row in enumerate(rows) if _filled(row))
    # A row may end in a delimiter that the header lacks, or the reverse.
    header = next(number for number, row in enumerate(rows) if len(row) >= min(width, most) and _filled(row) > most / 2)
    if header > first and any(re.fullmatch(r"[-+]?[0-9.,]+", cell.strip()) for cell in rows[header]):
        raise DataError(
            f"Line {header + 1} of {path} has {len(rows[header])} fields and holds numbers, but no line above it names "
            "so many columns. Complete the header, or give its line (--header-line)."
        )
    return header


def _text_cells(text: str, delimiter: str | None, header_line: int | None, path: Path) -> tuple[pd.DataFrame, str]:
    """From the header on, with line numbers."""
    if hint := re.match(r'"?sep=(.)"?[ \t,;]*\n', text):  # Excel's
        text, delimiter = "\n" + text[hint.end() :], delimiter or hint[1]
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if delimiter is not None and len(delimiter) != 1:
        raise DataError(f"delimiter must be one character or 'tab', not {delimiter!r}.")
    lines = list(islice(io.StringIO(text), (header_line or 1) - 1, (header_line or 1) - 1 + _FIRST_ROWS))
    lines = [line[:100_000] for line in lines]

    def split(mark: str) -> list[list[str]]:
        """By line. A row whose quotes hold line breaks is followed by empty ones."""
        reader, rows = csv.reader(lines, delimiter=mark, skipinitialspace=mark != " "), []
        with suppress(csv.Error):  # an open quote has made a huge field, which is reported below
            for row in reader:
                rows += [row]
                rows += [[]] * (reader.line_num - len(rows))
        return rows

    def evenness(mark: str) -> tuple[int, int]:
        """Decimal commas split the rows too, but not the header, and seldom all rows alike."""
        rows = split(mark)
        width = _width(rows)
        return sum(len(row) == width for row in rows) * (width > 1), width

    delimiter = delimiter or max(_DELIMITERS, key=evenness)
    skipped = _header_row(split(delimiter), path) if header_line is None else header_line - 1
    try:
        cells = pd.read_csv(
            io.StringIO(text.split("\n", skipped)[-1] if skipped <= text.count("\n") else ""),
            sep=delimiter,
            names=range(max(map(len, split(delimiter)[skipped * (header_line is None) :]), default=1)),
            index_col=False,
            dtype=str,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        reason = re.sub(
            r"(line|row) (\d+)", lambda own: f"line {int(own[2]) + skipped}", str(error).split("C error: ")[-1]
        )
        raise DataError(f"{path} is not a table with {delimiter!r} between its columns: {reason.strip()}.") from None
    cells = cells.fillna("").set_axis(pd.RangeIndex(skipped + 1, skipped + 1 + len(cells), name="line"))
    named = len(split(delimiter)[skipped * (header_line is None)]) if len(cells) else 0
    if len(cells) and skipped + len(cells) < text.count("\n") + (not text.endswith("\n")):
        cells = _with_line_breaks(cells, delimiter, named, path)
    cells = cells.apply(lambda column: column.str.strip())
    if len(beyond := cells.index[(cells.iloc[:, named:] != "").any(axis=1)]):
        raise DataError(
            f"Line {beyond[0]} of {path} has more fields than the header's {named}. Put quotes around values that hold "
            f"{delimiter!r}, or complete the header."
        )
    return cells, delimiter


def _with_line_breaks(cells: pd.DataFrame, delimiter: str, width: int, path: Path) -> pd.DataFrame:
    """Numbers the lines where cells span several. A cell with rows' worth of delimiters comes of a stray quote."""
    breaks, marks = (cells.apply(lambda column, own=own: column.str.count(re.escape(own))) for own in ("\n", delimiter))
    further = breaks.sum(axis=1)
    lines = pd.Index(cells.index + further.cumsum() - further, name="line")
    swallows = ((breaks > 0) & (marks >= (width - 1) * (breaks - 0.5))).any(axis=1).to_numpy()
    if swallows.any():
        first = lines[swallows][0]
        raise DataError(
            f"A quote in line {first} of {path} is closed only in line {first + further[swallows].iloc[0]}, which "
            "makes one value of several rows. Remove the quote or, if it is one value, its line breaks."
        )
    return cells.set_axis(lines)


def _sheet(content: bytes, sheet: str | None, path: Path) -> pd.DataFrame:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"{path} has no sheet '{sheet}'. {suggestion(sheet, book.sheet_names)}")
        sheets = {name: book.get_sheet_by_name(name) for name in ([sheet] if sheet else book.sheet_names)}
        filled = [name for name, own in sheets.items() if own.height]
        if len(filled) != 1:
            raise DataError(
                f"{path} has the sheets {listing(filled)}. Name one (--sheet)." if filled else f"{path} is empty."
            )
        rows: list[Any] = sheets[filled[0]].to_python(skip_empty_area=False)
    except CalamineError as error:
        raise DataError(f"{path} is damaged, or is an archive and no workbook: {error}") from None
    cells = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="line"), dtype=object)
    return cells.apply(
        lambda column: pd.Series([own.strip() if isinstance(own, str) else own for own in column], column.index, object)
    )


def _stata(content: bytes) -> pd.DataFrame:
    """Labels stand in for codes if all values have one, except in an indicator."""
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            labelled = pd.read_stata(io.BytesIO(content))
        except ValueError:  # two codes share a label
            labelled = frame
    for name, column in frame.items():
        labels = labelled[name].cat.categories if isinstance(labelled[name].dtype, pd.CategoricalDtype) else [0]
        if all(isinstance(label, str) for label in labels) and not column.dropna().isin([0, 1]).all():
            frame[name] = labelled[name]
        elif column.dtype == np.float32:  # its shortest digits are what was typed
            frame[name] = column.to_numpy().astype(str).astype(float)
        elif column.dtype.kind == "i":
            frame[name] = column.astype(np.int64)
        elif pd.api.types.is_string_dtype(column):
            frame[name] = column.mask(column == "")
    return frame
