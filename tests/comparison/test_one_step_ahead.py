"""Scores one step ahead, against Bayes' rule by hand, and what they keep from methods that only predict."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri
from scipy.stats import qmc

import hetero
from hetero.report.records import as_json, comparison_record
from hetero.report.text import score_remarks
from hetero.results import prediction
from tests.comparison.habit_panels import habit_table, long_panel, score_ahead
from tests.helpers import market_tables

STATIC = hetero.Model("price + x", "price + x", price="price")
HABIT = hetero.Model("price + x + last(product)", "price + x", price="price")
TYPES = pd.DataFrame({"price": [-0.5, -1.0, -1.5], "x": [1.5, 0.0, -1.5]})
SHARES = [0.5, 0.3, 0.2]
TABLE = habit_table()
ignoring_doubts = pytest.mark.filterwarnings("ignore::hetero.HeteroWarning")


@cache
def given(last_occasion=4):
    return hetero.Fit.from_types(
        STATIC, long_panel(TABLE.query(f"t <= {last_occasion} and id < 30")), TYPES, None, SHARES
    )


@pytest.mark.parametrize(("first", "last"), [(5, 7), (0, 7), (0, 4), (3, 6), (1, 2)])
def test_known_and_new_consumers_follow_bayes_rule_and_no_choice_counts_twice(first, last):
    is_scored = TABLE["t"].between(first, last)
    visible = TABLE[is_scored | ((TABLE["id"] < 30) & (TABLE["t"] < first))]
    score = given().score(long_panel(TABLE[is_scored]), one_step_ahead=True)
    assert score == pytest.approx(score_ahead(visible, TYPES, SHARES, is_scored), abs=1e-12)


@pytest.mark.filterwarnings("ignore:.*markets have no choices")
def test_all_choices_of_a_period_come_from_before_it_whatever_the_counts_and_weights():
    offers, choices, people = market_tables(seed=3, consumers=12)
    model = hetero.Model("price + size", "price + size")
    types = TYPES.rename(columns={"x": "size"})
    is_early = choices["market"] < "w4"
    earlier, later = (
        hetero.Panel.from_markets(offers, choices[rows], people, outside="none") for rows in (is_early, ~is_early)
    )
    total = count = 0.0
    for consumer, history in choices.groupby("consumer"):
        weights = np.array(SHARES)
        for market, made in history.groupby("market"):
            shelf = offers[offers["market"] == market].set_index("product")
            odds = np.exp(shelf[list(types)] @ types.T).reindex([*shelf.index, "none"], fill_value=1.0)
            chances = (odds / odds.sum()).loc[made["product"]].to_numpy()
            counts = made["count"].to_numpy()
            weight = people.set_index("consumer").at[consumer, "weight"] * (market >= "w4")
            total += weight * counts @ np.log(chances @ weights / weights.sum())
            count += weight * counts.sum()
            weights = weights * (chances ** counts[:, None]).prod(axis=0)
    fit = hetero.Fit.from_types(model, earlier, types, shares=SHARES)
    assert fit.score(later, one_step_ahead=True) == pytest.approx(total / count, abs=1e-12)


def test_assigned_groups_are_weighed_again_by_all_earlier_choices():
    assigned = np.eye(3)[np.arange(40) % 3]
    fit = hetero.Fit.from_types(STATIC, long_panel(TABLE.query("t < 5")), TYPES, assigned, SHARES)
    expected = score_ahead(TABLE, TYPES, SHARES, TABLE["t"] >= 5)
    assert fit.score(long_panel(TABLE.query("t >= 5")), one_step_ahead=True) == pytest.approx(expected, abs=1e-12)


class OwnDraws(hetero.Parametric):
    def _prefers_own_draws(self, problem):
        return True


def normal_points(fit, count=2**14):
    spreads = fit.coefficients["spread"].to_numpy()
    root = np.linalg.cholesky(fit.correlations.to_numpy()) * spreads[:, None]
    points = ndtri(qmc.Sobol(len(spreads), seed=0).random(count))
    return pd.DataFrame(fit.coefficients["estimate"].to_numpy() + points @ root.T, columns=fit.coefficients.index)


@cache
def own_draws():
    fit = OwnDraws(correlated=True).fit(STATIC, long_panel(habit_table(0, 150, 6)))
    assert fit.settings["own_draws"]
    return fit


@pytest.mark.slow
def test_own_draws_stay_accurate_along_long_histories():
    fit = own_draws()
    points = normal_points(fit, 2**15)
    table = habit_table(0, 3, 300, seed=1)
    table["id"] += 1000
    expected = score_ahead(table, points, np.full(len(points), 1 / len(points)), table["t"] >= 0)
    assert fit.score(long_panel(table), one_step_ahead=True) == pytest.approx(expected, abs=2e-4)


@pytest.mark.slow
def test_own_draws_join_the_fitted_choices_to_the_later_ones():
    fit = own_draws()
    points = normal_points(fit)
    later = habit_table(0, 150, 10).query("t >= 6 and id >= 130")
    table = pd.concat([habit_table(0, 150, 6).query("id >= 130"), later], ignore_index=True)
    expected = score_ahead(table, points, np.full(len(points), 1 / len(points)), table["t"] >= 6)
    assert fit.score(long_panel(later), one_step_ahead=True) == pytest.approx(expected, abs=3e-4)


METHODS = {
    "logit": hetero.Logit(),
    "classes": hetero.HeckmanSinger(types=2, starts=1),
    "shared points": hetero.Parametric(nodes=7),
    "own draws": OwnDraws(draws=256),
}


@pytest.mark.slow
@ignoring_doubts
@pytest.mark.parametrize("name", METHODS)
def test_with_habit_the_score_of_the_fitted_panel_is_its_likelihood(name):
    panel = long_panel(habit_table(consumers=80))
    model = replace(HABIT, demographics={"price": "income"}, nests="brand")
    fit = METHODS[name].fit(model, panel)
    tolerance = 0.1 if name == "own draws" else 1e-8
    assert fit.score(panel, one_step_ahead=True) * panel.n_choices == pytest.approx(fit.log_likelihood, abs=tolerance)


@pytest.mark.slow
@ignoring_doubts
@pytest.mark.parametrize("name", [*METHODS, "hb"])
def test_the_first_step_is_the_prediction_even_after_demographics_change(name):
    table = habit_table(consumers=80)
    method = METHODS.get(name) or hetero.HierarchicalBayes(draws=200, chains=2, components=1)
    fit = method.fit(replace(HABIT, demographics={"x": "income"}), long_panel(table.query("t < 7")))
    following = table.query("t == 7").assign(income=5.0)
    panel = long_panel(following)
    chances = fit.predict(panel).merge(panel.choices)["probability"]
    tolerance = {"own draws": 2e-3, "hb": 0.05}.get(name, 1e-10)
    assert fit.score(panel, one_step_ahead=True) == pytest.approx(np.log(chances).mean(), abs=tolerance)


@pytest.mark.slow
@ignoring_doubts
def test_with_instruments_too_the_first_step_is_the_prediction():
    simulation = hetero.simulate("endogenous", seed=0, consumers=100, markets=12, products=4, dimensions=1)
    model = replace(simulation.model, utility=f"{simulation.model.utility} + last(product)", demographics=None)
    earlier, last = simulation.panel.split(1 / 12)
    fit = hetero.Parametric(nodes=9).fit(model, earlier)
    made = fit.predict(last).merge(last.choices)
    expected = np.average(np.log(made["probability"]), weights=made["count"])
    assert fit.score(last, one_step_ahead=True) == pytest.approx(expected, abs=1e-10)


@ignoring_doubts
def test_tastes_that_are_drawn_anew_for_each_choice_learn_nothing():
    earlier, later = long_panel(TABLE).split(0.25)
    fit = hetero.Parametric(nodes=3, panel=False).fit(STATIC, earlier)
    strangers = long_panel(TABLE.query("t >= 6").assign(id=TABLE["id"] + 100))
    score = prediction.score(fit._tastes, fit._tables, later, True, fit._response)
    assert score == pytest.approx(fit.score(strangers), abs=1e-12)


def test_a_score_with_habit_is_always_one_step_ahead():
    earlier, later = long_panel(TABLE).split(0.25)
    fit = hetero.Logit().fit(HABIT, earlier)
    with pytest.warns(hetero.HeteroWarning, match="comparable only with one_step_ahead=True") as caught:
        assert fit.score(later) == fit.score(later, one_step_ahead=True)
    assert caught[0].filename == __file__
    with pytest.raises(hetero.ModelError, match="only one step ahead"):
        fit.score(later, one_step_ahead=False)
    with pytest.raises(hetero.ModelError, match="True, False or None"):
        fit.score(later, one_step_ahead="no")
    assert (
        given().score(later) == given().score(later, one_step_ahead=False) != given().score(later, one_step_ahead=True)
    )


class Given:
    def fit(self, model, panel):
        return hetero.Fit.from_types(model, panel, TYPES, shares=SHARES)


def test_one_model_with_habit_has_all_scored_one_step_ahead_and_says_so():
    panel = long_panel(TABLE)
    methods = {"static": {"given": Given()}, "habit": "logit"}
    result = hetero.compare({"static": STATIC, "habit": HABIT}, panel, methods, holdout=0.25, folds=2)
    row = result.table.loc["static/given"]
    assert row["score"] == pytest.approx(score_ahead(TABLE, TYPES, SHARES, TABLE["t"] >= 6), abs=1e-12)
    assert row["new_score"] == pytest.approx(score_ahead(TABLE, TYPES, SHARES, TABLE["t"] >= 0), abs=1e-12)
    assert result.table["one_step_ahead"].all()
    assert "one_step_ahead" in repr(result)
    assert "one step ahead" in result.verdict
    assert "disadvantage" not in result.verdict
    assert "one step ahead" in " ".join(score_remarks(result))
    assert json.loads(as_json(comparison_record(result)))["one_step_ahead"] is True

    alone = hetero.compare(STATIC, panel, {"given": Given()}, holdout=0.25)
    earlier, later = panel.split(0.25)
    assert alone.table.at["given", "score"] == pytest.approx(Given().fit(STATIC, earlier).score(later), abs=1e-12)
    assert "step" not in as_json(comparison_record(alone)) + repr(alone)


class Spy:
    """Wraps our logit, and keeps every panel that it is shown."""

    def __init__(self):
        self.shown = []

    def __deepcopy__(self, _):
        return self

    def fit(self, model, panel):
        self.fitted = panel
        self.logit = hetero.Logit().fit(model, panel)
        return self

    def predict(self, panel):
        self.shown.append(panel)
        return self.logit.predict(panel)


@ignoring_doubts
@pytest.mark.parametrize("utility", ["price + x + last(product)", "price + x + lag"])
def test_a_method_that_only_predicts_sees_one_period_at_a_time(utility):
    spy = Spy()
    result = hetero.compare(hetero.Model(utility), long_panel(TABLE), {"logit": "logit", "spy": spy}, holdout=0.4)
    assert result.table.at["spy", "score"] == pytest.approx(result.table.at["logit", "score"], abs=1e-12)
    assert "That puts spy at a disadvantage" in result.verdict
    for occasion, panel in zip([5, 6, 7], spy.shown, strict=True):
        assert set(panel.products["t"]) == {occasion}
        assert panel._tables.past is None or panel._tables.past["t"].max() < occasion
    assert spy.fitted._tables.past is None or spy.fitted._tables.past["t"].max() < 5


def test_the_states_of_a_split_panel_do_not_reach_a_method_that_only_predicts():
    spy = Spy()
    hetero.compare(hetero.Model("price + x"), long_panel(TABLE).split(0.75)[1], {"spy": spy}, holdout=0.4)
    (panel,) = spy.shown
    assert panel._tables.past is None
    assert panel._tables.records.last is None


def test_a_method_cannot_bring_habit_into_a_comparison_without_it():
    class Sly:
        def fit(self, _, panel):
            return hetero.Logit().fit(HABIT, panel)

    with pytest.warns(hetero.HeteroWarning, match="Put last.. into the model"):
        hetero.compare(STATIC, long_panel(TABLE), {"sly": Sly()})


def test_the_stores_of_one_week_are_held_out_together():
    weeks = [f"2024-01-{day:02d} at {store}" for day in (6, 13, 20) for store in "AB"]
    rng = np.random.default_rng(0)
    offers = pd.DataFrame({"market": np.repeat(weeks, 2), "product": ["a", "b"] * 6, "price": rng.random(12)})
    choices = pd.DataFrame({"consumer": np.repeat(range(30), 6), "market": weeks * 30})
    panel = hetero.Panel.from_markets(offers, choices.assign(product=rng.choice(["a", "b"], 180)))
    result = hetero.compare(hetero.Model("price + last(product)"), panel, "logit", holdout=0.5)
    assert result.held_out_choices == 60


@pytest.mark.slow
@ignoring_doubts
def test_a_lag_no_longer_wins_without_habit():
    models = {"lag": hetero.Model("price + x + lag"), "true": STATIC}
    result = hetero.compare(
        models,
        long_panel(habit_table(0, 150, 15, spread=1.5)),
        {"lag": "logit", "true": hetero.Parametric(nodes=7)},
        folds=2,
    )
    row = result.table.loc["lag/logit"]
    assert row["gap"] < -3 * row["gap_std_error"]
    assert row["new_gap"] < -3 * row["new_gap_std_error"]
