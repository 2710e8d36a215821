"""How one market's pricing conditions move with the parameters, at fixed markups. J products, A agents.

The condition of product j is its share plus the sum over agents of sensitive[j] * gap[j]. The gap is its markup times
its nest's sharpness, less what its seller expects to earn from the agent, and more so within that nest.
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import dot, kernel, reduction, step


class Buyers(NamedTuple):
    chances: Array  # (J, A)
    sensitive: Array  # those times the agent's weight and the slope of utility in price
    is_nested: bool
    within: Array  # (J, A) chances given the nest
    nest: Array  # (J,)
    sharpness: Array  # (J,)


class Moves(NamedTuple):
    """Of utilities, by parameter. The first E move a taste, and the next ones have `others`."""

    means: Array  # (D, J)
    attributes: Array  # (E, J)
    tastes: Array  # (E, A)
    others: Array  # (any number, J, A)


@kernel
def by_markups(buyers: Buyers, common_slopes: Array, weights: Array, ownership: Array) -> Array:
    """(J, J) minus the conditions' derivatives in the markups, at the entries where `ownership` is not zero.

    On entry `buyers.sensitive` holds the slopes of utility in price, without the (J,) `common_slopes`.
    """
    chances, sensitive, is_nested, within, nest, sharpness = buyers
    matrix = np.zeros(ownership.shape)
    for j in range(len(chances)):
        of_product = sensitive[j]
        chance = chances[j]
        common = common_slopes[j]
        for i in range(len(of_product)):
            of_product[i] = (of_product[i] + common) * chance[i] * weights[i]
        for k in range(len(chances)):
            if ownership[j, k] != 0:
                matrix[j, k] = ownership[j, k] * dot(of_product, chances[k])
                if is_nested and nest[j] == nest[k]:
                    matrix[j, k] += ownership[j, k] * (sharpness[j] - 1) * dot(of_product, within[k])
        matrix[j, j] -= sharpness[j] * of_product.sum()
    return matrix


@kernel
def condition_slopes(
    buyers: Buyers, moves: Moves, stakes: Array, seller: Array, markups: Array
) -> tuple[Array, Array, Array]:
    """`stakes` (sellers, J) are what each earns on a sale of each product.

    Gives the (J, D) slopes through utilities, the (J, A) chances times gaps, and the (J,) slopes in the sharpness.
    """
    chances, sensitive, is_nested, within, nest, sharpness = buyers
    size, n_agents = chances.shape
    n_sellers = len(stakes)
    n_nests = nest.max() + 1
    earned = np.zeros((n_sellers, n_agents))
    earned_in = np.zeros((n_nests if is_nested else 0, n_sellers, n_agents))
    for j in range(size):
        _credit(stakes, j, chances[j], earned)
        if is_nested:
            _credit(stakes, j, within[j], earned_in[nest[j]])
    parts = np.empty(chances.shape)
    margins = np.empty(chances.shape)
    by_sharpness = np.zeros(size)
    row = np.empty(n_agents)
    for j in range(size):
        for i in range(n_agents):
            row[i] = sharpness[j] * markups[j] - earned[seller[j], i]
        if is_nested:
            for i in range(n_agents):
                row[i] -= (sharpness[j] - 1) * earned_in[nest[j], seller[j], i]
            by_sharpness[j] = markups[j] * sensitive[j].sum() - dot(sensitive[j], earned_in[nest[j], seller[j]])
        for i in range(n_agents):
            parts[j, i] = sensitive[j, i] * row[i]
            margins[j, i] = chances[j, i] * row[i]

    slopes = np.empty((size, len(moves.means)))
    move = np.empty(n_agents)
    mean = np.empty(n_agents)
    mean_in = np.empty((n_nests, n_agents))
    for d in range(len(moves.means)):
        mean[:] = 0.0
        mean_in[:] = 0.0
        earned[:] = 0.0
        earned_in[:] = 0.0
        for j in range(size):
            _utility_move(moves, d, j, move)
            _add_products(mean, chances[j], move)
            if is_nested:
                _add_products(mean_in[nest[j]], within[j], move)
        for j in range(size):
            _utility_move(moves, d, j, move)
            if is_nested:
                for i in range(n_agents):
                    growth = sharpness[j] * (move[i] - mean_in[nest[j], i])
                    row[i] = within[j, i] * growth
                    move[i] = growth + mean_in[nest[j], i]
                _credit(stakes, j, row, earned_in[nest[j]])
            slopes[j, d] = _grow(move, mean, chances[j], parts[j], row)
            _credit(stakes, j, row, earned)
        for j in range(size):
            slopes[j, d] -= dot(sensitive[j], earned[seller[j]])
            if is_nested:
                slopes[j, d] -= (sharpness[j] - 1) * dot(sensitive[j], earned_in[nest[j], seller[j]])
    return slopes, margins, by_sharpness


@step
def _utility_move(moves: Moves, d: int, j: int, move: Array) -> None:
    common = moves.means[d, j]
    other = d - len(moves.tastes)
    if other < 0:
        attribute = moves.attributes[d, j]
        tastes = moves.tastes[d]
        for i in range(len(move)):
            move[i] = common + attribute * tastes[i]
    elif other < len(moves.others):
        for i in range(len(move)):
            move[i] = common + moves.others[other, j, i]
    else:
        for i in range(len(move)):
            move[i] = common


@step
def _add_products(sums: Array, left: Array, right: Array) -> None:
    for i in range(len(sums)):
        sums[i] += left[i] * right[i]


@reduction
def _grow(move: Array, mean: Array, chances: Array, parts: Array, changes: Array) -> float:
    """Fills the chances' `changes`, and gives that of the summed `parts` if they grow alike."""
    total = 0.0
    for i in range(len(move)):
        changes[i] = chances[i] * (move[i] - mean[i])
        total += parts[i] * (move[i] - mean[i])
    return total


@step
def _credit(stakes: Array, j: int, sales: Array, earned: Array) -> None:
    for seller in range(len(stakes)):
        stake = stakes[seller, j]
        of_seller = earned[seller]
        if stake != 0:
            for i in range(len(sales)):
                of_seller[i] += stake * sales[i]
