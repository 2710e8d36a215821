"""A problem never changes: whatever matches the shares returns a new one."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hetero
from hetero.estimators.core.problem import Problem

ESTIMATORS = [
    hetero.Logit(),
    hetero.FixedGrid(points=9),
    hetero.NPMLE(smoothing=0.5),
    hetero.NPMLE(components=1, shrinkage=16, draws=32),
    hetero.CSS(groups=2, starts=1),
    hetero.PreClustering(groups=2),
    hetero.HeckmanSinger(types=2, starts=1),
    hetero.Parametric(draws=32),
]


@pytest.fixture(scope="module")
def simulated():
    return hetero.simulate("endogenous", seed=0, consumers=24, markets=8, products=4, occasions=4, dimensions=1)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda estimator: estimator.name)
def test_solving_leaves_the_problem_as_it_was(estimator, simulated):
    problem = Problem(simulated.model, simulated.panel)
    effects = problem.likelihood.design.effects.copy()

    first = estimator._solve(problem)
    second = estimator._solve(problem)

    assert_array_equal(problem.likelihood.design.effects, effects)
    assert not np.allclose(first.problem.likelihood.design.effects, effects)
    assert_array_equal(second.optimum.parameters, first.optimum.parameters)
