"""The model's side of one survey's moments (Conlon and Gortmaker, equations 17, 21 and D6)."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from hetero.arrays import Array
from hetero.blp.agents import PaddedAgents, require_memory
from hetero.blp.demand import Shares
from hetero.blp.moments.choices import AgentChoices, choices_of, remaining_choices
from hetero.blp.moments.expressions import Expression, Scene
from hetero.blp.moments.separable import Separable
from hetero.blp.moments.surveys import Moment, Survey, as_part
from hetero.errors import HeteroWarning, ModelError, listing
from hetero.model.identification import redundant

_STEP = 1e-5


class MomentBlock(Protocol):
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


class _Averages(NamedTuple):
    choices: AgentChoices
    mass: Array  # each answer's probability in the survey
    total: float
    means: Array  # of the parts


class SurveyMoments:
    """See `MomentBlock`."""

    def __init__(self, survey: Survey, moments: list[Moment], scene: Scene, agents: PaddedAgents) -> None:
        self._survey = survey
        self._moments = moments
        self._markets = scene.markets
        self.names = [f"{survey.name}: {moment.name}" if survey.name else str(moment.name) for moment in moments]
        self.observed = np.array([float(moment.value) for moment in moments])
        self.notes = list[str]()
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
        self._profiles = max(factor.shape[1] for factor in (chance, *self._values))
        self._separable = None
        if self._remaining is None:
            self._separable = Separable.of(self._chance, self._values, scene.markets, agents)

    def _averages(self, shares: Shares) -> _Averages:
        choices = choices_of(shares, self._markets, self._profiles, self._remaining)
        mass = choices.joint(shares.demand.agents.weights[self._markets]) * self._chance
        total = float(mass.sum())
        mass /= total
        return _Averages(choices, mass, total, np.array([(mass * part).sum() for part in self._values]))

    def _linearised(self, averages: _Averages, number: int) -> tuple[float, Array]:
        """A moment's value, and each answer's influence on it."""
        positions = self._positions[number]
        function = self._moments[number].function
        means = averages.means[positions]
        values = [self._values[position] for position in positions]
        if function is None:
            return means[0], values[0] - means[0]
        sizes = [float((averages.mass * np.abs(part)).sum()) for part in values]
        value, slopes = with_gradient(function, means, np.array(sizes))
        slopes = np.where(np.isfinite(slopes), slopes, np.nan)
        return value, sum(slope * part for slope, part in zip(slopes, values, strict=True)) - slopes @ means

    def predicted(self, shares: Shares) -> tuple[Array, Array]:
        if self._separable is not None and shares.nested is None and not shares.other_moves:
            return self._from_means(*self._separable.averages(shares))
        averages = self._averages(shares)
        values = []
        slopes = []
        for number in range(len(self._moments)):
            value, influence = self._linearised(averages, number)
            values.append(value)
            slopes.append(averages.choices.gradient(influence * self._chance / averages.total))
        return np.array(values), np.array(slopes)

    def _from_means(self, means: Array, sizes: Array, slopes: Array) -> tuple[Array, Array]:
        values = np.empty(len(self.names))
        by_mean = np.zeros((len(self.names), len(means)))
        for number, (moment, positions) in enumerate(zip(self._moments, self._positions, strict=True)):
            if moment.function is None:
                values[number] = means[positions[0]]
                gradient = np.ones(1)
            else:
                values[number], gradient = with_gradient(moment.function, means[positions], sizes[positions])
            np.add.at(by_mean[number], positions, gradient)
        return values, by_mean @ slopes

    def sampling_covariance(self, shares: Shares) -> Array:
        """Which may be singular."""
        averages = self._averages(shares)
        values, influences = zip(
            *(self._linearised(averages, number) for number in range(len(self.names))), strict=True
        )
        if not np.isfinite(values).all():
            raise ModelError(
                f"Moment {listing(np.array(self.names)[~np.isfinite(values)])} is not a number, as when nobody in the "
                "survey meets its condition. Change or remove it."
            )
        root = np.sqrt(np.abs(averages.mass))
        signs = np.sign(averages.mass).ravel()  # agents' weights may be negative
        rooted = np.array([(influence * root).ravel() for influence in influences])
        covariance = (rooted * signs if signs.min() < 0 else rooted) @ rooted.T / self._survey.observations
        constant = np.diag(covariance) * self._survey.observations <= 1e-18 * np.square(values)
        covariance[constant] = 0.0
        covariance[:, constant] = 0.0
        return covariance if self._influence is None else self._influence @ self._influence.T

    def covariance(self, shares: Shares, residuals: Array | None) -> Array:
        covariance = self.sampling_covariance(shares)
        for moment, others in redundant(covariance, list(range(len(covariance)))).items():
            cause = (
                f"follows from {listing(self.names[other] for other in others)}"
                if others
                else "is the same for everyone"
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
