"""The states that consumers hold in the short run. Shapes: N consumers, A agents.

A *holder* is a row of weights on the agents. Each consumer is one. Of a consumer who never bought, nothing tells the
state but their tastes. So they have a further holder for each state, whose weights are theirs times its chance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetero.arrays import Array
from hetero.caching import cached_property


class StateVisits(NamedTuple):
    """So many unweighted occasions of a holder in a market and a state. They are sorted by market."""

    market: Array
    holder: Array
    state: Array  # a row of `MarketHabit.states`
    times: Array


@dataclass(frozen=True, eq=False)
class HeldStates:
    """Of one population."""

    visits: StateVisits
    consumer: Array  # of each holder
    occasions: Array  # (N,) unweighted
    find_chances: Callable[[Array, sparse.csr_array], sparse.csr_array]  # (further holders, A) from the next two
    tastes: Array
    weights: sparse.csr_array

    def of_agents(self, tastes: Array, weights: sparse.csr_array) -> "HeldStates":
        return replace(self, tastes=tastes, weights=weights)

    @cached_property
    def _chances(self) -> sparse.csr_array:
        return self.find_chances(self.tastes, self.weights)

    def holders(self, weights: sparse.csr_array) -> sparse.csr_array:
        """(holders, A) from the consumers' weights, or from a change in them."""
        never_bought = self.consumer[len(self.occasions) :]
        if not len(never_bought):
            return weights
        return sparse.vstack([weights, weights[never_bought].multiply(self._chances)], format="csr")

    def in_market(self, market: int, occasions: Array) -> "StateSplit":
        """Each customer has the state of that occasion. `occasions` (N,) are zero for the other consumers."""
        here = slice(*np.searchsorted(self.visits.market, [market, market + 1]))
        visits = StateVisits(*(column[here] for column in self.visits))
        has_bought = visits.holder < len(self.occasions)
        # The holders of one who never bought each have all of their occasions.
        totals = np.bincount(visits.holder, visits.times)[visits.holder]
        shares = np.where(has_bought, visits.times / totals, 1.0)
        kept = occasions[self.consumer[visits.holder]] > 0
        return StateSplit(self, visits.holder[kept], visits.state[kept], shares[kept])

    @cached_property
    def as_usual(self) -> "StateSplit":
        """Each consumer brings the states of all their occasions."""
        pairs = sparse.csr_array((self.visits.times, (self.visits.holder, self.visits.state))).tocoo()
        return StateSplit(self, pairs.row, pairs.col, pairs.data / self.occasions[self.consumer[pairs.row]])


class StateSplit:
    """A market's agents: one for each of the population's agents and each state in which it comes.

    Each of the given holders is in that state for that share of their occasions.
    """

    def __init__(self, states: HeldStates, holder: Array, state: Array, share: Array) -> None:
        self.states = states
        self._holder = holder
        self._state = state.astype(np.int64)
        self._share = share
        _, keys, _ = self._entries(states.holders(states.weights))
        self._keys = np.unique(keys)
        self.state, self.agents = np.divmod(self._keys, len(states.tastes))

    def _entries(self, holders: sparse.csr_array) -> tuple[Array, Array, Array]:
        """The consumer, a key of the state and the agent, and the weight."""
        rows = holders[self._holder]
        pair = np.repeat(np.arange(len(self._holder)), np.diff(rows.indptr))
        keys = self._state[pair] * holders.shape[1] + rows.indices
        return self.states.consumer[self._holder][pair], keys, rows.data * self._share[pair]

    def weights(self, weights: sparse.csr_array, states: HeldStates | None = None) -> sparse.coo_array:
        """(N, these agents) from those on the population's. Other `states` are those of other tastes."""
        consumer, keys, values = self._entries((states or self.states).holders(weights))
        return sparse.coo_array(
            (values, (consumer, np.searchsorted(self._keys, keys))), shape=(weights.shape[0], len(self._keys))
        )
