"""Consumers who always choose the lowest or the highest value of a term, such as those who never buy.

No finite taste explains them better than an infinite one. Short histories have some by chance, so they count only if
they are far more than the other consumers' choices lead one to expect.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from hetero.arrays import Array, distinct_rows, segment_ids
from hetero.compute.clock import late_import
from hetero.likelihood.maximize import Bounds
from hetero.model.design import Design

_LEAST_SHARE = 0.05  # of the consumers, beyond chance
_MOST_EXCEPTIONS = 0.5  # that one of them would be expected to make in a second history as long as the first
_LEAST_GAIN = 6.0  # log likelihood; chance gives this much about once in 4,000 tests
_TOLERANCE = 1e-7


class Extreme(NamedTuple):
    term: int
    sign: int  # of the infinite taste
    share: float  # of all consumers
    silenced: Array  # (K,) the terms about which their choices then say nothing, this one among them


def extreme_consumers(design: Design, random: Array, bounds: Bounds, habit_terms: Array) -> list[Extreme]:
    """For each random term, on the sides that `bounds` leave open. The commonest come first."""
    found = []
    shares = design.weights / design.weights.sum()
    is_loyal = design.attributes[:, habit_terms].any(axis=1)
    # A record counts once, since several units may be one decision.
    records = design._replace(choice_count=1.0 * (design.choice_count > 0)).choices()
    for term, sign, varies in _open_sides(design, random, bounds):
        is_exception = ~_is_best(design, term, sign)
        is_extreme = (records @ varies > 0) & (records @ is_exception == 0)
        # Habit makes exceptions come in runs. Only the first of each run tells of taste alone.
        is_fresh = ~_in_a_set_with(design, is_loyal & is_exception)
        choices = records @ (varies & is_fresh)
        exceptions = records @ (is_exception & is_fresh)
        share = shares @ is_extreme
        # By Robbins's (1956) formula, these two shares have the ratio of the exceptions to be expected.
        if share < _LEAST_SHARE or shares @ (exceptions == 1) > _MOST_EXCEPTIONS * share:
            continue
        beyond_chance, gain = _excess(choices, exceptions, shares)
        if beyond_chance > _LEAST_SHARE and gain > _LEAST_GAIN:
            found.append(Extreme(term, sign, float(share), silenced_terms(design, term, sign, is_extreme)))
    return sorted(found, key=lambda extreme: -extreme.share)


def silenced_terms(design: Design, term: int, sign: int, members: Array) -> Array:
    """(K,) an infinite taste leaves the flagged consumers only its ties to choose from. These terms are tied too."""
    row_set = segment_ids(design.set_starts)
    is_visited = (design.weights * members) @ design.exposure() > 0
    rows = np.flatnonzero(_is_best(design, term, sign) & is_visited[row_set])
    is_tie = np.diff(row_set[rows]) == 0
    return (design.attributes[rows[:-1][is_tie]] == design.attributes[rows[1:][is_tie]]).all(axis=0)


def _is_best(design: Design, term: int, sign: int) -> Array:
    """(R,) the rows that an infinite taste could choose."""
    values = sign * design.attributes[:, term]
    best = np.maximum.reduceat(values, design.set_starts[:-1])
    return values == np.repeat(best, np.diff(design.set_starts))


def _in_a_set_with(design: Design, is_flagged: Array) -> Array:
    """(R,) the rows whose choice set has a flagged one."""
    return np.repeat(np.logical_or.reduceat(is_flagged, design.set_starts[:-1]), np.diff(design.set_starts))


def _open_sides(design: Design, random: Array, bounds: Bounds) -> Iterator[tuple[int, int, Array]]:
    """The term, the sign of a taste that may be infinite, and (R,) flags of the rows in whose set the term varies."""
    for term, lower, upper in zip(random, *bounds, strict=True):
        varies = ~(_is_best(design, term, -1) & _is_best(design, term, 1))
        if np.isinf(lower):
            yield int(term), -1, varies
        if np.isinf(upper):
            yield int(term), 1, varies


def _excess(choices: Array, exceptions: Array, shares: Array) -> tuple[float, float]:
    """The share who can make no exception, and how much they add to the log likelihood of a beta-binomial model.

    That model allows any spread in the rate of exceptions, and describes purchases of brands well.
    """
    cell, first = distinct_rows(np.column_stack([choices, exceptions]))
    n_consumers = 1 / (shares @ shares)  # given the weights
    counts = np.bincount(cell, shares) * n_consumers
    choices = choices[first]
    exceptions = exceptions[first]

    def loss(parameters: Array) -> float:
        alpha, beta = np.exp(parameters[:2])
        share = parameters[2]
        logs = np.log1p(-share) + betaln(alpha + exceptions, beta + choices - exceptions) - betaln(alpha, beta)
        logs[exceptions == 0] = np.log(np.exp(logs[exceptions == 0]) + share + 1e-300)
        return -float(counts @ logs)

    minimize = late_import("scipy.optimize").minimize
    shapes = [(-8, 8), (-8, 8)]
    without = minimize(loss, np.zeros(3), method="L-BFGS-B", bounds=[*shapes, (0, 0)], tol=_TOLERANCE)
    start = np.array([0.0, 0.0, counts[exceptions == 0].sum() / n_consumers / 2])
    mixed = minimize(loss, start, method="L-BFGS-B", bounds=[*shapes, (0, 0.999)], tol=_TOLERANCE)
    return float(mixed.x[2]), float(without.fun - mixed.fun)
