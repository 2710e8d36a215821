"""Kernels that walk through each consumer's visits, a stretch of them under a tile of types at a time.

Both stay in the processor's first cache. Attributes are differenced against a chosen row, which then needs no
exponential.
"""

import math
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import exp, kernel, log, step
from hetero.compute.lanes import (
    WIDTH,
    Lanes,
    add_to,
    any_above,
    empty_tiles,
    larger,
    load,
    read,
    repeated,
    store,
    summed,
)
from hetero.likelihood.evaluation import Predictive
from hetero.model.design import Design

_HUGE = 2.0**330
_ROWS = 128  # of a stretch, unless one choice set has more
TINY_PROBABILITY = 1e-300


def tiled(types: Array) -> Array:
    """(tiles, Q, WIDTH) from (M, Q). The last type fills the last tile."""
    tiles = empty_tiles(math.ceil(len(types) / WIDTH), types.shape[1])
    places = np.minimum(np.arange(len(tiles) * WIDTH), len(types) - 1)
    tiles[:] = types[places].reshape(len(tiles), WIDTH, types.shape[1]).transpose(0, 2, 1)
    return tiles


class Stretch(NamedTuple):
    """Room for V visits with R rows. A visit begins with its first chosen row; the set's first row takes its place."""

    varies: Array  # (Q,) whether the types differ in this coefficient
    starts: Array  # (V + 1,) into the rows
    differences: Array  # (R, Q)
    levels: Array  # (R,) the part of utility that all types share
    times: Array  # (R,) that it was chosen
    is_chosen: Array  # (R,) which a record of weight zero is too
    row_lengths: Array  # (R,)
    row_entries: Array  # (R, Q) the coefficients that vary, and whose difference is not zero
    column_lengths: Array  # (Q,)
    column_entries: Array  # (Q, R) the rows whose difference is not zero
    odds: Array  # (R, WIDTH)
    totals: Array  # (V, WIDTH) of the odds

    @classmethod
    def of(cls, design: Design, types: Array) -> "Stretch":
        rows = max(np.diff(design.set_starts).max(), _ROWS)
        size = types.shape[1]
        return cls(
            (types != types[0]).any(axis=0),
            np.zeros(rows + 1, np.uint64),
            np.empty((rows, size)),
            np.empty(rows),
            np.empty(rows),
            np.empty(rows, np.bool_),
            np.empty(rows, np.uint64),
            np.empty((rows, size), np.uint32),
            np.empty(size, np.uint64),
            np.empty((size, rows), np.uint32),
            empty_tiles(rows),
            empty_tiles(rows),
        )


@step
def _place(design: Design, visit: int, choice: int, start: int) -> int:
    """Of a chosen row, if its visit's rows begin at `start`."""
    first = design.set_starts[design.visit_set[visit]]
    base = design.choice_row[design.choice_starts[visit]]
    row = design.choice_row[choice]
    return int(np.int64(start)) + (0 if row == base else (base - first if row == first else row - first))


@step
def _lay_out(design: Design, types: Array, offsets: Array, i: int, first_visit: int, work: Stretch) -> int:
    """As many of consumer i's visits from this one on as there is room for. Returns the first that is left."""
    for q in range(len(work.varies)):
        work.column_lengths[q] = 0
    r = n_visits = 0
    for visit in range(first_visit, design.visit_starts[i + 1]):
        first, last = design.set_starts[design.visit_set[visit]], design.set_starts[design.visit_set[visit] + 1]
        if r + last - first > len(work.levels):
            break
        base = design.choice_row[design.choice_starts[visit]]
        for position in range(first, last):
            row = base if position == first else (first if position == base else position)
            level = design.effects[row] - design.effects[base]
            length = 0
            for q in range(len(work.varies)):
                k = design.coefficient_term[q]
                gap = design.attributes[row, k] - design.attributes[base, k]
                work.differences[r, q] = difference = gap * design.traits[i, design.coefficient_trait[q]]
                if difference != 0.0:
                    level += difference * (offsets[i, q] + (0.0 if work.varies[q] else types[0, q, 0]))
                    work.row_entries[r, length] = q
                    work.column_entries[q, work.column_lengths[q]] = r
                    length += work.varies[q]
                    work.column_lengths[q] += np.uint64(1)
            work.levels[r] = level
            work.row_lengths[r] = length
            work.times[r] = 0.0
            work.is_chosen[r] = False
            r += 1
        for choice in range(design.choice_starts[visit], design.choice_starts[visit + 1]):
            place = _place(design, visit, choice, work.starts[n_visits])
            work.times[place] += design.choice_count[choice]
            work.is_chosen[place] = True
        n_visits += 1
        work.starts[n_visits] = r
    return first_visit + n_visits


@step
def _utility(tile: Array, r: int, work: Stretch) -> Lanes:
    utility = repeated(work.levels[r])
    for entry in range(work.row_lengths[r]):
        q = work.row_entries[r, entry]
        utility += work.differences[r, q] * load(tile, q)
    return utility


@step
def _odds(tile: Array, counts: Array, work: Stretch) -> Lanes:
    """Fills the odds and totals. Returns the sum, over the choices, of what was taken from utility against overflow."""
    shifts = repeated(0.0)
    rows = work.starts
    for r in range(rows[len(counts)]):
        store(work.odds, r, _utility(tile, r, work))
    for v in range(len(counts)):
        total = repeated(1.0)
        store(work.odds, rows[v], total)
        for r in range(rows[v] + np.uint64(1), rows[v + 1]):
            odds = exp(load(work.odds, r))
            store(work.odds, r, odds)
            total += odds
        if any_above(total, _HUGE):
            shift = repeated(0.0)
            total = repeated(0.0)
            for r in range(rows[v], rows[v + 1]):
                shift = larger(shift, _utility(tile, r, work))
            for r in range(rows[v], rows[v + 1]):
                store(work.odds, r, exp(_utility(tile, r, work) - shift))
                total += load(work.odds, r)
            shifts += counts[v] * shift
        store(work.totals, v, total)
    return shifts


@step
def _scale(work: Stretch, v: int, factor: Lanes) -> None:
    for r in range(work.starts[v], work.starts[v + 1]):
        store(work.odds, r, factor * load(work.odds, r))


@step
def _column_sum(work: Stretch, q: int) -> Lanes:
    """Of the differences times whatever `odds` now holds."""
    total = repeated(0.0)
    for entry in range(work.column_lengths[q]):
        r = work.column_entries[q, entry]
        total += work.differences[r, q] * load(work.odds, r)
    return total


@step
def _log_totals(counts: Array, work: Stretch) -> Lanes:
    """Single choices share one logarithm, which is taken before their product overflows."""
    logs = repeated(0.0)
    product = repeated(1.0)
    for v in range(len(counts)):
        if counts[v] != 1.0:
            logs += counts[v] * log(load(work.totals, v))
        else:
            product *= load(work.totals, v)
            if any_above(product, _HUGE):
                logs = logs + log(product)
                product = repeated(1.0)
    return logs + log(product)


@step
def _probabilities_and_means(work: Stretch, n_visits: int, means: Array) -> None:
    """Turns odds into probabilities, and fills the (Q, V, WIDTH) expected differences."""
    for v in range(n_visits):
        _scale(work, v, 1.0 / load(work.totals, v))
    for q in range(len(means)):
        entry = np.uint64(0)
        for v in range(n_visits):
            mean = repeated(0.0)
            while entry < work.column_lengths[q] and work.column_entries[q, entry] < work.starts[v + 1]:
                r = work.column_entries[q, entry]
                mean += work.differences[r, q] * load(work.odds, r)
                entry += np.uint64(1)
            store(means[q], v, mean)


@step
def _sum_chosen(work: Stretch, n_visits: int, chosen: Array) -> float:
    """Fills the (Q,) sums of the chosen rows' differences, and returns that of their levels."""
    level = 0.0
    for q in range(len(chosen)):
        chosen[q] = 0.0
    for v in range(n_visits):
        for r in range(work.starts[v] + np.uint64(1), work.starts[v + 1]):
            if work.times[r]:
                level += work.times[r] * work.levels[r]
                for q in range(len(chosen)):
                    chosen[q] += work.times[r] * work.differences[r, q]
    return level


@kernel
def likelihood(design: Design, types: Array, offsets: Array, work: Stretch, logs: Array, scores: Array) -> None:
    """Adds log likelihoods to `logs` (N, M) and, unless it is empty, their gradients to `scores` (N, Q, M)."""
    chosen = np.empty(len(work.varies))
    for i in range(len(logs)):
        first = design.visit_starts[i]
        while first < design.visit_starts[i + 1]:
            counts = design.visit_count[first : _lay_out(design, types, offsets, i, first, work)]
            _add_likelihood(types, counts, work, chosen, i, logs, scores)
            first += len(counts)


@step
def _add_likelihood(
    types: Array, counts: Array, work: Stretch, chosen: Array, i: int, logs: Array, scores: Array
) -> None:
    level = _sum_chosen(work, len(counts), chosen)
    for t in range(len(types)):
        chosen_utility = level - _odds(types[t], counts, work)
        for q in range(len(chosen)):
            if work.varies[q] and chosen[q] != 0.0:
                chosen_utility += chosen[q] * load(types[t], q)
        add_to(logs[i], t, chosen_utility - _log_totals(counts, work))
        if len(scores):
            for v in range(len(counts)):
                _scale(work, v, counts[v] / load(work.totals, v))
            for q in range(len(chosen)):
                add_to(scores[i, q], t, chosen[q] - _column_sum(work, q))


@kernel
def information(design: Design, types: Array, offsets: Array, work: Stretch, weights: Array, out: Array) -> None:
    """Adds minus the Hessians, summed with `weights` (N, M), to the lower triangle of `out` (Q, Q, M)."""
    means = np.empty((len(work.varies), len(work.levels), WIDTH))
    for i in range(len(weights)):
        first = design.visit_starts[i]
        while first < design.visit_starts[i + 1]:
            counts = design.visit_count[first : _lay_out(design, types, offsets, i, first, work)]
            _add_information(types, counts, work, weights[i], means, out)
            first += len(counts)


@step
def _add_information(types: Array, counts: Array, work: Stretch, weights: Array, means: Array, out: Array) -> None:
    for t in range(len(types)):
        _odds(types[t], counts, work)
        _probabilities_and_means(work, len(counts), means)
        for v in range(len(counts)):
            if counts[v] != 1.0:
                _scale(work, v, repeated(counts[v]))
        weight = read(weights, t)
        for q in range(len(out)):
            for s in range(q + 1):
                squares = repeated(0.0)
                of_means = repeated(0.0)
                for entry in range(work.column_lengths[q]):
                    r = work.column_entries[q, entry]
                    squares += (work.differences[r, q] * work.differences[r, s]) * load(work.odds, r)
                for v in range(len(counts)):
                    of_means += counts[v] * load(means[q], v) * load(means[s], v)
                add_to(out[q, s], t, weight * (squares - of_means))


@kernel
def predictive(design: Design, types: Array, offsets: Array, work: Stretch, posterior: Array, out: Predictive) -> None:
    """Fills `out`, or its probabilities alone if the rest is empty. The slopes by consumer lack the weights."""
    rows = len(work.levels)
    size = len(out.by_type)
    chances = np.empty((len(types) if size else 1, rows, WIDTH))
    sums = np.empty((max(rows, size), WIDTH))
    ratios = np.empty(rows)
    for i in range(len(posterior)):
        first = design.visit_starts[i]
        while first < design.visit_starts[i + 1]:
            counts = design.visit_count[first : _lay_out(design, types, offsets, i, first, work)]
            _sum_over_types(types, counts, work, posterior[i], chances, sums)
            ratios[:] = 0.0
            for v in range(len(counts)):
                for choice in range(design.choice_starts[first + v], design.choice_starts[first + v + 1]):
                    r = _place(design, first + v, choice, work.starts[v])
                    out.probabilities[choice] = max(summed(load(sums, r)), TINY_PROBABILITY)
                    ratios[r] += design.choice_count[choice] / out.probabilities[choice]
            if size:
                _add_slopes(chances, ratios, len(counts), work, posterior[i], design.weights[i], i, sums, out)
            first += len(counts)


@step
def _sum_over_types(types: Array, counts: Array, work: Stretch, posterior: Array, chances: Array, sums: Array) -> None:
    """Fills `sums` with each row's probabilities times the posterior. `chances` keeps every tile's, if it has room."""
    for r in range(work.starts[len(counts)]):
        store(sums, r, repeated(0.0))
    for t in range(len(types)):
        _odds(types[t], counts, work)
        weight = read(posterior, t)
        kept = chances[min(t, len(chances) - 1)]
        for v in range(len(counts)):
            reciprocal = 1.0 / load(work.totals, v)
            for r in range(work.starts[v], work.starts[v + 1]):
                store(kept, r, reciprocal * load(work.odds, r))
                if work.is_chosen[r]:
                    store(sums, r, load(sums, r) + weight * load(kept, r))


@step
def _add_slopes(
    chances: Array,
    ratios: Array,
    n_visits: int,
    work: Stretch,
    posterior: Array,
    weight: float,
    i: int,
    sums: Array,
    out: Predictive,
) -> None:
    """`ratios` are each row's choices over its probability under the posterior. `sums` is room to work in."""
    for q in range(len(out.by_type)):
        store(sums, q, repeated(0.0))
    for t in range(len(chances)):
        tile_chances = chances[t]
        share = read(posterior, t)
        credit = repeated(0.0)
        for v in range(n_visits):
            of_visit = repeated(0.0)
            for r in range(work.starts[v], work.starts[v + 1]):
                if work.is_chosen[r]:
                    of_visit += ratios[r] * load(tile_chances, r)
            for r in range(work.starts[v], work.starts[v + 1]):
                store(work.odds, r, (ratios[r] - of_visit) * load(tile_chances, r))
            credit += of_visit
        add_to(out.credit[i], t, share * credit)
        for q in range(len(out.by_type)):
            slope = share * _column_sum(work, q)
            add_to(out.by_type[q], t, weight * slope)
            store(sums, q, load(sums, q) + slope)
    for q in range(len(out.by_type)):
        out.slopes[i, q] += summed(load(sums, q))
