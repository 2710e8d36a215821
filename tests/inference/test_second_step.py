"""The second step against linearmodels, on the mean utilities that a fit reports."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from scipy.stats import chi2

import hetero
from tests import helpers
from tests.helpers import COARSE_GRID, WEAK_INSTRUMENTS, expecting

TERMS = ["price", "x"]


@pytest.fixture(scope="module")
def panel():
    """Unbalanced, with a varying attribute and spare instruments."""
    whole = helpers.endogenous(markets=24, products=8).panel
    rng = np.random.default_rng(0)
    products = whole.products.sample(frac=0.85, random_state=0)
    noise = rng.normal(size=(3, len(products)))
    products = products.assign(one=1, x=noise[0], second=products["cost_shifter"] ** 3 + noise[1], third=noise[2])
    products["partial"] = products["cost_shifter"].where(products["tuna"] == 0)
    products["rare"] = products["price"] == products["price"].min()
    choices = whole.choices.merge(products[["market", "product"]], how="left", indicator=True)
    return helpers.rebuilt(whole, products, choices[(choices["_merge"] == "both") | (choices["product"] == 0)])


def regression_table(fit, panel):
    return fit.second_step.mean_utilities.merge(panel.products.drop(columns=["share", "xi"])).assign(Intercept=1.0)


@pytest.mark.parametrize("cluster", [None, "market"])
@pytest.mark.parametrize("absorb", [None, "product", "C(firm)", "product + market"])
def test_it_equals_linearmodels(panel, absorb, cluster):
    if cluster and absorb == "product + market":
        absorb = "firm"  # linearmodels would count the degrees of freedom of effects that are nested in clusters
    model = hetero.Model(
        "1 + price + x", price="price", instruments="cost_shifter + second", absorb=absorb, cluster=cluster
    )
    fit = hetero.Logit().fit(model, panel)
    table = regression_table(fit, panel)
    groupings = [] if absorb is None else absorb.replace("C(", "").replace(")", "").split(" + ")
    dummies = [pd.get_dummies(table[name], prefix=name, drop_first=True, dtype=float) for name in groupings]
    exogenous = pd.concat([table[["Intercept", "x"]], *dummies], axis=1)
    options = {"cov_type": "clustered", "clusters": table[cluster]} if cluster else {"cov_type": "robust"}
    peer = IV2SLS(table["mean_utility"], exogenous, table["price"], table[["cost_shifter", "second"]])
    peer = peer.fit(debiased=True, **options)

    # With stated shares and no heterogeneity, consumers add no error of their own.
    assert_allclose(fit.coefficients.loc[TERMS, "estimate"], peer.params[TERMS], rtol=1e-9)
    assert_allclose(fit.covariance.loc[TERMS, TERMS], peer.cov.loc[TERMS, TERMS], rtol=1e-5)
    assert_allclose(table["residual"], peer.resids, atol=1e-8)
    first_stage = IV2SLS(table["price"], exogenous.join(table[["cost_shifter", "second"]]), None, None)
    wald = first_stage.fit(debiased=True, **options).wald_test(formula="cost_shifter = second = 0").stat
    assert fit.second_step.first_stage_f == {"price": pytest.approx(wald / 2)}
    if cluster is None:
        kept = 1 - (exogenous.shape[1] - 1) / len(table) if groupings else 1  # what the fixed effects leave
        assert fit.second_step.j_statistic == pytest.approx(kept * peer.wooldridge_overid.stat)
        assert fit.second_step.j_p_value == pytest.approx(chi2.sf(kept * peer.wooldridge_overid.stat, 1))


@pytest.mark.parametrize("estimator", helpers.small_estimators(), ids=helpers.by_name)
def test_every_methods_mean_tastes_are_the_slopes_of_its_mean_utilities(panel, estimator):
    model = hetero.Model(
        "1 + price + tuna + price:x",
        "tuna",
        price="price",
        demographics={"price": "income"},
        instruments="cost_shifter + cost_shifter:x + third",
    )
    with expecting(WEAK_INSTRUMENTS, COARSE_GRID):
        fit = estimator.fit(model, panel)
    table = regression_table(fit, panel)
    table = table.assign(**{"price:x": table["price"] * table["x"], "both": table["cost_shifter"] * table["x"]})
    columns = [
        table[names] for names in (["Intercept", "tuna"], ["price", "price:x"], ["cost_shifter", "both", "third"])
    ]
    peer = IV2SLS(table["mean_utility"], *columns).fit()
    assert_allclose(fit.coefficients["estimate"][peer.params.index], peer.params, rtol=1e-8)
    assert list(fit.second_step.first_stage_f) == ["price", "price:x"]


def test_an_absorbed_term_is_read_from_the_fixed_effects(panel):
    model = hetero.Model("1 + price + tuna", price="price", instruments="cost_shifter", absorb="product + one")
    with pytest.warns(hetero.IdentificationWarning, match="'tuna' comes from only 6 more fixed effects"):
        fit = hetero.Logit().fit(model, panel)
    table, estimates = regression_table(fit, panel), fit.coefficients["estimate"]
    means = (table["mean_utility"] - estimates["price"] * table["price"]).groupby(table["tuna"]).mean()
    assert_allclose(estimates[["Intercept", "tuna"]], [means[0], means[1] - means[0]])
    assert "absorb 'Intercept', 'tuna'" in fit.summary()


def test_rows_without_an_instrument_leave_only_the_second_step(panel):
    products = panel.products
    gappy = helpers.rebuilt(panel, products.assign(cost_shifter=products["cost_shifter"].where(products.index % 4 > 0)))
    with pytest.warns(hetero.DataWarning, match=r"instrument is missing in 41 of the 163 product-markets \(25%\)"):
        fit = hetero.Logit().fit(hetero.Model("1 + price", price="price", instruments="cost_shifter"), gappy)
    table = regression_table(fit, gappy)
    known = table.dropna(subset="cost_shifter")
    peer = IV2SLS(known["mean_utility"], known["Intercept"], known["price"], known["cost_shifter"]).fit()
    assert len(table) == 163
    assert_allclose(fit.coefficients["estimate"], peer.params)


@pytest.mark.parametrize(
    ("changes", "category", "message"),
    [
        ({"instruments": "third"}, hetero.IdentificationWarning, "weak for 'price': the first-stage F is"),
        ({"instruments": "cost_shifter + xi"}, hetero.IdentificationWarning, "instruments disagree"),
        ({"instruments": "rare"}, hetero.IdentificationWarning, "weak for 'price'"),
        ({"utility": "price", "instruments": "cost"}, hetero.IdentificationWarning, "no constant"),
        ({"cluster": "firm"}, hetero.IdentificationWarning, "only 8 clusters"),
    ],
)
def test_doubtful_instruments_warn(panel, changes, category, message):
    model = hetero.Model(price="price", **{"utility": "1 + price", "instruments": "cost_shifter"} | changes)
    with pytest.warns(category, match=message):
        hetero.Logit().fit(model, panel)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"utility": "1 + price + price:x"}, "'price', 'price:x' all involve price, so they need at least 2"),
        (
            {"instruments": "cost_shifter + I(2 * cost_shifter)"},
            r"'I\(2 \* cost_shifter\)' is collinear with 'cost_shifter'",
        ),
        ({"instruments": "x"}, "instrument 'x' is collinear with 'x'.*their own instruments"),
        ({"instruments": "size", "absorb": "product"}, "'size' does not vary once the fixed effects"),
        ({"absorb": "product:market"}, "fixed effects absorb 'price'"),
        ({"instruments": "cost_shiftr"}, "needs a column 'cost_shiftr'. Did you mean 'cost_shifter'"),
        ({"utility": "1 + price + tuna", "instruments": "partial"}, "every instrument, 'tuna' is zero or collinear"),
        ({"absorb": "brand"}, "absorb needs a column 'brand'"),
        ({"absorb": "log(size)"}, "absorb takes columns of ids"),
        ({"cluster": "firm + market"}, "cluster takes one grouping"),
        ({"instruments": "log(price)"}, "cannot use 'price'"),
        ({"price": None}, "name its column"),
        ({"instruments": None, "absorb": "product"}, "needs instruments"),
    ],
)
def test_unusable_instruments_are_named(panel, changes, message):
    model = hetero.Model("1 + price + x", price="price", instruments="cost_shifter")
    with pytest.raises(ValueError, match=message):
        hetero.Logit().fit(dataclasses.replace(model, **changes), panel)
