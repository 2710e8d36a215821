"""A `Fit` whose markets are made of agents, and whose standard errors are those of GMM."""

from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from hetero.arrays import Array
from hetero.blp.kept_search import Fitted
from hetero.caching import cached_property
from hetero.markets.baseline import Baseline
from hetero.markets.population import Population, Sampling, Site
from hetero.results.fit import Fit
from hetero.results.fitted_markets import FittedOffers, market_positions


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GMMFit(Fit):
    stored_as: ClassVar[str] = "blp fit"

    _fitted: Fitted

    @property
    def tastes(self) -> pd.DataFrame:
        """For a panel, as in any fit. For agents, the mean of each coefficient given their demographics."""
        if not np.isnan(self.log_likelihood):
            return super().tastes
        fitted, setting = self._fitted, self._fitted.setting
        means = setting.parameters.moments(fitted.parameters, fitted.linear, setting.traits).mean
        return pd.DataFrame(
            means / setting.encoding.scale, setting.tables.consumers.index, list(setting.encoding.terms)
        )

    @property
    def _extent(self) -> str:
        return f"{len(self._tables.markets):,} markets, {len(self._tables.products):,} shares"

    @property
    def _value(self) -> str:
        return f"GMM objective {self.objective:,.4f}"

    @property
    def _error_note(self) -> str:
        kind = "robust" if self.model.cluster is None else f"clustered by {self.model.cluster}"
        return f"Standard errors are those of GMM ({kind}), and take the distribution of demographics as known."

    @cached_property
    def _population(self) -> Population:
        return self._all_markets.population

    def _markets(self, labels: Any, *, is_many: bool, **options: Any) -> Baseline:  # type: ignore[override]
        fitted, tables = self._fitted, self._tables
        setting, demand = fitted.setting, fitted.demand
        own, encoding, agents, visits = setting.parameters, setting.encoding, demand.agents, setting.visits
        positions, (_, n_profiles, n_points) = market_positions(tables, labels), agents.shape
        columns = agents.columns[positions].reshape(-1, agents.columns.shape[2])
        varying, tastes = own.tastes(fitted.parameters, columns), np.tile(fitted.linear, (len(columns), 1))
        tastes[:, own.varying] += varying
        tastes /= encoding.scale

        # Each market has agents of its own, so a consumer's weights sum to one within every market that they visit.
        slot = np.full(len(tables.markets), -1)
        slot[positions] = np.arange(len(positions))
        wanted = np.flatnonzero(slot[visits.market] >= 0)
        first = (slot[visits.market] * n_profiles + setting.profiles.place)[wanted] * n_points
        entries = (np.repeat(visits.consumer[wanted], n_points), (first[:, None] + np.arange(n_points)).ravel())
        weights = sparse.csr_array(
            (np.tile(agents.point_weights, len(wanted)), entries), (len(tables.weights), len(tastes))
        )

        @cache
        def taste_slopes(direction: int) -> Array:
            slopes = np.zeros(tastes.shape)
            if direction >= own.size:
                slopes[:, direction - own.size] = 1.0
            elif direction < len(own.term):
                slopes[:, own.term[direction]] = own.slopes(varying, columns)[:, direction]
            return slopes / encoding.scale

        def sampling() -> Sampling | None:
            if not fitted.is_determined:
                return None
            growth, unmoved = np.zeros(len(fitted.covariance)), sparse.csr_array(weights.shape)
            growth[own.size - 1] = demand.share_growth(fitted.parameters) if own.with_size else 0.0
            influence = np.zeros((len(tables.weights), len(growth)))
            return Sampling(
                influence, fitted.covariance, lambda own: (taste_slopes(own), unmoved), fitted.degrees, False, growth
            )

        assert self._tastes.effects is not None
        offers, sites = FittedOffers(encoding, tables, positions, self._tastes.effects.shocks, **options), []
        size = demand.market_size(fitted.parameters)
        for place, market in enumerate(positions):
            here = visits.market == market
            present = np.flatnonzero(agents.weights[market])
            mass, present = (
                size * agents.occasions[market] * agents.weights[market, present],
                present + place * n_profiles * n_points,
            )
            economy = offers.economy(tables.markets[market], offers.in_market(place, tastes[present], mass))
            occasions = size * np.bincount(visits.consumer[here], setting.occasions[here], len(tables.weights))
            sites.append(Site(economy, present, occasions))
        population = Population(tables.consumers, tastes, weights, tuple(self._unconverged), cache(sampling), True)
        return Baseline(population, sites, is_many=is_many)
