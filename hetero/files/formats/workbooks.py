"""The cells of one sheet of an Excel or OpenDocument workbook."""

import io
from pathlib import Path
from typing import Any

import pandas as pd

from hetero.errors import DataError, listing, setting, suggestion
from hetero.files.formats.compression import ZIP
from hetero.files.formats.formulas import Cell, cell_name, uncomputed_formulas
from hetero.files.formats.merged_cells import Sheet

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    return content.startswith((ZIP, _OLD_EXCEL))


def sheet_cells(content: bytes, sheet: str | None, header_line: int | None, path: Path) -> pd.DataFrame:
    """The names, in one row, and the data below them, with line numbers."""
    name, rows, merged = _chosen_sheet(content, sheet, path)
    uncomputed = uncomputed_formulas(content, name)
    rows = _with_stand_ins(rows, uncomputed)
    if header_line is not None and header_line > len(rows):
        return pd.DataFrame()
    grid = Sheet(rows, merged)
    header = grid.header(header_line, path)
    if in_table := [(row, column) for row, column in uncomputed if row >= header.start]:
        others = f" (and {len(in_table) - 1} more)" if len(in_table) > 1 else ""
        raise DataError(
            f"Cell {cell_name(in_table[0])}{others} of sheet '{name}' in {path} holds a formula that was never "
            "computed. Open the file in Excel and save it (in LibreOffice, first press Ctrl+Shift+F9), or write values "
            "in place of the formulas."
        )
    lines = pd.RangeIndex(header.stop, len(rows) + 1, name="line")
    return pd.DataFrame([grid.names(header), *grid.data(header)], lines, dtype=object)


def _with_merged_cells(book: Any, name: str) -> Any:
    """Newer versions of the reader must be asked for them, and refuse if the format has none."""
    import python_calamine

    refusal = getattr(python_calamine, "MergedCellsNotSupported", None)
    if refusal is None:
        return book.get_sheet_by_name(name)
    try:
        return book.get_sheet_by_name(name, load_merged_cells=True)
    except refusal:
        return book.get_sheet_by_name(name, load_merged_cells=False)


def _chosen_sheet(
    content: bytes, sheet: str | None, path: Path
) -> tuple[str, list[list[Any]], list[tuple[Cell, Cell]]]:
    """Its name, its rows and its merged ranges."""
    from python_calamine import CalamineError, CalamineWorkbook, PasswordError

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"{path} has no sheet '{sheet}'. {suggestion(sheet, book.sheet_names)}")
        sheets = {name: _with_merged_cells(book, name) for name in ([sheet] if sheet else book.sheet_names)}
        filled = [name for name, candidate in sheets.items() if candidate.height]
        filled = filled or [name for name in sheets if uncomputed_formulas(content, name)]
        if len(filled) != 1:
            raise DataError(
                f"{path} has the sheets {listing(filled)}. Name one with {setting('sheet')}."
                if filled
                else f"{path} is empty."
            )
        chosen = sheets[filled[0]]
        rows = chosen.to_python(skip_empty_area=False)
        merged = chosen.merged_cell_ranges or []
    except PasswordError:
        raise DataError(f"{path} has a password. Save it without one.") from None
    except CalamineError as error:
        raise DataError(f"{path} is damaged, or is an archive and no workbook: {error}") from None
    return filled[0], [[cell.strip() if isinstance(cell, str) else cell for cell in row] for row in rows], merged


def _with_stand_ins(rows: list[list[Any]], formulas: list[Cell]) -> list[list[Any]]:
    """So that a header of formulas is still found, and not taken for an empty row."""
    if not formulas:
        return rows
    height = max(len(rows), 1 + max(row for row, _ in formulas))
    width = max(len(rows[0]) if rows else 0, 1 + max(column for _, column in formulas))
    rows = [row + [""] * (width - len(row)) for row in rows + [[]] * (height - len(rows))]
    for row, column in formulas:
        rows[row][column] = f"={cell_name((row, column))}"
    return rows
