"""The model's side of one survey's moments (Conlon and Gortmaker, equations 17, 21 and D6)."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from hetero.arrays import Array, transposed
from hetero.blp.agents import Agents, require_memory
from hetero.blp.demand import Shares
from hetero.blp.moments.expressions import Expression, Scene
from hetero.blp.moments.surveys import Moment, Survey, as_part
from hetero.errors import HeteroWarning, ModelError, listing
from hetero.files.columns import identifiers, require_columns
from hetero.model.identification import redundant

_STEP = 1e-5


class Block(Protocol):
    """Moments whose sampling errors are independent of all others'."""

    names: list[str]
    observed: Array
    sample_size: float  # of independent units, if the covariance is estimated from them
    notes: list[str]
    warnings: list[HeteroWarning]

    def predicted(self, shares: Shares) -> tuple[Array, Array]:
        """The moments, and their (moments, D) derivatives."""

    def covariance(self, shares: Shares, residuals: Array | None) -> Array:
        """Of the observed moments. `residuals` are the demand shocks, or None before the first estimate."""


class Choices:
    """Probabilities (T, P, J, m) of first choices, and with `remaining` (T, 1, J, J) those of second ones."""

    def __init__(self, probabilities: Array, profiles: int, remaining: Array | None) -> None:
        self._first = probabilities.reshape(*probabilities.shape[:2], profiles, -1).transpose(0, 2, 1, 3)
        self._remaining = remaining
        if remaining is not None:
            self._left = np.maximum(remaining @ self._first, 1e-150)
            self._odds = self._first / self._left

    def joint(self, weights: Array) -> Array:
        """(T, P, J, J or 1) summed over each profile's agents, who have the (T, A) `weights`."""
        weights = weights.reshape(*self._first.shape[:2], -1, 1)
        if self._remaining is None:
            return self._first @ weights
        return (self._odds @ (transposed(self._first) * weights)) * self._remaining

    def derivatives(self, values: Array) -> Array:
        """(T, J, A) of each agent's expectation of `values`, in their first-choice probabilities."""
        if self._remaining is None:
            slopes = np.broadcast_to(values, self._first.shape)
        else:
            following = (values @ self._first) / self._left
            slopes = following + transposed(values) @ self._odds - self._remaining @ (self._odds * following)
        return slopes.transpose(0, 2, 1, 3).reshape(len(slopes), slopes.shape[2], -1)


def remaining_choices(survey: Survey, scene: Scene) -> Array | None:
    """(T, 1, J, J) flags of what can be chosen second after each first choice."""
    if survey.second_choices is False:
        return None
    products, exists = scene.tables.products, scene.rows.exists[scene.markets]
    column = "product" if survey.second_choices is True else survey.second_choices
    require_columns(products, "products", column)
    group = scene.rows.padded(identifiers(products[column])[0], -1)[scene.markets]
    return 1.0 * ((group[:, :, None] != group[:, None]) & exists[:, :, None] & exists[:, None])[:, None]


class _Averages(NamedTuple):
    choices: Choices
    mass: Array  # each answer's probability in the survey
    total: float
    means: Array  # of the parts


class SurveyMoments:
    """See `Block`."""

    def __init__(self, survey: Survey, moments: list[Moment], scene: Scene, agents: Agents) -> None:
        self._survey, self._moments, self._markets = survey, moments, scene.markets
        self.names = [f"{survey.name}: " * bool(survey.name) + str(moment.name) for moment in moments]
        self.observed, self.notes = np.array([float(moment.value) for moment in moments]), list[str]()
        self.warnings: list[HeteroWarning] = []
        influences = [moment._influence for moment in moments if moment._influence is not None]
        if 0 < len(influences) < len(moments):
            raise ModelError("Moments from a panel cannot share their survey with others. Give those another survey.")
        self._influence = np.array(influences) if influences else None
        self.sample_size = np.inf if self._influence is None else self._influence.shape[1]

        self._remaining = remaining_choices(survey, scene)
        possible = scene.rows.exists[scene.markets, None, :, None] if self._remaining is None else self._remaining > 0
        chance = _finite(Expression(survey.weight).on(scene), possible, f"The survey's weight '{survey.weight}'")
        if (chance < 0).any() or not chance.any():
            raise ModelError(f"The survey's weight '{survey.weight}' must be positive for some, and never negative.")
        self._chance = chance * agents.occasions[scene.markets, None, None, None]
        keys = list(dict.fromkeys(part for moment in moments for part in moment.parts))
        self._positions = [[keys.index(part) for part in moment.parts] for moment in moments]
        names = {part: name for name, moment in zip(self.names, moments, strict=True) for part in moment.parts}
        self._values = []
        for key in keys:
            values = as_part(key).on(scene)
            require_memory(np.broadcast(values, chance).size * (1 + len(keys) / 8), "Survey fewer markets or agents.")
            self._values.append(_finite(values, chance > 0, f"Moment '{names[key]}'"))
        self._profiles = max(own.shape[1] for own in (chance, *self._values))

    def _averages(self, shares: Shares) -> _Averages:
        choices = Choices(shares.probabilities[self._markets], self._profiles, self._remaining)
        mass = choices.joint(shares.demand.agents.weights[self._markets]) * self._chance
        total = float(mass.sum())
        mass /= total
        return _Averages(choices, mass, total, np.array([(mass * own).sum() for own in self._values]))

    def _linearised(self, averages: _Averages, number: int) -> tuple[float, Array]:
        """A moment's value, and each answer's influence on it."""
        positions, function = self._positions[number], self._moments[number].function
        means, values = averages.means[positions], [self._values[position] for position in positions]
        if function is None:
            return means[0], values[0] - means[0]
        sizes = [float((averages.mass * np.abs(own)).sum()) for own in values]
        value, slopes = with_gradient(function, means, np.array(sizes))
        slopes = np.where(np.isfinite(slopes), slopes, np.nan)
        return value, sum(slope * own for slope, own in zip(slopes, values, strict=True)) - slopes @ means

    def predicted(self, shares: Shares) -> tuple[Array, Array]:
        averages, values, slopes = self._averages(shares), [], []
        for number in range(len(self._moments)):
            value, influence = self._linearised(averages, number)
            by_probability = averages.choices.derivatives(influence * self._chance / averages.total)
            values.append(value)
            slopes.append(shares.chain(by_probability, self._markets))
        return np.array(values), np.array(slopes)

    def covariance(self, shares: Shares, residuals: Array | None) -> Array:
        averages = self._averages(shares)
        values, influences = zip(*(self._linearised(averages, own) for own in range(len(self.names))), strict=True)
        if not np.isfinite(values).all():
            raise ModelError(
                f"Moment {listing(np.array(self.names)[~np.isfinite(values)])} is not a number, as when nobody in the "
                "survey meets its condition. Change or remove it."
            )
        rooted = np.array([(own * np.sqrt(averages.mass)).ravel() for own in influences])
        covariance = rooted @ rooted.T / self._survey.observations
        constant = np.diag(covariance) * self._survey.observations <= 1e-18 * np.square(values)
        covariance[constant], covariance[:, constant] = 0.0, 0.0
        if self._influence is not None:
            covariance = self._influence @ self._influence.T
        for moment, others in redundant(covariance, list(range(len(covariance)))).items():
            cause = (
                f"follows from {listing(self.names[own] for own in others)}" if others else "is the same for everyone"
            )
            raise ModelError(f"In its survey, moment '{self.names[moment]}' {cause}, so it adds nothing. Remove it.")
        return covariance


def with_gradient(function: Callable[..., float], at: Array, sizes: Array) -> tuple[float, Array]:
    """By central differences, in steps relative to the arguments' `sizes`."""
    steps = _STEP * np.where(sizes > 0, sizes, 1.0)
    with np.errstate(all="ignore"):
        slopes = [function(*(at + move)) - function(*(at - move)) for move in np.diag(steps)]
        return float(function(*at)), np.array(slopes, dtype=float) / (2 * steps)


def _finite(values: Array, matters: Array, subject: str) -> Array:
    """With zeros where they do not matter."""
    if (bad := ~np.isfinite(values) & matters).any():
        is_outside = not bad[:, :, 1:, 1 if bad.shape[3] > 1 else 0 :].any()
        raise ModelError(
            f"{subject} has no value for those who choose no product. Restrict it with given='inside' (and "
            "second.inside), multiply it by inside, or compare, as in 'tuna == 1'."
            if is_outside
            else f"{subject} is not a finite number for every product and agent. Change it."
        )
    return np.where(matters, values, 0.0)
