"""The one reader of tables. It tells a file's format by its content, and hands it to that format's module."""

import codecs
import lzma
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from xml.etree.ElementTree import ParseError

import pandas as pd
import pyarrow

from hetero.errors import DataError, DataWarning, listing, require_count, setting, suggestion, warn_of
from hetero.files.cells import Levels, Spelling, typed_columns, unescaped
from hetero.files.columns import as_text
from hetero.files.formats.arrow import is_arrow, read_arrow
from hetero.files.formats.compression import unpacked
from hetero.files.formats.delimited import text_cells
from hetero.files.formats.lost_digits import rounded_in_cells, rounded_in_floats
from hetero.files.formats.parquet_folder import read_folder
from hetero.files.formats.surveys import is_stata, read_spss_or_sas, read_stata, spss_or_sas_kind
from hetero.files.formats.unreadable import refuse_markup, refuse_other_formats
from hetero.files.formats.workbooks import is_workbook, sheet_cells
from hetero.files.paths import user_path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DAMAGE = (
    pyarrow.ArrowException,
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    struct.error,
    ParseError,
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
    r"""Read a CSV, TSV, Excel, Parquet, Feather, Stata, SPSS or SAS file, or a folder of Parquet files.

    The format is told by the content. The options settle what the file leaves ambiguous, and are otherwise detected.

    Parameters
    ----------
    path : str or path
        The file, which may be compressed, or the folder.
    encoding : str, optional
        Of text that is not Unicode, such as "cp1250".
    delimiter : str, optional
        One character, or "tab".
    decimal : {".", ","}, optional
        The decimal mark.
    dates : {"day-first", "month-first", "year-first", "text"}, optional
        The order in which dates are written, or "text" to leave them be.
    header_line : int, optional
        The line with the column names, counted from 1.
    sheet : str, optional
        Of a workbook that has several.

    Returns
    -------
    pandas.DataFrame
        The rows of text and spreadsheets are labelled with their line numbers, so that messages can point to them.

    Notes
    -----
    Text loses the spaces around it. The header is the first row that fills most of the table's width. Among numbers, NA
    and None are missing. `1,234` and `01/02/2024` are read as the file's other cells suggest.

    In a workbook, merged cells all get the range's value, and a heading Bus over fare gives the column Bus_fare.
    Formulas give their saved results. In a folder of Parquet files, subfolders such as year=2024 become columns. A
    Stata or SPSS column with labels is ordered by its codes, and a 0/1 column stays numeric. SPSS's user-missing values
    are missing.

    Examples
    --------
    >>> from pathlib import Path
    >>> import hetero
    >>> _ = Path("prices.csv").write_text("product;price\n007;1,50\n012;2,25\n")
    >>> hetero.read_table("prices.csv").to_dict("list")
    {'product': ['007', '012'], 'price': [1.5, 2.25]}
    """
    return read_knowing(user_path(path), encoding, delimiter, decimal, dates, header_line, sheet)


def read_knowing(
    path: Path,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    dates: str | None,
    header_line: int | None,
    sheet: str | None,
    *,
    levels: Levels | None = None,
    outside: Mapping[object, object] | None = None,
) -> pd.DataFrame:
    """As `read_table`. A fit's `levels` stay text. The `outside` good, by column, stays if SPSS calls it missing."""
    spelling = Spelling(str(path), decimal, dates)
    content = b"" if path.is_dir() else read_bytes(path)
    if header_line is not None:
        require_count("header_line", header_line)
    with _reporting_damage(path):
        content = unpacked(content)
        refuse_other_formats(content, path)
        if stored := _stored_with_types(content, path, encoding, outside or {}):
            frame, doubts = stored
            frame = _named(frame, path)
            warn_of(doubts, stacklevel=4)
            return frame
        cells = sheet_cells(content, sheet, header_line, path) if is_workbook(content) else None
    if cells is None:
        text = decode(content, path, encoding)
        refuse_markup(text, path)
        cells, delimiter = text_cells(text, delimiter, header_line, path)
    if cells.empty:
        raise DataError(f"{path} has no line {header_line}. Lower header_line.")
    names = cells.iloc[0].map(as_text).map(unescaped)
    cells = cells.iloc[1:]
    filled = cells != ""
    cells = cells.loc[filled.any(axis=1), filled.any() | (names != "")]
    cells.columns = [names[position] or f"column {position + 1}" for position in cells.columns]
    cells = _named(cells, path)
    frame = typed_columns(cells, spelling, delimiter, levels)
    warn_of(rounded_in_cells(cells, frame, path), stacklevel=4)
    return frame


def _stored_with_types(
    content: bytes, path: Path, encoding: str | None, outside: Mapping[object, object]
) -> tuple[pd.DataFrame, list[DataWarning]] | None:
    """The table and the doubts about it. None for text and workbooks, whose cells have yet to be given types."""
    if path.is_dir():
        frame, doubts = read_folder(path)
    elif is_arrow(content):
        frame = read_arrow(content)
        doubts = []
    elif kind := spss_or_sas_kind(content):
        frame, doubts = read_spss_or_sas(content, kind, encoding, path, outside)
    elif is_stata(content, path):
        return read_stata(content, path)  # which looks for lost digits before it widens its floats
    else:
        return None
    return frame, doubts + rounded_in_floats(frame, path)


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(f"{path} is damaged: {error}") from None


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        near = isinstance(error, FileNotFoundError) and path.parent.is_dir()
        hint = suggestion(path.name, [neighbour.name for neighbour in path.parent.iterdir()]) if near else ""
        if not hint.startswith("Did"):  # a list of the folder's files would not help
            hint = ""
        raise DataError(f"Cannot read {path}: {error.strerror}. {hint}".strip()) from None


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
            raise DataError(f"{fault} Save the file as UTF-8, or set {setting('encoding')}.") from None
        example = listing(re.findall(r"\w*[^\x00-\x7f]\w*", text)[:1])
        message = f"{fault} It is read as cp1252, which gives {example}. If that is wrong, set {setting('encoding')}."
        warnings.warn(message, DataWarning, stacklevel=4)
    if "\0" in text:
        raise DataError(f"{path} is not text, nor a table in a format that hetero knows. Save it as CSV.")
    if "\r" in text:
        text = re.sub(r"\r+\n", "\n", text) if "\r\r" in text else text.replace("\r\n", "\n")
    return text.replace("\r", "\n").rstrip("\x1a")


def _named(frame: pd.DataFrame, path: Path) -> pd.DataFrame:
    names = pd.Index([" ".join(name.split()) if isinstance(name, str) else name for name in frame.columns])
    if names.has_duplicates:
        raise DataError(f"{path} has several columns named {listing(names[names.duplicated()])}. Rename one.")
    return frame.set_axis(names, axis=1)
