"""The mixing weights that maximise a likelihood over fixed components: a concave problem with a sparse solution.

Newton steps on a small working set, by nonnegative least squares, which each round takes in the components that would
gain most (the constrained Newton method of Wang, 2007).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from hetero.arrays import Array
from hetero.compute.clock import late_import

EXACT = 1e-10  # log likelihood per consumer
_MOST_ROUNDS = 200
_COVERED = 1e-2  # of a consumer's best likelihood
_RIDGE = 1e-11
_ROUNDING = 1e-14


class Weights(NamedTuple):
    shares: Array  # (C,) most are zero
    value: float
    gap: float  # no other shares have a log likelihood that is higher by more than this


def best_weights(likelihoods: Array, weights: Array, start: Array | None = None, tolerance: float = EXACT) -> Weights:
    """Maximises `log(shares @ likelihoods) @ weights` for (C, N) likelihoods, until the gap is `tolerance` a consumer.

    The gap follows from Jensen's inequality: it is the total weight times the log of the largest mean likelihood ratio.
    """
    total = weights.sum()
    present = np.flatnonzero(weights)
    likelihoods = likelihoods if len(present) == len(weights) else likelihoods.take(present, axis=1)
    weights = weights[present] / total
    shares = _covering(likelihoods, start)
    for rounds in range(_MOST_ROUNDS + 1):
        support = np.flatnonzero(shares)
        in_use = likelihoods[support]
        # An EM step rescues at once a consumer whose likelihood is tiny, which Newton steps would only double.
        shares[support] *= in_use @ (weights / (shares[support] @ in_use))
        mixed = shares[support] @ in_use
        pulls = likelihoods @ (weights / mixed)
        gap = max(float(np.log(pulls.max())), 0.0)
        if gap <= tolerance or rounds == _MOST_ROUNDS:
            break
        working = np.union1d(support, _entrants(likelihoods, in_use / mixed, weights / mixed, pulls))
        shares[working] = _newton(likelihoods[working].T / mixed[:, None], weights, shares[working])
    return Weights(shares, float(total * weights @ np.log(mixed)), float(total * gap))


def _covering(likelihoods: Array, start: Array | None) -> Array:
    """Shares under which no consumer is nearly impossible."""
    shares = np.zeros(len(likelihoods)) if start is None else start.copy()
    best = likelihoods.max(axis=0)
    reached = likelihoods[shares > 0].max(axis=0, initial=0.0) / best
    while reached.min() < (_COVERED if start is None else _COVERED / len(best)):
        component = likelihoods[:, reached.argmin()].argmax()
        shares[component] = 1 / len(best)
        reached = np.maximum(reached, likelihoods[component] / best)
    return shares / shares.sum()


def _entrants(likelihoods: Array, ratios: Array, factors: Array, pulls: Array) -> Array:
    """The strongest pull near each component in use. The strongest overall would all be neighbours."""
    rising = np.flatnonzero(pulls > 1)
    rising = rising[np.argsort(-pulls[rising], kind="stable")]
    directions = ratios * (factors / np.linalg.norm(ratios, axis=1).clip(1e-300)[:, None])
    nearest = (likelihoods[rising] @ directions.T).argmax(axis=1)
    return rising[np.unique(nearest, return_index=True)[1]]


def _newton(ratios: Array, weights: Array, shares: Array) -> Array:
    """One step on `weights @ log(ratios @ shares) - sum(shares)`, whose maximum has shares that sum to one."""
    rooted = ratios * np.sqrt(weights)[:, None]
    curvature = rooted.T @ rooted
    scale = 1 / np.sqrt(np.diag(curvature)).clip(1e-100)
    root = cholesky(curvature * np.outer(scale, scale) + _RIDGE * np.eye(len(scale)), check_finite=False)
    slopes = weights @ ratios - 1
    target = root @ (shares / scale) + solve_triangular(root, slopes * scale, trans="T", check_finite=False)
    step = late_import("scipy.optimize").nnls(root, target, maxiter=50 * len(scale))[0] * scale - shares
    change = ratios @ step
    length = 1.0
    while length > 1e-9:
        is_safe = (length * change).min() > -0.999
        gain = weights @ np.log1p(length * change) - length * step.sum() if is_safe else -np.inf
        if gain >= 0.1 * length * (slopes @ step) - _ROUNDING:
            return np.maximum(shares + length * step, 0.0)
        length /= 2
    return shares
