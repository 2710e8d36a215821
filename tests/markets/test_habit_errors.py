"""The errors of answers under habit, and its markets under instruments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetero
from tests.helpers import UNMIXED_CHAINS, expecting
from tests.markets.habit_by_hand import SHELF, panel_of, tables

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
@pytest.mark.parametrize("nests", [None, "pair"])
def test_standard_errors_are_those_of_refitting_with_each_consumer_a_little_heavier(nests):
    offers, choices, people = tables(consumers=30, markets=8)
    model = hetero.Model(UTILITY, price="price", nests=nests, fixed={"rho": 0.3} if nests else None)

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
@expecting(UNMIXED_CHAINS, "With more draws")
def test_the_posteriors_errors_are_near_the_delta_methods():
    model = hetero.Model(UTILITY, "size", price="price", nests="pair", fixed={"rho": 0.2})
    panel = panel_of(*tables(consumers=300, markets=8))
    fits = [hetero.Parametric().fit(model, panel), hetero.HierarchicalBayes(chains=2, draws=400).fit(model, panel)]
    for horizon in HORIZONS:
        estimates, sampled = (answers(fit, horizon) for fit in fits)
        errors, spreads = (answers(fit, horizon, intervals=True) for fit in fits)
        print(np.round((sampled - estimates) / errors, 2), np.round(spreads / errors, 2))
        assert (np.abs(sampled - estimates) < errors).all()
        assert_allclose(spreads, errors, rtol=0.35)
