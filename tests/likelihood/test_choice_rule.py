"""The plain choice rule against its textbook form, and every fast kernel against the plain rule."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hetero.likelihood.choice_rule import Nests, choose, nested_logit

EXPERIMENTS = Path(__file__).parents[2] / "experiments"
NESTS = Nests(np.array([0, 1, 0, 1, 1]), np.array([0.3, 0.7, 0.5]))  # the last nest is empty
UTILITIES = np.random.default_rng(0).normal(size=(5, 3))


def test_every_kernel_agrees_with_the_plain_rule(monkeypatch):
    monkeypatch.syspath_prepend(EXPERIMENTS)
    for name, (_, case) in runpy.run_path(str(EXPERIMENTS / "benchmark_choice_rule.py"))["CASES"].items():
        kernel, plain = case(23)
        for found, expected in zip(kernel(), plain(), strict=True):
            assert_allclose(np.squeeze(found), np.squeeze(expected), rtol=1e-10, atol=1e-11, err_msg=name)


@pytest.mark.parametrize("has_outside", [True, False])
@pytest.mark.parametrize(("rule", "nests"), [(choose, None), (choose, NESTS), (nested_logit, NESTS)])
def test_the_rule_is_the_textbooks(rule, nests, has_outside):
    utilities = UTILITIES.copy()
    utilities[1] = -np.inf
    scale = np.ones((2, 1)) if nests is None else 1 - nests.rho[:2, None]
    odds = np.exp(utilities / scale[NESTS.codes])
    in_nest = np.array([odds[NESTS.codes == nest].sum(axis=0) for nest in range(2)])
    total = (in_nest**scale).sum(axis=0) + has_outside
    choice = rule(utilities, nests, has_outside=has_outside)
    assert_allclose(choice.probabilities, odds * (in_nest ** (scale - 1))[NESTS.codes] / total)
    assert_allclose(choice.logsums, np.log(total))


@pytest.mark.parametrize("nests", [None, NESTS], ids=["logit", "nested"])
def test_derivatives_match_differences(nests):
    generator = np.random.default_rng(1)
    moves = generator.normal(size=UTILITIES.shape)
    weights = generator.random(3)
    choice = choose(UTILITIES, nests)

    def slopes(direction):
        up, down = (choose(UTILITIES + step * direction, nests).probabilities for step in (1e-6, -1e-6))
        return (up - down) / 2e-6

    assert_allclose(choice.growth(moves), slopes(moves) / choice.probabilities, atol=1e-7)
    by_product = [slopes(moves * alone[:, None]) @ weights for alone in np.eye(5)]
    assert_allclose(choice.jacobian(weights, moves), np.transpose(by_product), atol=1e-8)
