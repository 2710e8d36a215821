import os
import time
from functools import partial

import numpy as np
import pytest

import hetero
from hetero.runs.runner import Runner
from tests import helpers
from tests.helpers import MODEL

TWO_TYPES = hetero.HeckmanSinger(types=2, starts=1)


class Spy:
    def __init__(self):
        self.fits = []

    def __deepcopy__(self, _):
        return self

    def fit(self, model, panel):
        self.fits.append((panel.choices, TWO_TYPES.fit(model, panel)))
        return self.fits[-1][1]


def test_both_questions_are_scored_by_fits_that_never_saw_the_answers():
    panel, spy = helpers.market_panel(consumers=60, markets=10, tidy=True), Spy()
    result = hetero.compare(MODEL, panel, {"spy": spy, "logit": "logit"}, holdout=0.3, folds=3)
    choices, known, new = panel.choices, [], []
    for seen, fit in spy.fits[1:]:
        scored = choices.merge(fit.predict(panel))
        if seen["consumer"].nunique() == 60:
            assert set(seen["market"]) == {f"w{week}" for week in range(seen["market"].nunique())}
            known.append(scored[scored["market"] == f"w{seen['market'].nunique()}"])
        else:
            new.append(scored[~scored["consumer"].isin(seen["consumer"])])
    assert [own["market"].unique().item() for own in known] == ["w7", "w8", "w9"]
    assert sorted(consumer for own in new for consumer in own["consumer"].unique()) == sorted(
        panel.consumers["consumer"]
    )
    for column, parts in (("score", known), ("new_score", new)):
        expected = np.log(np.concatenate([own["probability"] for own in parts])).mean()
        assert result.table.loc["spy", column] == pytest.approx(expected)
    assert result.held_out_choices == 180
    assert "known consumers' later choices" in result.verdict
    assert "new consumers' choices" in result.verdict


def test_new_consumers_alone_and_with_instruments():
    simulation = helpers.endogenous(dimensions=1, store_shares=False, occasions=20)
    table = hetero.compare(simulation.model, simulation.panel, "logit", holdout=0, folds=2).table
    in_sample = hetero.Logit().fit(simulation.model, simulation.panel).score(simulation.panel)
    assert np.isnan(table.loc["logit", "score"])
    assert in_sample - 0.1 < table.loc["logit", "new_score"] < in_sample


@pytest.mark.parametrize(
    ("folds", "message"), [(0, "at least 1"), (2.5, "whole number"), (41, "more than the panel's 40")]
)
def test_bad_folds(folds, message):
    with pytest.raises(hetero.ModelError, match=message):
        hetero.compare(MODEL, helpers.market_panel(), "logit", folds=folds)


def test_helpers_take_only_portable_jobs_and_one_that_dies_loses_none(tmp_path):
    home = os.getpid()

    def job(number):
        if os.getpid() != home and number == 2:
            (tmp_path / "died").touch()
            os._exit(1)
        return os.getpid() == home

    with Runner({number: partial(job, number) for number in range(5)}, staying={4}) as runner:
        runner.call_helpers(1)
        deadline = time.monotonic() + 120
        while not (tmp_path / "died").exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        assert sorted(runner.finish()) == [(0, True), (1, True), (2, True), (3, False), (4, True)]


def test_a_new_consumer_with_a_demographic_level_of_their_own_is_counted_and_not_scored():
    offers, choices, people = helpers.market_tables(tidy=True)
    people["region"] = ["island", *["north", "south", "west"] * 13]
    panel = hetero.Panel.from_markets(offers, choices, people, outside="none")
    model = hetero.Model("price + size", demographics={"size": "C(region)"})
    with pytest.warns(hetero.DataWarning, match="8 held-out choices are not scored: they involve .*island"):
        table = hetero.compare(model, panel, "logit", folds=2).table
    assert table[["score", "new_score"]].notna().all(axis=None)
