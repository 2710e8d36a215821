"""A normal that resembles each consumer's posterior, and takes a few numbers for each product.

Given the wide z, products compete mostly through one sum, the denominator of the choice probabilities. So the narrow z
are independent, but for one direction in which they all rise together.
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, definite, transposed
from hetero.own_draws.chains.layout import Layout, Population

_FLATTEST = 1e-4  # precision in that direction, beside one in the others
_SHARP = 0.25  # the posterior's standard deviation for some product, beside the population's


class Approximation(NamedTuple):
    """z is `mean` + T w for standard normal w. T w is `scale` w, plus `low` times the wide w and `direction` . w."""

    mean: Array  # (n, D)
    scale: Array  # (n, D) zero in the wide columns
    direction: Array  # (n, D) of length one, and zero there too
    low: Array  # (n, D, G + 1)
    log_volume: Array  # (n,) of T
    coupling: Array  # (n, common entries, D) the likelihood's information across those and z

    @classmethod
    def of(cls, population: Population, information: Array, mean: Array) -> "Approximation":
        """From the likelihood's (n, E, E) `information` in the index."""
        layout = population.layout
        products = layout.product_run
        n_wide = len(layout.wide)
        spread = population.loadings.spread[products]
        curvatures = np.maximum(np.einsum("nee->ne", information)[:, products], 0.0)
        scale = 1 / np.sqrt(1 + spread**2 * curvatures)
        direction = scale * spread * curvatures + 1e-100
        crossed = spread[:, None] * (information @ population.loadings.on_wide)[:, products]

        # Long histories leave no room for error, so theirs is a step of inverse iteration and an exact response.
        sharp = np.flatnonzero(scale.min(axis=1) < _SHARP)
        among_narrow = information[sharp][:, products][:, :, products] * np.outer(spread, spread) + np.eye(len(spread))
        exact = np.linalg.solve(among_narrow, np.dstack([direction[sharp] / scale[sharp], -crossed[sharp]]))
        direction[sharp] = exact[:, :, 0] / scale[sharp]
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)

        def precision_along(wide: Array, narrow: Array) -> Array:
            """(n, L, L) of the posterior, for L moves with these (G, L) and (n, J, L) parts."""
            moves = np.tile(population.loadings.on_wide @ wide, (len(narrow), 1, 1))
            moves[:, products] += spread[:, None] * narrow
            return transposed(moves) @ (information @ moves) + transposed(narrow) @ narrow + wide.T @ wide

        together = (scale * direction)[:, :, None]
        precision = precision_along(np.zeros((n_wide, 1)), together).clip(_FLATTEST, 1.0)

        # How the narrow z give way to the wide ones, and how uncertain those are then.
        of_each = scale[:, :, None] ** 2 * crossed
        of_all = (1 / precision - 1) * together @ (transposed(together) @ crossed)
        response = -of_each - of_all
        response[sharp] = exact[:, :, 1:]
        root = np.linalg.cholesky(np.linalg.inv(definite(precision_along(np.eye(n_wide), response))))

        low = np.zeros((*mean.shape, n_wide + 1))
        low[:, layout.wide, :n_wide] = root
        low[:, layout.narrow] = np.concatenate([response @ root, (precision**-0.5 - 1) * together], axis=2)
        in_all_columns = np.zeros((2, *mean.shape))
        in_all_columns[:, :, layout.narrow] = scale, direction
        log_volume = np.log(scale).sum(axis=1) + np.log(np.einsum("ngg->ng", root)).sum(axis=1)
        log_volume -= np.log(precision[:, 0, 0]) / 2
        coupling = transposed(population.in_z(information[:, :, layout.common]))
        return cls(mean, in_all_columns[0], in_all_columns[1], low, log_volume, np.ascontiguousarray(coupling))

    def times(self, w: Array, wide: Array) -> Array:
        """T w, for (n, D, R) values."""
        reduced = np.concatenate([w[:, wide], self.direction[:, None] @ w], axis=1)
        return self.scale[:, :, None] * w + self.low @ reduced

    def whitened(self, gaps: Array, layout: Layout) -> Array:
        """The w whose T w are these (n, D, R) gaps from the mean."""
        wide, narrow = layout.wide, layout.narrow
        w = np.empty(gaps.shape)
        w[:, wide] = np.linalg.solve(self.low[:, wide, :-1], gaps[:, wide])
        scale = self.scale[:, narrow, None]
        rest = (gaps[:, narrow] - self.low[:, narrow, :-1] @ w[:, wide]) / scale
        stretch = self.low[:, narrow, -1:] / scale
        direction = self.direction[:, None, narrow]
        w[:, narrow] = rest - stretch @ (direction @ rest) / (1 + direction @ stretch)
        return w

    def covariance_times(self, y: Array, wide: Array) -> Array:
        """T T' y."""
        reduced = transposed(self.low) @ y
        w = self.scale[:, :, None] * y + self.direction[:, :, None] * reduced[:, -1:]
        w[:, wide] = reduced[:, :-1]
        return self.times(w, wide)

    @property
    def covariance_factors(self) -> tuple[Array, Array]:
        """Two of (n, D, G + 2). T T' is the first times the second's transpose, plus the squared `scale`."""
        together = (self.scale * self.direction)[:, :, None]
        last = self.low[:, :, -1:]
        first = np.concatenate([self.low, together], axis=2)
        return first, np.concatenate([self.low[:, :, :-1], last + together, last], axis=2)
