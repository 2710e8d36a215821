"""The errors of answers under habit, and its markets under instruments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetero
from tests.helpers import NEGATIVE_COSTS, NOT_CONVERGED, UNMIXED_CHAINS, WEAK_INSTRUMENTS, expecting
from tests.markets.habit_by_hand import SHELF, ByHand, conditions, panel_of, tables

HORIZONS = ["short", "long"]
UTILITY = "1 + price + size + last(product)"
TABLE = SHELF.assign(price=[1.3, 2.0, 1.4, 1.9])


def answers(fit, horizon, intervals=False):
    """Their estimates, or else their standard errors."""
    elasticities = fit.elasticities(horizon=horizon, intervals=intervals)
    shares = fit.shares(TABLE, horizon=horizon, intervals=intervals)
    table = fit.markets([0, 2], horizon=horizon).merge(["A", "B"]).table(intervals=intervals)
    table = table.loc[["consumer surplus", "profit", "purchases"]]
    if intervals:
        parts = [elasticities["std_error"], shares["std_error"], table[["change_std_error", "percent_std_error"]]]
    else:
        parts = [elasticities, shares, table[["change", "percent"]]]
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.slow
def test_standard_errors_are_those_of_refitting_with_each_consumer_a_little_heavier():
    offers, choices, people = tables(consumers=30, markets=8)
    model = hetero.Model(UTILITY, price="price")

    def fitted(weights):
        return hetero.Logit().fit(model, panel_of(offers, choices, people.assign(weight=weights)))

    weights = people["weight"].to_numpy()
    fit = fitted(weights)
    refits = [fitted(weights * (1 + step)) for step in 1e-3 * np.eye(len(weights))]
    for horizon in HORIZONS:
        influence = (np.array([answers(refit, horizon) for refit in refits]) - answers(fit, horizon)) / 1e-3
        expected = np.sqrt((influence**2).sum(axis=0) * len(weights) / (len(weights) - 1))
        assert_allclose(answers(fit, horizon, intervals=True), expected, rtol=0.02)


@pytest.mark.slow
@expecting(UNMIXED_CHAINS, NOT_CONVERGED, "With more draws")
def test_the_posteriors_errors_are_near_the_delta_methods():
    model = hetero.Model(UTILITY, "size", price="price", fixed={"first purchase: rho": 0.3})
    panel = panel_of(*tables(consumers=300, markets=8))
    fits = [hetero.Parametric().fit(model, panel), hetero.HierarchicalBayes(chains=2, draws=150).fit(model, panel)]
    for horizon in HORIZONS:
        estimates, sampled = (answers(fit, horizon) for fit in fits)
        errors, spreads = (answers(fit, horizon, intervals=True) for fit in fits)
        assert (np.abs(sampled - estimates) < errors).all()
        assert_allclose(spreads, errors, rtol=0.35)


@pytest.mark.slow
@expecting(NEGATIVE_COSTS, WEAK_INSTRUMENTS)
def test_with_instruments_the_short_run_has_the_observed_shares_and_the_long_run_its_shocks():
    offers, choices, people = tables(consumers=400, markets=5)
    fit = hetero.Logit().fit(
        hetero.Model(UTILITY, price="price", instruments="cost"), panel_of(offers, choices, people)
    )
    by_hand = ByHand(fit, offers, choices, people)
    for label in (0, 3):
        short = fit.market(label)
        bought = choices.query("market == @label").merge(people).groupby("product")["weight"].sum()
        observed = bought[short.shares.index] / bought.sum()
        assert_allclose(short.shares, observed, rtol=1e-8)
    offer = by_hand.offers[3] | {"xi": short._observed.demand.xi}
    demand = by_hand.demand([3], "long")
    long = fit.market(3, horizon="long")
    assert_allclose(long.shares, demand(offer)[:-1], rtol=1e-9)
    assert_allclose(conditions(demand, offer, long.costs().to_numpy(), [*"ABC"]), 0, atol=1e-8)

    markets = [fit.market(label, horizon="long") for label in range(5)]
    own = sum(market.elasticities().loc["A", "A"] * market.shares["A"] for market in markets)
    expected = own / sum(market.shares["A"] for market in markets)
    assert fit.elasticities(horizon="long").loc["A", "A"] == pytest.approx(expected)
