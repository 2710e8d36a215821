"""Bayes' rule over types, in logs."""

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import exp, kernel, reduction


@reduction
def _sum(values: Array) -> float:
    total = 0.0
    for m in range(len(values)):
        total += values[m]
    return total


@kernel
def _normalise(logs: Array, log_prior: Array, posterior: Array, marginal: Array) -> None:
    n_types = logs.shape[1]
    for i in range(len(logs)):
        prior_row = i if len(log_prior) > 1 else 0
        for m in range(n_types):
            posterior[i, m] = logs[i, m] + log_prior[prior_row, m]
        # Four running maxima, because one would wait on itself at every step.
        a = b = c = d = posterior[i, n_types - 1]
        for m in range(0, n_types - 3, 4):
            a, b = max(a, posterior[i, m]), max(b, posterior[i, m + 1])
            c, d = max(c, posterior[i, m + 2]), max(d, posterior[i, m + 3])
        for m in range(n_types - n_types % 4, n_types):
            a = max(a, posterior[i, m])
        largest = max(max(a, b), max(c, d))
        for m in range(n_types):
            # Weights far below rounding become zero: subnormal numbers would slow every later product.
            gap = posterior[i, m] - largest
            posterior[i, m] = 0.0 if gap < -200.0 else exp(gap)
        total = _sum(posterior[i])
        for m in range(n_types):
            posterior[i, m] *= 1.0 / total
        marginal[i] = largest + np.log(total)


def bayes(logs: Array, log_prior: Array, *, overwrite: bool = False) -> tuple[Array, Array]:
    """Posterior weights (N, M), and each consumer's marginal log likelihood. `overwrite` reuses the logs' memory."""
    logs = np.ascontiguousarray(logs)
    posterior = logs if overwrite else np.empty(logs.shape)
    marginal = np.empty(len(logs))
    _normalise(logs, np.ascontiguousarray(log_prior), posterior, marginal)
    return posterior, marginal


def log_shares(coefficients: Array, covariates: Array, offset: Array | float = 0.0) -> Array:
    """Log prior of a multinomial logit: `coefficients` is (L, M) and `covariates` (N, L)."""
    index = covariates @ coefficients + offset
    return index - bayes(index, np.zeros((1, index.shape[1])))[1][:, None]
