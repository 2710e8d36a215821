"""The reference levels that a model states."""

import re
from collections.abc import Iterable, Mapping

from hetero.errors import ModelError, setting, suggestion
from hetero.files.columns import as_text
from hetero.model.formula import term_columns
from hetero.model.formula_columns import Column


def by_column(reference: Mapping[str, object] | None) -> dict[str, object]:
    """A key may also be the term, as in C(brand)."""
    return {re.sub(r"^C\((.*)\)$", r"\1", str(key)).strip("`"): level for key, level in (reference or {}).items()}


def require_categorical(reference: Mapping[str, object], categories: Iterable[str]) -> None:
    known = sorted(categories)
    for column in (own for own in reference if own not in known):
        hint = suggestion(column, known) if known else f"Write C({column}) in the formula."
        raise ModelError(f"{setting('reference')} names '{column}', which is no categorical of the model. {hint}")


def require_dropped(reference: Mapping[str, object], estimated: list[Column]) -> None:
    """`estimated` are the levels of categoricals that have a coefficient."""
    for column, level in reference.items():
        alone = (own.name for own in estimated if term_columns(own.term) == (column,))
        if own := [name for name in alone if name.endswith(f"[{as_text(level)}]")]:
            raise ModelError(
                f"'{column}' needs no reference level, since every level is measured against the outside good. To "
                f"measure them against '{level}', add 1 to utility. To hold it at zero, set "
                f"{setting('fixed', {own[0]: 0})}."
            )
