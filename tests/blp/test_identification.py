"""What the moments do not determine gets no tight error, and costs the other estimates nothing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetero
from tests.blp import industry, markets

PRODUCTS = markets.tables(seed=1, markets=40, tastes=markets.only_size, exact=True)[0]
ROLES = {"price": "price", "instruments": "z*"}


def nested_logit(rho, shocks=0.2):
    rng, rows = np.random.default_rng(0), np.arange(360)
    products = pd.DataFrame({"market": rows // 6, "product": rows % 6, "nest": rng.integers(2, size=360)})
    products = products.assign(x=rng.random(360), wage=rng.random(360), xi=rng.normal(0, shocks, 360))
    products["price"] = 1.5 + products["wage"]
    products["count"] = products.groupby(["market", "nest"])["x"].transform("size")
    products[[f"noise{number}" for number in range(12)]] = rng.normal(size=(360, 12))
    products["utility"] = (1 - rho) * products.eval("x - price + xi") - 1
    shares = [
        industry.nested_chances(offer[["utility"]].to_numpy(), offer["nest"].to_numpy(), [rho, rho])
        for _, offer in products.groupby("market")
    ]
    return products.assign(share=np.concatenate(shares)[:, 0])


def nested_fit(products, instruments="wage + count", nests="nest", **options):
    model = hetero.Model("1 + x + price", price="price", instruments=instruments, nests=nests)
    return hetero.BLP(**options).fit(model, hetero.Aggregate(products))


def test_a_dummy_for_one_cluster_leaves_the_other_errors_finite():
    data = hetero.Aggregate(PRODUCTS.assign(strike=1.0 * (PRODUCTS["market"] == 0)))
    with_dummy, without = (
        hetero.BLP().fit(hetero.Model(utility, "size", cluster="market", **ROLES), data).coefficients["std_error"]
        for utility in ("1 + price + size + strike", "1 + price + size")
    )
    assert_allclose(with_dummy[without.index], without, rtol=0.15)


@pytest.mark.parametrize("absorb", [None, "product"])
def test_a_dummy_for_one_row_is_as_uncertain_as_that_rows_shock(absorb):
    data = hetero.Aggregate(PRODUCTS.assign(once=1.0 * (PRODUCTS.index == 3)))
    fit = hetero.BLP().fit(hetero.Model("1 + price + size + once", "size", absorb=absorb, **ROLES), data)
    assert fit.coefficients.loc["once", "std_error"] == pytest.approx(PRODUCTS["xi"].std(), rel=0.2)


def test_lopsided_weights_do_not_make_errors_infinite():
    """With as many moments as parameters, the weights cannot matter."""
    model, data = hetero.Model("1 + price + size", price="price", instruments="z0"), hetero.Aggregate(PRODUCTS)
    lopsided, plain = (hetero.BLP(steps=1, weighting=matrix) for matrix in (np.diag([1, 1e13, 1]), None))
    assert_allclose(lopsided.fit(model, data).coefficients, plain.fit(model, data).coefficients, rtol=1e-5)


def test_with_the_same_agents_everywhere_only_the_total_spread_is_determined():
    products = markets.tables()[0]
    data = hetero.Aggregate(products, pd.DataFrame({"rich": [0, 1]}))
    with pytest.warns(hetero.IdentificationWarning) as caught:
        fit = hetero.BLP(steps=1).fit(
            hetero.Model("1 + price + size", "size", demographics={"size": "rich"}, **ROLES), data
        )
        plain = hetero.BLP(steps=1).fit(markets.PLAIN, data)
    assert (
        caught.pop().message.args[0].startswith("The moments do not determine the mean, slope or spread of 'size:rich'")
    )
    assert np.isinf(
        [fit.coefficients.loc["size:rich", "std_error"], fit.parameters.loc["sigma: size", "std_error"]]
    ).all()
    assert_allclose(fit.coefficients.loc[plain.coefficients.index], plain.coefficients, rtol=1e-3)


def test_a_spread_that_fixed_effects_absorb_leaves_the_other_estimates():
    data = hetero.Aggregate(markets.tables()[0])
    with pytest.warns(hetero.IdentificationWarning):
        fit, plain = (
            hetero.BLP().fit(hetero.Model("1 + price + size", random, absorb="market + product", **ROLES), data)
            for random in ("1", None)
        )
    assert fit.converged and np.isinf(fit.parameters.loc["sigma: Intercept", "std_error"])
    assert_allclose(fit.coefficients.loc[["price", "size"]], plain.coefficients.loc[["price", "size"]], rtol=1e-5)


def test_irrelevant_instruments_for_rho_are_flagged():
    products = nested_logit(0.3, shocks=1.0)
    within = np.log(products["share"] / products.groupby(["market", "nest"])["share"].transform("sum"))
    terms = products[["x", "price"]].assign(one=1.0)
    short, long = (
        np.linalg.lstsq(table, within, rcond=None)[1][0] for table in (terms, terms.join(products.filter(like="noise")))
    )
    statistic = ((short - long) / 12) / (long / (360 - 15))
    with pytest.warns(hetero.IdentificationWarning, match=f"weak for 'rho': the first-stage F is {statistic:.1f},"):
        nested_fit(products, "wage + noise*")
    strong = nested_fit(products).parameters.loc["rho"]
    assert abs(strong["estimate"] - 0.3) < 2 * strong["std_error"]


def test_rho_just_below_one_needs_wider_bounds_and_no_other_nests():
    products = nested_logit(0.995)
    with pytest.warns(hetero.IdentificationWarning, match=r"about 0.995.* bounds=\{'rho': \(0, 0.9999\)\}\.$"):
        nested_fit(products, bounds={"rho": (None, None)})
    assert nested_fit(products, bounds={"rho": (0, 0.9999)}).parameters.loc["rho", "estimate"] == pytest.approx(
        0.995, abs=5e-4
    )


def test_rho_without_an_instrument_is_named():
    products = nested_logit(0.5)
    with pytest.raises(
        hetero.ModelError, match="For rho.*number of products in the nest.*a copy of its column"
    ) as error:
        nested_fit(products, None)
    assert "spreads" not in str(error.value)
    fit = nested_fit(products.assign(copy=products["price"]), "count + copy")
    assert fit.parameters.loc["rho", "estimate"] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("nests", ["nest + product", "nest/product", "nest:product"])
def test_nests_have_one_level(nests):
    with pytest.raises(hetero.ModelError, match="Nests have one level.*Choose one of 'nest', 'product'"):
        nested_fit(nested_logit(0.5), nests=nests)


def test_a_product_in_no_nest_needs_a_label():
    products = nested_logit(0.5)
    with pytest.raises(hetero.DataError, match="'nest' has no value in row 3.*in no nest, use a label"):
        nested_fit(products.assign(nest=products["nest"].mask(products.index == 3)))
