"""Agents' further columns and weights, bounds, stated weights, simulation error and the parametric bootstrap."""

import dataclasses

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

import hetero
from hetero import micro
from tests.blp import industry
from tests.helpers import ON_A_BOUND, OVERIDENTIFIED, SAMPLED_AGENTS, expecting

MODEL = industry.model()
BUYERS, ALL = micro.Survey(500, weight="inside"), micro.Survey(400)
MOMENTS = [
    micro.mean(BUYERS, "income", 1.2),
    micro.mean(ALL, "inside * income", 0.5),
    micro.mean(BUYERS, "size * income", 1.0),
]


@pytest.fixture(scope="module")
def data():
    return hetero.Aggregate.from_pyblp(*industry.tables())


def their_moments():
    buyers = pyblp.MicroDataset("buyers", 500, lambda t, p, a: np.ones((a.size, p.size)))
    everyone = pyblp.MicroDataset("all", 400, lambda t, p, a: np.ones((a.size, 1 + p.size)))
    parts = [
        pyblp.MicroPart("a", buyers, lambda t, p, a: np.tile(a.demographics, p.size)),
        pyblp.MicroPart("b", everyone, lambda t, p, a: np.outer(a.demographics, np.r_[0, np.ones(p.size)])),
        pyblp.MicroPart("c", buyers, lambda t, p, a: np.outer(a.demographics, p.X2[:, 1])),
    ]
    return [pyblp.MicroMoment(part.name, own.value, part) for part, own in zip(parts, MOMENTS, strict=True)]


def test_a_demographic_that_differs_by_product(tmp_path):
    products, agents = industry.tables(distance=-1.0)
    model = industry.model(demographics={"size": "income", "1": "distance*"})
    fit = hetero.BLP(steps=1).fit(model, hetero.Aggregate.from_pyblp(products, agents))
    own, (slope, error) = fit.parameters["estimate"], fit.parameters.loc["pi: Intercept, distance"]
    assert abs(slope + 1) < 3 * error < 0.6

    problem = industry.peer_problem(products, agents, traits="0 + income + distance", random="1 + prices + size")
    pi = [[0, slope], [0, 0], [fit.coefficients.loc["size:income", "estimate"], 0]]
    peer = problem.solve(np.diag([0, own["sigma: prices"], own["sigma: size"]]), pi, method="1s", **industry.STAY)
    assert fit.objective == pytest.approx(peer.objective.item()) and np.abs(peer.gradient).max() < 1e-4
    assert error == pytest.approx(peer.pi_se[0, 1], rel=1e-5)

    fit.save(tmp_path / "fit.zip")
    market, ids = hetero.load(tmp_path / "fit.zip").market(2), products.query("market_ids == 2")["product_ids"]
    assert_allclose(market.elasticities().loc[ids, ids], peer.compute_elasticities(market_id=2), 1e-8)
    without = peer.compute_consumer_surpluses(eliminate_product_ids=[0], market_id=2).item()
    outcome = market.remove(0, respond=False)
    assert outcome.market.surplus() == pytest.approx(without)
    assert outcome.table().loc["consumer surplus", "change_std_error"] > 0
    with pytest.raises(hetero.ModelError, match="like="):
        market.add_product("new", {"size": 1}, cost=1)
    with pytest.raises(hetero.DataError, match="no column 'distance7'"):
        hetero.BLP().fit(model, hetero.Aggregate.from_pyblp(products, agents.drop(columns="distance7")))
    with pytest.raises(hetero.ModelError, match="on its own"):
        industry.model(demographics={"size": "distance*"})


def test_nodes_with_negative_weights():
    products, agents = industry.tables()
    grid = pyblp.build_integration(pyblp.Integration("grid", 4), 3)
    assert grid.weights.min() < 0
    nodes = pd.DataFrame(grid.nodes, columns=["nodes0", "nodes1", "gap"]).assign(weights=grid.weights)
    agents = agents.groupby("market_ids", as_index=False)["income"].mean().merge(nodes, how="cross")
    agents["income"] += agents["gap"]
    for market, own in agents.groupby("market_ids"):
        offer = products[products["market_ids"] == market]
        tastes = [-2.5 + 0.3 * own["nodes0"], 0.5 + 0.5 * own["income"] + 0.6 * own["nodes1"]]
        odds = np.exp(1.5 + offer[["xi"]].to_numpy() + offer[["prices", "size"]].to_numpy() @ tastes)
        products.loc[offer.index, "shares"] = odds / (1 + odds.sum(axis=0)) @ own["weights"]
    fit = hetero.BLP(steps=1).fit(MODEL, hetero.Aggregate.from_pyblp(products, agents))
    peer = industry.peer_at(fit, industry.peer_problem(products, agents))
    industry.assert_same_optimum(fit, peer)
    bought = np.concatenate([peer.compute_probabilities(market_id=own).sum(axis=0) for own in range(20)])
    mass = bought * agents["weights"] / (bought @ agents["weights"])
    found = micro.compatibility(fit, MOMENTS[0]).table.iloc[0]
    assert found["predicted"] == pytest.approx(mass @ agents["income"])
    assert found["std_error"] == pytest.approx(
        np.sqrt(mass @ (agents["income"] - found["predicted"]) ** 2 / 500), rel=0.2
    )
    ids = products.query("market_ids == 2")["product_ids"]
    assert_allclose(fit.market(2).elasticities().loc[ids, ids], peer.compute_elasticities(market_id=2), 1e-8)


@pytest.mark.slow
def test_a_stated_weighting_matrix_and_covariance_of_micro_moments(data):
    rng = np.random.default_rng(0)
    weighting, covariance = (np.cov(rng.normal(size=(size, 40))) for size in (18, 3))
    weighting[:15, 15:] = weighting[15:, :15] = 0  # PyBLP's regression would leave these out
    estimator = hetero.BLP(steps=1, moments=MOMENTS, weighting=weighting, micro_covariance=covariance / 300)
    with expecting(OVERIDENTIFIED):
        fit = estimator.fit(industry.model(**industry.SUPPLY), data)
    problem = industry.peer_problem(*industry.tables(), costs="linear")
    stated = {"W": weighting, "initial_update": False, "micro_sample_covariances": covariance / 300}
    industry.assert_same_optimum(fit, industry.peer_at(fit, problem, micro_moments=their_moments(), **stated))


def test_the_initial_update_weights_at_the_start(data):
    start = {"sigma": np.diag([0.5, 0.8]), "pi": [[0], [0.4]]}
    fit = hetero.BLP(steps=1, initial_update=True, **start).fit(MODEL, data)
    problem = industry.peer_problem(*industry.tables())
    weights = problem.solve(**start, method="1s", **industry.STAY).updated_W
    industry.assert_same_optimum(fit, industry.peer_at(fit, problem, W=weights))


def test_bounds_hold_and_say_so(data):
    free = hetero.BLP(steps=1).fit(MODEL, data)
    with expecting(ON_A_BOUND):
        bounded = hetero.BLP(steps=1, bounds={"sigma": (0, None), "size:income": (None, 0.3)}).fit(MODEL, data)
    assert bounded.converged and free.coefficients.loc["size:income", "estimate"] > 0.35
    assert bounded.coefficients.loc["size:income", "estimate"] == pytest.approx(0.3)
    assert any("'pi: size, income' rests on its bound of 0.3" in str(own) for own in bounded.warnings)
    with expecting(OVERIDENTIFIED):
        held = hetero.BLP(steps=1, bounds={"pi": (0.3, 0.3)}).fit(MODEL, data)
    assert held.objective == pytest.approx(bounded.objective) and held.objective > free.objective
    assert held.second_step.j_degrees == free.second_step.j_degrees + 1


def test_one_number_starts_every_spread_and_slope(data):
    model = industry.model(demographics={"prices + size": "income"})
    short = hetero.BLP(sigma=0.5, pi=0.1)._search(model, data, None).stated.matrix
    full = hetero.BLP(sigma=[0.5, 0.5], pi=[0.1, 0.1])._search(model, data, None).stated.matrix
    assert_allclose(short, full)


def test_entries_above_the_diagonal_are_ignored_with_a_note(data):
    full, lower = (hetero.BLP(sigma=[[0.5, own], [0.1, 0.8]]).fit(MODEL, data) for own in (9, 0))
    assert full.objective == lower.objective
    assert "above the diagonal" in " ".join(set(full.notes) - set(lower.notes))


@pytest.mark.slow
def test_resampled_agents_add_the_error_of_drawing_them():
    """All markets share 200 agents and have next to no demand shocks, so drawing the agents is the only error."""
    rng, offers = np.random.default_rng(0), []
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    for market in range(8):
        size = rng.normal(size=4)
        shares = industry.nested_chances(np.outer(size, 0.5 + 0.5 * nodes) - 2, np.zeros(4, int), [0]) @ weights
        offers.append(
            pd.DataFrame({"market": market, "product": range(4), "size": size, "share": shares / weights.sum()})
        )
    products = pd.concat(offers, ignore_index=True)
    model = hetero.Model("1 + size", demographics={"size": "income"})

    def slope(seed, observations=10**8, **options):
        agents = pd.DataFrame({"income": np.random.default_rng(seed).normal(size=200)})
        moment = micro.covariance(micro.Survey(observations, weight="inside"), "size", "income", 0.3)
        fit = hetero.BLP(moments=moment, **options).fit(model, hetero.Aggregate(products, agents))
        return fit.coefficients.loc["size:income", ["estimate", "std_error"]]

    with expecting(SAMPLED_AGENTS):
        spread = np.std([slope(seed).iloc[0] for seed in range(40)], ddof=1)
    with pytest.warns(hetero.ApproximationWarning, match=f"{SAMPLED_AGENTS}.*resamples=100"):
        assert slope(0).iloc[1] < spread / 10
    slope(0, observations=10)  # so small a survey hides the agents' error, and brings no warning
    assert np.mean([slope(seed, resamples=60).iloc[1] for seed in range(4)]) == pytest.approx(spread, rel=0.3)


@pytest.mark.slow  # the next test runs the same steps on a few draws
def test_the_bootstrap_of_a_counterfactual_agrees_with_the_delta_method(tmp_path):
    tables = industry.tables((0.3, 0.6), shocks=0.01)
    fit = hetero.BLP(rho="each").fit(industry.model(nests="nest"), hetero.Aggregate.from_pyblp(*tables))
    hetero.bootstrap(fit, replications=150, seed=1).save(tmp_path / "fit.zip")
    plain, drawn = (
        own.market(2).merge([0, 1]).remove(2).table().loc[["consumer surplus", "profit"]]
        for own in (fit, hetero.load(tmp_path / "fit.zip"))
    )
    assert list(drawn) == list(plain)
    assert_allclose(drawn["percent"], plain["percent"])
    assert_allclose(drawn["percent_std_error"], plain["percent_std_error"], rtol=0.2)
    assert (np.abs(drawn["percent_upper"] - plain["percent_upper"]) < plain["percent_std_error"]).all()
    assert not np.allclose(drawn["percent_upper"], plain["percent_upper"], rtol=1e-6)


def test_draws_in_which_price_does_not_deter_open_the_interval(data):
    fit = hetero.BLP().fit(MODEL, data)
    vague = dataclasses.replace(fit, _fitted=dataclasses.replace(fit._fitted, covariance=2500 * fit._fitted.covariance))
    outcome = hetero.bootstrap(vague, replications=20).market(2).merge([0, 1])
    with pytest.warns(hetero.IdentificationWarning, match="of the 20 bootstrap draws"):
        assert outcome.table().loc["consumer surplus", "change_lower"] == -np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"sigma: weight": (0, 1)}}, "no sigma, pi or rho"),
        ({"bounds": {"sigma": (1, 0)}}, "must be .low, high."),
        ({"weighting": np.eye(3)}, "must be 9 by 9"),
        ({"weighting": -np.eye(9)}, "positive definite"),
        ({"micro_covariance": [[1]]}, "there are none"),
        ({"moments": MOMENTS, "initial_update": False}, "Give weighting"),
        ({"resamples": 3}, "resamples"),
    ],
)
def test_errors(data, options, message):
    with pytest.raises(hetero.ModelError, match=message):
        hetero.BLP(**options).fit(MODEL, data)


def test_a_second_endogenous_column_gives_two_stage_least_squares():
    rng = np.random.default_rng(0)
    cost, wage, shock = rng.normal(size=(3, 240))
    table = pd.DataFrame({"market": np.arange(240) // 6, "product": np.arange(240) % 6, "cost": cost, "wage": wage})
    table = table.assign(price=2 + 0.3 * cost + 0.1 * shock, ads=0.3 * wage + 0.4 * shock)
    utility = 1 - 1.5 * table["price"] + 0.5 * table["ads"] + 0.2 * shock
    table["share"] = np.exp(utility) / (1 + np.exp(utility).groupby(table["market"]).transform("sum"))
    x, z = (np.column_stack([np.ones(240), table[names]]) for names in (["price", "ads"], ["cost", "wage"]))
    model = hetero.Model("1 + price + ads", price="price", instruments="cost + wage", endogenous="ads")
    fit = hetero.BLP(steps=1).fit(model, hetero.Aggregate(table))
    assert_allclose(fit.coefficients["estimate"], np.linalg.solve(z.T @ x, z.T @ utility))
    assert list(fit.second_step.first_stage_f) == ["price", "ads"]
