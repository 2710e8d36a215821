"""A fit's consumers as agents: those that follow the estimates, and finer ones for where these are too few."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from hetero.arrays import Array
from hetero.errors import HeteroWarning
from hetero.inference.population import Estimates
from hetero.markets.demand import MarketRule
from hetero.markets.habit.loyalty import MarketHabit
from hetero.markets.population import Population
from hetero.model.consumer_columns import find_consumer_columns
from hetero.results.contract import TasteSpecification
from hetero.results.fitted_markets import market_terms
from hetero.results.fitted_states import fitted_states
from hetero.results.own_tastes import OwnTastes, equal_weights
from hetero.results.response import Response, SharedResponse
from hetero.results.unexplained_shocks import allows_for_shocks, unexplained_shocks

_DRAWS = 256


def behind_shared_points(response: SharedResponse, specification: TasteSpecification) -> OwnTastes:
    """The distribution that a parametric fit's shared points stand for."""
    assert specification.normals is not None and specification.parameters is not None
    tastes = response.tastes
    tables = response.tables
    if response.scoring == "each choice":  # tastes are drawn anew each time, so choices tell nothing of them
        tables = replace(tables, records=tables.records._replace(times=np.zeros(len(tables.records.times))))
    return OwnTastes(
        tastes.encoding, specification.normals, specification.parameters, _DRAWS, 0, tables, tastes.effects
    )


def fitted_population(
    response: Response, estimates: Estimates, continuum: OwnTastes | None, doubts: list[HeteroWarning]
) -> Population:
    """`continuum` is the distribution that the fit's types stand for, unless they are that distribution."""
    encoding = response.tastes.encoding
    tables = response.tables
    brought = find_consumer_columns(encoding, tables)
    profile = np.zeros(len(tables.consumers), dtype=np.int64) if brought is None else brought.profile

    def of_agents(weights: sparse.csr_array) -> Array | None:
        if brought is None:
            return None
        entries = weights.tocoo()
        profiles = np.zeros(weights.shape[1], dtype=np.int64)
        profiles[entries.col] = profile[entries.row]
        return profiles

    agents = response.agents(estimates, profile)
    weights = agents.weights.tocsr()
    terms = market_terms(encoding, tables, brought)
    habit = MarketHabit.of(terms)
    states = None
    if habit is not None:
        habit, states = fitted_states(habit, response.tastes, tables, agents.tastes, weights)
    unexplained = None
    if allows_for_shocks(response.tastes):
        unexplained = cache(partial(unexplained_shocks, response.tastes, tables))
    first = Population(
        tables.consumers,
        agents.tastes,
        weights,
        (*doubts, *agents.warnings),
        None if agents.sampling is None else cache(agents.sampling),
        matches_shares=response.tastes.effects is not None,
        rule=MarketRule.of_panel(encoding),
        terms=terms,
        profile=of_agents(weights),
        habit=habit,
        states=states,
        unexplained=unexplained,
    )
    if continuum is None:
        return first

    @cache
    def finer(level: int) -> Population | None:
        tastes = continuum.finer_types(level, is_own=continuum is response.tastes)
        if tastes is None:
            return None
        weights = equal_weights(*tastes.shape[:2])
        tastes = tastes.reshape(-1, len(encoding.terms)) / encoding.scale
        # Nothing is thinned here, so the first agents' warnings no longer hold.
        changes = {"tastes": tastes, "weights": weights, "profile": of_agents(weights), "warnings": tuple(doubts)}
        held = None if states is None else states.of_agents(tastes, weights)
        return replace(first, sampling=None, states=held, **changes)  # type: ignore[arg-type]

    return replace(first, finer=finer)
