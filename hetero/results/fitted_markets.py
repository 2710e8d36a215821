"""A fit's markets: its consumers, with their posteriors, before the products that the panel offered."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hetero.arrays import Array, distinct_rows
from hetero.data.tables import OUTSIDE, Tables
from hetero.errors import ApproximationWarning, DataError, HeteroWarning, ModelError, listing
from hetero.files.columns import as_list, positions_in
from hetero.inference.population import Estimates
from hetero.likelihood.maximize import DIFFERENCE_STEP
from hetero.likelihood.type_table import Table
from hetero.markets.baseline import Baseline
from hetero.markets.demand import Demand
from hetero.markets.ids import as_index
from hetero.markets.population import Population, Sampling, Site
from hetero.markets.stated import observed_economy
from hetero.model.curves import Curve, Terms
from hetero.model.encoding import Encoding, demographic_shifts
from hetero.results.response import Response
from hetero.results.tastes import Tastes

_NEGLIGIBLE = 1e-11  # of a consumer's posterior, summed over the types that are left out
_MOST_NUMBERS = 8_000_000  # products x agents


def market_positions(tables: Tables, labels: Any) -> Array:
    if labels is None:
        return np.arange(len(tables.markets))
    wanted = [labels] if isinstance(labels, tuple) and labels in list(tables.markets) else as_list(labels)
    ids = as_index(wanted)
    if isinstance(tables.markets, pd.DatetimeIndex):
        ids = pd.to_datetime(ids.astype(str), format="ISO8601", errors="coerce")
    positions = positions_in(tables.markets, ids)
    if not wanted or (positions < 0).any():
        unknown = listing(label for label, position in zip(wanted, positions, strict=True) if position < 0)
        raise ModelError(f"There is no market {unknown or 'in the list'}. The panel has {listing(tables.markets)}.")
    return pd.unique(positions)


class _Agents:
    """Every combination of a consumer's demographics with a type that has weight for them."""

    def __init__(self, tastes: Tastes, response: Response, estimates: Estimates) -> None:
        self._tastes, self._response, self._estimates = tastes, response, estimates
        tables = response.tables
        traits = tastes.encoding.trait_values(tables)
        profile, members = distinct_rows(traits)
        weights = _without_tails(self._weights_of(response.table, tastes.posterior))
        self.warnings: list[HeteroWarning] = []
        most = _MOST_NUMBERS // np.diff(tables.market_starts).max()
        consumer, kind = weights.nonzero()
        if len(members) > 1 and len(np.unique(profile[consumer] * weights.shape[1] + kind)) > most:
            draws = max(most // len(weights), 1)
            weights = _thinned(weights, draws)
            consumer, kind = weights.nonzero()
            message = (
                f"To fit in memory, markets use {draws} draw(s) from each consumer's posterior, not all its types."
            )
            self.warnings.append(ApproximationWarning(message))
        self._pairs = consumer, kind
        codes, agent = np.unique(profile[consumer] * weights.shape[1] + kind, return_inverse=True)
        self._traits, self._type = traits[members][codes // weights.shape[1]], codes % weights.shape[1]
        self.weights = sparse.csr_array((weights[self._pairs], (consumer, agent)), shape=(len(weights), len(codes)))
        self._agent = agent

    def _weights_of(self, table: Table, posterior: Array) -> Array:
        if self._response.scoring == "each choice":
            return np.broadcast_to(np.exp(table.log_prior), posterior.shape)
        return posterior

    def tastes(self, types: Array) -> Array:
        """(A, K) in the data's units."""
        encoding = self._tastes.encoding
        shifts = demographic_shifts(self._traits, encoding.coefficient_term, encoding.coefficient_trait, types[0])
        return (types[self._type, : len(encoding.terms)] + shifts) / encoding.scale

    def sampling(self) -> Sampling | None:
        estimates, response, own = self._estimates, self._response, self._tastes
        shift, n_parameters, n_terms = estimates.shift, len(response.free), len(own.encoding.terms)
        if np.isinf(estimates.errors[: own.types.shape[1] + n_terms]).any():
            return None
        design, unit = own.design(response.tables, response.tables.records), np.eye(n_parameters + n_terms)
        origin = self._weights_of(*response.at(own, design, np.zeros(n_parameters))[::2])[self._pairs]

        def tastes(direction: int) -> Array:
            step, along = np.split(unit[direction], [n_parameters])
            moved = response.table._replace(types=np.zeros(own.types.shape), covariates=None).moved(step)
            return self.tastes(moved.types) + (shift.slopes @ step + along) / own.encoding.scale

        @cache
        def weights(direction: int) -> sparse.csr_array:
            if direction >= n_parameters or response.table.assigned is not None:
                return sparse.csr_array(self.weights.shape)
            table, _, posterior = response.at(own, design, DIFFERENCE_STEP * unit[direction, :n_parameters])
            growth = (self._weights_of(table, posterior)[self._pairs] / origin - 1) / DIFFERENCE_STEP
            return self.weights * sparse.csr_array((growth, (self._pairs[0], self._agent)), shape=self.weights.shape)

        covariance = np.pad(shift.shock_covariance, (n_parameters, 0))
        return Sampling(
            np.hstack([estimates.on_parameters, shift.influence]), covariance, tastes, weights, estimates.degrees
        )


def _without_tails(weights: Array) -> Array:
    kept = np.where(weights > _NEGLIGIBLE / weights.shape[1], weights, 0.0)
    return kept / kept.sum(axis=1, keepdims=True)


def _thinned(weights: Array, draws: int) -> Array:
    """Systematic sampling, with each consumer's start taken from the golden-ratio sequence."""
    starts = (np.arange(1, len(weights) + 1) * (np.sqrt(5) - 1) / 2 % 1)[:, None]
    return np.diff(np.floor(weights.cumsum(axis=1) * draws + starts), axis=1, prepend=0) / draws


def fitted_demand(
    encoding: Encoding, terms: Terms, products: pd.DataFrame, xi: Array, tastes: Array, weights: Array
) -> Demand:
    model, products = encoding.model, products.set_axis(pd.Index(np.asarray(products["product"]), name="product"))
    curve = Curve(terms, products, model.price)
    return Demand(
        products, terms, model.price, xi, tastes, weights, encoding.has_outside, curve, model.absorb is not None
    )


def require_labelled(**options: Any) -> None:
    for option, own in options.items():
        if own is not None and not isinstance(own, str | Mapping | pd.Series | pd.DataFrame):
            raise DataError(
                f"A panel keeps its products in an order of its own, so label {option} by product with pandas."
            )


def fitted_markets(
    tastes: Tastes,
    response: Response,
    estimates: Estimates,
    doubts: list[HeteroWarning],
    labels: Any,
    *,
    firm: str,
    ownership: Any,
    costs: Any,
    is_many: bool,
) -> Baseline:
    tables, encoding, effects = response.tables, tastes.encoding, tastes.effects
    require_labelled(ownership=ownership, costs=costs)
    positions, agents = market_positions(tables, labels), _Agents(tastes, response, estimates)
    population = Population(
        tables.consumers, agents.weights, (*doubts, *agents.warnings), cache(agents.sampling), effects is not None
    )
    records, terms = tables.records, Terms(encoding.model.utility, encoding.terms, encoding.seen, encoding.categories)
    counts = records.times * tables.weights[records.consumer]
    occasions = sparse.csr_array((counts, (records.market, records.consumer)))
    # In a long or wide table each market has one visitor, and the whole panel stands in as its customers.
    everyone = occasions.sum(axis=0) / counts.sum() if np.diff(occasions.indptr).max() == 1 else None
    bought = records.row != OUTSIDE
    purchases = sparse.csc_array(
        (counts[bought], (records.consumer[bought], records.row[bought])),
        shape=(len(tables.weights), len(tables.products)),
    )
    shocks = np.zeros(len(tables.products)) if effects is None else effects.shocks
    all_tastes, sites = agents.tastes(tastes.types), []
    for market in positions:
        rows, label = slice(*tables.market_starts[market : market + 2]), tables.markets[market]
        own = occasions[[market]].toarray()[0]
        if not own.any():
            raise ModelError(f"Every consumer in market {listing([label])} has weight zero. Choose other markets.")
        own = own if everyone is None else everyone * own.sum()
        weights = own @ agents.weights
        present = np.flatnonzero(weights)
        demand = fitted_demand(
            encoding, terms, tables.products.iloc[rows], shocks[rows], all_tastes[present], weights[present]
        )
        own_purchases = sparse.csr_array(purchases[:, rows]) if effects is not None and effects.are_own else None
        sites.append(Site(observed_economy(label, demand, firm, ownership, costs), present, own, own_purchases))
    return Baseline(population, sites, is_many=is_many)
