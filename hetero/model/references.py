"""The reference levels that a model states."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from hetero.errors import ModelError, setting, suggestion
from hetero.files.columns import as_text
from hetero.model.formula import term_columns
from hetero.model.formula_columns import Column
from hetero.model.term_names import stated_values


def by_column(reference: Mapping[str, object] | None) -> dict[str, object]:
    """A key may also be the term, as in C(brand)."""
    return {re.sub(r"^C\((.*)\)$", r"\1", str(key)).strip("`"): level for key, level in (reference or {}).items()}


def require_categorical(reference: Mapping[str, object], categories: Iterable[str]) -> None:
    known = sorted(categories)
    for column in reference:
        if column in known:
            continue
        hint = suggestion(column, known) if known else f"Write C({column}) in the formula."
        raise ModelError(f"{setting('reference')} names '{column}', which is no categorical of the model. {hint}")


def require_dropped(reference: Mapping[str, object], levels: list[Column], fixed: Mapping[str, float] | None) -> None:
    """`levels` are those of categoricals that have a coefficient."""
    for column, level in reference.items():
        names = [candidate.name for candidate in levels if term_columns(candidate.term) == (column,)]
        is_free = np.isnan(stated_values(fixed, names))
        of_level = [name for name in np.array(names)[is_free].tolist() if name.endswith(f"[{as_text(level)}]")]
        if not of_level:
            continue
        at_zero = setting("fixed", {**(fixed or {}), of_level[0]: 0})
        if not is_free.all():
            raise ModelError(
                f"A fixed level of '{column}' is its reference already. To hold '{level}' at zero too, set {at_zero}."
            )
        raise ModelError(
            f"'{column}' needs no reference level, since every level is measured against the outside good. To "
            f"measure them against '{level}', add 1 to utility. To hold it at zero, set {at_zero}."
        )
