"""A fixed mean taste under the fixed grid: the prior is tilted until the posteriors have that mean.

The tilts answer to the means alone. They are not free to raise the objective.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hetero.arrays import Array
from hetero.estimators.grids.fixed_layout import Layout
from hetero.inference.influence import differences, invert_curvature
from hetero.likelihood.maximize import Optimum
from hetero.likelihood.posterior import bayes

_MET = 2e-7  # standardised
_MOST_STEPS = 50


def tilt_to_means(layout: Layout, maximize_at: Callable[[Array], Optimum]) -> tuple[Layout, Optimum]:
    """Newton's method on the tilts. `maximize_at` finds the other parameters at given ones."""
    problem = layout.problem
    tilts = layout.tilts
    shares = problem.design.weights / problem.design.weights.sum()

    def consumer_gaps(parameters: Array) -> Array:
        table = layout.table(parameters)
        posterior = bayes(problem.likelihood.log_likelihoods(table.types), table.log_prior)[0]
        return posterior @ table.types[:, problem.held_means] - problem.fixed.values[problem.held_means]

    values = np.zeros(len(problem.held_means))
    for _ in range(_MOST_STEPS):
        optimum = maximize_at(values)
        parameters = optimum.parameters
        curvature = optimum.point.curvature
        scores = optimum.point.scores
        assert curvature is not None and scores is not None
        gaps = consumer_gaps(parameters)
        everything = np.ones(len(parameters), dtype=bool)
        direct = differences(lambda moved: shares @ consumer_gaps(moved), parameters, shares @ gaps, everything)
        response = direct @ invert_curvature(curvature, ~optimum.held)[0]
        total = direct - response @ curvature  # with the free parameters following
        inverse = np.linalg.pinv(total[:, tilts])
        if is_met := np.abs(shares @ gaps).max() < _MET:
            break
        values = values - (inverse @ (shares @ gaps)).clip(-1, 1)
    on_means = shares[:, None] * gaps + scores @ response.T
    on_means += sum(np.outer(influence, total[:, end]) for end, influence in layout.influence.items())
    tilt_influence = dict(enumerate(-inverse @ on_means.T, tilts.start))
    return replace(layout, tilt_influence=tilt_influence), optimum._replace(converged=optimum.converged and is_met)
