"""The second step of a finished search, with its diagnostics."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array, segment_ids
from hetero.errors import ConvergenceWarning, DataWarning, HeteroWarning, IdentificationWarning, listing
from hetero.estimators.mean_utilities import MeanUtilities
from hetero.estimators.problem import Problem
from hetero.inference.population import Shift
from hetero.inference.second_step import Regression
from hetero.results.effects import Effects
from hetero.results.second_step import SecondStep

_WEAK = 10.0  # first-stage F, by the rule of Staiger and Stock (1997)
_REJECTED = 0.01
_FEW_CLUSTERS = 20
_SETTLED = 0.02  # of the second step's standard error


class Conclusion(NamedTuple):
    shift: Shift
    effects: Effects
    effect_slopes: Array
    report: SecondStep
    clusters: int
    warnings: list[HeteroWarning]
    notes: list[str]
    terms: Array  # (product rows, K)

    def report_at(self, mean_tastes: Array) -> SecondStep:
        table = self.report.mean_utilities.copy()
        table.insert(3, "mean_utility", self.effects.shocks + self.terms @ mean_tastes)
        return replace(self.report, mean_utilities=table)


def unsettled(regression: Regression, restricted: Array) -> Array:
    """The restricted terms whose tastes the second step would still move."""
    return restricted & (np.abs(regression.coefficients) > _SETTLED * np.sqrt(np.diag(regression.covariance)) + 1e-6)


def conclude(problem: Problem, restricted: Array) -> Conclusion:
    own = problem.mean_utilities
    assert own is not None
    regression, names = own.regress(), np.array(problem.encoding.terms)
    shift = own.shift(regression)._replace(value=np.where(restricted, 0.0, regression.coefficients))
    shocks = own.values - own.terms @ shift.value
    report = _report(problem, own, regression, shocks)
    warnings: list[HeteroWarning] = [*own.observed.warnings, *_doubts(problem, own, report)]
    notes = []
    if (moving := unsettled(regression, restricted)).any():
        warnings.insert(
            0,
            ConvergenceWarning(
                f"The second step puts the mean taste for {listing(names[moving])} where its bounds, grid or "
                "distribution cannot follow, so these are not estimates. Widen or remove that restriction, or make the "
                "grid finer."
            ),
        )
    elif restricted.any():
        notes.append(
            f"The second step's error moves the tastes for {listing(names[restricted])} as a whole, even where a bound "
            "or the grid would stop them, so their standard errors are approximate."
        )
    if own.second_step.absorbed.any():
        notes.append(
            f"The fixed effects absorb {listing(names[own.second_step.absorbed])}, whose mean comes from regressing "
            "those effects on the terms. That assumes that the rest of the effects is unrelated to them."
        )
    effects = Effects(problem.tables, shocks, own.observed.are_own, own.panel_gap)
    return Conclusion(
        shift, effects, own.panel_slopes(), report, own.second_step.n_clusters, warnings, notes, own.terms
    )


def _report(problem: Problem, own: MeanUtilities, regression: Regression, shocks: Array) -> SecondStep:
    tables, encoding = problem.tables, problem.encoding
    residuals = np.full(len(shocks), np.nan)
    residuals[own.instruments.rows] = regression.residuals
    ids = {
        "market": tables.markets[segment_ids(tables.market_starts)],
        "product": np.asarray(tables.products["product"]),
    }
    statistic, degrees, p_value = regression.overidentification or (None, None, None)
    return SecondStep(
        mean_utilities=pd.DataFrame(ids).assign(share=own.observed.shares, xi=shocks, residual=residuals),
        shares="panel" if own.observed.are_own else "column",
        observations=len(own.instruments.rows),
        first_stage_f={
            encoding.terms[term]: float(value)
            for term, value in zip(encoding.priced, own.second_step.robust_f, strict=True)
        },
        j_statistic=statistic,
        j_degrees=degrees,
        j_p_value=p_value,
    )


def _doubts(problem: Problem, own: MeanUtilities, report: SecondStep) -> list[HeteroWarning]:
    doubts: list[HeteroWarning] = []
    if missing := len(own.terms) - report.observations:
        doubts.append(
            DataWarning(
                f"An instrument is missing in {missing:,} of the {len(own.terms):,} product-markets "
                f"({missing / len(own.terms):.0%}), which the second step leaves out. Fill it in, or use another."
            )
        )
    step = own.second_step
    # A robust F alone can be fooled by a rare instrument, whose few residuals are near zero.
    for term, value in zip(report.first_stage_f, np.minimum(step.robust_f, step.classical_f), strict=True):
        if value < _WEAK:
            doubts.append(
                IdentificationWarning(
                    f"The instruments are weak for '{term}': the first-stage F is {value:.1f}, below {_WEAK:.0f}. Its "
                    "estimate leans toward least squares, and its interval cannot be trusted. Find stronger ones."
                )
            )
    if not step.has_constant:
        doubts.append(
            IdentificationWarning(
                "The second step has no constant, so the mere level of the instruments and of the shares moves the "
                "price coefficient. Add 1 to utility, or absorb fixed effects."
            )
        )
    attributes = [
        name for name in np.array(problem.encoding.terms)[step.absorbed] if name != "Intercept" and "[" not in name
    ]
    if attributes and step.spare_groups < _FEW_CLUSTERS:
        doubts.append(
            IdentificationWarning(
                f"The mean of {listing(attributes)} comes from only {max(step.spare_groups, 0)} more fixed effects "
                "than absorbed terms. It is hard to tell from those effects, and its standard error is not reliable."
            )
        )
    if report.j_p_value is not None and report.j_p_value < _REJECTED:
        doubts.append(
            IdentificationWarning(
                f"The instruments disagree (overidentification p = {report.j_p_value:.2g}): some may be related to "
                "the demand shocks, or the model is wrong. Compare the estimates with subsets of them."
            )
        )
    if problem.encoding.model.cluster is not None and own.second_step.n_clusters < _FEW_CLUSTERS:
        doubts.append(
            IdentificationWarning(
                f"The second step's errors are not reliable with only {own.second_step.n_clusters} clusters."
            )
        )
    return doubts
