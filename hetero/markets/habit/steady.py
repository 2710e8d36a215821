"""Each agent's choices once their habit has settled, with total derivatives.

The state is the product bought last, and a no-purchase leaves it alone. So its distribution solves pi Q = pi, where Q
holds the chances of moving from one product to another. Arrays may have leading axes of markets, followed by J products
and A agents. `slopes` say how something of each product moves its utilities: by layer, or alike in all states.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import reduce
from itertools import combinations

import numpy as np

from hetero.arrays import Array, transposed
from hetero.caching import cached_property
from hetero.likelihood.choice_rule import NestedChoice, Nests
from hetero.markets.demand import agents_choice
from hetero.markets.habit.loyalty import MarketHabit

_LOWEST_UTILITY = -600.0  # the outside good's odds against anything worse would overflow
_RAREST_MOVE = 1e-200  # keeps every state within reach of the others
_NUMBERS_AT_ONCE = 100_000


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


def steady_choice(habit: MarketHabit, utilities: Array, nests: Nests | None, has_outside: bool) -> SteadyChoice:
    is_reversible = nests is None and (len(habit.together) == 1 or not habit.has_interactions)
    return (ClosedForm if is_reversible else Chains)(habit, utilities, nests, has_outside)


class ClosedForm(SteadyChoice):
    """For a logit in which as many move from j to k as from k to j.

    With `a` the odds without habit, and `D[k]` the logit's denominator after a purchase of k, pi is proportional to
    `a * D`. A *bonus* is what habit adds to a product's odds wherever its flags hold.
    """

    def __init__(self, habit: MarketHabit, utilities: Array, nests: Nests | None, has_outside: bool) -> None:
        super().__init__(habit, utilities, nests, has_outside)
        top = utilities[0].max(axis=-2, keepdims=True)
        self._odds = np.exp(utilities[0] - top)
        self._top = np.maximum(top, _LOWEST_UTILITY) if has_outside else top
        self._outside = np.exp(-self._top) if has_outside else 0.0
        self._total = self._odds.sum(axis=-2, keepdims=True)

        # The layers multiply the odds, so there is a bonus for every set of them.
        layers = list(zip(self._together, np.expm1(utilities[1:]), strict=True))
        self._bonuses = []
        bought = self._odds * self._total
        for count in range(1, len(layers) + 1):
            for some in combinations(layers, count):
                flags, growth = (reduce(np.multiply, parts) for parts in zip(*some, strict=True))
                bonus = self._odds * growth
                self._bonuses.append((flags, bonus))
                bought += bonus * (flags @ self._odds)
        self._norm = self._outside * self._total + bought.sum(axis=-2, keepdims=True)
        self.probabilities = bought / self._norm

    def _bonus_by_state(self) -> Array:
        return reduce(np.add, (flags @ bonus for flags, bonus in self._bonuses))

    def _denominators(self) -> Array:
        return self._outside + self._total + self._bonus_by_state()

    @property
    def states(self) -> Array:  # type: ignore[override]
        return self._odds * self._denominators() / self._norm

    @cached_property
    def logsums(self) -> Array:  # type: ignore[override]
        return (self.states * np.log(self._denominators())).sum(axis=-2) + self._top[..., 0, :]

    def _derivatives(self, slopes: Array | float) -> tuple[Array, list[Array], Array, Array]:
        """Of a product's odds, of its bonuses, of its purchases through those two alone, and of the norm."""
        common, *of_habit = self._by_layer(slopes)
        of_odds = self._odds * common
        of_bonuses = [bonus * common for _, bonus in self._bonuses]
        if of_habit:  # then there is just one such layer
            of_bonuses[0] += (self._odds + self._bonuses[0][1]) * of_habit[0]
        own = of_odds * self._total
        for (flags, _), of_bonus in zip(self._bonuses, of_bonuses, strict=True):
            own += of_bonus * (flags @ self._odds)
        return of_odds, of_bonuses, own, own + of_odds * self._denominators()

    def jacobian(self, weights: Array, slopes: Array | float = 1.0) -> Array:
        of_odds, _, own, of_norm = self._derivatives(slopes)
        weights = weights[..., None, :] / self._norm
        weighted = transposed(of_odds * weights)
        jacobian = self._odds @ weighted - self.probabilities @ transposed(of_norm * weights)
        for flags, bonus in self._bonuses:
            jacobian += flags * (bonus @ weighted)
        return jacobian + (own * weights).sum(axis=-1, keepdims=True) * np.eye(jacobian.shape[-1])

    def moves(self, slopes: Array) -> Array:
        of_odds, _, own, of_norm = self._derivatives(slopes)
        moves = own + self._odds * of_odds.sum(axis=0) - self.probabilities * of_norm.sum(axis=0)
        for flags, bonus in self._bonuses:
            moves += bonus * (flags @ of_odds)
        return moves / self._norm

    def gains(self, stakes: Array, slopes: Array) -> Array:
        of_odds, _, own, of_norm = self._derivatives(slopes)
        at_stake = stakes @ self._odds
        for flags, bonus in self._bonuses:
            at_stake += (stakes * flags) @ bonus
        gains = np.diag(stakes)[:, None] * own + of_odds * at_stake - (stakes @ self.probabilities) * of_norm
        return gains / self._norm

    def logsum_slopes(self, slopes: Array | float) -> Array:
        of_odds, of_bonuses, _, of_norm = self._derivatives(slopes)
        denominators = self._denominators()
        logs = np.log(denominators)
        by_denominator = self._odds * (1 + logs)
        found = of_odds * (denominators * logs + by_denominator.sum(axis=0)) - (self.logsums - self._top) * of_norm
        for (flags, _), of_bonus in zip(self._bonuses, of_bonuses, strict=True):
            found += of_bonus * (flags @ by_denominator)
        return found / self._norm

    def pull(self, slopes: Array) -> Array:
        of_odds, _, own, _ = self._derivatives(slopes)
        return (own + of_odds * np.maximum(self._bonus_by_state(), 0.0)) / self._norm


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
        away = np.maximum(self.chances, _RAREST_MOVE) * (1 - self._same)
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
