"""The chains' kernel, values and derivatives beside those of weighted draws, which other tests tie to quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hetero
from hetero.estimators.core.integration.taste_distribution import Distribution
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.products.rare import product_terms
from hetero.own_draws.chains.approximation import Approximation
from hetero.own_draws.chains.estimates import bridged
from hetero.own_draws.chains.integral import ChainIntegral
from hetero.own_draws.chains.layout import Layout
from hetero.own_draws.chains.panel import PanelChains
from hetero.own_draws.histories import Histories
from hetero.own_draws.integral import Integral
from hetero.own_draws.pattern import Pattern
from tests.shelves import shelves

UTILITY = "price + display + C(product)"
MODELS = {
    "products": hetero.Model(UTILITY, "C(product)", demographics={"price": "income"}),
    "lognormal price": hetero.Model(UTILITY, "price + C(product)", bounds={"price": (None, 0)}),
    "nests": hetero.Model(UTILITY, "C(product)", nests="brand"),
    "habit": hetero.Model(UTILITY + " + last(product)", "C(product)"),
}


def setting(name, consumers=120):
    problem = Problem(MODELS[name], shelves(consumers=consumers, products=6, weeks=12, weighted=True))
    n_random = len(problem.random)
    shapes = ["-lognormal" if term == "price" else "normal" for term in problem.encoding.random_names]
    distribution = Distribution(problem, shapes, Pattern.rotating(n_random, 2))
    parameters = distribution.start(problem.logit, np.linspace(0.5, 1.2, n_random))
    parameters[-2 * n_random :] = 0.4 * np.random.default_rng(0).standard_normal(2 * n_random)
    parameters[problem.encoding.rhos] = 0.3
    return problem, Layout(distribution.normals, problem.size, product_terms(problem)), parameters


@pytest.mark.parametrize("name", ["products", "lognormal price", "habit"])
@pytest.mark.parametrize("size", [1.0, 400.0], ids=["usual", "underflowing"])
def test_the_factored_kernel_equals_the_plain_one(name, size):
    problem = setting(name, 20)[0]
    generator = np.random.default_rng(1)
    design = problem.design._replace(effects=generator.normal(size=len(problem.design.effects)))
    tastes = np.repeat(generator.normal(size=(20, design.n_terms, 1)), 32, axis=2)
    tastes[10:] = tastes[10]  # these share their factors
    tastes[:, problem.random] += generator.normal(size=(20, len(problem.random), 32))
    tastes *= size
    tastes[:, design.is_rule[: design.n_terms]] = 0.2
    consumers = generator.permutation(20)
    found = Histories(design, random=problem.random).logs(consumers, tastes)
    for ours, plain in zip(found, Histories(design).logs(consumers, tastes), strict=True):
        assert_allclose(ours, plain, rtol=1e-9, atol=1e-8)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_an_approximation_states_its_own_covariance_and_volume(seed):
    _, layout, parameters = LAYOUT
    population = layout.at(parameters)
    n_entries, dimensions = population.full.shape
    root = np.random.default_rng(seed).normal(size=(1, n_entries, n_entries))
    normal = Approximation.of(population, root @ root.transpose(0, 2, 1), np.zeros((1, dimensions)))
    matrix = normal.times(np.eye(dimensions)[None], layout.wide)[0]
    first, second = normal.covariance_factors
    assert_allclose(first[0] @ second[0].T + np.diag(normal.scale[0] ** 2), matrix @ matrix.T, atol=1e-12)
    assert_allclose(normal.covariance_times(np.eye(dimensions)[None], layout.wide)[0], matrix @ matrix.T, atol=1e-12)
    assert_allclose(normal.whitened(matrix[None], layout)[0], np.eye(dimensions), atol=1e-10)
    assert_allclose(normal.log_volume[0], np.linalg.slogdet(matrix)[1])


def test_a_bridge_finds_a_constant_that_importance_weights_miss():
    """The approximation is a standard normal, and the posterior five times the density of one around 4."""
    normal = np.random.default_rng(0).standard_normal((2, 200, 500))
    of_posterior, of_approximation = np.log(5) + 4 * (normal + np.array([4.0, 0.0])[:, None, None]) - 8
    assert abs(bridged(of_posterior, of_approximation).mean() - np.log(5)) < 0.05
    assert np.log(np.exp(of_approximation).mean(axis=1)).mean() < np.log(5) - 1


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_chains_give_the_likelihood_and_its_derivatives(name):
    problem, layout, parameters = setting(name)
    integral = Integral(Histories(problem.design), layout.normals, 2048, 0)
    exact, logs = integral.evaluate(parameters, True)
    histories = Histories(problem.design, random=problem.random)
    run = PanelChains(histories, layout, parameters, 0).run(parameters, 64, 32, None)
    weights = problem.design.weights

    assert 0.5 < np.linalg.norm(run.logs - logs) / np.linalg.norm(run.log_errors) < 2
    assert abs(weights @ (run.logs - logs)) < 0.5
    sizes = np.linalg.norm(exact.scores, axis=0)
    gaps = run.scores.mean(axis=0) * weights[:, None] - exact.scores
    assert (np.linalg.norm(gaps, axis=0) < 0.15 * sizes).all()
    assert (np.abs(gaps.sum(axis=0)) < 0.25 * sizes).all()
    of_means = sizes[layout.normals.link.term[layout.normals.row]]
    assert (np.abs(run.curvature.mean(axis=0) - exact.curvature) < 0.1 * np.outer(of_means, of_means)).all()

    def moments(posterior):
        return np.hstack(posterior.taste_moments())

    by_chains = ChainIntegral(histories, layout, 1024, 0).by_consumer(moments, parameters)
    assert np.abs(by_chains - integral.by_consumer(moments, parameters)).mean() < 0.03


LAYOUT = setting("lognormal price", 20)
