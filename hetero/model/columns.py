"""A formula evaluated on a table, with every level of every categorical."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import model_matrix
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from hetero.arrays import Array
from hetero.data.columns import complete, identifiers, numbers, where
from hetero.errors import DataError, ModelError, suggestion
from hetero.model.formula import NUMPY_FUNCTIONS, as_formula, parse, term_columns

_CONTEXT = {name: getattr(np, name) for name in NUMPY_FUNCTIONS}


class Column(NamedTuple):
    name: str
    term: Term
    is_level: bool  # one level of a categorical, which may serve as a reference
    numeric_part: frozenset[str]  # the term's numeric factors: {"price"} for price:C(firm)


class Evaluated(NamedTuple):
    columns: list[Column]
    values: Array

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


def evaluate(formula: str, frame: pd.DataFrame, option: str, hint: str = "", ones_for: str | None = None) -> Evaluated:
    """Every factor that reads the column `ones_for` counts as 1."""
    parsed = parse(formula, option)
    for name in parsed.columns:
        if name not in frame.columns:
            raise DataError(f"The {option} formula needs a column '{name}'. {suggestion(name, frame.columns)} {hint}")
    data = {name: _prepared(frame[name], name in parsed.labels) for name in parsed.columns}
    if ones_for is not None:
        replaced = {own.expr for term in parsed.terms for own in term.factors if ones_for in term_columns(Term([own]))}
        data |= dict.fromkeys(replaced, np.ones(len(frame)))
        terms = [
            Term([Factor(own.expr, eval_method="lookup") if own.expr in replaced else own for own in term.factors])
            for term in parsed.terms
        ]
        parsed = parsed._replace(terms=tuple(terms))
    try:
        with np.errstate(all="ignore"):
            matrix = model_matrix(
                as_formula(parsed),
                pd.DataFrame(data, index=pd.RangeIndex(len(frame))),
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
    for term, positions in spec.term_indices.items():
        factors = {factor.expr for factor in term.factors if factor.eval_method is not Factor.EvalMethod.LITERAL}
        for position in positions:
            name = spec.column_names[position]
            bad = ~np.isfinite(values[:, position])
            if bad.any():
                raise DataError(
                    f"The term '{name}' is not a finite number in {where(frame.iloc[:, 0], bad)}. "
                    "Change the term, or remove those records."
                )
            columns.append(Column(name, term, bool(factors & categorical), frozenset(factors - categorical)))
    return Evaluated(columns, values)


def _prepared(column: pd.Series, declared_label: bool) -> Array | pd.Categorical:
    """Numbers as floats and anything else as a categorical, with no missing value."""
    if pd.api.types.is_numeric_dtype(column) and not declared_label:
        return numbers(column)
    if not declared_label and not isinstance(column.dtype, pd.CategoricalDtype):
        # A stray word or a decimal comma must not turn prices into hundreds of dummies.
        looks_numeric = complete(column).astype(str).str.fullmatch(r"[^\w]*[0-9][0-9.,eE+\-\s]*[^\w+]*").to_numpy()
        if looks_numeric.mean() > 0.5:
            try:
                return numbers(column)
            except DataError as error:
                raise DataError(f"{error} Correct it, or write C({column.name}) if it is a category.") from None
    return pd.Categorical.from_codes(*identifiers(column))
