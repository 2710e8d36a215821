"""Approximate optimal instruments: how the demand shocks move with each parameter, in markets that have none."""

import numpy as np

from hetero.arrays import Array
from hetero.blp.criterion import Criterion
from hetero.blp.demand import AggregateDemand
from hetero.inference.second_step import TwoStageLeastSquares
from hetero.model.identification import redundant
from hetero.model.instruments.columns import Instruments


def optimal_columns(criterion: Criterion, parameters: Array, root: Array) -> tuple[Array, Array]:
    """For the rows with instruments: what those predict of the endogenous terms, and the (rows, D) slopes there."""
    setting = criterion.setting
    step = criterion.step
    terms = setting.terms.copy()
    where = np.ix_(step.rows, step.instrumented)
    if len(step.instrumented):
        within = step.within(terms[where])
        terms[where] += step.basis @ (step.basis.T @ within) - within
    utilities = criterion.gaps(parameters).mean_utilities + (terms - setting.terms) @ criterion.coefficients(
        parameters, root
    )
    utilities[step.rows] -= criterion.residuals(parameters, root)
    demand = AggregateDemand(
        setting.rows,
        terms,
        setting.observed.shares,
        criterion.demand.agents,
        setting.parameters,
        criterion.demand.extras,
    )
    return terms[where], demand.at(parameters, setting.rows.padded(utilities)).slopes[setting.rows.inside][step.rows]


def with_columns(criterion: Criterion, instruments: Instruments, columns: Array) -> TwoStageLeastSquares:
    """The step whose excluded instruments are those of `columns` that the earlier ones and the terms do not span."""
    step = criterion.step
    terms = criterion.setting.terms
    exogenous = terms[step.rows][:, np.setdiff1d(np.flatnonzero(step.regressed), step.instrumented)]
    whole = np.hstack([exogenous, columns])
    within = step.within(whole)
    within *= (within**2).sum(axis=0) > 1e-9 * (whole**2).sum(axis=0)
    spanned = redundant(within.T @ within, list(range(whole.shape[1])))
    kept = [column for column in range(columns.shape[1]) if column + exogenous.shape[1] not in spanned]
    built = instruments._replace(
        names=tuple(f"built instrument {column + 1}" for column in kept), values=columns[:, kept]
    )
    return TwoStageLeastSquares(terms, criterion.setting.encoding, built)
