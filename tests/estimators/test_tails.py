"""Tastes far in a tail: a consumer beyond where any usual draws reach, and a mean beyond every consumer."""

import numpy as np
import pytest
from scipy.special import log_softmax, logsumexp

import hetero
from tests import helpers, surveys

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


def test_a_lognormal_whose_mean_lies_beyond_every_consumer_is_a_warning():
    def tastes(people, rng):
        sizes = np.exp(rng.normal(-2, spread_of_log, len(people)))
        return np.column_stack([np.full(len(people), -1.0), sizes, np.zeros(len(people))])

    model = hetero.Model("price + size", "size", bounds={"size": (0, None)})
    spread_of_log = 1.0
    hetero.Parametric().fit(model, helpers.market_panel(consumers=150, markets=15, tastes=tastes, tidy=True))
    spread_of_log = 4.0
    with (
        helpers.expecting("no limit"),
        pytest.warns(hetero.IdentificationWarning, match="'size' come from .* far tail"),
    ):
        fit = hetero.Parametric().fit(model, helpers.market_panel(consumers=150, markets=15, tastes=tastes, tidy=True))
    assert fit.coefficients.loc["size", "estimate"] > 10 * np.exp(fit.parameters.loc["size: mean of log", "estimate"])
