import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetero
from tests import helpers
from tests.helpers import SHORT_HALVES, expecting

MODEL = hetero.Model("price + size + tuna", "size", price="price")
GRID = hetero.FixedGrid(grid={"size": np.linspace(-3, 4, 15)})
COMMON = ["price", "tuna"]


def corrected(estimator):
    return dataclasses.replace(estimator, jackknife=True)


@pytest.mark.parametrize(
    "estimator", [GRID, hetero.CSS(groups=2), hetero.StructuralKMeans(groups=2)], ids=helpers.by_name
)
def test_it_is_twice_the_whole_less_the_mean_of_the_halves(estimator):
    offers, choices, people = helpers.market_tables(markets=10, tidy=True)
    odd = offers["market"].unique()[1::2]
    halves = [[table[table["market"].isin(odd) == side] for table in (offers, choices)] for side in (False, True)]
    panel, *parts = (hetero.Panel.from_markets(*own, people, outside="none") for own in ([offers, choices], *halves))
    whole, first, second = (estimator.fit(MODEL, own).coefficients["estimate"] for own in (panel, *parts))
    with expecting(SHORT_HALVES):
        fit = corrected(estimator).fit(MODEL, panel)
    expected = (2 * whole - (first + second) / 2)[COMMON]
    assert fit.converged
    assert_allclose(fit.coefficients.loc[COMMON, "estimate"], expected, atol=1e-5)
    assert_allclose(fit.types[COMMON].iloc[0], expected, atol=1e-5)  # so predictions and markets use them


@pytest.mark.parametrize(
    "estimator", [hetero.FixedGrid(points=21), hetero.CSS(groups=10, starts=1)], ids=helpers.by_name
)
def test_it_removes_most_of_the_bias(estimator):
    simulation = hetero.simulate(4, seed=0, consumers=3000, markets=16, dimensions=1)
    with expecting(SHORT_HALVES):
        before, after = (
            own.fit(simulation.model, simulation.panel).coefficients.loc["price", "estimate"] + 2
            for own in (estimator, corrected(estimator))
        )
    assert abs(after) < 0.5 * abs(before)


def test_unless_groups_are_stated_it_corrects_a_fit_with_many_and_tastes_keep_the_tuned_number():
    simulation = hetero.simulate(4, seed=0, consumers=200, markets=10, dimensions=1)
    with expecting(SHORT_HALVES):
        tuned, many = (
            hetero.CSS(groups=groups, starts=1, jackknife=True).fit(simulation.model, simulation.panel)
            for groups in (None, 15)
        )
    assert tuned.settings["groups"] < 8
    assert tuned.coefficients.loc["price", "estimate"] == pytest.approx(many.coefficients.loc["price", "estimate"])


def test_its_errors_follow_the_consumers_weights():
    """A consumer's influence is the derivative of the estimates in their weight."""
    offers, choices, people = helpers.market_tables(consumers=24, markets=10, tidy=True)

    def fit(weights):
        panel = hetero.Panel.from_markets(offers, choices, people.assign(weight=weights), outside="none")
        with expecting(SHORT_HALVES):
            return corrected(GRID).fit(MODEL, panel).coefficients

    base = fit(1.0)
    influence = np.array([(fit(1 + 0.01 * unit) - base)[["estimate", "spread"]] / 0.01 for unit in np.eye(24)])
    errors = np.sqrt((influence**2).sum(axis=0) * 24 / 23)
    assert_allclose(base[["std_error", "spread_std_error"]], errors, rtol=0.02, atol=1e-9)


def test_a_product_that_only_one_half_buys_is_left_uncorrected():
    offers, choices, people = helpers.market_tables(markets=24, tidy=True)
    offers["rare"] = (offers["market"] == "w0") & (offers["product"] == "p1")
    panel = hetero.Panel.from_markets(offers.astype({"rare": float}), choices, people, outside="none")
    model = hetero.Model("price + size + rare", "size")
    with pytest.warns(hetero.IdentificationWarning, match="no estimate for 'rare'"):
        fit = corrected(GRID).fit(model, panel)
    assert fit.coefficients.loc["rare", "estimate"] == GRID.fit(model, panel).coefficients.loc["rare", "estimate"]


def test_where_it_does_not_apply():
    simulation = helpers.endogenous()
    for model, panel, message in [
        (simulation.model, simulation.panel, "With inverted shares"),
        (hetero.Model("price", "price"), helpers.market_panel(), "none is estimated"),
        (MODEL, helpers.market_panel(markets=1, products=8, tidy=True), "two occasions"),
    ]:
        with pytest.raises(hetero.ModelError, match=message):
            hetero.CSS(jackknife=True).fit(model, panel)


def test_short_histories_warn_and_other_covariances_are_refused():
    with pytest.warns(hetero.IdentificationWarning, match="about 20 choices per consumer"):
        fit = corrected(GRID).fit(MODEL, helpers.market_panel(markets=20, tidy=True))
    with pytest.raises(hetero.ModelError, match="the jackknife combines three"):
        fit.with_covariance("hessian")
