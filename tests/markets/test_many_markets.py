"""What must not block or slow a change to all markets, and inputs that stand for every product or for none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetero
from hetero.model import curves

IDS = {"consumer": "id", "occasion": "t", "product": "product", "choice": "chosen"}
MODEL = hetero.Model("price + C(wifi)", price="price")


def survey(outside, seed=0, occasions=150):
    """The first occasion offers product 'a' alone if there is an outside good, and otherwise only firm 1's two."""
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([range(occasions), list("abcd")], names=["t", "product"]).to_frame(index=False)
    table = table[(table["t"] > 0) | table["product"].isin(["a"] if outside else ["a", "b"])].copy()
    table["id"] = table["t"] // 5
    table["firm"] = table["product"].map({"a": 1, "b": 1, "c": 2, "d": 3})
    table["price"] = rng.uniform(13, 14, len(table))
    table["wifi"] = rng.choice(["No", "Slow", "70%"], len(table))
    utility = 27 - 2 * table["price"] + (table["wifi"] == "No") + rng.gumbel(size=len(table))
    none = rng.gumbel(size=occasions)[table["t"]] if outside else -np.inf
    table["chosen"] = (utility == utility.groupby(table["t"]).transform("max")) & (utility > none)
    return table, hetero.Logit().fit(MODEL, hetero.Panel.from_long(table, **IDS, outside=outside))


def test_a_market_that_loses_its_only_product_loses_all_its_surplus():
    table, fit = survey(outside=True)
    beta = fit.coefficients["estimate"]
    odds = np.exp(beta["price"] * table["price"] + beta[[f"C(wifi)[{level}]" for level in table["wifi"]]].to_numpy())
    before, after = (np.log1p(part.groupby(table["t"]).sum()) for part in (odds, odds * (table["product"] != "a")))
    outcome = fit.markets().remove("a", respond=False)
    assert outcome.surplus_change == pytest.approx((after - before).mean() / -beta["price"])
    assert np.isfinite(outcome.table().loc["consumer surplus", "change_std_error"])


@pytest.mark.slow
def test_a_market_without_an_equilibrium_is_left_out_by_name():
    _, fit = survey(outside=False)
    with pytest.warns(
        hetero.IdentificationWarning, match="leave out market '0', with 0.7% of the occasions. The first"
    ):
        outcome = fit.markets().merge([2, 3])
    others = fit.markets(range(1, 150)).merge([2, 3])
    pd.testing.assert_frame_equal(outcome.table(), others.table())
    with pytest.raises(hetero.ModelError, match="no solution"):
        fit.markets([0, 1]).merge([2, 3])


def test_the_formula_is_not_evaluated_again_for_each_market(monkeypatch):
    markets = survey(outside=True)[1].markets()
    calls, evaluate = [], curves.evaluate
    monkeypatch.setattr(curves, "evaluate", lambda *given, **options: calls.append(1) or evaluate(*given, **options))
    markets.remove("b", respond=False)
    assert not calls
    entry = markets.add_product("new", {"wifi": "No"}, like="a", respond=False)
    assert len(calls) == 2
    assert len(entry.shares.xs("new", level="product")) == 150


def test_one_cost_stands_for_every_product_and_a_blank_for_none():
    products = pd.DataFrame({"price": [2.0, 2.5], "firm": [1, 2], "xi": [1.0, np.nan]}, ["a", "b"])
    tastes = pd.DataFrame({"price": [-1.5]})
    market = hetero.Market(products, tastes, costs=1.0)
    assert market.costs().tolist() == [1.0, 1.0]
    assert_allclose(market.shares, hetero.Market(products.fillna(0), tastes).shares)
    assert survey(outside=True)[1].market(1, costs=2).costs().tolist() == [2.0] * 4
    free = hetero.Market(products, tastes)
    assert_allclose(free.tax(pd.Series({"a": 0.2, "b": np.nan})).prices, free.tax({"a": 0.2}).prices)


@pytest.mark.parametrize("level", ["No", "70%"])
def test_a_level_stays_a_label_when_every_product_has_it(level):
    products = pd.DataFrame({"price": [1.0, 2.0], "wifi": level}, ["a", "b"])
    market = hetero.Market(products, pd.DataFrame({"price": [-1.0], f"wifi[{level}]": [0.5]}))
    odds = np.exp([-0.5, -1.5])
    assert_allclose(market.shares, odds / (1 + odds.sum()))


def test_a_table_is_no_label_of_a_market():
    with pytest.raises(hetero.ModelError, match=r"not by a table. For products of your own, use fit.shares"):
        survey(outside=True)[1].market(pd.DataFrame({"price": [1.0]}))


def test_levels_never_seen_together_have_no_share_and_cannot_enter():
    table, _ = survey(outside=False)
    table["wifi"] = table["wifi"].where(table["product"] == "b", "n/a")
    model = hetero.Model("price + C(product) + C(wifi)", price="price")
    fit = hetero.Logit().fit(model, hetero.Panel.from_long(table, **IDS))
    shelf = pd.DataFrame({"price": 13.5, "wifi": ["n/a", "Slow"]}, ["a", "b"])
    assert fit.shares(shelf).sum() == pytest.approx(1)
    with pytest.raises(hetero.DataError, match="never had those levels together"):
        fit.shares(shelf.assign(wifi="Slow"))
    assert len(fit.market(1).add_product("new", {"wifi": "Slow"}, like="b").prices) == 5
    with pytest.raises(hetero.DataError, match="never had those levels together"):
        fit.market(1).add_product("new", {"wifi": "Slow"}, like="a")
