"""Consumer-clustered standard errors, from each consumer's influence on the estimates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.likelihood.maximize import Optimum, scaled_spectrum

STEP = 1e-6
_NEGLIGIBLE_LOADING = 1e-5


class Linearised(NamedTuple):
    """Statistics of the parameters, to first order."""

    values: Array  # (S,)
    response: Array  # (S, parameters) how they move when the objective's gradient is disturbed
    model_errors: Array  # (S,) from the curvature alone, which is valid if the objective is the true likelihood
    undetermined: Array  # (S,) they depend on something that the data do not pin down


def linearise(statistics: Callable[[Array], Array], optimum: Optimum, unbounded: Array) -> Linearised:
    """The delta method. `unbounded` flags parameters whose optimum is infinite; other held ones count as known."""
    assert optimum.point.curvature is not None
    free = ~optimum.held
    values = statistics(optimum.parameters)
    jacobian = np.zeros((len(values), len(free)))
    # One-sided differences, because a spread has a kink at zero.
    for position in np.flatnonzero(free | unbounded):
        moved = optimum.parameters.copy()
        moved[position] += STEP
        jacobian[:, position] = (statistics(moved) - values) / STEP

    eigenvalues, directions, flat = scaled_spectrum(optimum.point.curvature[np.ix_(free, free)])
    loadings = jacobian[:, free] @ directions
    response = np.zeros_like(jacobian)
    response[:, free] = (loadings[:, ~flat] / np.abs(eigenvalues[~flat])) @ directions[:, ~flat].T
    on_flat = loadings[:, flat] / np.linalg.norm(directions[:, flat], axis=0)
    exposure = np.abs(np.hstack([on_flat, jacobian[:, unbounded]])).max(axis=1, initial=0.0)
    return Linearised(
        values, response, np.sqrt(np.abs((response * jacobian).sum(axis=1))), exposure > _NEGLIGIBLE_LOADING
    )


def influence_on(statistics: Callable[[Array], Array], optimum: Optimum) -> Array:
    """(N, S) how much each consumer moves some statistics of the parameters."""
    assert optimum.point.scores is not None
    return optimum.point.scores @ linearise(statistics, optimum, optimum.runaway).response.T


def clustered_errors(influence: Array, weights: Array) -> Array:
    """Standard errors from (N, S) influences, with the usual n / (n - 1) correction."""
    consumers = np.count_nonzero(weights)
    if consumers < 2:
        return np.full(influence.shape[1], np.inf)
    return np.sqrt((influence**2).sum(axis=0) * consumers / (consumers - 1))
