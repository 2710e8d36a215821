import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hetero
from hetero.markets.demand import Choices
from tests.blp.industry import equilibrium_prices, nested_chances

PRODUCTS = pd.DataFrame(
    {"price": [2.0, 2.5, 3.0, 2.2, 2.6], "xi": [1.5, 2.0, 2.2, 1.0, 2.4], "firm": list("AABBC"), "kind": list("xyxyy")},
    list("abcde"),
)
TASTES = pd.DataFrame({"price": [-1.0, -1.5]})
CODES = np.array([0, 1, 0, 1, 1])


def market(rho, **options):
    return hetero.Market(PRODUCTS, TASTES, nests="kind", rho=rho, **options)


def shares_at(prices, rho):
    return nested_chances(PRODUCTS[["xi"]].to_numpy() + np.outer(prices, TASTES["price"]), CODES, rho).mean(axis=1)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0, 0.8), st.floats(0, 0.8))
def test_shares_and_a_merger_follow_the_formula(first, second):
    rho, own = (first, second), market({"y": second, "x": first})
    assert_allclose(own.shares, shares_at(PRODUCTS["price"].to_numpy(), rho))
    merged = (PRODUCTS["firm"] == "A").to_numpy()
    expected = equilibrium_prices(lambda at: shares_at(at, rho), own.costs().to_numpy(), merged[:, None] == merged)
    assert_allclose(own.merge(["B", "C"]).prices, expected, rtol=1e-7)


@pytest.mark.parametrize("outside", [True, False])
def test_a_parameter_of_zero_is_the_logit(outside):
    nested, plain = market(0, outside=outside), hetero.Market(PRODUCTS, TASTES, outside=outside)
    assert_allclose(nested.diversion(second_choice=True), plain.diversion(second_choice=True), atol=1e-12)
    assert_allclose(*(own.merge(["B", "C"]).tax(0.1).table() for own in (nested, plain)), rtol=1e-8)


def test_the_conditions_derivatives_equal_finite_differences():
    ownership = np.eye(5) + np.random.default_rng(0).random((5, 5)) * 0.3 * (1 - np.eye(5))
    economy = market({"x": 0.3, "y": 0.7}, ownership=ownership).tax(0.2, products="a", ad_valorem=True)._course.after[0]

    def conditions(prices):
        moved = dataclasses.replace(economy, prices=prices)
        return moved.conditions(Choices(economy.demand, prices)) @ economy.demand.weights

    expected = [conditions(economy.prices + step) - conditions(economy.prices - step) for step in 1e-6 * np.eye(5)]
    assert_allclose(economy.conditions_by_price, np.transpose(expected) / 2e-6, atol=1e-7)


def test_a_new_product_takes_most_from_its_own_nest():
    own = market(0.6)
    falls = {
        kind: own.add_product("new", {"price": 2.0, "kind": kind}, xi=2, respond=False).shares[own.shares.index]
        / own.shares
        for kind in ("x", "y", "new kind")
    }
    assert falls["x"]["a"] < falls["new kind"]["a"] and falls["y"]["b"] < falls["x"]["b"]
    with pytest.raises(hetero.DataError, match="needs a value for 'kind'"):
        own.add_product("new", {"price": 2.0}, respond=False)
    with pytest.raises(hetero.DataError, match="has no nesting parameter"):
        market({"x": 0.3, "y": 0.7}).add_product("new", {"price": 2.0, "kind": "z"}, respond=False)


@pytest.mark.parametrize(("rho", "message"), [(1, "below 1"), (-0.1, "at least 0"), (None, "needs both")])
def test_errors(rho, message):
    with pytest.raises(hetero.ModelError, match=message):
        market(rho)
