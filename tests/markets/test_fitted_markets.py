"""Markets of a fit, their sums, and the standard errors of outcomes."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetero
from tests import helpers
from tests.helpers import COARSE_GRID, FEW_POINTS, GRID_EDGE, NEGATIVE_COSTS, NOT_CONVERGED, STOPPED_EARLY, expecting

MODEL = hetero.Model("1 + price + tuna", "tuna", price="price", demographics={"price": "income"})
WITH_INSTRUMENTS = dataclasses.replace(MODEL, instruments="cost_shifter")


@pytest.fixture(scope="module")
def panel():
    whole = helpers.endogenous(dimensions=1, markets=10, occasions=12).panel
    return helpers.rebuilt(whole, choices=whole.choices.query("(consumer + market) % 5 > 0"))


@pytest.mark.parametrize("estimator", helpers.small_estimators(), ids=helpers.by_name)
def test_a_market_has_the_predicted_shares_or_with_instruments_the_observed_ones(estimator, panel):
    with expecting(COARSE_GRID):
        fit = estimator.fit(MODEL, panel)
    predicted = fit.predict(panel).query("market == 3 and product > 0").groupby("product")["probability"].mean()
    assert_allclose(fit.market(3).shares, predicted, rtol=1e-9)
    with expecting(COARSE_GRID):
        matched = estimator.fit(WITH_INSTRUMENTS, panel).market("3")
    assert_allclose(matched.shares, panel.products.query("market == 3")["share"], rtol=1e-9)


def test_a_fits_types_make_the_same_market_by_hand():
    simulation = hetero.simulate(1, seed=0, consumers=100, markets=10)
    fit = hetero.CSS(groups=2, starts=1).fit(simulation.model, simulation.panel)
    by_hand = hetero.Market(simulation.panel.products.query("market == 2").set_index("product"), fit.types)
    with expecting(NEGATIVE_COSTS):
        ours, theirs = (market.merge([1, 2]) for market in (fit.market(2), by_hand))
    assert_allclose(ours.table()[["change", "percent"]], theirs.table()[["change", "percent"]], atol=1e-10)
    assert "change_std_error" not in theirs.table()


def test_several_markets_add_up(panel):
    fit = hetero.Logit().fit(WITH_INSTRUMENTS, panel)
    together = fit.markets([2, 5]).merge([1, 2]).tax(0.1, products=3)
    apart = [fit.market(label).merge([1, 2]).tax(0.1, products=3) for label in (2, 5)]
    assert_allclose(together.table()["total"], sum(own.table()["total"] for own in apart))
    assert_allclose(together.prices[5], apart[1].prices)
    consumers = together.consumers
    assert np.average(consumers["surplus_change"], weights=consumers["occasions"]) == pytest.approx(
        together.surplus_change
    )
    large = consumers[panel.consumers.set_index("consumer")["household_size"] == 3]
    by_size = together.table(by="household_size").loc["consumer surplus: household_size 3"]
    assert by_size["change"] == pytest.approx(np.average(large["surplus_change"], weights=large["occasions"]))


def scenario(fit, costs):
    changed = fit.markets([2, 3], costs=costs).add_product("new", {"tuna": 1}, like=2, cost_like=[1, 4]).remove(6)
    return (
        changed.merge([1, 2], savings=0.1)
        .tax(0.2, products=[1, 3], ad_valorem=True)
        .change_prices({5: 5}, percent=True)
        .divest(2)
    )


@pytest.mark.filterwarnings("ignore:The intervals of the percentages")
@pytest.mark.parametrize(
    ("estimator", "instruments", "own_shares", "costs"),
    [
        (hetero.Logit(), False, False, None),
        (hetero.Logit(), True, True, None),
        (hetero.Logit(), True, False, "cost"),
        (hetero.HeckmanSinger(types=2, starts=1, shares="household_size"), False, False, None),
        (hetero.Parametric(nodes=25), True, True, None),
        (hetero.FixedGrid(points=21), False, False, None),
    ],
)
def test_standard_errors_match_refitting_with_other_weights(
    panel, estimator, instruments, own_shares, costs, monkeypatch
):
    """Each consumer's influence, along one direction, against a difference of the whole analysis."""
    products = panel.products.drop(columns=["share"] * own_shares)
    direction, step, seen = np.random.default_rng(0).normal(size=panel.n_consumers), 0.005, []

    def table(move, intervals):
        weighted = helpers.rebuilt(panel, products, consumers=panel.consumers.assign(weight=1 + move))
        fit = estimator.fit(WITH_INSTRUMENTS if instruments else MODEL, weighted)
        with expecting(NEGATIVE_COSTS, "At the given costs"):
            return scenario(fit, costs).table(panel.consumers.set_index("consumer")["income"] > 10, intervals=intervals)

    def spy(influence, weights, clusters):
        seen.append(influence)
        return np.linalg.norm(influence, axis=0)

    monkeypatch.setattr("hetero.markets.sampling_error.clustered_errors", spy)
    reported = table(0.0, True)
    slopes = (table(step * direction, False) - table(-step * direction, False))[["change", "percent"]] / (2 * step)
    on_change, on_percent = (pd.DataFrame(own.T, reported.index) for own in np.split(seen[0], 2, axis=1))
    # The basket's quantities count as given, so its row is left out.
    rows = ["consumer surplus", "consumer surplus: income True", "profit", "profit: 1+2", "total welfare", "purchases"]
    for column, influence in (("change", on_change), ("percent", on_percent)):
        gaps = (slopes[column] - influence @ direction) / np.linalg.norm(influence, axis=1)
        assert_allclose(gaps[rows], 0, atol=0.05)


def test_intervals_that_rest_on_few_consumers_tastes_are_doubted(panel):
    def merger(estimator, model, own):
        with expecting(NEGATIVE_COSTS, FEW_POINTS):
            return estimator.fit(model, own).market(1).merge([1, 2])

    mixed = hetero.Parametric(nodes=9)
    doubtful = merger(mixed, WITH_INSTRUMENTS, panel)
    with pytest.warns(hetero.IdentificationWarning, match="among only 40 consumers"):
        doubtful.table()
    # Any other warning is an error.
    doubtful.table(intervals=False)
    merger(mixed, MODEL, panel).table()
    merger(hetero.Logit(), WITH_INSTRUMENTS, panel).table()
    merger(mixed, WITH_INSTRUMENTS, helpers.endogenous(dimensions=1, markets=10, consumers=300).panel).table()


def test_the_second_steps_error_reaches_the_outcome(panel):
    """In a plain logit at given shares, surplus is inversely proportional to the price coefficient."""
    fit = hetero.Logit().fit(dataclasses.replace(WITH_INSTRUMENTS, demographics=None), panel)
    row, price = fit.market(1).remove(2).table().loc["consumer surplus"], fit.coefficients.loc["price"]
    assert row["change_std_error"] / row["change"] == pytest.approx(price["std_error"] / price["estimate"], rel=1e-4)
    assert row["percent_std_error"] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("estimator", helpers.small_estimators(), ids=helpers.by_name)
def test_the_models_bounds_keep_a_sign_in_every_method(estimator):
    panel = helpers.market_panel(
        consumers=80, markets=30, tastes=lambda people, rng: rng.normal([-0.8, 0.5, 0.4], [0.9, 0.3, 0], (80, 3))
    )
    with expecting(GRID_EDGE, FEW_POINTS):
        fit = estimator.fit(dataclasses.replace(helpers.MODEL, bounds={"price": (None, -0.2)}), panel)
    assert fit.converged
    assert fit.types["price"].max() <= -0.2 + 1e-12
    with expecting("Most of the surplus"):
        assert fit.market("w1").surplus() > 0
    if estimator.name == "parametric":
        centre, spread = fit.parameters["estimate"]
        assert fit.coefficients.loc["price", "estimate"] == pytest.approx(-0.2 - np.exp(centre + spread**2 / 2))
        with pytest.raises(hetero.ModelError, match="Surplus is undefined"):
            estimator.fit(helpers.MODEL, panel).market("w1").surplus()


def test_bounds_that_cannot_be_kept_are_reported(panel):
    model = dataclasses.replace(MODEL, random="price", bounds={"price": (None, -1.5)})
    with pytest.warns(
        hetero.IdentificationWarning, match="'price' of .*% of the consumers lies outside the model's bounds"
    ):
        hetero.Logit().fit(model, panel)
    with pytest.raises(hetero.ModelError, match="must be '-lognormal' or left unset"):
        hetero.Parametric(distributions="normal").fit(model, panel)


def test_demographics_that_push_next_to_nobody_past_a_bound_are_no_warning():
    def tastes(people, rng):
        prices = -np.exp(rng.normal(0, 0.5, len(people))) + slope * (people["income"].to_numpy() - 5)
        return np.column_stack([prices, rng.normal(0.5, 0.8, len(people)), np.zeros(len(people))])

    model = hetero.Model("price + size", "price + size", demographics={"price": "income"}, bounds={"price": (None, 0)})
    slope = 0.03
    hetero.Parametric().fit(model, helpers.market_panel(consumers=150, markets=20, tastes=tastes, tidy=True))
    slope = 0.3
    with pytest.warns(hetero.IdentificationWarning, match="'price' of .*% of the consumers lies outside"):
        hetero.Parametric().fit(model, helpers.market_panel(consumers=150, markets=20, tastes=tastes, tidy=True))


def test_a_long_table_without_an_outside_good():
    frame = helpers.long_table(*helpers.market_tables(outside=False, tidy=True)).assign(firm=lambda own: own["product"])
    fit = hetero.Logit().fit(helpers.MODEL, hetero.Panel.from_long(frame, **helpers.LONG))
    market = fit.market(("h3", "w2-0"))
    assert market.shares.sum() == pytest.approx(1)
    assert_allclose(market.diversion().sum(axis=1), 1)
    with expecting(NEGATIVE_COSTS):
        prices = fit.markets([("h3", "w2-0"), ("h4", "w2-0")]).change_prices(0.25).prices
    assert list(prices.reset_index()["market"].unique()) == [("h3", "w2-0"), ("h4", "w2-0")]
    with expecting(NEGATIVE_COSTS):
        outcome = market.change_prices(0.25)
    assert outcome.surplus_change == pytest.approx(-0.25)
    assert np.isnan(outcome.surplus_change_percent)
    with pytest.raises(hetero.ModelError, match="Without an outside good, a firm with no rival"):
        market.merge(["p0", "p1", "p2", "p3"])


def test_many_agents_are_thinned_with_a_warning(panel, monkeypatch):
    fit = hetero.Parametric().fit(WITH_INSTRUMENTS, panel)
    exact = fit.market(1).merge([1, 4])
    monkeypatch.setattr("hetero.results.agents._MOST_NUMBERS", 1500)
    del vars(fit)["_population"]
    with pytest.warns(hetero.ApproximationWarning, match="6 draw"):
        thinned = fit.market(1).merge([1, 4])
    assert 0 < abs(thinned.surplus_change / exact.surplus_change - 1) < 0.02


def test_an_unconverged_fit_and_an_unknown_market_are_named(panel):
    with expecting(STOPPED_EARLY):
        fit = hetero.Logit(max_iterations=2).fit(MODEL, panel)
    with pytest.warns(hetero.ConvergenceWarning, match="did not converge"):
        market = fit.market(1)
    with expecting(NOT_CONVERGED, "Surplus is undefined", NEGATIVE_COSTS, "do not maximise"):
        assert "did not converge" in repr(market.change_prices(0))
    with pytest.raises(hetero.ModelError, match="no market '77'"), expecting(NOT_CONVERGED):
        fit.market(77)


def test_an_entrant_shares_its_markets_absorbed_effect(panel):
    products = panel.products
    small = helpers.rebuilt(
        panel, products.assign(share=products["share"] * np.where(products["market"] == 1, 0.05, 1))
    )
    model = hetero.Model("1 + price + tuna", price="price", instruments="cost_shifter")
    shares = [
        hetero.Logit()
        .fit(dataclasses.replace(model, **own), small)
        .market(1)
        .add_product("n", {"tuna": 1}, cost=0.9)
        .shares["n"]
        for own in ({"absorb": "market"}, {"utility": "1 + price + tuna + C(market)"})
    ]
    assert shares[0] == pytest.approx(shares[1])


def test_a_fits_costs_must_be_labelled(panel):
    fit = hetero.Logit().fit(MODEL, panel)
    for costs, message in [(np.ones(6), "order of its own"), (panel.products["cost"], "row numbers")]:
        with pytest.raises(hetero.DataError, match=message):
            fit.market(3, costs=costs)
