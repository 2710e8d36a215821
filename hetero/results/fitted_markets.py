"""A fit's markets: its consumers, with their posteriors, before the products that the panel offered."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import softmax

from hetero.arrays import Array
from hetero.data.tables import OUTSIDE, Tables
from hetero.errors import DataError, HeteroWarning, ModelError, listing
from hetero.files.columns import as_list, positions_in
from hetero.inference.population import Estimates
from hetero.markets.baseline import Baseline
from hetero.markets.demand import Demand
from hetero.markets.ids import as_index
from hetero.markets.population import Population, Site
from hetero.markets.stated import observed_economy
from hetero.model.curves import Curve, Terms
from hetero.model.encoding import Encoding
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


def fitted_demand(
    encoding: Encoding, terms: Terms, products: pd.DataFrame, xi: Array, tastes: Array, weights: Array
) -> Demand:
    model, products = encoding.model, products.set_axis(pd.Index(np.asarray(products["product"]), name="product"))
    curve = Curve(terms, products, model.price)
    return Demand(
        products, terms, model.price, xi, tastes, weights, encoding.has_outside, curve, model.absorb is not None
    )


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


def require_labelled(**options: Any) -> None:
    for option, own in options.items():
        if own is not None and not isinstance(own, str | Mapping | pd.Series | pd.DataFrame):
            raise DataError(
                f"A panel keeps its products in an order of its own, so label {option} by product with pandas."
            )


def fitted_markets(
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
    tables, encoding, effects = response.tables, response.tastes.encoding, response.tastes.effects
    require_labelled(ownership=ownership, costs=costs)
    positions, agents = market_positions(tables, labels), response.agents(estimates)
    if labels is None and tables.weighs_occasions:  # each market has one record
        positions = positions[tables.records.times[positions] > 0]
    population = Population(
        tables.consumers,
        agents.weights.tocsr(),
        (*doubts, *agents.warnings),
        cache(agents.sampling),
        effects is not None,
    )
    records, terms = tables.records, Terms(encoding.model.utility, encoding.terms, encoding.seen, encoding.categories)
    counts = records.times * tables.weights[records.consumer]
    occasions = sparse.csr_array((counts, (records.market, records.consumer)))
    # In a long or wide table each market has one visitor, and the whole panel stands in as its customers.
    volumes = occasions[market_positions(tables, None)].sum(axis=0)
    everyone = volumes / volumes.sum() if np.diff(occasions.indptr).max() == 1 else None
    bought = records.row != OUTSIDE
    purchases = sparse.csc_array(
        (counts[bought], (records.consumer[bought], records.row[bought])),
        shape=(len(tables.weights), len(tables.products)),
    )
    shocks = np.zeros(len(tables.products)) if effects is None else effects.shocks
    shares, sites = effects.shares if effects is not None and agents.is_sample else None, []
    for market in positions:
        rows, label = slice(*tables.market_starts[market : market + 2]), tables.markets[market]
        own = occasions[[market]].toarray()[0]
        if not own.any():
            raise ModelError(f"Every consumer in market {listing([label])} has weight zero. Choose other markets.")
        own = own if everyone is None else everyone * own.sum()
        weights = own @ population.weights
        present = np.flatnonzero(weights)
        demand = fitted_demand(
            encoding, terms, tables.products.iloc[rows], shocks[rows], agents.tastes[present], weights[present]
        )
        demand = demand if shares is None else _reproducing(demand, shares[rows], label)
        own_purchases = sparse.csr_array(purchases[:, rows]) if effects is not None and effects.are_own else None
        sites.append(Site(observed_economy(label, demand, firm, ownership, costs), present, own, own_purchases))
    return Baseline(population, sites, is_many=is_many)
