"""A model, shares and micro moments, checked and laid out for any integration rule."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array, distinct_rows
from hetero.blp.agents import Integration, PaddedAgents, ProductRows, Profiles, pair_values, require_memory
from hetero.blp.demand import AggregateDemand, Extras
from hetero.blp.moments.expressions import Expression, Scene
from hetero.blp.moments.purchase_sets import PurchaseSets
from hetero.blp.moments.survey_predictions import MomentBlock, SurveyMoments
from hetero.blp.moments.surveys import Moment, Penetration, Survey, as_part
from hetero.blp.parameters import Parameters
from hetero.caching import cached_property
from hetero.data.observed_shares import Observed
from hetero.errors import DataError, listing
from hetero.files.columns import numbers
from hetero.results.fitted_markets import market_positions


class Setting:
    """`terms` (product rows, K) are standardised.

    With `uses_stated_nodes`, the agents' draws are used if they have any.
    """

    def __init__(
        self,
        observed: Observed,
        terms: Array,
        parameters: Parameters,
        moments: list[Moment | Penetration],
        uses_stated_nodes: bool,
        seed: int,
        columns: Iterable[str] = (),
    ) -> None:
        self.terms = terms
        self.parameters = parameters
        self.moments = moments
        self.seed = seed
        self.observed = observed
        self.encoding = parameters.encoding
        self.tables = tables = self.observed.tables
        self.rows = ProductRows(tables.market_starts)
        self.visits = tables.occasions()
        self.traits = self.encoding.trait_values(tables)
        self.nodes = _stated_nodes(tables.consumers, parameters.dimensions) if uses_stated_nodes else None
        if self.nodes is not None:
            self.parameters = replace(parameters, draws=_unless_standard(self.nodes, tables.weights))
        self.columns = sorted({*columns, *self._surveyed_columns} & set(tables.consumers.columns))
        """Beside the model's demographics, those by which agents must be kept apart."""
        keys = [self.traits, *([] if self.nodes is None else [self.nodes])]
        keys += [pd.factorize(tables.consumers[name])[0] for name in self.columns]
        self.occasions = self.visits.times * tables.weights[self.visits.consumer]
        keys_by_visit = np.column_stack(keys)[self.visits.consumer]
        if parameters.pair_scales:
            keys_by_visit = self.visits.consumer[:, None]
        self.profiles = Profiles(self.visits.market, keys_by_visit, self.occasions, len(tables.markets))
        self.members = self.visits.consumer[self.profiles.visit]

    def with_moments(self, moments: list[Moment | Penetration]) -> "Setting":
        return Setting(
            self.observed, self.terms, self.parameters, moments, self.nodes is not None, self.seed, self.columns
        )

    @cached_property
    def surveys(self) -> dict[Survey, list[Moment]]:
        surveys: dict[Survey, list[Moment]] = {}
        for moment in self.moments:
            if isinstance(moment, Moment):
                surveys.setdefault(moment.survey, []).append(moment)
        return surveys

    @property
    def _surveyed_columns(self) -> list[str]:
        parts = [as_part(part) for moments in self.surveys.values() for moment in moments for part in moment.parts]
        parts += [Expression(survey.weight) for survey in self.surveys]
        return sorted({name for part in parts for name in part.columns})

    def first_integration(self) -> Integration:
        if self.nodes is not None:
            return Integration("stated", 1, self.parameters.dimensions)
        return Integration.first(self.parameters.dimensions, self.members.shape[1])

    def numbers(self, integration: Integration) -> int:
        """In the largest kind of array."""
        return self.members.size * integration.size * max(self.rows.inside.shape[1], self.parameters.size)

    def points(self, integration: Integration) -> tuple[Array, Array]:
        require_memory(self.numbers(integration), "Use fewer agents, draws or nodes.")
        if integration.kind != "stated":
            return integration.points(self.members.shape[1], self.seed)
        assert self.nodes is not None
        return self.nodes[self.members][:, :, None], np.ones(1)

    @cached_property
    def nests(self) -> Array | None:
        """(T, J) codes. The outside good has the last to itself."""
        if (nesting := self.parameters.nesting) is None:
            return None
        codes = self.rows.padded(nesting.codes(self.tables.products), -1).astype(np.int64)
        codes[:, 0] = len(nesting.labels)
        return codes

    @cached_property
    def _pairs(self) -> Array:
        """(demographics that differ by product, T, J, P) standardised."""
        scales = self.parameters.pair_scales
        visits = self.visits
        pairs = np.zeros((len(scales), *self.rows.inside.shape, self.members.shape[1]))
        for number, (stem, scale) in enumerate(scales.items()):
            for market, values in enumerate(pair_values(stem, self.tables)):
                places = self.profiles.place[visits.market == market]
                pairs[number, market, 1 : 1 + values.shape[1]][:, places] = values.T / scale
        return pairs

    def demand(
        self, integration: Integration, points: tuple[Array, Array] | None = None, occasions: Array | None = None
    ) -> AggregateDemand:
        """`occasions` (T, P) weight the profiles in place of their own."""
        occasions = self.profiles.occasions if occasions is None else occasions
        agents = PaddedAgents(self.traits[self.members], occasions, *points or self.points(integration))
        extras = Extras(self.nests, np.repeat(self._pairs, agents.shape[2], axis=3))
        return AggregateDemand(self.rows, self.terms, self.observed.shares, agents, self.parameters, extras)

    def scene(self, markets: Any, has_second: bool) -> Scene:
        positions = np.sort(market_positions(self.tables, markets))
        return Scene(self.tables, self.rows, positions, self.members[positions], has_second)

    def blocks(self, agents: PaddedAgents) -> list[MomentBlock]:
        blocks: list[MomentBlock] = [
            SurveyMoments(survey, moments, self.scene(survey.markets, bool(survey.second_choices)), agents)
            for survey, moments in self.surveys.items()
        ]
        for moment in self.moments:
            if isinstance(moment, Penetration):
                blocks.append(PurchaseSets(moment, self.scene(moment.markets, False), agents, self.seed))
        return blocks


def _unless_standard(nodes: Array, weights: Array) -> tuple[Array, Array] | None:
    """Their mean and the root of their covariance, if those are further from the standard normal's than by chance."""
    distinct = distinct_rows(nodes)[0]
    shares = np.bincount(distinct, weights) / weights.sum()
    mean = np.average(nodes, axis=0, weights=weights)
    covariance = (nodes - mean).T @ ((nodes - mean) * weights[:, None]) / weights.sum()
    gap = max(np.abs(mean).max(), np.abs(np.sqrt(np.diag(covariance)) - 1).max())
    if gap < np.clip(4 * np.sqrt(shares @ shares), 0.1, 0.5):
        return None
    values, vectors = np.linalg.eigh(covariance)
    return mean, (vectors * np.sqrt(np.maximum(values, 0))).T


def _stated_nodes(agents: pd.DataFrame, dimensions: int) -> Array | None:
    if not dimensions or not any(re.fullmatch(r"nodes[0-9]+", str(name)) for name in agents.columns):
        return None
    names = [f"nodes{number}" for number in range(dimensions)]
    if missing := [name for name in names if name not in agents]:
        raise DataError(
            f"The model has {dimensions} unobserved taste(s), and the agents lack {listing(missing)}. Add that, or "
            "give BLP draws or nodes to use in place of the agents' own."
        )
    return np.column_stack([numbers(agents[name]) for name in names])
