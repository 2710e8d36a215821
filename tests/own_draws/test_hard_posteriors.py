"""Posteriors that are far from normal, against plain averages over very many draws from the population."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import log_expit, logsumexp, softmax
from scipy.stats import norm, qmc

import hetero
from hetero.compute.threads import serial
from hetero.estimators.core.problem import Problem
from hetero.likelihood.maximize import Bounds
from hetero.own_draws.effort import defended, with_more_draws
from hetero.own_draws.histories import Histories
from hetero.own_draws.integral import Integral
from hetero.own_draws.normals import Normals
from hetero.own_draws.own_types import OwnTypes
from hetero.own_draws.pattern import Pattern
from hetero.own_draws.points import Points
from hetero.own_draws.proposal import Component, Skewed, find_mode
from tests import helpers

PEOPLE, TASKS = 120, 9
TERMS = "cost + time + wait"
MODEL = hetero.Model(TERMS, TERMS, price="cost")
MEANS, SPREADS = np.array([0.3, -0.3, 0.0]), np.array([1.5, 0.8, 1.0])  # of logs
POPULATION = norm.ppf(qmc.Sobol(3, seed=0).random(2**14))


def tastes_of(logs):
    """The first is the log of minus the price coefficient, and the others those of minus the willingness to pay."""
    return -np.exp(logs + logs[:, :1] * [0, 1, 1])


@pytest.fixture(scope="module")
def routes():
    """A panel of choices between two routes, and the attributes of the chosen ones less those of the others."""
    rng = np.random.default_rng(0)
    attributes = rng.normal(size=(PEOPLE, TASKS, 2, 3))
    tastes = tastes_of(MEANS + SPREADS * rng.normal(size=(PEOPLE, 3)))
    utilities = np.einsum("ntjk,nk->ntj", attributes, tastes) + rng.gumbel(size=attributes.shape[:3])
    chosen = utilities == utilities.max(axis=2, keepdims=True)
    person, task, _ = np.indices(chosen.shape).reshape(3, -1)
    table = pd.DataFrame(attributes.reshape(-1, 3), columns=["cost", "time", "wait"])
    table = table.assign(person=person, task=task, chosen=chosen.ravel())
    panel = hetero.Panel.from_long(table, consumer="person", occasion="task", choice="chosen")
    return panel, (attributes[chosen] - attributes[~chosen]).reshape(PEOPLE, TASKS, 3)


def plain_logs(gaps, tastes):
    """(people, draws) log likelihoods of whole histories."""
    return np.array([log_expit(of_person @ tastes.T).sum(axis=0) for of_person in gaps])


def plain_likelihoods(gaps, tastes):
    return logsumexp(plain_logs(gaps, tastes), axis=1) - np.log(len(tastes))


@pytest.fixture(scope="module")
def curved(routes):
    """An integral in willingness-to-pay space, its parameters, and the population's tastes in the data's units."""
    panel, _ = routes
    problem = Problem(MODEL, panel)
    normals = Normals.of(problem.design, problem.random, ["-lognormal"] * 3, Bounds.none(3), Pattern.independent(3))
    normals = normals._replace(link=normals.link._replace(price=0))
    tastes = tastes_of(MEANS + SPREADS * POPULATION) / problem.encoding.scale
    return Integral(Histories(problem.design), normals, 64, seed=0), np.append(MEANS, SPREADS), tastes


def test_the_survey_sees_what_fresh_draws_miss_and_defensive_ones_mend_it(routes, curved):
    integral, parameters, tastes = curved
    exact = plain_likelihoods(routes[1], tastes)
    usual = integral.redrawn(256).evaluate(parameters, False)[1]
    missed = integral.missed(parameters, look=0)
    assert (exact - usual).sum() > 5
    assert np.corrcoef(missed, exact - usual)[0, 1] > 0.5
    mended = defended(integral, parameters, look=0).redrawn(256).evaluate(parameters, False)[1]
    assert abs((exact - mended).sum()) < 0.6


def test_normal_posteriors_get_no_further_draws():
    problem = Problem(hetero.Model("price + size", "price + size"), helpers.market_panel(consumers=40, markets=20))
    normals = Normals.of(problem.design, problem.random, ["normal"] * 2, Bounds.none(2), Pattern.independent(2))
    integral = Integral(Histories(problem.design), normals, 64, seed=0)
    assert defended(integral, np.array([-1.0, 0.5, 0.5, 0.5]), look=0) is integral


def test_consumers_with_different_numbers_of_draws_keep_their_places(routes, curved):
    integral, parameters, tastes = curved
    mixed = integral.redrawn(512, np.resize([4, 1, 2], PEOPLE))
    weights = softmax(plain_logs(routes[1], tastes), axis=1)
    by_consumer = mixed.by_consumer(lambda posterior: posterior.moments(lambda one: one.z)[0], parameters)
    assert_allclose(by_consumer, weights @ POPULATION, atol=0.15)
    means = mixed.redrawn(512).by_consumer(lambda posterior: posterior.taste_moments()[0], parameters)
    assert_allclose(OwnTypes(mixed.redrawn(512), parameters).means, means)
    with serial():
        alone = mixed.redrawn(512).evaluate(parameters, True)[0]
    assert_allclose(mixed.redrawn(512).evaluate(parameters, True)[0].curvature, alone.curvature, rtol=1e-12)


def test_further_draws_go_to_those_who_cause_the_error_or_else_to_all(curved):
    integral = curved[0]
    variances = np.full(PEOPLE, 1e-6)
    assert (with_more_draws(integral, variances).draws == 256).all()
    variances[[3, 50]] = 1.0
    assert np.flatnonzero(with_more_draws(integral, variances).draws > 64).tolist() == [3, 50]


@given(seed=st.integers(0, 10**6), shape=st.sampled_from(["normal", "-lognormal", "bounded"]))
def test_the_usual_proposal_knows_the_density_of_its_own_draws(curved, seed, shape):
    histories = curved[0].histories
    bounds = Bounds(np.full(3, -np.inf), np.array([0.0, np.inf, np.inf]))
    normals = Normals.of(histories.design, np.arange(3), [shape, "normal", "normal"], bounds, Pattern.correlated(3))
    matrix = normals.matrices(np.random.default_rng(seed).normal(0, 0.8, normals.size))[0]
    some = np.arange(5)
    component = Component(histories, normals.link, some, np.tile(matrix[:, 0], (5, 1)), matrix[:, 1:].copy())
    proposal = Skewed(component, find_mode(component, np.zeros((5, 3))))
    z, log_density = proposal.draw(Points.of(PEOPLE, 3, 32, seed))
    assert_allclose(proposal.log_density(z), log_density, atol=1e-6)


@pytest.fixture(scope="module")
def ridge():
    """Long histories settle the sum of an intercept and a lognormal price's term, and little else."""
    rng = np.random.default_rng(0)
    prices = 3 + 0.1 * rng.normal(size=(30, 300))
    buys = rng.random(prices.shape) < 0.3
    person, week = np.indices(prices.shape).reshape(2, -1)
    table = pd.DataFrame({"person": person, "week": week, "price": prices.ravel(), "buys": buys.ravel()})
    with helpers.expecting("one row"):
        panel = hetero.Panel.from_long(table, consumer="person", occasion="week", choice="buys", outside=True)
    problem = Problem(hetero.Model("1 + price", "1 + price"), panel)
    scale = problem.encoding.scale
    normals = Normals.of(
        problem.design, problem.random, ["normal", "-lognormal"], Bounds.none(2), Pattern.independent(2)
    )
    parameters = np.array([2 * scale[0], np.log(scale[1]), 2 * scale[0], 0.6])
    tastes = np.column_stack([2 + 2 * POPULATION[:, 0], -np.exp(0.6 * POPULATION[:, 1])])
    gaps = np.stack([np.ones(prices.shape), prices], axis=2) * np.where(buys, 1, -1)[:, :, None]
    return Histories(problem.design), normals, parameters, plain_likelihoods(gaps[:6], tastes)


def test_draws_follow_the_ridge_between_an_intercept_and_a_lognormal_price(ridge):
    histories, normals, parameters, exact = ridge

    def error(link):
        integral = Integral(histories, normals._replace(link=link), 64, seed=0)
        return np.abs(integral.evaluate(parameters, False)[1][:6] - exact).mean()

    assert error(normals.link) < 0.04 < error(normals.link._replace(is_followed=False)) / 3


def test_a_curves_part_of_the_hessian_is_taken_at_every_draw(ridge, monkeypatch):
    histories, normals, parameters, _ = ridge

    def curvatures():
        integrals = (Integral(histories, normals, 64, seed) for seed in range(8))
        return np.array([integral.evaluate(parameters, True)[0].curvature for integral in integrals])

    controlled = curvatures()
    monkeypatch.setattr("hetero.own_draws.link.Link.plain_curves", [])
    thinned = curvatures()
    monkeypatch.setattr("hetero.own_draws.integral._thinned", lambda draws: 20 * draws)
    at_every_draw = curvatures()
    assert np.linalg.norm(controlled - at_every_draw) < np.linalg.norm(thinned - at_every_draw) / 4


def estimated_likelihood(fit, gaps):
    found = fit.parameters["estimate"]
    means, spreads = (found.filter(like=f"{kind} of log").to_numpy() for kind in ("mean", "spread"))
    return plain_likelihoods(gaps, tastes_of(means + spreads * POPULATION)).sum()


def fitted(panel, **options):
    with helpers.expecting("taken as independent"):
        return hetero.Parametric(space="wtp", distributions="-lognormal", **options).fit(MODEL, panel)


def test_a_fit_in_willingness_to_pay_space_has_the_plain_likelihood_also_once_saved(routes, tmp_path):
    panel, gaps = routes
    with helpers.expecting("in place of 128"):  # so few serve the likelihood, and not always its curvature
        fit = fitted(panel, draws=128)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(estimated_likelihood(fit, gaps), abs=0.1 + 3 * fit.simulation_error)
    assert fit.log_likelihood > plain_likelihoods(gaps, tastes_of(MEANS + SPREADS * POPULATION)).sum()
    assert "needed defensive draws" in " ".join(map(str, fit.notes + fit.warnings))
    fit.save(tmp_path / "fit.zip")
    pd.testing.assert_frame_equal(hetero.load(tmp_path / "fit.zip").predict(panel), fit.predict(panel))


@pytest.mark.slow
def test_seeds_agree_and_the_stated_simulation_error_is_the_real_one(routes):
    panel, gaps = routes
    fits = [fitted(panel, seed=seed) for seed in range(6)]
    errors = np.array([fit.log_likelihood - estimated_likelihood(fit, gaps) for fit in fits])
    assert 0.3 < np.sqrt(np.mean(errors**2)) / np.mean([fit.simulation_error for fit in fits]) < 2.5
    estimates = np.array([fit.parameters["estimate"] / fits[0].parameters["std_error"] for fit in fits])
    assert estimates.std(axis=0).max() < 0.12


def test_a_search_that_runs_out_of_rounds_takes_its_last_step_once(monkeypatch):
    study = hetero.simulate("conjoint", seed=0, consumers=80, dimensions=4)
    monkeypatch.setattr("hetero.estimators.core.integration.own_search._MOST_CHECKS", 1)

    def estimates(wants_more):
        monkeypatch.setattr(
            "hetero.estimators.core.integration.own_search.OwnSearch._is_worth_it", lambda *_: wants_more
        )
        with helpers.expecting("taken as independent|nearly flat"):
            return hetero.Parametric().fit(study.model, study.panel).coefficients

    pd.testing.assert_frame_equal(estimates(True), estimates(False), check_exact=True)
