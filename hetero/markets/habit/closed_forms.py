"""Steady states that need no linear system. See `steady` for the shapes."""

from abc import abstractmethod
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, transposed
from hetero.caching import cached_property
from hetero.likelihood.choice_rule import NestedChoice, Nests
from hetero.markets.demand import agents_choice
from hetero.markets.habit.loyalty import MarketHabit
from hetero.markets.habit.steady import RAREST_MOVE, SteadyChoice

_LOWEST_UTILITY = -600.0  # the outside good's odds against anything worse would overflow


class _Slopes(NamedTuple):
    """Of a figure of j, in something of k: `direct[j]` if j is k, plus each `left[j] * flags[j, k] * right[k]`."""

    direct: Array
    crossed: list[tuple[Array, Array, Array]]  # left, symmetric flags, right

    def total(self, stakes: Array | None = None) -> Array:
        """(..., J, A) of the figures' sum or, in row k, of `stakes[k] @ figures`."""
        total = self.direct if stakes is None else np.diag(stakes)[:, None] * self.direct
        for left, flags, right in self.crossed:
            total = total + right * ((flags if stakes is None else stakes * flags) @ left)
        return total


class ClosedForm(SteadyChoice):
    """The probabilities are some *purchases* over a norm. It takes no more room than a choice without habit."""

    _norm: Array  # (..., 1, A)

    @abstractmethod
    def _derivatives(self, slopes: Array | float) -> tuple[_Slopes, Array]:
        """Of the purchases, and (..., J, A) of the norm."""

    def jacobian(self, weights: Array, slopes: Array | float = 1.0) -> Array:
        of_purchases, of_norm = self._derivatives(slopes)
        weights = weights[..., None, :] / self._norm
        jacobian = (of_purchases.direct * weights).sum(axis=-1, keepdims=True) * np.eye(of_norm.shape[-2])
        for left, flags, right in of_purchases.crossed:
            jacobian += flags * (left @ transposed(right * weights))
        return jacobian - self.probabilities @ transposed(of_norm * weights)

    def moves(self, slopes: Array) -> Array:
        of_purchases, of_norm = self._derivatives(slopes)
        moves = of_purchases.direct - self.probabilities * of_norm.sum(axis=0)
        for left, flags, right in of_purchases.crossed:
            moves += left * (flags @ right)
        return moves / self._norm

    def gains(self, stakes: Array, slopes: Array) -> Array:
        of_purchases, of_norm = self._derivatives(slopes)
        return (of_purchases.total(stakes) - (stakes @ self.probabilities) * of_norm) / self._norm


class SteadyLogit(ClosedForm):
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

    def _direct_slopes(self, slopes: Array | float) -> tuple[Array, list[Array], Array]:
        """Of a product's odds, of its bonuses, and of its purchases through those two alone."""
        common, *of_habit = self._by_layer(slopes)
        of_odds = self._odds * common
        of_bonuses = [bonus * common for _, bonus in self._bonuses]
        if of_habit:  # then there is just one such layer
            of_bonuses[0] += (self._odds + self._bonuses[0][1]) * of_habit[0]
        direct = of_odds * self._total
        for (flags, _), of_bonus in zip(self._bonuses, of_bonuses, strict=True):
            direct += of_bonus * (flags @ self._odds)
        return of_odds, of_bonuses, direct

    def _derivatives(self, slopes: Array | float) -> tuple[_Slopes, Array]:
        of_odds, _, direct = self._direct_slopes(slopes)
        crossed = [(bonus, flags, of_odds) for flags, bonus in self._bonuses]
        crossed.append((self._odds, np.ones(self._together[0].shape), of_odds))
        return _Slopes(direct, crossed), direct + of_odds * self._denominators()

    def logsum_slopes(self, slopes: Array | float) -> Array:
        of_odds, of_bonuses, direct = self._direct_slopes(slopes)
        denominators = self._denominators()
        logs = np.log(denominators)
        by_denominator = self._odds * (1 + logs)
        found = of_odds * (denominators * logs + by_denominator.sum(axis=0))
        for (flags, _), of_bonus in zip(self._bonuses, of_bonuses, strict=True):
            found += of_bonus * (flags @ by_denominator)
        return (found - (self.logsums - self._top) * (direct + of_odds * denominators)) / self._norm

    def pull(self, slopes: Array) -> Array:
        of_odds, _, direct = self._direct_slopes(slopes)
        return (direct + of_odds * np.maximum(self._bonus_by_state(), 0.0)) / self._norm


class SteadyNests(ClosedForm):
    """For nests, if loyalty is to single products. As many then move from one nest to another as back.

    Odds are in units of the denominator without habit. Pi is proportional to a state's denominator times its *mass*.
    A nest's mass is its odds, and its products divide that by their share of it over their chance of being redrawn.
    """

    def __init__(self, habit: MarketHabit, utilities: Array, nests: Nests | None, has_outside: bool) -> None:
        super().__init__(habit, utilities, nests, has_outside)
        plain = agents_choice(utilities[0], nests, has_outside)
        assert nests is not None and isinstance(plain, NestedChoice)
        self._plain_logsums = plain.logsums
        self._outside = np.exp(-plain.logsums)[..., None, :] if has_outside else 0.0
        self._same = 1.0 * nests.together
        self._sharpness = nests.sharpness if nests.rho.ndim > 1 else nests.sharpness[..., None]
        self._within = plain.within
        odds = np.maximum(plain.probabilities, RAREST_MOVE)
        self._nest_odds = self._same @ odds
        self._other_odds = (1 - self._same) @ odds
        # By state: the factor on its nest's sum, and the odds that the nest then has without the bonus itself.
        self._growth = 1 + plain.within * np.expm1(self._sharpness * utilities[1])
        self._crowded = self._nest_odds * self._growth ** (1 / self._sharpness - 1)
        claims = plain.within / (self._other_odds + self._crowded)
        self._parts = claims / (self._same @ claims)
        self._norm = (self._mass * (self._outside + self._inside)).sum(axis=-2, keepdims=True)
        self.probabilities = self._mass * self._inside / self._norm

    @property
    def _mass(self) -> Array:
        return self._nest_odds * self._parts

    @property
    def _inside(self) -> Array:
        """By state: the odds of any purchase."""
        return self._other_odds + self._crowded * self._growth

    @property
    def states(self) -> Array:  # type: ignore[override]
        return self._mass * (self._outside + self._inside) / self._norm

    @cached_property
    def logsums(self) -> Array:  # type: ignore[override]
        return (self.states * np.log(self._outside + self._inside)).sum(axis=-2) + self._plain_logsums

    def _slopes_of(self, slopes: Array | float, *functions: tuple[Array, Array | float]) -> list[_Slopes]:
        """Of the mass times each function of `_inside`, which comes as its value and its derivative.

        A change in product k acts on k itself, on its nest through the log of the nest's odds, and on the other nests
        through those odds. Each quantity has a slope by each of the three routes.
        """
        common, *of_habit = self._by_layer(slopes)
        sharpness = self._sharpness
        rho = 1 - 1 / sharpness
        bonus_share = 1 - 1 / self._growth
        direct_growth = sharpness * bonus_share * common  # of the log, as is the next
        near_growth = -sharpness * bonus_share
        if of_habit:
            direct_growth += sharpness * (bonus_share + self._within / self._growth) * of_habit[0]

        redrawn = self._other_odds + self._crowded
        direct_claim = sharpness * common + rho * direct_growth * self._crowded / redrawn
        near_claim = -sharpness - (1 - rho * near_growth) * self._crowded / redrawn
        near_mass = 1 + near_claim - self._same @ (self._parts * near_claim)
        far_mass = self._same @ (self._parts / redrawn) - 1 / redrawn
        loyal_nest = self._crowded * self._growth
        direct_inside = loyal_nest * direct_growth / sharpness
        near_inside = loyal_nest * (1 + near_growth / sharpness)

        mass = self._mass
        of_nest = self._within * common
        of_odds = self._nest_odds * of_nest
        of_claims = -self._parts * direct_claim
        found = []
        for value, derivative in functions:
            figure = mass * value
            by_inside = mass * derivative
            crossed = [
                (figure * near_mass + by_inside * near_inside, self._same, of_nest),
                (figure * far_mass + by_inside, 1 - self._same, of_odds),
                (figure, self._same, of_claims),
            ]
            found.append(_Slopes(figure * direct_claim + by_inside * direct_inside, crossed))
        return found

    def _derivatives(self, slopes: Array | float) -> tuple[_Slopes, Array]:
        inside = self._inside
        of_purchases, of_norm = self._slopes_of(slopes, (inside, 1.0), (self._outside + inside, 1.0))
        return of_purchases, of_norm.total()

    def logsum_slopes(self, slopes: Array | float) -> Array:
        denominators = self._outside + self._inside
        excess = np.log(denominators) - (self.logsums - self._plain_logsums)
        return self._slopes_of(slopes, (denominators * excess, 1 + excess))[0].total() / self._norm

    def pull(self, slopes: Array) -> Array:
        direct = self._slopes_of(slopes, (self._inside, 1.0))[0].direct / self._norm
        return np.minimum(direct, self._sharpness * self.probabilities * slopes[0])
