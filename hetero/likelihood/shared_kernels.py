"""The steps of the shared path that are not matrix products."""

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import dot, exp, kernel, log, reduction, step
from hetero.likelihood.visit_kernels import TINY_PROBABILITY
from hetero.model.design import Design

_SIDE_BY_SIDE = 16


@kernel
def exponentiate(utilities: Array, sizes: Array) -> Array:
    """In place on (T, J, M): exp(utility - the set's largest), and zero in padding rows. Returns the largest."""
    n_sets, width, n_types = utilities.shape
    largest = np.full((n_sets, n_types), -np.inf)
    for t in range(n_sets):
        for j in range(sizes[t]):
            for m in range(n_types):
                largest[t, m] = utilities[t, j, m] if utilities[t, j, m] > largest[t, m] else largest[t, m]
        for j in range(width):
            if j < sizes[t]:
                for m in range(n_types):
                    utilities[t, j, m] = exp(utilities[t, j, m] - largest[t, m])
            else:
                for m in range(n_types):
                    utilities[t, j, m] = 0.0
    return largest


@kernel
def among_nests(inclusive: Array) -> Array:
    """In place on (groups, cells, M): from inclusive values to the groups' shares. Returns the (cells, M) logsums."""
    n_groups, n_cells, n_types = inclusive.shape
    logsums = np.full((n_cells, n_types), -np.inf)
    total = np.empty(n_types)
    for cell in range(n_cells):
        top = logsums[cell]
        total[:] = 0.0
        for g in range(n_groups):
            values = inclusive[g, cell]
            for m in range(n_types):
                top[m] = values[m] if values[m] > top[m] else top[m]
        for g in range(n_groups):
            values = inclusive[g, cell]
            for m in range(n_types):
                gap = values[m] - top[m]
                values[m] = 0.0 if gap < -700.0 else exp(gap)
                total[m] += values[m]
        for m in range(n_types):
            top[m] += log(total[m])
            total[m] = 1.0 / total[m]
        for g in range(n_groups):
            values = inclusive[g, cell]
            for m in range(n_types):
                values[m] *= total[m]
    return logsums


@kernel
def nest_or_nothing(inclusive: Array) -> Array:
    """`among_nests` for one nest beside an outside good, whose share is left out. That takes one exponential."""
    values = inclusive.reshape(-1)
    logsums = np.empty(len(values))
    for n in range(len(values)):
        odds = exp(-abs(values[n]))
        logsums[n] = (values[n] if values[n] > 0.0 else 0.0) + log(1.0 + odds)
        values[n] = (1.0 if values[n] > 0.0 else odds) / (1.0 + odds)
    return logsums.reshape(inclusive.shape[1:])


@reduction
def _weigh(posterior: Array, reciprocals: Array, factors: Array, part: Array) -> float:
    total = 0.0
    for m in range(len(part)):
        part[m] = posterior[m] * reciprocals[m] * factors[m]
        total += part[m]
    return total


@step
def _add(target: Array, factor: float, part: Array) -> None:
    for m in range(len(part)):
        target[m] += factor * part[m]


@kernel
def predictive(
    design: Design,
    padded_rows: Array,
    visit_profile: Array,
    profile_factors: Array,
    type_factors: Array,
    reciprocals: Array,
    means: Array,
    posterior: Array,
    cell_credit: Array,
    attributes: Array,
    chosen: Array,
    probabilities: Array,
    credit: Array,
    expected: Array,
) -> None:
    """Fills `probabilities`; credit by consumer and by cell unless `credit` is empty; `expected` unless `means` is.

    `chosen` (L, M) sums the chosen rows' `attributes` (T * J, L) with the credit.
    """
    _, n_profiles, width = profile_factors.shape
    part = np.empty(posterior.shape[1])
    visit_starts = design.visit_starts
    # A few consumers go through their visits side by side, so that a set's factors are read from the cache.
    for first in range(0, len(posterior), _SIDE_BY_SIDE):
        last = min(first + _SIDE_BY_SIDE, len(posterior))
        longest = 0
        for i in range(first, last):
            longest = max(longest, visit_starts[i + 1] - visit_starts[i])
        for position in range(longest):
            for i in range(first, last):
                visit = visit_starts[i] + position
                if visit >= visit_starts[i + 1]:
                    continue
                t = design.visit_set[visit]
                p = visit_profile[visit]
                weight = design.weights[i]
                for choice in range(design.choice_starts[visit], design.choice_starts[visit + 1]):
                    j = padded_rows[choice] - t * width
                    total = _weigh(posterior[i], reciprocals[t, p], type_factors[t, j], part)
                    probabilities[choice] = max(profile_factors[t, p, j] * total, TINY_PROBABILITY)
                    if len(credit):
                        ratio = design.choice_count[choice] * profile_factors[t, p, j] / probabilities[choice]
                        _add(credit[i], ratio, part)
                        _add(cell_credit[t, p], weight * ratio, part)
                        for k in range(len(chosen)):
                            value = attributes[padded_rows[choice], k]
                            if value != 0.0:
                                _add(chosen[k], weight * ratio * value, part)
                        for q in range(means.shape[1]):
                            expected[i, q] += weight * ratio * dot(part, means[t * n_profiles + p, q])
