"""Bertrand-Nash prices, by the markup fixed point of Morrow and Skerlos (2011).

Arrays may have leading axes of markets, followed by J products and M types.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array

_TOLERANCE = 1e-12
_MOST_ITERATIONS = 5000

Utility = Callable[[Array], tuple[Array, Array]]  # prices (..., J) to utilities (..., J, M) and their price derivatives


class Equilibrium(NamedTuple):
    prices: Array
    converged: bool


def logit_choice(utilities: Array) -> tuple[Array, Array]:
    """Probabilities (..., J, M) beside an outside good of utility zero, and the log of their denominators (..., M)."""
    shift = np.maximum(utilities.max(axis=-2, keepdims=True), 0.0)
    odds = np.exp(utilities - shift)
    total = odds.sum(axis=-2, keepdims=True) + np.exp(-shift)
    return odds / total, (shift + np.log(total))[..., 0, :]


def equilibrium(utility: Utility, weights: Array, costs: Array, ownership: Array, start: Array) -> Equilibrium:
    """`ownership[j, k]` is the weight that the seller of j puts on the profit of k."""
    prices = start
    for _ in range(_MOST_ITERATIONS):
        utilities, slopes = utility(prices)
        probabilities = logit_choice(utilities)[0]
        sensitive = probabilities * slopes
        recaptured = (ownership * (prices - costs)[..., None, :]) @ probabilities
        markups = ((sensitive * recaptured - probabilities) @ weights) / (sensitive @ weights)
        change = np.abs(costs + markups - prices).max()
        prices = costs + markups
        if not change > _TOLERANCE * np.abs(markups).max():
            return Equilibrium(prices, bool(np.isfinite(prices).all()))
    return Equilibrium(prices, False)
