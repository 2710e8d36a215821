"""How one market's pricing conditions move with the parameters, at fixed markups. J products, A agents.

The condition of product j is its share plus the sum over agents of sensitive[j] * gap[j]. The gap is its markup times
its nest's sharpness, less what its seller expects to earn from the agent, and more so within that nest.
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import dot, kernel, step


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
def condition_slopes(
    buyers: Buyers, moves: Moves, stakes: Array, seller: Array, markups: Array
) -> tuple[Array, Array, Array]:
    """`stakes` (sellers, J) are what each earns on a sale of each product.

    Gives the (J, D) slopes through utilities, the (J, A) chances times gaps, and the (J,) slopes in the sharpness.
    """
    chances, sensitive, is_nested, within, nest, sharpness = buyers
    (size, n_agents), n_sellers, n_nests = chances.shape, len(stakes), nest.max() + 1
    earned, earned_in = np.zeros((n_sellers, n_agents)), np.zeros((n_sellers, n_nests * is_nested, n_agents))
    for j in range(size):
        _credit(stakes, j, chances[j], earned)
        if is_nested:
            _credit_nest(stakes, j, nest[j], within[j], earned_in)
    parts, margins, by_sharpness, row = (
        np.empty(chances.shape),
        np.empty(chances.shape),
        np.zeros(size),
        np.empty(n_agents),
    )
    for j in range(size):
        for i in range(n_agents):
            row[i] = sharpness[j] * markups[j] - earned[seller[j], i]
        if is_nested:
            for i in range(n_agents):
                row[i] -= (sharpness[j] - 1) * earned_in[seller[j], nest[j], i]
            by_sharpness[j] = markups[j] * sensitive[j].sum() - dot(sensitive[j], earned_in[seller[j], nest[j]])
        for i in range(n_agents):
            parts[j, i], margins[j, i] = sensitive[j, i] * row[i], chances[j, i] * row[i]

    slopes, move = np.empty((size, len(moves.means))), np.empty(n_agents)
    mean, mean_in = np.empty(n_agents), np.empty((n_nests, n_agents))
    for d in range(len(moves.means)):
        mean[:], mean_in[:], earned[:], earned_in[:] = 0.0, 0.0, 0.0, 0.0
        for j in range(size):
            _utility_move(moves, d, j, move)
            for i in range(n_agents):
                mean[i] += chances[j, i] * move[i]
            for i in range(n_agents * is_nested):
                mean_in[nest[j], i] += within[j, i] * move[i]
        for j in range(size):
            _utility_move(moves, d, j, move)
            if is_nested:
                for i in range(n_agents):
                    growth = sharpness[j] * (move[i] - mean_in[nest[j], i])
                    row[i], move[i] = within[j, i] * growth, growth + mean_in[nest[j], i]
                _credit_nest(stakes, j, nest[j], row, earned_in)
            for i in range(n_agents):
                move[i] -= mean[i]  # now the growth of the chances
                row[i] = chances[j, i] * move[i]
            slopes[j, d] = dot(parts[j], move)
            _credit(stakes, j, row, earned)
        for j in range(size):
            slopes[j, d] -= dot(sensitive[j], earned[seller[j]])
            if is_nested:
                slopes[j, d] -= (sharpness[j] - 1) * dot(sensitive[j], earned_in[seller[j], nest[j]])
    return slopes, margins, by_sharpness


@step
def _utility_move(moves: Moves, d: int, j: int, move: Array) -> None:
    common, other = moves.means[d, j], d - len(moves.tastes)
    if other < 0:
        attribute, tastes = moves.attributes[d, j], moves.tastes[d]
        for i in range(len(move)):
            move[i] = common + attribute * tastes[i]
    elif other < len(moves.others):
        for i in range(len(move)):
            move[i] = common + moves.others[other, j, i]
    else:
        for i in range(len(move)):
            move[i] = common


@step
def _credit(stakes: Array, j: int, sales: Array, earned: Array) -> None:
    for seller in range(len(stakes)):
        stake = stakes[seller, j]
        if stake != 0:
            for i in range(len(sales)):
                earned[seller, i] += stake * sales[i]


@step
def _credit_nest(stakes: Array, j: int, nest: int, sales: Array, earned: Array) -> None:
    for seller in range(len(stakes)):
        stake = stakes[seller, j]
        if stake != 0:
            for i in range(len(sales)):
                earned[seller, nest, i] += stake * sales[i]
