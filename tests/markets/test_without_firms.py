"""Markets without firms, without an outside good, and with an opt-out among the products."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

import hetero
from hetero import DataError, DataWarning, Market, Model, ModelError
from tests import surveys

PRODUCTS = pd.DataFrame({"price": [1.0, 2.0, 3.0], "size": [1.0, 2.0, 2.5]}, ["a", "b", "c"])
TASTES = pd.DataFrame({"price": [-2.0], "size": [1.5]})
UTILITIES = PRODUCTS.to_numpy() @ [-2, 1.5]


def test_changes_at_fixed_prices_need_no_firms():
    market = Market(PRODUCTS, TASTES, outside=False)
    outcome = (
        market.change_prices({"a": 0.5})
        .add_product("d", {"price": 2, "size": 3}, respond=False)
        .remove("c", respond=False)
    )
    after = [UTILITIES[0] - 1, UTILITIES[1], 0.5]
    assert outcome.shares.to_numpy() == pytest.approx(softmax(after))
    assert outcome.surplus_change == pytest.approx((logsumexp(after) - logsumexp(UTILITIES)) / 2)
    assert not outcome.table().index.str.contains("profit|welfare").any()
    assert outcome.market.change_prices({"b": 1}).shares.to_numpy() == pytest.approx(
        softmax(after - np.array([0, 2, 0]))
    )
    for refused in (lambda: outcome.market.costs(), lambda: market.merge(["A", "B"]), lambda: market.tax(0.1)):
        with pytest.raises(DataError, match="No firm is given"):
            refused()
    with pytest.raises(DataError, match="respond=False"):
        market.remove("a")
    with pytest.raises(ModelError, match="Profit needs"):
        _ = outcome.profit_change


def test_stated_costs_give_profit_without_firms():
    outcome = Market(PRODUCTS, TASTES, costs=[0.5, 1, 1], outside=False).change_prices({"a": 0.5})
    before, after = softmax(UTILITIES) @ [0.5, 1, 2], softmax(UTILITIES - [1, 0, 0]) @ [1, 1, 2]
    assert outcome.profit_change == pytest.approx(after - before)


@pytest.mark.filterwarnings("ignore:The implied marginal cost is negative")
def test_an_opt_out_among_the_products_acts_as_an_outside_good():
    frame = surveys.trips(people=25, modes=["bus", "car", "none"]).drop(columns="rank")
    frame["firm"], model = frame["mode"], Model("fare + comfort", price="fare")
    listed, declared = (
        hetero.Logit().fit(model, surveys.panel_of(frame, outside=own)).markets().merge(["bus", "car"]).tax(0.1)
        for own in (False, "none")
    )
    rows, columns = ["consumer surplus", "profit", "tax revenue", "purchases"], ["change", "change_std_error"]
    assert listed.table().loc[rows, columns].to_numpy() == pytest.approx(
        declared.table().loc[rows, columns].to_numpy(), rel=1e-4
    )
    assert not listed.products.xs("none", level="product")[["price_after", "tax_after", "profit_after"]].any(axis=None)
    with pytest.raises(ModelError, match="'none' stands for no purchase"):
        listed.change_prices({"none": 1})
    with pytest.warns(DataWarning, match="outside=False"):
        Market(PRODUCTS.assign(price=[1, 2, 0]).rename({"c": "none"}), TASTES)


def test_a_price_change_over_a_long_table_has_the_delta_methods_error():
    frame = surveys.trips()
    fit, values = (
        hetero.Logit().fit(Model("fare + comfort", price="fare"), surveys.panel_of(frame)),
        frame[["fare", "comfort"]].to_numpy().reshape(-1, 3, 2),
    )

    def change(tastes):
        utilities = values @ tastes
        return (
            logsumexp(utilities + tastes[0] * np.eye(3)[0], axis=1) - logsumexp(utilities, axis=1)
        ).mean() / -tastes[0]

    tastes = fit.coefficients["estimate"].to_numpy()
    slopes = np.array([change(tastes + step) - change(tastes) for step in 1e-6 * np.eye(2)]) / 1e-6
    found = fit.markets().change_prices({"bus": 1}).table().loc["consumer surplus", ["change", "change_std_error"]]
    assert list(found) == pytest.approx([change(tastes), np.sqrt(slopes @ fit.covariance @ slopes)], rel=1e-4)
