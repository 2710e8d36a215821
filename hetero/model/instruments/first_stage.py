"""A control function's first stage (Petrin and Train, 2010).

Each endogenous column is regressed on the instruments, the exogenous terms and a constant. Its residual stands for the
quality that sellers see and we do not, and is one more term of utility.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array, segment_ids, sums_by
from hetero.data.tables import Tables
from hetero.errors import DataError, ModelError, listing
from hetero.files.columns import numbers
from hetero.model.formula import parse, term_columns, term_habits, with_numbered_columns
from hetero.model.formula_columns import Column, Evaluated, evaluate, without_first_levels
from hetero.model.identification import redundant
from hetero.model.model import Model, endogenous_columns, residual_names

INSTRUMENT_HINT = "It must be a column of the products table; see hetero.instruments and Panel.assign."
_VANISHED = 1e-10  # of a column's sum of squares


def is_endogenous(model: Model, column: Column) -> bool:
    return not set(endogenous_columns(model)).isdisjoint(term_columns(column.term))


def unmoved_error(instruments: Iterable[str], endogenous: tuple[str, ...]) -> ModelError:
    moved = f"{endogenous[0]} at all" if len(endogenous) == 1 else f"{listing(endogenous)} apart from one another"
    return ModelError(f"The instruments {listing(instruments)} do not move {moved}. Use others.")


class Variables(NamedTuple):
    """By product row. Without an outside good only differences count, so they are measured from their market's mean."""

    endogenous: Array
    exogenous: Array
    excluded: Array  # the instruments
    is_complete: Array  # whether the row has every instrument

    @property
    def regressors(self) -> Array:
        return np.hstack([self.exogenous, self.excluded])

    @property
    def predictors(self) -> Array:
        """From which the residual of a row without instruments is forecast."""
        return np.hstack([self.exogenous, self.endogenous])


@dataclass(frozen=True, eq=False)
class FirstStage:
    model: Model
    tables: Tables  # that it was fitted to, with the residuals
    terms: tuple[str, ...]  # the exogenous ones
    categories: frozenset[str]  # utility's columns that are read as labels
    formula: str  # of the instruments, without stars
    instruments: tuple[str, ...]
    seen: frozenset[str]  # the same, with their reference levels
    instrument_categories: frozenset[str]
    slopes: Array  # (regressors, endogenous columns)
    forecast_slopes: Array  # (predictors, endogenous columns) of the residuals

    def residuals(self, variables: Variables) -> Array:
        """A zero in place of a missing one would leave that row's price endogenous, so it is forecast from price."""
        found = variables.endogenous - variables.regressors @ self.slopes
        return np.where(variables.is_complete[:, None], found, variables.predictors @ self.forecast_slopes)

    def variables(self, tables: Tables) -> Variables:
        products = tables.products
        utility = evaluate(self.model.utility, products, "utility", categories=self.categories)
        is_complete = _has_instruments(self.formula, products)
        excluded = np.zeros((len(products), len(self.instruments)))
        if is_complete.any():
            complete = products[is_complete]
            evaluated = evaluate(self.formula, complete, "instruments", categories=self.instrument_categories)
            excluded[is_complete] = evaluated.select(self.instruments)
            for has_new_level in evaluated.unseen(self.seen).values():
                is_complete[np.flatnonzero(_has_instruments(self.formula, products))[has_new_level]] = False
        return _variables(self.model, tables, utility.select(self.terms), excluded, is_complete)

    def with_residuals(self, tables: Tables) -> Tables:
        """A fitted market keeps its residuals, whatever its prices now are, and a new product in it has none.

        A new market's come from its own prices and instruments. Its choices are not used.
        """
        names = residual_names(self.model)
        if all(name in tables.products for name in names):
            return tables
        market, row = self.tables.locate(tables)
        residuals = np.where(row[:, None] < 0, 0.0, self.tables.products[names].to_numpy()[row])
        is_new_market = (market < 0) | self._has_other_instruments(tables, row)
        if is_new_market.any():
            self._require_instruments(tables, tables.markets[is_new_market])
            is_new = is_new_market[segment_ids(tables.market_starts)]
            residuals[is_new] = self.residuals(self.variables(tables))[is_new]
        return _with_columns(tables, names, residuals)

    def _has_other_instruments(self, tables: Tables, row: Array) -> Array:
        """Flags the markets that merely have a fitted one's id, as when two tables both number their occasions."""
        differs = np.zeros(len(row), dtype=bool)
        for name in parse(self.formula, "instruments").columns:
            if name not in tables.products:
                continue
            stated = tables.products[name]
            fitted = self.tables.products[name].iloc[row]
            is_compared = (row >= 0) & stated.notna().to_numpy() & fitted.notna().to_numpy()
            if name in self.instrument_categories:
                differs |= is_compared & (stated.astype(str).to_numpy() != fitted.astype(str).to_numpy())
            elif is_compared.any():
                differs[is_compared] |= ~np.isclose(numbers(stated[is_compared]), numbers(fitted[is_compared]))
        return np.logical_or.reduceat(differs, tables.market_starts[:-1])

    def _require_instruments(self, tables: Tables, new_markets: pd.Index) -> None:
        if absent := [name for name in parse(self.formula, "instruments").columns if name not in tables.products]:
            raise DataError(
                f"Market {listing(new_markets)} is new, so the control function needs its instruments. Add the column "
                f"{listing(absent)}. For products and prices of your own choosing, use the fit's shares or market."
            )


def learn_first_stage(model: Model, tables: Tables, utility: Evaluated) -> FirstStage:
    """`utility` is the model's own formula on these tables."""
    products = tables.products
    _require_plain_choices(model, tables, utility)
    formula = with_numbered_columns(str(model.instruments), products.columns, "instruments")
    is_complete = _has_instruments(formula, products)
    weights = first_stage_weights(tables) * is_complete
    if not weights.any():
        named = listing(parse(formula, "instruments").columns)
        raise DataError(f"Every row of the products table lacks one of the instruments {named}.")
    evaluated = evaluate(formula, products[is_complete], "instruments", INSTRUMENT_HINT)
    instruments = tuple(evaluated.columns[index].name for index in without_first_levels(evaluated))
    excluded = np.zeros((len(products), len(instruments)))
    excluded[is_complete] = evaluated.select(instruments)
    terms = tuple(
        column.name for column in utility.columns if not is_endogenous(model, column) and not term_habits(column.term)
    )
    variables = _variables(model, tables, utility.select(terms), excluded, is_complete)

    _require_identified(model, variables, weights, terms, instruments, tables.outside is not None)
    slopes = least_squares(variables.regressors, weights, weights[:, None] * variables.endogenous)
    residuals = variables.endogenous - variables.regressors @ slopes
    _require_variation(model, variables, residuals, weights, instruments)
    forecast_slopes = least_squares(variables.predictors, weights, weights[:, None] * residuals)
    first_stage = FirstStage(
        model,
        tables,
        terms,
        utility.categories,
        formula,
        instruments,
        evaluated.nonzero_names,
        evaluated.categories,
        slopes,
        forecast_slopes,
    )
    return replace(first_stage, tables=_with_columns(tables, residual_names(model), first_stage.residuals(variables)))


def first_stage_weights(tables: Tables) -> Array:
    """By product row: its market's weighted choices. So the same data give one regression in every layout."""
    records = tables.records
    choices = np.bincount(records.market, records.times * tables.weights[records.consumer], len(tables.markets))
    return choices[segment_ids(tables.market_starts)]


def independent_columns(regressors: Array, weights: Array) -> Array:
    """The positions of those that the earlier ones do not reproduce."""
    every = list(range(regressors.shape[1]))
    return np.setdiff1d(every, list(redundant(regressors.T @ (weights[:, None] * regressors), every))).astype(np.int64)


def least_squares(regressors: Array, weights: Array, weighted_outcomes: Array) -> Array:
    """The slopes, with zeros for any regressors that the earlier ones reproduce."""
    kept = independent_columns(regressors, weights)
    used = regressors[:, kept]
    slopes = np.zeros((regressors.shape[1], weighted_outcomes.shape[1]))
    slopes[kept] = np.linalg.solve(used.T @ (weights[:, None] * used), used.T @ weighted_outcomes)
    return slopes


def _has_instruments(formula: str, products: pd.DataFrame) -> Array:
    present = [name for name in parse(formula, "instruments").columns if name in products]
    return products[present].notna().all(axis=1).to_numpy(copy=True)


def _variables(model: Model, tables: Tables, terms: Array, excluded: Array, is_complete: Array) -> Variables:
    endogenous = np.column_stack([numbers(tables.products[name]) for name in endogenous_columns(model)])
    exogenous = np.column_stack([np.ones(len(terms)), terms])
    if tables.outside is not None:
        return Variables(endogenous, exogenous, excluded, is_complete)

    # The mean is that of the rows with instruments, if the market has any.
    market = segment_ids(tables.market_starts)
    counts = is_complete | ~np.logical_or.reduceat(is_complete, tables.market_starts[:-1])[market]
    shares = counts / np.bincount(market, counts)[market]

    def centred(values: Array) -> Array:
        # Measuring from one row first leaves a column that is the same within markets exactly zero.
        gaps = values - values[np.flatnonzero(counts)[np.searchsorted(market[counts], market)]]
        return gaps - sums_by(market, shares[:, None] * gaps)[market]

    return Variables(centred(endogenous), centred(exogenous), centred(excluded), is_complete)


def _with_columns(tables: Tables, names: list[str], values: Array) -> Tables:
    return replace(tables, products=tables.products.assign(**dict(zip(names, values.T, strict=True))))


def _require_plain_choices(model: Model, tables: Tables, utility: Evaluated) -> None:
    if tables.stages is not None:
        kind, remedy = tables.several_answers
        raise ModelError(f"A control function takes no {kind}s. {remedy}")
    for name in utility.categories.intersection(endogenous_columns(model)):
        raise ModelError(
            f"A control function needs the endogenous column '{name}' as a number, and utility reads it as a category. "
            "Use it without C(), and convert any labels."
        )


def _require_identified(
    model: Model,
    variables: Variables,
    weights: Array,
    terms: tuple[str, ...],
    names: tuple[str, ...],
    has_outside: bool,
) -> None:
    endogenous = endogenous_columns(model)
    if len(names) < len(endogenous):
        raise ModelError(
            f"The columns {listing(endogenous)} are all endogenous, so they need at least {len(endogenous)} "
            f"instruments, and there are {len(names)}. Add some."
        )
    regressors = variables.regressors
    labels = ["the constant", *terms, *names]
    n_exogenous = variables.exogenous.shape[1]
    gram = regressors.T @ (weights[:, None] * regressors)
    for column, others in redundant(gram, list(range(len(labels)))).items():
        if column < n_exogenous:
            continue
        if not set(others) - {0}:
            where = "" if has_outside else " within a choice set, and without an outside good only that counts"
            raise ModelError(f"The instrument '{labels[column]}' does not vary{where}. Remove it.")
        raise ModelError(
            f"In the first stage, the instrument '{labels[column]}' is collinear with "
            f"{listing(labels[other] for other in others)}. Remove it. The exogenous terms of utility are their own "
            "instruments."
        )


def _require_variation(
    model: Model, variables: Variables, residuals: Array, weights: Array, instruments: tuple[str, ...]
) -> None:
    """The instruments must explain a part of each endogenous column, and leave a part."""
    endogenous = endogenous_columns(model)
    whole = weights @ variables.endogenous**2
    if (is_explained := weights @ residuals**2 <= _VANISHED * whole).any():
        raise ModelError(
            f"The instruments and the exogenous terms explain {listing(np.array(endogenous)[is_explained])} exactly, "
            "which leaves no residual for a control function. Use fewer of them, or take that column as exogenous."
        )
    fitted = np.hstack([variables.exogenous, variables.endogenous - residuals])
    if not np.isin(
        np.arange(variables.exogenous.shape[1], fitted.shape[1]), independent_columns(fitted, weights)
    ).all():
        raise unmoved_error(instruments, endogenous)
