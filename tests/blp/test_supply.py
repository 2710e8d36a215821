import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hetero
from hetero import micro
from hetero.blp.criterion import Criterion
from tests.blp import industry
from tests.helpers import expecting

MODEL = industry.model(**industry.SUPPLY)


@pytest.fixture(scope="module")
def data():
    return hetero.Aggregate.from_pyblp(*industry.tables())


def doubts(fit):
    return " ".join(map(str, fit.warnings))


@pytest.mark.parametrize(("kind", "nests", "stake"), [("linear", None, 0), ("log", None, 0.6), ("log", "nest", 0.6)])
def test_estimates_and_errors_equal_pyblps(kind, nests, stake):
    tables = industry.tables((0.3, 0.6) if nests else (0.0, 0.0), stake)
    estimator = hetero.BLP(steps=1, log_costs=kind == "log", rho="each" if nests else None)
    with expecting("first step has PyBLP's weights"):
        fit = estimator.fit(industry.model(nests=nests, **industry.SUPPLY), hetero.Aggregate.from_pyblp(*tables))
    peer = industry.peer_at(fit, industry.peer_problem(tables[0].fillna(0), tables[1], bool(nests), kind))
    industry.assert_same_optimum(fit, peer)
    found = fit.second_step.mean_utilities.set_index(["market", "product"])
    found = found.loc[list(zip(tables[0]["market_ids"], tables[0]["product_ids"], strict=True))]
    assert_allclose(found["omega"], peer.omega.ravel(), atol=1e-8)


def test_an_asymmetric_ownership_recovers_the_costs():
    products, agents = industry.tables(stake=0.9, markets=40, shocks=0.01)
    fit = hetero.BLP().fit(MODEL, hetero.Aggregate.from_pyblp(products, agents))
    found = fit.parameters.filter(like="cost", axis=0)
    assert (np.abs(found["estimate"] - industry.GAMMA) < 3 * found["std_error"]).all()
    assert found["std_error"].max() < 0.01
    true = products.query("market_ids == 4").set_index("product_ids")["cost"].sort_index()
    assert_allclose(fit.market(4).costs(), true, atol=0.015)
    assert_allclose(fit.market(4).costs(), fit.second_step.mean_utilities.query("market == 4")["cost"], rtol=1e-9)

    by_firm = hetero.Aggregate.from_pyblp(products.drop(columns=products.filter(like="ownership").columns), agents)
    wrong = hetero.BLP().fit(MODEL, by_firm).second_step.mean_utilities
    assert wrong["omega"].std() > 3 * fit.second_step.mean_utilities["omega"].std()


def test_ownership_columns_serve_a_merger_without_a_formula_of_costs():
    products, agents = industry.tables(stake=0.9)
    fit = hetero.BLP(steps=1).fit(industry.model(), hetero.Aggregate.from_pyblp(products, agents))
    peer = industry.peer_at(fit, industry.peer_problem(products.fillna(0), agents))
    offer, costs = products.query("market_ids == 2"), peer.compute_costs(market_id=2)
    assert_allclose(fit.market(2).costs()[offer["product_ids"]], costs.ravel(), rtol=1e-8)
    joins, stakes = offer["firm_ids"].to_numpy() > 0, offer.filter(like="ownership").dropna(axis=1).to_numpy()
    prices = peer.compute_prices(ownership=np.maximum(stakes, np.outer(joins, joins)), costs=costs, market_id=2)
    assert_allclose(fit.market(2).merge([1, 2]).prices[offer["product_ids"]], prices.ravel(), rtol=1e-7)

    data = hetero.Aggregate.from_pyblp(products.drop(columns="ownership3"), agents)
    with pytest.warns(hetero.DataWarning, match="Markets go by 'firm'.*no column 'ownership3'"):
        by_firm = hetero.BLP(steps=1).fit(industry.model(), data).market(2).costs()
    assert_allclose(by_firm, fit.market(2, firm="firm_ids").costs())


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.integers(0, 2**16), st.booleans(), st.booleans(), st.sampled_from(["normal", "anchored", "lognormal", "curved"])
)
def test_gradients_equal_finite_differences(seed, has_nests, has_distance, price):
    products, agents = industry.tables((0.3, 0.6), 0.6, markets=20, distance=-1.0)
    products["group"] = products["nest"] * 2 + products["product_ids"] % 2
    traits = {"size": "income"}
    traits |= {"1": "distance*"} if has_distance else {}
    traits |= {"prices": "I(exp(income / 4))"} if price in ("anchored", "lognormal") else {}
    utility = "1 + prices + size" + " + log(prices)" * (price == "curved")
    roles = industry.ROLES | industry.SUPPLY | {"demographics": traits, "nests": "nest" if has_nests else None}
    model = hetero.Model(utility, "prices + size", fixed={"log(prices)": -1} if price == "curved" else None, **roles)
    first, second = micro.Survey(99, weight="inside"), micro.Survey(99, second_choices="group")
    moments = [micro.covariance(first, "size", "income", 0), micro.mean(second, "second.size > 0", 0, given="size > 0")]
    options = {"anchored": {"beta": {"prices": 0}}, "lognormal": {"distributions": {"prices": "-lognormal"}}}
    estimator = hetero.BLP(
        moments=moments, rho="each" if has_nests else None, log_costs=seed % 2 == 0, **options.get(price, {})
    )
    search = estimator._search(model, hetero.Aggregate.from_pyblp(products, agents), None)
    criterion = Criterion(search.setting, search.setting.first_integration(), search.step, search.plan)
    at = search._plain_start(criterion, 0.2)
    at += 0.05 * np.random.default_rng(seed).normal(size=len(at))
    expected = [criterion.gaps(at + step).values - criterion.gaps(at - step).values for step in 1e-6 * np.eye(len(at))]
    assert_allclose(criterion.gaps(at).slopes.T, np.array(expected) / 2e-6, rtol=1e-4, atol=2e-5)


def test_the_gradient_in_an_estimated_market_size():
    products = industry.tables()[0].rename(
        columns={"market_ids": "market", "product_ids": "product", "firm_ids": "firm"}
    )
    data = hetero.Aggregate(products.assign(sales=100 * products["shares"]))
    model = hetero.Model("1 + prices + size", "size", price="prices", instruments="wage", **industry.SUPPLY)
    search = hetero.BLP(moments=micro.Penetration(households=99, category=0.9))._search(model, data, None)
    criterion = Criterion(search.setting, search.setting.first_integration(), search.step, search.plan)
    at = search._plain_start(criterion)
    expected = [criterion.gaps(at + step).values - criterion.gaps(at - step).values for step in 1e-6 * np.eye(len(at))]
    assert_allclose(criterion.gaps(at).slopes.T, np.array(expected) / 2e-6, rtol=1e-4, atol=1e-5)


def test_a_plain_logit_with_a_supply_side_needs_no_start(data):
    model = hetero.Model("1 + prices + size", price="prices", instruments="wage", **industry.SUPPLY)
    fit = hetero.BLP(optimal_instruments=True).fit(model, data)
    assert fit.converged and -3 < fit.coefficients.loc["prices", "estimate"] < -1


def test_it_saves(data, tmp_path):
    fit = hetero.BLP().fit(MODEL, data)
    fit.save(tmp_path / "fit.zip")
    again = hetero.load(tmp_path / "fit.zip")
    assert again.model == MODEL and again.summary() == fit.summary()
    pd.testing.assert_frame_equal(*(own.market(1).merge([0, 1]).table() for own in (fit, again)))


@pytest.mark.parametrize("in_logs", [False, True])
def test_negative_costs_are_flagged(in_logs):
    products, agents = industry.tables()
    data = hetero.Aggregate.from_pyblp(products.assign(prices=products["prices"] - 1), agents)
    model = industry.model(fixed={"prices": -2.5}, **industry.SUPPLY)
    with expecting("negative or nil", "Costs on that floor"):
        fit = hetero.BLP(log_costs=in_logs).fit(model, data)
    found = doubts(fit)
    assert fit.converged != in_logs
    assert "implied marginal costs are negative" in found and ("their logarithm" in found) == in_logs


def test_too_few_cost_instruments(data):
    with expecting("too few cost instruments"):
        fit = hetero.BLP().fit(industry.model(costs="1 + size + wage"), data)
    assert "too few cost instruments" in doubts(fit)
    assert_allclose(fit.coefficients, hetero.BLP().fit(industry.model(), data).coefficients, rtol=1e-3, atol=1e-5)
    with pytest.raises(hetero.ModelError, match="too few cost instruments: cost shocks move 'log.shares.'"):
        hetero.BLP().fit(industry.model(costs="1 + log(shares)"), data)
    scale = industry.model(costs="1 + wage + log(shares)", cost_instruments="supply_instruments*")
    with expecting("first step has PyBLP's weights", "Marginal cost depends on"):
        assert "counterfactuals hold each product's" in doubts(hetero.BLP().fit(scale, data))


def test_costs_without_a_constant_are_flagged(data):
    with expecting("costs has no constant", "too few cost instruments"):
        assert "costs has no constant" in doubts(hetero.BLP().fit(industry.model(costs="size + wage"), data))


def test_a_table_for_a_paper_has_the_costs(data):
    fit = hetero.BLP().fit(MODEL, data)
    assert f"{fit.parameters.loc['cost: wage', 'estimate']:.3f}" in str(hetero.table(fit)).partition("cost: wage")[2]


def test_it_takes_part_in_a_comparison_of_models():
    simulation = hetero.simulate("endogenous", seed=1, products=6, markets=20)
    joint = dataclasses.replace(simulation.model, costs="1 + size + cost_shifter", cost_instruments="tuna")
    models, methods = {"joint": joint, "demand": simulation.model}, {"joint": "blp", "demand": "logit"}
    assert hetero.compare(models, simulation.panel, methods, progress=False).table["score"].count() == 2


def test_firms_are_needed():
    products, agents = industry.tables()
    with pytest.raises(hetero.DataError, match="who sells what"):
        hetero.BLP().fit(MODEL, hetero.Aggregate.from_pyblp(products.drop(columns="firm_ids"), agents))
    products["firm_ids"] = products["firm_ids"].where(products.index != 5)
    with pytest.raises(hetero.DataError, match="'firm'.*row 5"):
        hetero.BLP().fit(MODEL, hetero.Aggregate.from_pyblp(products, agents))


@pytest.mark.parametrize(
    ("options", "roles", "message"),
    [
        ({"log_costs": True}, {}, "needs a formula of costs"),
        ({}, {"cost_instruments": "ads"}, "need a formula of marginal cost"),
        ({}, {"costs": "1 + prices"}, "cannot use 'prices'"),
        ({}, {"costs": "1 + wage", "cost_instruments": "wage"}, "their own instruments"),
        ({}, {"costs": "1", "cost_instruments": "shares"}, "cannot use 'shares'"),
        ({"sigma": [0, 1]}, {"costs": "1", "fixed": {"prices": 0}}, "No marginal costs make these prices optimal"),
        ({"beta": {"size": 1}}, {}, "needs no start value"),
        ({"beta": {"1": 0}}, {}, "no effect on anyone"),
        ({"beta": {"price": 0}}, {}, "not a term of utility"),
    ],
)
def test_errors(data, options, roles, message):
    with pytest.raises(hetero.ModelError, match=message):
        hetero.BLP(**options).fit(industry.model(**roles), data)


def test_markets_without_cost_data_still_serve_demand():
    products, agents = industry.tables()
    has_costs = products["market_ids"] < 12
    data = hetero.Aggregate.from_pyblp(products.assign(pay=products["wage"].where(has_costs)), agents)
    model = industry.model(costs="1 + size + pay")
    with expecting("too few cost instruments", "A column of the costs is missing", "PyBLP's weights"):
        fit = hetero.BLP(steps=1).fit(model, data)
    demand_alone = hetero.BLP(steps=1).fit(industry.model(), data)
    assert_allclose(fit.coefficients, demand_alone.coefficients, rtol=1e-3, atol=1e-5)

    # With no further cost instruments, the cost equation is least squares on the markets that have its columns.
    found = fit.second_step.mean_utilities.set_index(["market", "product"])
    found = found.loc[list(zip(products["market_ids"], products["product_ids"], strict=True))]
    assert (found["omega"].notna().to_numpy() == has_costs).all()
    x = np.column_stack([np.ones(len(products)), products[["size", "wage"]]])[has_costs]
    expected = np.linalg.lstsq(x, found["cost"].to_numpy()[has_costs], rcond=None)[0]
    assert_allclose(fit.parameters.filter(like="cost: ", axis=0)["estimate"], expected, rtol=1e-4)
    assert f"{(~has_costs).sum()} of the {len(products)}" in doubts(fit)
