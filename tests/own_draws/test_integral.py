"""The integral on own draws, against quadrature and finite differences of it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp, ndtr, roots_hermitenorm, softmax

import hetero
from hetero.compute.compiled import kernel, log
from hetero.compute.threads import serial
from hetero.estimators.core.problem import Problem
from hetero.likelihood.maximize import Bounds
from hetero.own_draws.histories import Histories
from hetero.own_draws.integral import Integral
from hetero.own_draws.normals import Normals
from hetero.own_draws.own_types import OwnTypes
from hetero.own_draws.pattern import Pattern, most_factors
from hetero.own_draws.penalty import Penalty
from tests import helpers

TERMS = ["price", "size", "tuna"]
MODEL = hetero.Model("price + size + tuna", "price + size", demographics={"size": "income", "tuna": "kids"})
OPEN = Bounds.none(2)
CASES = {
    "correlated": (["normal", "normal"], OPEN, Pattern.correlated(2), 1),
    "lognormal": (["-lognormal", "normal"], OPEN, Pattern.correlated(2), 1),
    "compact": (["uniform", "triangular"], OPEN, Pattern.independent(2), 1),
    "mixture": (["bounded", "normal"], Bounds(OPEN.lower, np.array([0.0, np.inf])), Pattern.correlated(2), 2),
}


@pytest.fixture(scope="module")
def problem():
    return Problem(MODEL, helpers.market_panel(consumers=25))


def population(problem, case):
    shapes, bounds, pattern, components = CASES[case]
    normals = Normals.of(problem.design, problem.random, shapes, bounds, pattern, components)
    parameters = np.random.default_rng(0).normal(0, 0.3, normals.size)
    parameters[normals.position[:, 0]] -= 0.5
    parameters[normals.position[:, problem.size : problem.size + 2]] = 0.5, 0.7
    return normals, parameters


def by_quadrature(problem, case):
    """A function from parameters to each consumer's log likelihood and mean tastes, without the product's code."""
    (shapes, _, _, components), design = CASES[case], problem.design
    nodes, weights = roots_hermitenorm(50) if case != "mixture" else (np.linspace(-5.5, 5.5, 61), None)
    weights = softmax(-(nodes**2) / 2) if weights is None else weights / weights.sum()
    z, weights = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1), np.outer(weights, weights).ravel()
    chosen, exposure = design.choices().toarray(), design.exposure().toarray()

    def tastes_of(means, cells):
        if shapes[0] == "uniform":
            centred = 2 * ndtr(z) - 1
            triangular = np.sign(centred[1]) * (1 - np.sqrt(1 - np.abs(centred[1])))
            return means[:, None] + cells[:, None] * [np.sqrt(3) * centred[0], np.sqrt(6) * triangular]
        index = means[:, None] + np.array([[cells[0], 0], [cells[2], cells[1]]]) @ z
        curves = {"normal": index[0], "-lognormal": -np.exp(index[0]), "bounded": -np.logaddexp(0, -8 * index[0]) / 8}
        return np.array([curves[shapes[0]], index[1]])

    def integral(parameters):
        size = problem.size
        random, prior = tastes_of(parameters[:2], parameters[size : size + 3]), weights
        if components == 2:
            random = np.hstack([random, tastes_of(parameters[size + 3 : size + 5], parameters[size + 5 : size + 8])])
            prior = np.outer(softmax([0, parameters[-1]]), weights).ravel()
        types = np.vstack([random, np.full(len(prior), parameters[2])])
        tastes = types + design.demographic_shifts(parameters[:size])[:, :, None]
        utilities = design.attributes @ tastes
        totals = np.log(np.add.reduceat(np.exp(utilities), design.set_starts[:-1], axis=1))
        logs = (chosen[:, None] @ utilities - exposure[:, None] @ totals)[:, 0] + np.log(prior)
        return logsumexp(logs, axis=1), np.einsum("ikm,im->ik", tastes, softmax(logs, axis=1))

    return integral


@pytest.mark.parametrize(
    "case", ["correlated", "lognormal", "compact", pytest.param("mixture", marks=pytest.mark.slow)]
)
def test_the_integral_and_its_derivatives_equal_quadrature(problem, case):
    (normals, parameters), exact, weights = (
        population(problem, case),
        by_quadrature(problem, case),
        problem.design.weights,
    )
    integral = Integral(Histories(problem.design), normals, 16384, seed=0)
    point, logs = integral.evaluate(parameters, True)
    assert_allclose(logs, exact(parameters)[0], atol=4e-3)
    scores = helpers.central_differences(lambda moved: exact(moved)[0], parameters)
    assert_allclose(point.scores / weights[:, None], scores, atol=0.015)
    hessian = helpers.central_differences(lambda moved: integral.evaluate(moved, False)[0].gradient, parameters, 0.01)
    size = np.sqrt(np.abs(np.outer(np.diag(hessian), np.diag(hessian))))
    assert_allclose(point.curvature / size, -hessian / size, atol=0.08 if case == "compact" else 0.02)


@pytest.mark.parametrize("case", CASES)
def test_own_types_have_the_posterior_means_and_follow_them(problem, case):
    (normals, parameters), exact = population(problem, case), by_quadrature(problem, case)
    types = OwnTypes(Integral(Histories(problem.design), normals, 8192, seed=0), parameters)
    assert_allclose(types.tastes.mean(axis=1), exact(parameters)[1], atol=0.01)
    assert case in ("correlated", "compact") or types.tastes[:, :, 0].max() < 0
    moves, growth = types.slopes(slice(None), np.arange(normals.size))
    slopes = (moves + growth[..., None] * types.tastes[:, :, None]).mean(axis=(0, 1))
    expected = helpers.central_differences(lambda moved: exact(moved)[1].mean(axis=0), parameters)
    assert_allclose(slopes.T, expected, atol=0.02)


@given(seed=st.integers(0, 10**6), outside=st.booleans(), size=st.sampled_from([1.0, 400.0]))
@pytest.mark.parametrize("draws", [4, 131])
def test_the_kernel_equals_the_formula(draws, seed, outside, size):
    """Huge tastes put whole choice sets far below the best item of another."""
    panel = helpers.market_panel(outside, seed=seed, consumers=4)
    own = Problem(hetero.Model("price + size + tuna"), panel)
    tastes, everyone = size * np.random.default_rng(seed).normal(size=(4, 3, draws)), np.arange(4)
    by_id = dict(zip(panel.consumers["consumer"], tastes.transpose(0, 2, 1) / own.encoding.scale, strict=True))
    histories = Histories(own.design)
    logs, gradient = histories.logs(everyone, tastes)
    assert_allclose(logs, helpers.consumer_log_likelihoods(panel, TERMS, by_id.get), rtol=1e-10, atol=1e-9)
    by_record = np.exp(helpers.record_log_probabilities(panel, TERMS, by_id.get))
    assert_allclose(histories.probabilities(everyone, tastes)[histories.chosen_offers], by_record, atol=1e-10)
    slopes = helpers.central_differences(lambda move: histories.logs(everyone, tastes + move[:, None])[0], np.zeros(3))
    assert_allclose(gradient, slopes.transpose(0, 2, 1), atol=1e-5)


@kernel
def _logarithms(values):
    return np.array([log(value) for value in values])


def test_the_logarithm_is_exact_to_rounding():
    values = np.concatenate([np.logspace(-300, 300, 2001), 1 + np.linspace(-0.4, 0.5, 2000)])
    assert_allclose(_logarithms(values), np.log(values), rtol=1e-15)


def test_threads_do_not_change_the_result(problem):
    normals, parameters = population(problem, "mixture")
    threaded = Integral(Histories(problem.design), normals, 4096, 0).evaluate(parameters, True)[0]
    with serial():
        alone = Integral(Histories(problem.design), normals, 4096, 0).evaluate(parameters, True)[0]
    assert all(np.array_equal(first, second) for first, second in zip(threaded, alone, strict=True))


@given(seed=st.integers(0, 10**6), factors=st.integers(0, 2), components=st.integers(1, 3))
def test_the_penalty_has_the_derivatives_of_its_value(five_terms, seed, factors, components):
    rng = np.random.default_rng(seed)
    pattern = Pattern.factors(np.cov(rng.normal(size=(5, 9))), factors) if factors else Pattern.correlated(5)
    normals = Normals.of(five_terms.design, five_terms.random, ["normal"] * 5, Bounds.none(5), pattern, components)
    penalty, parameters = Penalty(normals, pattern, five_terms.random, 7.0), rng.normal(0, 0.3, normals.size)
    parameters[penalty.diagonals] = rng.uniform(0.5, 2, len(penalty.diagonals))
    point = penalty(parameters)
    assert_allclose(point.gradient, helpers.central_differences(lambda at: penalty(at).value, parameters), atol=1e-6)
    hessian = helpers.central_differences(lambda at: penalty(at).gradient, parameters)
    assert_allclose(point.curvature, -hessian, atol=1e-6)


@pytest.fixture(scope="module")
def five_terms():
    simulation = hetero.simulate("conjoint", seed=0, consumers=10, dimensions=5)
    return Problem(simulation.model, simulation.panel)


@given(seed=st.integers(0, 10**6), count=st.integers(1, 3))
def test_a_factor_pattern_can_reproduce_a_covariance_with_so_many_factors(seed, count):
    loadings = np.random.default_rng(seed).normal(0, 2, (12, count))
    covariance = loadings @ loadings.T + 2 * np.eye(12)
    pattern = Pattern.factors(covariance, count)
    root = pattern.root(pattern.cells_near(covariance))
    assert len(pattern.rows) == 12 + 12 * count - count * (count - 1) // 2
    assert_allclose(root @ root.T, covariance, atol=0.05)


def test_the_most_factors_leave_no_more_parameters_than_covariances():
    for size in range(1, 60):
        allowed = [
            count for count in range(size) if size * (count + 1) - count * (count - 1) / 2 <= size * (size + 1) / 2
        ]
        assert most_factors(size) == max(allowed)
