"""The convex solver for mixing weights, against the EM algorithm and the conditions of optimality."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hetero.estimators.grids.mixing_weights import best_weights


def normal_means(seed, noise, consumers=60, points=80):
    rng = np.random.default_rng(seed)
    seen = rng.choice([-2.0, 0.5, 3.0], consumers) + noise * rng.normal(size=consumers)
    weights = rng.uniform(0, 3, consumers) * (rng.random(consumers) > 0.1)
    return np.exp(-0.5 * ((np.linspace(-6, 6, points)[:, None] - seen) / noise) ** 2), weights


@given(seed=st.integers(0, 10**6), noise=st.sampled_from([0.2, 1.0, 4.0]))
def test_the_solution_is_optimal_and_no_em_run_beats_it(seed, noise):
    likelihoods, weights = normal_means(seed, noise)
    shares, value, gap = best_weights(likelihoods, weights)
    assert shares.min() >= 0
    assert shares.sum() == pytest.approx(1)
    assert value == pytest.approx(weights[weights > 0] @ np.log(shares @ likelihoods[:, weights > 0]))
    assert (likelihoods @ (weights / (shares @ likelihoods + 1e-300))).max() <= weights.sum() * (1 + 1e-9)
    assert gap < 1e-7

    em = np.full(len(shares), 1 / len(shares))
    for _ in range(1000):
        em *= likelihoods @ (weights / (em @ likelihoods + 1e-300)) / weights.sum()
    assert 0 <= value + gap - weights @ np.log(em @ likelihoods + 1e-300) < 0.1


@given(seed=st.integers(0, 10**6))
def test_the_gap_of_a_rough_solution_bounds_what_it_misses(seed):
    likelihoods, weights = normal_means(seed, 0.5)
    rough, exact = best_weights(likelihoods, weights, tolerance=0.5), best_weights(likelihoods, weights)
    assert 0 < exact.value - rough.value <= rough.gap


def test_a_start_that_rules_consumers_out_and_repeated_components():
    likelihoods, weights = normal_means(0, 0.1)
    twice = best_weights(np.vstack([likelihoods, likelihoods]), weights, start=np.eye(160)[0])
    assert twice.value == pytest.approx(best_weights(likelihoods, weights).value, abs=1e-7)
