"""The rows of a table that `--where` keeps. Conditions arrive in study files, so they are interpreted and never run."""

import ast
import operator
import re
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import DataError, ModelError, listing, suggestion
from hetero.files.column_names import name_in
from hetero.files.columns import as_text, holds_durations, numbers
from hetero.files.labels import composed

_ORDERINGS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_WORDS = {"&": " and ", "|": " or ", "~": " not ", "!": " not ", "=": "==", "&&": " and ", "||": " or "}
_TOKEN = r"""`([^`]+)`|"[^"]*"|'[^']*'|[<>=!]=|&&?|\|\|?|[~!=]"""
_EXAMPLE = "PURPOSE in (1, 3) and mode != 'bus'"
_LONGEST = 10_000


def kept_rows(frame: pd.DataFrame, condition: str) -> Array:
    """A missing value equals nothing, and is neither larger nor smaller than anything."""
    kept = _Condition(frame, condition).holds()
    if not kept.any():
        raise DataError(f'No row meets --where "{condition}". Loosen it.')
    return kept


class _Condition:
    def __init__(self, frame: pd.DataFrame, text: str) -> None:
        self._frame = frame
        self._text = text
        self._quoted = dict[str, str]()
        self._refusal = ModelError(
            f'Cannot read --where "{text[:200]}". It compares columns with values or with one another, as in '
            f'"{_EXAMPLE}". Put a name with spaces or signs in backticks.'
        )

    def holds(self) -> Array:
        if len(self._text) > _LONGEST:
            raise self._refusal
        try:
            return self._truth(ast.parse(re.sub(_TOKEN, self._as_python, self._text).strip(), mode="eval").body)
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise (error if isinstance(error, DataError | ModelError) else self._refusal) from None

    def _as_python(self, token: re.Match[str]) -> str:
        """As words, & and | bind more loosely than comparisons, which is what people mean."""
        if token[1] is None:
            return _WORDS.get(token[0], token[0])
        self._quoted[alias := f"_quoted_{len(self._quoted)}"] = token[1]
        return alias

    def _truth(self, node: ast.expr) -> Array:
        match node:
            case ast.BoolOp(op=joint, values=parts):
                return reduce(operator.and_ if isinstance(joint, ast.And) else operator.or_, map(self._truth, parts))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return ~self._truth(operand)
            case ast.Compare(left=first, ops=relations, comparators=others):
                return reduce(operator.and_, map(self._compared, [first, *others], relations, others))
        raise self._refusal

    def _operand(self, node: ast.expr) -> Any:
        name = ast.unparse(node)
        if not isinstance(node, ast.Name | ast.Attribute):  # price.heinz is a name too
            return ast.literal_eval(node)
        name = name_in(self._frame, self._quoted.get(name, name))
        if name not in self._frame.columns:
            raise DataError(
                f"--where needs a column '{name}'. {suggestion(name, self._frame.columns)} Text goes in quotes."
            )
        column = self._frame[name]
        if holds_durations(column):
            return pd.Series(numbers(column.dropna()), column.dropna().index, name=name).reindex(column.index)
        return column.astype(object).infer_objects() if isinstance(column.dtype, pd.CategoricalDtype) else column

    def _compared(self, left: ast.expr, relation: ast.cmpop, right: ast.expr) -> Array:
        sides = self._operand(left), self._operand(right)
        column, other = sides if isinstance(sides[0], pd.Series) else sides[::-1]
        if not isinstance(column, pd.Series) or isinstance(relation, ast.Is | ast.IsNot):
            raise self._refusal
        try:
            if type(relation) in _ORDERINGS:
                return _ORDERINGS[type(relation)](*sides).fillna(False).to_numpy(dtype=bool)
            return _equal(column, other) != isinstance(relation, ast.NotEq | ast.NotIn)
        except TypeError:
            raise DataError(
                f"--where cannot compare '{column.name}', which holds values such as {listing(column.dropna()[:1])}, "
                f"with {ast.unparse(right if column is sides[0] else left)}. Text goes in quotes, and numbers do not."
            ) from None


def _equal(column: pd.Series, other: Any) -> Array:
    if isinstance(other, pd.Series):
        return (column == other).fillna(False).to_numpy(dtype=bool)
    values = list(other) if isinstance(other, list | tuple | set) else [other]
    if column.dtype.kind == "M":
        return column.isin(pd.to_datetime([str(value) for value in values])).to_numpy()
    if pd.api.types.is_numeric_dtype(column):
        if any(isinstance(value, str) for value in values):
            raise TypeError
        return column.isin(values).to_numpy(dtype=bool)
    codes, labels = pd.factorize(column)
    texts = [composed(as_text(label)) for label in labels]
    for value in (value for value in values if composed(as_text(value)) not in texts):
        # A misspelt label would keep every row, or none, without a word.
        raise DataError(f"--where names {value!r}, which '{column.name}' never holds. {suggestion(value, texts)}")
    wanted = {composed(as_text(value)) for value in values}
    return np.array([*(text in wanted for text in texts), False])[codes]
