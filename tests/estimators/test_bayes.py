"""Hierarchical Bayes: that the chains sample the stated posterior, and that its fit answers as any other does."""

import dataclasses
import json

import arviz
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter
from scipy.special import softmax

import hetero
from hetero.compute.threads import serial
from hetero.estimators.core.problem import Problem
from hetero.estimators.mixed.bayes import state, tiles
from hetero.inference.chain_diagnostics import diagnose
from hetero.own_draws.histories import Histories
from tests import helpers
from tests.helpers import NEGATIVE_COSTS, NO_FINITE_ESTIMATE, UNMIXED_CHAINS, expecting

MODEL = hetero.Model("price + size + tuna", "price + size", price="price", bounds={"price": (None, -0.05)})
TIGHT = {"mean_spread": 1.0, "spread_scale": 1.0}


def sample(model, panel, **options):
    with expecting(UNMIXED_CHAINS):
        return hetero.HierarchicalBayes(**{"components": 1} | options).fit(model, panel)


@pytest.fixture(scope="module")
def panel():
    def tastes(people, rng):
        size = 0.5 + 0.2 * (people["income"] - 5) + rng.normal(0, 0.7, len(people))
        return np.column_stack([-np.exp(rng.normal(0, 0.3, len(people))), size, np.full(len(people), 0.4)])

    offers, choices, people = helpers.market_tables(consumers=200, markets=15, tastes=tastes, tidy=True)
    return hetero.Panel.from_markets(offers.assign(firm=offers["product"]), choices, people, outside="none")


@pytest.fixture(scope="module")
def fit(panel):
    return hetero.HierarchicalBayes().fit(dataclasses.replace(MODEL, demographics="income"), panel)


@pytest.fixture(scope="module")
def by_likelihood(fit, panel):
    with expecting("outside the model's bounds"):
        return hetero.NPMLE(components=1, shrinkage=2).fit(fit.model, panel)


@pytest.fixture
def short_warm_up(monkeypatch):
    """For tests that do not need the chains to mix."""
    monkeypatch.setattr("hetero.estimators.mixed.bayes.chains._WINDOWS", (5, 5, 5))


def test_a_tiny_problem_equals_numerical_integration():
    panel, model = helpers.market_panel(consumers=6, markets=4, tidy=True), hetero.Model("price + size", "size")
    scale, prices, sizes = Problem(model, panel).encoding.scale, np.linspace(-2, 2, 41), np.linspace(-60, 60, 2401)
    types = np.array(np.meshgrid(prices, sizes, indexing="ij")).reshape(2, -1).T / scale
    histories = np.exp(helpers.consumer_log_likelihoods(panel, ["price", "size"], lambda _: types)).reshape(6, 41, -1)
    mean, root = (own.ravel() for own in np.meshgrid(np.linspace(-4, 4, 41), np.arange(0.025, 4.5, 0.05)))
    spread = root**2  # which puts more points near zero
    normals = softmax(-(((sizes[:, None] - mean) / spread) ** 2) / 2, axis=0)
    marginals = histories @ normals + 1e-300
    prior = -(prices[:, None] ** 2 + mean**2) / 2 + stats.t(4).logpdf(spread) + np.log(root)
    posterior = softmax(np.log(marginals).sum(axis=0) + prior)
    values = np.array(np.broadcast_arrays(prices[:, None] / scale[0], mean / scale[1], spread / scale[1]))
    expected = (values * posterior).sum(axis=(1, 2))
    deviation = np.sqrt((values**2 * posterior).sum(axis=(1, 2)) - expected**2)
    tastes = ((histories * sizes) @ normals / marginals * posterior).sum(axis=(1, 2)) / scale[1]

    fit = sample(model, panel, prior=TIGHT, chains=40, draws=400)  # on so few consumers, further chains cost little
    draws = fit.draws[["mean: price", "mean: size", "spread: size"]]
    assert (np.abs(draws.mean() - expected) < 0.06 * deviation).all()
    assert_allclose(draws.std(), deviation, rtol=0.05)
    assert_allclose(fit.tastes["size"], tastes, rtol=0.03, atol=0.03)


@pytest.mark.parametrize("prior", [TIGHT, pytest.param("bayesm", marks=pytest.mark.slow)], ids=["ours", "bayesm"])
@expecting(NO_FINITE_ESTIMATE)
def test_choices_that_say_nothing_leave_the_prior(prior, monkeypatch):
    """Every move then has to get its Jacobian and its prior exactly right."""

    class Silent(Histories):
        def logs(self, consumers, tastes):
            return np.zeros(tastes[:, 0].shape), np.zeros(tastes.shape)

        def curvature(self, consumers, tastes):
            return [np.zeros_like(own) for own in super().curvature(consumers, tastes)]

    monkeypatch.setattr(state, "Histories", Silent)
    monkeypatch.setattr(state.EvenHistories, "of", lambda design: None)
    model = hetero.Model("price + size + tuna", "price + size", demographics={"size": "income"})
    panel, count = helpers.market_panel(consumers=4, markets=2, tidy=True), 100_000
    encoding, rng = Problem(model, panel).encoding, np.random.default_rng(0)
    draws = sample(model, panel, components=2, prior=prior, chains=20, draws=400).draws
    if prior == "bayesm":  # a diagonal entry of an inverse Wishart is an inverse chi-square
        variances = 5 / rng.chisquare(4, (count, 2))
        means, shares, units = rng.normal(0, np.sqrt(100 * variances)), rng.dirichlet([5, 5], count), np.full(4, 0.1)
    else:
        variances = rng.gamma(0.5, 8, (count, 1)) / rng.chisquare(4, (count, 2)) / encoding.scale[0] ** 2
        means, shares = rng.normal(0, 1 / encoding.scale[0], (count, 2)), rng.dirichlet([3, 3], count)
        units = encoding.coefficient_scale
    mean = (shares * means).sum(axis=1)
    expected = {
        "mean: price": mean,
        "spread: price": np.sqrt((shares * (variances + means**2)).sum(axis=1) - mean**2),
        "mean: tuna": rng.normal(0, 1 / units[2], count),
        "mean: size:income": rng.normal(0, 1 / units[3], count),
    }
    for name, own in expected.items():
        assert stats.ks_2samp(draws[name], own).statistic < 0.06, name


@given(seed=st.integers(0, 10**6), memory=st.floats(-0.5, 0.98), length=st.integers(40, 301))
def test_diagnostics_equal_arviz(seed, memory, length):
    assume((3 * length - 1) % 20)  # or a tail's quantile is a draw itself, and rounding decides its side
    rng = np.random.default_rng(seed)
    draws = np.exp(lfilter([1], [1, -memory], rng.normal(size=(3, length, 2)), axis=1) + rng.normal(0, 0.2, (3, 1, 2)))
    for column, (_, own) in enumerate(diagnose(draws, ["a", "b"]).iterrows()):
        one = draws[:, :, column]
        tail = arviz.ess(one, method="tail", prob=(0.05, 0.95))
        assert_allclose(own, [arviz.rhat(one), arviz.ess(one), tail], rtol=1e-6)


@pytest.mark.slow
def test_the_posterior_is_near_the_likelihood_of_a_large_panel(by_likelihood, panel):
    fit = hetero.HierarchicalBayes(draws=1000).fit(by_likelihood.model, panel)  # enough to place the intervals' ends
    ours, theirs = fit.coefficients, by_likelihood.coefficients
    assert fit.converged
    assert fit.settings["components"] == 1
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < 0.4 * theirs["std_error"]).all()
    assert_allclose(ours[["std_error", "lower", "upper"]], theirs[["std_error", "lower", "upper"]], rtol=0.2, atol=0.01)
    assert_allclose(fit.tastes, by_likelihood.tastes, atol=0.12)
    assert_allclose(fit.projection().iloc[:, :2], by_likelihood.projection().iloc[:, :2], rtol=0.2, atol=0.005)
    assert_allclose(fit.willingness_to_pay(), by_likelihood.willingness_to_pay(), rtol=0.15)
    strangers = [frame.assign(consumer="new " + frame["consumer"]) for frame in (panel.choices, panel.consumers)]
    for asked in (panel, helpers.rebuilt(panel, None, *strangers)):
        assert_allclose(*(own.predict(asked)["probability"] for own in (fit, by_likelihood)), atol=0.04)


def test_a_merger_has_intervals_from_the_draws(fit, by_likelihood):
    with expecting(NEGATIVE_COSTS):
        ours, theirs = (
            own.markets(["w0", "w1", "w2"]).merge(["p0", "p1"]).table(by="kids") for own in (fit, by_likelihood)
        )
    rows = ["consumer surplus", "consumer surplus: kids 1", "profit", "price of the earlier basket"]
    columns = ["change", "change_std_error", "percent_lower", "percent_upper"]
    assert_allclose(ours.loc[rows, columns], theirs.loc[rows, columns], rtol=0.3)
    assert (ours.loc[rows, "change_lower"] < ours.loc[rows, "change"]).all()


def test_a_bound_holds_demographics_too(panel):
    model = dataclasses.replace(MODEL, demographics={"size": "income"}, bounds={"size": (0, None)})
    fit = sample(model, panel, draws=50)
    assert fit.types["size"].min() >= 0
    assert hetero.simulate(dataclasses.replace(fit, converged=True), seed=0).tastes["size"].min() >= 0
    assert fit.coefficients.loc["size:income", "lower"] > 0
    assert_allclose(fit.posterior @ fit.types["size"], fit.tastes["size"])


@pytest.mark.slow
def test_weights_act_as_they_do_on_the_likelihood(panel):
    likes = hetero.Parametric().fit(MODEL, panel).tastes["size"].to_numpy()
    weighted = helpers.rebuilt(panel, consumers=panel.consumers.assign(weight=np.where(likes > 0.5, 4.0, 1.0)))
    fit, reference = sample(MODEL, weighted, draws=250), hetero.Parametric(correlated=True).fit(MODEL, weighted)
    own, other = fit.coefficients.loc["size"], reference.coefficients.loc["size"]
    assert other["estimate"] > likes.mean() + 4 * other["std_error"]
    assert own["estimate"] == pytest.approx(other["estimate"], abs=0.4 * other["std_error"])
    assert own["std_error"] == pytest.approx(other["std_error"], rel=0.4)
    assert "pseudo-posterior" in fit.summary()


@pytest.mark.slow
def test_chains_mix_where_a_taste_does_not_vary():
    study = hetero.simulate(
        "conjoint", seed=0, consumers=150, tastes=[{"mean": [1, -1, 0.5], "covariance": [0.5, 0, 0]}]
    )
    fit = sample(study.model, study.panel, max_draws=1500)
    assert fit.converged
    assert fit.coefficients.loc[["x2", "x3"], "spread"].max() < 0.25


@pytest.mark.slow
def test_segments_are_found():
    tastes = [{"share": share, "mean": [mean] * 4, "covariance": 0.1} for share, mean in ((0.6, 1), (0.4, -1))]
    study = hetero.simulate("conjoint", seed=0, consumers=250, occasions=6, tastes=tastes)
    mixture, single = (sample(study.model, study.panel, components=count, draws=150) for count in (None, 1))
    errors = [((own.tastes - study.tastes) ** 2).to_numpy().mean() for own in (mixture, single)]
    assert mixture.settings["components"] == 2
    assert errors[0] < 0.7 * errors[1]


@pytest.mark.slow
@pytest.mark.usefixtures("short_warm_up")
def test_a_tuned_mixture_that_does_not_mix_gives_way_to_one_normal(monkeypatch):
    tastes = [{"share": 0.5, "mean": [mean] * 2, "covariance": 0.1} for mean in (1.5, -1.5)]
    study, verdicts = hetero.simulate("conjoint", seed=0, consumers=150, occasions=8, tastes=tastes), iter([2.0, 1.0])

    def judged(draws, names):
        return pd.DataFrame({"r_hat": next(verdicts), "ess_bulk": 500.0, "ess_tail": 500.0}, names)

    monkeypatch.setattr("hetero.estimators.mixed.hierarchical_bayes.diagnose", judged)
    with pytest.warns(hetero.ApproximationWarning, match="preferred 2 components, but their chains did not mix"):
        fit = hetero.HierarchicalBayes(max_draws=50, progress=False).fit(study.model, study.panel)
    monkeypatch.setattr("hetero.estimators.mixed.hierarchical_bayes.diagnose", diagnose)
    single = sample(study.model, study.panel, components=1, draws=50)
    assert fit.converged and fit.settings["components"] == 1 and list(fit.tuning.query("chosen")["value"]) == [1]
    pd.testing.assert_frame_equal(fit.coefficients, single.coefficients)


@pytest.mark.usefixtures("short_warm_up")
def test_results_depend_on_the_seed_and_not_on_the_threads(panel, monkeypatch):
    monkeypatch.setattr(state, "_WORTH_THREADS", 0)
    monkeypatch.setattr(tiles, "_WORTH_THREADS", 0)
    first = sample(MODEL, panel, draws=20)
    with serial():
        pd.testing.assert_frame_equal(sample(MODEL, panel, draws=20).draws, first.draws, check_exact=True)
    assert not sample(MODEL, panel, draws=20, seed=1).draws.equals(first.draws)


@pytest.mark.usefixtures("short_warm_up")
def test_short_chains_have_not_converged(panel):
    with pytest.warns(hetero.ConvergenceWarning, match="have not mixed .* Raise max_draws"):
        fit = hetero.HierarchicalBayes(components=1, chains=2, max_draws=30).fit(MODEL, panel)
    assert "NOT CONVERGED" in fit.summary()
    assert fit.draws.shape == (60, len(fit.diagnostics))


def test_a_saved_fit_answers_alike_and_exports_to_arviz(fit, panel, tmp_path):
    fit.save(tmp_path / "fit.zip")
    loaded = hetero.load(tmp_path / "fit.zip")
    assert loaded.summary() == fit.summary()
    for answer in (lambda own: own.predict(panel), lambda own: own.market("w0").merge(["p0", "p1"]).table()):
        with expecting(NEGATIVE_COSTS):
            pd.testing.assert_frame_equal(answer(loaded), answer(fit))
    exported = arviz.rhat(loaded.to_arviz())
    assert exported["spread"].sel(term="size").item() == pytest.approx(fit.diagnostics.loc["spread: size", "r_hat"])


@pytest.mark.usefixtures("short_warm_up")
@pytest.mark.slow
def test_the_report_shows_the_chains(panel):
    with expecting(UNMIXED_CHAINS):
        result = hetero.compare(MODEL, panel, [hetero.HierarchicalBayes(components=1, draws=20)], holdout=0)
    report = hetero.Report(result)
    assert "NOT CONVERGED" in report.figures["traces[hb]"].get_suptitle()
    assert "The paths of the chains" in report._html()


def test_instruments_are_refused_and_defaults_leave_it_out(monkeypatch):
    market = helpers.endogenous(dimensions=1)
    with pytest.raises(hetero.ModelError, match="set correction='control', or use another method"):
        hetero.HierarchicalBayes().fit(market.model, market.panel)
    monkeypatch.setattr("hetero.comparison.candidates.DEFAULT_METHODS", ["logit", "hb"])
    with expecting("hb is left out"):
        result = hetero.compare(market.model, market.panel, holdout=0)
    assert list(result.fits) == ["logit"]
    assert "hb is left out" in str(result.warnings[0])


def test_a_monte_carlo_run_that_began_without_it_goes_on_without_it(tmp_path, monkeypatch):
    options = {"consumers": 30, "markets": 8, "dimensions": 1, "workers": 1}
    monkeypatch.setattr("hetero.simulation.monte_carlo.DEFAULT_METHODS", ["logit", "hb"])
    monkeypatch.setattr(hetero.HierarchicalBayes, "fit", lambda _, model, panel: hetero.Logit().fit(model, panel))
    hetero.montecarlo(4, "logit", replications=1, out=tmp_path / "old", **options)
    for folder, methods in (("old", ["logit"]), ("new", ["logit", "hb"])):
        hetero.montecarlo(4, replications=1, out=tmp_path / folder, **options)
        assert list(json.loads((tmp_path / folder / "design.json").read_text())["methods"]) == methods


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "flat"}, "prior must be"),
        ({"prior": {"spreadscale": 1}}, "spread_scale"),
        ({"prior": {"degrees": 0}}, "degrees must be"),
        ({"draws": 3}, "draws"),
        ({"components": 500}, "200 consumers"),
        ({"chains": 10**8}, "fewer chains"),
    ],
)
def test_bad_options_are_named(panel, options, message):
    with pytest.raises(hetero.ModelError, match=message):
        hetero.HierarchicalBayes(**options).fit(MODEL, panel)


def test_other_kinds_of_errors_are_refused(fit):
    for ask in (lambda: fit.with_covariance("hessian"), lambda: hetero.bootstrap(fit)):
        with pytest.raises(hetero.ModelError, match="posterior's"):
            ask()
