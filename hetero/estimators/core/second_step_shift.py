"""The second step of a finished search, with its diagnostics."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.errors import ConvergenceWarning, HeteroWarning, listing
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.second_step_report import absorbed_notes, instrument_doubts, step_report
from hetero.inference.population import Shift
from hetero.inference.second_step import Regression
from hetero.results.effects import Effects
from hetero.results.second_step import SecondStep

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


def conclude(problem: Problem, restricted: Array, gaps: Array) -> Conclusion:
    """`gaps` are those of the fixed terms."""
    own = problem.mean_utilities
    assert own is not None
    regression, names = own.regress(gaps), np.array(problem.encoding.terms)
    shift = own.shift(regression)._replace(value=np.where(restricted, 0.0, regression.coefficients))
    shocks = own.values - own.terms @ shift.value
    report = step_report(
        own.observed, problem.encoding, own.second_step, shocks, regression.residuals, regression.overidentification
    )
    warnings: list[HeteroWarning] = [
        *own.observed.warnings,
        *instrument_doubts(problem.encoding, own.second_step, report),
    ]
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
    notes += absorbed_notes(problem.encoding, own.second_step.absorbed)
    effects = Effects(problem.tables, shocks, own.observed.are_own, own.panel_gap)
    return Conclusion(
        shift, effects, own.panel_slopes(), report, own.second_step.n_clusters, warnings, notes, own.terms
    )
