"""`Learner`, the yardstick."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

import hetero
from hetero.runs.learner_features import Features
from tests import helpers
from tests.helpers import expecting


@pytest.fixture(scope="module")
def habit():
    return hetero.simulate("habit", seed=0, consumers=200, occasions=15)


@pytest.mark.slow
def test_it_comes_close_to_the_true_model_and_beats_a_wrong_one(habit):
    plain = hetero.Model("C(product) + price", price="price")
    with expecting(helpers.HABIT):
        comparison = hetero.compare(
            {"true": habit.model, "": plain}, habit.panel, {"true": ["parametric"], "": ["logit", "boosting"]}
        )
    scores = comparison.table["score"]
    assert scores["logit"] + 0.2 < scores["boosting"] < scores["true/parametric"] < scores["boosting"] + 0.1
    assert "boosting gives only predictions" in comparison.verdict
    assert "disadvantage" not in comparison.verdict


def test_it_finds_a_shape_that_the_model_lacks():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.indices((100, 20, 3)).reshape(3, -1).T, columns=["consumer", "market", "product"])
    table["price"] = rng.normal(size=len(table))
    utility = -2 * table["price"].abs() + rng.gumbel(size=len(table))
    table["chosen"] = utility == utility.groupby([table["consumer"], table["market"]]).transform("max")
    panel = hetero.Panel.from_long(table, **helpers.LONG)
    assert hetero.compare(hetero.Model("price"), panel, "logit,boosting").verdict.startswith("Boosting best predicts")


def test_no_feature_knows_its_own_choice_or_a_later_one(habit):
    earlier, later = habit.panel.split(0.4)
    features = Features(habit.model, earlier._tables)
    choices = later.choices
    turn = choices.groupby("consumer").cumcount()
    changed = helpers.rebuilt(later, choices=choices.assign(product=choices["product"].where(turn < 2, 1)))
    first, second = (features.of_later(own._tables, one_step_ahead=True).features for own in (later, changed))
    is_up_to_change = np.repeat(turn <= 2, 5)
    assert_allclose(first[is_up_to_change], second[is_up_to_change])
    assert (first[~is_up_to_change] != second[~is_up_to_change]).any()
    assert_allclose(*(features.of_later(own._tables, one_step_ahead=False).features for own in (later, changed)))


def test_held_out_features_are_those_that_a_fit_to_everything_has(habit):
    """Apart from the products' shares, which are not those of the history."""
    earlier, later = habit.panel.split(0.4)
    held_out = Features(habit.model, earlier._tables).of_later(later._tables, one_step_ahead=True).features
    whole = Features(habit.model, habit.panel._tables).of_fitted(with_latest=True).features
    is_late = np.repeat(habit.panel.choices.groupby("consumer").cumcount() >= 9, 5)
    assert_allclose(held_out[:, -9:], whole[is_late, -9:])


@pytest.mark.parametrize("outside", [True, False])
def test_any_classifier_serves_a_ragged_panel_with_counts_and_weights(outside):
    panel = helpers.market_panel(outside=outside, consumers=100)
    model = dataclasses.replace(helpers.MODEL, demographics="income")
    predicted = hetero.Learner(LogisticRegression(max_iter=2000)).fit(model, panel).predict(panel)
    logit = hetero.Logit().fit(model, panel).predict(panel)
    pd.testing.assert_frame_equal(predicted.drop(columns="probability"), logit.drop(columns="probability"))
    assert_allclose(predicted.groupby(["consumer", "market"])["probability"].sum(), 1)
    assert np.corrcoef(predicted["probability"], logit["probability"])[0, 1] > 0.7


def test_errors():
    with pytest.raises(hetero.ModelError, match="with predict_proba"):
        hetero.Learner("trees")
    with pytest.raises(hetero.ModelError, match="takes no sample_weight"):
        hetero.Learner(KNeighborsClassifier()).fit(helpers.MODEL, helpers.market_panel())
