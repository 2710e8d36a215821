"""Survey averages whose parts are each something of the agent times something of the product, as most are.

Their gradients then take a few matrix products, in place of several passes over all answers for every moment.
"""

from typing import Self

import numpy as np

from hetero.arrays import Array, transposed
from hetero.blp.agents import PaddedAgents
from hetero.blp.demand import Shares
from hetero.compute.threads import in_pieces


class Separable:
    """`by_agent` (T, A, Q) and `by_product` (T, J, Q) include the chance of being asked, which is the first of Q."""

    def __init__(self, by_agent: Array, by_product: Array, markets: Array) -> None:
        self._by_agent = by_agent
        self._by_product = by_product
        self._markets = markets

    @classmethod
    def of(cls, chance: Array, parts: list[Array], markets: Array, agents: PaddedAgents) -> Self | None:
        """From arrays that broadcast to (T, P, J, 1). None if one of them does not factor."""
        by_agent = []
        by_product = []
        every = np.arange(len(markets))
        for part in (1.0, *parts):
            values = (chance * part)[..., 0]
            profile, product = np.divmod(np.abs(values).reshape(len(values), -1).argmax(axis=1), values.shape[2])
            largest = values[every, profile, product, None]
            left = values[every, :, product]
            right = values[every, profile] / np.where(largest == 0, 1.0, largest)
            if (np.abs(left[:, :, None] * right[:, None] - values) > 1e-14 * np.abs(values)).any():
                return None
            by_agent.append(np.repeat(left, agents.weights.shape[1] // left.shape[1], axis=1))
            by_product.append(right)
        return cls(np.stack(by_agent, axis=2), np.stack(by_product, axis=2), markets)

    def averages(self, shares: Shares) -> tuple[Array, Array, Array]:
        """The parts' means, the means of their sizes, and the former's (parts, D) derivatives."""
        demand = shares.demand
        place = shares.demand.parameters.place
        shares.prepare()
        mean_attributes = shares.mean_attributes

        def of_market(slot: int) -> Array:
            market = self._markets[slot]
            by_product = self._by_product[slot]
            probabilities = shares.probabilities[market]
            slopes = shares.slopes[market]
            moves = shares.taste_slopes[market]
            chosen = mean_attributes[market]
            attributes = demand.attributes[market]
            weighted = self._by_agent[slot] * demand.agents.weights[market, :, None]
            by_agent = (probabilities.T @ by_product) * weighted
            by_row = (probabilities @ weighted) * by_product
            gradient = by_row.T @ slopes - (probabilities @ by_agent).T @ slopes
            moved = probabilities @ (weighted[:, :, None] * moves[:, None]).reshape(len(moves), -1)
            moved = moved.reshape(*by_product.shape, -1) * attributes[:, None, place]
            gradient[:, : len(place)] += np.einsum("jq,jqd->qd", by_product, moved)
            gradient[:, : len(place)] -= transposed(by_agent) @ (chosen[:, place] * moves)
            return np.column_stack([by_agent.sum(axis=0), np.abs(by_agent).sum(axis=0), gradient])

        sums = np.sum(in_pieces(of_market, len(self._markets), shares.probabilities[0].size), axis=0)
        sums /= sums[0, 0]
        return sums[1:, 0], sums[1:, 1], sums[1:, 2:] - np.outer(sums[1:, 0], sums[0, 2:])
