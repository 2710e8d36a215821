"""Every estimator with product-market effects."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetero
from hetero.estimators.core import mean_utilities
from hetero.share_inversion import solver as inversion
from hetero.share_inversion.equations import invert
from tests import helpers
from tests.helpers import ARBITRARY_MOMENTS, COARSE_GRID, FEW_POINTS, expecting

MODEL = hetero.Model("1 + price + tuna + size", "tuna", price="price", instruments="cost_shifter")
every_estimator = pytest.mark.parametrize("estimator", helpers.small_estimators(), ids=helpers.by_name)


@pytest.fixture(scope="module", params=[True, False], ids=["stated", "own"])
def panel(request):
    return helpers.endogenous(dimensions=1, occasions=12, store_shares=request.param).panel


@pytest.fixture(scope="module")
def stated():
    return helpers.endogenous(dimensions=1).panel


@every_estimator
def test_tastes_do_not_depend_on_the_starting_mean_utilities(estimator, panel, monkeypatch):
    """Neither on where the inversion starts, nor on the level that it holds."""
    with expecting(COARSE_GRID):
        usual = estimator.fit(MODEL, panel)
    build = mean_utilities.MeanUtilities.__init__

    def displaced(self, observed, encoding, values, frame):
        build(self, observed, encoding, values, np.array([0.5, -0.3, 1.0, 0.4]))
        self._start = self._equations.inside * np.random.default_rng(0).normal(1, 1, self._start.shape)

    monkeypatch.setattr(mean_utilities.MeanUtilities, "__init__", displaced)
    with expecting(COARSE_GRID):
        other = estimator.fit(MODEL, panel)
    assert usual.converged
    assert other.converged
    assert_allclose(other.tastes, usual.tastes, atol=1e-5)
    assert_allclose(other.coefficients, usual.coefficients, atol=1e-4)


def test_instruments_remove_the_price_bias():
    simulation = helpers.endogenous(consumers=100, markets=60, products=12, dimensions=1)
    naive = hetero.CSS(starts=1).fit(dataclasses.replace(simulation.model, instruments=None), simulation.panel)
    fit = hetero.CSS(starts=1).fit(simulation.model, simulation.panel)
    assert naive.coefficients.loc["price", "lower"] > -1.7
    assert fit.coefficients.loc["price", "lower"] < -2 < fit.coefficients.loc["price", "upper"] < -1.7
    assert np.corrcoef(fit.second_step.mean_utilities["xi"], simulation.panel.products["xi"])[0, 1] > 0.97
    assert np.corrcoef(fit.tastes["tuna"], simulation.tastes["tuna"])[0, 1] > 0.9


@pytest.mark.parametrize("estimator", [hetero.Logit(), hetero.HeckmanSinger(types=2, starts=1)], ids=helpers.by_name)
def test_with_own_shares_the_fit_is_the_maximum_over_all_effects(estimator):
    """An ordinary fit with one dummy for each product in each market reaches the same likelihood."""
    panel = helpers.endogenous(dimensions=1, markets=3, products=4, occasions=30, store_shares=False).panel
    fit = estimator.fit(dataclasses.replace(MODEL, demographics={"price": "income"}), panel)
    products = panel.products
    dummies = pd.get_dummies(products.index, prefix="d", dtype=float).iloc[:, 2:]
    model = hetero.Model(" + ".join(["price", "tuna", *dummies]), "tuna", demographics={"price": "income"})
    joint = estimator.fit(model, panel.assign(dummies))
    assert fit.log_likelihood == pytest.approx(joint.log_likelihood, abs=1e-7)
    columns = ["estimate", "std_error"]
    assert_allclose(
        fit.coefficients.loc["price:income", columns], joint.coefficients.loc["price:income", columns], 1e-3
    )
    assert_allclose(fit.predict(panel)["probability"], joint.predict(panel.assign(dummies))["probability"], atol=1e-5)


@pytest.mark.parametrize(
    "estimator",
    [hetero.FixedGrid(points=21), hetero.PreClustering(groups=1), hetero.Parametric()],
    ids=helpers.by_name,
)
def test_consumers_part_of_the_errors_matches_refitting_with_other_weights(estimator, panel):
    """A directional derivative of the whole method, against the influences behind its standard errors."""
    model = dataclasses.replace(MODEL, demographics={"price": "income"})
    fit = estimator.fit(model, panel)
    direction, step = np.random.default_rng(0).normal(size=panel.n_consumers), 0.02
    up, down = (
        estimator.fit(model, helpers.rebuilt(panel, consumers=panel.consumers.assign(weight=1 + move)))
        for move in (step * direction, -step * direction)
    )
    slopes = (up.coefficients["estimate"] - down.coefficients["estimate"]) / (2 * step)
    influence = fit._estimates.on_statistics[:, : len(slopes)] / fit._tastes.encoding.coefficient_scale
    assert_allclose((slopes - direction @ influence) / np.linalg.norm(influence, axis=0), 0, atol=0.15)


@pytest.mark.parametrize(
    "estimator",
    [
        hetero.CSS(groups=3, starts=1, bounds={"tuna": (None, 0)}),
        hetero.HeckmanSinger(types=2, starts=1, bounds={"tuna": (None, 0)}),
        hetero.FixedGrid(grid={"tuna": np.linspace(-3, 0, 13)}),
        hetero.Parametric(distributions="-lognormal"),
    ],
    ids=helpers.by_name,
)
def test_the_second_step_does_not_carry_tastes_past_a_restriction(estimator, stated):
    with expecting("lognormal's far tail"):  # the data want some tastes positive, so many pile up near zero
        fit = estimator.fit(MODEL, stated)
    table = fit.second_step.mean_utilities.merge(stated.products[["market", "product", "tuna", "size", "cost_shifter"]])
    assert fit.converged
    assert -0.1 < fit.types["tuna"].max() <= 0
    assert abs(np.corrcoef(table["xi"], table["tuna"])[0, 1]) < 0.005


def test_a_restriction_that_the_second_step_contradicts_is_not_converged(stated):
    with pytest.warns(hetero.ConvergenceWarning, match="mean taste for 'tuna' where its bounds"):
        fit = hetero.PreClustering(groups=2, bounds={"tuna": (3, None)}).fit(MODEL, stated)
    assert not fit.converged


def test_without_the_panel_structure_the_objective_is_mas_equation_4():
    stated = helpers.endogenous(dimensions=1, markets=4).panel
    model = dataclasses.replace(MODEL, instruments=None)
    with expecting(FEW_POINTS, ARBITRARY_MOMENTS):
        fit = hetero.Parametric(panel=False, nodes=9).fit(model, stated)
    terms, panel = ["price", "tuna", "size", "one"], stated.assign(stated.products[[]].assign(one=1.0))
    types = fit.types.rename(columns={"Intercept": "one"})
    logs = helpers.record_log_probabilities(panel, terms, lambda _: types[terms].to_numpy())
    assert fit.objective == pytest.approx(stated.choices["count"] @ np.log(np.exp(logs) @ types["type_share"]))

    with pytest.raises(hetero.ModelError, match="panel=False and no demographics"):
        hetero.Parametric(panel=False).fit(MODEL, stated)
    model = dataclasses.replace(MODEL, demographics={"tuna": "income"})
    assert hetero.Parametric(panel=False, nodes=9).fit(model, stated).converged


def test_a_failed_inversion_is_never_a_converged_fit(stated, monkeypatch):
    monkeypatch.setattr(inversion.Iterate, "most_iterations", 2)
    with pytest.raises(hetero.ModelError, match="share inversion failed in market '1', '2'"):
        hetero.CSS(groups=2).fit(MODEL, stated)

    def only_at_the_start(equations, table, start, calls=[]):  # noqa: B006
        calls.append(table)
        if len(calls) > 1:
            raise inversion.InversionFailure(np.array([3]))
        return invert(equations, table, start)

    monkeypatch.undo()
    monkeypatch.setattr("hetero.share_inversion.profile.invert", only_at_the_start)
    with pytest.warns(hetero.ConvergenceWarning, match="not estimates. The share inversion failed in market '4'"):
        fit = hetero.Logit().fit(dataclasses.replace(MODEL, demographics="income"), stated)
    assert "NOT CONVERGED" in fit.summary()


def test_demographics_that_only_differ_between_markets_are_refused(stated):
    choices = stated.choices
    apart = choices[(choices["consumer"] % 2) == (choices["market"] % 2)]
    panel = helpers.rebuilt(stated, choices=apart, consumers=stated.consumers.eval("city = consumer % 2"))
    with pytest.raises(hetero.ModelError, match="'city' is the same for all consumers of a market"):
        hetero.Logit().fit(dataclasses.replace(MODEL, demographics={"price": "city"}), panel)


def test_single_choices_cannot_show_unobserved_tastes():
    panel = helpers.endogenous(consumers=300, markets=1, occasions=1).panel
    with pytest.raises(hetero.ModelError, match="No consumer chooses more than once"):
        hetero.HeckmanSinger().fit(MODEL, panel)
