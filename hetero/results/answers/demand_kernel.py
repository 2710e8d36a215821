"""Products' demand and its derivatives in one attribute, summed over any number of occasions."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import dot, exp, kernel

_AGENTS_AT_ONCE = 256


class OfferedProducts(NamedTuple):
    """The products of all markets."""

    starts: Array  # (markets + 1,)
    values: Array  # (R, K)
    moving: Array  # the terms that read the attribute
    slopes: Array  # (R, moving) their derivatives in it
    product: Array  # (R,) codes, below P
    has_outside: bool


class Visits(NamedTuple):
    """`times` occasions in a market, by the agents of one row of weights. They add to one slot of the sums."""

    market: Array
    who: Array
    times: Array
    slot: Array


@kernel
def add_demand(
    rows: OfferedProducts, visits: Visits, starts: Array, agents: Array, mass: Array, tastes: Array, sums: Array
) -> None:
    """`sums` (slots, P, P + 1): product j's derivatives in each k's attribute, then its quantity.

    `starts`, `agents` and `mass` are a sparse matrix of weights. This is `choice_rule.logit` and its `jacobian`, on a
    few agents at a time, so that no array of products by agents leaves the cache.
    """
    widest = np.diff(rows.starts).max()
    n_terms = tastes.shape[1]
    gathered_tastes = np.empty((n_terms, _AGENTS_AT_ONCE))
    shares = np.empty((widest, _AGENTS_AT_ONCE))
    moved = np.empty(_AGENTS_AT_ONCE)
    top = np.empty(_AGENTS_AT_ONCE)
    total = np.empty(_AGENTS_AT_ONCE)
    gathered = -1
    for v in range(len(visits.market)):
        first = rows.starts[visits.market[v]]
        who = visits.who[v]
        size = rows.starts[visits.market[v] + 1] - first
        out = sums[visits.slot[v]]
        for start in range(starts[who], starts[who + 1], _AGENTS_AT_ONCE):
            n = min(_AGENTS_AT_ONCE, starts[who + 1] - start)
            if start != gathered:
                for a in range(n):
                    for k in range(n_terms):
                        gathered_tastes[k, a] = tastes[agents[start + a], k]
                gathered = start
            top[:n] = 0.0 if rows.has_outside else -np.inf
            for j in range(size):
                shares[j, :n] = 0.0
                for k in range(n_terms):
                    value = rows.values[first + j, k]
                    if value != 0.0:
                        for a in range(n):
                            shares[j, a] += value * gathered_tastes[k, a]
                for a in range(n):
                    top[a] = max(top[a], shares[j, a])
            total[:n] = 0.0
            if rows.has_outside:
                for a in range(n):
                    total[a] = exp(-top[a])
            for j in range(size):
                for a in range(n):
                    shares[j, a] = exp(shares[j, a] - top[a])
                    total[a] += shares[j, a]
            for j in range(size):
                for a in range(n):
                    shares[j, a] /= total[a]
            weights = mass[start : start + n]
            count = visits.times[v]
            for j in range(size):
                moved[:n] = 0.0
                column = rows.product[first + j]
                for m in range(len(rows.moving)):
                    slope = rows.slopes[first + j, m]
                    k = rows.moving[m]
                    for a in range(n):
                        moved[a] += slope * gathered_tastes[k, a] * shares[j, a]
                out[column, -1] += count * dot(weights, shares[j, :n])
                out[column, column] += count * dot(weights, moved[:n])
                for a in range(n):
                    moved[a] *= weights[a]
                for other in range(size):
                    out[rows.product[first + other], column] -= count * dot(moved[:n], shares[other, :n])
