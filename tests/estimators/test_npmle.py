import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp

import hetero
from hetero.estimators.core.problem import Problem
from hetero.estimators.grids.npmle_support import MovingGrid, Support
from hetero.likelihood.mixture import marginal
from tests import helpers
from tests.helpers import COARSE_GRID, GRID_EDGE, NO_FINITE_ESTIMATE, expecting

TERMS = ["price", "size", "tuna"]
ONE_RANDOM = hetero.Model("price + size + tuna", "size", price="price")


def chosen(fit, option):
    return fit.tuning.query("chosen and option == @option")["value"].iloc[-1]


def assert_little_less_precise(fit, right, columns):
    """Than the fit that knows the distribution's form, which sets the floor."""
    own, floor = fit.coefficients[columns].to_numpy(), right.coefficients[columns].to_numpy()
    assert (own >= 0.97 * floor).all()
    assert (own <= 1.3 * floor).all()


def test_on_a_stated_grid_it_maximises_the_transcribed_likelihood():
    panel, sizes = helpers.market_panel(consumers=25, markets=6), np.linspace(-1.5, 2.5, 6)
    fit = hetero.NPMLE(grid={"size": sizes}, smoothing=0).fit(ONE_RANDOM, panel)
    weights = panel.consumers["weight"].to_numpy()

    def logs(price, tuna):
        types = np.column_stack([np.full(6, price), sizes, np.full(6, tuna)])
        return helpers.consumer_log_likelihoods(panel, TERMS, lambda _: types)

    def best_shares(own):
        found = minimize(lambda odds: -weights @ logsumexp(own + log_softmax(odds), axis=1), np.zeros(6), tol=1e-9)
        return -found.fun, np.exp(log_softmax(found.x))

    common = fit.coefficients.loc[["price", "tuna"], "estimate"].to_numpy()
    value, shares = best_shares(logs(*common))
    assert fit.log_likelihood == pytest.approx(value, abs=1e-4)
    assert fit.coefficients.loc["size", "estimate"] == pytest.approx(shares @ sizes, abs=1e-3)
    assert_allclose(helpers.central_differences(lambda at: best_shares(logs(*at))[0], common, 1e-3), 0, atol=0.02)
    assert fit.tuning.empty
    assert fit.settings == {"types": 6, "smoothing": 0}


def test_the_derivatives_in_coefficients_weights_and_probes_match_differences():
    model = dataclasses.replace(helpers.MODEL, demographics={"price + tuna": "income"})
    problem, rng = Problem(model, helpers.market_panel(consumers=15)), np.random.default_rng(0)
    grid = MovingGrid(problem, rng.normal(size=(30, 2)), np.zeros(problem.size), problem.pooled.drift)
    support = Support.of(grid, np.arange(30), rng.dirichlet(np.ones(30), 3).T, np.array([0.5, 0.3, 0.2])).with_probes()
    at = support.start(rng.normal(scale=0.2, size=problem.size))
    at[problem.size :] += 0.02

    def point(parameters, second_order=False):
        return marginal(problem.likelihood, support.table(parameters), second_order)

    free = np.setdiff1d(np.arange(len(at)), problem.random)
    exact = point(at, True)
    assert support.probes.shape[1] > 2
    assert_allclose(exact.gradient[free], helpers.central_differences(lambda x: point(x).value, at)[free], atol=1e-6)
    hessian = helpers.central_differences(lambda x: point(x).gradient, at)
    assert_allclose(exact.curvature[np.ix_(free, free)], -hessian[np.ix_(free, free)], atol=1e-5)


def test_four_types_are_found_without_smoothing_on_a_grid_that_closes_in_on_them():
    simulation = hetero.simulate(1, seed=0, consumers=300)
    fit = hetero.NPMLE().fit(simulation.model, simulation.panel)
    assert fit.settings["smoothing"] == chosen(fit, "smoothing") == 0
    assert ((fit.tastes - simulation.tastes) ** 2).mean().max() < 0.02
    classes = hetero.HeckmanSinger(types=4, starts=3).fit(simulation.model, simulation.panel)
    assert fit.log_likelihood > classes.log_likelihood
    assert_little_less_precise(fit, classes, ["std_error"])


def test_normal_tastes_get_wide_smoothing_and_the_errors_of_the_right_parametric_model():
    simulation = hetero.simulate(4, seed=0, consumers=300, markets=30)
    fit, right = (
        own.fit(simulation.model, simulation.panel) for own in (hetero.NPMLE(), hetero.Parametric(correlated=True))
    )
    assert fit.settings["smoothing"] >= 0.5
    assert_allclose(fit.coefficients[["estimate", "spread"]], right.coefficients[["estimate", "spread"]], atol=0.05)
    assert_little_less_precise(fit, right, ["std_error", "spread_std_error"])


@pytest.mark.slow
def test_short_histories_leave_no_bias_and_tastes_near_the_oracles():
    result = hetero.montecarlo(5, "npmle", replications=2, markets=10, consumers=600, workers=1, progress=False).table
    assert abs(result.loc[("price", "npmle"), "mean_bias"]) < 0.08
    assert result.loc[("first taste", "npmle"), "mse"] < 1.12 * result.loc[("first taste", "oracle"), "mse"]


def test_the_grid_widens_to_reach_a_far_minority():
    tastes = [{"share": 0.99, "mean": [0.0], "covariance": 0.05}, {"share": 0.01, "mean": [4.0]}]
    simulation = hetero.simulate(4, seed=0, consumers=400, markets=60, tastes=tastes)
    fit, far = hetero.NPMLE().fit(simulation.model, simulation.panel), simulation.tastes["x1"] == 4
    assert chosen(fit, "reach") > fit.tuning.query("option == 'reach'")["value"].iloc[0]
    assert fit.tastes.loc[far, "x1"].mean() == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize(
    ("count", "message"), [(4, "'tuna' moves by up to .* on a wider grid"), (30, "33% of the consumers avoided 'tuna'")]
)
def test_never_buyers_are_reported_and_bounds_settle_them(count, message):
    def tastes(people, rng):
        tuna = np.where(np.arange(90) < count, -40, rng.normal(1, 0.5, 90))
        return np.column_stack([np.tile([-1, 0.5], (90, 1)), tuna])

    panel = helpers.market_panel(consumers=90, markets=20, tidy=True, tastes=tastes)
    model = hetero.Model("price + size + tuna", "tuna")
    with pytest.warns(hetero.IdentificationWarning, match=message):
        hetero.NPMLE().fit(model, panel)
    assert hetero.NPMLE(bounds={"tuna": (-2, None)}).fit(model, panel).types["tuna"].min() == pytest.approx(-2)


@pytest.mark.slow
def test_with_three_terms_and_short_histories_spreads_are_not_overstated():
    tastes = [{"mean": [1, -1, 0.5], "covariance": 0.25}, {"mean": [-1, 0.5, 1.5], "covariance": 0.25}]
    simulation = hetero.simulate(4, seed=0, consumers=300, markets=12, tastes=tastes)
    fit = hetero.NPMLE().fit(simulation.model, simulation.panel)
    assert fit.settings["components"] == 2
    assert (fit.coefficients["spread"] / simulation.tastes.std()).drop("price").mean() == pytest.approx(1, abs=0.06)


def test_five_random_terms():
    simulation = hetero.simulate(4, seed=0, consumers=100, markets=20, dimensions=5)
    fit = hetero.NPMLE().fit(simulation.model, simulation.panel)
    gaps = (fit.coefficients["estimate"] - pd.Series([1, -1, 1, -1, 1, -2], fit.coefficients.index)).abs()
    assert fit.converged
    assert (gaps < 3 * fit.coefficients["std_error"]).all()
    assert (fit.coefficients["std_error"] < 0.2).all()


def test_a_narrow_stated_grid_and_a_stopped_search_are_reported():
    panel = helpers.market_panel(consumers=60, markets=25)
    with pytest.warns(hetero.ApproximationWarning, match="upper edge of the grid for 'size'"):
        hetero.NPMLE(points=15, bounds={"size": (-2, 0.2)}).fit(ONE_RANDOM, panel)
    with pytest.warns(hetero.ConvergenceWarning):
        assert not hetero.NPMLE(smoothing=0, max_iterations=1, points=15).fit(ONE_RANDOM, panel).converged


@pytest.mark.parametrize("smoothing", [-0.1, 2, "auto", True, np.nan])
def test_bad_smoothing(smoothing):
    with pytest.raises(hetero.ModelError, match="smoothing must be a number from 0 to 1"):
        hetero.NPMLE(smoothing=smoothing).fit(ONE_RANDOM, helpers.market_panel())


def test_a_taste_for_a_product_that_nobody_chose_is_infinite():
    offers, choices, people = helpers.market_tables()
    offers = pd.concat([offers.assign(shunned=0), offers.query("product == 'p0'").assign(product="p9", shunned=1)])
    panel = hetero.Panel.from_markets(offers, choices, people, outside="none")
    with expecting(GRID_EDGE, NO_FINITE_ESTIMATE):
        fit = hetero.NPMLE(points=21).fit(hetero.Model("price + shunned", "shunned"), panel)
    assert not fit.converged
    assert fit.coefficients.loc["shunned", "std_error"] == np.inf


def test_a_coarse_grid_a_binding_bound_and_slopes_between_spikes_are_reported():
    panel = helpers.market_panel(consumers=60, markets=12)
    with expecting(COARSE_GRID):
        fit = hetero.NPMLE(points=3, bounds={"size": (-9, 9)}).fit(ONE_RANDOM, panel)
    assert any("coarser than the data" in str(doubt) for doubt in fit.warnings)
    fit = hetero.NPMLE(bounds={"size": (1.0, None)}).fit(ONE_RANDOM, panel)
    assert any("held at a stated bound" in note for note in fit.notes)
    with pytest.warns(hetero.IdentificationWarning, match="'size:income' takes the places of the types as known"):
        hetero.NPMLE(smoothing=0).fit(dataclasses.replace(ONE_RANDOM, demographics={"size": "income"}), panel)
