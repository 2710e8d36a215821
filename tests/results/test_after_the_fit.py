"""Other covariances, willingness to pay, the projection, the bootstrap, and predictions with product-market effects."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import hetero
from tests import helpers
from tests.helpers import COARSE_GRID, NEW_MARKET, expecting

MODEL = hetero.Model("1 + price + tuna", "tuna", price="price", instruments="cost_shifter")


def test_hessian_and_outer_product_errors_of_a_logit_follow_their_formulas():
    panel, terms = helpers.market_panel(tidy=True), ["price", "size", "tuna"]
    fit = hetero.Logit().fit(helpers.MODEL, panel)

    def logs(tastes):
        return helpers.record_log_probabilities(panel, terms, lambda _: tastes[None])[:, 0]

    estimates = fit.coefficients["estimate"].to_numpy()
    scores = helpers.central_differences(logs, estimates)
    information = 0
    for _, offer in panel.products.groupby("market"):
        attributes = np.vstack([offer[terms], np.zeros(3)])
        information += 40 * np.cov(attributes.T, aweights=softmax(attributes @ estimates), ddof=0)
    assert_allclose(fit.with_covariance("hessian").covariance, np.linalg.inv(information), rtol=1e-5)
    recipe = fit.with_covariance("outer-product")
    assert_allclose(recipe.covariance, np.linalg.inv(scores.T @ scores), rtol=1e-4)
    assert "Ma's recipe" in recipe.summary()
    assert recipe.with_covariance("consumer").summary() == fit.summary()
    with pytest.raises(hetero.ModelError, match="Did you mean 'hessian'"):
        fit.with_covariance("hesian")


@pytest.mark.parametrize(
    "estimator", [*helpers.small_estimators()[:-1], hetero.NPMLE(points=11, smoothing=0.5)], ids=helpers.by_name
)
def test_mas_recipe_leaves_out_the_second_steps_error(estimator):
    simulation = helpers.endogenous(dimensions=1)
    with expecting(COARSE_GRID):
        fit = estimator.fit(simulation.model, simulation.panel)
    default, hessian, recipe = (
        fit.with_covariance(kind).coefficients["std_error"] for kind in ("consumer", "hessian", "outer-product")
    )
    assert hessian["price"] == pytest.approx(default["price"], rel=0.05)
    assert 0 < recipe["price"] < 0.2 * default["price"]
    assert recipe["price:income"] == pytest.approx(hessian["price:income"], rel=0.3)


def test_willingness_to_pay_is_a_ratio_with_delta_method_errors():
    simulation = helpers.endogenous()
    fit = hetero.Logit().fit(simulation.model, simulation.panel)
    names, table = ["size", "price"], fit.willingness_to_pay()
    estimates = fit.coefficients.loc[names, "estimate"].to_numpy()
    slopes = helpers.central_differences(lambda tastes: -tastes[0] / tastes[1], estimates)
    assert table.loc["size", "estimate"] == pytest.approx(-estimates[0] / estimates[1])
    assert table.loc["size", "std_error"] ** 2 == pytest.approx(slopes @ fit.covariance.loc[names, names] @ slopes)
    curved = hetero.Logit().fit(hetero.Model("1 + log(price)", price="price"), simulation.panel)
    with pytest.raises(hetero.ModelError, match=r"Price enters through 'log\(price\)'"):
        curved.willingness_to_pay()


@pytest.mark.slow
def test_the_projection_finds_how_much_demographics_explain():
    explained = []

    def tastes(people, rng):
        size = 0.5 + 0.3 * (people["income"] - 5) + rng.normal(scale=0.6, size=len(people))
        explained.append(np.corrcoef(size, people["income"])[0, 1] ** 2)
        return np.column_stack([np.full(len(people), -1.0), size, np.full(len(people), 0.4)])

    panel = helpers.market_panel(consumers=400, markets=40, tastes=tastes, tidy=True)
    model = hetero.Model("price + size + tuna", "size", demographics={"size": "income"})
    for estimator in (hetero.Parametric(), hetero.FixedGrid()):
        fit = estimator.fit(model, panel)
        table = fit.projection()
        assert list(table.index) == ["size"]
        if estimator.name == "parametric":  # the grid's uniform prior overstates the variance
            assert table.loc["size", "explained"] == pytest.approx(explained[0], abs=0.03)
        own = fit.coefficients.loc["size:income", ["estimate", "std_error"]]
        assert_allclose(table.loc["size", ["slope[income]", "slope_std_error[income]"]], own, rtol=0.03)
    assert fit.projection("kids").loc["size", "explained"] < 0.02


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_formulas_where_those_are_exact():
    simulation = helpers.endogenous(consumers=120, markets=6, products=4, store_shares=False)
    fit = hetero.Logit().fit(
        hetero.Model("1 + price + tuna", price="price", instruments="cost_shifter"), simulation.panel
    )
    resampled = hetero.bootstrap(fit, replications=100, workers=1, progress=False)
    assert_allclose(resampled.coefficients["estimate"], fit.coefficients["estimate"])
    assert_allclose(resampled.coefficients["std_error"], fit.coefficients["std_error"], rtol=0.2)
    assert "100 bootstrap fits" in resampled.summary()


@pytest.mark.slow
def test_the_bootstrap_reclassifies_and_does_not_depend_on_the_workers():
    fit = hetero.StructuralKMeans(groups=2, starts=1).fit(helpers.MODEL, helpers.market_panel(consumers=80, markets=12))
    one, two = (hetero.bootstrap(fit, replications=20, workers=count, progress=False) for count in (1, 2))
    assert_allclose(one.coefficients, two.coefficients)
    random = ["price", "size"]
    assert (one.coefficients["spread_std_error"] / fit.coefficients["spread_std_error"])[random].max() > 1.2


@pytest.mark.parametrize("shares", ["stated", "own", "copied"])
def test_held_out_choices_enter_neither_shares_nor_posteriors(shares):
    """Other choices in the held-out weeks must be scored with the very same probabilities."""
    panel = helpers.endogenous(dimensions=1, occasions=20, store_shares=shares == "stated").panel
    estimator = hetero.HeckmanSinger(types=2, starts=1)
    earlier, later = panel.split(0.25)
    with expecting(NEW_MARKET):
        probabilities = estimator.fit(MODEL, earlier).predict(later).set_index(["consumer", "market", "product"])
    choices = panel.choices
    changed = (choices["market"] > 9) & (choices["product"] == 1)
    choices.loc[changed, "count"] *= 5
    other = helpers.rebuilt(panel, choices=choices)
    if shares == "copied":
        other = other.assign(
            hetero.Logit().fit(MODEL, other).second_step.mean_utilities[["market", "product", "share"]]
        )
    score = hetero.compare(MODEL, other, [estimator], holdout=0.25, progress=False).table["score"].item()
    held = choices[choices["market"] > 9].join(probabilities, on=["consumer", "market", "product"])
    assert score == pytest.approx(np.average(np.log(held["probability"]), weights=held["count"]))


def test_new_markets_get_their_effects_from_stated_shares_or_a_forecast():
    panel = helpers.endogenous(consumers=300, markets=20, dimensions=1).panel
    earlier, later = panel.split(0.25)
    fit = hetero.Logit().fit(
        hetero.Model("1 + price", price="price", instruments="cost_shifter", absorb="product"), earlier
    )
    stated = later.products.set_index(["market", "product"])["share"]
    with pytest.warns(hetero.DataWarning, match="Market '16', '17', '18', '19', '20' is new.*whatever its prices"):
        fit.predict(later)
    unstated = helpers.rebuilt(later, later.products.drop(columns="share"))
    with expecting(NEW_MARKET):
        informed, forecast = (
            fit.predict(own).groupby(["market", "product"])["probability"].mean() for own in (later, unstated)
        )
    assert (
        np.corrcoef(informed[stated.index], stated)[0, 1]
        > 0.99
        > np.corrcoef(forecast[stated.index], stated)[0, 1]
        > 0.5
    )
    assert forecast[stated.index].mean() == pytest.approx(stated.mean(), rel=0.1)
    assert fit.score(later) > fit.score(unstated)


def test_a_price_change_in_a_known_market_moves_demand_by_the_instrumented_coefficient():
    panel = helpers.endogenous(dimensions=1).panel
    fit = hetero.Logit().fit(MODEL, panel)
    dearer = helpers.rebuilt(panel, panel.products.eval("price = price + 0.5"))
    before, after = (
        fit.predict(own).query("consumer == 1 and market == 1")["probability"].to_numpy() for own in (panel, dearer)
    )
    assert_allclose(
        np.log(after[:-1] / after[-1] / (before[:-1] / before[-1])), 0.5 * fit.coefficients.loc["price", "estimate"]
    )


def test_a_sample_that_bought_nothing_in_some_week_still_gets_a_score():
    whole = helpers.endogenous(dimensions=1).panel
    thin = helpers.rebuilt(whole, choices=whole.choices.query("market != 2 or product == 0"))
    panel = hetero.Panel(dataclasses.replace(thin._tables, shares_hold_choices=True))
    assert hetero.compare(MODEL, panel, "logit", progress=False).table["score"].item() > -3
