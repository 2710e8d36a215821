"""The logit of `kernels.py` for four draws, such as a sampler's chains. They are too few to repay the start of a loop.

So the four are kept in one vector register.
"""

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import exp, kernel, log
from hetero.compute.lanes import NARROW, any_above, larger, load_narrow, repeated_narrow, store
from hetero.model.design import Design
from hetero.own_draws.kernels import SMALLEST_TOTAL, Menus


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
    odds = np.empty(most_seen * NARROW)
    expected = np.empty(most_seen * NARROW)
    totals = np.empty(most_visits * NARROW)
    n_terms = chosen.shape[1]
    zero = repeated_narrow(0.0)
    for n in range(len(consumers)):
        i = consumers[n]
        first = np.uint64(n * n_terms)
        seen = menus.seen[menus.seen_starts[i] : menus.seen_starts[i + 1]]
        top = repeated_narrow(-np.inf)
        draw_logs = zero
        for k in range(n_terms):
            draw_logs += chosen[n, k] * load_narrow(tastes, first + np.uint64(k))
            store(gradient, first + np.uint64(k), repeated_narrow(chosen[n, k]))
        for u in range(len(seen)):
            utility = zero
            for entry in range(menus.entry_starts[seen[u]], menus.entry_starts[seen[u] + np.uint32(1)]):
                utility += menus.value[entry] * load_narrow(tastes, first + menus.term[entry])
            store(odds, u, utility)
            top = larger(top, utility)
        for u in range(len(seen)):
            store(odds, u, exp(load_narrow(odds, u) - top))
            store(expected, u, zero)
        first_visit = design.visit_starts[i]
        n_visits = design.visit_starts[i + 1] - design.visit_starts[i]
        for v in range(n_visits):
            offers = menus.place[menus.offer_starts[first_visit + v] : menus.offer_starts[first_visit + v + 1]]
            factors = row_odds[design.set_starts[design.visit_set[first_visit + v]] :]
            total = zero
            for j in range(len(offers)):
                total += factors[j] * load_narrow(odds, offers[j])
            if any_above(zero - total, -SMALLEST_TOTAL):
                return False
            store(totals, v, total)
            share = design.visit_count[first_visit + v] / total
            for j in range(len(offers)):
                store(expected, offers[j], load_narrow(expected, offers[j]) + factors[j] * share)
        for v in range(n_visits):
            draw_logs -= design.visit_count[first_visit + v] * (log(load_narrow(totals, v)) + top)
        store(logs, n, draw_logs)
        for u in range(len(seen)):
            mass = load_narrow(expected, u) * load_narrow(odds, u)
            for entry in range(menus.entry_starts[seen[u]], menus.entry_starts[seen[u] + np.uint32(1)]):
                term = first + menus.term[entry]
                store(gradient, term, load_narrow(gradient, term) - menus.value[entry] * mass)
    return True
