"""Kernels that walk through each consumer's visits. Types are innermost and contiguous, so their loops vectorise.

`types` is (Q, M) here. Attributes are differenced against a chosen row, which then needs no exponential.
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import dot, exp, kernel, step
from hetero.model.design import Design

_HUGE = 2.0**330
_LOG_HUGE = 330 * np.log(2.0)
TINY_PROBABILITY = 1e-300


class Workspace(NamedTuple):
    """One visit at a time. Row 0 is the first chosen row; the set's first row takes its place."""

    differences: Array  # (J, Q)
    levels: Array  # (J,) differences in the rows' effects
    odds: Array  # (J, M) exp(utility - shift)
    total: Array  # (M,)
    shift: Array  # (M,) set only when utilities would overflow
    means: Array  # (Q, M) expected differences
    varies: Array  # (Q,) whether the types differ in this coefficient


def workspace(design: Design, types: Array) -> Workspace:
    width, (n_coefficients, n_types) = np.diff(design.set_starts).max(), types.shape
    return Workspace(
        np.zeros((width, n_coefficients)),
        np.zeros(width),
        np.empty((width, n_types)),
        np.empty(n_types),
        np.empty(n_types),
        np.empty((n_coefficients, n_types)),
        (types != types[:, :1]).any(axis=1),
    )


@step
def _place(row: int, base: int, first: int) -> int:
    """Where a row of the set sits in the workspace."""
    return 0 if row == base else (base - first if row == first else row - first)


@step
def _utilities(
    types: Array, offsets: Array, differences: Array, level: float, varies: Array, i: int, j: int, out: Array
) -> None:
    for q in range(len(varies)):
        level += differences[j, q] * (offsets[i, q] + (0.0 if varies[q] else types[q, 0]))
    for m in range(types.shape[1]):
        out[j, m] = level
    for q in range(len(varies)):
        difference = differences[j, q]
        if varies[q] and difference != 0.0:
            for m in range(types.shape[1]):
                out[j, m] += difference * types[q, m]


@step
def _visit(design: Design, types: Array, offsets: Array, i: int, visit: int, work: Workspace) -> tuple[int, bool]:
    """Fills differences, odds and total. Returns the number of rows, and whether `shift` was needed."""
    differences, odds, total, shift = work.differences, work.odds, work.total, work.shift
    first = design.set_starts[design.visit_set[visit]]
    size = design.set_starts[design.visit_set[visit] + 1] - first
    base = design.choice_row[design.choice_starts[visit]]
    n_types = types.shape[1]
    for m in range(n_types):
        odds[0, m] = 1.0
        total[m] = 1.0
    for j in range(1, size):
        row = first if first + j == base else first + j
        for q in range(types.shape[0]):
            k = design.coefficient_term[q]
            gap = design.attributes[row, k] - design.attributes[base, k]
            differences[j, q] = gap * design.traits[i, design.coefficient_trait[q]]
        work.levels[j] = design.effects[row] - design.effects[base]
        _utilities(types, offsets, differences, work.levels[j], work.varies, i, j, odds)
        for m in range(n_types):
            value = exp(odds[j, m])
            odds[j, m] = value
            total[m] += value
    overflows = 0
    for m in range(n_types):
        overflows += total[m] > _HUGE
    if overflows == 0:
        return size, False

    for j in range(size):
        _utilities(types, offsets, differences, work.levels[j], work.varies, i, j, odds)
    for m in range(n_types):
        shift[m], total[m] = 0.0, 0.0
        for j in range(size):
            shift[m] = max(shift[m], odds[j, m])
        for j in range(size):
            odds[j, m] = np.exp(odds[j, m] - shift[m])
            total[m] += odds[j, m]
    return size, True


@step
def _probabilities_and_means(size: int, work: Workspace) -> None:
    """Turns odds into probabilities, and fills means."""
    differences, odds, total, means = work.differences, work.odds, work.total, work.means
    n_coefficients, n_types = means.shape
    for m in range(n_types):
        total[m] = 1.0 / total[m]
    for j in range(size):
        for m in range(n_types):
            odds[j, m] *= total[m]
    for q in range(n_coefficients):
        for m in range(n_types):
            means[q, m] = 0.0
        for j in range(1, size):
            difference = differences[j, q]
            if difference != 0.0:
                for m in range(n_types):
                    means[q, m] += difference * odds[j, m]


@kernel
def likelihood(design: Design, types: Array, offsets: Array, work: Workspace, logs: Array, scores: Array) -> None:
    """Adds log likelihoods to `logs` (N, M) and, unless it is empty, their gradients to `scores` (N, Q, M)."""
    n_coefficients, n_types = types.shape
    differences, odds, total = work.differences, work.odds, work.total
    product, chosen = np.empty(n_types), np.empty(n_coefficients)
    for i in range(len(logs)):
        product.fill(1.0)
        chosen.fill(0.0)
        chosen_level = 0.0
        for visit in range(design.visit_starts[i], design.visit_starts[i + 1]):
            size, shifted = _visit(design, types, offsets, i, visit, work)
            count = design.visit_count[visit]
            if count == 1.0 and not shifted:
                # One logarithm per consumer, not per visit; the running product is rescaled before it overflows.
                for m in range(n_types):
                    value = product[m] * total[m]
                    product[m] = value * (1.0 / _HUGE if value > _HUGE else 1.0)
                    logs[i, m] -= _LOG_HUGE if value > _HUGE else 0.0
            else:
                for m in range(n_types):
                    logs[i, m] -= count * (np.log(total[m]) + (work.shift[m] if shifted else 0.0))
            first, base = design.set_starts[design.visit_set[visit]], design.choice_row[design.choice_starts[visit]]
            for choice in range(design.choice_starts[visit] + 1, design.choice_starts[visit + 1]):
                j = _place(design.choice_row[choice], base, first)
                chosen_level += design.choice_count[choice] * work.levels[j]
                for q in range(n_coefficients):
                    chosen[q] += design.choice_count[choice] * differences[j, q]
            if len(scores):
                for m in range(n_types):
                    total[m] = count / total[m]
                for j in range(1, size):
                    for q in range(n_coefficients):
                        difference = differences[j, q]
                        if difference != 0.0:
                            for m in range(n_types):
                                scores[i, q, m] -= difference * odds[j, m] * total[m]
        for m in range(n_types):
            logs[i, m] += chosen_level - np.log(product[m])
        for q in range(n_coefficients):
            if chosen[q] != 0.0:
                for m in range(n_types):
                    logs[i, m] += chosen[q] * (types[q, m] + offsets[i, q])
                if len(scores):
                    for m in range(n_types):
                        scores[i, q, m] += chosen[q]


@kernel
def information(design: Design, types: Array, offsets: Array, work: Workspace, weights: Array, out: Array) -> None:
    """Adds minus the Hessians, summed with `weights` (N, M), to the lower triangle of `out` (Q, Q, M)."""
    n_coefficients, n_types = types.shape
    differences, odds, means = work.differences, work.odds, work.means
    for i in range(len(weights)):
        for visit in range(design.visit_starts[i], design.visit_starts[i + 1]):
            size, _ = _visit(design, types, offsets, i, visit, work)
            _probabilities_and_means(size, work)
            count = design.visit_count[visit]
            for q in range(n_coefficients):
                for r in range(q + 1):
                    for m in range(n_types):
                        out[q, r, m] -= count * weights[i, m] * means[q, m] * means[r, m]
            for j in range(1, size):
                for m in range(n_types):
                    odds[j, m] *= count * weights[i, m]
                for q in range(n_coefficients):
                    if differences[j, q] != 0.0:
                        for r in range(q + 1):
                            pair = differences[j, q] * differences[j, r]
                            if pair != 0.0:
                                for m in range(n_types):
                                    out[q, r, m] += pair * odds[j, m]


@kernel
def predictive(
    design: Design,
    types: Array,
    offsets: Array,
    work: Workspace,
    posterior: Array,
    probabilities: Array,
    credit: Array,
    slopes: Array,
) -> None:
    """Each record's probability under `posterior`; unless they are empty, also `Predictive.credit` and `slopes`."""
    n_coefficients, n_types = types.shape
    odds, part = work.odds, np.empty(n_types)
    for i in range(len(posterior)):
        for visit in range(design.visit_starts[i], design.visit_starts[i + 1]):
            size, _ = _visit(design, types, offsets, i, visit, work)
            _probabilities_and_means(size, work)
            first, base = design.set_starts[design.visit_set[visit]], design.choice_row[design.choice_starts[visit]]
            for choice in range(design.choice_starts[visit], design.choice_starts[visit + 1]):
                j = _place(design.choice_row[choice], base, first)
                probabilities[choice] = max(dot(posterior[i], odds[j]), TINY_PROBABILITY)
                if len(credit):
                    count = design.choice_count[choice]
                    ratio = count / probabilities[choice]
                    for m in range(n_types):
                        part[m] = ratio * posterior[i, m] * odds[j, m]
                        credit[i, m] += part[m]
                    for q in range(n_coefficients):
                        slopes[i, q] += count * work.differences[j, q] - dot(part, work.means[q])
