"""Markets and elasticities in real volume: decisions, times the packs that each buys, times their size."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetero
from experiments.nested_markets import nested_markets
from tests import helpers
from tests.helpers import NARROW_INTERVALS, NEGATIVE_COSTS, central_differences, expecting, rebuilt
from tests.likelihood.rule_by_hand import log_probabilities, simulated_panel

PRODUCTS = [*"ABCD"]
SIZES = (1.0, 2.0, 0.5, 1.5)
MODEL = hetero.Model("1 + price + size", "price + size", price="price")
TYPES = pd.DataFrame({"Intercept": 1.5, "price": [-1.5, -2.5], "size": [-0.5, 1.0]})
RHO = {"small": 0.3, "large": 0.6}
UNITS = 1.0 + np.arange(30) % 3


@cache
def plain_panel():
    return simulated_panel(consumers=30, markets=12)


def with_volume(panel, units, sizes=None):
    choices = panel.choices.assign(
        units_per_choice=np.broadcast_to(units, panel.n_consumers)[panel.choices["consumer"]]
    )
    products = panel.products
    if sizes is not None:
        products = products.assign(pack_size=np.asarray(sizes)[pd.factorize(products["product"], sort=True)[0]])
    return rebuilt(panel, products, choices)


def known(panel, nested=False):
    model = replace(MODEL, nests="C(pair)", fixed={f"rho: {nest}": rho for nest, rho in RHO.items()})
    return hetero.Fit.from_types(model if nested else MODEL, panel, TYPES)


@expecting(NEGATIVE_COSTS, NARROW_INTERVALS)
def changed(fit):
    return fit.markets([2, 3]).merge(["A", "B"]).tax(0.1, products="C")


def test_three_units_for_everybody_triple_the_totals_and_leave_prices_and_shares():
    fits = [hetero.Logit().fit(MODEL, panel) for panel in (plain_panel(), with_volume(plain_panel(), 3.0))]
    one, three = map(changed, fits)
    assert_allclose(three.prices, one.prices)
    assert_allclose(three.shares, one.shares)
    assert_allclose(three.products["volume_after"], 3 * one.shares)
    assert_allclose(three.consumers["surplus_change"], 3 * one.consumers["surplus_change"])
    assert fits[1].market(3).surplus() == pytest.approx(3 * fits[0].market(3).surplus())
    for column in ("before", "total", "change_std_error"):
        assert_allclose(three.table()[column], 3 * one.table()[column], rtol=1e-4)
    assert_allclose(three.table()["percent_std_error"], one.table()["percent_std_error"], rtol=1e-4)


def test_a_consumers_units_count_as_a_weight_does():
    by_units = known(with_volume(plain_panel(), UNITS))
    by_weight = known(rebuilt(plain_panel(), consumers=plain_panel().consumers.assign(weight=UNITS)))
    assert_allclose(changed(by_units).prices, changed(by_weight).prices)
    assert_allclose(changed(by_units).table(by="group")["total"], changed(by_weight).table(by="group")["total"])
    assert_allclose(by_units.elasticities(), by_weight.elasticities())
    assert_allclose(by_units.market(3).shares, known(plain_panel()).market(3).shares)


def volumes_by_hand(fit, prices, nested, market=3):
    """Summed over the consumers, who each have one occasion."""
    products = plain_panel().products.query("market == @market").assign(Intercept=1.0, price=prices)
    utilities = np.vstack([products[TYPES.columns] @ TYPES.T, [0, 0]])
    chances = np.exp(log_probabilities(utilities, [*products["pair"], "outside"], RHO if nested else {}))[:-1]
    return SIZES * (chances @ (UNITS @ fit.posterior.to_numpy()))


@pytest.fixture(scope="module", params=[False, True], ids=["logit", "nested"])
def sized(request):
    """A fit, and its volumes in market 3 as a function of the prices."""
    fit = known(with_volume(plain_panel(), UNITS, SIZES), request.param)
    return fit, lambda prices, market=3: volumes_by_hand(fit, prices, request.param, market)


def test_firms_maximise_their_profit_on_volume(sized):
    fit, volumes = sized
    market = fit.market(3)
    costs = market.costs().to_numpy()
    outcome = market.merge(["A", "B"]).tax(0.2, products="A", ad_valorem=True)

    def profits(prices, kept=1.0):
        return (kept * prices - costs) * volumes(prices)

    assert_allclose(np.diag(central_differences(profits, market.prices.to_numpy())), 0, atol=1e-7)
    prices, kept = outcome.prices.to_numpy(), np.array([1 / 1.2, 1, 1, 1])
    slopes = central_differences(lambda moved: profits(moved, kept), prices)
    assert_allclose([*slopes[:2, :2].sum(axis=0), slopes[2, 2], slopes[3, 3]], 0, atol=1e-7)
    assert_allclose(30 * outcome.products["profit_after"], profits(prices, kept))
    after = 30 * outcome.table()["after"]
    assert_allclose(after[["profit", "purchases"]], [profits(prices, kept).sum(), volumes(prices).sum()])
    assert after["tax revenue"] == pytest.approx((1 - kept) * prices @ volumes(prices))
    sold = volumes(market.prices.to_numpy())
    assert market.hhi() == pytest.approx(1e4 * (sold**2).sum() / sold.sum() ** 2)


def diversion_from(slopes):
    ratios = -slopes.T / np.diag(slopes)[:, None]
    return ratios + np.diag(1 - ratios.sum(axis=1))


def test_elasticities_and_diversion_are_of_volume(sized):
    fit, volumes = sized
    prices = plain_panel().products["price"].to_numpy().reshape(-1, 4)
    slopes = np.array([central_differences(lambda at, t=t: volumes(at, t), own) for t, own in enumerate(prices)])
    sold = sum(volumes(own, t) for t, own in enumerate(prices))
    assert_allclose(fit.elasticities(), (slopes * prices[:, None]).sum(axis=0) / sold[:, None], rtol=1e-6)
    assert_allclose(fit.diversion(), diversion_from(slopes.sum(axis=0)), rtol=1e-6)
    assert_allclose(fit.market(3).diversion(), diversion_from(slopes[3]), rtol=1e-6)
    gained = volumes(prices[3] + [100, 0, 0, 0]) - volumes(prices[3])
    assert_allclose(fit.market(3).diversion(second_choice=True).iloc[0, 1:], gained[1:] / -gained[0])


@pytest.mark.parametrize("moves", [[1e-5, 0, 0, 0], [0, -1e-5, 2e-5, 0], [0.4, 0, 0, 0], [0.1, 0.2, 0.02, 0.03]])
def test_the_change_in_surplus_is_the_area_under_the_demands_for_volume(sized, moves):
    fit, volumes = sized
    market = fit.market(3)
    path = market.prices.to_numpy() + np.outer((np.arange(40) + 0.5) / 40, moves)
    area = np.mean([volumes(prices) @ moves for prices in path])
    outcome = market.change_prices(dict(zip(PRODUCTS, moves, strict=True)))
    is_any_path = np.count_nonzero(moves) < 4
    assert 30 * outcome.surplus_change == pytest.approx(-area, rel=1e-4 if is_any_path else 5e-3)
    assert outcome.consumers["surplus_change"].mean() == pytest.approx(outcome.surplus_change)


def test_leaving_and_entering_are_prices_that_nobody_pays(sized):
    market = sized[0].market(3)
    for leaving in (["B"], ["A", "B"]):
        priced_out = market.change_prices(20.0, products=leaving).surplus_change
        assert market.remove(leaving, respond=False).surplus_change == pytest.approx(priced_out)
    assert market.change_prices(20.0).surplus_change == pytest.approx(-market.surplus(), rel=0.05)
    without = market.remove("B", respond=False)
    attributes = {"price": market.prices["B"], "size": -0.3, "pair": "small", "pack_size": 2.0}
    with expecting("does not use the new product's", "have not responded"):
        entered = without.market.add_product("E", attributes, respond=False)
        with pytest.raises(hetero.DataError, match="needs a value for 'pack_size'"):
            market.add_product("E", {"price": 1.0, "size": 0.0, "pair": "small"}, respond=False)
    assert entered.surplus_change == pytest.approx(-without.surplus_change)


def test_a_price_for_volume_and_one_for_the_pack_describe_one_market():
    """If utility reads the price of the pack in both."""
    panel = with_volume(plain_panel(), UNITS, SIZES)
    by_pack = rebuilt(
        panel, panel.products.assign(price=panel.products.eval("price * pack_size")).drop(columns="pack_size")
    )
    model = hetero.Model("1 + price:pack_size + size", price="price")
    fit = hetero.Logit().fit(model, panel)
    with expecting(NEGATIVE_COSTS):
        ours = fit.market(3).merge(["A", "B"])
        theirs = hetero.Logit().fit(replace(model, utility="1 + price + size"), by_pack).market(3).merge(["A", "B"])
    assert_allclose(ours.prices.to_numpy() * SIZES, theirs.prices, rtol=1e-6)
    rows = ["consumer surplus", "profit"]
    assert_allclose(ours.table().loc[rows], theirs.table().loc[rows], rtol=1e-4)
    for ask in (fit.elasticities, fit.market(3).elasticities):
        with pytest.raises(hetero.ModelError, match="'pack_size' also turns packs into volume"):
            ask("pack_size")


@cache
def endogenous_panel():
    panel = nested_markets(0, consumers=24, markets=25, products=6, occasions=40, store_shares=False)
    panel = rebuilt(panel, panel.products.assign(marginal_cost=0.6 * panel.products["price"]))
    return with_volume(panel, UNITS[:24], (*SIZES, 1.0, 2.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "costs"),
    [({}, None), ({"instruments": "cost"}, "marginal_cost"), ({"instruments": "cost + rivals", "nests": "nest"}, None)],
    ids=["plain", "instruments and costs", "instruments and nests"],
)
@expecting(NEGATIVE_COSTS, "At the given costs", NARROW_INTERVALS, helpers.FEW_CONSUMERS, helpers.WEAK_INSTRUMENTS)
def test_standard_errors_match_refitting_with_other_weights(options, costs, monkeypatch):
    monkeypatch.setattr("hetero.estimators.core.second_step_shift._SETTLED", 1e-6)
    panel = endogenous_panel()
    model = hetero.Model("1 + price + size", price="price", demographics={"price": "income"}, **options)
    influences = []

    def answers(weights, intervals=False):
        fit = hetero.Logit().fit(model, rebuilt(panel, consumers=panel.consumers.assign(weight=weights)))
        table = fit.markets([2, 3], costs=costs).merge([0, 1]).remove(3).table(intervals=intervals)
        if intervals:
            return fit, table
        return np.concatenate([table["change"], table["percent"], fit.diversion().to_numpy().ravel()])

    def spy(influence, weights, clusters):
        influences.append(influence)
        return np.linalg.norm(influence, axis=0)

    monkeypatch.setattr("hetero.markets.sampling_error.clustered_errors", spy)
    fit, table = answers(1.0, intervals=True)
    base = answers(1.0)
    slopes = np.array([(answers(1 + step) - base) / 0.01 for step in 0.01 * np.eye(panel.n_consumers)])
    of_table, of_diversion = np.split(slopes, [2 * len(table)], axis=1)
    # There is no tax.
    compared = np.tile(table.index != "tax revenue", 2)
    gaps = np.linalg.norm((influences[0] - of_table)[:, compared], axis=0)
    assert_allclose(gaps / np.linalg.norm(of_table[:, compared], axis=0), 0, atol=0.03)
    sampling = fit._population.sampling()
    sampling.covariance[:] = 0.0  # that of the demand shocks, which no weight moves
    errors = np.linalg.norm(of_diversion, axis=0) * np.sqrt(24 / 23)
    assert_allclose(fit.diversion(intervals=True)["std_error"], errors, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [hetero.BLP(), hetero.Parametric(draws=512), hetero.HierarchicalBayes(components=1, progress=False)],
    ids=helpers.by_name,
)
@expecting(NEGATIVE_COSTS, NARROW_INTERVALS, "more draws of tastes", helpers.FEW_POINTS, helpers.ZERO_SPREAD)
def test_every_kind_of_fit_counts_volume_after_saving(estimator, tmp_path):
    whole = endogenous_panel()
    panels = [
        rebuilt(whole, choices=whole.choices.drop(columns="units_per_choice")),
        rebuilt(whole, whole.products.assign(pack_size=0.5), whole.choices.assign(units_per_choice=6.0)),
    ]
    instruments = None if estimator.name == "hb" else "cost"
    random = None if estimator.name == "blp" else "size"
    tables = []
    for number, panel in enumerate(panels):
        model = hetero.Model("1 + price + size", random, price="price", instruments=instruments)
        estimator.fit(model, panel).save(tmp_path / f"{number}.zip")
        tables.append(hetero.load(tmp_path / f"{number}.zip").market(3).merge([0, 1]).table())
    columns = ["before", "change", "total", "change_std_error"]
    assert_allclose(tables[1][columns], 3 * tables[0][columns], rtol=1e-3, atol=1e-9)
