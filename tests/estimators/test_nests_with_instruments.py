"""Nests with product-market effects: rho comes from the second step."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import hetero
from experiments.nested_markets import nested_markets
from hetero.estimators import base
from hetero.estimators.core import second_step_shift
from hetero.estimators.core.integration import own_search
from tests import helpers
from tests.helpers import COARSE_GRID, FEW_POINTS, expecting

INSTRUMENTS = "cost + rivals + rival_costs"
PLAIN = hetero.Model("1 + price + size", price="price", instruments=INSTRUMENTS, nests="nest")
MODEL = dataclasses.replace(PLAIN, random="size", demographics={"price": "income"})
SMALL = {"consumers": 40, "markets": 25, "products": 6}
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def panel():
    return nested_markets(2, **SMALL, occasions=3)


@pytest.fixture(scope="module")
def fit(panel):
    return hetero.HeckmanSinger(types=2, starts=1).fit(MODEL, panel)


@pytest.fixture
def settled(monkeypatch):
    """So that differences between fits are not those of the search for rho."""
    monkeypatch.setattr(second_step_shift, "_SETTLED", 1e-5)


def estimates(fit):
    """With standard errors, of the coefficients, the spread and rho."""
    spreads = fit.coefficients.loc[["size"], ["spread", "spread_std_error"]].set_axis(["estimate", "std_error"], axis=1)
    rhos = fit.parameters[fit.parameters.index.str.startswith("rho")]
    return pd.concat([fit.coefficients[["estimate", "std_error"]], spreads.set_axis(["spread"]), rhos])


def berrys_table(panel):
    products = panel.products
    in_market = products.groupby("market", observed=True)["share"].transform("sum")
    in_nest = products.groupby(["market", "nest"], observed=True)["share"].transform("sum")
    return products.assign(odds=np.log(products["share"] / (1 - in_market)), rho=np.log(products["share"] / in_nest))


def test_the_logit_is_berrys_regression(panel):
    fit = hetero.Logit().fit(PLAIN, panel)
    theirs = IV2SLS.from_formula(f"odds ~ 1 + size + [price + rho ~ {INSTRUMENTS}]", berrys_table(panel))
    theirs = theirs.fit(debiased=True)
    ours = estimates(fit).loc[theirs.params.index]
    assert_allclose(ours["estimate"], theirs.params, atol=1e-9)
    assert_allclose(ours["std_error"], theirs.std_errors, rtol=1e-4)
    assert_allclose(fit.second_step.mean_utilities["xi"], theirs.resids, atol=1e-9)
    assert list(fit.second_step.first_stage_f) == ["price", "rho"]


def test_a_rho_for_each_nest_with_fixed_effects_is_blps():
    panel = nested_markets(1, **SMALL | {"markets": 80, "consumers": 5}, rho=(0.3, 0.6))
    each = {"nests": "C(nest)", "instruments": "cost + rivals + rival_costs + nest:rival_costs + nest:rivals"}
    model = dataclasses.replace(PLAIN, utility="price", absorb="product", **each)
    with expecting("only 5 consumer"):
        ours = hetero.Logit().fit(model, panel)
        theirs = hetero.BLP(steps=1).fit(model, hetero.Aggregate.from_panel(panel))
    assert_allclose(ours.coefficients["estimate"], theirs.coefficients["estimate"], atol=1e-5)
    assert_allclose(ours.parameters["estimate"], theirs.parameters["estimate"], atol=1e-5)
    assert_allclose(ours.parameters["std_error"], theirs.parameters["std_error"], rtol=0.02)


@slow
@pytest.mark.parametrize("estimator", helpers.small_estimators(), ids=helpers.by_name)
@expecting(COARSE_GRID, FEW_POINTS, helpers.LOCAL_OPTIMA, "instruments disagree")  # as they should, without the nests
def test_every_estimator_finds_rho_and_at_zero_is_the_logit(estimator, panel):
    fit = estimator.fit(MODEL, panel)
    found = estimates(fit).loc[["price", "rho"]]
    assert fit.converged
    assert (np.abs(found["estimate"] - [-1.5, 0.5]) < 2.5 * found["std_error"]).all()
    assert found.loc["rho", "std_error"] < 0.08
    at_zero = estimator.fit(dataclasses.replace(MODEL, fixed={"rho": 0}), panel)
    logit = estimator.fit(dataclasses.replace(MODEL, nests=None), panel)
    assert_allclose(at_zero.coefficients, logit.coefficients, atol=2e-5)
    assert at_zero.log_likelihood == pytest.approx(logit.log_likelihood, abs=1e-5)


def test_the_estimate_is_the_rho_at_which_the_second_step_is_content(fit, panel):
    """Holding rho there gives the same fit, whose shocks leave nothing to the share within the nest."""
    rho = fit.parameters.loc["rho"]
    held = hetero.HeckmanSinger(types=2, starts=1).fit(
        dataclasses.replace(MODEL, fixed={"rho": rho["estimate"]}), panel
    )
    assert_allclose(held.coefficients["estimate"], fit.coefficients["estimate"], atol=2e-3)
    assert held.coefficients.loc["price", "std_error"] < 0.9 * fit.coefficients.loc["price", "std_error"]
    table = berrys_table(panel).assign(xi=held.second_step.mean_utilities["xi"].to_numpy())
    left = IV2SLS.from_formula(f"xi ~ 1 + size + [price + rho ~ {INSTRUMENTS}]", table).fit().params["rho"]
    assert abs(left) < 0.02 * rho["std_error"]


@pytest.mark.parametrize("fixed", [pytest.param(None, marks=slow), {"size": 0.3}], ids=["free", "a fixed term"])
@pytest.mark.parametrize("store_shares", [True, pytest.param(False, marks=slow)])
def test_consumers_part_of_the_errors_matches_refitting(store_shares, fixed, settled):
    panel = nested_markets(0, **SMALL, occasions=30, store_shares=store_shares)
    model = dataclasses.replace(MODEL, instruments="cost + rival_costs", random=None, fixed=fixed)
    fit = hetero.Logit().fit(model, panel)
    direction, step = np.random.default_rng(0).normal(size=panel.n_consumers), 0.01
    up, down = (
        hetero.Logit().fit(model, helpers.rebuilt(panel, consumers=panel.consumers.assign(weight=1 + move)))
        for move in (step * direction, -step * direction)
    )
    slopes = (up._estimates.values - down._estimates.values)[:5] / (2 * step)
    influence = fit._estimates.on_statistics[:, :5]
    price_and_rho = influence[:, [1, 3]]
    assert_allclose((slopes[[1, 3]] - direction @ price_and_rho) / np.linalg.norm(price_and_rho, axis=0), 0, atol=0.02)


@pytest.mark.parametrize(
    "estimator",
    [hetero.HeckmanSinger(types=2, starts=1), pytest.param(hetero.Parametric(nodes=80), marks=slow)],
    ids=helpers.by_name,
)
def test_an_error_in_rho_moves_every_estimate_as_holding_another_rho_does(estimator, panel, settled):
    fit = estimator.fit(MODEL, panel)
    rho, step = fit.parameters.loc["rho", "estimate"], 1e-3
    up, down = (estimator.fit(dataclasses.replace(MODEL, fixed={"rho": rho + move}), panel) for move in (step, -step))
    slopes = (up._estimates.values - down._estimates.values) / (2 * step)
    by_shift = fit._estimates.by_shift[:, 3]
    # Of the slope on income, and of the spreads. The second step moves the means too.
    assert_allclose(by_shift[4:8] / by_shift[3], slopes[4:8], atol=2e-3, rtol=0.01)
    assert slopes[7] < -0.3


@slow
@expecting("Nobody in the panel bought")
def test_own_draws_give_the_estimates_of_quadrature(monkeypatch):
    panel = nested_markets(0, **SMALL, occasions=2, store_shares=False)
    on_nodes = hetero.Parametric(nodes=80).fit(MODEL, panel)
    shared = estimates(on_nodes)
    monkeypatch.setattr(own_search, "FEWEST_TERMS", 1)
    fit = hetero.Parametric(draws=512).fit(MODEL, panel)
    own = estimates(fit)
    assert fit.settings["own_draws"]
    assert fit.converged
    assert_allclose((own["estimate"] - shared["estimate"]) / shared["std_error"], 0, atol=0.1)
    assert_allclose(own["std_error"], shared["std_error"], rtol=0.03)
    assert_allclose(fit._estimates.by_shift[:9], on_nodes._estimates.by_shift[:9], atol=0.02)


@slow
def test_a_bound_on_tastes_and_rho_are_found_together(panel):
    estimator = hetero.HeckmanSinger(types=2, starts=1, bounds={"size": (-2, 0.4)})
    fit = estimator.fit(MODEL, panel)
    assert fit.converged
    assert fit.types["size"].max() == pytest.approx(0.4)
    assert fit.parameters.loc["rho", "estimate"] == pytest.approx(0.5, abs=0.1)


def test_new_markets_reproduce_their_shares_or_are_forecast(panel):
    is_early = panel.products["market"] < 20
    early = helpers.rebuilt(panel, panel.products[is_early], panel.choices[panel.choices["market"] < 20])
    late = helpers.rebuilt(panel, panel.products[~is_early], panel.choices[panel.choices["market"] >= 20])
    fit = hetero.Logit().fit(MODEL, early)
    renamed = [table.assign(market=table["market"] + 100) for table in (early.products, early.choices)]
    with pytest.warns(hetero.DataWarning, match="is new"):
        again = fit.predict(helpers.rebuilt(early, *renamed))
    assert_allclose(again["probability"], fit.predict(early)["probability"], rtol=1e-9)

    shares = late.products.set_index(["market", "product"])["share"]
    unknown = helpers.rebuilt(late, late.products.drop(columns="share"))
    forecast = fit.predict(unknown).groupby(["market", "product"], observed=True)["probability"].mean()[shares.index]
    assert forecast.sum() == pytest.approx(shares.sum(), rel=0.05)
    with expecting("instruments disagree"):
        at_zero = hetero.Logit().fit(dataclasses.replace(MODEL, fixed={"rho": 0}), early)
        logit = hetero.Logit().fit(dataclasses.replace(MODEL, nests=None), early)
    assert_allclose(at_zero.predict(unknown)["probability"], logit.predict(unknown)["probability"], rtol=1e-6)


@expecting("marginal cost is negative")
def test_a_mergers_figures_and_errors_are_blps(panel):
    fits = hetero.Logit().fit(PLAIN, panel), hetero.BLP(steps=1).fit(PLAIN, hetero.Aggregate.from_panel(panel))
    ours, theirs = (fit.market(0).merge([0, 1]).table().drop("tax revenue") for fit in fits)
    assert_allclose(ours["percent"], theirs["percent"], rtol=1e-5)
    assert_allclose(ours["percent_std_error"], theirs["percent_std_error"], rtol=0.03)


def test_a_saved_fit_keeps_the_error_in_rho(fit, tmp_path):
    fit.save(tmp_path / "fit.hetero")
    loaded = hetero.load(tmp_path / "fit.hetero")
    pd.testing.assert_frame_equal(
        estimates(loaded.with_covariance("hessian")), estimates(fit.with_covariance("hessian"))
    )
    pd.testing.assert_frame_equal(loaded.projection("income"), fit.projection("income"))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"instruments": "cost"}, "needs an instrument beside those of price, which takes 1 more"),
        ({"absorb": "market:nest", "instruments": "cost + cost:size"}, "absorb how often each nest is chosen"),
        ({"absorb": "market", "nests": "1", "instruments": "cost + rivals"}, "absorb how often each nest is chosen"),
    ],
)
def test_a_rho_that_cannot_be_identified_is_refused_with_a_way_out(changes, cause, panel):
    model = dataclasses.replace(PLAIN, **changes)
    with pytest.raises(hetero.ModelError, match=f"estimates 'rho', and here it cannot.*{cause}.*'rho': 0.5"):
        hetero.Logit().fit(model, panel)
    with expecting("instruments disagree", "more fixed effects"):
        assert hetero.Logit().fit(dataclasses.replace(model, fixed={"rho": 0.5}), panel).converged


def test_a_weak_instrument_for_rho_is_named(panel):
    noisy = panel.assign(pd.DataFrame({"noise": np.random.default_rng(0).normal(size=len(panel.products))}))
    with expecting("'rho' is", "weak for 'price'"), pytest.warns(hetero.IdentificationWarning, match="weak for 'rho'"):
        hetero.Logit().fit(dataclasses.replace(PLAIN, instruments="cost + noise"), noisy)


def test_a_rho_below_zero_rests_on_its_bound_and_gives_the_logit():
    panel = nested_markets(0, **SMALL, rho=(-0.3, -0.3))
    with expecting("instruments disagree"):
        with pytest.warns(hetero.IdentificationWarning, match="'rho' is at its bound of 0"):
            fit = hetero.Logit().fit(MODEL, panel)
        logit = hetero.Logit().fit(dataclasses.replace(MODEL, nests=None), panel)
    assert fit.converged
    assert_allclose(fit.coefficients["estimate"], logit.coefficients["estimate"], atol=1e-5)
    assert fit.parameters.loc["rho", "std_error"] > 0.02


def test_a_search_for_rho_that_stops_short_is_not_converged(panel, monkeypatch):
    monkeypatch.setattr(base, "_MOST_ANCHORS", 0)
    with pytest.warns(hetero.ConvergenceWarning, match="No value of 'rho' was found"):
        assert not hetero.HeckmanSinger(types=2, starts=1).fit(MODEL, panel).converged
