"""The inversion's loop on a plain logit, whose solution is known, with hooks that help it or mislead it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hetero.share_inversion.solver import InversionFailure, Iterate, matched

SHARES = np.array([[0.5, 0.3, 0.2], [0.7, 0.01, 0.29]])  # the outside good's come first
LOG_ODDS = np.log(SHARES / SHARES[:, :1])


class PlainLogit(Iterate):
    target = SHARES
    inside = np.array([[False, True, True]] * 2)

    def __init__(self, mean_utilities):
        self.mean_utilities = mean_utilities
        odds = np.exp(mean_utilities)
        self.counts = odds / odds.sum(axis=1, keepdims=True)

    def at(self, mean_utilities):
        return type(self)(mean_utilities)

    @property
    def blocks(self):
        return self

    def solve(self, counts):
        """By the closed form of the Jacobian's inverse."""
        inside = counts * self.inside
        return (inside / self.counts + inside.sum(axis=1, keepdims=True) / self.counts[:, :1]) * self.inside


class Eager(PlainLogit):
    near = np.inf
    setback = 2.0


class Misled(PlainLogit):
    def solve(self, counts):
        return -1e3 * counts * self.inside


@pytest.mark.parametrize("kind", [PlainLogit, Eager, Misled])
@pytest.mark.parametrize("start", [-6.0, 0.0, 3.0])
def test_it_finds_the_log_odds(kind, start):
    assert_allclose(matched(kind(start * kind.inside)).mean_utilities, LOG_ODDS, atol=1e-10)


@pytest.mark.parametrize("kind", [PlainLogit, Eager])
def test_a_failure_names_only_the_unmatched_markets(kind):
    start = LOG_ODDS.copy()
    start[1, 1] = np.nan
    with pytest.raises(InversionFailure) as failure:
        matched(kind(start))
    assert list(failure.value.markets) == [1]
