"""Centred part-worths, and how much each attribute matters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hetero.arrays import Array, starts_of
from hetero.data.tables import Tables
from hetero.errors import DataError, ModelError, suggestion, warn_of
from hetero.markets.accuracy import IMPORTANCES, Figures, Measures, pooled, settled_measures
from hetero.markets.population import Population, consumer_groups
from hetero.model.curves import TermCurve, Terms
from hetero.model.encoding import Encoding
from hetero.model.formula import parse, term_columns
from hetero.results.answers.attributes import attribute_levels, ids_are_positions, product_rows, varying_columns
from hetero.results.answers.intervals import with_errors

_KINDS = {"attributes": "importance", "levels": "part_worth"}
_ROUGH = 0.01  # of the largest figure
_MOST_SETTINGS = 200  # of the other attributes, over which an interaction is averaged


class PartWorths:
    """A level's part-worth is the utility of having it, on average over the products that were shown.

    Those of an attribute are centred on their mean. Habit counts as nothing.
    """

    def __init__(self, encoding: Encoding, tables: Tables, terms: Terms) -> None:
        brought = () if terms.consumer_columns is None else terms.consumer_columns.names
        names = [name for name in varying_columns(encoding, tables) if name not in brought]
        if ids_are_positions(encoding, tables):
            names = [name for name in names if name != "product"]
        if not names:
            raise ModelError("Utility reads no attribute in which an occasion's products differ, so none can matter.")
        products = encoding.with_residuals(tables).products[product_rows(encoding, tables)]
        attributes = attribute_levels(encoding, products, names)
        by_attribute = [_level_values(terms, products, name, levels) for name, levels in attributes.items()]
        self._values = np.concatenate(by_attribute, axis=1)  # (profiles, levels, K)
        self._starts = starts_of(np.array([len(levels) for levels in attributes.values()]))[:-1]
        self.attributes = pd.Index(list(attributes), name="attribute")
        pairs = [(name, level) for name, levels in attributes.items() for level in levels.index]
        self.levels = pd.MultiIndex.from_tuples(pairs, names=["attribute", "level"])

    def of(self, tastes: Array, profile: Array | None) -> Array:
        """(levels, A) of agents with these tastes."""
        tastes = tastes[:, : self._values.shape[2]]
        if profile is None:
            return self._values.mean(axis=0) @ tastes.T
        return np.array([np.einsum("ak,ak->a", level[profile], tastes) for level in self._values.swapaxes(0, 1)])

    def importances(self, tastes: Array, profile: Array | None) -> Array:
        """(attributes, A) each one's range of part-worths, over the sum of all the ranges."""
        worths = self.of(tastes, profile)
        ranges = np.maximum.reduceat(worths, self._starts) - np.minimum.reduceat(worths, self._starts)
        return ranges / np.maximum(ranges.sum(axis=0), 1e-300)


def _level_values(terms: Terms, products: pd.DataFrame, name: str, levels: pd.DataFrame) -> Array:
    """(profiles, levels, K) the terms at each level, less their mean over the levels."""
    of_terms = [term_columns(term) for term in parse(terms.formula, "utility").terms]
    has_interactions = any(set(levels) & set(columns) and set(columns) - set(levels) for columns in of_terms)
    count = min(len(products), _MOST_SETTINGS) if has_interactions else 1
    settings = products.iloc[np.random.default_rng(0).choice(len(products), count, replace=False)]
    table = settings.iloc[np.repeat(np.arange(count), len(levels))]
    table = table.assign(**{str(column): np.tile(values, count) for column, values in levels.items()})
    try:
        curve = TermCurve(terms, table, None)
        terms.require_determined(table, len(levels))
    except DataError as error:
        raise DataError(f"The levels of '{name}' have no part-worths of their own. {error}") from None
    values = curve.values.reshape(curve.n_profiles, count, len(levels), -1).mean(axis=1) * ~curve.is_habit
    return values - values.mean(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class _Sums:
    """By segment: the weighted sums of the figures, and then of the weights."""

    population: Population
    part_worths: PartWorths
    of_levels: bool
    members: Array  # (N, segments) weights
    by_log_shares = 0.0

    def by_agent(self, tastes: Array) -> Array:
        figures = self.part_worths.of if self.of_levels else self.part_worths.importances
        return figures(tastes, self.population.profiles_of(tastes))

    def _means(self, tastes: Array, weights: sparse.csr_array) -> Array:
        return np.column_stack([weights @ self.by_agent(tastes).T, weights.sum(axis=1)])

    def at(self, tastes: Array, weights: sparse.csr_array) -> Array:
        return (self.members.T @ self._means(tastes, weights)).ravel()

    def by_consumer(self, consumers: slice) -> Array:
        means = self._means(self.population.tastes, self.population.weights[consumers])
        return (self.members[consumers, :, None] * means[:, None]).reshape(len(means), -1)


def importances(population: Population, encoding: Encoding, tables: Tables, kind: str, by: Any) -> pd.DataFrame:
    """See `Fit.importances`."""
    if kind not in _KINDS:
        raise ModelError(f"There is no kind '{kind}' of importances. {suggestion(kind, _KINDS)}")
    assert population.terms is not None
    part_worths = PartWorths(encoding, tables, population.terms)
    segments, members = consumer_groups(population, tables.weights, by)
    sums = _Sums(population, part_worths, kind == "levels", members * tables.weights[:, None])

    def measure(level: int) -> Measures | None:
        if (agents := population.at_level(level)) is None:
            return None
        by_agent = replace(sums, population=agents).by_agent(agents.tastes)
        by_segment = []
        for weights in sums.members.T:
            values, errors = population.precision(weights).averages(by_agent, weights @ agents.weights)
            # A middle level's part-worth is near zero, and needs no more digits than the others have.
            by_segment.append({IMPORTANCES: Figures(values, np.maximum(errors, _ROUGH * np.abs(values).max()))})
        return pooled(by_segment)

    def means(totals: Array) -> Array:
        by_segment = totals.reshape(*totals.shape[:-1], members.shape[1], -1)
        return (by_segment[..., :-1] / by_segment[..., -1:]).reshape(*totals.shape[:-1], -1)

    measures, settled = settled_measures(measure)
    warn_of(settled.doubts.values(), stacklevel=4)
    columns = with_errors(population, sums, means, measures[IMPORTANCES].values)
    rows = pd.DataFrame(index=part_worths.levels if kind == "levels" else part_worths.attributes)
    index = pd.concat(dict.fromkeys(["all", *segments], rows), names=["segment"]).index
    table = pd.DataFrame(columns, index).rename(columns={"estimate": _KINDS[kind]})
    if kind == "attributes":
        table[["lower", "upper"]] = table[["lower", "upper"]].clip(0, 1)
    return table.droplevel("segment") if by is None else table
