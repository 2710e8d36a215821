"""Intervals that allow for skewed influences."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import hetero
from hetero.inference.influence import clustered_errors, interval_margins
from tests.helpers import NEGATIVE_COSTS, expecting


@given(seed=st.integers(0, 10**6), count=st.integers(3, 200), power=st.sampled_from([1, 2, 3, 6]))
def test_halls_statistic_is_at_its_critical_value_at_both_ends(seed, count, power):
    sample = np.random.default_rng(seed).normal(size=(count, 1)) ** power
    influence = (sample - sample.mean()) / count
    error = np.linalg.norm(influence, axis=0)
    margins, skew = interval_margins(influence, error, count - 1)[:, 0], stats.skew(sample[:, 0]) / np.sqrt(count)
    t = -margins / error
    assert_allclose(t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6, stats.t.ppf([0.975, 0.025], count - 1))
    assert margins[0] < 0 < margins[1]


def test_the_misses_of_a_variances_interval_fall_on_both_sides():
    squares = np.random.default_rng(0).normal(size=(50, 20_000)) ** 2
    means = squares.mean(axis=0)
    influence = (squares - means) / 50
    errors = clustered_errors(influence, np.ones(50))
    lower, upper = means + interval_margins(influence, errors, 49)
    assert (means + stats.t.ppf(0.975, 49) * errors < 1).mean() > 0.06
    assert 0.015 < (lower > 1).mean() < (upper < 1).mean() < 0.045


def test_errors_of_zero_and_infinity_keep_their_meaning():
    margins = interval_margins(np.array([[0.0, 1.0], [0.0, -1.0]]), np.array([0.0, np.inf]), 10)
    assert margins.tolist() == [[0, -np.inf], [0, np.inf]]


def test_a_mergers_interval_is_longer_on_the_side_of_its_few_heavy_losers():
    tastes = [{"share": 0.9, "mean": [0.0]}, {"share": 0.1, "mean": [4.0]}]
    simulation = hetero.simulate(4, seed=0, consumers=100, markets=20, tastes=tastes)
    fit = hetero.HeckmanSinger(types=2, starts=1).fit(simulation.model, simulation.panel)
    with expecting(NEGATIVE_COSTS):
        row = fit.markets([1, 2, 3]).merge([1, 2, 3, 4]).table().loc["consumer surplus"]
    assert row["change"] - row["change_lower"] > 1.2 * (row["change_upper"] - row["change"]) > 0
