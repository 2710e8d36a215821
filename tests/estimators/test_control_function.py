"""A control function, against two stages made by hand."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

import hetero
from tests import helpers
from tests.helpers import expecting
from tests.shared_shocks import markets

TERMS = "1 + price + size"
MODEL = hetero.Model(TERMS, price="price", instruments="cost", correction="control")
MIXED = dataclasses.replace(MODEL, random="size")
RESIDUAL = "residual(price)"
SURPLUS = "consumer surplus"
ROUTINE = helpers.COARSE_GRID, helpers.GRID_EDGE, helpers.FEW_POINTS, helpers.ARBITRARY_MOMENTS, helpers.RIGID_GRID


def residuals(products, column="price", regressors=("size", "cost"), weights=1.0):
    x = np.column_stack([np.ones(len(products)), products[list(regressors)]])
    root = np.sqrt(np.broadcast_to(weights, len(x)))
    return products[column] - x @ np.linalg.lstsq(x * root[:, None], products[column] * root, rcond=None)[0]


def by_hand(model, panel):
    """The model and the panel with the residual as an ordinary column."""
    plain = dataclasses.replace(model, utility=f"{model.utility} + v", instruments=None, correction="inversion")
    return plain, panel.assign(residuals(panel.products).to_frame("v"))


def as_long(panel):
    """Without an outside good."""
    table = helpers.long_table(panel.products.assign(market=lambda own: own["market"].astype(str)), *_rest(panel))
    return hetero.Panel.from_long(table, **helpers.LONG)


def _rest(panel):
    choices = panel.choices.assign(market=lambda own: own["market"].astype(str))
    return choices, panel.consumers[["consumer"]]


@pytest.fixture(scope="module")
def panel():
    return markets()


@pytest.fixture(scope="module")
def fit(panel):
    return hetero.Logit().fit(MODEL, panel)


@pytest.mark.parametrize("estimator", helpers.small_estimators(), ids=helpers.by_name)
def test_every_method_equals_two_stages_by_hand(estimator, panel, tmp_path):
    with expecting(*ROUTINE):
        found = estimator.fit(MIXED, panel)
        expected = estimator.fit(*by_hand(MIXED, panel))
    assert_allclose(found.coefficients["estimate"], expected.coefficients["estimate"], atol=1e-6)
    errors = [own.coefficients.loc["price", "std_error"] for own in (found, expected)]
    assert errors[0] > errors[1]

    mergers = [own.market(3).merge([1, 2]).table().loc[SURPLUS] for own in (found, expected)]
    assert_allclose(mergers[0]["percent"], mergers[1]["percent"], rtol=1e-4)

    found.save(tmp_path / "fit.zip")
    again = hetero.load(tmp_path / "fit.zip")
    assert again.summary() == found.summary()
    assert_allclose(again.market(3).merge([1, 2]).table().loc[SURPLUS], mergers[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"nests": "nest"},
        {"utility": f"{TERMS} + last(product)"},
        {"scale": "income"},
        {"demographics": {"price": "income"}},
        {"fixed": {"size": 0.3}},
        {"random": "price", "bounds": {"price": (None, -0.2)}},
        {"random": "1 + price + size"},
    ],
    ids=lambda options: " ".join(options),
)
def test_it_works_with_the_other_options(options, panel):
    model = dataclasses.replace(MIXED, **options)
    with expecting(helpers.ZERO_SPREAD, helpers.ON_A_BOUND, "Surplus is undefined", "rho"):
        found = hetero.Parametric(draws=64 if len(model.random) < 6 else None).fit(model, panel)
        expected = hetero.Parametric(draws=64 if len(model.random) < 6 else None).fit(*by_hand(model, panel))
        elasticities = [own.elasticities(intervals=True).iloc[0] for own in (found, expected)]
        profit = [own.market(20).merge([1, 2]).table().loc["profit"] for own in (found, expected)]
    assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-4)
    assert_allclose(found.coefficients.loc["price", "estimate"], expected.coefficients.loc["price", "estimate"], 1e-4)
    assert_allclose(elasticities[0]["estimate"], elasticities[1]["estimate"], rtol=1e-3)
    assert elasticities[1]["std_error"] < elasticities[0]["std_error"] < 1
    assert_allclose(profit[0]["change"], profit[1]["change"], rtol=1e-2)
    assert np.isfinite(profit[0]["change_std_error"])


@pytest.mark.slow
def test_hierarchical_bayes_has_the_errors_of_the_likelihood(panel):
    sampled = hetero.HierarchicalBayes(components=1, progress=False).fit(MIXED, panel)
    expected = hetero.Parametric().fit(MIXED, panel)
    found, wanted = (own.coefficients.loc["price"] for own in (sampled, expected))
    assert abs(found["estimate"] - wanted["estimate"]) < 0.3 * wanted["std_error"]
    assert_allclose(found["std_error"], wanted["std_error"], rtol=0.15)
    errors = [own.market(3).merge([1, 2]).table().loc[SURPLUS, "percent_std_error"] for own in (sampled, expected)]
    assert_allclose(*errors, rtol=0.25)


def test_errors_equal_a_sandwich_of_both_stages_moments():
    """Each consumer chooses once, so markets are the only clusters."""
    panel = markets(consumers=150, count=120, spread=0)
    choices = panel.choices.assign(consumer=lambda own: np.arange(len(own)))
    fit = hetero.Logit().fit(MODEL, hetero.Panel.from_markets(panel.products, choices, outside=0))
    products = panel.products
    bought = pd.crosstab(choices["market"], choices["product"]).to_numpy()[:, 1:]
    z = np.column_stack([np.ones(len(products)), products[["size", "cost"]]])

    def moments(values):
        v = products["price"].to_numpy() - z @ values[4:]
        x = np.column_stack([np.ones(len(v)), products[["price", "size"]], v]).reshape(120, 4, 4)
        chances = softmax(np.pad(x @ values[:4], ((0, 0), (0, 1))), axis=1)[:, :4]
        scores = np.einsum("tj,tjk->tk", bought - 150 * chances, x)
        return np.hstack([scores, (z * v[:, None]).reshape(120, 4, 3).sum(axis=1)])

    at = np.r_[fit.coefficients["estimate"], np.linalg.lstsq(z, products["price"], rcond=None)[0]]
    assert_allclose(moments(at).sum(axis=0), 0, atol=1e-3)
    influence = moments(at) @ np.linalg.inv(helpers.central_differences(lambda own: moments(own).sum(axis=0), at)).T
    assert_allclose(fit.coefficients["std_error"], np.linalg.norm(influence, axis=0)[:4], rtol=0.03)


def test_the_first_stages_strength_is_linearmodels(panel, fit):
    from linearmodels.iv import IV2SLS

    products = panel.products.assign(one=1.0)
    peer = IV2SLS(products["price"], products[["one", "size", "cost"]], None, None)
    peer = peer.fit(cov_type="clustered", clusters=products["market"], debiased=True)
    assert_allclose(fit.second_step.first_stage_f["price"], peer.tstats["cost"] ** 2, rtol=0.03)
    assert_allclose(fit.second_step.mean_utilities[RESIDUAL], peer.resids, atol=1e-10)


def test_the_test_of_exogeneity(panel, fit):
    assert fit.second_step.exogeneity_p_value < 1e-6
    assert "Exogeneity: F" in fit.summary()
    assert_allclose(fit.second_step.exogeneity_p_value, fit.significance.loc[RESIDUAL, "p_value"], rtol=1e-6)

    # `noise` has nothing to do with demand, so it is exogenous.
    rng = np.random.default_rng(1)
    noisy = panel.assign(pd.DataFrame({"noise": panel.products["wage"] + rng.normal(size=len(panel.products))}))
    model = hetero.Model("1 + noise + size", price="noise", instruments="wage", correction="control")
    with expecting("price coefficient"):
        assert hetero.Logit().fit(model, noisy).second_step.exogeneity_p_value > 0.05


@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=st.integers(0, 99), unit=st.sampled_from([1e-3, 1.0, 500.0]))
def test_neither_the_layout_nor_the_instruments_unit_matters(seed, unit):
    panel = markets(seed, consumers=25, count=30, outside=False)
    model = dataclasses.replace(MODEL, utility="price + size")
    long = as_long(helpers.rebuilt(panel, panel.products.assign(cost=unit * (panel.products["cost"] + 3))))
    shared, private = (hetero.Logit().fit(model, own) for own in (panel, long))
    assert_allclose(private.coefficients, shared.coefficients, rtol=1e-5, atol=1e-7)
    assert_allclose(private.second_step.first_stage_f["price"], shared.second_step.first_stage_f["price"])


def test_weights_count_as_copies_of_consumers(panel):
    is_twice = panel.consumers["consumer"] < 30
    choices = panel.choices.query("consumer >= 30 or market < 15")
    weighted = helpers.rebuilt(panel, choices=choices, consumers=panel.consumers.assign(weight=1.0 + is_twice))
    copies = choices.query("consumer < 30").assign(consumer=lambda own: own["consumer"] + 1000)
    copied = hetero.Panel.from_markets(panel.products, pd.concat([choices, copies]), outside=0)
    assert_allclose(*(hetero.Logit().fit(MODEL, own).coefficients["estimate"] for own in (weighted, copied)), 1e-6)


def test_the_residual_stays_when_a_price_changes(panel, fit):
    products = panel.products
    dearer = helpers.rebuilt(panel, products.assign(price=products["price"] + 0.5 * (products["product"] == 1)))
    odds = []
    for own in (panel, dearer):
        chances = fit.predict(own).query("consumer == 0 and market == 7").set_index("product")["probability"]
        odds.append(np.log(chances[1] / chances[2]))
    slope = fit.coefficients.loc["price", "estimate"]
    assert_allclose(odds[1] - odds[0], 0.5 * slope)
    shares = fit.market(7).change_prices({1: 0.5}).shares
    assert_allclose(np.log(shares[1] / shares[2]), odds[1])


def test_a_new_product_has_no_residual_unless_it_is_like_another(fit):
    beta = fit.coefficients["estimate"]
    market = fit.market(7)
    new = market.add_product(9, {"price": 2.0, "size": 0.5}, respond=False).market.shares
    assert_allclose(np.log(new[9] / (1 - new.sum())), beta["Intercept"] + 2 * beta["price"] + 0.5 * beta["size"])
    copy = market.add_product(9, {"price": market.prices[2]}, like=2, respond=False).market.shares
    assert_allclose(copy[9], copy[2])


def test_a_new_market_gets_its_residuals_from_the_fitted_first_stage(panel):
    products = panel.products
    early, late = (
        helpers.rebuilt(panel, products.query(rows), panel.choices.query(rows))
        for rows in ("market < 30", "market >= 30")
    )
    fit = hetero.Logit().fit(MODEL, early)
    v = residuals(products, weights=products["market"] < 30)
    utility = np.column_stack([np.ones(len(v)), products[["price", "size"]], v]) @ fit.coefficients["estimate"]
    expected = softmax(np.pad(utility.reshape(-1, 4), ((0, 0), (0, 1))), axis=1)[30:, :4]
    found = fit.predict(late).query("consumer == 0 and product != 0")["probability"]
    assert_allclose(found, expected.ravel())

    with pytest.raises(hetero.DataError, match="is new, so the control function needs its instruments"):
        fit.predict(helpers.rebuilt(late, late.products.drop(columns="cost")))


def test_held_out_scores_are_those_of_a_fit_to_the_earlier_choices(panel):
    comparison = hetero.compare(MODEL, panel, ["logit"], holdout=0.25, progress=False)
    early, late = (
        helpers.rebuilt(panel, panel.products.query(rows), panel.choices.query(rows))
        for rows in ("market < 30", "market >= 30")
    )
    assert_allclose(comparison.table["score"].iloc[0], hetero.Logit().fit(MODEL, early).score(late))


def test_a_second_endogenous_column():
    panel = markets(consumers=200, count=80, spread=0, rival=0.5)
    model = dataclasses.replace(MODEL, utility=f"{TERMS} + ads", instruments="cost + wage", endogenous="price + ads")
    fit = hetero.Logit().fit(model, panel)
    columns = {name: residuals(panel.products, name, ["size", "cost", "wage"]) for name in ("price", "ads")}
    with_both = panel.assign(pd.DataFrame(columns).add_prefix("v_"))
    expected = hetero.Logit().fit(hetero.Model(f"{TERMS} + ads + v_price + v_ads"), with_both)
    assert_allclose(fit.coefficients["estimate"], expected.coefficients["estimate"], atol=1e-7)
    assert list(fit.second_step.first_stage_f) == ["price", "ads"]

    inverted = hetero.Logit().fit(dataclasses.replace(model, correction="inversion"), panel)
    exogenous = hetero.Logit().fit(
        dataclasses.replace(model, endogenous=None, correction="inversion", instruments="cost"), panel
    )
    for own in (fit, inverted):
        assert own.coefficients.loc["ads", "lower"] < 0.5 < own.coefficients.loc["ads", "upper"]
    assert exogenous.coefficients.loc["ads", "lower"] > 0.5


def test_missing_instruments_are_flagged_and_leave_no_bias():
    panel = markets(consumers=100, count=200, spread=0)
    products = panel.products
    holed = helpers.rebuilt(panel, products.assign(cost=products["cost"].mask(products.index % 5 < 2)))
    with pytest.warns(hetero.DataWarning, match="missing in 320 of the 800"):
        price = hetero.Logit().fit(MODEL, holed).coefficients.loc["price"]
    assert price["lower"] < -2 < price["upper"] < -1.7


@pytest.mark.parametrize(
    ("options", "message"),
    [({"instruments": "wage"}, helpers.WEAK_INSTRUMENTS), ({"cluster": "year"}, "only 10 clusters")],
)
def test_doubts(options, message, panel):
    panel = panel.assign((panel.products["market"] // 4).to_frame("year"))
    with pytest.warns(hetero.HeteroWarning, match=message):
        hetero.Logit().fit(dataclasses.replace(MODEL, **options), panel)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correction": "contrl"}, "control"),
        ({"instruments": None}, "needs .*instruments"),
        ({"absorb": "product"}, "Put them into utility"),
        ({"endogenous": "ads"}, "'ads' is not in utility"),
        ({"endogenous": "price:size"}, "endogenous takes columns"),
        ({"utility": f"{TERMS} + ads", "endogenous": "ads"}, "at least 2 instruments"),
        ({"instruments": "cost + I(2 * size)"}, "collinear with"),
        ({"cluster": "consumer"}, "clusters of whole markets"),
        ({"cluster": "product"}, "differs between the products"),
        ({"cluster": "quater"}, "quarter"),
    ],
)
def test_errors(options, message, panel):
    with pytest.raises((hetero.ModelError, hetero.DataError), match=message):
        hetero.Logit().fit(dataclasses.replace(MODEL, **options), panel)


def test_what_takes_no_control_function_says_so(panel, fit):
    with pytest.raises(hetero.ModelError, match="control"):
        hetero.BLP().fit(MODEL, panel)
    with pytest.raises(hetero.ModelError, match="control function"):
        hetero.Parametric(space="wtp").fit(MIXED, panel)
    with pytest.raises(hetero.ModelError, match="not chi-squared"):
        hetero.likelihood_ratio(fit, hetero.Parametric().fit(MIXED, panel))


def test_the_inversions_refusals_name_the_way_out(panel):
    inverting = dataclasses.replace(MODEL, correction="inversion")
    closed = markets(consumers=10, outside=False)
    cases = [(hetero.Logit(), closed), (hetero.Logit(), as_long(closed)), (hetero.HierarchicalBayes(), panel)]
    for estimator, data in cases:
        with pytest.raises((hetero.ModelError, hetero.DataError), match="correction=.control"):
            estimator.fit(dataclasses.replace(inverting, utility="price + size", random="size"), data)


@pytest.mark.parametrize(("further", "options"), [(0.0, {}), (0.3, {}), (0.3, {"nests": "nest"})])
def test_the_spread_of_the_unexplained_shocks_is_recovered(further, options):
    with expecting("rho"):
        fit = hetero.Logit().fit(dataclasses.replace(MODEL, **options), markets(1, 300, 100, further, spread=0))
    assert abs(fit.market(0)._baseline.population.unexplained().spread - further) < 0.06


@pytest.mark.slow
def test_a_merger_in_all_of_the_fits_markets_has_little_error_from_their_shocks():
    """Were those 40 markets a sample of others, the error would be that in one market over the root of 40."""
    fit = hetero.Logit().fit(MODEL, markets(2, 2000, 40, further=0.3, spread=0))

    def error(where):
        return where.merge([1, 2]).table().loc["consumer surplus", "percent_std_error"]

    in_one = np.sqrt(np.mean([error(fit.market(market)) ** 2 for market in range(10)]))
    assert 0.0 < error(fit.markets()) < 0.85 * in_one / np.sqrt(40)


@pytest.mark.slow
def test_the_bootstrap_keeps_the_error_of_the_shared_shocks(panel, fit):
    resampled = hetero.bootstrap(fit, replications=60, workers=1, progress=False)
    assert_allclose(resampled.coefficients["std_error"], fit.coefficients["std_error"], rtol=0.25)
