"""A sheet's merged cells: titles, names of groups of columns, and values that hold for several cells."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from hetero.files.columns import as_text
from hetero.files.formats.formulas import Cell
from hetero.files.formats.header import FIRST_ROWS, header_row

_TALLEST_HEADER = 3


class _Merge(NamedTuple):
    rows: range
    columns: range
    value: Any


class Sheet:
    """`rows` are equally long, and hold a merged range's value in its first cell only."""

    def __init__(self, rows: list[list[Any]], ranges: Iterable[tuple[Cell, Cell]]) -> None:
        self._rows = rows
        self._width = len(rows[0])
        self._merges: dict[int, list[_Merge]] = defaultdict(list)  # by each row that they cover
        for (top, left), (bottom, right) in ranges:
            if top < len(rows) and left < self._width and rows[top][left] != "":
                covered = range(top, min(bottom + 1, len(rows))), range(left, min(right + 1, self._width))
                merge = _Merge(*covered, rows[top][left])
                for row in merge.rows:
                    self._merges[row].append(merge)

    def header(self, header_line: int | None, path: Path) -> range:
        """Its rows. Nothing above the first full or the stated line counts, unless that line makes no sense alone."""
        first = last = self._first_full_row(path) if header_line is None else header_line - 1
        while self._is_tied_to_next(first - 1) or (
            self._names_groups(first - 1) and self._is_needed_by_next(first - 1)
        ):
            first -= 1
        while self._is_tied_to_next(last) or self._names_groups(last):
            last += 1
        named = {column for column, name in enumerate(self.names(range(first, last + 1))) if name != ""}
        if last > first and not named & self._filled(last + 1) and self._filled(last + 1):
            last += 1  # where pandas puts the names of an index
        return range(first, last + 1)

    def names(self, header: range) -> list[Any]:
        """A group's name goes before each of its columns' own, as in Bus_fare."""
        parts: list[list[str]] = [[] for _ in range(self._width)]
        for row in header:
            values = list(self._rows[row])
            for merge in self._merges[row]:
                is_group = merge.rows[-1] < header[-1]
                for column in merge.columns:
                    is_new = row == merge.rows[0] and (is_group or column == merge.columns[0])
                    values[column] = merge.value if is_new else ""
            for column_parts, value in zip(parts, values, strict=True):
                if value != "":
                    column_parts.append(as_text(value))
        return ["_".join(column_parts) for column_parts in parts]

    def data(self, header: range) -> list[list[Any]]:
        """The rows below it. Those that only enlarge cells stay empty, as do such columns. A note is not spread."""
        below = range(header.stop, len(self._rows))
        if not any(self._merges.get(row) for row in below):
            return self._rows[header.stop :]
        used = {column for column, name in enumerate(self.names(header)) if name != ""}
        used = used.union(*map(self._filled, below))
        rows = []
        for row in below:
            values = list(self._rows[row])
            for merge in self._merges[row] if self._filled(row) else ():
                is_note = isinstance(merge.value, str) and used.issubset(merge.columns)
                if merge.rows[0] in below and not is_note:
                    for column in used.intersection(merge.columns):
                        values[column] = merge.value
            rows.append(values)
        return rows

    def _first_full_row(self, path: Path) -> int:
        rows = [[str(value) for value in row] for row in self._rows[:FIRST_ROWS]]
        for row in range(1, len(rows)):
            if self._names_groups(row - 1):  # below a group's name, even 2024 is a name
                rows[row] = ["name" if value else "" for value in rows[row]]
        return header_row(rows, path)

    def _filled(self, row: int) -> set[int]:
        values = self._rows[row] if 0 <= row < len(self._rows) else []
        return {column for column, value in enumerate(values) if value != ""}

    def _is_tied_to_next(self, row: int) -> bool:
        """By a name that spans both rows. A taller cell is a note beside the table."""
        is_spanned = any(row + 1 in merge.rows and len(merge.rows) <= _TALLEST_HEADER for merge in self._merges[row])
        return is_spanned and not self._is_above_data(row)

    def _is_above_data(self, row: int) -> bool:
        """Whether the next row holds numbers, and a value where no group calls for a further name."""
        below = self._filled(row + 1)
        holds_numbers = any(not isinstance(self._rows[row + 1][column], str) for column in below)
        return holds_numbers and bool(below & self._ungrouped(row))

    def _groups(self, row: int) -> list[_Merge]:
        return [merge for merge in self._merges[row] if len(merge.columns) > 1 and merge.rows[-1] == row]

    def _ungrouped(self, row: int) -> set[int]:
        return self._filled(row).difference(*(merge.columns for merge in self._groups(row)))

    def _names_groups(self, row: int) -> bool:
        """Whether it has merged cells over several names each, and is no title."""
        groups = self._groups(row)
        below = self._filled(row + 1)
        if self._is_above_data(row) or not any(len(below.intersection(group.columns)) > 1 for group in groups):
            return False
        if len(groups) > 1 or self._is_needed_by_next(row):
            return True
        # A title starts at the table's edge, or spans most of it.
        return groups[0].columns[0] > min(below) and len(groups[0].columns) <= len(below) / 2

    def _is_needed_by_next(self, row: int) -> bool:
        """Whether the next row repeats a name, or leaves a column's name to this one."""
        below = self._filled(row + 1)
        repeats = len({self._rows[row + 1][column] for column in below}) < len(below)
        return repeats or self._is_tied_to_next(row) or bool((self._ungrouped(row) - below) & self._filled(row + 2))
