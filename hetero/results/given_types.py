"""The findings of somebody else's method, from its types. See `Fit.from_types`."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.data.panel import Panel, tables_of
from hetero.data.tables import Tables
from hetero.errors import DataError, DataWarning, ModelError, listing
from hetero.files.columns import numbers, positions_in, require_columns
from hetero.files.frames import as_frame
from hetero.inference.influence import Linearised
from hetero.inference.population import Estimates, Moments, Shift, Statistics
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.posterior import bayes
from hetero.model.design import Design, build_design
from hetero.model.encoding import Encoding, learn_encoding
from hetero.model.habit import to_be_fitted
from hetero.model.model import Model, only_for_shares
from hetero.model.spelling import as_read_by
from hetero.model.term_names import stated_values
from hetero.results.agents import Agents, Combinations
from hetero.results.contract import Findings, MethodInfo, TasteSpecification
from hetero.results.history.lags import lag_doubts
from hetero.results.response import Response
from hetero.results.tastes import SharedTastes

GIVEN_TYPES = MethodInfo(title="Given types", tastes="classes", likelihood="integrated", errors="none", bias="never")
_SUM_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class GivenResponse(Response):
    """Nothing is known of how these types depend on the data."""

    stored_as: ClassVar[str] = "given response"

    tastes: SharedTastes
    tables: Tables

    def projection_errors(self, regression: Array, residuals: Array, estimates: Estimates) -> Array:
        return np.full((len(regression), residuals.shape[1]), np.nan)

    def agents(self, estimates: Estimates, column_group: Array) -> Agents:
        cells = Combinations(self.tastes.encoding, self.tables, self.tastes.posterior, column_group)
        return Agents(cells.tastes(self.tastes.types), cells.weights, None, cells.warnings)


def findings_of_types(model: Model, panel: Panel, types: Any, posterior: Any, shares: Any) -> Findings:
    _require_plain(model)
    tables = to_be_fitted(model, as_read_by(model, tables_of(panel)))
    encoding, values = learn_encoding(model, tables)
    design = build_design(encoding, values, tables, tables.records)
    types = as_frame(types)
    standardised = _coefficients(types, encoding) * encoding.coefficient_scale
    log_likelihoods = Likelihood(design).log_likelihoods(standardised)

    if shares is None and "type_share" in types:
        shares = types["type_share"]
    given_posterior = None if posterior is None else _posterior(posterior, tables, types.index)
    if shares is not None:
        prior = _distributions(_by_type(shares, types.index), "shares", (len(types),))
    elif given_posterior is not None:
        prior = np.average(given_posterior, axis=0, weights=tables.weights)
    else:
        prior = np.full(len(types), 1 / len(types))
    with np.errstate(divide="ignore"):  # a type may have no share
        by_bayes, marginal_logs = bayes(log_likelihoods, np.log(prior)[None])
    weights = by_bayes if given_posterior is None else given_posterior

    # Assignments that come without shares are all that is known of the population.
    population = weights if shares is None and given_posterior is not None else prior[None]
    estimates = _without_errors(design, standardised, population)
    _require_fixed_held(encoding, estimates)
    tastes = SharedTastes(encoding, standardised, prior, tables.consumers.index, weights)
    log_likelihood = float(tables.weights @ marginal_logs)
    return Findings(
        panel=Panel(tables),
        tables=tables,
        tastes=tastes,
        specification=TasteSpecification(),
        estimates=estimates,
        response=GivenResponse(tastes, tables),
        log_likelihood=log_likelihood,
        objective=log_likelihood,
        settings={"types": len(types)},
        warnings=[*map(DataWarning, encoding.doubts), *lag_doubts(model, tables)],
        notes=_notes_on_first_purchases(types, encoding),
    )


def _notes_on_first_purchases(types: pd.DataFrame, encoding: Encoding) -> list[str]:
    terms = encoding.first_terms[np.isnan(encoding.fixed_values[encoding.first_terms])]
    if not terms.size or any(encoding.terms[term] in types for term in terms):
        return []
    return [
        "The types have no columns 'first purchase', so consumers are taken to begin without any habit. That enters "
        "the log likelihood, and any posteriors that follow from it."
    ]


def _require_plain(model: Model) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"The first argument must be a hetero.Model, not {type(model).__name__}.")
    if model.instruments is not None:
        raise ModelError(
            "Types alone do not give the demand shocks that a model with instruments has. Remove the instruments, and "
            "put any estimated shock in utility as a column, whose taste is 1 for every type."
        )
    if parts := only_for_shares(model):
        raise ModelError(f"The model has {parts}, which types alone do not describe. Remove them.")


def _coefficients(types: pd.DataFrame, encoding: Encoding) -> Array:
    """(M, Q) in the data's units."""
    require_columns(types, "types")
    names = encoding.coefficient_names
    known = stated_values(encoding.model.fixed, names)
    known[encoding.is_placeholder] = 0.0
    known[encoding.first_terms] = np.nan_to_num(encoding.fixed_values[encoding.first_terms])  # unless they are given
    is_known = ~encoding.is_utility & ~np.isnan(known)
    types = types.assign(**{names[q]: known[q] for q in np.flatnonzero(is_known) if names[q] not in types})
    if missing := [name for name in names if name not in types]:
        wanted = listing(np.array(names)[~is_known], 20)
        raise DataError(f"types has no column {listing(missing)}. Give it one for each of {wanted}.")
    if unknown := [name for name in types if name not in (*names, "type_share")]:
        raise DataError(
            f"types has a column {listing(unknown)}, which the model lacks. Remove it. If it is a reference level, "
            "subtract it from the other levels first."
        )
    values = np.column_stack([numbers(types[name]) for name in names])
    rhos = values[:, encoding.rhos]
    if (rhos < 0).any() or (rhos >= 1).any():
        raise DataError("In types, the nesting parameter rho must be at least 0 and below 1.")
    varies = ~np.isclose(values, values[0], rtol=1e-9, atol=0).all(axis=0)
    varies[encoding.random] = False
    if varies.any():
        raise ModelError(
            f"The types differ in {listing(np.array(names)[varies])}, which is not among the model's random terms. "
            "List a term there. A slope on demographics must be the same for all types."
        )
    return values


def _by_type(values: Any, types: pd.Index) -> Any:
    """In the order of the types, if they are labelled by them."""
    if isinstance(values, pd.Series) and types.is_unique and set(values.index) == set(types):
        return values.loc[types]
    if isinstance(values, pd.DataFrame) and types.is_unique and set(values.columns) == set(types):
        return values[types]
    return values


def _posterior(posterior: Any, tables: Tables, types: pd.Index) -> Array:
    consumers = tables.consumers.index
    if isinstance(posterior, pd.DataFrame):
        if posterior.index.has_duplicates:
            raise DataError(f"posterior lists consumer {listing(posterior.index[posterior.index.duplicated()])} again.")
        rows = positions_in(posterior.index, consumers)
        if (rows < 0).any():
            raise DataError(f"posterior has no row for consumer {listing(consumers[rows < 0])}. Index it by their ids.")
        posterior = _by_type(posterior, types).iloc[rows]
    return _distributions(posterior, "posterior", (len(consumers), len(types)))


def _distributions(values: Any, option: str, shape: tuple[int, ...]) -> Array:
    """Whose last axis is over the types."""
    try:
        weights = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{option} must hold numbers.") from None
    if weights.shape != shape:
        raise DataError(f"{option} has the shape {weights.shape}, and needs {shape}, with the types last.")
    totals = weights.sum(axis=-1, keepdims=True)
    if not ((weights >= 0).all() and (np.abs(totals - 1) <= _SUM_TOLERANCE).all()):
        raise DataError(f"{option} must hold numbers of zero or more that sum to one over the types. Rescale them.")
    return weights / totals


def _without_errors(design: Design, types: Array, weights: Array) -> Estimates:
    """The population's means, slopes and spreads, from (N, M) or (1, M) weights on the standardised types."""
    gaps = (types - types[0])[:, : design.n_terms]  # measuring from one type keeps a common taste exactly constant
    mean_gaps = weights @ gaps
    mean = types[0, : design.n_terms] + mean_gaps + design.demographic_shifts(types[0])
    variance = np.maximum(weights @ gaps**2 - mean_gaps**2, 0.0)
    values = Statistics(design).statistics(Moments(mean, variance, {}))
    size = len(values)
    return Estimates(
        linearised=Linearised(values, np.zeros((size, 0)), np.zeros((0, 0)), np.zeros(size, dtype=bool)),
        covariance=np.full((size, size), np.nan),
        errors=np.full(size, np.nan),
        detail_names=[],
        degrees=max(design.n_consumers - 1, 1),
        on_parameters=np.zeros((design.n_consumers, 0)),
        shift=Shift.none(design, 0),
        by_shift=np.zeros((size, design.n_terms)),
    )


def _require_fixed_held(encoding: Encoding, estimates: Estimates) -> None:
    fixed = encoding.fixed_values
    is_broken = np.abs(estimates.values[: len(fixed)] - fixed) > 1e-6
    if is_broken.any():
        raise ModelError(
            f"The model fixes {listing(np.array(encoding.coefficient_names)[is_broken])}, and the types have another "
            "mean. Change the types, or the model's fixed."
        )
