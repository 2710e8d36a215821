"""The steady state of any habit under any rule. See `steady` for the shapes."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from hetero.arrays import Array, transposed
from hetero.likelihood.choice_rule import NestedChoice, Nests
from hetero.markets.demand import agents_choice
from hetero.markets.habit.loyalty import MarketHabit
from hetero.markets.habit.steady import RAREST_MOVE, SteadyChoice

_NUMBERS_AT_ONCE = 100_000


class _Block:
    """Some agents' chains. Arrays are (..., agents, state, product), and vectors over either are rows."""

    def __init__(self, together: list[Array], utilities: Array, nests: Nests | None, has_outside: bool) -> None:
        self._together = together
        self._choice = agents_choice(self._by_state(list(utilities)), nests, has_outside)
        self.chances = self._by_agent(self._choice.probabilities)
        self.logsums = transposed(self._choice.logsums)[..., None, :]
        self._declined = np.exp(-transposed(self.logsums)) if has_outside else 0.0

        # pi (Q - I) = 0, with the last of those equations replaced by the sum of pi. The diagonal is taken from the
        # moves away, which keeps its digits when purchases are rare.
        self._same = np.eye(self.chances.shape[-1])
        away = np.maximum(self.chances, RAREST_MOVE) * (1 - self._same)
        self._balance = away - self._same * away.sum(axis=-1, keepdims=True)
        self._balance[..., -1] = 1.0
        last = np.broadcast_to(self._same[:, -1:], (*self._balance.shape[:-1], 1))
        self.states = transposed(np.linalg.solve(transposed(self._balance), last))
        self.probabilities = self.states @ self.chances

    def _by_state(self, layers: list[Array]) -> Array:
        """(..., state, product, agents)"""
        total = layers[0][..., None, :, :]
        for flags, layer in zip(self._together, layers[1:], strict=False):
            total = total + flags[..., None] * layer[..., None, :, :]
        return total

    @staticmethod
    def _by_agent(by_state: Array) -> Array:
        return np.ascontiguousarray(np.moveaxis(by_state, -1, -3))

    @property
    def sharpness(self) -> Array | float:
        """By agent and product, if it differs."""
        if not isinstance(self._choice, NestedChoice):
            return 1.0
        nests = self._choice.nests
        return np.moveaxis(nests.sharpness, -1, -3) if nests.rho.ndim > 1 else nests.sharpness[..., None, :, :]

    def slopes(self, layers: list[Array]) -> Array:
        return self._by_agent(self._by_state(layers))

    def responses(self, layers: list[Array]) -> tuple[Array, Array]:
        """In something of each row's product: of the probabilities while the states are held, and of the states."""
        slopes = self.slopes(layers)
        moved = self.chances * slopes
        bought = transposed(self.states) * self.chances
        held = self._same * self.sharpness * (self.states @ moved) - transposed(moved) @ bought
        if isinstance(self._choice, NestedChoice):
            closeness = (self.sharpness - 1) * self._choice.nests.together
            held -= closeness * (transposed(self._by_agent(self._choice.within) * slopes) @ bought)
        # More purchases of a product lead into its state, and more purchases in a state lead out of it.
        inflow = held - self.states * transposed(self._declined * moved)
        inflow[..., -1] = 0.0
        return held, -transposed(np.linalg.solve(transposed(self._balance), transposed(inflow)))

    def jacobians(self, layers: list[Array]) -> Array:
        """Each agent's, with a row for each product that changes."""
        held, of_states = self.responses(layers)
        return held + of_states @ self.chances


class Chains(SteadyChoice):
    """For any rule: each agent's own linear system. Those take J times the room, so none is kept."""

    def __init__(self, habit: MarketHabit, utilities: Array, nests: Nests | None, has_outside: bool) -> None:
        super().__init__(habit, utilities, nests, has_outside)

        def results(block: _Block, _: list[Array]) -> Array:
            logsums = (block.states * block.logsums).sum(axis=-1, keepdims=True)
            return np.concatenate([block.probabilities, block.states, logsums], axis=-1)

        size = utilities.shape[-2]
        self.probabilities, self.states, logsums = np.split(self._by_block(results, 0.0), [size, 2 * size], axis=-2)
        self.logsums = logsums[..., 0, :]

    def _blocks(self) -> list[slice]:
        *_, n_products, n_agents = self._utilities.shape
        count = max(_NUMBERS_AT_ONCE // (self._utilities[0, ..., 0].size * n_products), 1)
        return [slice(first, first + count) for first in range(0, n_agents, count)]

    def _block(self, agents: slice) -> _Block:
        nests = self._nests
        if nests is not None:
            nests = Nests(nests.codes[..., None, :], nests.rho if nests.rho.ndim == 1 else nests.rho[:, agents])
        return _Block(self._together, self._utilities[..., agents], nests, self._has_outside)

    def _by_block(self, row_of: Callable[[_Block, list[Array]], Array], slopes: Array | float) -> Array:
        """(..., J, A) from each agent's row."""
        layers = self._by_layer(slopes)
        rows = [row_of(self._block(agents), [layer[..., agents] for layer in layers]) for agents in self._blocks()]
        return np.ascontiguousarray(transposed(np.concatenate(rows, axis=-3)[..., 0, :]))

    def jacobian(self, weights: Array, slopes: Array | float = 1.0) -> Array:
        layers = self._by_layer(slopes)

        def summed(agents: slice) -> Array:
            jacobians = self._block(agents).jacobians([layer[..., agents] for layer in layers])
            return np.einsum("...a,...akj->...jk", weights[..., agents], jacobians)

        return reduce(np.add, map(summed, self._blocks()))

    def moves(self, slopes: Array) -> Array:
        return self._by_block(lambda block, layers: block.jacobians(layers).sum(axis=-2, keepdims=True), slopes)

    def gains(self, stakes: Array, slopes: Array) -> Array:
        return self._by_block(lambda block, layers: (block.jacobians(layers) * stakes).sum(axis=-1)[:, None], slopes)

    def logsum_slopes(self, slopes: Array | float) -> Array:
        def row_of(block: _Block, layers: list[Array]) -> Array:
            _, of_states = block.responses(layers)
            return block.states @ (block.chances * block.slopes(layers)) + block.logsums @ transposed(of_states)

        return self._by_block(row_of, slopes)

    def pull(self, slopes: Array) -> Array:
        """Habit at most doubles them: a purchase must first be made, and then be repeated."""
        common, *of_habit = self._by_layer(slopes)
        steepest = reduce(np.add, (np.minimum(layer, 0.0) for layer in of_habit), common)
        sharpness = 1.0 if self._nests is None else self._nests.sharpness[:, None]
        return 2 * sharpness * self.probabilities * steepest
