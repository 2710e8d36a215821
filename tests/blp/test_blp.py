import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

import hetero
from hetero import micro
from hetero.blp.criterion import Criterion
from hetero.share_inversion import solver as inversion
from tests import helpers
from tests.blp import markets
from tests.blp.markets import MODEL, PLAIN
from tests.helpers import OVERIDENTIFIED, ZERO_SPREAD, expecting

TABLES = markets.tables()
DATA = hetero.Aggregate(*TABLES)
SMOOTH = markets.tables(markets=60, tastes=markets.only_size, exact=True)[0]
COLUMNS = ["estimate", "std_error", "spread", "spread_std_error"]


@pytest.fixture(scope="module")
def fit():
    return hetero.BLP().fit(MODEL, DATA)


def test_without_demand_shocks_the_truth_comes_back_exactly():
    fit = hetero.BLP().fit(MODEL, hetero.Aggregate(*markets.tables(shocks=0)))
    assert_allclose(fit.parameters["estimate"], [0.5, 0.4, 1], atol=1e-6)
    assert_allclose(fit.coefficients["estimate"][["Intercept", "price", "size:income"]], [-1, -1.5, 0.6], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"draws": 512}, {"nodes": 15, "optimal_instruments": True, "steps": 1}])
def test_our_own_integration_recovers_a_normal_taste(options):
    own = hetero.BLP(**options).fit(PLAIN, hetero.Aggregate(SMOOTH)).coefficients
    assert (np.abs(own["estimate"] - [-1, -1.5, 0.5]) < 2.5 * own["std_error"]).all()
    assert abs(own.loc["size", "spread"] - 1) < 2.5 * own.loc["size", "spread_std_error"] < 0.15


def test_too_few_nodes_are_refined_or_reported():
    def tastes(agents):
        return -1 + 0 * agents["nodes0"], -1.5 + 0 * agents["nodes0"], 2 * agents["nodes0"]

    data = hetero.Aggregate(markets.tables(tastes=tastes, exact=True, shocks=0.02)[0])
    with pytest.warns(hetero.ApproximationWarning, match="With nodes=15 in place of 5"):
        hetero.BLP(nodes=5, steps=1).fit(PLAIN, data)
    fit = hetero.BLP().fit(PLAIN, data)
    assert fit.settings["nodes"] == fit.tuning.query("chosen")["value"].item() > 9
    assert fit.coefficients.loc["size", "spread"] == pytest.approx(2, abs=0.03)


def test_frac_is_two_stage_least_squares_on_the_artificial_regressor():
    frame = SMOOTH.assign(one=1.0)
    inside, bought = (
        own.groupby(frame["market"]).transform("sum") for own in (frame["share"], frame.eval("share * size"))
    )
    frame["artificial"] = (frame["size"] / 2 - bought) * frame["size"]
    regression = IV2SLS(
        np.log(frame["share"] / (1 - inside)),
        frame[["one", "size"]],
        frame[["price", "artificial"]],
        frame.filter(regex=r"z\d"),
    ).fit(cov_type="robust")
    own = hetero.BLP(frac=True, steps=1).fit(PLAIN, hetero.Aggregate(SMOOTH)).coefficients
    assert_allclose(own["estimate"], regression.params[["one", "price", "size"]], rtol=1e-5)
    assert_allclose(own["std_error"], regression.std_errors[["one", "price", "size"]], rtol=1e-5)
    spread, error = own.loc["size", ["spread", "spread_std_error"]]
    assert_allclose([spread**2, 2 * spread * error], [regression.params.iloc[3], regression.std_errors.iloc[3]], 1e-5)


@pytest.mark.parametrize("frac", [False, True])
def test_every_derivative_matches_differences(frac):
    products, agents = markets.tables(markets=5, people=6)
    data = hetero.Aggregate(
        products.rename(columns={"share": "sales"}), agents.query("market == 0").drop(columns="market")
    )
    everyone, pairs = (
        micro.Survey(100, weight="1 + (income > 1)"),
        micro.Survey(50, second_choices="firm", markets=[1, 3]),
    )
    moments = [
        micro.covariance(everyone, "log(price)", "income", 0.1, given="inside"),
        micro.mean(pairs, "income * second.price", 1.0, given="size > 0 and second.inside"),
        micro.Moment("odds", pairs, 1.0, ["inside", "second.inside"], lambda first, second: np.log(first / second)),
        micro.Penetration(
            households=9, category=0.5, brands={0: 0.3}, set_sizes=[0.5, 0.2, 0.1], by="firm", occasions=2
        ),
    ]
    model = dataclasses.replace(MODEL, demographics="income")
    search = hetero.BLP(correlated=True, distributions={"price": "-lognormal"}, moments=moments)._search(
        model, data, None
    )
    criterion = Criterion(
        search.setting, search.setting.first_integration(), search.step, search.plan._replace(frac=frac)
    )
    at = np.random.default_rng(0).normal(0.2, 0.2, search.setting.parameters.size)
    assert_allclose(
        criterion.gaps(at).slopes, helpers.central_differences(lambda x: criterion.gaps(x).values, at), atol=1e-6
    )


@settings(max_examples=4)
@given(seed=st.integers(0, 99), unit=st.sampled_from([0.01, 1000.0]))
@expecting(OVERIDENTIFIED, ZERO_SPREAD)
def test_row_order_ids_and_units_leave_the_fit_unchanged(fit, seed, unit):
    products, agents = (
        own.sample(frac=1, random_state=seed).assign(market=lambda t: "m" + t["market"].astype(str)) for own in TABLES
    )
    data = hetero.Aggregate(
        products.assign(price=unit * products["price"]), agents.assign(weight=unit * agents["weight"])
    )
    other = hetero.BLP().fit(MODEL, data).coefficients[COLUMNS]
    other.loc["price"] *= unit
    assert_allclose(other, fit.coefficients[COLUMNS], rtol=1e-4, atol=1e-6)


def test_an_agents_weight_of_two_is_a_duplicate_and_zero_an_absence():
    agents = TABLES[1].assign(weight=np.arange(len(TABLES[1])) % 3)
    repeated = agents.loc[agents.index.repeat(agents["weight"])].drop(columns="weight")
    first, second = (hetero.BLP().fit(MODEL, hetero.Aggregate(TABLES[0], own)) for own in (agents, repeated))
    assert_allclose(first.coefficients, second.coefficients, atol=1e-6)


def test_minute_shares_a_lone_product_and_an_offset_attribute():
    products = SMOOTH.query("market > 0 or product == 0").copy()
    products["share"] *= np.where(products["market"] == 1, 1e-200, 1.0)
    model = dataclasses.replace(PLAIN, utility="1 + price + size", absorb="market")
    with expecting("fixed effects use up"):
        fit, other = (
            hetero.BLP(steps=1).fit(model, hetero.Aggregate(products.assign(price=price))).coefficients
            for price in (products["price"], 100 * products["price"] + 1e6)
        )
    assert abs(fit.loc["price", "estimate"] + 1.5) < 3 * fit.loc["price", "std_error"] < 0.2
    assert_allclose(100 * other.loc["price"], fit.loc["price"], rtol=1e-4)


def test_nodes_that_are_not_standard_give_the_same_tastes_and_a_warning(fit):
    agents = TABLES[1].assign(nodes1=3 * TABLES[1]["nodes1"] + 1)
    with pytest.warns(hetero.DataWarning, match="nodes are not standard normal"):
        other = hetero.BLP().fit(MODEL, hetero.Aggregate(TABLES[0], agents))
    assert_allclose(other.coefficients[["estimate", "spread"]], fit.coefficients[["estimate", "spread"]], atol=0.07)
    assert other.types["size"].mean() == pytest.approx(other.coefficients.loc["size", "estimate"], abs=0.01)


def test_many_absorbed_effects_warn_unless_they_are_the_clusters():
    model, data = dataclasses.replace(PLAIN, absorb="market"), hetero.Aggregate(SMOOTH)
    used = SMOOTH["market"].nunique() / len(SMOOTH)
    with pytest.warns(hetero.IdentificationWarning, match=f"use up {used:.0%} of the shares"):
        hetero.BLP().fit(model, data)
    assert not hetero.BLP().fit(dataclasses.replace(model, cluster="market"), data).warnings


def test_start_values_may_be_labelled_and_follow_the_order_of_random(fit):
    labelled = hetero.BLP(sigma={"size": 0.9, "price": 0}, pi={"size:income": 0.5}).fit
    reordered = dataclasses.replace(MODEL, random="size + price")
    first, second = labelled(MODEL, DATA), hetero.BLP(sigma=[0.9, 0], pi=[0.5, 0]).fit(reordered, DATA)
    assert first.coefficients.loc["price", "spread"] == 0 < fit.coefficients.loc["price", "spread"]
    assert_allclose(first.coefficients, second.coefficients, atol=1e-6)


def test_absorbed_effects_equal_dummies():
    absorbed, dummies = (
        hetero.BLP(steps=1)
        .fit(dataclasses.replace(MODEL, **own), DATA)
        .coefficients.loc[["price", "size", "size:income"]]
        for own in ({"absorb": "product"}, {"utility": "price + size + C(product)"})
    )
    assert_allclose(absorbed, dummies, rtol=1e-5)


def test_markets_reproduce_the_shares_and_intervals_follow_the_covariance():
    products = SMOOTH.assign(market_size=100 + SMOOTH["market"])
    fit = hetero.BLP().fit(
        PLAIN, hetero.Aggregate(products.assign(sales=products.eval("share * market_size")).drop(columns="share"))
    )
    assert_allclose(fit.market(4).shares, products.query("market == 4")["share"])
    row = fit.markets([2, 4]).merge([0, 1]).table().loc["consumer surplus"]
    assert row["total"] == pytest.approx(206 * row["change"])
    assert row["change_std_error"] == pytest.approx(delta_method(fit, [2, 4], [0, 1]), rel=1e-4)


def delta_method(fit, labels, firms):
    """The standard error of a merger's effect on surplus, from solving it again at other parameters."""
    inference = fit._fitted
    setting, demand, size = inference.setting, inference.demand, len(inference.parameters)

    def effect(full):
        shares, found = demand.inverted(full[:size]), []
        offers = hetero.Panel(setting.tables).products.assign(
            xi=shares.mean_utilities[setting.rows.inside] - setting.terms @ full[size:]
        )
        for label in labels:
            tastes = np.tile(full[size:], (shares.tastes.shape[1], 1))
            tastes[:, setting.parameters.varying] += shares.tastes[label]
            tastes = pd.DataFrame(tastes / setting.encoding.scale, columns=setting.encoding.terms)
            offer = offers[offers["market"] == label].set_index("product")
            offer = offer.assign(**{f"C(product)[{name}]": 1.0 * (offer.index == name) for name in offer.index})
            tastes.columns, offer.columns = (own.columns.str.replace(r"\W", "", regex=True) for own in (tastes, offer))
            found.append(hetero.Market(offer, tastes, demand.agents.weights[label]).merge(firms).surplus_change)
        return np.average(found, weights=demand.agents.occasions[labels])

    slopes = helpers.central_differences(effect, np.concatenate([inference.parameters, inference.linear]), 1e-4)
    return np.sqrt(slopes @ inference.covariance @ slopes)


def test_a_spread_of_zero_is_reported():
    def tastes(agents):
        return -1 + 0 * agents["nodes0"], -1.5 + 0 * agents["nodes0"], 0.5 + 0 * agents["nodes0"]

    data = hetero.Aggregate(markets.tables(seed=1, tastes=tastes, exact=True)[0])
    with pytest.warns(hetero.IdentificationWarning, match="spread of 'size' is estimated at zero"):
        fit = hetero.BLP().fit(PLAIN, data)
    assert fit.converged
    assert fit.coefficients.loc["size", "spread"] == 0
    assert 0.05 < fit.coefficients.loc["size", "spread_std_error"] < 0.5


def test_a_slope_that_shares_cannot_determine_is_reported():
    products, agents = TABLES
    same = agents.assign(rich=agents["market"] % 2)
    model = dataclasses.replace(MODEL, utility="1 + price + size + odd", random=None, demographics={"1": "rich"})
    with pytest.warns(hetero.IdentificationWarning) as caught:
        fit = hetero.BLP(steps=1).fit(model, hetero.Aggregate(products.assign(odd=products["market"] % 2), same))
    assert any("do not determine" in str(own.message) for own in caught)
    assert np.isinf(fit.coefficients.loc[["odd", "Intercept:rich"], "std_error"]).all()
    assert np.isfinite(fit.coefficients.loc["price", "std_error"])


def test_a_distant_minimum_that_fits_as_well_is_reported():
    """Where incomes are symmetric in every market, shares show the size of a slope and not its sign."""
    products, agents = SMOOTH.copy(), []
    for market, offer in SMOOTH.groupby("market"):
        incomes = np.array([-1.0, 1.0]) * (0.5 + market % 3 / 2)
        tastes = np.array([[-1, -1], [-1.5, -1.5], 0.5 + incomes])
        products.loc[offer.index, "share"] = markets.chances(markets.utilities(offer, tastes))[1:].mean(axis=1)
        agents.append(pd.DataFrame({"market": market, "income": incomes}))
    data = hetero.Aggregate(products, pd.concat(agents))
    with pytest.warns(hetero.IdentificationWarning, match="Another minimum fits about as well"):
        fit = hetero.BLP(starts=6).fit(dataclasses.replace(MODEL, random=None), data)
    assert abs(fit.coefficients.loc["size:income", "estimate"]) == pytest.approx(1, abs=0.1)


def test_a_stopped_search_and_a_failed_inversion_never_pass(monkeypatch):
    with pytest.warns(hetero.HeteroWarning) as caught:
        assert not hetero.BLP(max_iterations=1, steps=1, sigma=[3, 3], pi=[0, 2]).fit(MODEL, DATA).converged
    assert isinstance(caught[0].message, hetero.ConvergenceWarning)
    monkeypatch.setattr(inversion.Iterate, "most_iterations", 2)
    with pytest.raises(hetero.ModelError, match="inversion failed in market '0', '1'"):
        hetero.BLP().fit(MODEL, DATA)


def test_the_plain_logit_needs_no_agents_or_instruments():
    fit = hetero.BLP(steps=1).fit(hetero.Model("1 + price + size"), hetero.Aggregate(SMOOTH))
    logit = np.log(SMOOTH["share"] / (1 - SMOOTH.groupby("market")["share"].transform("sum")))
    expected = np.linalg.lstsq(SMOOTH.assign(one=1)[["one", "price", "size"]], logit, rcond=None)[0]
    assert_allclose(fit.coefficients["estimate"], expected)
    assert "First-stage" not in fit.summary()


def test_what_a_fit_to_shares_does_and_does_not_answer(fit):
    assert isinstance(fit, hetero.Fit)
    assert np.isnan(fit.log_likelihood)
    assert "30 markets" in fit.summary() and "GMM objective" in repr(fit)
    assert fit.types["size"] @ fit.types["type_share"] == pytest.approx(
        fit.coefficients.loc["size", "estimate"], abs=0.01
    )
    assert_allclose(np.sqrt(np.diag(fit.covariance)), fit.coefficients["std_error"])
    assert fit.willingness_to_pay().loc["size", "estimate"] > 0
    for refused in (
        lambda: fit.with_covariance("hessian"),
        fit.projection,
        lambda: hetero.simulate(fit, seed=0),
    ):
        with pytest.raises(hetero.ModelError, match="'blp'"):
            refused()
    with pytest.raises(hetero.DataError, match="Only BLP"):
        hetero.CSS().fit(MODEL, DATA)


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({}, {"instruments": "z0 + z1"}, "fewer moments than parameters: 4 from .* Add 2 instrument"),
        ({}, {"instruments": "y*"}, "'y\\*' in instruments stands for numbered columns"),
        ({}, {"random": "1 + price + size"}, "the agents lack 'nodes2'"),
        ({}, {"cluster": "product"}, "7 clusters are too few"),
        ({"steps": 3}, {}, "steps must be 1 or 2"),
        ({"sigma": np.eye(3)}, {}, "sigma needs a row for each of 'price', 'size'"),
        ({"sigma": {"sise": 1}}, {}, "Did you mean 'size'"),
        ({"sigma": [1, np.nan]}, {}, "finite numbers"),
        ({"sigma": [1, 1], "correlated": True}, {}, "Give one of them"),
        ({"pi": [1, 1]}, {}, "pi is not zero for 'price:income'"),
        ({"pi": {"size:incme": 1}}, {}, "Did you mean 'size:income'"),
        ({"distributions": "uniform"}, {}, "no distribution 'uniform'"),
        ({"factors": 2}, {}, "exactly one categorical"),
        ({"nodes": 5, "draws": 5}, {}, "not both"),
        ({"draws": 10**9}, {}, "GB of memory"),
    ],
)
def test_bad_options(options, changes, message):
    with pytest.raises((hetero.ModelError, hetero.DataError), match=message):
        hetero.BLP(**options).fit(dataclasses.replace(MODEL, **changes), DATA)
