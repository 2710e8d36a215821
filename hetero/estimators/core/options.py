"""Options that several methods share, read against a problem."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.errors import ModelError, require_count
from hetero.estimators.core.problem import Problem, TermBounds
from hetero.likelihood.maximize import Bounds

_TASTE_LIMIT = 20.0  # how far, in standardised units, a group's taste may stray from the plain logit's


class TasteBounds(NamedTuple):
    """On the random tastes of estimated types or groups."""

    searched: Bounds  # the stated ones, and limits of our own where there is none
    stated: Bounds


def taste_bounds(problem: Problem, bounds: TermBounds | None) -> TasteBounds:
    stated = problem.stated_bounds(bounds)
    centre = stated.clip(problem.logit[problem.random])
    lower = np.where(np.isfinite(stated.lower), stated.lower, centre - _TASTE_LIMIT)
    upper = np.where(np.isfinite(stated.upper), stated.upper, centre + _TASTE_LIMIT)
    return TasteBounds(Bounds(lower, upper), stated)


def is_bounded(problem: Problem, bounds: TermBounds | None) -> Array:
    """For each random term, whether `bounds` or the model limit it on either side."""
    stated = problem.stated_bounds(bounds)
    return np.isfinite(stated.lower) | np.isfinite(stated.upper)


def group_count(problem: Problem, option: str, value: int | None) -> int:
    """`value`, checked against the panel, or zero if it is left to tuning."""
    if value is None:
        return 0
    require_count(option, value)
    consumers = np.count_nonzero(problem.design.weights)
    if value > consumers:
        raise ModelError(f"{option}={value} is more than the panel's {consumers} consumers. Ask for fewer.")
    return int(value)
