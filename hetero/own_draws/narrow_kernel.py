"""The logit of `kernels.py` for four draws, such as a sampler's chains. They are too few to repay the start of a loop.

A lane is a tuple with one number for each draw, which the compiler keeps in one vector register.
"""

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import exp, kernel, log, step
from hetero.model.design import Design
from hetero.own_draws.kernels import SMALLEST_TOTAL, Menus

NARROW = 4

Lane = tuple[float, float, float, float]


@step
def _all(value: float) -> Lane:
    return value, value, value, value


@step
def _load(flat: Array, number: int | np.integer) -> Lane:
    at = np.uint64(number) * np.uint64(NARROW)
    return flat[at], flat[at + np.uint64(1)], flat[at + np.uint64(2)], flat[at + np.uint64(3)]


@step
def _store(flat: Array, number: int | np.integer, lane: Lane) -> None:
    at = np.uint64(number) * np.uint64(NARROW)
    flat[at], flat[at + np.uint64(1)], flat[at + np.uint64(2)], flat[at + np.uint64(3)] = lane


@step
def _plus_times(a: Lane, b: Lane, c: Lane) -> Lane:
    return a[0] + b[0] * c[0], a[1] + b[1] * c[1], a[2] + b[2] * c[2], a[3] + b[3] * c[3]


@step
def _larger(a: Lane, b: Lane) -> Lane:
    return max(a[0], b[0]), max(a[1], b[1]), max(a[2], b[2]), max(a[3], b[3])


@step
def _over(a: float, b: Lane) -> Lane:
    return a / b[0], a / b[1], a / b[2], a / b[3]


@kernel
def narrow_logit(
    design: Design,
    menus: Menus,
    row_odds: Array,
    consumers: Array,
    chosen: Array,
    tastes: Array,
    logs: Array,
    gradient: Array,
) -> bool:
    """Says whether all was clear of underflow. If not, the results are of no use."""
    most_seen = most_visits = 0
    for i in consumers:
        most_seen = max(most_seen, menus.seen_starts[i + 1] - menus.seen_starts[i])
        most_visits = max(most_visits, design.visit_starts[i + 1] - design.visit_starts[i])
    odds, expected, totals = np.empty(most_seen * NARROW), np.empty(most_seen * NARROW), np.empty(most_visits * NARROW)
    taste, slope, by_draw, n_terms = tastes.reshape(-1), gradient.reshape(-1), logs.reshape(-1), chosen.shape[1]
    for n in range(len(consumers)):
        i, first = consumers[n], np.uint64(n * n_terms)
        seen = menus.seen[menus.seen_starts[i] : menus.seen_starts[i + 1]]
        top, own_logs = _all(-np.inf), _all(0.0)
        for k in range(n_terms):
            own_logs = _plus_times(own_logs, _all(chosen[n, k]), _load(taste, first + np.uint64(k)))
            _store(slope, first + np.uint64(k), _all(chosen[n, k]))
        for u in range(len(seen)):
            utility = _all(0.0)
            for entry in range(menus.entry_starts[seen[u]], menus.entry_starts[seen[u] + np.uint32(1)]):
                utility = _plus_times(utility, _all(menus.value[entry]), _load(taste, first + menus.term[entry]))
            _store(odds, u, utility)
            top = _larger(top, utility)
        for u in range(len(seen)):
            _store(odds, u, _plus_times(_load(odds, u), _all(-1.0), top))
            _store(expected, u, _all(0.0))
        for place in range(len(seen) * NARROW):
            odds[place] = exp(odds[place])
        first_visit, n_visits = design.visit_starts[i], design.visit_starts[i + 1] - design.visit_starts[i]
        for v in range(n_visits):
            offers = menus.place[menus.offer_starts[first_visit + v] : menus.offer_starts[first_visit + v + 1]]
            factors, total = row_odds[design.set_starts[design.visit_set[first_visit + v]] :], _all(0.0)
            for j in range(len(offers)):
                total = _plus_times(total, _all(factors[j]), _load(odds, offers[j]))
            _store(totals, v, total)
            share = _over(design.visit_count[first_visit + v], total)
            for j in range(len(offers)):
                _store(expected, offers[j], _plus_times(_load(expected, offers[j]), _all(factors[j]), share))
        tiny = 0
        for place in range(n_visits * NARROW):
            tiny += totals[place] < SMALLEST_TOTAL
            totals[place] = log(totals[place])
        if tiny:
            return False
        for v in range(n_visits):
            count = _all(-design.visit_count[first_visit + v])
            own_logs = _plus_times(_plus_times(own_logs, count, _load(totals, v)), count, top)
        _store(by_draw, n, own_logs)
        for u in range(len(seen)):
            mass = _plus_times(_all(0.0), _load(expected, u), _load(odds, u))
            for entry in range(menus.entry_starts[seen[u]], menus.entry_starts[seen[u] + np.uint32(1)]):
                term = first + menus.term[entry]
                _store(slope, term, _plus_times(_load(slope, term), _all(-menus.value[entry]), mass))
    return True
