"""Shared schedules against the plain matrix."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from hetero.likelihood.exposure import Exposure


@settings(deadline=None)
@given(
    st.integers(0, 10**6), st.sampled_from([1, 3, 40]), st.sampled_from([0.03, 0.25, 1.0]), st.sampled_from([5, 32, 71])
)
def test_both_directions_equal_the_matrix(seed, schedules, rate, columns):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rate, (schedules, 12))[rng.integers(schedules, size=40)].astype(float)
    exposure = Exposure(sparse.csr_array(counts), reused=True)
    by_cell, by_consumer = rng.normal(size=(12, columns)), rng.normal(size=(40, columns))
    assert_allclose(exposure.to_consumers(by_cell), counts @ by_cell, atol=1e-12)
    assert_allclose(exposure.to_cells(by_consumer), counts.T @ by_consumer, atol=1e-12)
