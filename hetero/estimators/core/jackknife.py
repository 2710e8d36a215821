"""The half-panel jackknife (Dhaene and Jochmans, 2015) for the common coefficients.

Estimating every consumer's tastes biases them by about a constant over the length of the histories. Half the
occasions double that bias, so twice the whole estimate less the halves' mean is free of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.errors import ConvergenceWarning, IdentificationWarning, ModelError, listing
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.solution import Solution
from hetero.inference.influence import linearise
from hetero.likelihood.maximize import Bounds, Optimum

_FEW = 20  # choices per consumer


class Correction(NamedTuple):
    corrected: Array  # (Q,) flags
    coefficients: Array  # (Q,)
    influence: Array  # (N, Q)
    whole: Optimum
    halves_converged: bool
    left_alone: Array  # (Q,) flags: a half gives no estimate

    def held_in(self, bounds: Bounds) -> Bounds:
        return Bounds(*(np.where(self.corrected, self.coefficients, side) for side in bounds))

    def explain(self, problem: Problem, solution: Solution) -> None:
        names = np.array(problem.encoding.coefficient_names)
        size = problem.size
        solution.flag_infinite(self.whole.runaway[:size])
        converged = solution.optimum.converged and self.whole.converged
        solution.optimum = solution.optimum._replace(converged=converged)
        solution.first_step |= {
            int(position): self.influence[:, position] for position in np.flatnonzero(self.corrected)
        }
        solution.settings["jackknife"] = True
        moves = (self.coefficients - self.whole.parameters[:size]) * self.corrected
        largest = np.abs(moves).argmax()
        solution.notes.append(
            f"The half-panel jackknife moved the common coefficients, '{names[largest]}' the most: by "
            f"{moves[largest] / problem.encoding.coefficient_scale[largest]:+.3g}. Tastes are estimated given them, "
            "and keep a bias of their own."
        )
        if not self.halves_converged:
            message = "A fit to half of the occasions did not converge. Raise max_iterations, or set jackknife=False."
            solution.optimum = solution.optimum._replace(converged=False)
            solution.warnings.append(ConvergenceWarning(message))
        records = problem.tables.records
        if (occasions := np.median(np.bincount(records.consumer, records.times))) <= _FEW:
            message = (
                f"With about {occasions:g} choices per consumer, the halves are too short for the jackknife: bias of "
                "either sign remains, and the intervals cover far too rarely. Compare 'npmle'."
            )
            solution.warnings.append(IdentificationWarning(message))
        if self.left_alone.any():
            message = f"Half of the occasions give no estimate for {listing(names[self.left_alone])}"
            solution.warnings.append(IdentificationWarning(f"{message}, so the jackknife leaves it uncorrected."))


def _correctable(problem: Problem, bounds: Bounds) -> Array:
    correctable = (bounds.lower < bounds.upper) & ~problem.absorbed
    correctable[problem.encoding.first_terms] = False  # the later half has hardly any first purchases
    return correctable


def check_jackknife(problem: Problem, bounds: Bounds) -> None:
    if problem.mean_utilities is not None:
        raise ModelError(
            "With inverted shares the second step estimates the common coefficients, and the jackknife does not apply. "
            "Set jackknife=False."
        )
    if len(problem.held_means):
        raise ModelError("The jackknife cannot keep a random term's mean fixed. Set jackknife=False.")
    if not _correctable(problem, bounds).any():
        raise ModelError("The jackknife corrects common coefficients, and none is estimated here. Set jackknife=False.")
    if problem.tables.occasion_numbers()[1].max() < 2:
        raise ModelError("The jackknife needs consumers with two occasions or more. Set jackknife=False.")


def jackknife(problem: Problem, bounds: Bounds, whole: Optimum, fit: Callable[[Problem], Optimum]) -> Correction:
    """The halves take alternate occasions, so both see the same products and seasons. A lone occasion is in both.

    Habit's bias comes from neighbouring occasions, so with habit the halves are the earlier and the later ones.
    """
    number, count = problem.tables.occasion_numbers()
    record_half = number % 2 if problem.encoding.first_purchase is None else 2 * number // count
    halves = [fit(problem.with_records((record_half == half) | (count == 1))) for half in (0, 1)]
    optima = [whole, *halves]
    linearised = [
        linearise(lambda parameters: parameters[: problem.size], optimum, optimum.runaway) for optimum in optima
    ]
    corrected = _correctable(problem, bounds)
    left_alone = corrected & np.any([estimate.undetermined for estimate in linearised], axis=0)
    factors = np.where(left_alone, [[1.0], [0.0], [0.0]], [[2.0], [-0.5], [-0.5]])
    coefficients = np.zeros(problem.size)
    influence = np.zeros((problem.design.n_consumers, problem.size))
    for factor, optimum, estimate in zip(factors, optima, linearised, strict=True):
        assert optimum.point.scores is not None
        coefficients += factor * estimate.values
        influence += factor * (optimum.point.scores @ estimate.response.T)
    halves_converged = all(half.converged for half in halves)
    coefficients = bounds.clip(coefficients)  # a rho must stay in its range
    return Correction(corrected, coefficients, influence, whole, halves_converged, left_alone)
