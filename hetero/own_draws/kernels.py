"""The logit at each consumer's own draws. Draws are innermost and contiguous, so their loops vectorise.

An item is a distinct row of attributes. A product that keeps its price for weeks is one item, and a consumer's draws
take one exponential for it, however often it is offered.
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import dot, exp, kernel, log, step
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


@kernel
def list_items(design: Design, item: Array, place: Array, seen: Array) -> Array:
    """Fills `place` and `seen`, given each row's `item`. Returns the starts of `seen`."""
    starts, position = np.zeros(len(design.weights) + 1, np.int64), np.full(len(item), -1)
    n_offers = n_seen = 0
    for i in range(len(design.weights)):
        for visit in range(design.visit_starts[i], design.visit_starts[i + 1]):
            t = design.visit_set[visit]
            for row in range(design.set_starts[t], design.set_starts[t + 1]):
                if position[item[row]] < starts[i]:
                    position[item[row]], seen[n_seen] = n_seen, item[row]
                    n_seen += 1
                place[n_offers] = position[item[row]] - starts[i]
                n_offers += 1
        starts[i + 1] = n_seen
    return starts


@step
def _utilities(menus: Menus, seen: Array, tastes: Array, first: int, utilities: Array, top: Array) -> None:
    """Of the items `seen`, at the draws from `first` on, and each draw's largest."""
    for r in range(len(top)):
        top[r] = -np.inf
    for u in range(len(seen)):
        own = utilities[u]
        for r in range(len(top)):
            own[r] = 0.0
        for entry in range(menus.entry_starts[seen[u]], menus.entry_starts[seen[u] + np.uint32(1)]):
            value, taste = menus.value[entry], tastes[menus.term[entry], first:]
            for r in range(len(top)):
                own[r] += value * taste[r]
        for r in range(len(top)):
            top[r] = own[r] if own[r] > top[r] else top[r]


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
        factor, own = row_odds[j], odds[place[j]]
        for r in range(len(total)):
            total[r] += factor * own[r]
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
        factor, own, target = count * row_odds[j], odds[place[j]], expected[place[j]]
        for r in range(len(reciprocal)):
            target[r] += factor * own[r] * reciprocal[r]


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
        own = expected[u]
        for entry in range(menus.entry_starts[seen[u]], menus.entry_starts[seen[u] + np.uint32(1)]):
            value, target = menus.value[entry], gradient[menus.term[entry], first:]
            for r in range(width):
                target[r] -= value * own[r]
        for r in range(width):
            own[r] = 0.0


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
    n_draws, most_seen = tastes.shape[2], 0
    for i in consumers:
        most_seen = max(most_seen, menus.seen_starts[i + 1] - menus.seen_starts[i])
    shape = (most_seen, min(n_draws, _DRAWS_AT_ONCE))
    utilities, odds, expected, scratch = np.empty(shape), np.empty(shape), np.zeros(shape), np.empty((3, shape[1]))
    first_offer = 0
    for n in range(len(consumers)):
        i = consumers[n]
        seen, offers = menus.seen[menus.seen_starts[i] : menus.seen_starts[i + 1]], menus.offer_starts
        _add_chosen(chosen[n], tastes[n], logs[n])
        for k in range(chosen.shape[1] if len(gradient) else 0):
            gradient[n, k].fill(chosen[n, k])
        for first in range(0, n_draws, _DRAWS_AT_ONCE):
            width = min(n_draws - first, _DRAWS_AT_ONCE)
            top, set_top, total, own_logs = scratch[0, :width], scratch[1, :width], scratch[2, :width], logs[n, first:]
            own_weights = weights[n, first:] if len(weights) else total[:0]
            _utilities(menus, seen, tastes[n], first, utilities, top)
            for u in range(len(seen)):
                _exponentiate(utilities[u], top, odds[u])
            for visit in range(design.visit_starts[i], design.visit_starts[i + 1]):
                place, count = menus.place[offers[visit] : offers[visit + 1]], design.visit_count[visit]
                factors, shift = row_odds[design.set_starts[design.visit_set[visit]] :], top
                is_near_top = _sum_odds(place, factors, odds, total)
                if not is_near_top:  # all of this set lies far below an item of another, so it needs its own shift
                    shift = set_top
                    _largest(place, utilities, shift)
                    for u in place:
                        _exponentiate(utilities[u], shift, odds[u])
                    _sum_odds(place, factors, odds, total)
                for r in range(width):
                    own_logs[r] -= count * (log(total[r]) + shift[r])
                for r in range(width):
                    total[r] = 1.0 / total[r]
                if len(gradient):
                    _add_expected(place, factors, count, odds, total, expected)
                if len(probabilities):
                    out = probabilities[first_offer + offers[visit] - offers[design.visit_starts[i]] :]
                    _add_probabilities(place, factors, odds, total, own_weights, first, out)
                if not is_near_top:
                    for u in place:
                        _exponentiate(utilities[u], top, odds[u])
            if len(gradient):
                _subtract_expected(menus, seen, expected, first, width, gradient[n])
        first_offer += offers[design.visit_starts[i + 1]] - offers[design.visit_starts[i]]
