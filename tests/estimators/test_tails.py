"""A consumer whose choices lie far in the tail of a normal taste, beyond where any usual draws reach."""

import numpy as np
import pytest
from scipy.special import log_softmax, logsumexp

import hetero
from tests import surveys

MODEL = hetero.Model("fare + comfort", "comfort")


@pytest.fixture(scope="module")
def trips():
    """The first two people pay forty more than they must on each trip, for a little comfort."""
    frame = surveys.trips(people=200, each=6, spread=1.0)
    is_odd = (frame["person"] < 2) & (frame["chosen"] == 1)
    return frame.assign(fare=frame["fare"] + 40 * is_odd, comfort=frame["comfort"] + 4 * is_odd)


def exact_likelihood(frame, fit):
    nodes, (fare, comfort) = np.linspace(-12, 12, 601), fit.coefficients["estimate"]
    tastes = comfort + fit.coefficients.loc["comfort", "spread"] * nodes
    utilities = (fare * frame[["fare"]].to_numpy() + frame[["comfort"]].to_numpy() * tastes).reshape(200, 6, 3, -1)
    logs = (log_softmax(utilities, axis=2) * frame["chosen"].to_numpy().reshape(200, 6, 3, 1)).sum(axis=(1, 2))
    return logsumexp(logs + log_softmax(-0.5 * nodes**2), axis=1).sum()


def test_the_default_reaches_them(trips):
    fit = hetero.Parametric().fit(MODEL, surveys.panel_of(trips))
    assert fit.log_likelihood == pytest.approx(exact_likelihood(trips, fit), abs=0.05)


def test_stated_draws_are_warned_of_with_what_they_miss(trips):
    with pytest.warns(hetero.ApproximationWarning, match="Raise draws, or leave it unset") as caught:
        fit = hetero.Parametric(draws=1024).fit(MODEL, surveys.panel_of(trips))
    missed = exact_likelihood(trips, fit) - fit.log_likelihood
    assert missed > 1.5
    assert float(str(caught[0].message).split("likelihood by ")[1].split(". ")[0]) == pytest.approx(missed, abs=0.2)
