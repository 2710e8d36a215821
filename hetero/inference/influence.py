"""Consumer-clustered standard errors, from each consumer's influence on the estimates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from hetero.arrays import Array
from hetero.compute.threads import in_parallel
from hetero.likelihood.maximize import DIFFERENCE_STEP, Optimum, scaled_spectrum

NEGLIGIBLE_LOADING = 1e-5
VAST_VARIANCE = 1e6  # of a standardised parameter: the choices say nothing about it


class Linearised(NamedTuple):
    """Statistics of the parameters, to first order."""

    values: Array  # (S,)
    jacobian: Array  # (S, parameters)
    inverse: Array  # (parameters, parameters) of the curvature: their covariance if the objective is the likelihood
    undetermined: Array  # (S,) they depend on something that the data do not pin down

    @property
    def response(self) -> Array:
        """(S, parameters) how the statistics move when the objective's gradient is disturbed."""
        return self.jacobian @ self.inverse


def differences(
    function: Callable[[Array], Array], at: Array, value: Array, varied: Array, *, threaded: bool = False
) -> Array:
    """(S, len(at)) derivatives in the flagged entries. They are one-sided, because a spread has a kink at zero."""
    jacobian = np.zeros((len(value), len(at)))
    positions = np.flatnonzero(varied).tolist()
    moved = [at + DIFFERENCE_STEP * (np.arange(len(at)) == position) for position in positions]
    for position, changed in zip(
        positions, in_parallel(function, moved) if threaded else map(function, moved), strict=True
    ):
        jacobian[:, position] = (changed - value) / DIFFERENCE_STEP
    return jacobian


def invert_curvature(curvature: Array, free: Array) -> tuple[Array, Array]:
    """The inverse among the `free` parameters, without its flat directions; and those directions, of length one."""
    eigenvalues, among_free, flat = scaled_spectrum(curvature[np.ix_(free, free)])
    directions = np.zeros((len(free), len(eigenvalues)))
    directions[free] = among_free
    inverse = (directions[:, ~flat] / np.abs(eigenvalues[~flat])) @ directions[:, ~flat].T
    return inverse, directions[:, flat] / np.linalg.norm(directions[:, flat], axis=0)


def classical_variances(curvature: Array, free: Array) -> Array:
    """Vast for a parameter with next to no curvature, which `invert_curvature` overlooks on its unit diagonal."""
    eigenvalues, directions = np.linalg.eigh(curvature[np.ix_(free, free)])
    variances = np.zeros(len(free))
    variances[free] = directions**2 @ (1 / np.maximum(np.abs(eigenvalues), 1e-12))
    return variances


def linearise(
    statistics: Callable[[Array], Array], optimum: Optimum, unbounded: Array, uncertain: Array | bool = False
) -> Linearised:
    """The delta method. `unbounded` flags parameters whose optimum is infinite.

    Other held ones count as known, unless they are flagged as `uncertain`.
    """
    assert optimum.point.curvature is not None
    values = statistics(optimum.parameters)
    jacobian = differences(statistics, optimum.parameters, values, ~optimum.held | unbounded | uncertain)
    inverse, flat = invert_curvature(optimum.point.curvature, ~optimum.held)
    exposure = np.abs(np.hstack([jacobian @ flat, jacobian[:, unbounded]])).max(axis=1, initial=0.0)
    return Linearised(values, jacobian, inverse, exposure > NEGLIGIBLE_LOADING)


def influence_on(statistics: Callable[[Array], Array], optimum: Optimum) -> Array:
    """(N, S) how much each consumer moves some statistics of the parameters."""
    assert optimum.point.scores is not None
    return optimum.point.scores @ linearise(statistics, optimum, optimum.runaway).response.T


def by_cluster(by_consumer: Array, clusters: Array | None) -> Array:
    """Rows summed within the consumers' (N,) clusters. Without any, each consumer is one."""
    if clusters is None:
        return by_consumer
    return sparse.csr_array((np.ones(len(clusters)), (clusters, np.arange(len(clusters))))) @ by_consumer


def clustered_errors(influence: Array, weights: Array, clusters: Array | None = None) -> Array:
    """Standard errors from (N, S) influences, with the usual n / (n - 1) correction."""
    influence = by_cluster(influence, clusters)
    consumers = np.count_nonzero(by_cluster(weights, clusters))
    if consumers < 2:
        return np.full(influence.shape[1], np.inf)
    return np.sqrt((influence**2).sum(axis=0) * consumers / (consumers - 1))


def interval_margins(influence: Array, errors: Array, degrees: float) -> Array:
    """(2, S) from the estimates to the ends of their 95% intervals, by Hall's (1992) transformation of the t statistic.

    Where the (N, S) influences are skewed, a sample that lacks the rare large ones has both too small an estimate and
    too small an error, so that a symmetric interval misses on one side. `errors` may include other sources.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        skewness = np.nan_to_num(((influence / errors) ** 3).sum(axis=0), posinf=0.0, neginf=0.0)
    target = np.array([[1.0], [-1.0]]) * stdtrit(degrees, 0.975) - skewness / 6
    root = np.cbrt(1 + skewness * target)
    return -errors * 3 * target / (root**2 + root + 1)  # which is 3 (root - 1) / skewness, also at zero
