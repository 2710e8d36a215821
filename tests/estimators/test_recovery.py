"""Each method finds tastes that are known."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetero
from tests import helpers
from tests.helpers import expecting


@pytest.fixture(scope="module")
def four_types():
    return hetero.simulate(1, seed=3, consumers=400, markets=80)


@pytest.mark.parametrize(
    "estimator",
    [
        hetero.FixedGrid(grid={"x1": [0, 2], "x2": [-2, 0]}),
        hetero.CSS(groups=2),
        hetero.StructuralKMeans(groups=4),
        hetero.PreClustering(groups=4),
        hetero.PreClustering(groups=4, moments="choices"),
        hetero.HeckmanSinger(types=4),
    ],
    ids=helpers.by_name,
)
def test_discrete_types(four_types, estimator):
    fit = estimator.fit(four_types.model, four_types.panel)
    assert fit.converged
    assert_allclose(fit.coefficients["estimate"], four_types.tastes.mean(), atol=0.06)
    assert_allclose(fit.coefficients["spread"], four_types.tastes.std(ddof=0), atol=0.06)
    assert ((fit.tastes - four_types.tastes) ** 2).mean().max() < 0.06


def test_automatic_grid_on_normal_tastes():
    simulation = hetero.simulate(4, seed=1, consumers=300, markets=200)
    fit = hetero.FixedGrid().fit(simulation.model, simulation.panel)
    assert_allclose(fit.coefficients["estimate"], simulation.tastes.mean(), atol=0.05)
    assert ((fit.tastes - simulation.tastes) ** 2).mean().max() < 0.04


def assert_within_errors(estimates, errors, truth):
    assert (np.abs(np.asarray(estimates) - truth) < 3.5 * np.asarray(errors)).all()
    assert np.max(errors) < 0.15


@pytest.mark.parametrize("options", [{}, {"nodes": 25}], ids=["draws", "quadrature"])
def test_correlated_normal_tastes(options):
    simulation = hetero.simulate(4, seed=2, markets=15)
    fit = hetero.Parametric(correlated=True, **options).fit(simulation.model, simulation.panel)
    table = fit.coefficients
    assert_within_errors(table["estimate"], table["std_error"], [1, -1, -2])
    assert_within_errors(table["spread"][:2], table["spread_std_error"][:2], 0.5**0.5)
    assert_within_errors(*fit.parameters.loc["correlation: x1, x2"], 0.4)


SHAPES = {
    "-lognormal": (lambda rng, n: -rng.lognormal(0, 0.5, n), -np.exp(0.125), np.exp(0.125) * np.expm1(0.25) ** 0.5),
    "lognormal": (lambda rng, n: rng.lognormal(-1, 0.5, n), np.exp(-0.875), np.exp(-0.875) * np.expm1(0.25) ** 0.5),
    "uniform": (lambda rng, n: rng.uniform(-2, 0, n), -1, 3**-0.5),
    "triangular": (lambda rng, n: rng.triangular(-2.5, -1, 0.5, n), -1, 1.5 / 6**0.5),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_other_shapes(shape):
    draw, mean, spread = SHAPES[shape]

    def tastes(people, rng):
        return np.column_stack([draw(rng, len(people)), np.tile([0.5, 0.4], (len(people), 1))])

    panel = helpers.market_panel(consumers=800, markets=20, tastes=tastes, tidy=True)
    model = hetero.Model("price + size + tuna", "price")
    fit = hetero.Parametric(distributions={"price": shape}).fit(model, panel)
    price = fit.coefficients.loc["price"]
    assert_within_errors(price[["estimate", "spread"]], price[["std_error", "spread_std_error"]], [mean, spread])
    by_quadrature = hetero.Parametric(distributions=shape, nodes=60).fit(model, panel)
    assert by_quadrature.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.5)


@cache
def with_slopes(whole_incomes):
    def tastes(people, rng):
        if whole_incomes:
            people["income"] = people["income"].round()
        price = -1.5 + 0.5 * people["kids"].clip(upper=1) + rng.choice([0, 0.5], len(people))
        return np.column_stack([price, np.full(len(people), 0.5), 0.2 * people["income"] - 0.6])

    return helpers.market_panel(consumers=300, markets=150, tastes=tastes)


@pytest.mark.parametrize("estimator", helpers.small_estimators()[1:], ids=helpers.by_name)
@pytest.mark.slow
def test_slopes_on_demographics(estimator):
    # The time of these three grows with types times distinct incomes.
    panel = with_slopes(whole_incomes=estimator.name in ("fg", "parametric", "npmle"))
    model = hetero.Model("price + size + tuna", "price", demographics={"price": "I(kids > 0)", "tuna": "income"})
    finer = {"fg": hetero.FixedGrid(), "css": hetero.CSS(groups=3, starts=2)}
    with expecting("places of the types as known"):
        table = finer.get(estimator.name, estimator).fit(model, panel).coefficients
    assert table.loc["price:I(kids > 0)", "estimate"] == pytest.approx(0.5, abs=0.1)
    assert table.loc["tuna:income", "estimate"] == pytest.approx(0.2, abs=0.04)


def test_class_shares_that_depend_on_demographics():
    def tastes(people, rng):
        rare = rng.random(len(people)) < 1 / (1 + np.exp(4 - 0.6 * people["income"]))
        return np.where(rare.to_numpy()[:, None], [-0.5, 1.5, 0.4], [-1.5, -0.5, 0.4])

    offers, choices, people = helpers.market_tables(consumers=1000, markets=15, tastes=tastes, tidy=True)
    panel = hetero.Panel.from_markets(offers, choices, people, outside="none")
    fit = hetero.HeckmanSinger(types=2, shares="income", starts=2).fit(helpers.MODEL, panel)
    assert_within_errors(*fit.parameters.loc["type 1: log odds per income"], 0.6)

    newcomers = pd.DataFrame({"consumer": ["poor", "rich"], "income": [0.0, 12.0], "market": "w0", "product": "none"})
    unseen = hetero.Panel.from_markets(offers.query("market == 'w0'"), newcomers, newcomers, outside="none")
    staying_home = fit.predict(unseen).query("product == 'none'").set_index("consumer")["probability"]
    assert staying_home["poor"] > staying_home["rich"] + 0.1


@pytest.mark.parametrize("groups", [1, 3, 6])
def test_css_equals_structural_kmeans_in_one_dimension(groups):
    simulation = hetero.simulate(5, seed=4, consumers=150, dimensions=1)
    css, kmeans = (
        method(groups=groups).fit(simulation.model, simulation.panel)
        for method in (hetero.CSS, hetero.StructuralKMeans)
    )
    pd.testing.assert_frame_equal(css.coefficients, kmeans.coefficients)
    pd.testing.assert_frame_equal(css.tastes, kmeans.tastes)
