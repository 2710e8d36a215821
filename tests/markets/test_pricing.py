import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from hetero.markets.pricing import equilibrium
from tests import helpers


@given(seed=st.integers(0, 10**6))
def test_no_firm_gains_from_a_small_change_of_price(seed):
    rng = np.random.default_rng(seed)
    quality, slopes, costs = rng.normal(size=(5, 7)), -rng.uniform(0.5, 3, 7), rng.normal(size=5)
    weights, firm = rng.dirichlet(np.ones(7)), rng.integers(0, 3, 5)
    ownership = firm[:, None] == firm

    def profits(prices):
        odds = np.exp(quality + slopes * prices[:, None])
        return ownership @ ((prices - costs) * (odds / (1 + odds.sum(axis=0)) @ weights))

    found = equilibrium(lambda prices: (quality + slopes * prices[:, None], slopes), weights, costs, ownership, costs)
    assert found.converged
    assert_allclose(np.diag(helpers.central_differences(profits, found.prices)), 0, atol=1e-8)
