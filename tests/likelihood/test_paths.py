"""Both paths against a plain transcription of the likelihood, and against finite differences."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

import hetero
from hetero.compute.compiled import exp, kernel
from hetero.compute.threads import serial
from hetero.estimators.core.problem import Problem
from hetero.likelihood import blocks as core
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.predictive import predictive_objective
from hetero.likelihood.type_table import Table
from tests import helpers

TERMS = ["price", "size", "tuna"]
DEMOGRAPHICS = {"price": "income + kids", "tuna": "kids"}
both_paths = pytest.mark.parametrize("shared", [True, False], ids=["shared", "individual"])
with_and_without = pytest.mark.parametrize("demographics", [False, True], ids=["plain", "demographics"])


class Case:
    def __init__(self, shared, demographics, seed=0, n_types=5, size=1.0, **options):
        self.panel = helpers.market_panel(seed=seed, **{"consumers": 9, "markets": 6} | options)
        problem = Problem(
            hetero.Model(" + ".join(TERMS), demographics=DEMOGRAPHICS if demographics else None), self.panel
        )
        self.likelihood = Likelihood(problem.design, shared=shared)
        self.rng = np.random.default_rng(seed)
        self.raw = size * self.rng.normal(size=(n_types, problem.size))
        self.raw[:, 2:] = self.raw[0, 2:]
        self.types = self.raw * problem.encoding.coefficient_scale
        self.table = Table.rigid(self.types, problem.size)
        self.scale, self.weights = problem.encoding.scale, problem.design.weights
        people = self.panel.consumers.set_index("consumer")
        self.traits = people[["income", "kids"]] - np.average(people[["income", "kids"]], 0, people["weight"])

    def tastes(self, consumer):
        tastes = self.raw[:, :3].copy()
        if self.raw.shape[1] > 3:
            income, kids = self.traits.loc[consumer]
            tastes[:, 0] += self.raw[:, 3] * income + self.raw[:, 4] * kids
            tastes[:, 2] += self.raw[:, 5] * kids
        return tastes

    def expected_logs(self):
        return helpers.consumer_log_likelihoods(self.panel, TERMS, self.tastes)

    def summed(self, function, shift=0.0):
        return sum(part for _, part in self.likelihood.map(function, self.types + shift, "scores"))


@both_paths
@given(seed=st.integers(0, 10**6), demographics=st.booleans(), outside=st.booleans(), n_types=st.integers(1, 35))
def test_log_likelihood_equals_the_transcription(shared, seed, demographics, outside, n_types):
    case = Case(shared, demographics, seed, n_types, outside=outside)
    assert_allclose(case.likelihood.log_likelihoods(case.types), case.expected_logs(), rtol=0, atol=1e-10)


@both_paths
@with_and_without
def test_utilities_in_the_thousands(shared, demographics):
    case = Case(shared, demographics, size=700.0)
    assert_allclose(case.likelihood.log_likelihoods(case.types), case.expected_logs(), rtol=1e-12, atol=1e-9)


@both_paths
def test_long_histories_do_not_underflow(shared):
    case = Case(shared, False, consumers=2, markets=600, tidy=True)
    assert case.expected_logs().max() < -750
    assert_allclose(case.likelihood.log_likelihoods(case.types), case.expected_logs(), rtol=1e-13)


@both_paths
@with_and_without
def test_offsets_add_to_each_consumers_tastes(shared, demographics):
    case = Case(shared, demographics)
    offsets = pd.DataFrame(case.rng.integers(-1, 2, (9, 3)) * [0.7, 0, 0.3], case.traits.index)
    expected = helpers.consumer_log_likelihoods(case.panel, TERMS, lambda i: case.tastes(i) + offsets.loc[i].to_numpy())
    assert_allclose(case.likelihood.log_likelihoods(case.types, offsets.to_numpy() * case.scale), expected, atol=1e-10)


@both_paths
@with_and_without
@pytest.mark.parametrize("size", [1.0, 150.0])
def test_derivatives_match_finite_differences(shared, demographics, size):
    case = Case(shared, demographics, size=size)
    weights, origin = case.rng.random((9, 5)), np.zeros(case.types.shape[1])
    scores = case.likelihood.gather(case.likelihood.map(lambda _, at: at.scores, case.types, "scores"))
    numeric = helpers.central_differences(lambda shift: case.likelihood.log_likelihoods(case.types + shift), origin)
    assert_allclose(scores.transpose(0, 2, 1), numeric, atol=1e-6)

    def gradient(shift):
        return case.summed(lambda block, at: at.gradient(weights[block.consumers]), shift).T

    assert_allclose(gradient(origin), np.einsum("iqm,im->mq", scores, weights), atol=1e-10)
    information = case.summed(lambda block, at: at.information(weights[block.consumers]))
    assert_allclose(information, -helpers.central_differences(gradient, origin), atol=1e-6)


@given(seed=st.integers(0, 10**6), n_types=st.integers(1, 50), markets=st.integers(1, 90))
def test_the_paths_agree_over_several_tiles_and_stretches(seed, n_types, markets):
    def derivatives(shared):
        case = Case(shared, True, seed, n_types, markets=markets + 5)
        weights, point = case.rng.random((9, n_types)), predictive_objective(case.likelihood, case.table, True)
        return (
            case.likelihood.gather(case.likelihood.map(lambda _, at: at.scores, case.types, "scores")),
            case.summed(lambda block, at: at.information(weights[block.consumers])),
            point.value,
            point.gradient,
            point.scores,
        )

    for shared, individual in zip(derivatives(True), derivatives(False), strict=True):
        assert_allclose(individual, shared, rtol=1e-9, atol=1e-8)


@both_paths
@with_and_without
def test_fixed_grid_objective_is_equation_five(shared, demographics):
    case = Case(shared, demographics)
    choices = case.panel.choices
    consumer = case.traits.index.get_indexer(choices["consumer"])

    def by_consumer(shift):
        saved = case.raw.copy()
        case.raw += shift * saved[0] / case.types[0]
        posterior = softmax(case.expected_logs(), axis=1)
        probabilities = np.exp(helpers.record_log_probabilities(case.panel, TERMS, case.tastes))
        case.raw = saved
        logs = np.log((posterior[consumer] * probabilities).sum(axis=1))
        return case.weights * np.bincount(consumer, choices["count"] * logs)

    origin = np.zeros(case.types.shape[1])
    numeric = helpers.central_differences(by_consumer, origin)
    quick, full = (predictive_objective(case.likelihood, case.table, scores) for scores in (False, True))
    assert_allclose([quick.value, full.value], by_consumer(origin).sum(), rtol=0, atol=1e-10)
    assert_allclose(quick.gradient, numeric.sum(axis=0), atol=1e-6)
    assert_allclose(full.scores, numeric, atol=1e-6)


@both_paths
@with_and_without
def test_fixed_grid_gradient_follows_types_that_move_apart_and_their_prior(shared, demographics):
    case = Case(shared, demographics, n_types=19)
    size = case.types.shape[1] + 2
    table = Table(
        case.types,
        random=np.arange(2),
        jacobian=case.rng.normal(size=(2, 19, size)),
        log_prior=case.rng.normal(size=(1, 19)),
        prior_jacobian=case.rng.normal(size=(19, size)),
    )
    numeric = helpers.central_differences(
        lambda step: predictive_objective(case.likelihood, table.moved(step), False).value, np.zeros(size)
    )
    assert_allclose(predictive_objective(case.likelihood, table, False).gradient, numeric, atol=1e-6)


@with_and_without
def test_assigned_types_agree_with_the_transcription(demographics):
    case = Case(None, demographics)
    group = np.arange(9) % 5
    parameter = np.arange(case.types.size).reshape(case.types.shape)[group]
    start = case.types.ravel()
    objective = case.likelihood.assigned_objective(group, parameter)
    point = objective(start, True)
    assert_allclose(point.value, case.weights @ case.expected_logs()[np.arange(9), group], rtol=0, atol=1e-10)
    assert_allclose(point.gradient, helpers.central_differences(lambda x: objective(x, True).value, start), atol=1e-6)
    numeric = helpers.central_differences(lambda x: objective(x, True).gradient, start)
    assert_allclose(point.curvature, -numeric, atol=1e-6)
    scores = case.likelihood.assigned_objective(group, parameter, with_scores=True)(start, True).scores
    assert_allclose(scores.sum(axis=0), point.gradient, atol=1e-10)


@both_paths
def test_blocks_and_threads_change_nothing(shared, monkeypatch):
    whole = Case(shared, True)
    expected = predictive_objective(whole.likelihood, whole.table, True)
    monkeypatch.setattr(core, "_BLOCK_NUMBERS", 100)
    cut = Case(shared, True)
    assert len(cut.likelihood.map(lambda *_: None, cut.types, "scores")) > 2
    threaded = predictive_objective(cut.likelihood, cut.table, True)
    with serial():
        assert predictive_objective(cut.likelihood, cut.table, True).value == threaded.value
    assert_allclose(threaded.scores, expected.scores, atol=1e-12)


def test_exponential_is_accurate_to_rounding():
    arguments = np.concatenate([np.linspace(-708, 708, 5001), np.random.default_rng(0).normal(size=5000)])
    assert_allclose([exp(x) for x in arguments], np.exp(arguments), rtol=4.5e-16)


def test_identical_choice_sets_of_a_long_table_are_merged():
    frame = helpers.long_table(*helpers.market_tables(markets=6))
    panel = hetero.Panel.from_long(frame, **helpers.LONG, outside=True)
    assert panel.n_markets > 300
    assert Problem(helpers.MODEL, panel).design.n_sets == 6


def test_a_kernel_compiles_where_no_cache_can_be_written():
    names = {}
    exec("def double(x):\n    return 2 * x", names)  # with no source file, numba finds no place for a cache
    assert kernel(names["double"])(2.0) == 4.0


@both_paths
def test_best_types_are_the_transcriptions_and_ties_stay(shared):
    case = Case(shared, False, consumers=30)
    best, twice = case.expected_logs().argmax(axis=1), np.vstack([case.types, case.types])
    assert len(set(best)) > 1
    assert (case.likelihood.best_types(case.types, np.zeros(30, dtype=int)) == best).all()
    assert (case.likelihood.best_types(twice, best + len(case.types)) == best + len(case.types)).all()


def test_a_balanced_panel_equals_the_transcription():
    simulation = hetero.simulate(4, seed=0, consumers=12, markets=5)
    problem, tastes = Problem(simulation.model, simulation.panel), np.random.default_rng(0).normal(size=(4, 3))
    expected = helpers.consumer_log_likelihoods(simulation.panel, ["x1", "x2", "price"], lambda _: tastes)
    logs = Likelihood(problem.design, shared=True).log_likelihoods(tastes * problem.encoding.scale)
    assert_allclose(logs, expected, rtol=0, atol=1e-10)
