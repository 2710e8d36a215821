"""The second step of a finished search, with its diagnostics."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.errors import ConvergenceWarning, HeteroWarning, listing
from hetero.estimators.core.mean_utilities import MeanUtilities
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.second_step_report import absorbed_notes, instrument_doubts, step_report
from hetero.inference.population import Shift
from hetero.inference.second_step import Regression, ways_to_rho
from hetero.likelihood.maximize import Bounds
from hetero.model.encoding import Encoding
from hetero.notes import Note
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


class AnchorSearch:
    """The secant method, term by term, for the shift of the anchor that leaves the second step none to make."""

    def __init__(self, restricted: Array, limits: Bounds) -> None:
        """The anchor stops at its `limits`, and passes one only if the second step pushes on from there."""
        self._restricted = restricted
        self._limits = limits
        self._anchor: Array = np.zeros(len(restricted))
        self._last_step: Array = np.zeros(len(restricted))
        self._last_remaining: Array = np.zeros(len(restricted))
        self._bracket: dict[bool, Array] = {}  # the latest anchors that fell short (True) and went too far (False)

    def next(self, remaining: Array) -> Array:
        """The (K,) shift to try, given what the second step would still add at the last one."""
        # Tastes that are held at a bound make the slope less than one.
        fall = self._last_remaining - remaining
        slope = np.divide(fall, self._last_step, out=np.ones(len(fall)), where=self._last_step != 0)
        anchor = self._anchor + np.where(self._restricted, remaining / np.clip(slope, 0.1, 2.0), 0.0)
        if self._restricted.sum() == 1:  # a coarse grid makes the shift a staircase, on which secants can cycle
            self._bracket[remaining[self._restricted][0] > 0] = self._anchor
            anchor = self._within_bracket(anchor)
        lower, upper = self._limits
        room = Bounds(np.where(self._anchor > lower, lower, -np.inf), np.where(self._anchor < upper, upper, np.inf))
        anchor = room.clip(anchor)
        self._last_step = anchor - self._anchor
        self._last_remaining = remaining
        self._anchor = anchor
        return anchor

    def _within_bracket(self, anchor: Array) -> Array:
        if len(self._bracket) < 2:
            return anchor
        short = self._bracket[True]
        beyond = self._bracket[False]
        is_outside = (anchor - short) @ (anchor - beyond) >= 0
        return (short + beyond) / 2 if is_outside else anchor


def conclude(problem: Problem, restricted: Array, gaps: Array) -> Conclusion:
    """`gaps` are those of the fixed terms."""
    mean_utilities = problem.mean_utilities
    assert mean_utilities is not None
    regression = mean_utilities.regress(gaps)
    names = np.array(problem.encoding.terms)
    is_rho = mean_utilities.is_estimated_rho
    shift = mean_utilities.shift(regression)._replace(value=np.where(restricted | is_rho, 0.0, regression.coefficients))
    shocks = mean_utilities.values - mean_utilities.terms @ shift.value
    report = step_report(
        mean_utilities.observed,
        problem.encoding,
        mean_utilities.second_step,
        shocks,
        regression.residuals,
        regression.overidentification,
    )
    warnings: list[HeteroWarning] = [
        *mean_utilities.observed.warnings,
        *instrument_doubts(problem.encoding, mean_utilities.second_step, report),
    ]
    notes = []
    if (moving := unsettled(regression, is_rho)).any():
        message = f"No value of {listing(names[moving])} was found that the second step confirms, so these are not "
        warnings.insert(0, ConvergenceWarning(f"{message}estimates. {ways_to_rho(names[moving])}"))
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
    notes += absorbed_notes(problem.encoding, mean_utilities.second_step.absorbed)
    notes += _early_notes(problem.encoding, mean_utilities)
    effects = Effects(problem.tables, shocks, mean_utilities.observed.are_own, mean_utilities.panel_gap)
    return Conclusion(
        shift,
        effects,
        mean_utilities.panel_slopes(),
        report,
        mean_utilities.second_step.n_clusters,
        warnings,
        notes,
        mean_utilities.terms,
    )


def _early_notes(encoding: Encoding, mean_utilities: MeanUtilities) -> list[str]:
    notes: list[str] = []
    if mean_utilities.is_early.any():
        markets = listing(mean_utilities.observed.tables.markets[mean_utilities.is_early])
        notes.append(
            f"The second step leaves out market {markets}, where most purchases are a consumer's first. Their state is "
            "unseen, so the effects there are only approximate."
        )
    if held := [encoding.terms[term] for term in mean_utilities.held_first_terms]:
        message = f"Held fixed, since too few occasions tell them from the product-market effects: {', '.join(held)}."
        notes.append(Note(message, minor=True))
    return notes
