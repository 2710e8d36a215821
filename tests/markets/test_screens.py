"""Merger screens, a plain change, and the gap between two groups' surplus."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import softmax

import hetero
from hetero import Market, ModelError
from tests import helpers
from tests.helpers import NARROW_INTERVALS, NEGATIVE_COSTS, NOT_CONVERGED, UNMIXED_CHAINS, expecting
from tests.markets import habit_by_hand

STATED_COSTS = "At the given costs"
MODEL = hetero.Model("1 + price + tuna", "tuna", price="price")


def drawn(seed):
    rng = np.random.default_rng(seed)
    products = pd.DataFrame(
        {"price": rng.uniform(7, 9, 5), "size": rng.normal(size=5), "firm": list("AABCD"), "kind": list("xyxyx")},
        list("abcde"),
    )
    tastes = pd.DataFrame({"Intercept": 12.0, "price": rng.uniform(-1.8, -1.6, 3), "size": rng.uniform(-0.7, 0.7, 3)})
    return products, tastes


def demand(products, tastes, prices):
    utilities = tastes.to_numpy() @ np.array([np.ones(len(prices)), prices, products["size"]])
    return softmax(np.pad(utilities, ((0, 0), (0, 1))), axis=1).mean(axis=0)[:-1]


VARIANTS = {
    "plain": lambda products, tastes: Market(products, tastes),
    "nests": lambda products, tastes: Market(products, tastes, nests="kind", rho=0.3),
    "habit": lambda products, tastes: Market(products, tastes.assign(**{"last(product)": 0.5})),
    "taxed": lambda products, tastes: Market(products, tastes).tax(0.1, products=["a", "c"], ad_valorem=True).market,
}


@pytest.mark.parametrize("variant", VARIANTS)
@given(seed=st.integers(0, 10_000))
def test_a_merger_with_the_compensating_savings_moves_no_price(variant, seed):
    market = VARIANTS[variant](*drawn(seed))
    savings = market.compensating_savings(["A", "B"])
    assert list(savings.index) == list("abc") and (savings["amount"] > 0).all()
    outcome = market.merge(["A", "B"], savings=savings["savings"])
    assert_allclose(outcome.prices, market.prices, rtol=1e-9)
    assert_allclose((outcome.products["cost_before"] - outcome.products["cost_after"])[:3], savings["amount"])


def test_a_symmetric_pair_needs_werdens_saving_and_has_the_usual_critical_loss():
    """Shares of 1/6 give a diversion of 0.2, and this price coefficient a margin of 0.5."""
    products = pd.DataFrame({"price": 2.0, "xi": 2.4 + np.log(1 / 4), "firm": ["A", "B"]}, ["a", "b"])
    market = Market(products, pd.DataFrame({"price": [-1.2]}))
    assert_allclose(market.compensating_savings(["A", "B"])["savings"], 0.25)
    assert market.monopolist_test(["a", "b"], rise=10).loc["critical loss", "percent"] == pytest.approx(100 / 6)


def test_stated_costs_keep_the_observed_prices_for_all_but_the_savings():
    products, tastes = drawn(0)
    market = Market(products, tastes, costs=6.0)
    diverted = market.diversion().loc["c", ["a", "b"]] @ (products["price"][:2] - 6)
    pressure = market.upward_pricing_pressure(["A", "B"], savings={"c": 0.1})
    assert pressure.loc["c"].tolist() == pytest.approx([diverted - 0.6, diverted / products.loc["c", "price"]])
    with pytest.warns(hetero.DataWarning, match=STATED_COSTS):
        savings = market.compensating_savings(["A", "B"])["savings"]
    with expecting(STATED_COSTS):
        prices = market.merge(["A", "B"], savings=savings).products
    assert_allclose(prices["price_after"], prices["price_before"])


@given(seed=st.integers(0, 10_000))
def test_the_monopolist_against_brute_force(seed):
    products, tastes = drawn(seed)
    market = Market(products, tastes)
    prices, costs = products["price"].to_numpy(), market.costs().to_numpy()
    owned = products.index.isin(["a", "c", "d"])

    def profit(factors):
        new = prices.copy()
        new[owned] *= factors
        return ((new - costs) * demand(products, tastes, new))[owned].sum()

    found = market.monopolist_test(["a", "c", "d"], rise=8)["percent"]
    rises = 100 * (minimize(lambda factors: -profit(factors) / profit(1.0), np.ones(3), tol=1e-10).x - 1)
    spending = (prices * demand(products, tastes, prices))[owned]
    assert found["change in profit"] == pytest.approx(100 * (profit(1.08) / profit(1.0) - 1))
    assert (found["actual loss"] < found["critical loss"]) == (found["change in profit"] > 0)
    assert found["mean chosen rise"] == pytest.approx(np.average(rises, weights=spending), abs=1e-3)
    assert found["largest chosen rise"] == pytest.approx(rises.max(), abs=1e-3)


def test_a_seller_of_everything_has_no_best_price_without_an_outside_good():
    market = Market(*drawn(0), outside=False)
    with pytest.warns(hetero.IdentificationWarning, match="no best prices"):
        found = market.monopolist_test(list("abcde"))["percent"]
    assert found.isna().tolist() == [False, False, False, True, True]
    with pytest.raises(ModelError, match="No saving would keep"):
        market.compensating_savings(list("ABCD"))


def test_a_change_gives_the_market_that_one_would_state():
    products, tastes = drawn(1)
    market = Market(products, tastes, nests="kind", rho=0.3)
    changes = {"a": {"size": 2.0}, "d": {"kind": "x"}}
    costs = market.costs()
    costs["b"] *= 1.1
    products.loc["a", "size"] = 2.0
    products.loc["d", "kind"] = "x"
    stated = Market(products, tastes, nests="kind", rho=0.3, costs=costs)
    with expecting(STATED_COSTS):
        expected = stated.merge("A")
    for outcome in (
        market.change(changes, costs={"b": 10}, percent=True),
        market.change(pd.DataFrame(changes).T, costs=costs),
    ):
        assert_allclose(outcome.prices, expected.prices)
        assert outcome.surplus_change == pytest.approx(expected.market.surplus() - market.surplus())
    assert_allclose(market.change(changes, respond=False).shares, stated.shares)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda market: market.change(), "Nothing would change"),
        (lambda market: market.change({"size": 2}), "by product and column"),
        (lambda market: market.change({"a": {"sise": 2}}), "Did you mean 'size'"),
        (lambda market: market.change({"a": {"price": 2}}), "use change_prices"),
        (lambda market: market.change({"z": {"size": 2}}), "no product 'z'"),
        (lambda market: market.merge(["A", "B"], savings={"e": 0.1}), "do not sell"),
        (lambda market: market.merge(["A", "B"], savings={"a": 5}), "between 0 and 1"),
        (lambda market: market.merge(["A", "B"], savings={"a": np.nan}), "finite number"),
        (lambda market: market.merge(["A", "B"], savings=market.compensating_savings(["A", "B"])), "Give one column"),
        (lambda market: market.monopolist_test("a", rise=0), "above zero"),
        (lambda market: market.merge(["A", "B"]).table(between=(0, 1)), "two of the groups"),
        (lambda market: market.merge(["A", "B"]).table(pd.Series([1, 1, 2]), between=(1, 3)), "no group '3'"),
    ],
)
def test_faults_are_named(work, message):
    with pytest.raises(ModelError, match=message):
        work(Market(*drawn(0)))


@pytest.fixture(scope="module")
def panel():
    return helpers.endogenous(dimensions=1, markets=10, occasions=12).panel


def figures(market, rich, intervals):
    """Of everything here: the estimates, or else their standard errors."""
    firms = list(pd.unique(market._observed.firms)[:2])
    products = list(market.prices.index[:3])
    changed = market.change(
        {products[0]: {market._observed.demand.attributes[1]: 0.5}}, costs={products[1]: 9}, percent=True
    )
    tables = [
        market.upward_pricing_pressure(firms, savings=0.05, intervals=intervals),
        market.compensating_savings(firms, intervals=intervals),
        market.monopolist_test(products, intervals=intervals),
        changed.table(rich, between=(True, False), intervals=intervals).iloc[[0, -1]].filter(regex="change|percent"),
    ]
    return np.concatenate(
        [(table.filter(like="std_error") if intervals else table).to_numpy().T.ravel() for table in tables]
    )


@pytest.mark.parametrize(
    ("estimator", "instruments", "own_shares", "costs"),
    [
        (hetero.Logit(), None, False, None),
        (hetero.Logit(), "cost_shifter", True, None),
        (hetero.Logit(), "cost_shifter", False, "cost"),
        pytest.param(hetero.HeckmanSinger(types=2, starts=1), None, False, "cost", marks=pytest.mark.slow),
        pytest.param(hetero.Parametric(nodes=25), "cost_shifter", True, None, marks=pytest.mark.slow),
    ],
)
@expecting(NEGATIVE_COSTS, STATED_COSTS, NARROW_INTERVALS)
def test_influences_match_refitting_with_other_weights(panel, estimator, instruments, own_shares, costs, monkeypatch):
    products = panel.products.drop(columns=["share"] * own_shares)
    rich = panel.consumers.set_index("consumer")["income"] > 10
    direction = np.random.default_rng(0).normal(size=panel.n_consumers)
    model = dataclasses.replace(MODEL, instruments=instruments, demographics={"price": "income"})
    seen = []

    def market(move):
        weighted = helpers.rebuilt(panel, products, consumers=panel.consumers.assign(weight=1 + move * direction))
        return estimator.fit(model, weighted).market(3, costs=costs)

    def spy(influence, weights, clusters):
        seen.append(influence)
        return np.linalg.norm(influence, axis=0)

    monkeypatch.setattr("hetero.markets.sampling_error.clustered_errors", spy)
    figures(market(0.0), rich, True)
    of_table = seen.pop().reshape(panel.n_consumers, 2, -1)[:, :, [0, -1]].reshape(panel.n_consumers, -1)
    influence = np.hstack([*seen, of_table])
    slopes = (figures(market(0.002), rich, False) - figures(market(-0.002), rich, False)) / 0.004
    gaps = np.abs(slopes - direction @ influence) / (np.linalg.norm(influence, axis=0) + 1e-5)
    # An outcome's errors leave out how posteriors follow the panel's own shares, which its groups feel the most.
    assert gaps[:-4].max() < 0.03 and gaps[-4:].max() < (0.2 if own_shares else 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", ["short", "long"])
@expecting(NEGATIVE_COSTS)
def test_standard_errors_under_habit_are_those_of_refitting(horizon):
    offers, choices, people = habit_by_hand.tables(consumers=30, markets=8)
    model = hetero.Model("1 + price + size + last(product)", price="price")
    rich = pd.Series(np.arange(30) % 2 == 0, people["consumer"])

    def market(weights):
        panel = habit_by_hand.panel_of(offers, choices, people.assign(weight=weights))
        return hetero.Logit().fit(model, panel).market(2, horizon=horizon)

    weights = people["weight"].to_numpy()
    refits = np.array([figures(market(weights * (1 + step)), rich, False) for step in 1e-3 * np.eye(30)])
    influence = (refits - figures(market(weights), rich, False)) / 1e-3
    assert_allclose(
        figures(market(weights), rich, True), np.sqrt((influence**2).sum(axis=0) * 30 / 29), rtol=0.03, atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"instruments": "cost_shifter", "correction": "control"}])
@expecting(UNMIXED_CHAINS, NOT_CONVERGED, NEGATIVE_COSTS, "With more draws")
def test_the_posteriors_errors_are_near_the_delta_methods(options):
    panel = helpers.endogenous(dimensions=1, consumers=300, markets=40, occasions=2).panel
    rich = panel.consumers.set_index("consumer")["income"] > 10
    model = dataclasses.replace(MODEL, **options)
    fits = [hetero.Parametric().fit(model, panel), hetero.HierarchicalBayes(chains=2, draws=300).fit(model, panel)]
    errors, spreads = (figures(fit.market(3), rich, True) for fit in fits)
    assert_allclose(spreads, errors, rtol=0.35)
