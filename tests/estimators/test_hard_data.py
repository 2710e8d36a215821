"""Data on which a method could give a wrong number with confidence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetero
from tests import helpers, surveys
from tests.helpers import CORRELATED_TASTES, EMPTY_GROUPS, GRID_EDGE, NO_FINITE_ESTIMATE, UNIFORM_PRIOR, expecting

MODEL = hetero.Model("price + size + tuna", "price")


def alike(people, rng):
    return np.tile([-1, 0.5, 0.4], (len(people), 1))


@pytest.fixture(scope="module")
def homogeneous():
    """About half of such samples show no heterogeneity at all; this is one."""
    panel = helpers.market_panel(seed=1, consumers=150, markets=10, tastes=alike, tidy=True)
    return panel, hetero.Logit().fit(MODEL, panel).coefficients


def test_a_spread_of_zero_keeps_an_honest_error(homogeneous):
    fit = hetero.Parametric().fit(MODEL, homogeneous[0])
    assert fit.coefficients.loc["price", "spread"] < 1e-3 < 0.02 < fit.coefficients.loc["price", "spread_std_error"]
    assert fit.settings["draws"] == 64
    with pytest.warns(hetero.IdentificationWarning, match="singular"):
        hetero.Parametric(correlated=True, nodes=7).fit(helpers.MODEL, homogeneous[0])


def test_types_that_coincide_are_merged(homogeneous):
    panel, logit = homogeneous
    with pytest.warns(hetero.IdentificationWarning, match="Only 1 of the 3 types"):
        fit = hetero.HeckmanSinger(types=3).fit(MODEL, panel)
    assert_allclose(fit.coefficients, logit, atol=1e-5)


def test_a_grid_that_the_choices_do_not_update(homogeneous):
    with pytest.warns(hetero.IdentificationWarning, match="reflects the grid"):
        hetero.FixedGrid().fit(MODEL, homogeneous[0])


def test_a_coarse_grid_is_refined_or_reported():
    simulation = hetero.simulate(5, seed=0, consumers=40, markets=1500, dimensions=1)
    assert hetero.FixedGrid().fit(simulation.model, simulation.panel).settings["types"] > 41
    with pytest.warns(hetero.ApproximationWarning, match="coarser than the data"):
        hetero.FixedGrid(points=41).fit(simulation.model, simulation.panel)


@pytest.mark.parametrize("estimator", helpers.small_estimators(), ids=helpers.by_name)
def test_a_random_taste_for_a_product_that_nobody_chose(estimator):
    offers, choices, people = helpers.market_tables(markets=12, tidy=True)
    panel = hetero.Panel.from_markets(offers, choices.query("product != 'p3'"), people, outside="none")
    with expecting(NO_FINITE_ESTIMATE, GRID_EDGE, UNIFORM_PRIOR, EMPTY_GROUPS):
        fit = estimator.fit(hetero.Model("price + I(product == 'p3')", "I(product == 'p3')"), panel)
    assert fit.warnings
    assert np.isinf(fit.coefficients["std_error"].iloc[1])


@pytest.mark.parametrize("estimator", helpers.small_estimators(), ids=helpers.by_name)
def test_a_prohibitive_price_is_an_absent_product(estimator):
    def two_types(people, rng):
        return np.column_stack([rng.choice([-0.6, -2.0], len(people)), alike(people, rng)[:, 1:]])

    offers, choices, people = helpers.market_tables(consumers=80, markets=40, tastes=two_types, tidy=True)
    absent = offers.query("product == 'p0'").assign(product="gone", price=99999.0)[:3]
    if estimator.name in ("fg", "parametric"):  # their types must not like a high price
        options = {"bounds": {"price": (-3, -0.1)}} if estimator.name == "fg" else {"distributions": "-lognormal"}
        estimator = type(estimator)(**options)
    fit, other = (
        estimator.fit(MODEL, hetero.Panel.from_markets(table, choices, people, outside="none"))
        for table in (offers, pd.concat([offers, absent]))
    )
    assert other.converged
    assert_allclose(other.coefficients[["estimate", "spread"]], fit.coefficients[["estimate", "spread"]], atol=0.05)


def test_consumers_who_never_had_a_choice():
    frame = helpers.long_table(*helpers.market_tables(markets=20, outside=False, tidy=True))
    panel = hetero.Panel.from_long(frame.query("chosen == 1 or consumer not in ['h1', 'h2']"), **helpers.LONG)
    with pytest.warns(hetero.IdentificationWarning, match=r"2 consumer\(s\) never face products that differ"):
        hetero.CSS(groups=2).fit(MODEL, panel)


def test_one_weight_that_dwarfs_the_rest():
    offers, choices, people = helpers.market_tables(markets=60, tidy=True)
    people.loc[0, "weight"] = 1e9
    with pytest.warns(hetero.IdentificationWarning, match="only 1 consumer"):
        hetero.Logit().fit(MODEL, hetero.Panel.from_markets(offers, choices, people, outside="none"))


def test_a_lognormal_of_the_wrong_sign():
    with expecting(NO_FINITE_ESTIMATE, "opposite sign"):
        fit = hetero.Parametric(distributions="lognormal", draws=32).fit(MODEL, helpers.market_panel())
    assert "'-lognormal' always negative" in str(fit.warnings[-1])


@pytest.mark.parametrize("correlation", [0.0, -0.9])
def test_independent_tastes_that_are_not(correlation):
    def normal(people, rng):
        pair = rng.multivariate_normal([0.5, 0.4], [[1, correlation], [correlation, 1]], len(people))
        return np.column_stack([np.full(len(people), -1.0), pair])

    panel = helpers.market_panel(consumers=150, markets=40, tastes=normal, tidy=True)
    with expecting(CORRELATED_TASTES):
        notes = hetero.Parametric(draws=256).fit(hetero.Model("price + size + tuna", "size + tuna"), panel).warnings
    assert any("show a negative correlation" in str(note) for note in notes) == bool(correlation)


def test_a_few_repeat_choosers_do_not_make_a_cross_section_a_panel():
    frame = surveys.trips(people=200, each=1)
    panel = surveys.panel_of(frame.assign(person=frame["person"].clip(lower=5)).drop(columns="income"))
    with expecting("choose only once"):
        fit = hetero.PreClustering(groups=2).fit(hetero.Model("fare + comfort", "comfort"), panel)
    assert "Most consumers choose only once" in str(fit.warnings)
