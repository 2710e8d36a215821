"""Which columns the data can tell apart."""

import numpy as np
from scipy.linalg import solve_triangular

from hetero.arrays import Array
from hetero.errors import ModelError, listing
from hetero.model.formula_columns import Column

_UNEXPLAINED = 1e-11  # least share of a column's variance that the others must leave


class Collinear(ModelError):
    names: tuple[str, ...] = ()  # of the columns involved


def redundant(gram: Array, order: list[int]) -> dict[int, list[int]]:
    """The columns that earlier ones in `order` reproduce, each with those that do so (none if it is constant)."""
    spread = np.sqrt(np.maximum(np.diag(gram), 0))
    factor = np.zeros((len(order), len(order)))
    kept: list[int] = []
    found: dict[int, list[int]] = {}
    for column in order:
        if spread[column] == 0:
            found[column] = []
            continue
        known = factor[: len(kept), : len(kept)]
        correlations = gram[kept, column] / (spread[kept] * spread[column])
        row = solve_triangular(known, correlations, lower=True, check_finite=False) if kept else correlations
        if 1 - row @ row > _UNEXPLAINED:
            factor[len(kept), : len(kept) + 1] = [*row, np.sqrt(1 - row @ row)]
            kept.append(column)
        else:
            loadings = solve_triangular(known.T, row)
            found[column] = [other for other, loading in zip(kept, loadings, strict=True) if abs(loading) > 1e-4]
    return found


def require_independent(gram: Array, names: list[str], constant: str) -> None:
    """`constant` is the end of the message for a column that does not vary."""
    for column, others in redundant(gram, list(range(len(names)))).items():
        if not others:
            raise ModelError(f"The term '{names[column]}' {constant}")
        error = Collinear(
            f"The term '{names[column]}' is collinear with {listing(names[other] for other in others)}, so the data "
            "cannot tell their coefficients apart. Remove one of them."
        )
        error.names = tuple(names[position] for position in (column, *others))
        raise error


def identified_beside_fixed(
    gram: Array, columns: list[Column], preferred: list[bool], is_fixed: Array, constant: str
) -> list[int]:
    """A column whose coefficient is fixed may be collinear with any others. A fixed level is its term's reference."""
    free = np.flatnonzero(~is_fixed)
    for index in np.flatnonzero(is_fixed):
        require_independent(gram[np.ix_([index], [index])], [columns[index].name], constant)
    kept = identified_columns(
        gram[np.ix_(free, free)],
        [columns[position] for position in free],
        [preferred[position] for position in free],
        constant,
    )
    return sorted([*free[kept], *np.flatnonzero(is_fixed)])


def identified_columns(gram: Array, columns: list[Column], preferred: list[bool], constant: str) -> list[int]:
    """The columns left once each categorical has dropped the reference levels that it needs.

    A level gives way only to terms with the same numeric part. If product dummies also gave way to `size`, the
    coefficient on size would be an artefact of which dummy went, so that case is an error.
    """
    widths = [sum(other.term == column.term for other in columns) for column in columns]
    # Within a term the last level comes first, so that the first becomes the reference.
    ranked = sorted(range(len(columns)), key=lambda i: (columns[i].is_level, not preferred[i], widths[i], -i))
    references: set[int] = set()
    for part in {column.numeric_part for column in columns}:
        family = [index for index in ranked if columns[index].numeric_part == part]
        references |= {index for index in redundant(gram, family) if columns[index].is_level}
    surviving = {column.term for index, column in enumerate(columns) if index not in references}
    # A term with no level left goes through the check below, which names it.
    kept = [index for index, column in enumerate(columns) if index not in references or column.term not in surviving]
    require_independent(gram[np.ix_(kept, kept)], [columns[index].name for index in kept], constant)
    return kept
