import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetero
from hetero.estimators.classes.class_table import Classes
from hetero.estimators.core.integration.shared_points import MovingPoints, MovingWeights
from hetero.estimators.core.integration.taste_distribution import Distribution
from hetero.estimators.core.options import taste_bounds
from hetero.estimators.core.problem import Problem
from hetero.likelihood import blocks as core
from hetero.likelihood import integration_rules as integration
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.maximize import maximize
from hetero.model.traits import Traits
from hetero.own_draws.pattern import Pattern
from tests import helpers

MODEL = hetero.Model("price + size + tuna", "price + size", demographics={"price": "income"})


@pytest.fixture(params=[True, False], ids=["shared", "individual"])
def problem(request, monkeypatch):
    # Tiny limits put these few consumers and types into several blocks and slices.
    for limit, value in {"_BLOCK_NUMBERS": 100, "_SLICE_NUMBERS": 10, "_LEAST_SLICE": 1}.items():
        monkeypatch.setattr(core, limit, value)
    problem = Problem(MODEL, helpers.market_panel(consumers=15))
    problem.likelihood = Likelihood(problem.design, shared=request.param)
    return problem


def check_derivatives(objective, size):
    at = np.random.default_rng(1).normal(scale=0.5, size=size)
    point = objective(at, True)
    assert_allclose(point.gradient, helpers.central_differences(lambda x: objective(x, False).value, at), atol=1e-6)
    assert_allclose(objective(at, False).gradient, point.gradient, atol=1e-10)
    assert_allclose(
        point.curvature, -helpers.central_differences(lambda x: objective(x, False).gradient, at), atol=1e-5
    )


@pytest.mark.parametrize(
    ("shapes", "correlated"),
    [(["normal", "normal"], True), (["-lognormal", "lognormal"], True), (["uniform", "triangular"], False)],
)
def test_parametric_derivatives(problem, shapes, correlated):
    distribution = Distribution(
        problem, shapes, (Pattern.correlated if correlated else Pattern.independent)(len(shapes))
    )
    check_derivatives(MovingPoints(distribution, integration.draws(shapes, 13, 0)).objective, distribution.size)


@pytest.mark.parametrize("correlated", [True, False])
def test_reweighted_derivatives(problem, correlated):
    distribution = Distribution(
        problem, ["-lognormal", "normal"], (Pattern.correlated if correlated else Pattern.independent)(2)
    )
    anchor = np.random.default_rng(1).normal(scale=0.5, size=distribution.size) + 0.05
    check_derivatives(
        MovingWeights(distribution, integration.draws(distribution.shapes, 13, 0), anchor).objective, len(anchor)
    )


@pytest.mark.parametrize("shares", [None, "income + kids"])
def test_latent_class_derivatives(problem, shares):
    classes = Classes(problem, 3, shares and Traits.learn(shares, problem.tables, "shares"))
    check_derivatives(classes.objective(), 4 + 6 + (9 if shares else 3))


@pytest.mark.parametrize("em", [True, False])
def test_the_likelihood_never_falls(problem, em):
    classes = Classes(problem, 3, None)
    bounds = classes.bounds(taste_bounds(problem, None).searched)
    start = np.random.default_rng(2).normal(scale=3, size=13)
    values = [maximize(classes.objective(em), start, bounds, iterations=steps).point.value for steps in range(12)]
    assert np.diff(values).min() > -1e-9
    assert values[-1] > values[0] + 10
