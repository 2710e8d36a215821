"""What the data alone give reason to say, whatever the method."""

from functools import partial

import numpy as np

from hetero.arrays import Array
from hetero.data.layouts.opt_out import outside_doubts
from hetero.data.layouts.shelf import doubts_of_guesses
from hetero.data.tables import OUTSIDE, Tables
from hetero.errors import DataWarning, HeteroWarning, IdentificationWarning, listing, removal, setting
from hetero.estimators.core.problem import Problem, TermBounds
from hetero.estimators.core.products.rare import product_terms
from hetero.files.column_names import folded
from hetero.inference.extreme_consumers import Extreme, extreme_consumers
from hetero.likelihood.maximize import Bounds
from hetero.model.formula import term_columns
from hetero.model.model import Model, habit_columns, inverts_shares
from hetero.model.nesting import nest_columns
from hetero.results.contract import Findings
from hetero.results.history.lags import lag_doubts
from hetero.results.history.shuffling import habit_doubts

_FEW_FOR_HABIT = 20  # choices
_MOST_DISPERSION = 2.0


def data_doubts(problem: Problem, *, has_random_tastes: bool) -> list[HeteroWarning]:
    tables = problem.tables
    doubts = list[HeteroWarning](map(DataWarning, problem.encoding.doubts))
    doubts += purchase_doubts(problem.encoding.model, tables)
    lags = lag_doubts(problem.encoding.model, tables)
    doubts += lags
    if not lags and not habit_columns(problem.encoding.model):
        doubts += habit_doubts(tables, partial(_logit_utilities, problem))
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


def allocation_doubts(findings: Findings) -> list[HeteroWarning]:
    """A hundred points that someone divides at one stroke say less about them than a hundred choices would."""
    tables = findings.tables
    tastes = findings.tastes
    if not (tables.is_allocated and findings.response is not None and len(tastes.shares) > 1):
        return []
    occasions = tables.occasions()
    offers = tables.alternatives(occasions)
    probabilities = tastes.probabilities(tables, offers)
    expected = occasions.times[offers.occasion_numbers()] * probabilities
    observed = np.bincount(tables.chosen_alternatives(), tables.records.times, len(expected))
    weights = tables.weights[offers.consumer]
    dispersion = weights @ (observed - expected) ** 2 / (weights @ (expected * (1 - probabilities)))
    if not dispersion > _MOST_DISPERSION:
        return []
    message = (
        f"The counts stray from this fit with {dispersion:.1f} times the variance of so many independent choices. So "
        "one occasion says too much about its consumer, which overstates the spreads. Divide the counts by that number."
    )
    return [IdentificationWarning(message)]


def _logit_utilities(problem: Problem) -> Array:
    encoding = problem.encoding
    return encoding.attribute_values(problem.tables) @ (problem.logit[: len(encoding.terms)] / encoding.scale)


def purchase_doubts(model: Model, tables: Tables) -> list[DataWarning]:
    """What a filled shelf and pooled products mean for a fit."""
    # The inversion leaves out the offers that did not sell, and with them every guessed price.
    doubts = [] if inverts_shares(model) else doubts_of_guesses(tables.guessed)
    of_nests = () if model.nests is None else nest_columns(model.nests)
    for name in tables.mixed_columns:
        if folded(name) in map(folded, of_nests):
            doubts.append(
                f"The nests come from '{name}', but {setting('pool_below')} merged products that differ in it. Such a "
                "pool is nested by the label 'mixed', or by its members' mean, and not with their rivals. Build the "
                f"panel with {setting('pool_by', name)}, or without pooling."
            )
    return list(map(DataWarning, doubts))


def has_no_histories(tables: Tables) -> bool:
    return not _chooses_again(tables).any()


def has_few_histories(tables: Tables) -> bool:
    return bool(np.average(_chooses_again(tables), weights=tables.weights) < 0.5)


def is_short_for_habit(problem: Problem) -> bool:
    """Whether the model estimates habit, and a typical consumer too few choices for methods that assign tastes."""
    records = problem.tables.records
    choices = np.median(np.bincount(records.consumer, records.times))
    is_estimated = ~problem.fixed.flags[problem.encoding.habit_terms]
    return bool(is_estimated.any() and choices <= _FEW_FOR_HABIT)


def _chooses_again(tables: Tables) -> Array:
    return np.bincount(tables.records.consumer, tables.records.times) > 1


def find_extremes(problem: Problem, bounds: TermBounds | None, *, shrinks: bool = False) -> list[Extreme]:
    """Without those that the plain logit has already, in which everyone takes part.

    A fit that `shrinks` rare products allows for consumers who never buy one, so the products' terms are left out.
    """
    is_tested = ~np.isin(problem.random, product_terms(problem) if shrinks else [])
    stated = Bounds(*(side[is_tested] for side in problem.stated_bounds(bounds)))
    found = extreme_consumers(problem.design, problem.random[is_tested], stated, problem.encoding.habit_terms)
    return [extreme for extreme in found if not problem.separated[extreme.term]]


def who_is_extreme(problem: Problem, extremes: list[Extreme]) -> str:
    """A sentence about the commonest kind. Those who never buy also choose the least of every other term."""
    terms = problem.encoding.terms
    extreme = next((extreme for extreme in extremes if terms[extreme.term] == "Intercept"), extremes[0])
    name = terms[extreme.term]
    is_lowest = extreme.sign < 0
    if name == "Intercept":
        habit = "never bought" if is_lowest else "always bought"
    elif np.isin(problem.design.attributes[:, extreme.term], (0, 1)).all():
        habit = f"avoided '{name}' whenever they could" if is_lowest else f"chose '{name}' whenever they could"
    else:
        habit = f"always chose the lowest '{name}'" if is_lowest else f"always chose the highest '{name}'"
    return f"{extreme.share:.0%} of the consumers {habit}, far more than chance explains."


def extreme_warnings(
    problem: Problem, bounds: TermBounds | None, limit: str, *, shrinks: bool = False
) -> list[HeteroWarning]:
    """For a fit whose tastes are all finite. `limit` names what keeps them so."""
    extremes = find_extremes(problem, bounds, shrinks=shrinks)
    if not extremes:
        return []
    names = np.array(problem.encoding.terms)[silenced_tastes(problem, extremes)]
    message = (
        f"The mean or spread of {listing(names)} comes from {limit}: the data put no limit on some consumers' taste. "
        f"{who_is_extreme(problem, extremes)} To describe the others, fit without them."
    )
    return [IdentificationWarning(message)]


def silenced_tastes(problem: Problem, extremes: list[Extreme]) -> Array:
    """(K,) the random terms for which some of these consumers could have any taste."""
    silenced = np.zeros(problem.design.n_terms, dtype=bool)
    for extreme in extremes:
        silenced[problem.random] |= extreme.silenced[problem.random]
    return silenced


def why_unbounded(problem: Problem, runaway: Array) -> str:
    """The end of a sentence about (Q,) coefficients without a finite estimate, and the way out."""
    tables = problem.tables
    encoding = problem.encoding
    evaluated = problem.encoding.evaluated(problem.tables)
    records = tables.records.take(tables.records.times * tables.weights[tables.records.consumer] > 0)
    was_chosen = evaluated.values[records.row[records.row != OUTSIDE]].any(axis=0)
    suspects = [*np.array(encoding.coefficient_names)[runaway], *encoding.references]
    for column, values, is_chosen in zip(evaluated.columns, evaluated.values.T, was_chosen, strict=True):
        name, *others = term_columns(column.term) or [""]
        if column.is_level and column.name in suspects and not is_chosen and not others:
            level = tables.products[name].iloc[np.argmax(values != 0)]
            role = ", the reference level" if column.name in encoding.references else ""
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
