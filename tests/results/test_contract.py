"""A fit knows its method by what the estimator states, and `Fit.from_types` makes one without any estimator."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy.special import softmax

import hetero
from hetero.notes import Note
from tests import helpers

MODEL = replace(helpers.MODEL, bounds={"price": (None, -0.3)})
TYPES = pd.DataFrame({"price": [-0.6, -1.5], "size": [1.0, 0.1], "tuna": 0.4}, ["careless", "careful"])


@pytest.fixture(scope="module")
def panel():
    offers, choices, people = helpers.market_tables(consumers=60)
    offers = offers.assign(firm=offers["product"])
    return hetero.Panel.from_markets(offers, choices, people.drop(columns="weight"), outside="none")


@pytest.mark.parametrize(
    "estimator",
    [hetero.CSS(groups=2, starts=2), hetero.HeckmanSinger(types=2), hetero.Parametric()],
    ids=helpers.by_name,
)
def test_a_renamed_subclass_keeps_its_marks_and_statistics_also_when_saved(estimator, panel):
    @dataclass(frozen=True, kw_only=True)
    class Mine(type(estimator)):
        name: ClassVar[str] = "mine"

    original = estimator.fit(helpers.MODEL, panel)
    renamed = Mine(**vars(estimator)).fit(helpers.MODEL, panel)
    renamed.save("fit.zip")
    mark = "" if estimator.name == "parametric" else "†"
    for fit in (renamed, hetero.load("fit.zip")):
        assert fit.summary().startswith(f"mine{mark} (")
        assert fit.summary().splitlines()[1:] == original.summary().splitlines()[1:]
        assert_frame_equal(fit.significance, original.significance)
        assert_series_equal(fit.statistics, original.statistics, check_names=False)
    assert renamed.significance["p_value"].isna().all() == (estimator.name == "css")


def test_a_note_is_routine_by_its_flag_and_not_by_its_words(panel):
    fit = hetero.Logit().fit(hetero.Model("price"), panel)
    replace(fit, notes=(Note("All is well.", routine=True), Note("The chains agree to differ."))).save("fit.zip")
    fit = hetero.load("fit.zip")
    assert fit.notes == ("All is well.", "The chains agree to differ.")
    assert [note in fit.summary() for note in fit.notes] == [False, True]
    assert all(note in fit.summary(verbose=True) for note in fit.notes)


def test_given_types_get_their_posteriors_by_bayes_rule(panel):
    shares = pd.Series({"careful": 0.7, "careless": 0.3})
    fit = hetero.Fit.from_types(MODEL, panel, TYPES, shares=shares)
    logs = helpers.consumer_log_likelihoods(panel, list(TYPES), lambda _: TYPES.to_numpy()) + np.log([0.3, 0.7])
    assert_allclose(fit.posterior, softmax(logs, axis=1))
    assert fit.log_likelihood == pytest.approx(np.logaddexp(*logs.T).sum())
    assert_allclose(fit.coefficients["estimate"], shares @ TYPES)
    assert_allclose(fit.coefficients["spread"], np.sqrt(0.21) * np.ptp(TYPES, axis=0), atol=1e-12)
    assert fit.coefficients["std_error"].isna().all()
    assert fit.willingness_to_pay()["std_error"].isna().all()
    assert "no standard errors" in fit.summary()


def test_the_types_of_our_own_fit_give_its_answers_also_when_saved(panel):
    model = replace(MODEL, demographics={"size": "income"})
    ours = hetero.HeckmanSinger(types=2).fit(model, panel)
    types = ours.types.assign(**{"size:income": ours.coefficients.loc["size:income", "estimate"]})
    hetero.Fit.from_types(model, panel, types).save("fit.zip")
    given = hetero.load("fit.zip")
    assert_frame_equal(given.coefficients[["estimate", "spread"]], ours.coefficients[["estimate", "spread"]])
    assert_frame_equal(given.predict(panel), ours.predict(panel))
    assert_frame_equal(given.elasticities(), ours.elasticities())
    assert_frame_equal(given.willingness_to_pay("consumers"), ours.willingness_to_pay("consumers"))
    assert_series_equal(given.projection()["explained"], ours.projection()["explained"])
    with pytest.warns(hetero.IdentificationWarning, match="marginal cost is negative"):
        found, expected = (fit.markets().merge(["p0", "p1"]) for fit in (given, ours))
    assert_frame_equal(found.table(by="kids"), expected.table(by="kids", intervals=False))


def test_a_given_posterior_is_matched_by_ids_and_labels(panel):
    ids = panel.consumers["consumer"]
    is_careful = pd.Series(np.arange(60) % 3 == 0, ids)
    posterior = pd.DataFrame({"careful": is_careful, "careless": ~is_careful}).iloc[::-1]
    fit = hetero.Fit.from_types(MODEL, panel, TYPES, posterior)
    assert_allclose(fit.tastes["price"], np.where(is_careful, -1.5, -0.6))
    assert_allclose(fit.types["type_share"], [2 / 3, 1 / 3])


def test_answers_that_need_errors_are_refused(panel):
    fit = hetero.Fit.from_types(MODEL, panel, TYPES)
    for ask in (
        lambda: fit.elasticities(intervals=True),
        lambda: fit.shares(TYPES.abs(), intervals=True),
        lambda: fit.with_covariance("hessian"),
        lambda: hetero.bootstrap(fit),
    ):
        with pytest.raises(hetero.ModelError, match="given types has no standard errors"):
            ask()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"types": TYPES.drop(columns="tuna")}, "no column 'tuna'"),
        ({"types": TYPES.assign(colour=1)}, "column 'colour', which the model lacks"),
        ({"types": TYPES.assign(tuna=[0, 1])}, "differ in 'tuna', which is not among the model's random terms"),
        ({"types": TYPES.assign(size=[np.nan, 1])}, "'size' has no value in row careless"),
        ({"shares": [0.5, 0.2]}, "sum to one"),
        ({"shares": [1.5, -0.5]}, "zero or more"),
        ({"posterior": np.eye(2)}, r"needs \(60, 2\)"),
        ({"posterior": pd.DataFrame([[1, 0]], ["h0"])}, "no row for consumer 'h1'"),
        ({"model": replace(MODEL, fixed={"tuna": 0})}, "fixes 'tuna'"),
        ({"model": replace(MODEL, instruments="size")}, "instruments"),
        ({"model": replace(MODEL, nests="tuna")}, "no column .rho."),
    ],
)
def test_faulty_types_are_named(changes, message, panel):
    with pytest.raises((hetero.DataError, hetero.ModelError), match=message):
        hetero.Fit.from_types(**{"model": MODEL, "panel": panel, "types": TYPES} | changes)
