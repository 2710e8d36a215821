"""What must not change a fit, for every estimator."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import hetero
from tests import helpers
from tests.helpers import (
    ARBITRARY_MOMENTS,
    COARSE_GRID,
    CORRELATED_TASTES,
    EMPTY_GROUPS,
    FEW_CONSUMERS,
    FEW_POINTS,
    GRID_EDGE,
    LONG,
    MODEL,
    UNIFORM_PRIOR,
    expecting,
)

every_estimator = pytest.mark.parametrize("estimator", helpers.small_estimators(), ids=helpers.by_name)
seeds = given(seed=st.integers(0, 10**6))
few = settings(max_examples=4)
# What a small random panel can give rise to.
BY_CHANCE = (
    ARBITRARY_MOMENTS,
    COARSE_GRID,
    CORRELATED_TASTES,
    EMPTY_GROUPS,
    FEW_POINTS,
    GRID_EDGE,
    UNIFORM_PRIOR,
    "on a wider grid",
)


def from_markets(*tables):
    return hetero.Panel.from_markets(*tables, outside="none")


def assert_same(fit, other):
    assert fit.converged and other.converged
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
    assert_allclose(other.coefficients, fit.coefficients, rtol=1e-4, atol=1e-5)


@every_estimator
def test_layout_and_row_order(estimator):
    tables = helpers.market_tables(markets=12)
    model = hetero.Model(MODEL.utility, MODEL.random, demographics={"price + tuna": "income"})
    fit = estimator.fit(model, from_markets(*tables))
    long = helpers.long_table(*tables).sample(frac=1, random_state=1)
    keys = ["consumer", "market", "income", "weight"]
    wide = long.assign(stocked=1).pivot(index=keys, columns="product", values=["price", "size", "tuna", "stocked"])
    wide.columns = [".".join(column) for column in wide.columns]
    wide = wide.fillna({name: 0 for name in wide if name.startswith("stocked")}).reset_index()
    wide = wide.merge(long.query("chosen == 1")[[*keys, "product"]].rename(columns={"product": "bought"}), how="left")
    wide = wide.fillna({"bought": "none"}).sample(frac=1, random_state=2)
    for panel in (
        from_markets(*(table.sample(frac=1, random_state=3) for table in tables)),
        hetero.Panel.from_long(long, **LONG, weight="weight", outside=True),
        hetero.Panel.from_wide(
            wide, consumer="consumer", choice="bought", available="stocked", weight="weight", outside="none"
        ),
    ):
        other = estimator.fit(model, panel)
        assert_same(fit, other)
        pd.testing.assert_frame_equal(other.tastes, fit.tastes, atol=1e-5)


@pytest.mark.slow
@every_estimator
@few
@seeds
@expecting(*BY_CHANCE)
def test_ids_and_row_order(estimator, seed):
    offers, choices, people = helpers.market_tables(seed, markets=12)
    new_id = dict(zip(people["consumer"], np.random.default_rng(seed).permutation(len(people)), strict=True))
    renamed = [table.assign(consumer=table["consumer"].map(new_id)) for table in (choices, people)]
    new_product = {"p0": 9, "p1": 3, "p2": 7, "p3": 1}
    renamed = [
        table.replace({"product": new_product}).sample(frac=1, random_state=seed) for table in (offers, *renamed)
    ]
    fit = estimator.fit(MODEL, from_markets(offers, choices, people))
    assert_same(fit, estimator.fit(MODEL, from_markets(*renamed)))


@pytest.mark.slow
@every_estimator
@few
@seeds
@expecting(*BY_CHANCE)
def test_units(estimator, seed):
    offers, choices, people = helpers.market_tables(seed, markets=12, outside=False)
    fit = estimator.fit(MODEL, hetero.Panel.from_markets(offers, choices, people))
    rescaled = offers.assign(price=offers["price"] * 100 + 1e6, size=offers["size"] / 1e4)
    other = estimator.fit(MODEL, hetero.Panel.from_markets(rescaled, choices, people))
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
    assert_allclose(other.coefficients.mul([100, 1e-4, 1], axis=0), fit.coefficients, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("estimator", [hetero.Logit(), hetero.Parametric(draws=64)], ids=helpers.by_name)
def test_a_weight_of_two_is_a_duplicated_consumer(estimator):
    offers, choices, people = helpers.market_tables(tidy=True, markets=15)
    doubled = people.assign(weight=np.where(people.index < 5, 2.0, 1.0))
    twins = [
        pd.concat(
            [
                table,
                table[table["consumer"].isin(people["consumer"][:5])].assign(consumer=lambda t: t["consumer"] + "b"),
            ]
        )
        for table in (choices, people)
    ]
    with expecting(FEW_POINTS):
        fit = estimator.fit(MODEL, from_markets(offers, choices, doubled))
        other = estimator.fit(MODEL, from_markets(offers, *twins))
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-7)
    assert_allclose(other.coefficients["estimate"], fit.coefficients["estimate"], atol=1e-5)


@every_estimator
@settings(max_examples=2)
@seeds
def test_weights_count_consumers_in_the_likelihood_and_probabilities_sum_to_one(estimator, seed):
    offers, choices, people = helpers.market_tables(seed, consumers=12, markets=4)
    weights = np.random.default_rng(seed).integers(1, 3, len(people))
    panel = from_markets(offers, choices, people.assign(weight=weights))
    with expecting(FEW_CONSUMERS, *BY_CHANCE):
        fit = estimator.fit(MODEL, panel)
    assert_allclose(fit.predict(panel).groupby(["consumer", "market"])["probability"].sum(), 1)
    logs = helpers.consumer_log_likelihoods(panel, list(fit.tastes), lambda _: fit.types[list(fit.tastes)].to_numpy())
    prior = fit.posterior.to_numpy() if "groups" in fit.settings else fit.types["type_share"].to_numpy()
    prior = 1 / fit.settings["types"] if estimator.name == "fg" else prior
    duplicated = np.repeat(logsumexp(logs, b=prior, axis=1), weights)
    assert fit.log_likelihood == pytest.approx(duplicated.sum(), abs=1e-6)


@every_estimator
def test_a_weight_of_zero_is_an_absent_consumer(estimator):
    offers, choices, people = helpers.market_tables(markets=12)
    weightless = people.assign(weight=people["weight"].where(people.index >= 4, 0.0))
    fit = estimator.fit(MODEL, from_markets(offers, choices, weightless))
    present = choices[choices["consumer"].isin(people["consumer"][4:])]
    assert_same(fit, estimator.fit(MODEL, from_markets(offers, present, people[4:])))
    assert len(fit.tastes) == len(people)
