from unittest import mock

import numpy as np
import pandas as pd
import pytest

import hetero
from hetero.estimators.core import pilot
from tests import helpers
from tests.helpers import MODEL

TWO_TYPES = hetero.HeckmanSinger(types=2, starts=2)


@pytest.fixture(scope="module")
def panel():
    return helpers.market_panel(consumers=60, markets=15)


def test_scores_and_gaps_come_from_fits_that_never_saw_the_last_markets(panel):
    table = hetero.compare(MODEL, panel, ["logit", TWO_TYPES]).table
    earlier, later = panel.split(0.2)
    logs = {}
    for estimator in (hetero.Logit(), TWO_TYPES):
        scored = later.choices.merge(estimator.fit(MODEL, earlier).predict(later)).merge(later.consumers)
        scored = scored.assign(n=scored["count"] * scored["weight"])
        logs[estimator.name] = (scored["n"] * np.log(scored["probability"])).groupby(scored["consumer"]).sum()
        whole = estimator.fit(MODEL, panel).coefficients
        assert table.loc[estimator.name, "mean[price]"] == whole.loc["price", "estimate"]
    counts = scored.groupby("consumer")["n"].sum()
    assert table.loc["hs", "score"] == pytest.approx(logs["hs"].sum() / counts.sum())
    gaps = logs["logit"] - logs["hs"]
    gap = gaps.sum() / counts.sum()
    assert table["gap"].tolist() == pytest.approx([gap, 0])
    assert table.loc["logit", "gap_std_error"] == pytest.approx((gaps - gap * counts).sem() / counts.mean())


class Broken:
    def fit(self, model, panel):
        raise ZeroDivisionError("oops")


@pytest.mark.parametrize("has_instruments", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_methods_share_one_pilot_and_still_give_their_own_fits(panel, has_instruments, monkeypatch):
    model = MODEL
    if has_instruments:
        simulation = helpers.endogenous()
        model, panel = simulation.model, simulation.panel
    methods = [TWO_TYPES, hetero.StructuralKMeans(groups=2, starts=2), hetero.CSS(groups=2, starts=2), hetero.Logit()]
    fit_pilot = mock.Mock(wraps=pilot._fit_pilot)
    monkeypatch.setattr(pilot, "_fit_pilot", fit_pilot)
    together = hetero.compare(model, panel, methods, holdout=0).fits
    assert fit_pilot.call_count == 1
    for method in methods:
        pd.testing.assert_frame_equal(
            together[method.name].coefficients, method.fit(model, panel).coefficients, check_exact=True
        )
    assert fit_pilot.call_count == 4


def test_a_failure_does_not_lose_the_others(panel):
    with pytest.warns(hetero.HeteroWarning, match="failed"):
        result = hetero.compare(MODEL, panel, {"mine": Broken(), "big": hetero.CSS(groups=999), "logit": "logit"})
    assert list(result.fits) == ["logit"]
    assert result.table["converged"].tolist() == [False, False, True]
    assert result.table.loc["mine", "error"] == "ZeroDivisionError: oops"
    assert "groups=999" in result.table.loc["big", "error"]


def test_a_fit_that_did_not_converge_is_not_the_yardstick(panel):
    with pytest.warns(hetero.ConvergenceWarning, match="^hs: "):
        stopped = hetero.HeckmanSinger(types=3, starts=4, max_iterations=1)  # further moves would add up to a search
        table = hetero.compare(MODEL, panel, ["logit", stopped]).table
    assert table.loc["logit", "gap"] == 0 < table.loc["hs", "gap"]
    assert not table.loc["hs", "converged"]


def test_bad_input_stops_everything_before_any_fit(panel):
    with pytest.raises(hetero.DataError, match="column 'colour'"):
        hetero.compare(hetero.Model("colour"), panel, [Broken()])
    for methods, message in [
        ("logit,kmean", "Did you mean 'kmeans'"),
        (["css", "css"], "twice"),
        ([hetero.CSS], r"CSS\(\)"),
    ]:
        with pytest.raises(hetero.ModelError, match=message):
            hetero.compare(MODEL, panel, methods)
    with pytest.raises(hetero.ModelError, match="holdout must lie"):
        hetero.compare(MODEL, panel, "logit", holdout=1)


def test_a_product_that_is_new_in_the_held_out_markets():
    offers, choices, people = helpers.market_tables(markets=10, tidy=True)
    offers, choices = (
        table.assign(product=table["product"].mask((table["market"] == "w9") & (table["product"] == "p1"), "new"))
        for table in (offers, choices)
    )
    panel = hetero.Panel.from_markets(offers, choices, people, outside="none")
    with pytest.warns(hetero.DataWarning, match=r"40 held-out choices are not scored.*\[new\]"):
        result = hetero.compare(hetero.Model("price + C(product)"), panel, "logit")
    assert result.held_out_choices == 40


def test_scoring_can_be_skipped(panel):
    assert pd.isna(hetero.compare(MODEL, panel, "logit", holdout=0).table.loc["logit", "score"])
