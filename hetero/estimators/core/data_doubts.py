"""What the data alone give reason to say, whatever the method."""

import numpy as np

from hetero.arrays import Array
from hetero.data.layouts.opt_out import outside_doubts
from hetero.data.tables import OUTSIDE, Tables
from hetero.errors import DataWarning, HeteroWarning, IdentificationWarning, removal, setting
from hetero.estimators.core.problem import Problem
from hetero.model.formula import term_columns


def data_doubts(problem: Problem, *, has_random_tastes: bool) -> list[HeteroWarning]:
    tables, doubts = problem.tables, list[HeteroWarning](map(DataWarning, problem.encoding.doubts))
    if tables.outside is not None and problem.mean_utilities is None and (tables.records.row != OUTSIDE).all():
        doubts += map(DataWarning, outside_doubts(tables))
    if has_random_tastes and tables.weighs_occasions:
        doubts.append(
            IdentificationWarning(
                "A consumer's occasions have different weights, so a heavy one counts as several choices in what it "
                "says about that consumer's tastes. That tends to overstate the spreads. For those, give each "
                "consumer one weight."
            )
        )
    return doubts


def has_no_histories(tables: Tables) -> bool:
    return not _chooses_again(tables).any()


def has_few_histories(tables: Tables) -> bool:
    return bool(np.average(_chooses_again(tables), weights=tables.weights) < 0.5)


def _chooses_again(tables: Tables) -> Array:
    return np.bincount(tables.records.consumer, tables.records.times) > 1


def why_unbounded(problem: Problem, runaway: Array) -> str:
    """The end of a sentence about (Q,) coefficients without a finite estimate, and the way out."""
    tables, encoding, evaluated = problem.tables, problem.encoding, problem.encoding.evaluated(problem.tables)
    records = tables.records.take(tables.records.times * tables.weights[tables.records.consumer] > 0)
    was_chosen = evaluated.values[records.row[records.row != OUTSIDE]].any(axis=0)
    suspects = [*np.array(encoding.coefficient_names)[runaway], *encoding.references]
    for column, values, is_chosen in zip(evaluated.columns, evaluated.values.T, was_chosen, strict=True):
        name, *others = term_columns(column.term) or [""]
        if column.is_level and column.name in suspects and not is_chosen and not others:
            level = tables.products[name].iloc[np.argmax(values != 0)]
            role = ", the reference level" * (column.name in encoding.references)
            if name not in ("product", tables.product_column):
                remedy = f"Pool it with another level, or {removal(name, level)}"
            elif tables.sources:
                remedy = f"Leave it out of {setting('alternatives')}"
            else:
                remedy = f"To go on without it, {removal(tables.product_column, level)}"
            return f"nobody chose '{level}'{role}. {remedy}."
    return (
        "the term predicts some choices perfectly, or marks a product that nobody chose. Remove the term, or pool that "
        "product."
    )
