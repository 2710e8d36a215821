"""The probabilities of a survey's answers: a first choice, and perhaps a second one without it.

Second choices are in closed form, which saves applying the choice rule again for each first choice.
"""

import numpy as np

from hetero.arrays import Array, transposed
from hetero.blp.demand import Shares
from hetero.blp.moments.expressions import Scene
from hetero.blp.moments.surveys import Survey
from hetero.errors import ModelError
from hetero.files.columns import identifiers, require_columns


def remaining_choices(survey: Survey, scene: Scene) -> Array | None:
    """(T, 1, J, J) flags of what can be chosen second after each first choice."""
    if survey.second_choices is False:
        return None
    products = scene.tables.products
    exists = scene.rows.exists[scene.markets]
    column = "product" if survey.second_choices is True else survey.second_choices
    require_columns(products, "products", column)
    group = scene.rows.padded(identifiers(products[column])[0], -1)[scene.markets]
    return 1.0 * ((group[:, :, None] != group[:, None]) & exists[:, :, None] & exists[:, None])[:, None]


def choices_of(shares: Shares, markets: Array | slice, profiles: int, remaining: Array | None) -> "AgentChoices":
    if remaining is None:
        return AgentChoices(shares, markets, profiles)
    return (_Seconds if shares.nested is None else _NestedSeconds)(shares, markets, profiles, remaining)


class AgentChoices:
    """First choices. Arrays by agent are (T, P, J, m), for P profiles of m agents."""

    def __init__(self, shares: Shares, markets: Array | slice, profiles: int) -> None:
        self._shares = shares
        self._markets = markets
        probabilities = shares.probabilities[markets]
        self._first = probabilities.reshape(*probabilities.shape[:2], profiles, -1).transpose(0, 2, 1, 3)

    def _by_profile(self, weights: Array) -> Array:
        return weights.reshape(*self._first.shape[:2], -1, 1)

    def joint(self, weights: Array) -> Array:
        """(T, P, J, J or 1) summed over each profile's agents, who have the (T, A) `weights`."""
        return self._first @ self._by_profile(weights)

    def gradient(self, values: Array) -> Array:
        """(D,) of the agents' summed expectations of `values`, which are shaped like `joint`."""
        return self._chained(np.broadcast_to(values, self._first.shape))

    def _chained(self, by_first: Array) -> Array:
        flat = by_first.transpose(0, 2, 1, 3).reshape(len(by_first), by_first.shape[2], -1)
        return self._shares.chain(flat, self._markets)


class _Seconds(AgentChoices):
    def __init__(self, shares: Shares, markets: Array | slice, profiles: int, remaining: Array) -> None:
        super().__init__(shares, markets, profiles)
        self._remaining = remaining
        self._left = np.maximum(remaining @ self._first, 1e-150)
        self._odds = self._first / self._left

    def joint(self, weights: Array) -> Array:
        return (self._odds @ (transposed(self._first) * self._by_profile(weights))) * self._remaining

    def gradient(self, values: Array) -> Array:
        following = (values @ self._first) / self._left
        return self._chained(following + transposed(values) @ self._odds - self._remaining @ (self._odds * following))


class _NestedSeconds(AgentChoices):
    """The chance of leaving a group for k is what k gains without that group (Conlon and Gortmaker, appendix B).

    Without it, the other nests' products are chosen 1 / `_left` times as often. Those of its own nest gain a further
    factor, `_boost`.
    """

    def __init__(self, shares: Shares, markets: Array | slice, profiles: int, remaining: Array) -> None:
        super().__init__(shares, markets, profiles)
        assert shares.nested is not None
        nests = shares.nested.nests
        self._codes = nests.codes[markets]
        together = nests.together[markets, None]
        exists = (self._codes >= 0)[:, None, :, None]
        self._removed = (1 - remaining) * exists * transposed(exists)
        if (self._removed * ~together).any():
            raise ModelError(
                "With nests, the products that a second choice removes together must share a nest. Set "
                "second_choices=True, or name a column whose groups lie within the nests."
            )
        self._near = remaining * together
        self._far = remaining * ~together
        self._gone = np.maximum(self._removed @ self._first, 1e-150)
        self._rest = np.maximum(self._near @ self._first, 1e-150)
        self._has_rest = self._near.any(axis=3, keepdims=True)
        self._rho = nests.rho[self._codes][:, None, :, None] * self._has_rest
        self._log_loss = np.log1p(self._gone / self._rest)
        further = np.expm1(self._rho * self._log_loss)
        self._boost = 1 + further
        self._left = np.maximum(self._far @ self._first + self._rest * (1 + further), 1e-150)
        # The gains for each unit of the group's probability, written so that a tiny one loses no digits.
        self._to_far = (1 - self._rest * further / self._gone) / self._left
        self._to_near = self._to_far + further / self._gone / self._left

    def joint(self, weights: Array) -> Array:
        seconds = transposed(self._first) * self._by_profile(weights)
        far = (self._first * self._to_far) @ seconds
        near = (self._first * self._to_near) @ seconds
        return far * self._far + near * self._near

    def gradient(self, values: Array) -> Array:
        first = self._first
        gone = self._gone
        rest = self._rest
        boost = self._boost
        left = self._left
        of_far = values * self._far
        of_near = values * self._near
        far = of_far @ first
        near = of_near @ first
        part = first / gone
        expected = self._to_far * far + self._to_near * near
        by_left = -part * (far + boost * near) / left**2
        by_log_boost = (part * near / left + by_left * rest) * boost
        by_gone = by_log_boost * self._rho / (gone + rest) - part * expected
        by_rest = by_left * boost - by_log_boost * self._rho * gone / (gone + rest) / rest
        gradient = self._chained(
            expected
            + transposed(of_far) @ (first * self._to_far)
            + transposed(of_near) @ (first * self._to_near)
            + transposed(self._far) @ by_left
            + transposed(self._near) @ by_rest
            + self._removed @ by_gone
        )
        demand = self._shares.demand
        weights = self._by_profile(demand.agents.weights[self._markets])
        by_rho = ((by_log_boost * self._log_loss * self._has_rest) @ weights).sum(axis=(1, 3))
        flags = np.pad(demand.parameters.by_rho, ((0, 1), (0, 0)))[self._codes]
        gradient[demand.parameters.rhos] += np.einsum("tj,tjr->r", by_rho, flags)
        return gradient
