"""Each moment's second derivatives, learnt from how its gradient changes along the search (Brown and Dennis, 1971).

Gauss and Newton leave them out, which makes their steps crawl where the moments cannot all be met. They do not depend
on the weights, so what the first GMM step has learnt serves the second.
"""

import numpy as np

from hetero.arrays import Array

_SHORTEST = 1e-7  # step, below which the change is rounding


class MomentHessians:
    """Estimates of each moment's (D, D) Hessian in the parameters."""

    def __init__(self, n_moments: int, size: int) -> None:
        self._hessians = np.zeros((n_moments, size, size))
        self._last: tuple[Array, Array] | None = None

    def learn(self, parameters: Array, slopes: Array, units: Array) -> None:
        """From the (moments, D) derivatives at a new point, by Powell's symmetric update in these `units`."""
        if self._last is not None and np.linalg.norm(step := parameters - self._last[0]) > _SHORTEST:
            misses = slopes - self._last[1] - self._hessians @ step
            direction = step / units**2 / ((step / units) ** 2).sum()
            half = (misses - 0.5 * np.outer(misses @ step, direction))[:, :, None] * direction
            self._hessians += half + np.swapaxes(half, 1, 2)
        self._last = parameters.copy(), slopes

    def summed(self, multipliers: Array) -> Array:
        """(D, D) with a multiplier for each moment."""
        return np.tensordot(multipliers, self._hessians, 1)
