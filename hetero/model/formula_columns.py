"""A formula evaluated on a table, with every level of every categorical."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, model_matrix
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from hetero.arrays import Array
from hetero.compute.memory import fits_in_memory, memory_limit
from hetero.errors import DataError, ModelError, listing, setting, suggestion
from hetero.files.columns import FLAGS, complete, flags, holds_durations, identifiers, numbers, positions_in, where
from hetero.model.formula import NUMPY_FUNCTIONS, Parsed, as_computed, habit_column, habit_name, parse, term_columns

MOST_COLUMNS = 5000
_COPIES = 6  # of the columns, while a fit is set up
_CLOCK = r"(?i)(-?\d+ days?,? \+?)?\d+:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?|PT(\d+[HMS])+"
_CONTEXT = {name: getattr(np, name) for name in NUMPY_FUNCTIONS}


class Column(NamedTuple):
    name: str
    term: Term
    is_level: bool  # one level of a categorical, which may serve as a reference
    numeric_part: frozenset[str]  # the term's numeric factors: {"price"} for price:C(firm)


class Evaluated(NamedTuple):
    columns: list[Column]
    values: Array
    categories: frozenset[str]  # the table's columns that were read as labels

    def select(self, names: tuple[str, ...]) -> Array:
        """The named columns; a level that does not occur is all zeros."""
        position = {column.name: index for index, column in enumerate(self.columns)}
        selected = np.zeros((len(self.values), len(names)))
        for index, name in enumerate(names):
            if name in position:
                selected[:, index] = self.values[:, position[name]]
        return selected

    def unseen(self, seen: frozenset[str]) -> dict[str, Array]:
        """For each level that is not in `seen`, the rows that have it."""
        named = zip(self.columns, self.values.T, strict=True)
        return {column.name: values != 0 for column, values in named if column.name not in seen and values.any()}

    @property
    def nonzero_names(self) -> frozenset[str]:
        return frozenset(self.unseen(frozenset()))

    def require_seen(self, seen: frozenset[str], table: pd.DataFrame) -> None:
        for name, rows in self.unseen(seen).items():
            raise DataError(
                f"The level '{name}' in {where(table.iloc[:, 0], rows)} was not in the data that the model was fitted "
                "to, so it has no coefficient. Remove those records, or refit with them."
            )


def evaluate(
    formula: str,
    table: pd.DataFrame,
    option: str,
    hint: str = "",
    *,
    categories: frozenset[str] | None = None,
    ones_for: str | None = None,
    first: Mapping[str, object] | None = None,
) -> Evaluated:
    """Every factor that reads the column `ones_for` counts as 1. `first` maps columns to the level to put first.

    With a fit's `categories`, each column is read as it was in that fit, whichever of its values this table has.
    The flags of last(column) are a column of that name. A table without it is seen by a consumer who is loyal to none.
    """
    parsed = parse(formula, option)
    for name in parsed.columns:
        if name not in table.columns:
            raise DataError(f"The {option} formula needs a column '{name}'. {suggestion(name, table.columns)} {hint}")
    if categories is None:
        categories = frozenset(name for name in parsed.columns if name in parsed.labels or _holds_labels(table[name]))
    data: dict[str, Any] = {
        name: _as_labels(table[name], (first or {}).get(name)) if name in categories else _as_amounts(table[name])
        for name in parsed.columns
    }
    _require_room(parsed, data, len(table), option)
    given = _given_factors(parsed, table, ones_for)
    data |= given

    def computed_factor(factor: Factor) -> Factor:
        return Factor(factor.expr, eval_method="lookup") if factor.expr in given else as_computed(factor)

    as_written = {Term(map(computed_factor, term.factors)): term for term in parsed.terms}
    try:
        with np.errstate(all="ignore"):
            matrix = model_matrix(
                Formula(list(as_written), _ordering="none"),
                pd.DataFrame(data, index=pd.RangeIndex(len(table))),
                context=_CONTEXT,
                ensure_full_rank=False,
                na_action="ignore",
                output="numpy",
            )
        values = np.asarray(matrix, dtype=float)
    except (FormulaicError, TypeError, ValueError) as error:
        raise ModelError(f"Cannot evaluate the {option} formula '{formula}': {str(error).splitlines()[0]}") from None

    spec = matrix.model_spec
    categorical = {expr for expr, (kind, _) in spec.encoder_state.items() if kind is Factor.Kind.CATEGORICAL}
    columns = []
    for computed, positions in spec.term_indices.items():
        term = as_written[computed]
        spelling = {
            factor.expr: written.expr
            for factor, written in zip(computed.factors, term.factors, strict=True)
            if factor.eval_method is not Factor.EvalMethod.LITERAL
        }
        numeric = frozenset(written for expression, written in spelling.items() if expression not in categorical)
        for position in positions:
            name = spec.column_names[position]
            for expression, written in spelling.items():
                name = name.replace(expression, written)
            bad = ~np.isfinite(values[:, position])
            if bad.any():
                raise DataError(
                    f"The term '{name}' is not a finite number in {where(table.iloc[:, 0], bad)}. "
                    "Change the term, or remove those records."
                )
            columns.append(Column(name, term, len(numeric) < len(spelling), numeric))
    return Evaluated(columns, values, categories)


def without_first_levels(evaluated: Evaluated) -> list[int]:
    """The columns to keep, if each categorical's first level is its reference."""
    terms = [column.term for column in evaluated.columns]
    return [
        index
        for index, column in enumerate(evaluated.columns)
        if not column.is_level or terms.index(column.term) < index
    ]


def _given_factors(parsed: Parsed, table: pd.DataFrame, ones_for: str | None) -> dict[str, Array]:
    """The values of those that need no computing, by their spelling."""
    given = {}
    for factor in (factor for term in parsed.terms for factor in term.factors):
        if (column := habit_column(factor)) is not None:
            name = habit_name(column)
            given[factor.expr] = table[name].to_numpy(dtype=float) if name in table else np.zeros(len(table))
        elif ones_for in term_columns(Term([factor])):
            given[factor.expr] = np.ones(len(table))
    return given


def _require_room(parsed: Parsed, data: dict[str, Any], rows: int, option: str) -> None:
    levels = {name: len(column.categories) for name, column in data.items() if isinstance(column, pd.Categorical)}
    widths = {term: _width(term, levels) for term in parsed.terms}
    total = sum(widths.values())
    widest = max(widths, key=widths.__getitem__)
    needed = 8 * _COPIES * rows * total
    if total > MOST_COLUMNS or not fits_in_memory(needed):
        raise ModelError(
            f"The {option} formula makes {total:,} columns, {widths[widest]:,} of them for '{widest}', which need "
            f"about {needed / 1e9:,.1f} GB. The limits are {MOST_COLUMNS:,} columns, and {memory_limit()}. Pool "
            "rare levels or, with instruments, move the term to absorb."
        )


def _width(term: Term, levels: dict[str, int]) -> int:
    """A categorical that is only compared with a label makes one column."""
    whole = (
        factor
        for factor in term.factors
        if factor.eval_method is Factor.EvalMethod.LOOKUP or factor.expr.startswith("C(")
    )
    return math.prod(
        levels.get(name, 1)
        for factor in whole
        if not re.search("[=<>]", factor.expr)
        for name in term_columns(Term([factor]))
    )


def _holds_flags(column: pd.Series) -> bool:
    return all(str(value).strip().lower() in FLAGS for value in complete(column).unique())


def _holds_labels(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if pd.api.types.is_numeric_dtype(column) or holds_durations(column) or _holds_flags(column):
        return False
    _refuse_times(column)
    # A stray word or a decimal comma must not turn prices into hundreds of dummies.
    return not column.astype(str).str.fullmatch(r"[^\w]*[0-9][0-9.,eE+\-\s]*[^\w+]*").mean() > 0.5


def _refuse_times(column: pd.Series) -> None:
    """They would become one dummy each, or a slope in a unit that nobody chose."""
    is_date = column.dtype.kind == "M" or pd.api.types.infer_dtype(column) in ("date", "datetime", "period")
    if is_date or pd.Series(column.unique()).astype(str).str.fullmatch(_CLOCK).mean() > 0.5:
        kind, unit = ("dates", "days since some start") if is_date else ("times", "minutes")
        raise DataError(
            f"Column '{column.name}' holds {kind} such as {listing(column.iloc[:1])}. For one slope, convert it to a "
            f"number, such as {unit}. For one coefficient each, write C({column.name})."
        )


def _as_amounts(column: pd.Series) -> Array:
    if pd.api.types.is_numeric_dtype(column) or holds_durations(column):
        return numbers(column)
    if _holds_flags(column):
        return flags(column).astype(float)
    try:
        return numbers(column.astype(object))
    except DataError as error:
        raise DataError(f"{error} Correct it, or write C({column.name}) if it is a category.") from None


def _as_labels(column: pd.Series, first: object | None) -> pd.Categorical:
    codes, labels = identifiers(column, as_declared=True)
    if labels.dtype.kind == "f":  # so that level 1 has one name, with or without 1.5 beside it
        labels = pd.Index([int(label) if label.is_integer() else label for label in labels], dtype=object)
    levels = pd.Categorical.from_codes(codes, labels)
    if first is None:
        return levels
    if (place := positions_in(labels, pd.Index([first]))[0]) < 0:
        raise ModelError(
            f"{setting('reference')} names the level '{first}', which '{column.name}' lacks. "
            + suggestion(first, labels)
        )
    return levels.reorder_categories(labels[[place]].append(labels.delete(place)))
