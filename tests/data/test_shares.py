"""Shares that cannot be inverted, and columns added to a panel."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetero
from tests import helpers

MODEL = hetero.Model("1 + price", price="price", instruments="cost_shifter")


@pytest.fixture(scope="module")
def stated():
    return helpers.endogenous().panel


@pytest.fixture(scope="module")
def own(stated):
    return helpers.rebuilt(stated, stated.products.drop(columns="share"))


@pytest.mark.parametrize(
    ("share", "message"),
    [(0.0, "zero in row 7, in market '2'"), (0.9, "sums to one or more in market '2'"), (np.nan, "no value in row 7")],
)
def test_a_bad_share_is_named(stated, share, message):
    products = stated.products
    products.loc[7, "share"] = share
    with pytest.raises(hetero.DataError, match=message):
        hetero.Logit().fit(MODEL, helpers.rebuilt(stated, products))


def test_own_shares_are_weighted_and_their_zeros_reported(own):
    weights = pd.Series(np.linspace(1, 3, own.n_consumers), own.consumers["consumer"])
    choices = own.choices.query("not (market == 3 and product <= 2 and product > 0)")
    panel = helpers.rebuilt(own, choices=choices, consumers=own.consumers.assign(weight=weights.to_numpy()))
    with pytest.warns(hetero.DataWarning, match=r"2.8% of the product-markets \(market '3'\).*toward zero"):
        table = hetero.Logit().fit(MODEL, panel).second_step.mean_utilities.set_index(["market", "product"])
    counts = (
        (choices["count"] * choices["consumer"].map(weights)).groupby([choices["market"], choices["product"]]).sum()
    )
    assert len(table) == 70
    assert_allclose(table["share"], (counts / counts.groupby("market").sum())[table.index])
    assert_allclose(table["mean_utility"], np.log(counts / counts.xs(0, level="product"))[table.index])


@pytest.mark.parametrize(
    ("kept", "message"),
    [
        ("market != 5 or product > 0", "Nobody chose the outside good in market '5'"),
        ("market != 5 or product == 0", "Nobody bought anything in market '5'"),
    ],
)
def test_a_market_without_both_sides_is_named(own, kept, message):
    with pytest.raises(hetero.DataError, match=message):
        hetero.Logit().fit(MODEL, helpers.rebuilt(own, choices=own.choices.query(kept)))


def test_panels_without_markets_or_an_outside_good_are_refused():
    model, tables = hetero.Model("price", price="price", instruments="size"), helpers.market_tables()
    with pytest.raises(hetero.DataError, match="need an outside good"):
        hetero.Logit().fit(model, helpers.market_panel(outside=False))
    with pytest.raises(hetero.DataError, match="markets that several consumers share"):
        hetero.Logit().fit(model, hetero.Panel.from_long(helpers.long_table(*tables), **helpers.LONG, outside=True))


def test_a_share_column_copied_from_the_panel_counts_as_its_own(own):
    fit = hetero.Logit().fit(MODEL, own)
    copied = hetero.Logit().fit(
        MODEL, own.assign(fit.second_step.mean_utilities[["market", "product", "share"]].round(3))
    )
    assert copied.second_step.shares == "panel"
    assert_allclose(copied.coefficients, fit.coefficients)


def test_assigned_columns_are_matched_by_id_or_position(own):
    by_product = pd.DataFrame({"product": ["6", "2", "99"], "brand": ["f", "b", "z"]})
    products = own.assign(by_product).assign(own.products[["price"]].add_prefix("twice_") * 2).products
    assert products.groupby("product")["brand"].first().dropna().to_dict() == {2: "b", 6: "f"}
    assert_allclose(products["twice_price"], 2 * products["price"])
    for columns, message in [
        (own.products[["price"]], "already have a column 'price'"),
        (pd.DataFrame({"new": [1.0]}), "exactly the rows of panel.products"),
        (pd.DataFrame({"market": ["x"], "new": [1.0]}), "No market of the assigned table is in the panel"),
    ]:
        with pytest.raises(hetero.DataError, match=message):
            own.assign(columns)
