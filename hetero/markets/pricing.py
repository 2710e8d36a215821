"""Bertrand-Nash prices, by the markup fixed point of Morrow and Skerlos (2011).

Arrays may have leading axes of markets, followed by J products and M types.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.likelihood.nests import NestedChoice, Nests

_TOLERANCE = 1e-12
_MOST_ITERATIONS = 5000
_RUNAWAY = 1e4  # times the size of the first prices and markups

Utility = Callable[[Array], tuple[Array, Array]]  # prices (..., J) to utilities (..., J, M) and their price derivatives


class Equilibrium(NamedTuple):
    prices: Array
    unsettled: Array  # the prices that ran off or kept moving

    @property
    def converged(self) -> bool:
        return not self.unsettled.any()


def logit_choice(utilities: Array, has_outside: bool = True) -> tuple[Array, Array]:
    """Probabilities (..., J, M) beside an outside good of utility zero, and the log of their denominators (..., M)."""
    shift = utilities.max(axis=-2, keepdims=True, initial=0.0 if has_outside else -np.inf)
    odds = np.exp(utilities - shift)
    total = odds.sum(axis=-2, keepdims=True) + (np.exp(-shift) if has_outside else 0.0)
    return odds / total, (shift + np.log(total))[..., 0, :]


def nested_choice(utilities: Array, nests: Nests, has_outside: bool = True) -> NestedChoice:
    """For one market's (J, M) utilities. A product whose utility is minus infinity is not on offer."""
    codes = np.where(np.isneginf(utilities[:, 0]), -1, nests.codes)
    whole = Nests(np.append(codes, len(nests.rho) if has_outside else -1), np.append(nests.rho, 0.0))
    found = whole.choice(np.vstack([utilities, np.zeros(utilities.shape[1])]))
    return NestedChoice(nests, found.probabilities[:-1], found.within[:-1], found.logsums)


def equilibrium(
    utility: Utility,
    weights: Array,
    costs: Array,
    ownership: Array,
    start: Array,
    *,
    held: Array | bool = False,
    has_outside: bool = True,
    nests: Nests | None = None,
) -> Equilibrium:
    """`ownership[j, k]` is the weight that the seller of j puts on the profit of k. `held` prices stay at `start`."""
    prices, limit = start, _RUNAWAY * (np.abs(start - costs).max() + np.abs(start).max() or 1.0)
    for _ in range(_MOST_ITERATIONS):
        utilities, slopes = utility(prices)
        sharpness: Array | float
        stakes = ownership * (prices - costs)[..., None, :]
        if nests is None:
            probabilities, sharpness = logit_choice(utilities, has_outside)[0], 1.0
            recaptured = stakes @ probabilities
        else:
            (_, probabilities, within, _), sharpness = nested_choice(utilities, nests, has_outside), nests.sharpness
            recaptured = stakes @ probabilities + (sharpness[:, None] - 1) * ((stakes * nests.together) @ within)
        sensitive = probabilities * slopes
        markups = ((sensitive * recaptured - probabilities) @ weights) / (sensitive @ weights) / sharpness
        moved = np.where(held, start, costs + markups)
        if (lost := ~(np.abs(moved) < limit)).any():
            return Equilibrium(prices, lost)
        moving, prices = np.abs(moved - prices) > _TOLERANCE * np.abs(moved - costs).max(), moved
        if not moving.any():
            break
    return Equilibrium(prices, moving)
