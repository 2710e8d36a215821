"""Products' demand and its derivatives in one attribute, summed over any number of occasions."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import dot, exp, kernel
from hetero.likelihood.choice_rule import fill_nested_choice
from hetero.model.rule import ALONE

_AGENTS_AT_ONCE = 256


class OfferedProducts(NamedTuple):
    """The products of all markets."""

    starts: Array  # (markets + 1,)
    values: Array  # (R, K)
    moving: Array  # the terms that read the attribute
    slopes: Array  # (R, moving) their derivatives in it
    product: Array  # (R,) codes, below P
    has_outside: bool
    # As in `MarketRule`, and empty for the plain logit.
    nest: Array = np.zeros(0, dtype=np.int64)  # (R,)
    rho_columns: Array = np.zeros(0, dtype=np.int64)
    scale_values: Array = np.zeros((0, 0))  # (markets, G)
    pack_sizes: Array = np.zeros(0)  # (R,) or else they are all one
    # As in `MarketHabit`, and empty without habit. The values are then those of a loyal consumer.
    masks: Array = np.zeros(0, dtype=np.int64)  # (K,)
    loyalty: Array = np.zeros((0, 0), dtype=np.int64)  # (R, C)
    states: Array = np.zeros((0, 0), dtype=np.int64)  # (S, C)


class Visits(NamedTuple):
    """`times` occasions in a market, by the agents of one row of weights. They add to one slot of the sums."""

    market: Array
    who: Array
    times: Array
    slot: Array
    state: Array = np.zeros(0, dtype=np.int64)  # with habit


@kernel
def _fill_counts(counts: Array, rows: OfferedProducts, first: int, size: int, state: int) -> None:
    """(products, K) whether each term counts in this state."""
    for j in range(size):
        agreement = 0
        for c in range(rows.states.shape[1]):
            if rows.loyalty[first + j, c] == rows.states[state, c]:
                agreement |= 1 << c
        for k, mask in enumerate(rows.masks):
            counts[j, k] = agreement & mask == mask


@kernel
def _scale(gathered_tastes: Array, tastes: Array, agents: Array, scale_values: Array) -> None:
    for a, agent in enumerate(agents):
        scale = exp(dot(tastes[agent, -len(scale_values) :], scale_values))
        for k in range(len(gathered_tastes)):
            gathered_tastes[k, a] *= scale


@kernel
def _to_logit_shares(shares: Array, top: Array, total: Array, size: int, n: int, has_outside: bool) -> None:
    """In place of the utilities of `size` products and n agents, whose largest are in `top`."""
    total[:n] = 0.0
    if has_outside:
        for a in range(n):
            total[a] = exp(-top[a])
    for j in range(size):
        for a in range(n):
            shares[j, a] = exp(shares[j, a] - top[a])
            total[a] += shares[j, a]
    for j in range(size):
        for a in range(n):
            shares[j, a] /= total[a]


@kernel
def _to_nested_shares(shares: Array, within: Array, nest: Array, rho: Array, n: int, has_outside: bool) -> None:
    """In place of the utilities of these products and n agents. The outside good has the last nest."""
    size = len(nest)
    codes = np.full((1, size + 1), len(rho) - 1 if has_outside else -1)
    utilities = np.zeros((1, size + 1, n))
    for j in range(size):
        codes[0, j] = nest[j]
        for a in range(n):
            utilities[0, j, a] = shares[j, a]
    overall = np.empty(utilities.shape)
    in_nest = np.empty(utilities.shape)
    fill_nested_choice(utilities, codes, rho, overall, in_nest, np.empty((1, n)))
    for j in range(size):
        for a in range(n):
            shares[j, a] = overall[0, j, a]
            within[j, a] = in_nest[0, j, a]


@kernel
def add_demand(
    rows: OfferedProducts, visits: Visits, starts: Array, agents: Array, mass: Array, tastes: Array, sums: Array
) -> None:
    """`sums` (slots, P, P + 1): product j's derivatives in each k's attribute, then its volume.

    `starts`, `agents` and `mass` are a sparse matrix of weights. This is `choice_rule.choose` and its `jacobian`, on a
    few agents at a time, so that no array of products by agents leaves the cache. All agents have the same rho.
    """
    widest = np.diff(rows.starts).max()
    n_terms = rows.values.shape[1]
    n_scales = rows.scale_values.shape[1]
    sizes = rows.pack_sizes if len(rows.pack_sizes) else np.ones(len(rows.product))
    has_nests = len(rows.nest) > 0
    rho = np.zeros(len(rows.rho_columns) + 1)  # the last is the outside good's
    for nest, rho_column in enumerate(rows.rho_columns):
        if rho_column != ALONE:
            rho[nest] = tastes[0, rho_column]
    gathered_tastes = np.empty((n_terms, _AGENTS_AT_ONCE))
    within = np.empty((widest, _AGENTS_AT_ONCE))
    shares = np.empty((widest, _AGENTS_AT_ONCE))
    moved = np.empty(_AGENTS_AT_ONCE)
    top = np.empty(_AGENTS_AT_ONCE)
    total = np.empty(_AGENTS_AT_ONCE)
    counts = np.ones((widest, n_terms), dtype=np.bool_)
    gathered = -1
    for v in range(len(visits.market)):
        first = rows.starts[visits.market[v]]
        who = visits.who[v]
        size = rows.starts[visits.market[v] + 1] - first
        out = sums[visits.slot[v]]
        if len(rows.masks):
            _fill_counts(counts, rows, first, size, visits.state[v])
        for start in range(starts[who], starts[who + 1], _AGENTS_AT_ONCE):
            n = min(_AGENTS_AT_ONCE, starts[who + 1] - start)
            if start != gathered or n_scales:
                for a in range(n):
                    for k in range(n_terms):
                        gathered_tastes[k, a] = tastes[agents[start + a], k]
                gathered = start
            if n_scales:
                _scale(gathered_tastes, tastes, agents[start : start + n], rows.scale_values[visits.market[v]])
            top[:n] = 0.0 if rows.has_outside else -np.inf
            for j in range(size):
                shares[j, :n] = 0.0
                for k in range(n_terms):
                    value = rows.values[first + j, k]
                    if value != 0.0 and counts[j, k]:
                        for a in range(n):
                            shares[j, a] += value * gathered_tastes[k, a]
                for a in range(n):
                    top[a] = max(top[a], shares[j, a])
            if has_nests:
                _to_nested_shares(shares, within, rows.nest[first : first + size], rho, n, rows.has_outside)
            else:
                _to_logit_shares(shares, top, total, size, n, rows.has_outside)
            weights = mass[start : start + n]
            count = visits.times[v]
            for j in range(size):
                moved[:n] = 0.0
                column = rows.product[first + j]
                for m in range(len(rows.moving)):
                    k = rows.moving[m]
                    slope = rows.slopes[first + j, m] if counts[j, k] else 0.0
                    for a in range(n):
                        moved[a] += slope * gathered_tastes[k, a] * shares[j, a]
                out[column, -1] += count * sizes[first + j] * dot(weights, shares[j, :n])
                sharpness = 1 / (1 - rho[rows.nest[first + j]]) if has_nests else 1.0
                out[column, column] += count * sizes[first + j] * sharpness * dot(weights, moved[:n])
                for a in range(n):
                    moved[a] *= weights[a]
                for other in range(size):
                    lost = dot(moved[:n], shares[other, :n])
                    out[rows.product[first + other], column] -= count * sizes[first + other] * lost
                for other in range(size if has_nests else 0):
                    if rows.nest[first + other] == rows.nest[first + j]:
                        lost = (sharpness - 1) * dot(moved[:n], within[other, :n])
                        out[rows.product[first + other], column] -= count * sizes[first + other] * lost
