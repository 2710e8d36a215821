"""What a fit by `BLP` keeps of its search: plain values, from which its markets are laid out again."""

from dataclasses import dataclass, replace

import numpy as np

from hetero.arrays import Array
from hetero.blp.agents import Integration, fits_memory
from hetero.blp.demand import AggregateDemand, Shares
from hetero.blp.moments.surveys import Survey
from hetero.blp.parameters import Parameters
from hetero.blp.setting import Setting
from hetero.caching import cached_property
from hetero.data.observed_shares import Observed
from hetero.markets.economy import NoEquilibrium
from hetero.share_inversion.solver import InversionFailure

_MOST_NUMBERS = 50_000_000
_MOST_LEVELS = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted:
    observed: Observed
    specification: Parameters
    surveyed_columns: list[str]
    surveys: list[Survey]
    seed: int
    integration: Integration
    points: tuple[Array, Array]  # and their weights; kept, since another SciPy may draw others
    parameters: Array
    linear: Array
    covariance: Array  # of both
    degrees: int
    is_determined: bool
    mean_utilities: Array  # (T, J)
    residuals: Array  # by product row, and zero where an instrument is missing
    redraws: Array | None = None  # of both, by the parametric bootstrap

    @cached_property
    def setting(self) -> Setting:
        encoding = self.specification.encoding
        stated = self.integration.kind == "stated"
        terms = encoding.attribute_values(self.observed.tables) / encoding.scale
        return Setting(self.observed, terms, self.specification, [], stated, self.seed, self.surveyed_columns)

    @cached_property
    def demand(self) -> AggregateDemand:
        return self.setting.demand(self.integration, self.points)

    @property
    def shares(self) -> Shares:
        return self.demand.at(self.parameters, self.mean_utilities)

    @cached_property
    def finer(self) -> "Fitted | None":
        """The same estimates on the next finer rule. None if the agents are the user's, or that rule is too large."""
        if self.integration.kind == "stated" or not self.integration.dimensions:
            return None
        rule = self.integration.finer()
        if self.setting.numbers(rule) > _MOST_NUMBERS or not fits_memory(self.setting.numbers(rule)):
            return None
        finer = replace(self, integration=rule, points=self.setting.points(rule))
        vars(finer).update(setting=self.setting)
        try:
            return finer.moved_to(np.concatenate([self.parameters, self.linear]))
        except NoEquilibrium:
            return None

    def at_level(self, level: int) -> "Fitted | None":
        if level == 0:
            return self
        return None if self.finer is None or level > _MOST_LEVELS else self.finer.at_level(level - 1)

    def moved_to(self, draw: Array) -> "Fitted":
        """With other estimates, and the mean utilities at which those give the observed shares."""
        parameters = draw[: len(self.parameters)]
        linear = draw[len(self.parameters) :]
        try:
            found = self.demand.fresh().inverted(parameters)
        except InversionFailure:
            raise NoEquilibrium("The shares cannot be inverted.") from None
        moved = replace(self, parameters=parameters, linear=linear, mean_utilities=found.mean_utilities, redraws=None)
        vars(moved).update(setting=self.setting, demand=self.demand)  # which no estimate changes
        return moved
