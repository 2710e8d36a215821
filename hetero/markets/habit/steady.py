"""Each agent's choices once their habit has settled, with total derivatives.

The state is the product bought last, and a no-purchase leaves it alone. So its distribution solves pi Q = pi, where Q
holds the chances of moving from one product to another. Arrays may have leading axes of markets, followed by J products
and A agents. `slopes` say how something of each product moves its utilities: by layer, or alike in all states.
"""

from abc import ABC, abstractmethod

import numpy as np

from hetero.arrays import Array
from hetero.likelihood.choice_rule import Nests
from hetero.markets.habit.loyalty import MarketHabit

RAREST_MOVE = 1e-200  # keeps every state within reach of the others


class SteadyChoice(ABC):
    """`utilities` are (layers, ..., J, A)."""

    probabilities: Array  # (..., J, A)
    states: Array  # the same: pi
    logsums: Array  # (..., A) their mean over the states

    def __init__(self, habit: MarketHabit, utilities: Array, nests: Nests | None, has_outside: bool) -> None:
        self._together = habit.together
        self._utilities = utilities
        self._nests = nests
        self._has_outside = has_outside

    def _by_layer(self, slopes: Array | float) -> list[Array]:
        """Only the first, if the others are zero."""
        slopes = np.asarray(slopes)
        if slopes.ndim < self._utilities.ndim:
            return [np.broadcast_to(slopes, self._utilities.shape[1:])]
        return list(slopes) if slopes[1:].any() else [slopes[0]]

    @abstractmethod
    def jacobian(self, weights: Array, slopes: Array | float = 1.0) -> Array:
        """(..., J, J) of the weighted sum of j's probabilities, in something of k."""

    @abstractmethod
    def moves(self, slopes: Array) -> Array:
        """(J, A) of the probabilities, when all products' utilities move."""

    @abstractmethod
    def gains(self, stakes: Array, slopes: Array) -> Array:
        """(J, A) the derivative of `stakes[j] @ probabilities` in something of j."""

    @abstractmethod
    def logsum_slopes(self, slopes: Array | float) -> Array:
        """(J, A) the derivative of `logsums` in something of each product."""

    @abstractmethod
    def pull(self, slopes: Array) -> Array:
        """(J, A) roughly, and rather too large: the own effects if nobody could be drawn from elsewhere.

        The price solver divides by them, as it does by probability times slope in a logit.
        """
