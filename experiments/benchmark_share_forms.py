"""CPU time of the plain choice rule, over that of the fast forms which the inversion and the surveys keep."""

import time
import timeit
from types import SimpleNamespace

import numpy as np

from hetero.blp.moments.choices import choices_of
from hetero.likelihood.choice_rule import Nests, choose
from hetero.share_inversion.factors import Exponentials, Probabilities

MARKETS, PRODUCTS, AGENTS = 50, 25, 500
UTILITIES = np.random.default_rng(0).normal(size=(MARKETS, PRODUCTS, AGENTS))
WEIGHTS = np.full((MARKETS, AGENTS), 1 / AGENTS)


def seconds(function):
    return min(timeit.repeat(function, timer=time.process_time, number=1, repeat=9))


def plain_shares(utilities, nests=None):
    return choose(utilities, nests, has_outside=False).probabilities @ WEIGHTS[:, :, None]


def shares_at_new_mean_utilities():
    means = np.random.default_rng(1).normal(size=(MARKETS, PRODUCTS))
    factors = Exponentials(np.ones((MARKETS, PRODUCTS, 1)), np.exp(UTILITIES))
    plain = seconds(lambda: plain_shares(UTILITIES + means[:, :, None]))
    return plain / seconds(lambda: Probabilities(factors, means).counts(WEIGHTS[:, None]))


def second_choices(nests):
    choice = choose(UTILITIES, nests, has_outside=False)
    shares = SimpleNamespace(probabilities=choice.probabilities, nested=choice if nests else None)
    is_first = np.eye(PRODUCTS, dtype=bool)
    remaining = np.tile(1.0 * ~is_first, (MARKETS, 1, 1, 1))
    plain = seconds(lambda: [plain_shares(np.where(flags[:, None], -np.inf, UTILITIES), nests) for flags in is_first])
    return plain / seconds(lambda: choices_of(shares, slice(None), 1, remaining).joint(WEIGHTS))


if __name__ == "__main__":
    three_nests = Nests(np.tile(np.arange(PRODUCTS) % 3, (MARKETS, 1)), np.full(3, 0.5))
    print(f"Shares at new mean utilities: {shares_at_new_mean_utilities():.0f}")
    print(f"Second choices: {second_choices(None):.0f}")
    print(f"Second choices with nests: {second_choices(three_nests):.0f}")
