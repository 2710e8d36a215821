"""The cells of delimited text."""

import csv
import io
import re
from contextlib import suppress
from itertools import islice
from pathlib import Path

import pandas as pd
import pyarrow
from pyarrow import csv as arrow_csv

from hetero.errors import DataError
from hetero.files.formats.header import FIRST_ROWS, header_row, usual_width

_DELIMITERS = ",;\t|"
_SPACES = " \t\v\f\x1c\x1d\x1e\x1f"


def text_cells(text: str, delimiter: str | None, header_line: int | None, path: Path) -> tuple[pd.DataFrame, str]:
    """From the header on, with line numbers."""
    if hint := re.match(r'"?sep=(.)"?[ \t,;]*\n', text):  # Excel's
        text = "\n" + text[hint.end() :]
        delimiter = delimiter or hint[1]
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if delimiter is not None and len(delimiter) != 1:
        raise DataError(f"delimiter must be one character or 'tab', not {delimiter!r}.")
    found = islice(re.finditer(r"[^\n]*\n|[^\n]+", text), (header_line or 1) - 1, (header_line or 1) - 1 + FIRST_ROWS)
    lines = [line[0][:100_000] for line in found]

    def split(mark: str) -> list[list[str]]:
        """By line. A row whose quotes hold line breaks is followed by empty ones."""
        reader = csv.reader(lines, delimiter=mark, skipinitialspace=mark != " ")
        rows = []
        with suppress(csv.Error):  # an open quote has made a huge field, which is reported below
            for row in reader:
                rows += [row]
                rows += [[]] * (reader.line_num - len(rows))
        return rows

    def evenness(mark: str) -> tuple[int, int]:
        """Decimal commas split the rows too, but not the header, and seldom all rows alike."""
        rows = split(mark)
        width = usual_width(rows)
        n_even = sum(len(row) == width for row in rows) if width > 1 else 0
        return n_even, width

    delimiter = delimiter or max(_DELIMITERS, key=evenness)
    skipped = header_row(split(delimiter), path) if header_line is None else header_line - 1
    # A stated header line is already the first of `lines`.
    first_rows = split(delimiter)[skipped:] if header_line is None else split(delimiter)
    n_breaks = text.count("\n")
    n_lines = n_breaks + (not text.endswith("\n")) - skipped
    table = text.split("\n", skipped)[-1] if skipped <= n_breaks else ""
    width = max(map(len, first_rows), default=1)
    cells = _regular_cells(table, delimiter, width, n_lines)
    if cells is None:
        cells = _any_cells(table, delimiter, width, skipped, path)
    cells = cells.set_axis(pd.RangeIndex(skipped + 1, skipped + 1 + len(cells), name="line"))
    named = len(first_rows[0]) if len(cells) else 0
    if 0 < len(cells) < n_lines:
        cells = _with_line_breaks(cells, delimiter, named, path)
    if not table.isascii() or len(cells) < n_lines or any(space in table for space in _SPACES):
        cells = cells.apply(lambda column: column.str.strip())
    if len(beyond := cells.index[(cells.iloc[:, named:] != "").any(axis=1)]):
        raise DataError(
            f"Line {beyond[0]} of {path} has more fields than the header's {named}. Put quotes around values that hold "
            f"{delimiter!r}, or complete the header."
        )
    return cells, delimiter


def _regular_cells(table: str, delimiter: str, width: int, n_lines: int) -> pd.DataFrame | None:
    """By Arrow's parser, which is fast. None unless each line is one row of `width` cells, with plain quotes if any."""
    has_quotes = '"' in table
    if not delimiter.isascii() or delimiter in ' "\n':
        return None
    if has_quotes and ' "' in table and re.search(f'(^|[\n{re.escape(delimiter)}]) +"', table):
        return None
    names = list(map(str, range(width)))
    try:
        cells = arrow_csv.read_csv(
            pyarrow.py_buffer((table if table.endswith("\n") else table + "\n").encode()),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.large_string()), check_utf8=False),
        )
    except pyarrow.ArrowInvalid:
        return None
    if len(cells) != n_lines or any("\n" in column[-1].as_py() for column in cells.columns):  # a quote is left open
        return None
    return cells.to_pandas().astype(str).set_axis(range(width), axis=1)


def _any_cells(table: str, delimiter: str, width: int, skipped: int, path: Path) -> pd.DataFrame:
    try:
        cells = pd.read_csv(
            io.StringIO(table),
            sep=delimiter,
            names=range(width),
            index_col=False,
            dtype=str,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        reason = re.sub(
            r"(line|row) (\d+)", lambda match: f"line {int(match[2]) + skipped}", str(error).split("C error: ")[-1]
        )
        raise DataError(f"{path} is not a table with {delimiter!r} between its columns: {reason.strip()}.") from None
    return cells.fillna("")


def _with_line_breaks(cells: pd.DataFrame, delimiter: str, width: int, path: Path) -> pd.DataFrame:
    """Numbers the lines where cells span several. A cell with rows' worth of delimiters comes of a stray quote."""
    breaks = cells.apply(lambda column: column.str.count("\n"))
    marks = cells.apply(lambda column: column.str.count(re.escape(delimiter)))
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
