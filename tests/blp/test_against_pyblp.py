import dataclasses

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

import hetero
from hetero import micro
from tests.blp import markets
from tests.helpers import expecting

pyblp.options.verbose = False
TIGHT = {"iteration": pyblp.Iteration("squarem", {"atol": 1e-14}), "check_optimality": "gradient"}
SEARCH = TIGHT | {"optimization": pyblp.Optimization("bfgs", {"gtol": 1e-6})}
STAY = TIGHT | {"optimization": pyblp.Optimization("return")}
MODEL = hetero.Model(
    "1 + prices + size",
    "prices + size",
    price="prices",
    demographics={"size": "income"},
    instruments="demand_instruments*",
)
START = {"sigma": np.diag([0.5, 0.8]), "pi": [[0], [0.4]]}


@pytest.fixture(scope="module")
def simulated():
    """Our data, PyBLP's problem, and the tables."""
    tables = markets.tables(markets=14, people=12)
    products, agents = markets.for_pyblp(*tables)
    formulas = (pyblp.Formulation("1 + prices + size"), pyblp.Formulation("0 + prices + size"))
    problem = pyblp.Problem(formulas, products, pyblp.Formulation("0 + income"), agents)
    return hetero.Aggregate.from_pyblp(products, agents), problem, tables


def assert_same(fit, peer, tolerance=1e-4):
    ours = pd.concat([fit.coefficients, fit.parameters])[["estimate", "std_error"]]
    names = ["Intercept", "prices", "beta: size", "size:income", "sigma: prices", "sigma: size"]
    theirs = [
        [*beta.ravel(), pi[1, 0], *np.diag(sigma)]
        for beta, pi, sigma in ((peer.beta, peer.pi, peer.sigma), (peer.beta_se, peer.pi_se, peer.sigma_se))
    ]
    assert fit.converged
    assert_allclose(ours.loc[names].T, theirs, rtol=tolerance, atol=tolerance / 10)
    assert fit.objective == pytest.approx(peer.objective.item(), rel=tolerance, abs=1e-8)


def test_nevos_cereal():
    products, agents = (
        pd.read_csv(own) for own in (pyblp.data.NEVO_PRODUCTS_LOCATION, pyblp.data.NEVO_AGENTS_LOCATION)
    )
    terms, traits = "1 + prices + sugar + mushy", "income + income_squared + age + child"
    model = hetero.Model(
        terms, terms, price="prices", demographics=traits, instruments="demand_instruments*", absorb="product"
    )
    pi = [[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.265, 0, -0.8091, 0]]
    estimator = hetero.BLP(steps=1, sigma=np.diag([0.3302, 2.4526, 0.0163, 0.2441]), pi=pi)
    fit = estimator.fit(model, hetero.Aggregate.from_pyblp(products, agents))
    assert fit.objective == pytest.approx(4.5615, abs=5e-5)
    assert_allclose(fit.coefficients.loc["prices", ["estimate", "std_error"]], [-62.730, 14.803], atol=1e-3)

    sigma, slopes = fit.parameters.filter(like="sigma", axis=0), fit.coefficients.iloc[4:]
    formulas = (pyblp.Formulation("0 + prices", absorb="C(product_ids)"), pyblp.Formulation(terms))
    problem = pyblp.Problem(formulas, products, pyblp.Formulation(f"0 + {traits}"), agents)
    peer = problem.solve(np.diag(sigma["estimate"]), slopes["estimate"].to_numpy().reshape(4, 4), method="1s", **STAY)
    assert np.abs(peer.gradient * peer.parameter_covariances.diagonal()[:13, None] ** 0.5).max() < 1e-2
    assert fit.objective == pytest.approx(peer.objective.item(), rel=1e-9)
    assert_allclose(sigma["std_error"], np.diag(peer.sigma_se), rtol=1e-6)
    assert_allclose(slopes["std_error"], np.nan_to_num(peer.pi_se).ravel(), rtol=1e-6)
    assert_allclose(fit.second_step.mean_utilities["residual"].std(), peer.xi.std(ddof=1))
    ids = products.query("market_ids == 'C03Q1'")["product_ids"]
    assert_allclose(
        fit.market("C03Q1").elasticities().loc[ids, ids], peer.compute_elasticities(market_id="C03Q1"), 1e-7
    )


@pytest.mark.parametrize("cluster", [None, "clustering_ids"])
def test_two_steps_and_the_j_test(simulated, cluster):
    data, problem, _ = simulated
    with expecting("only 14 clusters"):
        fit = hetero.BLP(**START).fit(dataclasses.replace(MODEL, cluster=cluster), data)
    kind = "clustered" if cluster else "robust"
    peer = problem.solve(**START, W_type=kind, se_type=kind, **SEARCH)
    assert_same(fit, peer)
    assert fit.second_step.j_statistic == pytest.approx(peer.run_hansen_test(), rel=1e-4)
    assert fit.second_step.j_degrees == 2


def test_optimal_instruments(simulated):
    data, problem, _ = simulated
    first = problem.solve(**START, method="1s", **SEARCH)
    peer = first.compute_optimal_instruments().to_problem().solve(first.sigma, first.pi, method="1s", **SEARCH)
    assert_same(hetero.BLP(**START, steps=1, optimal_instruments=True).fit(MODEL, data), peer, 1e-3)


def test_correlated_and_lognormal_tastes():
    def tastes(agents):
        index = 0.3 + 0.3 * agents["nodes0"] - 0.2 * agents["income"]
        return -1 + 0 * index, -np.exp(index), 0.5 + 0.4 * agents["nodes0"] + 0.8 * agents["nodes1"]

    products, agents = markets.for_pyblp(*markets.tables(markets=25, people=12, tastes=tastes, shocks=0.03))
    model = dataclasses.replace(MODEL, demographics={"prices": "income"})
    estimator = hetero.BLP(steps=1, sigma=[[0.3, 0], [0.3, 0.7]], distributions={"prices": "-lognormal"})
    fit = estimator.fit(model, hetero.Aggregate.from_pyblp(products, agents))
    own = fit.parameters["estimate"]
    assert_allclose(own[["mu: prices", "pi: prices, income", "sigma: size"]], [0.3, -0.2, 0.8], atol=0.1)

    formulas = (pyblp.Formulation("1 + size"), pyblp.Formulation("0 + I(-prices) + size"))
    problem = pyblp.Problem(formulas, products, pyblp.Formulation("1 + income"), agents, rc_types=["log", "linear"])
    sigma = [[own["sigma: prices"], 0], [own["sigma: size, prices"], own["sigma: size"]]]
    peer = problem.solve(sigma, [own[["mu: prices", "pi: prices, income"]], [0, 0]], method="1s", **STAY)
    assert np.abs(peer.gradient).max() < 1e-3
    assert fit.objective == pytest.approx(peer.objective.item(), rel=1e-8)
    assert_allclose(fit.parameters["std_error"], [*peer.pi_se[0], *peer.sigma_se[np.tril_indices(2)]], rtol=1e-5)
    assert_allclose(fit.market(3).elasticities(), peer.compute_elasticities(market_id=3), rtol=1e-8)
    with_income = -np.exp(
        own["mu: prices"] + own["pi: prices, income"] * agents["income"] + own["sigma: prices"] ** 2 / 2
    )
    assert_allclose(fit.tastes["prices"], with_income)
    assert fit.coefficients.loc["prices", "estimate"] == pytest.approx(
        np.average(with_income, weights=agents["weights"])
    )


def test_demographic_and_second_choice_moments(simulated):
    data, problem, tables = simulated
    first = markets.answers(*tables, 3000).dropna(subset="product")
    second = markets.answers(*tables, 4000, seed=1).query("market < 8").dropna()
    values = [first["income"].mean(), first["size"].cov(first["income"], ddof=0)]
    values += [second["size"].cov(second["second_size"], ddof=0), first.query("size > 0")["income"].mean()]

    buyers = micro.Survey(len(first), weight="inside")
    switchers = micro.Survey(len(second), weight="inside and second.inside", markets=range(8), second_choices=True)
    moments = [
        micro.mean(buyers, "income", values[0]),
        micro.covariance(buyers, "size", "income", values[1]),
        micro.covariance(switchers, "size", "second.size", values[2]),
        micro.mean(buyers, "income", values[3], given="size > 0"),
    ]
    fit = hetero.BLP(**START, moments=moments).fit(MODEL, data)

    one = pyblp.MicroDataset("first", len(first), lambda t, p, a: np.ones((a.size, p.size)))
    two = pyblp.MicroDataset(
        "second", len(second), lambda t, p, a: np.ones((a.size, p.size, p.size)), market_ids=range(8)
    )
    functions = {
        "income": lambda p, a: a.demographics + 0 * p.X2[:, 1],
        "size": lambda p, a: 0 * a.demographics + p.X2[:, 1],
        "both": lambda p, a: a.demographics * p.X2[:, 1],
        "large": lambda p, a: 0 * a.demographics + (p.X2[:, 1] > 0),
        "large income": lambda p, a: a.demographics * (p.X2[:, 1] > 0),
        "2 first": lambda p, a: np.ones((a.size, 1, p.size)) * p.X2[:, [1]],
        "2 second": lambda p, a: np.ones((a.size, p.size, 1)) * p.X2[:, 1],
        "2 both": lambda p, a: np.ones((a.size, 1, 1)) * np.outer(p.X2[:, 1], p.X2[:, 1]),
    }
    parts = {
        name: pyblp.MicroPart(name, two if name[0] == "2" else one, lambda t, p, a, own=own: own(p, a))
        for name, own in functions.items()
    }
    covariance = (lambda v: v[0] - v[1] * v[2], lambda v: [1, -v[2], -v[1]])
    ratio = (lambda v: v[0] / v[1], lambda v: [1 / v[1], -v[0] / v[1] ** 2])
    theirs = [
        pyblp.MicroMoment("a", values[0], parts["income"]),
        pyblp.MicroMoment("b", values[1], [parts[name] for name in ("both", "size", "income")], *covariance),
        pyblp.MicroMoment("d", values[3], [parts["large income"], parts["large"]], *ratio),
        pyblp.MicroMoment("c", values[2], [parts[name] for name in ("2 both", "2 first", "2 second")], *covariance),
    ]
    peer = problem.solve(**START, micro_moments=theirs, **SEARCH)
    assert_same(fit, peer)
    assert_allclose(fit.second_step.moments["predicted"], peer.micro_values.ravel(), rtol=1e-5)
    assert_allclose(fit.second_step.moments["std_error"], np.diag(peer.micro_covariances) ** 0.5, rtol=1e-5)


def test_scores(simulated):
    data, problem, tables = simulated
    fit = hetero.BLP(**START, steps=1).fit(MODEL, data)
    sigma, pi = np.diag(fit.parameters["estimate"][1:]), [[0], [fit.coefficients.loc["size:income", "estimate"]]]
    peer = problem.solve(sigma, pi, method="1s", **STAY)
    answers = markets.answers(*tables, 40)[["market", "product", "second", "income"]]
    ours = {own.name: own.value for own in micro.scores(fit, micro.Survey(40, second_choices=True), answers)}

    survey = pyblp.MicroDataset("all", 40, lambda t, p, a: np.ones((a.size, 1 + p.size, 1 + p.size)))
    indices = (answers[["product", "second"]] + 1).fillna(0).astype(int)
    rows = answers.assign(micro_ids=range(40), market_ids=answers["market"], choice_indices=indices["product"])
    rows = rows.assign(second_choice_indices=indices["second"])
    theirs = [own.mean() for own in peer.compute_micro_scores(survey, rows, pyblp.Integration("product", 7))]
    assert_allclose(
        [ours[f"score({name})"] for name in ("sigma: prices", "sigma: size", "pi: size, income")], theirs, 1e-5
    )
