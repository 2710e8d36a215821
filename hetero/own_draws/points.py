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
    def of(cls, n_consumers: int, dimensions: int, count: int, seed: int, *stream: int) -> "Points":
        """Another `stream` gives independent points of the same seed and count."""
        generator = np.random.default_rng([seed, count, *stream])
        shifts = generator.integers(_LEVELS, size=(n_consumers, dimensions), dtype=np.uint16)
        return cls(_levels(dimensions, (count + 1) // 2), shifts)

    @property
    def n_draws(self) -> int:
        return 2 * self.levels.shape[1]

    def divided(self, parts: list[int]) -> list["Points"]:
        """In about these proportions. A run of Sobol points is itself evenly spread."""
        ends = np.cumsum(parts[:-1]) * self.levels.shape[1] // sum(parts)
        return [Points(np.ascontiguousarray(levels), self.shifts) for levels in np.hsplit(self.levels, ends)]

    def standard(self, consumers: Array) -> tuple[Array, Array]:
        """As `skewed`, for the standard normal itself."""
        ones = np.ones((len(consumers), len(self.levels)))
        return self.skewed(consumers, ones, 0 * ones)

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


def skewed_log_density(values: Array, scale: Array, skew: Array) -> Array:
    """(n, R) as from `Points.skewed`, but at any (n, D, R) values."""
    log_density = np.empty((len(values), values.shape[2]))
    _fill_density(values, scale, skew, log_density)
    return log_density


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


@kernel
def _fill_density(values: Array, scales: Array, skews: Array, log_density: Array) -> None:
    stretch = np.empty(values.shape[2])
    for n in range(len(values)):
        stretch.fill(1.0)
        squares = log_density[n]
        squares.fill(0.0)
        for d in range(values.shape[1]):
            coordinates = values[n, d]
            scale = scales[n, d]
            for r in range(len(stretch)):
                size = abs(coordinates[r])
                skew = skews[n, d] if coordinates[r] > 0 else -skews[n, d]
                # The size of the normal behind this value solves a quadratic.
                normal = (size - scale + np.sqrt((size - scale) ** 2 + 4 * size * (scale + skew))) / (
                    2 * (scale + skew)
                )
                damping = 1.0 / (1.0 + normal)
                squares[r] -= 0.5 * normal * normal
                stretch[r] *= scale + skew * normal * damping * (1.0 + damping)
        for r in range(len(stretch)):
            squares[r] -= log(stretch[r])
