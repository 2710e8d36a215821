"""A fixed mean that truly restricts, under the methods whose mean is no parameter."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logsumexp

import hetero
from hetero import Model
from tests import helpers, surveys
from tests.helpers import by_name

TRIPS = surveys.trips(people=150, each=8, spread=1.0)
PANEL = surveys.panel_of(TRIPS)
FREE = Model("fare + comfort", "comfort")
METHODS = [own for own in helpers.small_estimators() if own.name in ("fg", "css", "kmeans", "precluster", "hs")]


def history_logs(fare, comfort):
    """By person, for comfort tastes that are one number or one for each person."""
    utility = fare * TRIPS["fare"] + np.broadcast_to(comfort, 150)[TRIPS["person"]] * TRIPS["comfort"]
    logs = utility - np.log(np.exp(utility).groupby([TRIPS["person"], TRIPS["trip"]]).transform("sum"))
    return (logs * TRIPS["chosen"]).groupby(TRIPS["person"]).sum().to_numpy()


@pytest.mark.parametrize("estimator", METHODS, ids=by_name)
def test_the_mean_is_held_also_after_saving(estimator):
    estimator.fit(replace(FREE, fixed={"comfort": 0.7}), PANEL).save("fit.zip")
    fit = hetero.load("fit.zip")
    assert fit.converged
    assert np.average(fit.types["comfort"], weights=fit.types["type_share"]) == pytest.approx(0.7, abs=1e-6)
    assert list(fit.coefficients.loc["comfort", ["estimate", "std_error"]]) == [0.7, 0]


@pytest.mark.parametrize("estimator", METHODS, ids=by_name)
def test_held_at_its_estimate_it_changes_no_estimate_and_conditions_the_errors(estimator):
    free = estimator.fit(FREE, PANEL)
    held = estimator.fit(replace(FREE, fixed={"comfort": free.coefficients.loc["comfort", "estimate"]}), PANEL)
    columns, near = ["estimate", "spread"], 0.08 if estimator.name == "fg" else 0.01  # its grid centres on the mean
    assert held.coefficients[columns].to_numpy() == pytest.approx(free.coefficients[columns].to_numpy(), abs=near)
    (own, both), (_, other) = free.covariance.to_numpy()
    assert held.coefficients.loc["fare", "std_error"] == pytest.approx(np.sqrt(own - both**2 / other), rel=0.1)


def test_two_classes_equal_a_direct_search_with_one_taste_solved_out():
    def minus_likelihood(parameters):
        fare, first, share = *parameters[:2], expit(parameters[2])
        logs = [history_logs(fare, first), history_logs(fare, (0.7 - share * first) / (1 - share))]
        return -logsumexp(logs, axis=0, b=[[share], [1 - share]]).sum()

    direct = minimize(minus_likelihood, [-1, 0, 0])
    fit = hetero.HeckmanSinger(types=2).fit(replace(FREE, fixed={"comfort": 0.7}), PANEL)
    assert fit.log_likelihood == pytest.approx(-direct.fun, abs=1e-4)
    assert fit.coefficients.loc["fare", "estimate"] == pytest.approx(direct.x[0], abs=1e-4)


def test_two_groups_equal_a_direct_search_at_their_memberships():
    fit = hetero.StructuralKMeans(groups=2).fit(replace(FREE, fixed={"comfort": 0.7}), PANEL)
    centred = fit.posterior[0].to_numpy() - fit.posterior[0].mean()
    direct = minimize(lambda own: -history_logs(own[0], 0.7 + own[1] * centred).sum(), [-1, 0])
    assert fit.log_likelihood == pytest.approx(-direct.fun, abs=1e-4)
