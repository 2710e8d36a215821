"""Short-run and long-run demand of models with habit, against a plain transcription."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hetero
from hetero.markets.habit.choices import choices_at
from tests import helpers
from tests.helpers import NEGATIVE_COSTS, expecting
from tests.markets.habit_by_hand import (
    SHELF,
    TRUTH,
    ByHand,
    choice,
    columns,
    conditions,
    jacobian,
    panel_of,
    rows_of,
    steady,
    tables,
)

HORIZONS = ["short", "long"]
CASES = {  # the terms of habit, and further options
    "product": ({"last(product)": [0.8, 1.6]}, {}),
    "both, nested and scaled": (
        {"last(product)": 0.7, "last(brand)": [0.9, -0.3], "rho": 0.4, "log scale: late": 0.3},
        {"nests": "pair", "scale": "late"},
    ),
    "product, nested": ({"last(product)": [1.4, -0.5], "rho": 0.4}, {"nests": "pair"}),
    "product and its price, nested": (
        {"last(product)": 1.0, "last(product):price": 0.3, "rho": 0.4},
        {"nests": "pair"},
    ),
    "brand and its price": ({"last(brand)": 0.5, "last(brand):price": [0.2, 0.4]}, {}),
    "both": ({"last(product)": 0.7, "last(brand)": [0.9, -0.3]}, {}),
    "both, and a price": ({"last(product)": 0.7, "last(brand)": 0.4, "last(brand):price": 0.3}, {}),
    "no outside good": ({"last(product)": [0.8, 1.6]}, {}),
}
SOME_SLOW = [name if number < 2 else pytest.param(name, marks=pytest.mark.slow) for number, name in enumerate(CASES)]
NO_SURPLUS = "Surplus in money is undefined"


def model_and_types(case):
    terms, options = CASES[case]
    types = TRUTH.drop(columns="last(product)").assign(**terms)
    if case == "no outside good":
        types = types.drop(columns="Intercept")
    names = [name for name in types if name != "rho" and not name.startswith("log scale")]
    random = " + ".join(name for name in names if types[name].nunique() > 1)
    return hetero.Model(" + ".join(names).replace("Intercept", "1"), random, price="price", **options), types


@cache
def known(case="product"):
    outside = case != "no outside good"
    model, types = model_and_types(case)
    data = tables(outside=outside)
    fit = hetero.Fit.from_types(model, panel_of(*data, outside), types)
    return fit, ByHand(fit, *data, outside)


def test_the_panel_has_every_kind_of_state():
    bought = known()[1].bought
    assert bought.isna().all(axis=1).any() and (bought[0].isna() & bought[1].notna()).any() and (bought[2] == "D").any()


@pytest.mark.parametrize("horizon", HORIZONS)
@pytest.mark.parametrize("case", SOME_SLOW)
@expecting(NEGATIVE_COSTS, NO_SURPLUS)
def test_a_market_and_its_merger(case, horizon):
    fit, by_hand = known(case)
    offer = by_hand.offers[3]  # in which those who are loyal to D do not find it
    demand = by_hand.demand([3], horizon)
    market = fit.market(3, horizon=horizon)
    shares = demand(offer)[:-1]
    assert_allclose(market.shares, shares, rtol=1e-9)
    for column in ("price", "size"):
        expected = jacobian(demand, offer, column) * offer[column] / shares[:, None]
        assert_allclose(market.elasticities(column), expected, rtol=1e-6, atol=1e-9)
    costs = market.costs().to_numpy()
    assert_allclose(conditions(demand, offer, costs, [*"ABC"]), 0, atol=1e-8)

    outcome = market.merge(["A", "C"])
    later = offer | {"price": outcome.prices.to_numpy()}
    assert_allclose(conditions(demand, later, costs, [*"ABA"]), 0, atol=1e-8)
    assert f"{horizon.capitalize()} run" in repr(outcome)
    if "price" in case:
        assert np.isnan(outcome.surplus_change)
    else:
        assert outcome.surplus_change == pytest.approx(demand(later)[-1] - demand(offer)[-1])
        alone = by_hand.demand([3], horizon, consumers=[by_hand.bought.isna().sum(axis=1).idxmax()])
        change = outcome.consumers["surplus_change"][by_hand.bought.isna().sum(axis=1).idxmax()]
        assert change == pytest.approx(alone(later)[-1] - alone(offer)[-1])

    gained = demand({name: values[1:] for name, values in offer.items()})[:-1] - shares[1:]
    assert_allclose(market.diversion(second_choice=True).iloc[0, 1:], gained / shares[0], rtol=1e-8)


@pytest.mark.parametrize("horizon", HORIZONS)
@pytest.mark.parametrize("case", SOME_SLOW)
def test_the_panels_elasticities_and_the_shares_of_a_table(case, horizon):
    fit, by_hand = known(case)
    sums = np.zeros((4, 5))
    for market, offer in by_hand.offers.items():
        demand = by_hand.demand([market], horizon)
        size = len(offer["price"])
        sums[:size, :size] += jacobian(demand, offer) * offer["price"]
        sums[:size, -1] += demand(offer)[:-1]
    assert_allclose(fit.elasticities(horizon=horizon), sums[:, :-1] / sums[:, -1:], rtol=1e-6)

    table = SHELF.assign(price=[1.2, 2.0, 1.4, 1.9], late=1.0).iloc[::-1]
    expected = by_hand.demand(range(5), horizon)(columns(table))[:-1]
    shares = fit.shares(table, horizon=horizon)
    assert_allclose(shares.iloc[:4], expected, rtol=1e-9)
    assert shares.sum() == pytest.approx(1)


@pytest.mark.parametrize("horizon", HORIZONS)
def test_in_a_long_table_each_consumer_brings_their_usual_states(horizon):
    offers, choices, people = tables()
    long = offers.merge(choices.rename(columns={"product": "bought"})).merge(people)
    long["chosen"] = long["product"] == long["bought"]
    panel = hetero.Panel.from_long(long, **helpers.LONG, outside=True, weight="weight")
    model, types = model_and_types("product")
    fit = hetero.Fit.from_types(model, panel, types)
    shared, by_hand = known()
    expected = by_hand.demand(range(5), horizon)(by_hand.offers[2])[:-1]
    assert_allclose(fit.market((7, 2), horizon=horizon).shares, expected, rtol=1e-9)
    assert_allclose(fit.diversion(horizon=horizon), shared.diversion(horizon=horizon), rtol=1e-9)


@pytest.mark.parametrize("horizon", HORIZONS)
def test_a_new_product_shares_its_brands_loyal_customers_and_not_its_models(horizon):
    fit, by_hand = known("both, nested and scaled")
    offer = by_hand.offers[2]
    demand = by_hand.demand([2], horizon)
    grown = {name: np.append(values, values[0]) for name, values in offer.items()}
    grown["product"][-1] = "E"
    outcome = fit.market(2, horizon=horizon).add_product("E", like="A")
    grown["price"] = outcome.prices.to_numpy()
    assert_allclose(outcome.shares, demand(grown)[:-1], rtol=1e-9)
    assert_allclose(conditions(demand, grown, outcome.products["cost_after"], [*"ABCDA"]), 0, atol=1e-8)

    table = pd.DataFrame(grown).assign(like=[None] * 4 + ["A"])
    expected = by_hand.demand(range(5), horizon)(grown)[:-1]
    assert_allclose(fit.shares(table, horizon=horizon).iloc[:5], expected, rtol=1e-9)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(-25, 6), min_size=1, max_size=5), st.floats(-3, 12), st.sampled_from(range(3)))
def test_long_run_demand_has_the_closed_form(quality, habit, route):
    products = pd.DataFrame({"xi": quality, "price": 1.0, "pair": "p"})
    tastes = pd.DataFrame({"price": [-1.0], "last(product)": habit})
    if route == 2:  # a second term of habit takes nests to the general solution
        tastes["last(pair)"] = 0.0
    market = hetero.Market(products, tastes, **({"nests": "pair", "rho": 0.0} if route else {}))
    a = np.exp(np.array(quality) - 1)
    bought = a * (a.sum() + np.expm1(habit) * a)
    assert_allclose(market.shares, bought / (a.sum() + bought.sum()), rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize("case", list(CASES))
def test_the_derivatives_behind_the_errors_equal_differences(case):
    tastes = model_and_types(case)[1].drop(columns="log scale: late", errors="ignore")
    nests = "pair" if "rho" in tastes else None
    market = hetero.Market(SHELF.assign(price=[1.2, 2.0, 1.4, 1.0]), tastes, nests=nests, outside="Intercept" in tastes)
    economy = market._observed
    choices = economy.choices

    def slope(name, step):
        above, below = (choices_at(economy.demand, economy.prices + size * step) for size in (1e-6, -1e-6))
        return (getattr(above, name) - getattr(below, name)) / 2e-6

    expected = [slope("logsums", step) for step in np.eye(4)]
    assert_allclose(choices.logsum_slopes(choices.price_slopes), expected, atol=1e-8)
    step = np.array([1.0, -2.0, 0.0, 0.5])
    assert_allclose(choices.moves(choices.price_slopes * step[:, None]), slope("probabilities", step), atol=1e-8)


@pytest.mark.slow
def test_long_run_demand_is_that_of_a_long_simulation():
    tastes = model_and_types("both, nested and scaled")[1].drop(columns="log scale: late").iloc[:1]
    table = SHELF.assign(price=[1.2, 2.0, 1.4, 1.0])
    offer = columns(table)
    cumulative = np.cumsum([choice(offer, tastes.iloc[0].to_dict(), last)[0] for last in rows_of(offer)], axis=1)
    generator = np.random.default_rng(0)
    state = np.zeros(20_000, dtype=int)
    counts = np.zeros(5)
    for step in range(200):
        bought = (generator.random((len(state), 1)) > cumulative[state]).sum(axis=1)
        state = np.where(bought < 4, bought, state)
        counts += (step >= 100) * np.bincount(bought, minlength=5)
    assert_allclose(hetero.Market(table, tastes, nests="pair").shares, counts[:4] / counts.sum(), atol=0.003)


def test_a_horizon_is_checked_and_changes_nothing_without_habit():
    fit = hetero.Fit.from_types(hetero.Model("1 + price", price="price"), panel_of(*tables()), TRUTH.iloc[:1, :2])
    table = SHELF.assign(price=1.5)
    answers = [fit.elasticities, fit.diversion, lambda **given: fit.shares(table, **given)]
    answers += [lambda **given: fit.market(2, **given).shares, lambda **given: fit.markets(**given).tax(0.1).prices]
    for answer in answers:
        assert answer().equals(answer(horizon="long"))
        with pytest.raises(hetero.ModelError, match="no horizon 'medium'.*horizon='long'"):
            answer(horizon="medium")


@pytest.mark.parametrize("horizon", HORIZONS)
def test_with_unequal_packs_surplus_and_elasticities_count_volume(horizon):
    """Without any habit in the tastes, they are those of the model that has no such term."""
    offers, choices, people = tables()
    offers = offers.assign(pack_size=1 + offers["size"])
    panel = panel_of(offers, choices.assign(units_per_choice=1.0 + choices["consumer"] % 2), people)
    model, types = model_and_types("product")
    plain = hetero.Fit.from_types(
        hetero.Model("1 + price + size", "price + size", price="price"), panel, types.iloc[:, :3]
    )
    fit = hetero.Fit.from_types(model, panel, types.assign(**{"last(product)": 0.0}), plain.posterior)
    assert_allclose(fit.elasticities(horizon=horizon), plain.elasticities())
    found, expected = (
        market.merge(["A", "B"]).remove("C").table() for market in (fit.market(2, horizon=horizon), plain.market(2))
    )
    assert_allclose(found, expected, rtol=1e-7, atol=1e-10)


def test_long_run_surplus_with_packs_of_nearly_one_size_is_that_of_one():
    offers, choices, people = tables()
    model, types = model_and_types("product")
    changes = []
    for gap in (0.0, 1e-7):
        panel = panel_of(
            offers.assign(pack_size=1 + gap * offers["size"]), choices.assign(units_per_choice=2.0), people
        )
        market = hetero.Fit.from_types(model, panel, types).market(2, horizon="long")
        changes.append(market.remove("C").add_product("E", like="A").surplus_change)
    assert changes[1] == pytest.approx(changes[0], rel=1e-4) and changes[1] != changes[0]


@pytest.mark.slow
def test_each_consumers_own_column_follows_them_beside_their_state():
    offers, choices, people = tables()
    long = offers.merge(choices.rename(columns={"product": "bought"})).merge(people)
    long = long.assign(chosen=long["product"] == long["bought"], income=long["consumer"] % 2)
    panel = hetero.Panel.from_long(long, **helpers.LONG, outside=True, weight="weight")
    model = hetero.Model("1 + price + last(product) + last(product):income", price="price")
    tastes = {"Intercept": 1.0, "price": -2.0, "last(product)": 0.5}
    fit = hetero.Fit.from_types(model, panel, pd.DataFrame([tastes | {"last(product):income": 1.0}]))
    types = pd.DataFrame([tastes, tastes | {"last(product)": 1.5}])
    model = hetero.Model("1 + price + last(product)", "last(product)", price="price")
    same = hetero.Fit.from_types(model, panel, types, np.eye(2)[np.arange(30) % 2])
    for horizon in HORIZONS:
        assert_allclose(*(one.market((7, 2), horizon=horizon).elasticities() for one in (fit, same)))
        assert_allclose(*(one.shares(SHELF.assign(price=1.5), horizon=horizon) for one in (fit, same)))


def test_the_value_of_loyalty_in_money():
    fit, _ = known()
    by_type = np.array([0.8 / 1.5, 1.6 / 2.2])
    mean = fit.coefficients["estimate"]
    assert fit.willingness_to_pay().loc["last(product)", "estimate"] == pytest.approx(
        mean["last(product)"] / -mean["price"]
    )
    distribution = fit.willingness_to_pay("distribution")
    assert distribution.index.tolist() == ["Intercept", "size", "last(product)"]
    assert distribution.loc["last(product)", "mean"] == pytest.approx(fit.types["type_share"] @ by_type)
    assert_allclose(fit.willingness_to_pay("consumers")["last(product)"], fit.posterior @ by_type)
    with pytest.raises(hetero.ModelError, match=r"Price enters through .*last\(brand\):price"):
        known("brand and its price")[0].willingness_to_pay()


def test_a_stated_market_is_that_of_the_long_run():
    fit, by_hand = known("brand and its price")
    offer = by_hand.offers[2]
    market = hetero.Market(pd.DataFrame(offer), fit.types.iloc[:1])
    assert "long run" in repr(market)
    tastes = by_hand.types[0]
    states, shares, _ = steady(offer, tastes)
    assert_allclose(market.shares, shares)
    slopes = tastes["price"] + tastes["last(brand):price"] * (offer["brand"][:, None] == offer["brand"])
    assert_allclose(market.willingness_to_pay("size"), states @ (tastes["size"] / -slopes))


def test_a_surplus_that_rises_with_less_on_offer_is_doubted():
    products = pd.DataFrame({"product": [*"ab"], "price": 1.0, "xi": [0.0, -1.0]})
    market = hetero.Market(products, pd.DataFrame({"price": [-1.0], "last(product)": 5.0}))
    with pytest.warns(hetero.IdentificationWarning, match="Long-run surplus"):
        assert market.remove("b", respond=False).surplus_change > 0


@pytest.mark.slow
def test_levels_that_never_came_together_are_refused_in_a_term_of_habit():
    model = hetero.Model("1 + price + last(product):C(brand) + last(product):C(firm)", price="price")
    fit = hetero.Logit().fit(model, panel_of(*tables(consumers=400, markets=5)))
    table = SHELF.assign(price=1.5)
    assert fit.shares(table).sum() == pytest.approx(1)
    with pytest.raises(hetero.DataError, match="cannot compare product 'A' .* once it was bought last"):
        fit.shares(table.assign(brand=[*"yxyy"]))


def test_a_table_in_which_nobody_finds_their_product_is_doubted():
    with pytest.warns(hetero.DataWarning, match="knows no product of this table.*'A', 'B'"):
        known()[0].shares(SHELF.drop(columns="product").assign(price=1.5))
