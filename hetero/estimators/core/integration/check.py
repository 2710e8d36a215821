"""Whether more points or draws would leave the means, the spreads and their standard errors about as they are."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.errors import ApproximationWarning, ConvergenceWarning, listing
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.solution import Solution
from hetero.inference.population import Estimates
from hetero.notes import Note

_TOLERATED_SHIFT = 0.5  # standard errors
_TOLERATED_STRETCH = 0.25  # relative change of a standard error
_GROSS = 5.0  # of either, beyond which the optimum is the points' and not the model's


class Check(NamedTuple):
    shift: float
    stretch: float
    stretched: Array  # the names of the coefficients whose standard errors, or whose spreads', are not settled
    finding: str = ""
    change: float = 0.0  # in the log likelihood, for shared points
    noise: float = 0.0  # the largest standard deviation of a shift
    variances: Array = np.zeros(0)  # (N,) each consumer's part in those of the shifts

    @classmethod
    def of(cls, problem: Problem, reported: Estimates, score_changes: Array, stretches: Array) -> "Check":
        """From the (N, P) changes in consumers' scores, and the relative changes in the standard errors.

        One Newton step alone would miss a bumpy objective, whose false curvature makes every step small. So the noise
        in consumers' scores counts as well.
        """
        errors = reported.errors[: problem.size + problem.design.n_terms].copy()
        errors[problem.size + problem.random[vanishing(problem, reported)]] = 0.0  # no rule settles one at a boundary
        checked = np.flatnonzero((errors > 0) & np.isfinite(errors))
        moves = score_changes @ reported.linearised.response[checked].T / errors[checked]
        deviations = np.linalg.norm(moves, axis=0)
        shift = np.maximum(np.abs(moves.sum(axis=0)), deviations).max(initial=0.0)
        unsettled = checked[stretches[checked] > _TOLERATED_STRETCH] % problem.size
        names = np.array(problem.encoding.coefficient_names)[np.unique(unsettled)]
        return cls(
            shift=float(shift),
            stretch=float(stretches[checked].max(initial=0.0)),
            stretched=names,
            noise=float(deviations.max(initial=0.0)),
            variances=moves**2 @ deviations**2,  # the least settled estimates count most
        )

    @property
    def has_settled_estimates(self) -> bool:
        return self.shift <= _TOLERATED_SHIFT

    @property
    def is_adequate(self) -> bool:
        return self.has_settled_estimates and self.stretch <= _TOLERATED_STRETCH

    def report(self, solution: Solution, option: str) -> None:
        if self.is_adequate:
            solution.notes.append(Note(self.finding, routine=True))
            return
        concerns = ""
        if self.has_settled_estimates:
            concerns = f" That concerns the standard errors of {listing(self.stretched)}."
        solution.warnings.append(ApproximationWarning(f"{self.finding}{concerns} Raise {option}."))
        if not max(self.shift, self.stretch) <= _GROSS:
            message = f"The integral over tastes is far too coarse, so these are not estimates. Raise {option}."
            solution.warnings.insert(0, ConvergenceWarning(message))


def vanishing(problem: Problem, estimates: Estimates) -> Array:
    """For each random term, whether its spread is within two standard errors of zero."""
    spreads = problem.size + problem.random
    return estimates.values[spreads] <= 2 * estimates.errors[spreads]


def error_ratios(first: Estimates, second: Estimates) -> Array:
    usable = (second.errors > 0) & np.isfinite(second.errors)
    return np.divide(first.errors, second.errors, out=np.ones(len(usable)), where=usable)
