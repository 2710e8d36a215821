"""What a model's formulas mean on the panel that it was fitted to, so that other panels are coded alike."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hetero.arrays import Array, segment_ids, sums_by
from hetero.data.tables import WORST, Tables
from hetero.errors import DataError, ModelError, listing, setting
from hetero.files.columns import holds_durations, identifiers, where
from hetero.files.labels import spelling_doubts
from hetero.model import references
from hetero.model.cell_faults import explained
from hetero.model.first_purchase import FirstPurchase
from hetero.model.formula import arithmetic_doubts, habit_name, parse, term_columns, term_habits
from hetero.model.formula_columns import Column, Evaluated, evaluate
from hetero.model.habit import Situations, situations_of
from hetero.model.identification import Collinear, identified_beside_fixed, redundant
from hetero.model.instruments.first_stage import FirstStage, is_endogenous, learn_first_stage
from hetero.model.model import (
    Model,
    demographic_formulas,
    formulas_of,
    habit_columns,
    has_control,
    random_terms,
    residual_names,
    whole_utility,
)
from hetero.model.nesting import LARGEST_RHO
from hetero.model.rule import Rule, learn_rule
from hetero.model.term_names import require_known, stated_values
from hetero.model.traits import Traits
from hetero.notes import Note

NEVER_VARIES = (
    "never varies within a choice set, so it cannot affect a choice. Remove it, or interact it with an attribute "
    "of the products: a person's column goes in demographics, beside C(product). An intercept needs an outside good."
)
_FIRST_PURCHASES = (
    "Up to a consumer's first purchase, nobody saw what they had bought before. Those choices have an equation of "
    "their own (Heckman, 1981), whose parameters are the rows 'first purchase'."
)
_NEVER_DECLINES = (
    "Every consumer's history begins with a purchase. So the fit predicts one on a new consumer's first occasion too."
)
_WIDEST_RANGE = 1e7
_UTILITY_HINT = "Columns of a consumers table enter through demographics."


@dataclass(frozen=True, eq=False)
class Encoding:
    """The model's coefficients: K terms, then each term's interactions with demographics, Q in all.

    With a `rule`, its parameters are the last of the terms, after `utility_terms`.
    """

    model: Model
    terms: tuple[str, ...]
    seen: frozenset[str]
    categories: frozenset[str]  # the columns that are read as labels
    references: tuple[str, ...]  # levels whose coefficient is set to zero
    scale: Array  # (K,) a typical difference between alternatives; estimation divides attributes by it
    random: Array  # indices of the random terms
    random_as_written: Array  # the same, in the order of the formula `random`
    priced: Array  # indices of the terms that read the price column
    endogenous: Array  # indices of the terms that need instruments
    traits: tuple[Traits, ...]  # the coded demographics, one for each distinct formula
    coefficient_term: Array  # (Q,)
    coefficient_trait: Array  # (Q,) column of `trait_values`
    has_outside: bool
    rule: Rule | None = None  # nests and a scale. `BLP` keeps its nests elsewhere
    first_stage: FirstStage | None = None  # of a control function, whose residuals are the last of the `utility_terms`
    durations: tuple[str, ...] = ()  # columns. This and `doubts` go into a fit's notes and warnings, and are not stored
    doubts: tuple[str, ...] = ()

    @property
    def utility_terms(self) -> tuple[str, ...]:
        return self.terms if self.rule is None else self.terms[: -len(self.rule.names)]

    @property
    def is_utility(self) -> Array:
        """(Q,) flags the coefficients that are not the rule's."""
        return self.coefficient_term < len(self.utility_terms)

    @property
    def rhos(self) -> Array:
        """The positions of the nesting parameters, among the terms and so among the coefficients."""
        return len(self.utility_terms) + np.arange(0 if self.rule is None else len(self.rule.rho_names))

    @property
    def residual_terms(self) -> Array:
        """The positions of a control function's terms."""
        return np.array([self.terms.index(name) for name in residual_names(self.model)], dtype=np.int64)

    @property
    def first_purchase(self) -> FirstPurchase | None:
        """Which a model has if and only if it has habit."""
        return None if self.rule is None else self.rule.first_purchase

    @property
    def habit_terms(self) -> Array:
        """The positions of the terms that have last()."""
        return np.empty(0, dtype=np.int64) if self.first_purchase is None else self.first_purchase.habit_terms

    @property
    def first_terms(self) -> Array:
        """The positions of the `first_purchase`'s terms. The last is its rho, which is not among the `rhos`."""
        count = 0 if self.rule is None else len(self.rule.first_names)
        return len(self.utility_terms) + len(self.rhos) + np.arange(count)

    @property
    def is_placeholder(self) -> Array:
        """(Q,) flags the constant of the log scale, which stays at zero and is never shown."""
        flags = np.zeros(len(self.coefficient_term), dtype=bool)
        flags[len(self.terms) - 1] = self.rule is not None and self.rule.consumer_scale is not None
        return flags

    @property
    def random_names(self) -> list[str]:
        return [self.terms[term] for term in self.random]

    @property
    def trait_names(self) -> list[str]:
        """Of the columns of `trait_values`, after the first."""
        return [name for traits in self.traits for name in traits.names]

    @property
    def notes(self) -> list[str]:
        fixed = np.array(self.coefficient_names)[~np.isnan(stated_values(self.model.fixed, self.coefficient_names))]
        notes: list[str] = []
        if self.references:
            notes.append(
                Note(f"Reference levels, whose coefficient is zero: {', '.join(self.references)}.", minor=True)
            )
        if len(fixed):
            notes.append(Note(f"Held fixed, and treated as known: {', '.join(fixed)}.", minor=True))
        if self.rule is not None and self.rule.centres:
            places = ", ".join(f"{name} = {centre:.4g}" for name, centre in self.rule.centres.items())
            notes.append(f"The coefficients are those at a scale of one, which holds at the mean: {places}.")
        if self.first_purchase is not None:
            notes.append(Note(_FIRST_PURCHASES, routine=True))
            if self.has_outside and self.first_purchase.never_declines:
                notes.append(_NEVER_DECLINES)
        if self.durations:
            notes.append(f"Durations, read in minutes: {', '.join(self.durations)}.")
        return notes

    @property
    def fixed_values(self) -> Array:
        """(Q,) standardised; NaN for the coefficients that are estimated."""
        held = {} if self.first_purchase is None else self.first_purchase.held
        stated = stated_values({**held, **(self.model.fixed or {})}, self.coefficient_names) * self.coefficient_scale
        return np.where(self.is_placeholder, 0.0, stated)

    @property
    def coefficient_names(self) -> list[str]:
        trait_names = self.trait_names
        names = []
        for term, trait, is_utility in zip(self.coefficient_term, self.coefficient_trait, self.is_utility, strict=True):
            joint = ":" if is_utility else ": "
            names.append(self.terms[term] + joint + trait_names[trait - 1] if trait else self.terms[term])
        return names

    @property
    def coefficient_scale(self) -> Array:
        """A coefficient in the data's units is its standardised value divided by this."""
        trait_scale = np.concatenate([[1.0], *(traits.scale for traits in self.traits)])
        return self.scale[self.coefficient_term] * trait_scale[self.coefficient_trait]

    def trait_values(self, tables: Tables) -> Array:
        """Consumers x (1 + demographic columns); the first column is all ones."""
        columns = [np.ones(len(tables.consumers))]
        for traits in self.traits:
            is_scale = self.rule is not None and traits is self.rule.consumer_scale
            columns.append(traits.values_in(tables.consumers, "scale" if is_scale else "demographics"))
        return np.column_stack(columns)

    def with_residuals(self, tables: Tables) -> Tables:
        """With the columns that any control function reads."""
        return tables if self.first_stage is None else self.first_stage.with_residuals(tables)

    def evaluated(self, tables: Tables) -> Evaluated:
        return _utility_columns(whole_utility(self.model), self.model, self.with_residuals(tables), self.categories)

    def attribute_values(self, tables: Tables) -> Array:
        """Product rows x terms, in the data's units. The rule's terms are zero, and so is any habit."""
        if self.has_outside != (tables.outside is not None):
            remedy = f"Give both the same {setting('outside')}."
            raise DataError("One of the two panels has an outside good and the other has none. " + remedy)
        evaluated = self.evaluated(tables)
        evaluated.require_seen(self.seen, tables.products)
        return self._padded(evaluated.select(self.utility_terms))

    def values_if_loyal(self, tables: Tables) -> tuple[Array, dict[int, list[int]]]:
        """The same where every last() is one, and for each term that has any: their positions among the model's."""
        columns = habit_columns(self.model)
        flags = {habit_name(name): 1.0 for name in columns}
        tables = replace(tables, products=tables.products.assign(**flags))
        evaluated = self.evaluated(tables)
        habits = {
            self.terms.index(column.name): [columns.index(name) for name in term_habits(column.term)]
            for column in evaluated.columns
            if column.name in self.utility_terms and term_habits(column.term)
        }
        return self._padded(evaluated.select(self.utility_terms)), habits

    def situation_values(self, situations: Situations) -> Array:
        """The same by row of the situations, with habit and with the attributes of the first purchase."""
        assert self.first_purchase is not None
        values = self.attribute_values(situations.tables)
        values[:, self.first_terms] = self.first_purchase.attributes(situations, values[:, : len(self.utility_terms)])
        return values

    def _padded(self, values: Array) -> Array:
        return values if self.rule is None else np.pad(values, ((0, 0), (0, len(self.rule.names))))

    def rows_with_new_levels(self, tables: Tables) -> dict[str, Array]:
        of_rule = {} if self.rule is None else self.rule.unknown_rows(tables)
        return self.evaluated(tables).unseen(self.seen) | of_rule

    def consumers_with_new_levels(self, tables: Tables) -> dict[str, Array]:
        unseen = (traits.evaluated(tables).unseen(traits.seen) for traits in self.traits)
        return {name: consumers for by_level in unseen for name, consumers in by_level.items()}


def _utility_columns(formula: str, model: Model, tables: Tables, categories: frozenset[str] | None = None) -> Evaluated:
    first = references.by_column(model.reference) if categories is None else None
    hint = "" if tables.sources or tables.consumers.columns.empty else _UTILITY_HINT
    try:
        evaluated = evaluate(formula, tables.products, "utility", hint, categories=categories, first=first)
    except DataError as error:
        raise explained(error, formula, tables, categories) from None
    if (is_worst := tables.rows_asking(WORST)).any():
        return evaluated._replace(values=np.where(is_worst[:, None], 0.0 - evaluated.values, evaluated.values))
    return evaluated


def learn_encoding(model: Model, tables: Tables, *, with_rule: bool = True) -> tuple[Encoding, Array]:
    """The encoding, and the attribute values that it gives on this panel."""
    first_stage = None
    if has_control(model):
        evaluated = _utility_columns(model.utility, model, tables)
        _require_numeric_price(model, evaluated, tables.products)
        first_stage = learn_first_stage(model, tables, evaluated)
        tables = first_stage.tables
    if habit_columns(model):
        situations = situations_of(model, tables, tables.records)
        encoding, _ = _learn(model, situations.tables, situations, with_rule)
        values = encoding.attribute_values(tables)
    else:
        encoding, values = _learn(model, tables, None, with_rule)
    return replace(encoding, first_stage=first_stage), values


def _learn(model: Model, tables: Tables, situations: Situations | None, with_rule: bool) -> tuple[Encoding, Array]:
    """With habit, the `tables` are those of the `situations`."""
    evaluated = _utility_columns(whole_utility(model), model, tables)
    _require_numeric_price(model, evaluated, tables.products)
    differences = from_origin(evaluated.values, tables.market_starts, tables.outside is not None)
    gram, scale = variation(differences, tables)
    _refuse_outliers(evaluated.columns, np.abs(differences) > _WIDEST_RANGE * scale, tables)
    random = random_terms(model)
    is_random = [column.term in random for column in evaluated.columns]
    is_fixed = ~np.isnan(stated_values(model.fixed, [column.name for column in evaluated.columns]))
    try:
        kept = identified_beside_fixed(gram, evaluated.columns, is_random, is_fixed, NEVER_VARIES)
    except Collinear as error:
        raise _offset_error(evaluated, error.names) or _as_error_component(error, evaluated, is_random) from None
    columns = [evaluated.columns[index] for index in kept]
    terms = tuple(column.name for column in columns)
    if len(set(terms)) < len(terms):
        raise ModelError(f"Two of the terms {listing(terms)} have one name. Rename a column.")
    traits, interactions = _interactions(model, tables, columns)
    seen = evaluated.nonzero_names
    coefficients = np.array([(term, 0) for term in range(len(terms))] + interactions, dtype=np.int64)
    encoding = Encoding(
        model=model,
        terms=terms,
        seen=seen,
        categories=evaluated.categories,
        references=tuple(column.name for column in evaluated.columns if column.name in seen - set(terms)),
        scale=scale[kept],
        random=np.flatnonzero(np.array(is_random)[kept]),
        random_as_written=np.array(
            [index for term in random for index, column in enumerate(columns) if column.term == term], dtype=np.int64
        ),
        priced=np.flatnonzero([model.price in term_columns(column.term) for column in columns]),
        endogenous=np.flatnonzero([is_endogenous(model, column) for column in columns]),
        traits=traits,
        coefficient_term=coefficients[:, 0].copy(),
        coefficient_trait=coefficients[:, 1].copy(),
        has_outside=tables.outside is not None,
        rule=None,
        first_stage=None,
        **_remarks_on_columns(model, tables, evaluated, traits),
    )
    first_purchase = None
    if situations is not None:
        first_purchase = _learn_first_purchase(model, situations, columns, evaluated.values[:, kept], scale[kept])
    if with_rule and (rule := learn_rule(model, tables, first_purchase)) is not None:
        encoding = _with_rule(encoding, rule)
        if rule.occasion_scale is not None:
            traits = (*traits, rule.occasion_scale)
    require_known(model.fixed, encoding.coefficient_names)
    stated = references.by_column(model.reference)
    categories = evaluated.categories.union(*(coded.categories for coded in (*encoding.traits, *traits)))
    references.require_categorical(stated, categories)
    references.require_dropped(stated, [column for column in columns if column.is_level], model.fixed)
    return encoding, encoding._padded(evaluated.values[:, kept])


def _learn_first_purchase(
    model: Model, situations: Situations, columns: list[Column], values: Array, scale: Array
) -> FirstPurchase:
    """Without the terms that others reproduce, such as the offers if all first purchases are in one market."""
    tables = situations.tables
    is_habit = np.array([bool(term_habits(column.term)) for column in columns])
    first_purchase = FirstPurchase.learn(situations, habit_columns(model), values, scale, is_habit)
    together = np.hstack([values, first_purchase.attributes(situations, values)[:, :-1]])
    gram, _ = variation(from_origin(together, tables.market_starts, tables.outside is not None), tables)
    # The constant is the last to give way, and the offers are the first.
    reproduced = redundant(gram, [*range(len(columns)), *reversed(range(len(columns), len(gram)))])
    for position, others in reproduced.items():
        if position >= len(columns) and (habits := np.intersect1d(others, first_purchase.habit_terms)).size:
            raise ModelError(
                f"The term '{columns[habits[0]].name}' is the same for all products once a consumer has bought, so it "
                "cannot be told from their taste for buying at all. Use a column in which the products differ."
            )
    return first_purchase.without([position - len(columns) for position in reproduced if position >= len(columns)])


def _with_rule(encoding: Encoding, rule: Rule) -> Encoding:
    """The rule's terms follow those of utility, and its slopes on consumers' columns follow all other coefficients."""
    if taken := [name for name in rule.names if name in encoding.terms]:
        raise ModelError(f"The term {listing(taken)} has the name of a parameter of the model. Rename its column.")
    n_utility = len(encoding.terms)
    n_terms = n_utility + len(rule.names)
    term = np.concatenate([np.arange(n_terms), encoding.coefficient_term[n_utility:]])
    trait = np.concatenate([np.zeros(n_terms, dtype=np.int64), encoding.coefficient_trait[n_utility:]])
    traits = encoding.traits
    if rule.consumer_scale is not None:
        n_columns = len(rule.consumer_scale.names)
        term = np.append(term, np.full(n_columns, n_terms - 1))
        trait = np.append(trait, 1 + len(encoding.trait_names) + np.arange(n_columns))
        traits = (*traits, rule.consumer_scale)
    extended = replace(
        encoding,
        terms=(*encoding.terms, *rule.names),
        scale=np.append(encoding.scale, rule.units),
        traits=traits,
        coefficient_term=term,
        coefficient_trait=trait,
        rule=rule,
    )
    for name, value in zip(rule.rho_names, extended.fixed_values[extended.rhos], strict=True):
        if value < 0 or value > LARGEST_RHO:
            raise ModelError(
                f"{setting('fixed')} must hold '{name}' between 0 and {LARGEST_RHO}, not at {value:g}. It is the "
                "correlation within a nest: one less the scale that some programs report."
            )
    return extended


def _remarks_on_columns(
    model: Model, tables: Tables, evaluated: Evaluated, traits: tuple[Traits, ...]
) -> dict[str, tuple[str, ...]]:
    uses = [(model.utility, evaluated.categories, tables.products)]
    uses += [(coded.formula, coded.categories, tables.consumers) for coded in traits]
    durations = []
    doubts = [doubt for formula in formulas_of(model) for doubt in arithmetic_doubts(formula)]
    for formula, categories, table in uses:
        for name in parse(formula, "utility").columns:
            if name in categories:
                doubts += spelling_doubts(tables.named(name), identifiers(table[name])[1])
            elif holds_durations(table[name]):
                durations.append(name)
    return {"durations": tuple(dict.fromkeys(durations)), "doubts": tuple(dict.fromkeys(doubts))}


def _as_error_component(error: Collinear, evaluated: Evaluated, is_random: list[bool]) -> ModelError:
    """A random term beside constants that reproduce it is usually meant to have a mean of zero."""
    involved = [
        (column, flag) for column, flag in zip(evaluated.columns, is_random, strict=True) if column.name in error.names
    ]
    for column, flag in involved:
        if flag and not column.is_level and any(other.is_level for other, _ in involved):
            return ModelError(f"{error} Or, for an error component, set {setting('fixed', {column.name: 0})}.")
    return error


def _require_numeric_price(model: Model, evaluated: Evaluated, products: pd.DataFrame) -> None:
    if model.price in evaluated.categories and model.price not in parse(model.utility, "utility").labels:
        raise DataError(
            f"The price column '{model.price}' holds labels such as '{products[model.price].iloc[0]}', and no numbers. "
            "Convert it, removing any currency or unit."
        )


def _offset_error(evaluated: Evaluated, collinear: tuple[str, ...]) -> ModelError | None:
    """A large offset makes a term look like a copy of the intercept."""
    for column, values in zip(evaluated.columns, evaluated.values.T, strict=True):
        if column.name in collinear and 0 < np.ptp(values) < 1e-3 * abs(values[0]):
            return ModelError(
                f"The term '{column.name}' varies by only {np.ptp(values):.3g} around {values.mean():,.0f}, too little "
                "to tell it from the intercept. Subtract that offset from its column."
            )
    return None


def from_origin(values: Array, starts: Array, has_outside: bool) -> Array:
    """Attributes measured from the outside good or else from the set's minimum, which leaves dummies sparse."""
    if has_outside or not len(values):
        return values
    return values - np.repeat(np.minimum.reduceat(values, starts[:-1]), np.diff(starts), axis=0)


def variation(values: Array, tables: Tables) -> tuple[Array, Array]:
    """Of attributes measured `from_origin`: their covariance within choice sets, and their typical size."""
    records = tables.records
    occasions = np.bincount(records.market, records.times * tables.weights[records.consumer], len(tables.markets))
    market = segment_ids(tables.market_starts)
    means = sums_by(market, values, len(occasions)) / tables.n_alternatives[:, None]
    centred = values - means.take(market, axis=0)
    by_row = occasions[market]
    with_outside = occasions * tables.offers_outside
    gram = centred.T @ (by_row[:, None] * centred) + means.T @ (with_outside[:, None] * means)
    return gram, np.array([_typical_size(column, by_row) for column in np.abs(values).T])


def _typical_size(sizes: Array, weights: Array) -> float:
    """The weighted median of the nonzero ones, which a prohibitive price for a missing product does not move."""
    codes, distinct = pd.factorize(sizes, sort=True)
    cumulative = np.cumsum(np.bincount(codes, weights) * (distinct > 0))
    if not cumulative.any():
        return 1.0
    # Just short of half, so that rounding cannot decide a tie.
    return distinct[np.searchsorted(cumulative, 0.499999 * cumulative[-1])]


def _refuse_outliers(columns: list[Column], extremes: Array, tables: Tables) -> None:
    for column, extreme in zip(columns, extremes.T, strict=True):
        if extreme.any():
            raise DataError(
                f"The term '{column.name}' in {where(tables.products['product'], extreme)} is over {_WIDEST_RANGE:.0e} "
                "times its typical size, too much to compute with. If the product was not on offer, remove the row."
            )


def _interactions(
    model: Model, tables: Tables, columns: list[Column]
) -> tuple[tuple[Traits, ...], list[tuple[int, int]]]:
    formulas = demographic_formulas(model)
    stated = references.by_column(model.reference)
    traits = {
        formula: Traits.learn(formula, tables, "demographics", stated) for formula in dict.fromkeys(formulas.values())
    }
    positions = {}
    first = 1
    for formula, coded in traits.items():
        positions[formula] = range(first, first + len(coded.names))
        first += len(coded.names)
    interactions = [
        (term, trait)
        for term, column in enumerate(columns)
        if column.term in formulas
        for trait in positions[formulas[column.term]]
    ]
    return tuple(traits.values()), interactions


def demographic_shifts(traits: Array, term: Array, trait: Array, coefficients: Array) -> Array:
    """(N, K) how far demographics move standardised tastes. Coefficient q is of `term[q]` times `trait[q]`."""
    slopes = np.zeros((traits.shape[1], term.max() + 1))
    slopes[trait, term] = coefficients
    return traits[:, 1:] @ slopes[1:]
