"""A fit's markets: its consumers, with their posteriors, before the products that the panel offered."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import softmax

from hetero.arrays import Array, take_segments
from hetero.data.tables import OUTSIDE, Tables
from hetero.errors import DataError, HeteroWarning, ModelError, listing
from hetero.files.columns import as_list, positions_in
from hetero.inference.population import Estimates
from hetero.markets.baseline import Baseline
from hetero.markets.demand import Demand
from hetero.markets.ids import as_index
from hetero.markets.offers import Offers
from hetero.markets.population import Population, Site
from hetero.model.curves import Terms
from hetero.model.encoding import Encoding
from hetero.results.own_tastes import OwnTastes
from hetero.results.response import Response
from hetero.share_inversion.equations import Prediction
from hetero.share_inversion.factors import Exponentials, Probabilities
from hetero.share_inversion.solver import InversionFailure, matched


def market_positions(tables: Tables, labels: Any) -> Array:
    if labels is None:
        return np.arange(len(tables.markets)) if tables.stages is None else np.flatnonzero(tables.stages == 1)
    wanted = [labels] if isinstance(labels, tuple) and labels in list(tables.markets) else as_list(labels)
    ids = as_index(wanted)
    if isinstance(tables.markets, pd.DatetimeIndex):
        ids = pd.to_datetime(ids.astype(str), format="ISO8601", errors="coerce")
    positions = positions_in(tables.markets, ids)
    if not wanted or (positions < 0).any():
        unknown = listing(label for label, position in zip(wanted, positions, strict=True) if position < 0)
        raise ModelError(f"There is no market {unknown or 'in the list'}. The panel has {listing(tables.markets)}.")
    return pd.unique(positions)


def fitted_terms(encoding: Encoding) -> Terms:
    return Terms(encoding.model.utility, encoding.terms, encoding.seen, encoding.categories)


class FittedOffers(Offers):
    """Those of some of a fit's markets. `shocks` are by row of all its products."""

    def __init__(self, encoding: Encoding, tables: Tables, markets: Array, shocks: Array, **options: Any) -> None:
        for option in ("ownership", "costs"):
            if not isinstance(options[option], str | Mapping | pd.Series | pd.DataFrame | None):
                raise DataError(
                    f"A panel keeps its products in an order of its own, so label {option} by product with pandas."
                )
        rows, self._starts = take_segments(tables.market_starts, markets)
        products, self._shocks = tables.products.iloc[rows], shocks[rows]
        products = products.set_axis(pd.Index(np.asarray(products["product"]), name="product"))
        super().__init__(products, fitted_terms(encoding), encoding.model.price, **options)
        self._flags = {"has_outside": encoding.has_outside, "absorbs_effects": encoding.model.absorb is not None}
        if not encoding.has_outside:
            self.find_opt_out()

    def in_market(self, place: int, tastes: Array, weights: Array) -> Demand:
        rows = slice(self._starts[place], self._starts[place + 1])
        return self.demand(rows, self._shocks[rows], tastes, weights, **self._flags)


def _reproducing(demand: Demand, shares: Array, label: object) -> Demand:
    """With the shocks at which these very agents have these shares. The fit's own are close."""
    utilities, weights = demand.curve.values @ demand.tastes.T, demand.weights / demand.weights.sum()
    factors = Exponentials(np.ones((1, len(shares) + 1, 1)), softmax(np.pad(utilities, ((0, 1), (0, 0))), axis=0)[None])
    start, target = (np.append(own, 0.0)[None] for own in (demand.xi, shares))
    try:
        found = matched(Prediction(Probabilities(factors, start), weights[None, None], target, target > 0))
    except InversionFailure:
        raise DataError(
            f"The share inversion failed in market {listing([label])}. Check its shares and attributes for outliers."
        ) from None
    return replace(demand, xi=found.mean_utilities[0, :-1])


def fitted_population(response: Response, estimates: Estimates, doubts: list[HeteroWarning]) -> Population:
    agents, is_matched = response.agents(estimates), response.tastes.effects is not None
    return Population(
        response.tables.consumers,
        agents.tastes,
        agents.weights.tocsr(),
        (*doubts, *agents.warnings),
        cache(agents.sampling),
        is_matched,
    )


def occasion_counts(tables: Tables) -> sparse.csr_array:
    """(markets, consumers) weighted."""
    records = tables.records
    counts = records.times * tables.weights[records.consumer]
    return sparse.csr_array((counts, (records.market, records.consumer)), (len(tables.markets), len(tables.weights)))


def fitted_markets(
    response: Response, population: Population, labels: Any, *, is_many: bool, **options: Any
) -> Baseline:
    tables, effects = response.tables, response.tastes.effects
    positions, occasions = market_positions(tables, labels), occasion_counts(tables)
    totals = occasions.sum(axis=1)
    if labels is None and tables.weighs_occasions:  # each market has one record
        positions = positions[tables.records.times[positions] > 0]
    if len(empty := positions[totals[positions] == 0]):
        raise ModelError(
            f"Every consumer in market {listing(tables.markets[empty])} has weight zero. Choose other markets."
        )
    shocks = np.zeros(len(tables.products)) if effects is None else effects.shocks
    offers = FittedOffers(response.tastes.encoding, tables, positions, shocks, **options)

    def customers(own: Array) -> tuple[Array, Array, Array, Array]:
        weights = own @ population.weights
        present = np.flatnonzero(weights)
        return own, present, population.tastes[present], weights[present]

    # In a long or wide table each market has one visitor, and the whole panel stands in as its customers.
    is_long, volumes = np.diff(occasions.indptr).max() == 1, occasions[market_positions(tables, None)].sum(axis=0)
    everyone = cache(lambda total: customers(volumes * (total / volumes.sum())))
    # A fit's few types stand for many draws, and so miss its shares a little.
    shares = effects.shares if effects is not None and isinstance(response.tastes, OwnTastes) else None
    purchases, sites = _purchases(tables) if effects is not None and effects.are_own else None, []
    for place, (market, label) in enumerate(zip(positions, tables.markets[positions], strict=True)):
        own, present, *agents = everyone(totals[market]) if is_long else customers(occasions[[market]].toarray()[0])
        rows, demand = slice(*tables.market_starts[market : market + 2]), offers.in_market(place, *agents)
        demand = demand if shares is None else _reproducing(demand, shares[rows], label)
        bought = None if purchases is None else sparse.csr_array(purchases[:, rows])
        sites.append(Site(offers.economy(label, demand), present, own, bought))
    return Baseline(population, sites, is_many=is_many)


def _purchases(tables: Tables) -> sparse.csc_array:
    """(consumers, product rows) weighted."""
    records = tables.records.take(tables.records.row != OUTSIDE)
    entries = records.times * tables.weights[records.consumer], (records.consumer, records.row)
    return sparse.csc_array(entries, shape=(len(tables.weights), len(tables.products)))
