"""Nests, a scale and habit on every path of the likelihood, against the formula and against finite differences."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hetero
from hetero.estimators.core.problem import Problem
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.parts import parts_of
from hetero.own_draws.histories import Histories
from tests.helpers import central_differences
from tests.likelihood.rule_by_hand import history_logs, nested_panel

TERMS = ["price", "size", "tuna"]
CASES = {
    "one nest": {"nests": "1"},
    "one rho": {"nests": "nest", "demographics": {"price": "income"}},
    "a rho each": {"nests": "C(nest)"},
    "no outside good": {"nests": "C(nest)", "demographics": {"size": "kids"}},
    "scale": {"scale": "late + kids"},
    "everything": {"nests": "C(nest)", "scale": "late + kids", "demographics": {"price": "income"}},
    "habit": {"demographics": {"price": "income"}},
    "habit, no outside good": {},
    "habit in nests": {"nests": "C(nest)"},
    "habit and scale": {"scale": "late + kids"},
}
HABITS = ["last(product)", "last(nest)"]
PATHS = [(case, False) for case in CASES] + [(case, True) for case in CASES if "scale" not in CASES[case]]
N_TYPES = 19  # more than a tile holds


@cache
def problem_of(case):
    terms, random = (TERMS + HABITS, "price + last(product)") if "habit" in case else (TERMS, "price + size")
    model = hetero.Model(" + ".join(terms), random, **CASES[case])
    return Problem(model, nested_panel(outside="no outside good" not in case, consumers=24 if "habit" in case else 12))


def some_types(problem, seed=0, count=N_TYPES, size=1.0, rho=None):
    rng = np.random.default_rng(seed)
    encoding = problem.encoding
    types = np.tile(rng.normal(0, 0.3, problem.size), (count, 1))
    types[:, problem.random] = rng.normal(0, size, (count, len(problem.random)))
    types[:, encoding.rhos] = rng.uniform(0.1, 0.8, len(encoding.rhos)) if rho is None else rho
    types[:, encoding.first_terms[-1:]] = rng.uniform(-0.9, 0.8) if rho is None else rho
    types[:, encoding.is_placeholder] = 0.0
    return types


def with_effects(problem):
    design = problem.design
    return design._replace(effects=np.random.default_rng(5).normal(0, 0.5, len(design.effects)))


def by_hand(problem, types):
    encoding = problem.encoding
    named = dict(zip(encoding.coefficient_names, (types / encoding.coefficient_scale).T, strict=True))
    people = problem.panel.consumers
    centres = {name: np.average(people[name], weights=problem.tables.weights) for name in ("income", "kids")}

    terms = list(encoding.utility_terms)

    def tastes(person):
        slopes = [
            sum(named.get(f"{term}:{name}", 0) * (person[name] - centres[name]) for name in centres) for term in terms
        ]
        return np.column_stack([named[term] + slope for term, slope in zip(terms, slopes, strict=True)])

    def scale(person, offers):
        if "log scale: late" not in named:
            return 1.0
        return np.exp(
            named["log scale: late"][0] * offers["late"].iloc[0] + named["log scale: kids"][0] * person["kids"]
        )

    rho = {nest: named.get("rho", named.get(f"rho: {nest}", [0.0]))[0] for nest in ("all", "a", "b", "c")}
    nests = None if encoding.model.nests == "1" else "nest"
    if encoding.first_purchase is None:
        return history_logs(problem.panel, terms, tastes, nests, rho, scale)

    def first_purchase(offers):
        first = encoding.first_purchase
        index = offers[terms].to_numpy(dtype=float) @ first.offer_weights
        better = index - first.usual_offers[first.products.get_indexer(offers["product"])]
        parts = ["constant", "offers", *(f"product[{product}]" for product in offers["product"])]
        constant, slope, *by_product = (named.get(f"first purchase: {part}", [0.0])[0] for part in parts)
        return constant + slope * better + by_product

    rho["first"] = named["first purchase: rho"][0]
    return history_logs(problem.panel, terms, tastes, nests, rho, scale, first_purchase)


def evaluation(design, types, shared):
    (block,) = Likelihood(design, shared=shared)._partition((shared,) * len(parts_of(design)[0]), 1)
    return block, block.evaluate(types, None, "scores")


@pytest.mark.parametrize(("case", "shared"), PATHS)
def test_log_likelihoods_equal_the_formula(case, shared):
    problem = problem_of(case)
    types = some_types(problem)
    logs = Likelihood(problem.design, shared=shared).log_likelihoods(types)
    np.testing.assert_allclose(logs, by_hand(problem, types), rtol=1e-11)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.sampled_from(PATHS), st.integers(0, 1000), st.sampled_from([0.0, 0.9, 0.99]), st.sampled_from([5.0, 200.0]))
def test_extreme_tastes_neither_overflow_nor_underflow(path, seed, rho, size):
    problem = problem_of(path[0])
    types = some_types(problem, seed, size=size, rho=rho)
    logs = Likelihood(problem.design, shared=path[1]).log_likelihoods(types)
    np.testing.assert_allclose(logs, by_hand(problem, types), rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize(("case", "shared"), PATHS)
def test_derivatives_equal_finite_differences(case, shared):
    problem = problem_of(case)
    design = with_effects(problem)
    types = some_types(problem)
    block, at_types = evaluation(design, types, shared)
    weights = np.random.default_rng(1).random((design.n_consumers, N_TYPES))
    origin = np.zeros(problem.size)
    scores = central_differences(lambda step: block.evaluate(types + step, None, "values").log_likelihood, origin)
    np.testing.assert_allclose(at_types.scores, scores.transpose(0, 2, 1), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(
        at_types.gradient(weights), np.einsum("imq,im->qm", scores, weights), rtol=1e-6, atol=1e-6
    )
    hessians = central_differences(lambda step: block.evaluate(types + step, None, "scores").gradient(weights), origin)
    np.testing.assert_allclose(at_types.information(weights), -hessians.transpose(1, 0, 2), rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize(("case", "shared"), PATHS)
def test_predictive_slopes_equal_finite_differences(case, shared):
    problem = problem_of(case)
    types = some_types(problem)
    block, at_types = evaluation(with_effects(problem), types, shared)
    design = block.design
    posterior = np.random.default_rng(1).dirichlet(np.ones(N_TYPES), design.n_consumers)
    by_choice = Likelihood(design.by_choice(), shared=False).log_likelihoods(types)
    joint = np.exp(by_choice) * posterior[design.choice_consumer]
    np.testing.assert_allclose(at_types.probabilities(posterior), joint.sum(axis=1), rtol=1e-10)

    def by_consumer(step):
        logs = np.log(block.evaluate(types + step, None, "values").probabilities(posterior))
        return design.weights * np.bincount(design.choice_consumer, design.choice_count * logs)

    slopes = central_differences(by_consumer, np.zeros(problem.size))
    np.testing.assert_allclose(at_types.predictive(posterior, True, problem.random).slopes, slopes, atol=1e-6)
    scored = at_types.predictive(posterior, False, problem.random)
    np.testing.assert_allclose(scored.by_type.sum(axis=1), slopes.sum(axis=0), atol=1e-5)
    as_one = at_types.predictive(posterior, False, problem.random[:0])
    np.testing.assert_allclose(as_one.by_type.sum(axis=1), slopes.sum(axis=0), atol=1e-5)
    credit = np.zeros(posterior.shape)
    np.add.at(credit, design.choice_consumer, joint * (design.choice_count / joint.sum(axis=1))[:, None])
    np.testing.assert_allclose(scored.credit, credit, atol=1e-10)
    last_price = np.outer(np.arange(N_TYPES) == N_TYPES - 1, np.arange(problem.size) == 0)
    one_type = central_differences(lambda step: by_consumer(step * last_price).sum(), np.zeros(1))
    assert scored.by_type[0, -1] == pytest.approx(one_type[0], abs=1e-6)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("with_scores", [False, True])
def test_groups_have_the_derivatives_of_their_types(case, with_scores):
    problem = problem_of(case)
    design = with_effects(problem)
    likelihood = Likelihood(design)
    types = some_types(problem, count=2)
    group = np.arange(design.n_consumers) % 2
    parameter = np.tile(np.arange(problem.size), (design.n_consumers, 1))
    parameter[np.ix_(group == 1, problem.random)] = problem.size + np.arange(2)
    parameters = np.append(types[0], types[1, problem.random])
    objective = likelihood.assigned_objective(group, parameter, with_scores=with_scores)
    point = objective(parameters, True)
    logs = likelihood.log_likelihoods(types)[np.arange(len(group)), group]
    assert point.value == pytest.approx(design.weights @ logs, rel=1e-12)
    np.testing.assert_allclose(
        point.gradient, central_differences(lambda at: objective(at, True).value, parameters), atol=1e-5
    )
    hessian = central_differences(lambda at: objective(at, True).gradient, parameters)
    np.testing.assert_allclose(point.curvature, -hessian, rtol=1e-6, atol=1e-5)
    if with_scores:
        np.testing.assert_allclose(point.scores.sum(axis=0), point.gradient)


@pytest.mark.parametrize("case", ["everything", "habit"])
@pytest.mark.parametrize("n_draws", [4, N_TYPES])
def test_own_draws_agree_with_shared_types(n_draws, case):
    problem = problem_of(case)
    design = problem.design
    types = some_types(problem, count=n_draws)
    tastes = types[:, : design.n_terms].T + design.demographic_shifts(types[0])[:, :, None]
    histories = Histories(design)
    some = np.array([7, 2, 3])
    logs, gradient = histories.logs(some, tastes[some])
    np.testing.assert_allclose(logs, by_hand(problem, types)[some], rtol=1e-11)
    first_logs, first_gradient, information = histories.curvature(some, tastes[some, :, 0])
    np.testing.assert_allclose(first_logs, logs[:, 0])
    np.testing.assert_allclose(first_gradient, gradient[:, :, 0])
    hessian = central_differences(
        lambda step: histories.curvature(some, tastes[some, :, 0] + step)[1], np.zeros(design.n_terms)
    )
    np.testing.assert_allclose(information, -hessian, rtol=1e-6, atol=1e-5)
    by_offer = histories.probabilities(np.arange(design.n_consumers), tastes)
    by_choice = Likelihood(design.by_choice()).log_likelihoods(types)
    np.testing.assert_allclose(np.log(by_offer[design.chosen_offers()]), by_choice, atol=1e-10)


@pytest.mark.parametrize("shared", [False, True])
def test_a_rho_of_zero_is_the_logit(shared):
    problem = problem_of("a rho each")
    plain = Problem(hetero.Model(" + ".join(TERMS), "price + size"), problem.panel)
    types = some_types(problem, rho=0.0)
    logs = Likelihood(problem.design, shared=shared).log_likelihoods(types)
    np.testing.assert_allclose(logs, plain.likelihood.log_likelihoods(types[:, :3]), rtol=1e-12)
