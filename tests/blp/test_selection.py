"""On the design of Conlon and Gortmaker."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetero
from hetero import micro
from hetero.blp.moments import selection
from tests.helpers import OVERIDENTIFIED, SAMPLED_AGENTS, expecting

SIMULATION = hetero.simulate("micro", seed=0, markets=20, consumers=150, occasions=200)
PANEL = SIMULATION.panel
ANSWERS = PANEL.choices.merge(PANEL.products).merge(PANEL.consumers)
SURVEY = micro.Survey(int(ANSWERS["count"].sum()), weight="inside")
EXPRESSIONS = ["x", "price", "income", "income * x", "income * price", "income**2", "2 * income", "1"]
CANDIDATES = [micro.mean(SURVEY, own, 0) for own in EXPRESSIONS]


@pytest.fixture(scope="module")
def fit():
    moments = [
        micro.mean(SURVEY, own, np.average(ANSWERS.eval(own), weights=ANSWERS["count"]))
        for own in ("income", "income * x")
    ]
    with expecting(SAMPLED_AGENTS):  # here they are the population
        return hetero.BLP(moments=moments).fit(SIMULATION.model, hetero.Aggregate.from_panel(PANEL))


def test_the_design_is_in_equilibrium_and_blp_recovers_it(fit):
    found = fit.coefficients.loc[["price", "Intercept:income", "x:income"]]
    assert (np.abs(found["estimate"] - np.array([-3, -0.1, 0.1])) < 3 * found["std_error"]).all()
    assert found.loc["x:income", "std_error"] < 0.02
    offer = PANEL.products.query("market == 2").set_index("product")
    known = hetero.Market(offer, SIMULATION.tastes.loc[151:300])
    assert_allclose(known.shares, offer["share"])
    assert_allclose(known.costs(), offer["cost"], rtol=1e-9)


@pytest.mark.slow
def test_the_design_serves_a_monte_carlo_run():
    sizes = {"markets": 12, "consumers": 30, "occasions": 30, "dimensions": 1}
    with expecting(OVERIDENTIFIED):
        run = hetero.montecarlo("micro", ["logit"], replications=2, workers=1, progress=False, **sizes)
    assert run.table.loc[("price", "logit"), "mse"] < 0.25


def test_correlations_equal_those_of_the_simulated_answers(fit):
    """A score is the derivative of the log probability, here between two fits' own markets."""
    found, fitted, scores = micro.select(fit, CANDIDATES, 2), fit._fitted, []
    for step in (1e-5, -1e-5):
        shares = fitted.demand.fresh().inverted(fitted.parameters + np.array([0, step]))
        place = fitted.setting.profiles.place[ANSWERS["consumer"] - 1]
        scores.append(np.log(shares.probabilities[ANSWERS["market"] - 1, ANSWERS["product"], place]))
    columns = np.cov([scores[0] - scores[1], ANSWERS.eval("income * x"), ANSWERS["income"]], fweights=ANSWERS["count"])
    expected = columns[0, 1:] / np.sqrt(columns[0, 0] * np.diag(columns)[1:])
    assert_allclose(found.correlations.loc[["mean(income * x)", "mean(income)"], "pi: x, income"], expected, atol=0.02)


@pytest.mark.parametrize("criterion", ["r-squared", "variance"])
def test_it_chooses_moments_that_add_something(fit, criterion, monkeypatch):
    found = micro.select(fit, CANDIDATES, 3, criterion=criterion)
    names = [own.name for own in found.moments]
    assert all(name in repr(found) for name in names) and found.explained.between(0.3, 1).all()
    assert "mean(1)" not in names and not {"mean(income)", "mean(2 * income)"} <= set(names)
    assert (found.explained >= (found.correlations.loc[names] ** 2).max() - 1e-9).all()
    monkeypatch.setattr(selection, "_MOST_SUBSETS", 0)
    assert_allclose(micro.select(fit, CANDIDATES, 3, criterion=criterion).explained, found.explained)


def test_errors(fit):
    with pytest.raises(hetero.ModelError, match="all of one survey"):
        micro.select(fit, [*CANDIDATES, micro.mean(micro.Survey(9), "income", 0)], 2)
    with pytest.raises(hetero.ModelError, match="Raise count"):
        micro.select(fit, CANDIDATES, 1, criterion="variance")
