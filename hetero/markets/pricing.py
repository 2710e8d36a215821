"""Bertrand-Nash prices, by the markup fixed point of Morrow and Skerlos (2011).

Arrays may have leading axes of markets, followed by J products and M types.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.likelihood.choice_rule import NestedChoice, Nests, choose

_TOLERANCE = 1e-12
_MOST_ITERATIONS = 5000
_RUNAWAY = 1e4  # times the size of the first prices and markups
_OVERSHOOT = 0.7  # of the last step
_MOST_DAMPING = 1 / 16

Utility = Callable[[Array], tuple[Array, Array]]  # prices (..., J) to utilities (..., J, M) and their price derivatives


class Equilibrium(NamedTuple):
    prices: Array
    unsettled: Array  # the prices that ran off or kept moving

    @property
    def converged(self) -> bool:
        return not self.unsettled.any()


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

    def markups_at(prices: Array) -> Array:
        utilities, slopes = utility(prices)
        choice = choose(utilities, nests, has_outside=has_outside)
        probabilities = choice.probabilities
        stakes = ownership * (prices - costs)[..., None, :]
        recaptured = stakes @ probabilities  # what each product's seller expects to earn from each agent
        sharpness: Array | float = 1.0
        if isinstance(choice, NestedChoice):
            sharpness = choice.nests.sharpness
            recaptured += (sharpness[:, None] - 1) * ((stakes * choice.nests.together) @ choice.within)
        sensitive = probabilities * slopes
        return ((sensitive * recaptured - probabilities) @ weights) / (sensitive @ weights) / sharpness

    return _fixed_point(markups_at, costs, start, held)


def damped_equilibrium(step_at: Callable[[Array], Array], costs: Array, start: Array, held: Array) -> Equilibrium:
    """For one market whose steps in prices may overshoot. They are halved whenever one undoes the last."""
    damping = 1.0
    last = np.zeros(len(start))

    def markups_at(prices: Array) -> Array:
        nonlocal damping, last
        longest = np.abs(prices).max() or np.inf
        step = np.where(held, 0.0, step_at(prices)).clip(-longest, longest)
        if step @ last < -_OVERSHOOT * (last @ last):
            damping = max(damping / 2, _MOST_DAMPING)
        last = step
        return prices - costs + damping * step

    return _fixed_point(markups_at, costs, start, held)


def _fixed_point(markups_at: Callable[[Array], Array], costs: Array, start: Array, held: Array | bool) -> Equilibrium:
    prices = start
    limit = _RUNAWAY * (np.abs(start - costs).max() + np.abs(start).max() or 1.0)
    for _ in range(_MOST_ITERATIONS):
        moved = np.where(held, start, costs + markups_at(prices))
        if (lost := ~(np.abs(moved) < limit)).any():
            return Equilibrium(prices, lost)
        moving = np.abs(moved - prices) > _TOLERANCE * np.abs(moved - costs).max()
        prices = moved
        if not moving.any():
            break
    return Equilibrium(prices, moving)
