import dataclasses

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

import hetero
from hetero import micro
from tests.blp import industry
from tests.helpers import ON_A_BOUND, OVERIDENTIFIED, WEAK_INSTRUMENTS, expecting

MODEL = industry.model(nests="nest")
RHO = (0.3, 0.6)


@pytest.fixture(scope="module")
def tables():
    return industry.tables(RHO)


@pytest.fixture(scope="module")
def data(tables):
    return hetero.Aggregate.from_pyblp(*tables)


@pytest.fixture(scope="module")
def fit(data):
    return hetero.BLP(steps=1, rho="each").fit(MODEL, data)


@pytest.fixture(scope="module")
def peer(fit, tables):
    return industry.peer_at(fit, industry.peer_problem(*tables, nests=True))


def test_one_parameter_for_each_nest(fit, peer):
    industry.assert_same_optimum(fit, peer)
    found = fit.parameters.loc[["rho: 0", "rho: 1"]]
    assert (np.abs(found["estimate"] - np.array(RHO)) < 3 * found["std_error"]).all()


def test_one_parameter_for_all(data, tables):
    fit = hetero.BLP(steps=1).fit(MODEL, data)
    industry.assert_same_optimum(fit, industry.peer_at(fit, industry.peer_problem(*tables, nests=True)))


def test_a_parameter_of_zero_gives_the_fit_without_nests(data):
    with expecting(OVERIDENTIFIED):
        nested, plain = (
            estimator.fit(model, data)
            for estimator, model in ((hetero.BLP(rho=0), MODEL), (hetero.BLP(), industry.model()))
        )
    assert nested.objective == pytest.approx(plain.objective, rel=1e-6)
    assert_allclose(nested.coefficients, plain.coefficients, rtol=1e-4, atol=1e-6)
    tables = [own.market(1).merge([0, 1]).table() for own in (nested, plain)]
    assert_allclose(*tables, rtol=1e-3, atol=1e-8)


def test_markets_equal_pyblps(fit, peer, tables):
    offer, market = tables[0].query("market_ids == 2"), fit.market(2)
    ids, here = offer["product_ids"], {"market_id": 2}
    assert_allclose(market.elasticities().loc[ids, ids], peer.compute_elasticities(**here), 1e-8)
    assert_allclose(market.elasticities("size").loc[ids, ids], peer.compute_elasticities("size", **here), 1e-8)
    assert_allclose(market.diversion().loc[ids, ids], peer.compute_diversion_ratios(**here), 1e-8)
    assert_allclose(
        market.diversion(second_choice=True).loc[ids, ids], peer.compute_long_run_diversion_ratios(**here), 1e-7
    )
    assert_allclose(market.costs()[ids], peer.compute_costs(**here).ravel(), 1e-8)
    assert market.surplus() == pytest.approx(peer.compute_consumer_surpluses(**here).item())
    prices = peer.compute_prices(offer["firm_ids"].replace(1, 0), costs=peer.compute_costs(**here), **here)
    merger = market.merge([0, 1])
    assert_allclose(merger.prices[ids], prices.ravel(), 1e-8)
    assert merger.market.surplus() == pytest.approx(peer.compute_consumer_surpluses(prices, **here).item())


@pytest.mark.slow
def test_intervals_equal_finite_differences_of_whole_counterfactuals(fit):
    def figures(own):
        merger = own.market(2).merge([0, 1]).tax(0.1, ad_valorem=True).table(intervals=own is fit)
        return merger.loc[["consumer surplus", "profit"]], own.elasticities(intervals=True).iloc[:3]

    fitted, slopes = fit._fitted, []
    full = np.concatenate([fitted.parameters, fitted.linear])
    for step in 1e-5 * np.eye(len(full)):
        ends = [figures(_moved(fit, full + own)) for own in (step, -step)]
        values = [np.append(own[0]["change"], own[1]["estimate"]) for own in ends]
        slopes.append((values[0] - values[1]) / 2e-5)
    expected = np.sqrt(np.diag(np.transpose(slopes) @ fitted.covariance @ slopes))
    merger, elasticities = figures(fit)
    assert_allclose(np.append(merger["change_std_error"], elasticities["std_error"]), expected, rtol=1e-3)


def _moved(fit, estimates):
    return dataclasses.replace(fit, _fitted=fit._fitted.moved_to(estimates))


def test_shares_of_any_products_follow_their_nests(fit):
    products = pd.DataFrame({"prices": 1.5, "size": [0.0, 0.5, 1.0], "nest": [0, 1, 1], "xi": 0.0}, list("abc"))
    agents, own = fit._population, fit.parameters["estimate"]
    utilities = products.assign(one=1)[["one", "prices", "size"]].to_numpy() @ agents.tastes[:, :3].T
    expected = industry.nested_chances(utilities, np.array([0, 1, 1]), own[["rho: 0", "rho: 1"]].to_numpy())
    found = fit.shares(products, intervals=True)
    assert_allclose(found["share"][:3], expected.mean(axis=1))
    assert found["share"].sum() == pytest.approx(1) and (found["std_error"] > 0).all()
    with pytest.raises(hetero.DataError, match="'7', which has no nesting parameter|7, which has no"):
        fit.shares(products.assign(nest=7))


def test_first_and_second_choice_moments(data, tables):
    buyers = micro.Survey(500, weight="inside")
    switchers = micro.Survey(500, weight="inside", second_choices=True, name="two")
    moments = [micro.mean(buyers, "income", 1.2), micro.mean(switchers, "nest == second.nest", 0.3)]
    fit = hetero.BLP(rho="each", moments=moments, steps=1, weighting=np.eye(11)).fit(MODEL, data)

    one = pyblp.MicroDataset("first", 500, lambda t, p, a: np.ones((a.size, p.size)))
    two = pyblp.MicroDataset("second", 500, lambda t, p, a: np.ones((a.size, p.size, 1 + p.size)))

    def same_nest(t, p, a):
        return np.ones((a.size, 1, 1)) * np.pad(p.nesting_ids == p.nesting_ids.T, ((0, 0), (1, 0)))

    theirs = [
        pyblp.MicroMoment("a", 1.2, pyblp.MicroPart("a", one, lambda t, p, a: np.tile(a.demographics, p.size))),
        pyblp.MicroMoment("b", 0.3, pyblp.MicroPart("b", two, same_nest)),
    ]
    problem = industry.peer_problem(*tables, nests=True)
    peer = industry.peer_at(fit, problem, micro_moments=theirs, W=np.eye(11), initial_update=False)
    industry.assert_same_optimum(fit, peer)
    assert_allclose(fit.second_step.moments["predicted"], peer.micro_values.ravel(), rtol=1e-8)


def test_a_second_choice_without_a_whole_group_equals_simulated_rankings(tables):
    """The nested shocks are a Gumbel within the nest plus a positive stable one for it (Cardell, 1997)."""
    products = tables[0].assign(group=lambda own: own["nest"] * 2 + own["product_ids"] % 2)
    model = hetero.Model("1 + prices + size", price="prices", instruments="demand_instruments*", nests="nest")
    with expecting(OVERIDENTIFIED):
        fit = hetero.BLP(bounds={"rho": (0.6, 0.6)}).fit(model, hetero.Aggregate.from_pyblp(products))
    offer = products.query("market_ids == 2").set_index("product_ids").sort_index()
    means = fit.second_step.mean_utilities.query("market == 2")["mean_utility"].to_numpy()
    rng, scale, count = np.random.default_rng(0), 0.4, 200_000
    angle, waits = rng.uniform(0, np.pi, (2, count)), rng.exponential(size=(2, count))
    stable = (
        np.sin(scale * angle) / np.sin(angle) ** (1 / scale) * (np.sin((1 - scale) * angle) / waits) ** (1 / scale - 1)
    )
    values = means[:, None] + scale * (rng.gumbel(size=(len(means), count)) + np.log(stable)[offer["nest"]])
    values = np.vstack([values, rng.gumbel(size=count)])
    groups, nests = (np.append(offer[name], -1) for name in ("group", "nest"))
    first = values.argmax(axis=0)
    second = np.where(groups[:, None] == groups[first], -np.inf, values).argmax(axis=0)
    stays = (nests[first] == nests[second])[nests[first] >= 0]

    survey = micro.Survey(len(stays), weight="inside", markets=[2], second_choices="group")
    test = micro.compatibility(fit, [micro.mean(survey, "nest == second.nest", stays.mean())])
    assert 0.05 < stays.mean() < 0.95 and test.p_value > 0.01
    with pytest.raises(hetero.ModelError, match="must share a nest"):
        micro.compatibility(fit, [micro.mean(micro.Survey(9, second_choices="firm"), "second.inside", 0.5)])


def test_scores_equal_pyblps(fit, peer):
    answers = pd.DataFrame({"market": [0, 1, 2], "product": [0, 1, 2], "second": [1, 3, 0], "income": [0.5, 1, 2]})
    ours = {own.name: own.value for own in micro.scores(fit, micro.Survey(3, second_choices=True), answers)}
    products = peer.problem.products
    ids = [list(products.product_ids[products.market_ids == market]) for market in answers["market"]]
    first, second = (
        [1 + own.index(one) for own, one in zip(ids, answers[name], strict=True)] for name in ("product", "second")
    )
    rows = answers.assign(
        micro_ids=range(3), market_ids=answers["market"], choice_indices=first, second_choice_indices=second
    )
    survey = pyblp.MicroDataset("all", 3, lambda t, p, a: np.ones((a.size, 1 + p.size, 1 + p.size)))
    theirs = [own.mean() for own in peer.compute_micro_scores(survey, rows, pyblp.Integration("product", 7))]
    names = ("sigma: prices", "sigma: size", "pi: size, income", "rho: 0", "rho: 1")
    assert_allclose([ours[f"score({name})"] for name in names], theirs, 1e-5)


def test_a_saved_fit_gives_the_same_merger(fit, tmp_path):
    fit.save(tmp_path / "fit.zip")
    tables = [own.market(2).merge([0, 1]).table() for own in (fit, hetero.load(tmp_path / "fit.zip"))]
    pd.testing.assert_frame_equal(*tables)


def test_a_parameter_that_leaves_its_range_is_flagged():
    products, agents = industry.tables((-0.5, -0.5))
    with expecting(ON_A_BOUND):
        fit = hetero.BLP().fit(MODEL, hetero.Aggregate.from_pyblp(products, agents))
    assert fit.converged and fit.parameters.loc["rho", "estimate"] == 0
    assert any("nesting parameter outside the range" in str(own) for own in fit.warnings)


@pytest.mark.parametrize(
    ("options", "model", "message"),
    [
        ({"rho": 1.0}, MODEL, "at least 0 and below 1"),
        ({"bounds": {"rho": (0, 1.2)}}, MODEL, "at least 0 and below 1"),
        ({"rho": {0: 0.3}}, MODEL, "must map each of the nests"),
        ({"rho": 0.3}, industry.model(), "the model has none"),
        ({"frac": True}, MODEL, "FRAC does not approximate a model with nests"),
        ({}, industry.model(nests="product"), "never has two products"),
        ({}, industry.model(nests="nests"), "column 'nests'"),
    ],
)
def test_errors(data, options, model, message):
    with pytest.raises(ValueError, match=message):
        hetero.BLP(**options).fit(model, data)


def test_blp_with_nests_predicts_no_single_consumer(fit):
    simulation = hetero.simulate("endogenous", seed=0, products=6, markets=12)
    model = hetero.Model("1 + price", price="price", instruments="cost_shifter + I(cost_shifter**2)", nests="tuna")
    with pytest.raises(hetero.ModelError, match="Aggregate.from_panel"):
        hetero.BLP().fit(model, simulation.panel)
    with expecting(WEAK_INSTRUMENTS):
        of_shares = hetero.BLP().fit(model, hetero.Aggregate.from_panel(simulation.panel))
    with pytest.raises(hetero.ModelError, match="predicts markets"):
        of_shares.predict(simulation.panel)


def test_pyblps_column_of_nests_is_not_passed_over_in_silence(tables):
    data = hetero.Aggregate.from_pyblp(tables[0].rename(columns={"nest": "nesting_ids"}), tables[1])
    with expecting("PyBLP would nest", OVERIDENTIFIED):
        assert any("PyBLP would nest" in str(own) for own in hetero.BLP().fit(industry.model(), data).warnings)
