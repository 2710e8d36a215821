"""The markets of a fit by `BLP`. Each has agents of its own."""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from hetero.arrays import Array
from hetero.blp.kept_search import Fitted
from hetero.blp.supply import stated_ownership
from hetero.errors import DataError, HeteroWarning
from hetero.markets.baseline import Baseline
from hetero.markets.demand import MarketRule
from hetero.markets.population import LocalMarket, Population, Sampling
from hetero.results.fitted_markets import FittedOffers, counted_units, market_terms


class _Tastes:
    """Of the agents of some markets, in the data's units with the further columns that a market's `Demand` reads."""

    def __init__(self, fitted: Fitted, positions: Array) -> None:
        self._specification = fitted.setting.parameters
        demand = fitted.demand
        self._columns = demand.agents.columns[positions].reshape(-1, demand.agents.columns.shape[2])
        self._varying = self._specification.tastes(fitted.parameters, self._columns)
        self._pairs = demand.extras.pairs[:, positions, 1:]
        of_terms = np.tile(fitted.linear, (len(self._columns), 1))
        of_terms[:, self._specification.varying] += self._varying
        self.values = self._joined(of_terms, fitted.parameters)

    def _joined(self, of_terms: Array, parameters: Array) -> Array:
        specification = self._specification
        parts = [of_terms / specification.encoding.scale, np.tile(specification.rho(parameters), (len(of_terms), 1))]
        if specification.pair_scales:
            parts.append(
                np.einsum("l,ltja->taj", parameters[specification.pairs], self._pairs).reshape(len(of_terms), -1)
            )
        return np.hstack(parts)

    def slopes(self, direction: int) -> Array:
        """In a nonlinear parameter, or after them a linear one."""
        specification = self._specification
        of_terms = np.zeros((len(self._columns), len(specification.encoding.terms)))
        if direction >= specification.size:
            of_terms[:, direction - specification.size] = 1.0
        elif direction < specification.n_entries:
            of_terms[:, specification.term[direction]] = specification.slopes(self._varying, self._columns)[
                :, direction
            ]
        return self._joined(of_terms, 1.0 * (np.arange(specification.size) == direction))


def agents_population(fitted: Fitted, positions: Array, doubts: tuple[HeteroWarning, ...]) -> Population:
    """A consumer's weights sum to one within every market that they visit."""
    setting = fitted.setting
    tastes = _Tastes(fitted, positions)
    tables = setting.tables
    specification = setting.parameters
    agents = fitted.demand.agents
    visits = setting.visits
    _, n_profiles, n_points = agents.shape
    slot = np.full(len(tables.markets), -1)
    slot[positions] = np.arange(len(positions))
    wanted = np.flatnonzero(slot[visits.market] >= 0)
    first = (slot[visits.market] * n_profiles + setting.profiles.place)[wanted] * n_points
    entries = (np.repeat(visits.consumer[wanted], n_points), (first[:, None] + np.arange(n_points)).ravel())
    shape = len(tables.weights), len(tastes.values)
    weights = sparse.csr_array((np.tile(agents.point_weights, len(wanted)), entries), shape)
    slopes = cache(tastes.slopes)
    unmoved = sparse.csr_array(weights.shape)  # no parameter moves the agents' weights

    def derivatives(direction: int) -> tuple[Array, sparse.csr_array]:
        return slopes(direction), unmoved

    def sampling() -> Sampling | None:
        if not fitted.is_determined:
            return None
        growth = np.zeros(len(fitted.covariance))
        growth[specification.size - 1] = (
            fitted.demand.log_share_slopes(fitted.parameters) if specification.with_size else 0.0
        )
        influence = np.zeros((len(tables.weights), len(growth)))
        return Sampling(influence, fitted.covariance, derivatives, fitted.degrees, False, growth)

    terms = market_terms(setting.encoding, tables)
    rule = MarketRule.of_nests(specification.nesting, len(terms.names))
    return Population(tables.consumers, tastes.values, weights, doubts, cache(sampling), True, rule, terms)


def agents_markets(
    fitted: Fitted, positions: Array, doubts: tuple[HeteroWarning, ...], is_many: bool, options: dict[str, Any]
) -> Baseline:
    setting = fitted.setting
    population = agents_population(fitted, positions, doubts)
    local_markets = []
    tables = setting.tables
    specification = setting.parameters
    agents = fitted.demand.agents
    visits = setting.visits
    shocks = fitted.mean_utilities[setting.rows.inside] - setting.terms @ fitted.linear
    assert population.terms is not None
    offers = FittedOffers(setting.encoding, population.terms, tables, positions, rule=population.rule, **options)
    ownership = None
    if options["ownership"] is None and options["firm"] == "firm":
        with suppress(DataError):  # the fit has warned of columns that are no ownership matrix
            ownership = stated_ownership(tables)
    size = fitted.demand.market_size(fitted.parameters)
    units = counted_units(tables)
    first_pair = len(setting.encoding.terms) + len(specification.rho_is_free)
    for place, market in enumerate(positions):
        here = visits.market == market
        present = np.flatnonzero(agents.weights[market])
        mass = size * agents.occasions[market] * agents.weights[market, present]
        present += place * agents.weights.shape[1]
        occasions = size * np.bincount(visits.consumer[here], setting.occasions[here], len(tables.weights))
        demand = offers.demand_at(place, shocks, population.tastes[present], mass)
        if units is not None:
            demand = replace(demand, weights=((occasions * units) @ population.weights)[present], decisions=mass)
        if specification.pair_scales:
            demand = replace(demand, utility_columns=first_pair + np.arange(len(demand.xi)))
        economy = offers.economy_at(place, demand)
        economy = economy if ownership is None else replace(economy, ownership=ownership[market])
        local_markets.append(LocalMarket(economy, present, occasions, place=place, units=units))
    return Baseline(population, local_markets, is_many=is_many)
