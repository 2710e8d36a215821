"""Nested logit choices. Arrays may have a leading axis of markets, followed by J alternatives and A agents.

A nest's `rho` is the correlation parameter of Berry (1994): zero gives the logit, and one makes its products perfect
substitutes. An outside good is an alternative like any other, alone in its nest.
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, transposed
from hetero.caching import cached_property
from hetero.compute.compiled import exp, kernel, log

LARGEST_RHO = 0.99


class Nests:
    """`codes` (..., J) are positions in `rho`, and negative for padding."""

    def __init__(self, codes: Array, rho: Array) -> None:
        self.codes, self.rho = codes, rho
        self.sharpness = 1 / (1 - rho[codes])
        """(..., J) the factor on utility within the nest."""

    @cached_property
    def members(self) -> Array:
        """(..., nests, J) flags."""
        return 1.0 * (self.codes[..., None, :] == np.arange(len(self.rho))[:, None])

    @cached_property
    def together(self) -> Array:
        """(..., J, J) flags of the pairs that share a nest."""
        return self.codes[..., :, None] == self.codes[..., None, :]

    def totals(self, values: Array) -> Array:
        """(..., J, A) the sums over each alternative's nest."""
        return transposed(self.members) @ (self.members @ values)

    def choice(self, utilities: Array) -> "NestedChoice":
        batch = np.ascontiguousarray(utilities.reshape(-1, *utilities.shape[-2:]))
        codes = np.ascontiguousarray(self.codes.reshape(batch.shape[:2]))
        probabilities, within, logsums = np.zeros(batch.shape), np.zeros(batch.shape), np.empty(batch.shape[::2])
        _choose(batch, codes, self.rho, probabilities, within, logsums)
        shape = utilities.shape
        return NestedChoice(self, probabilities.reshape(shape), within.reshape(shape), logsums.reshape(*shape[:-2], -1))


class NestedChoice(NamedTuple):
    nests: Nests
    probabilities: Array
    within: Array  # given the nest
    logsums: Array  # (..., A) the expected utility of the best alternative

    def growth(self, moves: Array) -> Array:
        """(..., J, A) of the log probabilities, when utilities move."""
        sharpness = self.nests.sharpness[..., None]
        in_nest = self.nests.totals(self.within * moves)
        return sharpness * moves - (sharpness - 1) * in_nest - (self.probabilities * moves).sum(axis=-2, keepdims=True)

    def jacobian(self, weights: Array, slopes: Array | float = 1.0) -> Array:
        """(..., J, J) of the weighted sums of probabilities, in something of k that moves its utility by `slopes`."""
        sharpness, bought = self.nests.sharpness[..., None], self.probabilities * weights[..., None, :]
        own = (bought * slopes).sum(axis=-1, keepdims=True) * sharpness * np.eye(bought.shape[-2])
        in_nest = (sharpness - 1) * self.nests.together * (bought @ transposed(self.within * slopes))
        return own - in_nest - bought @ transposed(self.probabilities * slopes)

    @property
    def as_rho(self) -> Array:
        """(..., J, A). To first order, a rise in a nest's rho does to choices what this move in its utilities does."""
        return np.log(np.where(self.within > 0, self.within, 1.0))


@kernel
def _choose(utilities: Array, codes: Array, rho: Array, probabilities: Array, within: Array, logsums: Array) -> None:
    n_markets, width, n_agents = utilities.shape
    best, sums = np.empty((len(rho), n_agents)), np.empty((len(rho), n_agents))
    top, total = np.empty(n_agents), np.empty(n_agents)
    for t in range(n_markets):
        best[:], sums[:], top[:], total[:] = -np.inf, 0.0, -np.inf, 0.0
        for j in range(width):
            h = codes[t, j]
            if h >= 0:
                for i in range(n_agents):
                    best[h, i] = utilities[t, j, i] if utilities[t, j, i] > best[h, i] else best[h, i]
        for j in range(width):
            h = codes[t, j]
            if h >= 0:
                sharpness = 1 / (1 - rho[h])
                for i in range(n_agents):
                    within[t, j, i] = exp((utilities[t, j, i] - best[h, i]) * sharpness)
                    sums[h, i] += within[t, j, i]
        # From here on, `best` holds each nest's inclusive value, and then its odds.
        for h in range(len(rho)):
            if sums[h, 0] != 0:
                for i in range(n_agents):
                    best[h, i] += (1 - rho[h]) * log(sums[h, i])
                    top[i] = best[h, i] if best[h, i] > top[i] else top[i]
        for h in range(len(rho)):
            if sums[h, 0] != 0:
                for i in range(n_agents):
                    best[h, i] = exp(best[h, i] - top[i])
                    total[i] += best[h, i]
        for j in range(width):
            h = codes[t, j]
            if h >= 0:
                for i in range(n_agents):
                    within[t, j, i] /= sums[h, i]
                    probabilities[t, j, i] = within[t, j, i] * best[h, i] / total[i]
        for i in range(n_agents):
            logsums[t, i] = top[i] + log(total[i])
