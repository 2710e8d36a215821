"""From a file's cells to numbers, dates and text. Ids such as 007, and a brand called NA, stay text."""

import datetime
import re
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow

from hetero.errors import DataError, setting, suggestion
from hetero.files.columns import MISSING, as_text, where
from hetero.files.dates import ORDERS, date_readings, usual_order
from hetero.files.plain_numbers import PlainNumbers, plain_numbers

Levels = Callable[[str], Collection[str]]  # of a column, by its name: the labels that a fit knows it to hold

FORMULA = r"\s*[=+\-@]"  # how text begins that a spreadsheet runs, unless an apostrophe comes first
_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₺₪₱]|kr\.?|Rs\.?|zł|Kč|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN)"
_GAPS = " \u00a0\u202f\u2009'\u2019"


def _pattern(decimal: str, groups: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groups}{_GAPS}][0-9]{{3}})+)"
    return rf"[+-]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+|%)?"


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass(frozen=True)
class Spelling:
    """What the user says of a file, named `origin`. None leaves it to the file."""

    origin: str
    decimal: str | None
    dates: str | None

    def __post_init__(self) -> None:
        if self.decimal not in (None, *_NUMBERS):
            raise DataError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.dates not in (None, "text", *ORDERS):
            raise DataError(f"There is no dates={self.dates!r}. {suggestion(self.dates, [*ORDERS, 'text'])}")


class _TypedColumn:
    """Its distinct values, and each way in which all of them can be read."""

    def __init__(self, cells: pd.Series, spelling: Spelling) -> None:
        self.cells = cells
        self._codes, uniques = pd.factorize(cells)
        kinds = {type(cell) for cell in uniques if cell != ""} if cells.dtype == object else set()
        self.native = bool(kinds) and str not in kinds
        self._labels = pd.Series([_native(cell) for cell in uniques] if self.native else map(_as_written, uniques))
        values = self._labels[~self._labels.isin(MISSING)]
        # In a spreadsheet's column that also holds text, only the text has a spelling to read.
        exact = [code for code in values.index if type(uniques[code]) in (int, float)] if kinds else []
        self._text = values.drop(exact)
        is_open = not (self.native or values.empty)
        self.dates = date_readings(values) if is_open and not exact and spelling.dates != "text" else {}
        readings = _number_readings(self._text) if is_open and not self.dates else {}
        self.numbers = {mark: written.reindex(values.index).fillna(values) for mark, written in readings.items()}

    @property
    def shown_mark(self) -> str | None:
        """The decimal mark that it proves. Codes that stay text prove nothing."""
        if len(self.numbers) != 1:
            return None
        ((mark, written),) = self.numbers.items()
        return None if written.str.match(r"0[0-9]").any() else mark

    def likely_marks(self, shown: set[str], delimiter: str | None) -> set[str]:
        """Where the file's other columns show the marks `shown`. Empty if that is too little to go by."""
        if self._text.str.contains(",").any():
            return shown
        if shown == {","}:  # between commas, "1,2" is as likely a list as a number
            return set() if delimiter == "," else shown
        # Where semicolons part the columns, 1.234 is as likely a thousand as a fraction.
        return set() if (delimiter == ";" and shown != {"."}) or self._has_thousands() else {"."}

    def _has_thousands(self) -> bool:
        """Beside 950, nobody writes a fraction as 1.200, and 1.234 is an unlikely one."""
        written = self.numbers["."][self._text.index].str.rstrip("%")
        dotted = written.str.contains(".", regex=False)
        if dotted.all() or not dotted.any() or written.str.contains("[eE]").any():
            return False
        sizes = written.astype(float).abs()
        return bool(written[dotted].str.endswith("0").any() or sizes[~dotted].max() > 2 * sizes[dotted].max())

    @property
    def usual_orders(self) -> set[str]:
        return usual_order(self._text, self.dates)

    def expanded(self, values: pd.Series) -> pd.Series:
        return values.reindex(self._labels.index).iloc[self._codes].set_axis(self.cells.index)

    def as_it_is(self) -> pd.Series:
        labels = self._labels[self._labels != ""].infer_objects()
        labels = labels if self.native else labels.map(unescaped)
        return self.expanded(
            pd.to_datetime(labels)
            if labels.map(lambda label: isinstance(label, datetime.date)).all() and len(labels)
            else labels
        )

    def ambiguous(self, readings: dict[str, pd.Series]) -> str:
        """Names a cell on which they differ."""
        table = pd.DataFrame(readings)
        first = table.index[table.nunique(axis=1) > 1][0]
        return f"'{self._labels[first]}' in {where(self.cells, self._codes == first)}"


def unescaped(text: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running it, as in the files that the commands write."""
    return text[1:] if re.match(f"'{FORMULA}[^']*$", text) else text


def _as_levels(cells: pd.Series, levels: Collection[str]) -> pd.Series | None:
    """As text, if a cell is one of the `levels` that would otherwise become something else, as 70% becomes 0.7."""
    if not levels:
        return None
    codes, uniques = pd.factorize(cells)
    labels = [_level_of(cell, levels) for cell in uniques]
    if not any(label in levels and not re.fullmatch("0|[1-9][0-9]*", label) for label in labels):
        return None
    return pd.Series([label or None for label in labels]).iloc[codes].set_axis(cells.index)


def _level_of(cell: object, levels: Collection[str]) -> str:
    """A spreadsheet holds what was typed as 70% or TRUE by its value."""
    text = unescaped(_as_written(cell)).removesuffix("T00:00:00")
    if isinstance(cell, str) or text in levels:
        return text
    alike = [level for level in levels if level.lower() == text.lower() or _value(level) == cell]
    return alike[0] if len(alike) == 1 else text


@lru_cache(maxsize=1000)
def _value(level: str) -> object:
    readings = _number_readings(pd.Series([level]))
    return _as_numbers(next(iter(readings.values()))).iloc[0] if readings else None


def _native(cell: object) -> object:
    return (
        int(cell)
        if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53)
        else cell
    )


def _as_written(cell: object) -> str:
    return cell.isoformat() if isinstance(cell, datetime.date) else as_text(cell)


def _number_readings(values: pd.Series) -> dict[str, pd.Series]:
    """By decimal mark: the values as Python writes numbers, but with any percent sign."""
    if values.empty:
        return dict.fromkeys(_NUMBERS, values)
    if not re.search("[0-9]", values.iloc[0]):
        return {}
    if not values.str.fullmatch(r"[-+0-9.,eE]+").all():
        values = values.str.replace("\u2212", "-").str.replace(r"^\((.*)\)$", r"-\1", regex=True)
        values = values.str.replace(rf"^([+-]?){_CURRENCY}[{_GAPS}]?|[{_GAPS}]?{_CURRENCY}$", r"\1", regex=True)
        values = values.str.replace(rf"[{_GAPS}]%", "%", regex=True)
    return {
        decimal: values.str.replace(f"[{'.,'.replace(decimal, '')}{_GAPS}]", "", regex=True).str.replace(",", ".")
        for decimal, pattern in _NUMBERS.items()
        if values.str.fullmatch(pattern).all()
    }


def _as_numbers(written: pd.Series) -> pd.Series:
    """Or as text, where two ids would become one or lose digits."""
    percent = written.str.endswith("%")
    digits = written.where(~percent, written.str.rstrip("%") + "e-2")
    is_whole = digits.str.fullmatch(r"[+-]?[0-9]+").all()
    if digits.str.match(r"0[0-9]").any() or (is_whole and digits.str.len().max() > 15):
        return digits
    parsed = pd.Series(digits.to_numpy(dtype=str).astype(np.int64 if is_whole else float), written.index)
    if parsed.abs().max() >= 2**53 and digits.str.fullmatch(r"[+-]?[0-9]+(?:\.0*)?").all():
        return digits.str.replace(r"\.0*$", "", regex=True)  # beside a blank, some programs write ids as 12.0
    return parsed if parsed.nunique() == digits.nunique() else digits


def _settled(readings: dict[str, pd.Series], preferences: list[set[str]]) -> pd.Series | None:
    """The reading that the first helpful preference leaves."""
    for allowed in [set(readings), *preferences]:
        left = [values for key, values in readings.items() if key in allowed]
        if left and all(reading.equals(left[0]) for reading in left):
            return left[0]
    return None


def typed_columns(
    cells: pd.DataFrame, spelling: Spelling, delimiter: str | None, levels: Levels | None = None
) -> pd.DataFrame:
    """A column that can be read in two ways follows the file's other columns."""
    by_column = [written for _, written in cells.items()]
    with ThreadPoolExecutor(pyarrow.cpu_count()) as pool:  # Arrow releases the interpreter's lock
        plain = list(pool.map(plain_numbers, by_column))
    columns = {
        name: numbers or _TypedColumn(written, spelling)
        for name, written, numbers in zip(cells.columns, by_column, plain, strict=True)
    }
    marks = {mark for column in columns.values() if (mark := column.shown_mark)}
    guessed = [column for column in columns.values() if isinstance(column, _TypedColumn)]
    orders = {order for column in guessed if len(column.dates) == 1 for order in column.dates}
    typed = {}
    for name, column in columns.items():
        if levels is not None and (labels := _as_levels(cells[name], levels(name))) is not None:
            typed[name] = labels
        elif isinstance(column, PlainNumbers):
            typed[name] = column.values
        elif column.numbers:
            is_open = not spelling.decimal and _settled(column.numbers, []) is None
            stated = column.likely_marks(marks, delimiter) if is_open else {spelling.decimal or "."}
            if (written := _settled(column.numbers, [stated])) is None:
                raise DataError(
                    f"Column '{name}' of {spelling.origin} holds {column.ambiguous(column.numbers)}, which may be a "
                    f"fraction or a thousand. State the decimal mark, as in {setting('decimal', ',')}."
                )
            typed[name] = column.expanded(_as_numbers(written))
        elif column.dates:
            if spelling.dates not in (None, *column.dates):
                raise DataError(
                    f"Column '{name}' of {spelling.origin} holds dates such as '{column.cells.max()}' that are "
                    f"{' or '.join(column.dates)}, and not {spelling.dates}. Change {setting('dates')}, or leave it "
                    "unset."
                )
            likely = [{spelling.dates}] if spelling.dates else [orders, column.usual_orders]
            if (days := _settled(column.dates, likely)) is None:
                example = setting("dates", next(iter(column.dates)))
                raise DataError(
                    f"Column '{name}' of {spelling.origin} holds {column.ambiguous(column.dates)}, which may be "
                    f"{' or '.join(column.dates)}. State which, or 'text', as in {example}."
                )
            typed[name] = column.expanded(days)
        else:
            typed[name] = column.as_it_is()
    return pd.DataFrame(typed, cells.index, copy=False)
