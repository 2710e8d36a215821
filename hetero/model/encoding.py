"""What a model's formulas mean on the panel that it was fitted to, so that other panels are coded alike."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetero.arrays import Array, segment_ids, sums_by
from hetero.data.tables import Tables
from hetero.errors import DataError, ModelError, listing
from hetero.files.columns import where
from hetero.model.formula import parse, term_columns
from hetero.model.formula_columns import Column, Evaluated, evaluate
from hetero.model.identification import Collinear, identified_columns
from hetero.model.model import Model, demographic_formulas, random_terms

NEVER_VARIES = (
    "never varies within a choice set, so it cannot affect a choice. Remove it, or interact it with an attribute "
    "of the products. An intercept needs an outside good."
)
_WIDEST_RANGE = 1e7
_UTILITY_HINT = "Columns of a consumers table enter through demographics."
_DEMOGRAPHICS_HINT = "Demographics must be constant within each consumer."


def _require_seen(evaluated: Evaluated, seen: frozenset[str], frame: pd.DataFrame) -> None:
    for name, rows in evaluated.unseen(seen).items():
        raise DataError(
            f"The level '{name}' in {where(frame.iloc[:, 0], rows)} was not in the data that the model was fitted to, "
            "so it has no coefficient. Remove those records, or refit with them."
        )


def _nonzero_names(evaluated: Evaluated) -> frozenset[str]:
    return frozenset(evaluated.unseen(frozenset()))


@dataclass(frozen=True, eq=False)
class Traits:
    """A formula of demographics, coded as columns with mean zero and variance one in the fitted sample."""

    formula: str
    names: tuple[str, ...]
    seen: frozenset[str]
    categories: frozenset[str]
    centre: Array
    scale: Array

    @classmethod
    def learn(cls, formula: str, tables: Tables, option: str) -> "Traits":
        evaluated = evaluate(formula, tables.consumers, option, _DEMOGRAPHICS_HINT)
        shares = tables.weights / tables.weights.sum()
        # Measuring from one consumer first makes a constant column exactly zero.
        origin = evaluated.values[shares.argmax()]
        centre = shares @ (evaluated.values - origin)
        centred = evaluated.values - origin - centre
        gram = centred.T @ (shares[:, None] * centred)
        constant = f"of {option} is the same for every consumer. Remove it."
        kept = identified_columns(gram, evaluated.columns, [False] * len(gram), constant)
        names = tuple(evaluated.columns[index].name for index in kept)
        centre, scale = (origin + centre)[kept], np.sqrt(np.diag(gram))[kept]
        return cls(formula, names, _nonzero_names(evaluated), evaluated.categories, centre, scale)

    def evaluated(self, tables: Tables) -> Evaluated:
        return evaluate(self.formula, tables.consumers, "demographics", _DEMOGRAPHICS_HINT, categories=self.categories)

    def values(self, tables: Tables) -> Array:
        evaluated = self.evaluated(tables)
        _require_seen(evaluated, self.seen, tables.consumers)
        return (evaluated.select(self.names) - self.centre) / self.scale


@dataclass(frozen=True, eq=False)
class Encoding:
    """The model's coefficients: K terms, then each term's interactions with demographics, Q in all."""

    model: Model
    terms: tuple[str, ...]
    seen: frozenset[str]
    categories: frozenset[str]  # the columns that are read as labels
    references: tuple[str, ...]  # levels whose coefficient is set to zero
    scale: Array  # (K,) a typical difference between alternatives; estimation divides attributes by it
    random: Array  # indices of the random terms
    random_as_written: Array  # the same, in the order of the formula `random`
    priced: Array  # indices of the terms that read the price column
    traits: tuple[Traits, ...]
    coefficient_term: Array  # (Q,)
    coefficient_trait: Array  # (Q,) column of `trait_values`
    has_outside: bool

    @property
    def random_names(self) -> list[str]:
        return [self.terms[term] for term in self.random]

    @property
    def notes(self) -> list[str]:
        note = f"Reference levels, whose coefficient is zero: {', '.join(self.references)}."
        return [note] if self.references else []

    @property
    def coefficient_names(self) -> list[str]:
        suffixes = ["", *(f":{name}" for traits in self.traits for name in traits.names)]
        pairs = zip(self.coefficient_term, self.coefficient_trait, strict=True)
        return [self.terms[term] + suffixes[trait] for term, trait in pairs]

    @property
    def coefficient_scale(self) -> Array:
        """A coefficient in the data's units is its standardised value divided by this."""
        trait_scale = np.concatenate([[1.0], *(traits.scale for traits in self.traits)])
        return self.scale[self.coefficient_term] * trait_scale[self.coefficient_trait]

    def trait_values(self, tables: Tables) -> Array:
        """Consumers x (1 + demographic columns); the first column is all ones."""
        return np.column_stack([np.ones(len(tables.consumers)), *(traits.values(tables) for traits in self.traits)])

    def _evaluated(self, tables: Tables) -> Evaluated:
        return evaluate(self.model.utility, tables.products, "utility", _UTILITY_HINT, categories=self.categories)

    def attribute_values(self, tables: Tables) -> Array:
        """Product rows x terms, in the data's units."""
        if self.has_outside != (tables.outside is not None):
            raise DataError("One of the two panels has an outside good and the other has none. Build them alike.")
        evaluated = self._evaluated(tables)
        _require_seen(evaluated, self.seen, tables.products)
        return evaluated.select(self.terms)

    def rows_with_new_levels(self, tables: Tables) -> dict[str, Array]:
        return self._evaluated(tables).unseen(self.seen)

    def consumers_with_new_levels(self, tables: Tables) -> dict[str, Array]:
        unseen = (own.evaluated(tables).unseen(own.seen) for own in self.traits)
        return {name: consumers for own in unseen for name, consumers in own.items()}


def learn_encoding(model: Model, tables: Tables) -> tuple[Encoding, Array]:
    """The encoding, and the attribute values that it gives on this panel."""
    evaluated = evaluate(model.utility, tables.products, "utility", _UTILITY_HINT)
    _require_numeric_price(model, evaluated, tables.products)
    differences = from_origin(evaluated.values, tables.market_starts, tables.outside is not None)
    gram, scale = _variation(differences, tables)
    _refuse_outliers(evaluated.columns, np.abs(differences) > _WIDEST_RANGE * scale, tables)
    random = random_terms(model)
    is_random = [column.term in random for column in evaluated.columns]
    try:
        kept = identified_columns(gram, evaluated.columns, is_random, NEVER_VARIES)
    except Collinear as error:
        raise _offset_error(evaluated, error.names) or error from None
    columns = [evaluated.columns[index] for index in kept]
    terms = tuple(column.name for column in columns)
    if len(set(terms)) < len(terms):
        raise ModelError(f"Two of the terms {listing(terms)} have one name. Rename a column.")
    traits, interactions = _interactions(model, tables, columns)
    seen = _nonzero_names(evaluated)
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
        traits=traits,
        coefficient_term=coefficients[:, 0].copy(),
        coefficient_trait=coefficients[:, 1].copy(),
        has_outside=tables.outside is not None,
    )
    return encoding, evaluated.values[:, kept]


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


def _variation(values: Array, tables: Tables) -> tuple[Array, Array]:
    """Of attributes measured `from_origin`: their covariance within choice sets, and their typical size."""
    has_outside = tables.outside is not None
    records = tables.records
    occasions = np.bincount(records.market, records.times * tables.weights[records.consumer], len(tables.markets))
    market = segment_ids(tables.market_starts)
    means = sums_by(market, values, len(occasions)) / (np.diff(tables.market_starts) + has_outside)[:, None]
    centred, by_row = values - means.take(market, axis=0), occasions[market]
    gram = centred.T @ (by_row[:, None] * centred) + has_outside * means.T @ (occasions[:, None] * means)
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
    traits = {formula: Traits.learn(formula, tables, "demographics") for formula in dict.fromkeys(formulas.values())}
    positions, first = {}, 1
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
