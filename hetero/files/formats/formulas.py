"""Formulas that no spreadsheet program has computed, which would be read as blanks or zeros."""

import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from hetero.files.formats.compression import ZIP

Cell = tuple[int, int]  # row and column, from 0


def uncomputed_formulas(content: bytes, sheet: str) -> list[Cell]:
    """In reading order. Only .xlsx and .xlsm files are looked into."""
    if not content.startswith(ZIP):
        return []
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
        if "xl/workbook.xml" not in parts:
            return []
        book = ElementTree.fromstring(archive.read(parts["xl/workbook.xml"]))
        links = ElementTree.fromstring(archive.read(parts["xl/_rels/workbook.xml.rels"]))
        cells = archive.read(parts[_part_of(sheet, book, links)])
    if not re.search(rb"[<:]f[\s>/]", cells):  # most sheets have no formulas, and parsing is slow
        return []
    results = dict(_formula_results(cells))
    uncomputed = {cell for cell, result in results.items() if result is None}
    if any(map(_awaits_computation, book.iterfind("{*}calcPr"))):
        # Its writer may have put in zeros until then. Among other results, a 0 is real.
        computed_columns = {column for (_, column), result in results.items() if result not in (None, "", "0")}
        uncomputed |= {(row, column) for row, column in results if column not in computed_columns}
    return sorted(uncomputed)


def cell_name(cell: Cell) -> str:
    """As a spreadsheet shows it, such as AB12."""
    row, column = cell
    letters = ""
    rest = column + 1
    while rest:
        rest, letter = divmod(rest - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row + 1}"


def _awaits_computation(settings: ElementTree.Element) -> bool:
    """XlsxWriter asks for one, except in its manual mode, which only its fixed calcId tells from Excel's."""
    is_left_manual = settings.get("calcOnSave") == "0" and settings.get("calcId") == "124519"
    return settings.get("fullCalcOnLoad") in ("1", "true") or is_left_manual


def _part_of(sheet: str, book: ElementTree.Element, links: ElementTree.Element) -> str:
    entry = next(element for element in book.iterfind("{*}sheets/{*}sheet") if element.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    target = next(relation.attrib["Target"] for relation in links if relation.get("Id") == link)
    return "xl/" + target.lower().removeprefix("/").removeprefix("xl/")


def _formula_results(cells: bytes) -> Iterator[tuple[Cell, str | None]]:
    """A row or cell that does not state its place follows the one before."""
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(cells)):
        if not element.tag.endswith("}row"):
            continue
        row = int(element.get("r", row + 2)) - 1
        column = -1
        for cell in element:
            column = _column_of(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            if cell.find("{*}f") is not None:
                yield (row, column), _result(cell)
        element.clear()


def _column_of(name: str) -> int:
    number = 0
    for letter in name.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _result(cell: ElementTree.Element) -> str | None:
    if (text := cell.find("{*}is")) is not None:
        return "".join(text.itertext())
    value = cell.findtext("{*}v")
    return None if value == "" and cell.get("t") != "str" else value  # only a formula of text can give ""
