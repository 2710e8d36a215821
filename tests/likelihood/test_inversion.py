"""The share inversion against PyBLP, and everything that the implicit function theorem gives against differences."""

import dataclasses

import numpy as np
import pandas as pd
import pyblp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

import hetero
from hetero.estimators.classes.class_table import Classes
from hetero.estimators.core.integration.shared_points import MovingPoints, MovingWeights
from hetero.estimators.core.integration.taste_distribution import Distribution
from hetero.estimators.core.problem import Problem
from hetero.estimators.groups.reassignment import Groups, Partition
from hetero.likelihood import integration_rules as integration
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.maximize import Bounds
from hetero.likelihood.mixture import marginal
from hetero.likelihood.predictive import predictive_objective
from hetero.likelihood.type_table import Table
from hetero.model.traits import Traits
from hetero.own_draws.pattern import Pattern
from hetero.share_inversion.equations import ShareEquations, invert
from hetero.share_inversion.profile import Profile, influence_through_shares
from hetero.share_inversion.solver import InversionFailure
from tests import helpers
from tests.helpers import FEW_POINTS, expecting
from tests.likelihood.rule_by_hand import log_probabilities

MODEL = hetero.Model(
    "price + size + tuna", "price + size", price="price", demographics={"price": "income"}, instruments="cost"
)
NESTS = {"nests": "C(nest)", "fixed": {"rho: a": 0.5, "rho: b": 0.3}}
HABIT = {"utility": "price + size + tuna + last(product)", "random": "price + last(product)"}
HABIT_AND_NESTS = NESTS | {"utility": "price + size + tuna + last(nest):price", "demographics": None}
ONE_NEST = {"nests": "1", "fixed": {"rho": 0.5}}


def ragged_problem(model=MODEL, consumers=14):
    """Unbalanced and weighted, with a share column for those who want it."""
    offers, choices, people = helpers.market_tables(consumers=consumers, markets=5, products=5)
    rng = np.random.default_rng(0)
    offers = offers.assign(
        cost=offers["price"] + rng.normal(size=len(offers)), share=rng.uniform(0.02, 0.15, len(offers))
    )
    offers["nest"] = offers["product"].map({"p0": "a", "p1": "b", "p2": "a", "p3": "b", "p4": "alone"})
    offers.loc[(offers["market"] == "w0") & (offers["nest"] == "b"), "nest"] = "a"  # so that one market lacks a nest
    offers = offers.merge(choices[["market", "product"]].drop_duplicates())
    return Problem(model, hetero.Panel.from_markets(offers, choices, people, outside="none"))


def padded_shares(problem):
    return np.insert(problem.tables.products["share"].to_numpy(), problem.tables.market_starts[1:], 0.0)


def pyblp_mean_utilities(fit, panel, terms):
    """Every consumer, in each of their types, is an agent whose nodes are the deviations from the mean tastes."""
    pyblp.options.verbose = False
    types, mean = fit.types[terms].to_numpy(), fit.coefficients.loc[terms, "estimate"].to_numpy()
    shifts = fit.tastes[terms].to_numpy() - fit.posterior.to_numpy() @ types
    occasions = panel.choices.groupby(["market", "consumer"])["count"].sum().unstack(fill_value=0)
    agents = []
    for market, counts in occasions.iterrows():
        weights = (counts.to_numpy() * panel.consumers["weight"].to_numpy())[:, None] * fit.posterior.to_numpy()
        nodes = (shifts[:, None] + types - mean)[weights > 0]
        own = pd.DataFrame(nodes, columns=[f"nodes{k}" for k in range(len(terms))])
        agents.append(own.assign(market_ids=market, weights=weights[weights > 0] / weights.sum()))
    products = fit.second_step.mean_utilities.merge(panel.products.drop(columns=["share", "xi"], errors="ignore"))
    products = products.assign(market_ids=products["market"], shares=products["share"], prices=products["price"])
    varying = pyblp.Formulation("0 + " + " + ".join(terms).replace("price", "prices"))
    problem = pyblp.Problem(
        (pyblp.Formulation("0 + prices"), varying),
        products.assign(demand_instruments0=products["cost_shifter"]),
        agent_data=pd.concat(agents),
    )
    iteration = pyblp.Iteration("squarem", {"atol": 1e-14})
    solved = problem.solve(
        np.eye(len(terms)), optimization=pyblp.Optimization("return"), iteration=iteration, method="1s"
    )
    return solved.delta.ravel()


@pytest.mark.filterwarnings("ignore:The model may be under-identified")  # PyBLP's
@pytest.mark.parametrize("store_shares", [pytest.param(True, marks=pytest.mark.slow), False])
@pytest.mark.parametrize("estimator", helpers.small_estimators(), ids=helpers.by_name)
@expecting(FEW_POINTS)
def test_mean_utilities_equal_pyblps(estimator, store_shares):
    simulation = helpers.endogenous(consumers=24, markets=6, store_shares=store_shares)
    weights = np.random.default_rng(0).uniform(0.5, 2, 24)
    panel = helpers.rebuilt(simulation.panel, consumers=simulation.panel.consumers.assign(weight=weights))
    fit = estimator.fit(dataclasses.replace(simulation.model, demographics={"price + size": "income"}), panel)
    theirs = pyblp_mean_utilities(fit, panel, ["tuna", "price", "size"])
    assert fit.converged
    assert_allclose(fit.second_step.mean_utilities["mean_utility"], theirs, atol=1e-9, rtol=0)


def searches(problem):
    """Each method's table of types, the number of its parameters, and how it scores choices."""
    rng, shapes = np.random.default_rng(3), ["-lognormal", "normal"]
    distribution, rule = Distribution(problem, shapes, Pattern.correlated(len(shapes))), integration.draws(shapes, 9, 0)
    classes = Classes(problem, 3, Traits.learn("kids", problem.tables, "shares"))
    groups = Groups(
        problem,
        [Partition(np.array([term]), 2) for term in (0, 1)],
        problem.common_bounds(pin_absorbed=False),
        None,
        True,
    )
    grid = np.pad(rng.normal(size=(7, 2)), ((0, 0), (0, problem.size - 2)))
    return {
        "logit": (lambda at: Table.rigid(at[None], len(at)), problem.size),
        "fg": (lambda at: Table.rigid(grid + at, len(at)), problem.size),
        "css": (groups._search_for(rng.integers(2, size=(problem.design.n_consumers, 2))).table_of, problem.size + 4),
        "hs": (classes.table, problem.size + 12),
        "points": (MovingPoints(distribution, rule).table, distribution.size),
        "each choice": (MovingPoints(distribution, rule).table, distribution.size),
        "weights": (MovingWeights(distribution, rule, np.full(distribution.size, 0.45)).table, distribution.size),
    }


@pytest.mark.parametrize(
    ("own_shares", "changes"),
    [
        (True, {}),
        (False, {}),
        (False, {"demographics": None}),
        (False, NESTS),
        pytest.param(True, ONE_NEST | {"demographics": None}, marks=pytest.mark.slow),
        pytest.param(False, HABIT, marks=pytest.mark.slow),
        pytest.param(True, HABIT_AND_NESTS, marks=pytest.mark.slow),
    ],
    ids=["own shares", "stated shares", "no demographics", "nests", "one nest", "habit", "habit and nests"],
)
@pytest.mark.parametrize("method", ["logit", "fg", "css", "hs", "points", "each choice", "weights"])
def test_implicit_derivatives_match_differences(method, own_shares, changes):
    problem = ragged_problem(dataclasses.replace(MODEL, **changes))
    table_of, size = searches(problem)[method]
    design = problem.design.by_choice() if method == "each choice" else problem.design
    at = 0.45 + np.random.default_rng(1).normal(scale=0.1, size=size)
    free = ~np.isin(np.arange(size), problem.encoding.rhos)  # a rho is pinned, and has no gradient
    bounds = Bounds(np.where(free, -np.inf, at), np.where(free, np.inf, at))

    def profile(weights=design.weights):
        shares = None if own_shares else padded_shares(problem)
        equations = ShareEquations(design._replace(weights=weights), shares, updating=method != "each choice")
        equations._level_reader = reader if reader is not None else equations._level_reader
        everything = np.ones(size, dtype=bool)
        return Profile(equations, table_of, equations.anchor, bounds, everything, predictive=method == "fg")

    reader = None
    base = profile()
    point, state = base(at, True), base.solved(at)[0]
    reader = state.equations._level_reader  # a normalisation, which stays as it is when weights change
    readers = np.random.default_rng(2).normal(size=(1, *state.counts.shape)) * state.equations.inside
    by_type = state.factors.tastes[:, :1]

    def outcomes(parameters, weights=design.weights):
        own = profile(weights)
        solved = own.solved(parameters)[0]
        statistic = (
            readers * solved.mean_utilities
        ).sum() + design.weights @ solved.weights @ by_type / design.weights.sum()
        return np.concatenate(
            [[own(parameters, False).value], own(parameters, False).gradient, statistic, solved.mean_utilities.ravel()]
        )

    by_parameter = helpers.central_differences(outcomes, at)
    assert_allclose(point.gradient[free], by_parameter[0, free], atol=1e-5)
    assert_allclose(point.curvature[free], -by_parameter[1 : size + 1][free], atol=2e-4, rtol=1e-4)
    assert_allclose(base.slopes.reshape(size, -1), by_parameter[size + 2 :].T, atol=1e-5, rtol=1e-5)
    by_weight = helpers.central_differences(
        lambda change: outcomes(at, design.weights * (1 + np.pad(change, (0, design.n_consumers - 3)))),
        np.zeros(3),
        1e-4,
    )
    assert_allclose(point.scores[:3, free], by_weight[1 : size + 1][free].T, atol=2e-4, rtol=2e-4)
    assert_allclose(influence_through_shares(state, readers, by_type)[:3, 0], by_weight[size + 1], atol=1e-6)

    # The objective is the ordinary one, at the effects that the panel sees.
    effects = state.equations.by_row(state.panel.mean_utilities)
    for shared in (True, False):
        likelihood, table = Likelihood(design._replace(effects=effects), shared=shared), table_of(at)
        if method == "fg":
            expected = predictive_objective(likelihood, table, False).value
        elif method == "css":
            expected = design.weights @ likelihood.log_likelihoods(table.types)[np.arange(14), table.assigned]
        elif method == "logit":
            everyone = np.zeros(14, dtype=np.int64)
            expected = likelihood.assigned_objective(everyone, everyone[:, None] + np.arange(size))(at, True).value
        else:
            expected = marginal(likelihood, table, False).value
        assert point.value == pytest.approx(expected, abs=1e-9)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0.3, 0.9, 0.999, 1 - 1e-6]), st.floats(0.1, 4), st.floats(-15, 15))
def test_any_start_reproduces_any_shares(seed, inside, spread, start):
    """Including outside shares so small that the plain contraction would need millions of steps."""
    problem, rng = ragged_problem(), np.random.default_rng(seed)
    design, starts = problem.design, problem.design.set_starts
    shares = np.concatenate([[*inside * rng.dirichlet(np.ones(size - 1)), 0] for size in np.diff(starts)])
    types = np.column_stack([rng.normal(scale=spread, size=(11, 3)), np.full(11, 0.3)])
    equations = ShareEquations(design, shares, updating=False)
    state = invert(
        equations, Table.rigid(types, 0), equations.inside * (start + rng.normal(size=equations.inside.shape))
    )

    exposure = design.exposure().toarray() * design.weights[:, None]
    for market, rows in enumerate(np.split(np.arange(starts[-1]), starts[1:-1])):
        tastes = types[:, :3] + design.demographic_shifts(types[0])[:, None]
        probabilities = softmax(tastes @ design.attributes[rows].T + state.mean_utilities[market, : len(rows)], axis=2)
        predicted = np.average(probabilities.mean(axis=1), axis=0, weights=exposure[:, market])
        assert_allclose(predicted[:-1], shares[rows][:-1], rtol=1e-11)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0.3, 0.999]), st.sampled_from([0.0, 0.6, 0.99]), st.floats(-10, 10))
def test_any_start_reproduces_any_shares_under_nests(seed, inside, rho, start):
    problem, rng = ragged_problem(dataclasses.replace(MODEL, **NESTS)), np.random.default_rng(seed)
    design, starts = problem.design, problem.design.set_starts
    shares = np.concatenate([[*inside * rng.dirichlet(np.ones(size - 1)), 0] for size in np.diff(starts)])
    types = np.column_stack([rng.normal(scale=2, size=(11, 3)), np.tile([rho, 0.3, 0.3], (11, 1))])
    types[:, [0, 1, 2, 5]] *= 1 - rho  # or choices within the nest would be all but certain
    equations = ShareEquations(design, shares, updating=False)
    noise = (1 - rho) * rng.normal(size=equations.inside.shape)
    state = invert(equations, Table.rigid(types, 0), equations.inside * (start + noise))

    exposure = design.exposure().toarray() * design.weights[:, None]
    tastes = (types[:, :5] + design.demographic_shifts(types[0])[:, None]).reshape(-1, 5)
    for market, rows in enumerate(np.split(np.arange(starts[-1]), starts[1:-1])):
        utilities = design.attributes[rows] @ tastes.T + state.mean_utilities[market, : len(rows), None]
        nests = [*problem.tables.products["nest"].to_numpy()[rows[:-1] - market], "outside"]
        probabilities = np.exp(log_probabilities(utilities, nests, {"a": rho, "b": 0.3}))
        predicted = np.average(probabilities, axis=1, weights=exposure[:, market].repeat(11))
        assert_allclose(predicted[:-1], shares[rows][:-1], rtol=1e-9)


def test_a_failure_names_its_markets():
    problem = ragged_problem()
    shares, starts = padded_shares(problem), problem.design.set_starts
    shares[starts[2] : starts[3]] *= 1.2 / shares[starts[2] : starts[3]].sum()
    equations = ShareEquations(problem.design, shares)
    with pytest.raises(InversionFailure) as failure:
        invert(equations, Table.rigid(np.zeros((1, 4)), 0), equations.anchor)
    assert failure.value.markets.tolist() == [2]
