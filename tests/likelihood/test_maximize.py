import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess

from hetero.likelihood.maximize import Bounds, Point, maximize


def valley(x, second_order):
    return Point(-rosen(x), -rosen_der(x), rosen_hess(x) if second_order else None)


@pytest.mark.parametrize("refresh", [1, 25])
def test_finds_the_top_of_rosenbrocks_function(refresh):
    optimum = maximize(valley, np.array([-1.2, 1.0]), Bounds.none(2), iterations=300, refresh=refresh)
    assert optimum.converged
    assert_allclose(optimum.parameters, 1, atol=1e-4)


def test_stops_at_a_bound():
    bounds = Bounds(np.full(2, -np.inf), np.array([0.5, np.inf]))
    optimum = maximize(valley, np.array([-1.2, 1.0]), bounds, iterations=100)
    assert_allclose(optimum.parameters, [0.5, 0.25], atol=1e-6)
    assert optimum.held.tolist() == [True, False]


def test_says_when_it_runs_out_of_steps():
    assert not maximize(valley, np.array([-1.2, 1.0]), Bounds.none(2), iterations=3).converged


def test_leaves_a_saddle():
    def saddle(v, _):
        x, y = v
        return Point(-(x**2) + y**2 - y**4, np.array([-2 * x, 2 * y - 4 * y**3]), np.diag([2, 12 * y**2 - 2]))

    optimum = maximize(saddle, np.zeros(2), Bounds.none(2), iterations=50)
    assert optimum.converged
    assert_allclose(np.abs(optimum.parameters), [0, 0.5**0.5], atol=1e-5)


def test_flags_an_optimum_at_infinity():
    def plateau(v, _):
        x, y = v
        return Point(-(x**2) - np.exp(y), np.array([-2 * x, -np.exp(y)]), np.diag([2, np.exp(y)]))

    assert maximize(plateau, np.ones(2), Bounds.none(2), iterations=100).runaway.tolist() == [False, True]
