"""The logit at each consumer's own draws. Draws are innermost and contiguous, so their loops vectorise.

An item is a distinct row of attributes. A product that keeps its price for weeks is one item, and a consumer's draws
take one exponential for it, however often it is offered.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetero.arrays import Array
from hetero.compute.compiled import dot, exp, kernel, log, step
from hetero.likelihood.items import items_met
from hetero.model.design import Design

_DRAWS_AT_ONCE = 128  # so that the items' arrays stay in the cache
SMALLEST_TOTAL = 1e-250


class Menus(NamedTuple):
    entry_starts: Array  # (items + 1,) into the items' nonzero attributes
    term: Array
    value: Array
    seen_starts: Array  # (N + 1,) into `seen`
    seen: Array  # the items that each consumer meets
    offer_starts: Array  # (V + 1,) into `place`
    place: Array  # of each offer's item, among those that its consumer meets


def menus_of(design: Design, attributes: Array) -> Menus:
    """`attributes` are the design's, or a part of them."""
    items = items_met(design, attributes)
    of_items = sparse.csr_array(attributes[items.rows])
    return Menus(
        of_items.indptr.astype(np.uint32),
        of_items.indices.astype(np.uint32),
        of_items.data,
        items.seen_starts,
        items.seen,
        items.offer_starts,
        items.place,
    )


@step
def _utilities(menus: Menus, seen: Array, tastes: Array, first: int, utilities: Array, top: Array) -> None:
    """Of the items `seen`, at the draws from `first` on, and each draw's largest."""
    for r in range(len(top)):
        top[r] = -np.inf
    for u in range(len(seen)):
        utility = utilities[u]
        for r in range(len(top)):
            utility[r] = 0.0
        for entry in range(menus.entry_starts[seen[u]], menus.entry_starts[seen[u] + np.uint32(1)]):
            value = menus.value[entry]
            taste = tastes[menus.term[entry], first:]
            for r in range(len(top)):
                utility[r] += value * taste[r]
        for r in range(len(top)):
            top[r] = utility[r] if utility[r] > top[r] else top[r]


@step
def _exponentiate(utilities: Array, shift: Array, odds: Array) -> None:
    for r in range(len(shift)):
        odds[r] = exp(utilities[r] - shift[r])


@step
def _sum_odds(place: Array, row_odds: Array, odds: Array, total: Array) -> bool:
    """Says whether every draw's total is clear of underflow."""
    for r in range(len(total)):
        total[r] = 0.0
    for j in range(len(place)):
        factor = row_odds[j]
        item_odds = odds[place[j]]
        for r in range(len(total)):
            total[r] += factor * item_odds[r]
    tiny = 0
    for r in range(len(total)):
        tiny += total[r] < SMALLEST_TOTAL
    return tiny == 0


@step
def _largest(place: Array, utilities: Array, shift: Array) -> None:
    for r in range(len(shift)):
        shift[r] = utilities[place[0], r]
        for j in range(1, len(place)):
            shift[r] = max(shift[r], utilities[place[j], r])


@step
def _add_expected(place: Array, row_odds: Array, count: float, odds: Array, reciprocal: Array, expected: Array) -> None:
    for j in range(len(place)):
        factor = count * row_odds[j]
        item_odds = odds[place[j]]
        target = expected[place[j]]
        for r in range(len(reciprocal)):
            target[r] += factor * item_odds[r] * reciprocal[r]


@step
def _add_probabilities(
    place: Array, row_odds: Array, odds: Array, reciprocal: Array, weights: Array, first: int, out: Array
) -> None:
    """Summed with `weights` into the first column of `out` or, without weights, each draw's in its own."""
    for r in range(min(len(weights), len(reciprocal))):
        reciprocal[r] *= weights[r]
    for j in range(len(place)):
        if len(weights):
            out[j, 0] += row_odds[j] * dot(reciprocal, odds[place[j]])
        else:
            for r in range(len(reciprocal)):
                out[j, first + r] = row_odds[j] * odds[place[j], r] * reciprocal[r]


@step
def _subtract_expected(menus: Menus, seen: Array, expected: Array, first: int, width: int, gradient: Array) -> None:
    for u in range(len(seen)):
        item_expected = expected[u]
        for entry in range(menus.entry_starts[seen[u]], menus.entry_starts[seen[u] + np.uint32(1)]):
            value = menus.value[entry]
            target = gradient[menus.term[entry], first:]
            for r in range(width):
                target[r] -= value * item_expected[r]
        for r in range(width):
            item_expected[r] = 0.0


@step
def _add_chosen(chosen: Array, tastes: Array, logs: Array) -> None:
    for r in range(len(logs)):
        logs[r] = 0.0
    for k in range(len(chosen)):
        for r in range(len(logs)):
            logs[r] += chosen[k] * tastes[k, r]


@kernel
def logit(
    design: Design,
    menus: Menus,
    row_odds: Array,
    consumers: Array,
    chosen: Array,
    tastes: Array,
    logs: Array,
    gradient: Array,
    weights: Array,
    probabilities: Array,
) -> None:
    """Fills `logs`, but for the chosen rows' effects; and `gradient` and `probabilities`, unless they are empty.

    `row_odds` are the exponentials of the rows' effects. See `Histories` for the shapes.
    """
    n_draws = tastes.shape[2]
    most_seen = 0
    for i in consumers:
        most_seen = max(most_seen, menus.seen_starts[i + 1] - menus.seen_starts[i])
    shape = (most_seen, min(n_draws, _DRAWS_AT_ONCE))
    utilities = np.empty(shape)
    odds = np.empty(shape)
    expected = np.zeros(shape)
    scratch = np.empty((3, shape[1]))
    first_offer = 0
    for n in range(len(consumers)):
        i = consumers[n]
        seen = menus.seen[menus.seen_starts[i] : menus.seen_starts[i + 1]]
        offers = menus.offer_starts
        _add_chosen(chosen[n], tastes[n], logs[n])
        for k in range(chosen.shape[1] if len(gradient) else 0):
            gradient[n, k].fill(chosen[n, k])
        for first in range(0, n_draws, _DRAWS_AT_ONCE):
            width = min(n_draws - first, _DRAWS_AT_ONCE)
            top = scratch[0, :width]
            set_top = scratch[1, :width]
            total = scratch[2, :width]
            draw_logs = logs[n, first:]
            draw_weights = weights[n, first:] if len(weights) else total[:0]
            _utilities(menus, seen, tastes[n], first, utilities, top)
            for u in range(len(seen)):
                _exponentiate(utilities[u], top, odds[u])
            for visit in range(design.visit_starts[i], design.visit_starts[i + 1]):
                place = menus.place[offers[visit] : offers[visit + 1]]
                count = design.visit_count[visit]
                factors = row_odds[design.set_starts[design.visit_set[visit]] :]
                shift = top
                is_near_top = _sum_odds(place, factors, odds, total)
                if not is_near_top:  # all of this set lies far below an item of another, so it needs its own shift
                    shift = set_top
                    _largest(place, utilities, shift)
                    for u in place:
                        _exponentiate(utilities[u], shift, odds[u])
                    _sum_odds(place, factors, odds, total)
                for r in range(width):
                    draw_logs[r] -= count * (log(total[r]) + shift[r])
                for r in range(width):
                    total[r] = 1.0 / total[r]
                if len(gradient):
                    _add_expected(place, factors, count, odds, total, expected)
                if len(probabilities):
                    out = probabilities[first_offer + offers[visit] - offers[design.visit_starts[i]] :]
                    _add_probabilities(place, factors, odds, total, draw_weights, first, out)
                if not is_near_top:
                    for u in place:
                        _exponentiate(utilities[u], top, odds[u])
            if len(gradient):
                _subtract_expected(menus, seen, expected, first, width, gradient[n])
        first_offer += offers[design.visit_starts[i + 1]] - offers[design.visit_starts[i]]
