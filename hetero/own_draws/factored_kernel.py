"""The logit of `kernels.py` where an offer's odds are a product of two factors.

One is the item's: a distinct row of the terms whose tastes vary between draws, such as a product. The other is the same
in all draws, such as the week's price term. So a draw takes one exponential for each product, whatever prices do.
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, distinct_rows
from hetero.compute.compiled import exp, kernel, log, step
from hetero.compute.lanes import WIDTH, Lanes, any_above, larger, load, repeated, store
from hetero.model.design import Design
from hetero.own_draws.kernels import SMALLEST_TOTAL, Menus, menus_of

_MANY_OFFERS = 100_000
_HUGE = 2.0**150  # beyond which a product of totals gives way to its logarithm


class FactoredMenus(NamedTuple):
    items: Menus  # with every term that is constant within each item
    terms: Array  # (C,) the others
    values: Array  # (C, rows) their attributes
    effects: Array  # (rows,)
    set_starts: Array
    visit_starts: Array
    visit_set: Array
    visit_count: Array

    @classmethod
    def of(cls, design: Design, is_random: Array) -> "FactoredMenus":
        item, first = distinct_rows(design.attributes[:, is_random])
        is_of_item = (design.attributes[first[item]] == design.attributes).all(axis=0)
        terms = np.flatnonzero(~is_of_item)
        return cls(
            menus_of(design, design.attributes * is_of_item),
            terms,
            np.ascontiguousarray(design.attributes[:, terms].T),
            design.effects,
            design.set_starts,
            design.visit_starts,
            design.visit_set,
            design.visit_count,
        )

    def serves(self, tastes: Array) -> bool:
        """For (n, K, R) tastes. In willingness-to-pay space, a common term's taste varies with that of price."""
        of_rows = tastes[:, self.terms]
        return tastes.shape[2] % WIDTH == 0 and bool((of_rows == of_rows[:, :, :1]).all())


def is_worth_factoring(design: Design) -> bool:
    """Whether the histories are long enough to repay compiling it. It is the quicker kernel even if nothing factors."""
    return design.n_offers >= _MANY_OFFERS


@step
def _fill_factors(menus: FactoredMenus, t: int, tastes: Array, factors: Array) -> float:
    """Those of set `t`, at a consumer's (K, R) tastes. Returns the log of what they were divided by."""
    first = menus.set_starts[t]
    of_set = factors[first : menus.set_starts[t + 1]]
    for j in range(len(of_set)):
        of_set[j] = menus.effects[first + j]
    for c in range(len(menus.terms)):
        values = menus.values[c, first:]
        for j in range(len(of_set)):
            of_set[j] += tastes[menus.terms[c], 0] * values[j]
    top = -np.inf
    for j in range(len(of_set)):
        top = max(top, of_set[j])
    for j in range(len(of_set)):
        of_set[j] = exp(of_set[j] - top)
    return top


@step
def _fill_odds(items: Menus, seen: Array, tastes: Array, tile: int, odds: Array) -> Lanes:
    """Returns the log of what they were divided by."""
    n_tiles = tastes.shape[1] // WIDTH
    top = repeated(-np.inf)
    for u in range(len(seen)):
        utility = repeated(0.0)
        for entry in range(items.entry_starts[seen[u]], items.entry_starts[seen[u] + np.uint32(1)]):
            utility += items.value[entry] * load(tastes, np.int64(items.term[entry]) * n_tiles + tile)
        store(odds, u, utility)
        top = larger(top, utility)
    for u in range(len(seen)):
        store(odds, u, exp(load(odds, u) - top))
    return top


@step
def _sums(place: Array, factors: Array, values: Array, odds: Array) -> tuple[Lanes, Lanes]:
    """Of a visit's odds, and of those times the `values`. The second sum fills the waits of the first."""
    total = repeated(0.0)
    weighted = repeated(0.0)
    for j in range(len(place)):
        item_odds = load(odds, place[j])
        total += factors[j] * item_odds
        weighted += (factors[j] * values[j]) * item_odds
    return total, weighted


@step
def _subtract(gradient: Array, term: int, tile: int, lanes: Lanes) -> None:
    position = np.int64(term) * (gradient.shape[1] // WIDTH) + tile
    store(gradient, position, load(gradient, position) - lanes)


@kernel
def factored_logit(
    menus: FactoredMenus, consumers: Array, chosen: Array, tastes: Array, logs: Array, gradient: Array, room: Array
) -> bool:
    """Fills `logs`, but for the chosen rows' effects, and `gradient`, for tastes that the `menus` serve.

    `room` has two rows of tiles, with one for each item. If the result is false, an underflow has spoilt the others.
    """
    items = menus.items
    odds = room[0]
    expected = room[1]
    factors = np.empty(len(menus.effects))
    shifts = np.empty(len(menus.set_starts) - 1)
    filled_for = np.full(len(shifts), -1)
    n_tiles = tastes.shape[2] // WIDTH
    alike = 0  # the first of a run of consumers whose factors are the same
    for n in range(len(consumers)):
        for term in menus.terms:
            if tastes[n, term, 0] != tastes[alike, term, 0]:
                alike = n
        i = consumers[n]
        seen = items.seen[items.seen_starts[i] : items.seen_starts[i + 1]]
        own_tastes = tastes[n]
        own_gradient = gradient[n]
        for tile in range(n_tiles):
            draw_logs = repeated(0.0)
            for k in range(chosen.shape[1]):
                draw_logs += chosen[n, k] * load(own_tastes, k * n_tiles + tile)
                store(own_gradient, k * n_tiles + tile, repeated(chosen[n, k]))
            top = _fill_odds(items, seen, own_tastes, tile, odds)
            for u in range(len(seen)):
                store(expected, u, repeated(0.0))
            product = repeated(1.0)  # single choices share one logarithm
            for visit in range(menus.visit_starts[i], menus.visit_starts[i + 1]):
                t = menus.visit_set[visit]
                if filled_for[t] != alike:
                    shifts[t] = _fill_factors(menus, t, own_tastes, factors)
                    filled_for[t] = alike
                first = menus.set_starts[t]
                place = items.place[items.offer_starts[visit] : items.offer_starts[visit + 1]]
                of_set = factors[first:]
                count = menus.visit_count[visit]
                total, weighted = _sums(place, of_set, menus.values[0, first:] if len(menus.terms) else of_set, odds)
                reciprocal = 1.0 / total
                if any_above(reciprocal, 1 / SMALLEST_TOTAL):
                    return False
                draw_logs -= count * (top + shifts[t])
                if count == 1.0:
                    product *= reciprocal
                    if any_above(product, _HUGE) or any_above(repeated(0.0) - product, -1 / _HUGE):
                        draw_logs += log(product)
                        product = repeated(1.0)
                else:
                    draw_logs -= count * log(total)
                share = count * reciprocal
                for c in range(len(menus.terms)):
                    if c > 0:
                        weighted = _sums(place, of_set, menus.values[c, first:], odds)[1]
                    _subtract(own_gradient, menus.terms[c], tile, share * weighted)
                for j in range(len(place)):
                    store(expected, place[j], load(expected, place[j]) + of_set[j] * share)
            store(logs, n * n_tiles + tile, draw_logs + log(product))
            for u in range(len(seen)):
                mass = load(expected, u) * load(odds, u)
                for entry in range(items.entry_starts[seen[u]], items.entry_starts[seen[u] + np.uint32(1)]):
                    _subtract(own_gradient, items.term[entry], tile, items.value[entry] * mass)
    return True
