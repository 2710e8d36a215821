"""A market's demand in the long run."""

from dataclasses import replace

import numpy as np

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.likelihood.choice_rule import Nests
from hetero.markets.demand import Choices, Demand
from hetero.markets.habit.chains import Chains
from hetero.markets.habit.closed_forms import SteadyLogit, SteadyNests
from hetero.markets.habit.loyalty import MarketHabit
from hetero.markets.habit.steady import SteadyChoice


def steady_choice(habit: MarketHabit, utilities: Array, nests: Nests | None, has_outside: bool) -> SteadyChoice:
    has_one_layer = len(habit.together) == 1
    if nests is None and (has_one_layer or not habit.has_interactions):
        return SteadyLogit(habit, utilities, nests, has_outside)
    if has_one_layer and (habit.together[0].sum(axis=-1) == 1).all():
        return SteadyNests(habit, utilities, nests, has_outside)
    return Chains(habit, utilities, nests, has_outside)


def choices_at(demand: Demand, prices: Array) -> Choices:
    """At the demand's horizon."""
    if not demand.is_settled:
        return Choices(demand, prices)
    if not len(prices):  # nothing is left to be loyal to
        return Choices(replace(demand, habit=None), prices)
    return SettledChoices(demand, prices)


class SettledChoices(Choices):
    """Habits have settled at these prices. `utilities` and `price_slopes` are by layer."""

    def __init__(self, demand: Demand, prices: Array) -> None:
        assert demand.habit is not None
        self.demand = demand
        self.prices = prices
        self.habit = demand.habit
        self.utilities, self.price_slopes = demand.utility(prices)
        self.steady = steady_choice(demand.habit, self.utilities, demand.nests, demand.has_outside)
        self.nested = None
        self.probabilities = self.steady.probabilities
        self.quantities = self.probabilities @ demand.weights

    @property
    def logsums(self) -> Array:  # type: ignore[override]
        return self.steady.logsums

    @cached_property
    def slopes(self) -> Array:  # type: ignore[override]
        """In the state in which price deters least."""
        return self.price_slopes[0] + np.maximum(self.price_slopes[1:], 0.0).sum(axis=0)

    def jacobian(self, slopes: Array | float) -> Array:
        return self.steady.jacobian(self.demand.weights, slopes)

    def moves(self, in_utility: Array) -> Array:
        return self.steady.moves(in_utility)

    def logsum_slopes(self, slopes: Array | float) -> Array:
        return self.steady.logsum_slopes(slopes)

    def _gained_without(self, product: int) -> Array:
        others = np.delete(np.arange(len(self.prices)), product)
        gained = np.zeros(len(self.prices))
        gained[others] = choices_at(self.demand.take(others), self.prices[others]).quantities - self.quantities[others]
        return gained

    def in_state(self, state: Array) -> Choices:
        """Of agents who all hold this (C,) state."""
        habit = replace(self.habit, states=state[None], is_settled=False)
        everybody = np.zeros(len(self.demand.weights), dtype=np.int64)
        return Choices(replace(self.demand, habit=habit, state=everybody), self.prices)

    def payments(self, slopes: Array) -> Array:
        if not self.price_slopes[1:].any() and not slopes[1:].any():
            return super().payments(slopes[0])
        mean = np.zeros(self.probabilities.shape)
        for state, chance in enumerate(self.steady.states):
            flags = np.array([np.ones(len(self.prices)), *(together[state] for together in self.habit.together)])
            worth, cost = ((flags[:, :, None] * layers).sum(axis=0) for layers in (slopes, self.price_slopes))
            mean += chance * worth / -cost
        return mean

    def _surplus_of_unequal_packs(self) -> Array:
        by_state = np.array([self.in_state(state).surplus for state in self.habit.products])
        return (self.steady.states * by_state).sum(axis=0)
