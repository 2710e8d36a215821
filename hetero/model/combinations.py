"""Whether the fitted data determine the choice among new products.

A level is dropped as a reference because, in the fitted data, other columns reproduce it. If new products break that
relation, as when an attribute that only one brand had appears on another, their utilities depend on which level went.
"""

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from hetero.arrays import Array, segment_ids
from hetero.data.tables import Tables
from hetero.errors import DataError, listing
from hetero.model.encoding import Encoding, from_origin, variation
from hetero.model.formula import habit_name, parse, term_habits
from hetero.model.formula_columns import evaluate
from hetero.model.habit import situations_of
from hetero.model.model import habit_columns, residual_names, whole_utility

_ROUNDING = 1e-6


def require_determined(encoding: Encoding, fitted: Tables, products: pd.DataFrame, market_starts: Array) -> None:
    """Raises unless the fit determines the differences of utility within each market of `products`.

    Their ids are the index if that is named 'product', and otherwise that column.
    """
    if (found := fixed_relations(encoding, fitted)) is None:
        return
    names = (*encoding.utility_terms, *encoding.references)
    relations, is_of_habit = found
    products = products.assign(**dict.fromkeys(residual_names(encoding.model), 0.0))  # no level gave way to them
    evaluated = evaluate(whole_utility(encoding.model), products, "utility", categories=encoding.categories)
    evaluated.require_seen(encoding.seen, products)
    if habits := habit_columns(encoding.model):  # any product may have been bought last
        loyal = products.assign(**dict.fromkeys(map(habit_name, habits), 1.0))
        evaluated = evaluate(whole_utility(encoding.model), loyal, "utility", categories=encoding.categories)
    values = evaluated.select(names)
    gaps = from_origin(values @ relations, market_starts, encoding.has_outside)
    gaps[:, is_of_habit] = values @ relations[:, is_of_habit]  # its rivals then have none of those terms
    sizes = (np.abs(values) @ np.abs(relations)).max(axis=0)
    broken = np.argwhere(np.abs(gaps) > _ROUNDING * sizes)
    if not len(broken):
        return

    row, relation = broken[0]
    ids = products.index if products.index.name == "product" else pd.Index(products["product"])

    def described(row: int) -> str:
        involved = (values[row] != 0) & (np.abs(relations).sum(axis=1) > 0)
        levels = [name for name in np.array(names)[involved] if name != "Intercept"]
        return f"{listing([ids[row]])} (with {listing(levels)})"

    other = "the outside good"
    if is_of_habit[relation]:
        other = "its rivals once it was bought last"
    elif not encoding.has_outside:
        market = segment_ids(market_starts)
        rivals = np.flatnonzero(market == market[row])
        other = described(rivals[gaps[rivals, relation].argmin()])
    raise DataError(
        f"The fit cannot compare product {described(row)} with {other}. Its data never had those levels together, so "
        "it cannot tell their effects apart. Use combinations of levels that the data have, or refit with these."
    )


def _ordinary_references(encoding: Encoding) -> int:
    """At least this many levels are dropped on any data, since a categorical's levels sum to one."""
    terms = parse(encoding.model.utility, "utility").terms
    n_categoricals = sum(_is_categorical(term, encoding.categories) for term in terms)
    if encoding.has_outside and "Intercept" not in encoding.terms:
        n_categoricals -= 1  # one of them stands in for the intercept
    n_fixed = np.count_nonzero(~np.isnan(encoding.fixed_values) & encoding.is_utility)  # each may serve as a reference
    return max(n_categoricals - int(n_fixed), 0)


def _is_categorical(term: Term, categories: frozenset[str]) -> bool:
    spellings = {spelling for name in categories for spelling in (name, f"C({name})", f"C(`{name}`)")}
    return len(term.factors) == 1 and term.factors[0].expr in spellings


def fixed_relations(encoding: Encoding, fitted: Tables) -> tuple[Array, Array] | None:
    """(terms + references, references) weights of the sums of columns that never vary within a fitted choice set.

    Then flags of the references that are terms of habit. None if no product could break them.
    """
    if len(encoding.references) <= _ordinary_references(encoding):
        return None
    if habit_columns(encoding.model):
        fitted = situations_of(encoding.model, fitted, fitted.records).tables
    names = (*encoding.utility_terms, *encoding.references)
    n_terms = len(encoding.utility_terms)
    evaluated = encoding.evaluated(fitted)
    differences = from_origin(evaluated.select(names), fitted.market_starts, encoding.has_outside)
    gram, _ = variation(differences, fitted)
    numeric_part = {column.name: column.numeric_part for column in evaluated.columns}
    free = np.flatnonzero(np.isnan(encoding.fixed_values[:n_terms]))
    relations = np.zeros((len(names), len(encoding.references)))
    relations[n_terms:] = np.eye(len(encoding.references))
    # As in `identified_columns`, a level gave way only to free terms with the same numeric part.
    for part in {numeric_part[name] for name in encoding.references}:
        kept = [term for term in free if numeric_part[names[term]] == part]
        dropped = np.flatnonzero([numeric_part[name] == part for name in encoding.references])
        loadings = np.linalg.solve(gram[np.ix_(kept, kept)], gram[np.ix_(kept, n_terms + dropped)])
        relations[np.ix_(kept, dropped)] = -np.where(np.abs(loadings) > 1e-9, loadings, 0.0)
    of_habit = {column.name for column in evaluated.columns if term_habits(column.term)}
    return relations, np.array([name in of_habit for name in encoding.references])
