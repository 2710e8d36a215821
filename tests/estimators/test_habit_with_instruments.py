"""Habit with product-market effects: one effect for each product and market, whatever its customers' states."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hetero
from experiments.habit_markets import HABIT, MEANS, SPREAD, habit_markets
from hetero.estimators.core.integration import own_search
from hetero.estimators.core.problem import Problem
from hetero.likelihood.type_table import Table
from hetero.share_inversion.equations import ShareEquations, invert
from tests import helpers
from tests.helpers import COARSE_GRID, FEW_POINTS, expecting
from tests.likelihood.rule_by_hand import log_probabilities

STATIC = hetero.Model("1 + price + size", "size", price="price", demographics={"price": "income"}, instruments="cost")
MODEL = dataclasses.replace(STATIC, utility="1 + price + size + last(product)")
TWO_TYPES = hetero.HeckmanSinger(types=2, starts=1)
FIRST = "first purchase: "
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def panel():
    return habit_markets(0, consumers=100, periods=12)


@pytest.fixture(scope="module")
def fit(panel):
    return TWO_TYPES.fit(MODEL, panel)


def shares_by_hand(fit, panel, rho_of_brands):
    """Every consumer in every type and market, in the state that their earlier choices left."""
    terms = ["Intercept", "price", "size", "last(product)"]
    products = np.arange(1, 5)
    attributes = panel.products.assign(Intercept=1.0)[terms[:3]].to_numpy().reshape(-1, 4, 3)
    shocks = fit.second_step.mean_utilities["xi"].to_numpy().reshape(-1, 4)
    first = fit.parameters["estimate"].rename(lambda name: name.removeprefix(FIRST)).to_dict()
    constants = np.array([first["constant"] + first.get(f"product[{product}]", 0.0) for product in products])
    offers = fit._tastes.encoding.first_purchase
    types, posteriors = fit.types[terms].to_numpy(), fit.posterior.to_numpy()
    shifts = fit.tastes[terms].to_numpy() - posteriors @ types
    weights = panel.consumers["weight"].to_numpy()
    totals = np.zeros((len(shocks), 5))
    last = {}
    for person, market, chosen in panel.choices.sort_values("market")[["consumer", "market", "product"]].to_numpy():
        values = np.column_stack([attributes[market], products == last.get(person)])
        common = shocks[market]
        nests, rho = "aabb", dict.fromkeys("ab", rho_of_brands)
        if person not in last:
            common = common + constants + first["offers"] * (values @ offers.offer_weights - offers.usual_offers)
            nests, rho = "ffff", {"f": first["rho"]}
        utilities = np.vstack([values @ (types + shifts[person]).T + common[:, None], np.zeros(len(types))])
        totals[market] += (
            weights[person] * np.exp(log_probabilities(utilities, [*nests, "none"], rho)) @ posteriors[person]
        )
        if chosen != panel.outside:
            last[person] = chosen
    return (totals / totals.sum(axis=1, keepdims=True))[:, :4].ravel()


@pytest.mark.parametrize(("store_shares", "rho"), [(True, 0.0), pytest.param(False, 0.4, marks=slow)])
def test_the_effects_reproduce_the_shares_given_the_states(store_shares, rho):
    panel = habit_markets(1, consumers=90, periods=6, store_shares=store_shares)
    panel = helpers.rebuilt(panel, consumers=panel.consumers.assign(weight=np.linspace(0.5, 2, 90)))
    nests = {"nests": "brand", "fixed": {"rho": rho}} if rho else {}
    model = dataclasses.replace(MODEL, random="size + last(product)", demographics="income", **nests)
    fit = TWO_TYPES.fit(model, panel)
    assert fit.converged
    assert abs(fit.parameters.loc[f"{FIRST}rho", "estimate"]) > 0.01
    assert_allclose(shares_by_hand(fit, panel, rho), fit.second_step.mean_utilities["share"], rtol=1e-9)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0.3, 0.999]), st.floats(-4, 8), st.sampled_from([-1.0, 0.0, 0.9]))
def test_any_habit_and_start_reproduce_any_shares(panel, seed, inside, habit, rho):
    problem, rng = Problem(MODEL, panel), np.random.default_rng(seed)
    types = np.zeros((5, problem.size))
    types[:, :4] = rng.normal([0, 0, 0, habit], 1.0, (5, 4))
    types[:, problem.encoding.first_terms[-1]] = rho
    shares = inside * rng.dirichlet(np.ones(4), 12)
    equations = ShareEquations(problem.design, np.pad(shares, ((0, 0), (0, 1))).ravel(), updating=False)
    state = invert(equations, Table.rigid(types, 0), equations.inside * rng.normal(size=(12, 5)))

    design = problem.design
    predicted = np.zeros((12, 5))
    for situation, visits in enumerate(design.exposure().sum(axis=0)):
        rows, market = slice(5 * situation, 5 * situation + 5), design.set_family[situation]
        utilities = design.attributes[rows] @ types[:, : design.n_terms].T + state.mean_utilities[market, :, None]
        predicted[market] += visits * np.exp(log_probabilities(utilities, design.rule.nest[rows], {0: rho})).mean(1)
    assert_allclose(predicted[:, :4] / 100, shares, rtol=1e-9)


@pytest.mark.parametrize(
    "estimator",
    [pytest.param(one, marks=() if one.name == "logit" else slow) for one in helpers.small_estimators()],
    ids=helpers.by_name,
)
@expecting(COARSE_GRID, FEW_POINTS, helpers.HABIT)
def test_with_habit_and_the_first_purchase_at_zero_it_is_the_static_fit(estimator, panel, fit):
    zeros = dict.fromkeys(["last(product)", *(name for name in fit.parameters.index if name.startswith(FIRST))], 0.0)
    at_zero = estimator.fit(dataclasses.replace(MODEL, fixed=zeros), panel)
    static = estimator.fit(STATIC, panel)
    assert_allclose(at_zero.coefficients.drop("last(product)"), static.coefficients, atol=2e-4)
    assert at_zero.log_likelihood == pytest.approx(static.log_likelihood, abs=1e-4)


@slow
@pytest.mark.parametrize("store_shares", [True, False])
def test_habit_and_price_are_recovered(store_shares):
    panel = habit_markets(2, consumers=400, periods=60, store_shares=store_shares)
    table = hetero.Parametric(nodes=24).fit(MODEL, panel).coefficients
    assert table.loc["last(product)", "estimate"] == pytest.approx(HABIT, abs=0.05)
    assert table.loc["size", "spread"] == pytest.approx(SPREAD, abs=0.1)
    assert table.loc["price", "lower"] < MEANS["price"] < table.loc["price", "upper"] < -1.25
    naive = hetero.Parametric(nodes=24).fit(dataclasses.replace(MODEL, instruments=None), panel)
    assert naive.coefficients.loc["price", "lower"] > -1.3


def test_habit_has_no_column_in_the_second_step(panel):
    """So its interaction with price needs no instrument. The first market has no row there."""
    fit = hetero.Logit().fit(dataclasses.replace(MODEL, utility=f"{MODEL.utility} + last(brand):price"), panel)
    step = fit.second_step
    assert list(step.first_stage_f) == ["price"]
    assert step.mean_utilities["residual"].isna().tolist() == (panel.products["market"] == 0).tolist()
    assert any("leaves out market '0'" in note for note in fit.notes)
    used = panel.products.assign(one=1.0)[panel.products["market"] > 0]
    assert_allclose(step.mean_utilities["xi"][4:].to_numpy() @ used[["one", "cost", "size"]], 0, atol=1e-9)


@slow
def test_consumers_part_of_the_errors_matches_refitting():
    panel = habit_markets(0, consumers=150, periods=8, store_shares=False)
    fit = TWO_TYPES.fit(MODEL, panel)
    direction, step = np.random.default_rng(0).normal(size=150), 0.01
    up, down = (
        TWO_TYPES.fit(MODEL, helpers.rebuilt(panel, consumers=panel.consumers.assign(weight=1 + move)))
        for move in (step * direction, -step * direction)
    )
    price_and_habit = [1, 3]
    slopes = (up._estimates.values - down._estimates.values)[price_and_habit] / (2 * step)
    influence = fit._estimates.on_statistics[:, price_and_habit]
    assert_allclose((slopes - direction @ influence) / np.linalg.norm(influence, axis=0), 0, atol=0.02)


@slow
def test_own_draws_give_the_estimates_of_quadrature(monkeypatch):
    panel = habit_markets(0, consumers=150, periods=10, store_shares=False)
    shared = hetero.Parametric(nodes=60).fit(MODEL, panel).coefficients
    monkeypatch.setattr(own_search, "FEWEST_TERMS", 1)
    fit = hetero.Parametric(draws=128).fit(MODEL, panel)
    assert fit.settings["own_draws"]
    assert fit.converged
    assert_allclose((fit.coefficients["estimate"] - shared["estimate"]) / shared["std_error"], 0, atol=0.1)
    assert_allclose(fit.coefficients["std_error"], shared["std_error"], rtol=0.03)


@pytest.mark.parametrize("has_own_draws", [False, pytest.param(True, marks=slow)])
def test_a_new_markets_shares_are_inverted_in_its_customers_states(has_own_draws, panel, fit, monkeypatch):
    if has_own_draws:
        monkeypatch.setattr(own_search, "FEWEST_TERMS", 1)
        with pytest.raises(hetero.ModelError, match="own draws cannot estimate 'first purchase: rho'"):
            hetero.Parametric().fit(MODEL, panel)
        fit = hetero.Parametric().fit(dataclasses.replace(MODEL, fixed={f"{FIRST}rho": 0.2}), panel)
    tables = (panel.products, panel.choices)
    renamed = [table.assign(market=table["market"] + 100 * (table["market"] > 8)) for table in tables]
    with expecting("goes back in time"), pytest.warns(hetero.DataWarning, match="is new"):
        again = fit.predict(helpers.rebuilt(panel, *renamed))
    assert_allclose(again["probability"], fit.predict(panel)["probability"], rtol=0.01 if has_own_draws else 1e-8)


def test_absent_customers_stand_in_with_their_last_purchase(panel):
    """So a prediction for the next market is the same whoever else is predicted."""
    is_late, is_chosen_late = panel.products["market"] == 11, panel.choices["market"] == 11
    fit = hetero.Logit().fit(MODEL, helpers.rebuilt(panel, panel.products[~is_late], panel.choices[~is_chosen_late]))
    few = panel.choices[panel.choices["consumer"] < 3]
    with expecting("is new"):
        everybody = fit.predict(panel).query("market == 11 and consumer < 3")
        alone = fit.predict(helpers.rebuilt(panel, choices=few, consumers=panel.consumers[:3])).query("market == 11")
    assert_allclose(alone["probability"], everybody["probability"], rtol=1e-9)


@slow
@pytest.mark.parametrize("store_shares", [True, False])
@expecting(helpers.HABIT)
def test_habit_wins_a_comparison_on_later_markets(store_shares):
    panel = habit_markets(0, consumers=150, periods=15, store_shares=store_shares)
    scores = hetero.compare({"habit": MODEL, "static": STATIC}, panel, ["logit"]).table
    assert scores.loc["static/logit", "gap"] < -3 * scores.loc["static/logit", "gap_std_error"]


def test_where_everybody_buys_at_once_the_first_constants_are_held(panel):
    choices = panel.choices.copy()
    is_wait = (choices["market"] == 0) & (choices["product"] == 0)
    choices.loc[is_wait, "product"] = 1
    fit = TWO_TYPES.fit(MODEL, helpers.rebuilt(panel, choices=choices))
    assert fit.converged
    assert_allclose(fit.parameters.loc[f"{FIRST}constant"], 0.0)
    assert any("too few occasions" in note for note in fit.notes)
    assert fit.coefficients.loc["price", "std_error"] < 0.3


def test_what_cannot_be_estimated_is_refused_by_name(panel):
    choices = panel.choices.sort_values("market")[["consumer", "market", "product"]].astype(int)
    from_first_purchase = choices[(choices["product"] != 0).groupby(choices["consumer"]).cummax()]
    with pytest.raises(hetero.ModelError, match=r"always begin with a purchase.*column 'share'"):
        hetero.Logit().fit(MODEL, helpers.rebuilt(panel, choices=from_first_purchase))
    one_state = pd.concat([choices[choices["market"] == 0].assign(product=1), choices[choices["market"] == 1]])
    towns = pd.concat(one_state + np.array([100 * town, 2 * town, 0]) for town in range(3))
    alike = hetero.Panel.from_markets(panel.products[panel.products["market"] < 6], towns, outside=0)
    with pytest.raises(hetero.ModelError, match=r"'last\(product\)' is the same for all consumers of a market"):
        hetero.Logit().fit(dataclasses.replace(MODEL, demographics=None), alike)
    held_mean = dataclasses.replace(MODEL, random="last(product)", fixed={"last(product)": 1.0})
    with pytest.raises(hetero.ModelError, match=r"'fg' the coefficient of 'last\(product\)'"):
        hetero.FixedGrid().fit(held_mean, panel)
