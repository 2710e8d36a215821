"""How far single markets' demand lies from a fit that has no effects for them, and allows for shared shocks."""

import numpy as np
import pandas as pd
from scipy.special import erfcx

from hetero.arrays import Array, distinct_rows, first_of_each, segment_ids, sums_by
from hetero.data.tables import OUTSIDE, Records, Tables
from hetero.inference.clusters import QualityResponse, equal_markets, stated_clusters
from hetero.markets.population import Unexplained
from hetero.model.design import build_design
from hetero.own_draws.histories import Histories
from hetero.results.tastes import Tastes

_STEP = 1e-4  # of utility


def allows_for_shocks(tastes: Tastes) -> bool:
    encoding = tastes.encoding
    return tastes.effects is None and (encoding.first_stage is not None or encoding.model.cluster is not None)


def unexplained_shocks(tastes: Tastes, tables: Tables) -> Unexplained:
    """Different consumers' errors of prediction agree only through such shocks.

    So their agreement is set against that which small shocks of a known size cause, under the fit's own choice rule.
    """
    shock = _shock_of_row(tastes, tables)
    occasions = tables.occasions()
    offers = tables.alternatives(occasions)
    occasion = offers.occasion_numbers()
    signs = np.random.default_rng(0).choice([-1.0, 1.0], shock.max() + 1)
    drawn = tastes.one_draw_each(tables)
    expected, moved = (
        occasions.times[occasion] * _probabilities(tastes, tables, offers, drawn, step * signs[shock])
        for step in (0.0, _STEP)
    )

    observed = np.bincount(tables.chosen_alternatives(), tables.records.times, len(expected))

    is_product = offers.row != OUTSIDE
    consumer = offers.consumer[is_product]
    of_offer = shock[offers.row[is_product]]
    cell = pd.factorize(consumer * len(signs) + of_offer)[0]

    def agreement(errors: Array) -> Array:
        """By shock: the sum of products of two consumers' errors, over all pairs that share it."""
        by_cell = np.bincount(cell, errors[is_product] * tables.weights[consumer])
        of_cell = of_offer[first_of_each(cell)]
        return np.bincount(of_cell, by_cell) ** 2 - np.bincount(of_cell, by_cell**2)

    for_unit_variance = agreement((moved - expected) / _STEP)
    variance = 0.0
    if cell.max() + 1 > len(np.unique(of_offer)) and for_unit_variance.sum() > 0:  # or else nobody shares a shock
        variance = _expected_variance(agreement(observed - expected), for_unit_variance)

    encoding = tastes.encoding
    terms = encoding.attribute_values(tables) / encoding.scale
    weighted = expected * tables.weights[offers.consumer]
    bought = np.bincount(offers.row[is_product], weighted[is_product], len(terms))
    choices = np.bincount(offers.market, weighted, len(tables.markets))
    shares = bought / np.maximum(choices, 1e-300)[segment_ids(tables.market_starts)]
    is_free = np.isnan(encoding.fixed_values[: len(encoding.terms)])
    reader = QualityResponse.of(terms, tables, shares, is_free).reader
    return Unexplained(np.sqrt(variance), shock, terms, sums_by(shock, reader))


def _expected_variance(observed: Array, for_unit_variance: Array) -> float:
    """Its mean under a flat prior above zero, given each shock's agreement.

    On a thin panel the estimate itself is often near zero by chance, and intervals would then ignore the shocks.
    """
    estimate = observed.sum() / for_unit_variance.sum()
    error = np.linalg.norm(observed - estimate * for_unit_variance) / for_unit_variance.sum()
    if not error:
        return max(float(estimate), 0.0)
    inverse_mills_ratio = np.sqrt(2 / np.pi) / erfcx(-estimate / error / np.sqrt(2))
    return float(estimate + error * inverse_mills_ratio)


def _shock_of_row(tastes: Tastes, tables: Tables) -> Array:
    """One for each product in each market. A long table tells its markets by their clusters or their prices."""
    encoding = tastes.encoding
    records = tables.records
    market = np.arange(len(tables.markets))
    if encoding.model.cluster is not None and tables.has_private_markets:
        market[records.market] = stated_clusters(encoding.model.cluster, tables)
    elif encoding.first_stage is not None:
        market = equal_markets(encoding.first_stage, tables)
    product = pd.factorize(tables.products["product"])[0]
    return distinct_rows(np.column_stack([market[segment_ids(tables.market_starts)], product]))[0]


def _probabilities(tastes: Tastes, tables: Tables, offers: Records, drawn: Array, shocks: Array) -> Array:
    encoding = tastes.encoding
    histories = Histories(build_design(encoding, encoding.attribute_values(tables), tables, offers, shocks))
    by_offer = histories.probabilities(np.arange(len(drawn)), drawn[:, :, None], np.ones((len(drawn), 1)))
    return by_offer[histories.chosen_offers]
