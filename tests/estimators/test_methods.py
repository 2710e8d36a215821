"""Each method reaches the optimum of its own objective, and its options do what they say."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import hetero
from tests import helpers
from tests.helpers import CORRELATED_TASTES, FEW_POINTS, MODEL, NO_FINITE_ESTIMATE, expecting

TERMS = ["price", "size", "tuna"]


@pytest.fixture(scope="module")
def panel():
    return helpers.market_panel(consumers=40, markets=14)


def logs_under(panel, types):
    return helpers.consumer_log_likelihoods(panel, TERMS, lambda _: np.asarray(types, dtype=float))


def weights(panel):
    return panel.consumers["weight"].to_numpy()


@pytest.mark.parametrize(
    "estimator",
    [hetero.Logit(), hetero.HeckmanSinger(types=3), hetero.Parametric(draws=50), hetero.Parametric(nodes=6)],
    ids=helpers.by_name,
)
def test_mixtures_report_their_own_likelihood_and_posterior(panel, estimator):
    with expecting(FEW_POINTS):
        fit = estimator.fit(MODEL, panel)
    joint = logs_under(panel, fit.types[TERMS]) + np.log(fit.types["type_share"].to_numpy())
    assert fit.log_likelihood == pytest.approx(weights(panel) @ logsumexp(joint, axis=1), abs=1e-9)
    assert_allclose(fit.posterior, softmax(joint, axis=1), atol=1e-10)
    assert_allclose(fit.tastes, fit.posterior @ fit.types[TERMS], atol=1e-10)


@pytest.mark.parametrize("groups", [(3, 2), (20, 20)], ids=["joint", "one term at a time"])
def test_no_css_consumer_gains_by_changing_one_membership(panel, groups):
    fit = hetero.CSS(groups=groups, starts=1).fit(MODEL, panel)
    own = helpers.consumer_log_likelihoods(panel, TERMS, lambda i: fit.tastes.loc[[i]].to_numpy())
    assert fit.converged
    assert fit.objective == pytest.approx(weights(panel) @ own[:, 0], abs=1e-9)
    for term, count in zip(["price", "size"], groups, strict=True):
        values = fit.tastes[term].unique()
        assert 1 < len(values) <= count

        def alternatives(i, term=term, values=values):
            return fit.tastes.loc[[i] * len(values)].assign(**{term: values}).to_numpy()

        assert (helpers.consumer_log_likelihoods(panel, TERMS, alternatives) < own + 1e-8).all()


def test_kmeans_groups_are_separate_logits_when_every_term_is_random(panel):
    model = hetero.Model(MODEL.utility, MODEL.utility)
    fit = hetero.StructuralKMeans(groups=2).fit(model, panel)
    assert_allclose(fit.posterior.to_numpy().argmax(axis=1), logs_under(panel, fit.types[TERMS]).argmax(axis=1))
    members = fit.posterior.index[fit.posterior[0] == 1]
    choices, people = (table[table["consumer"].isin(members)] for table in (panel.choices, panel.consumers))
    with helpers.expecting(helpers.FEW_CONSUMERS):
        alone = hetero.Logit().fit(model, hetero.Panel.from_markets(panel.products, choices, people, outside="none"))
    assert_allclose(fit.types.loc[0, TERMS], alone.coefficients["estimate"], atol=1e-5)


GRID = {"price": [-3, -1.5, -1, -0.7, 0.5], "size": [-2.5, 0, 0.5, 1, 3.5]}


def test_fixed_grid_maximises_its_objective(panel):
    fit = hetero.FixedGrid(grid=GRID).fit(MODEL, panel)
    tuna = fit.coefficients.loc["tuna", "estimate"]
    assert len(fit.types) == 25
    assert_allclose(fit.posterior, softmax(logs_under(panel, fit.types[TERMS]), axis=1), atol=1e-10)
    assert fit.score(panel) * (panel.choices.merge(panel.consumers).eval("count * weight").sum()) == pytest.approx(
        fit.objective
    )
    for shift in (-0.01, 0.01):
        held = hetero.FixedGrid(grid=fit.types, fixed={"tuna": tuna + shift}).fit(MODEL, panel)
        assert held.objective < fit.objective
        assert_allclose(held.coefficients.loc["tuna", ["estimate", "std_error"]], [tuna + shift, 0], atol=1e-12)


def test_fixed_grid_warns_of_mass_at_the_edge(panel):
    with pytest.warns(hetero.ApproximationWarning, match="lower edge of the grid for 'price'"):
        fit = hetero.FixedGrid(points=[5, 9], bounds={"price": (-0.5, 1)}).fit(MODEL, panel)
    assert_allclose(np.unique(fit.types["price"]), np.linspace(-0.5, 1, 5))


def test_many_random_terms_get_a_low_discrepancy_grid():
    simulation = hetero.simulate(4, seed=0, consumers=60, markets=20, dimensions=5)
    fit = hetero.FixedGrid().fit(simulation.model, simulation.panel)
    assert fit.types["x5"].nunique() == len(fit.types) > 4000
    assert np.corrcoef(fit.tastes["x5"], simulation.tastes["x5"])[0, 1] > 0.5


@pytest.mark.slow
def test_too_few_draws_are_reported_and_the_default_turns_to_own_draws():
    simulation = hetero.simulate(
        5, seed=0, consumers=200, markets=400, dimensions=1, tastes=[{"mean": [0], "covariance": 4}]
    )
    with pytest.warns(hetero.ApproximationWarning, match="Raise draws"):
        hetero.Parametric(draws=8).fit(simulation.model, simulation.panel)
    simulation = hetero.simulate(5, seed=0, consumers=100, markets=200, dimensions=3)
    with expecting(CORRELATED_TASTES):
        assert hetero.Parametric().fit(simulation.model, simulation.panel).settings["own_draws"]


def test_a_fit_whose_check_fails_grossly_has_not_converged():
    """Long histories make the objective bumpy on few shared points."""
    simulation = hetero.simulate(5, seed=0, consumers=100, markets=300)
    with expecting(FEW_POINTS, "far too coarse"):
        fit = hetero.Parametric(draws=64, distributions="uniform").fit(simulation.model, simulation.panel)
    assert not fit.converged
    assert "far too coarse" in str(fit.warnings[0])


def test_long_histories_give_the_same_estimates_whatever_the_draws():
    simulation = hetero.simulate(4, seed=0, consumers=300, markets=300)
    with expecting(CORRELATED_TASTES):
        fits = [hetero.Parametric(draws=400, seed=seed).fit(simulation.model, simulation.panel) for seed in range(3)]
    for fit in fits:
        assert_allclose(fit.coefficients["estimate"][:2], simulation.tastes.mean()[:2], atol=0.025)
        # Tastes are all but observed, so the mean's error is that of a sample average.
        assert_allclose(fit.coefficients["std_error"][:2], simulation.tastes.sem()[:2], rtol=0.1)


@pytest.mark.parametrize("method", [hetero.CSS, hetero.StructuralKMeans, hetero.PreClustering, hetero.HeckmanSinger])
def test_a_group_that_never_buys_tuna(method):
    def tastes(people, rng):
        return np.column_stack([np.tile([-1, 0.5], (len(people), 1)), np.where(people.index % 2, 2.0, -60.0)])

    panel = helpers.market_panel(markets=40, tastes=tastes)
    model, count = hetero.Model(MODEL.utility, "tuna"), {"types" if method is hetero.HeckmanSinger else "groups": 2}
    with pytest.warns(hetero.IdentificationWarning, match="'tuna' is arbitrary"):
        table = method(**count).fit(model, panel).coefficients
    assert np.isinf(table.loc["tuna", "std_error"])
    assert table.loc["price", "estimate"] == pytest.approx(-1, abs=0.15)
    assert table.loc["price", "std_error"] < 0.1
    bounded = method(**count, bounds={"tuna": (-6, None)}).fit(model, panel)
    assert bounded.types["tuna"].min() == pytest.approx(-6)
    assert np.isfinite(bounded.coefficients.to_numpy()).all()


@pytest.mark.parametrize("method", [hetero.CSS, hetero.StructuralKMeans, hetero.PreClustering])
def test_groups_that_stay_empty_are_reported(method):
    offers, choices, _ = helpers.market_tables(consumers=2, markets=60, tidy=True)
    clones = pd.concat([choices.assign(consumer=choices["consumer"] + f"-{copy}") for copy in range(12)])
    with pytest.warns(hetero.IdentificationWarning, match="stayed empty"):
        fit = method(groups=4).fit(MODEL, hetero.Panel.from_markets(offers, clones, outside="none"))
    assert len(fit.types) == 2
    assert np.isfinite(fit.coefficients.to_numpy()).all()


@pytest.mark.parametrize("estimator", [hetero.FixedGrid(), hetero.CSS(groups=2)], ids=helpers.by_name)
def test_demographics_on_a_random_term(panel, estimator):
    model = hetero.Model(MODEL.utility, MODEL.random, demographics={"price": "income"})
    fit = estimator.fit(model, panel)
    slope = np.polyfit(panel.consumers["income"], fit.tastes["price"], 1, w=np.sqrt(weights(panel)))[0]
    assert fit.coefficients.loc["price:income", "estimate"] == pytest.approx(slope)
    assert fit.objective == pytest.approx(estimator.fit(MODEL, panel).objective, rel=0.01)
    with pytest.warns(hetero.IdentificationWarning, match="'price:income' is not identified"):
        separate = dataclasses.replace(estimator, separate_demographics=True).fit(model, panel)
    assert separate.parameters.loc["separate effect: price:income", "estimate"] != 0


@pytest.mark.parametrize("estimator", helpers.small_estimators(), ids=helpers.by_name)
def test_stopping_early_is_never_called_convergence(panel, estimator):
    with pytest.warns(hetero.HeteroWarning) as caught:
        fit = dataclasses.replace(estimator, max_iterations=1).fit(MODEL, panel)
    assert hetero.ConvergenceWarning in [warning.category for warning in caught]
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit) and "NOT CONVERGED" in fit.summary()


@pytest.mark.parametrize("estimator", helpers.small_estimators(), ids=helpers.by_name)
def test_a_product_that_nobody_chose(estimator):
    offers, choices, people = helpers.market_tables(markets=12, tidy=True)
    panel = hetero.Panel.from_markets(offers, choices.query("product != 'p3'"), people, outside="none")
    with expecting(NO_FINITE_ESTIMATE):
        fit = estimator.fit(hetero.Model("price + size + C(product)", "size"), panel)
    assert not fit.converged
    assert "'C(product)[p3]' has no finite estimate" in str(fit.warnings[0])
    assert np.isinf(fit.coefficients.loc["C(product)[p3]", "std_error"])


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (hetero.CSS(groups=41), "groups=41 is more than the panel's 40 consumers"),
        (hetero.StructuralKMeans(groups=0), "groups must be a whole number"),
        (hetero.PreClustering(groups=2.5), "groups must be a whole number"),
        (hetero.HeckmanSinger(types=99), "types=99 is more than"),
        (hetero.CSS(groups=[2, 2, 2]), "3 values for the random terms price, size"),
        (hetero.CSS(groups={"prize": 2}), "Did you mean 'price'"),
        (hetero.CSS(bounds={"price": (1, -1)}), "low below high"),
        (hetero.FixedGrid(points=10**6), "GB of memory.*fewer points"),
        (hetero.FixedGrid(grid={"price": [0, 1]}), "no values for the random term 'size'"),
        (hetero.FixedGrid(grid=GRID, points=3), "leave points"),
        (hetero.FixedGrid(grid=GRID | {"size": [np.nan]}), "finite numbers for 'size'"),
        (hetero.FixedGrid(fixed={"price": -1}), "not a common coefficient"),
        (hetero.Parametric(draws=10**11), "GB of memory.*fewer draws"),
        (hetero.Parametric(distributions="lognorm"), "Did you mean 'lognormal'"),
        (hetero.Parametric(distributions="uniform", correlated=True), "Only normal and lognormal"),
        (hetero.Parametric(draws=10, nodes=10), "not both"),
        (hetero.PreClustering(moments="choice"), "Did you mean 'choices'"),
    ],
)
def test_bad_options(panel, estimator, message):
    with pytest.raises(hetero.ModelError, match=message):
        estimator.fit(MODEL, panel)


def test_a_method_for_heterogeneity_needs_a_random_term(panel):
    with pytest.raises(hetero.ModelError, match="needs a random term"):
        hetero.CSS().fit(hetero.Model("price"), panel)


def test_estimators_are_frozen_and_check_their_options():
    with pytest.raises(dataclasses.FrozenInstanceError):
        hetero.CSS().groups = 3
    with pytest.raises(hetero.ModelError, match="starts must be"):
        hetero.HeckmanSinger(starts=0)
