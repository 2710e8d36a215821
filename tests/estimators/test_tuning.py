import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetero
from tests import helpers
from tests.helpers import MODEL


@pytest.fixture(scope="module")
def four_types():
    return hetero.simulate(1, seed=1, consumers=250)


@pytest.mark.parametrize(
    ("estimator", "option", "truth"),
    [
        (hetero.CSS(), "groups", 2),
        (hetero.StructuralKMeans(), "groups", 4),
        (hetero.HeckmanSinger(), "types", 4),
    ],
    ids=["css", "kmeans", "hs"],
)
def test_the_true_count_is_found_and_the_path_is_shown(four_types, estimator, option, truth):
    fit = estimator.fit(four_types.model, four_types.panel)
    assert fit.settings[option] == truth
    assert fit.tuning.query("chosen")[["option", "value"]].to_numpy().tolist() == [[option, truth]]
    assert {1, truth + 1} < set(fit.tuning["value"])
    assert f"{truth}*" in fit.summary(verbose=True)


def test_css_tunes_each_term_and_keeps_what_is_stated():
    tastes = [{"mean": [first, second]} for first in (-2, 0, 2) for second in (-2, 1)]
    simulation = hetero.simulate(1, seed=0, consumers=240, tastes=tastes)
    assert hetero.CSS().fit(simulation.model, simulation.panel).settings["groups"] == [3, 2]
    assert hetero.CSS(groups={"x2": 4}).fit(simulation.model, simulation.panel).settings["groups"] == [3, 4]
    assert hetero.CSS(groups=2).fit(simulation.model, simulation.panel).tuning.empty


def test_the_scores_are_the_bic_and_the_likelihood_of_every_fourth_occasion():
    panel = helpers.market_panel(markets=8, tidy=True)
    logit = hetero.Logit().fit(MODEL, panel)
    first = hetero.HeckmanSinger(starts=1).fit(MODEL, panel).tuning.iloc[0]
    assert first["score"] == pytest.approx(-2 * logit.log_likelihood + 3 * np.log(40), abs=0.2)

    is_held = panel.choices["market"].isin(["w2", "w6"])
    seen, held = (
        helpers.rebuilt(panel, panel.products.merge(own[["market"]].drop_duplicates()), own)
        for own in (panel.choices[~is_held], panel.choices[is_held])
    )
    first = hetero.StructuralKMeans().fit(MODEL, panel).tuning.iloc[0]
    assert first["score"] == pytest.approx(hetero.Logit().fit(MODEL, seen).score(held) * held.n_choices)


@pytest.mark.parametrize("estimator", [hetero.CSS(), hetero.HeckmanSinger(starts=2)], ids=helpers.by_name)
def test_a_single_group_is_a_warning(estimator):
    simulation = hetero.simulate(4, seed=0, consumers=100, markets=20, tastes={"mean": [1.0]})
    with pytest.warns(hetero.IdentificationWarning, match="no use for two .* in 'x1'"):
        assert estimator.fit(simulation.model, simulation.panel).coefficients["spread"].max() == 0


def test_groups_cannot_be_tuned_on_a_single_occasion():
    offers, choices, people = helpers.market_tables(markets=1, products=8, tidy=True)
    with pytest.warns(hetero.HeteroWarning) as caught:
        hetero.PreClustering().fit(MODEL, hetero.Panel.from_markets(offers, choices, people, outside="none"))
    assert any("No consumer has a second occasion" in str(own.message) for own in caught)


def test_skipping_the_gaps_leaves_the_fixed_grids_estimates_as_they_are():
    simulation = hetero.simulate(5, seed=0, consumers=80, markets=40)
    fit = hetero.FixedGrid().fit(simulation.model, simulation.panel)
    points = fit.tuning.query("chosen")["value"].item()
    full = hetero.FixedGrid(points=points).fit(simulation.model, simulation.panel)
    assert len(fit.types) < 0.9 * len(full.types) == 0.9 * points**2
    assert_allclose(fit.coefficients, full.coefficients, rtol=1e-3)
    pd.testing.assert_frame_equal(fit.tastes, full.tastes, atol=1e-3)


def test_tuning_with_instruments_and_bounds_is_done_once():
    simulation = helpers.endogenous(dimensions=1, occasions=20)
    fit = hetero.CSS(starts=1, bounds={"tuna": (-5, 5)}).fit(simulation.model, simulation.panel)
    assert fit.converged
    assert fit.tuning.query("chosen")["value"].item() == fit.settings["groups"] > 1
