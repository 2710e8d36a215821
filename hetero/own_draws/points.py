"""Sobol points in antithetic pairs, shifted differently for each consumer so that their errors cancel in sums."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hetero.arrays import Array
from hetero.compute.compiled import kernel, log, step
from hetero.likelihood.integration_rules import sobol

_LEVELS = 2**14  # of one coordinate: few enough for a table of quantiles to stay in the cache


class Points(NamedTuple):
    levels: Array  # (D, R / 2)
    shifts: Array  # (N, D) to be combined with the levels bit by bit, which keeps a Sobol net a net
    widening: float = 1.0  # of every proposal

    @classmethod
    def of(cls, n_consumers: int, dimensions: int, count: int, seed: int) -> "Points":
        shifts = np.random.default_rng([seed, count]).integers(_LEVELS, size=(n_consumers, dimensions), dtype=np.uint16)
        return cls(_levels(dimensions, (count + 1) // 2), shifts)

    @property
    def n_draws(self) -> int:
        return 2 * self.levels.shape[1]

    def skewed(self, consumers: Array, scale: Array, skew: Array) -> tuple[Array, Array]:
        """(n, D, R) values of e (scale + skew e / (1 + |e|)) for standard normal e, and their (n, R) log densities.

        The densities leave out the normal's constant.
        """
        values = np.empty((*scale.shape, self.n_draws))
        log_density = np.empty((len(consumers), self.n_draws))
        scale = self.widening * scale
        skew = self.widening * skew
        _fill(self.levels, self.shifts[consumers], _quantiles(), scale, skew, values, log_density)
        return values, log_density


@lru_cache(maxsize=32)
def _levels(dimensions: int, count: int) -> Array:
    return np.ascontiguousarray((sobol(count, dimensions, 0).T * _LEVELS).astype(np.uint16))


@cache
def _quantiles() -> Array:
    return ndtri((np.arange(_LEVELS) + 0.5) / _LEVELS)


@step
def _skew(values: Array, scale: float, skew: float, squares: Array, stretch: Array) -> None:
    for r in range(len(values)):
        normal = values[r]
        damping = 1.0 / (1.0 + abs(normal))
        values[r] = normal * (scale + skew * normal * damping)
        squares[r] -= 0.5 * normal * normal
        stretch[r] *= scale + skew * normal * damping * (1.0 + damping)


@kernel
def _fill(
    levels: Array, shifts: Array, quantiles: Array, scale: Array, skew: Array, values: Array, log_density: Array
) -> None:
    half = levels.shape[1]
    stretch = np.empty(values.shape[2])
    for n in range(len(values)):
        stretch.fill(1.0)
        log_density[n].fill(0.0)
        for d in range(len(levels)):
            coordinates = values[n, d]
            shift = shifts[n, d]
            for r in range(half):
                coordinates[r] = quantiles[levels[d, r] ^ shift]
                coordinates[half + r] = -coordinates[r]
            _skew(coordinates, scale[n, d], skew[n, d], log_density[n], stretch)
        for r in range(len(stretch)):
            log_density[n, r] -= log(stretch[r])
