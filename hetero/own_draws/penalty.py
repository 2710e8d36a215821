"""What is added to the log likelihood to keep a mixture of normals away from degenerate shapes."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, transposed
from hetero.likelihood.maximize import Point
from hetero.own_draws.normals import Normals
from hetero.own_draws.pattern import Pattern

_FLOOR = 1e-6  # on every variance, which keeps the logarithms finite
_WIDEST = 6.0  # standardised
_MEAN_SPREAD = 4.0  # of the components' means around their average, in standardised units
_PRIOR_MEMBERS = 2.0  # of each component


class Penalty(NamedTuple):
    """Half of (`shrinkage` + 1) times the sum of log |covariance|, less `shrinkage` times the same at their target.

    The target is diagonal, and holds the components' average variances. So `shrinkage` acts like so many consumers in
    each component whose tastes are independent and equally spread; the one more keeps spreads off zero.
    """

    normals: Normals
    pattern: Pattern
    random: Array  # the random terms' places among the coefficients
    shrinkage: float

    def __call__(self, parameters: Array) -> Point:
        gradient = np.zeros(len(parameters))
        curvature = np.zeros((len(parameters), len(parameters)))
        parts = (self._add_volumes, self._add_target, self._add_ceiling, self._add_means, self._add_shares)
        return Point(sum(add(parameters, gradient, curvature) for add in parts), gradient, curvature)

    @property
    def _cells(self) -> Array:
        """(C, cells) the roots' positions among the parameters."""
        return self.normals.position[:, -len(self.pattern.rows) :]

    @property
    def diagonals(self) -> Array:
        """Positions that a search must keep off zero: from a nearly singular root, the way out is long and narrow."""
        return self._cells[:, : len(self.random)].ravel()

    def _add_volumes(self, parameters: Array, gradient: Array, curvature: Array) -> float:
        rows, columns = self.pattern
        weight = self.shrinkage + 1
        roots = self.pattern.root(parameters[self._cells])
        covariances = roots @ transposed(roots) + _FLOOR * np.eye(roots.shape[1])
        for cells, root, precision in zip(self._cells, roots, np.linalg.inv(covariances), strict=True):
            slopes = precision @ root
            crossed = slopes[np.ix_(rows, columns)]
            spare = np.eye(root.shape[1]) - root.T @ slopes
            gradient[cells] += weight * slopes[rows, columns]
            hessian = precision[np.ix_(rows, rows)] * spare[np.ix_(columns, columns)] - crossed * crossed.T
            curvature[np.ix_(cells, cells)] -= weight * hessian
        return weight / 2 * float(np.linalg.slogdet(covariances)[1].sum())

    def _add_target(self, parameters: Array, gradient: Array, curvature: Array) -> float:
        count = len(self._cells)
        cells = self._cells.ravel()
        rows = np.tile(self.pattern.rows, count)
        variances = np.bincount(rows, parameters[cells] ** 2) / count + _FLOOR
        slopes = parameters[cells] / variances[rows]
        gradient[cells] -= self.shrinkage * slopes
        second_derivatives = np.diag(1 / variances[rows]) - 2 / count * np.outer(slopes, slopes) * (
            rows[:, None] == rows
        )
        curvature[np.ix_(cells, cells)] += self.shrinkage * second_derivatives
        return -self.shrinkage * count / 2 * float(np.log(variances).sum())

    def _add_ceiling(self, parameters: Array, gradient: Array, curvature: Array) -> float:
        """Holds a spread that the data say nothing about, which the volumes would raise without end."""
        cells = self._cells.ravel()
        gradient[cells] -= parameters[cells] / _WIDEST**2
        curvature[cells, cells] += 1 / _WIDEST**2
        return -0.5 * float(parameters[cells] @ parameters[cells]) / _WIDEST**2

    def _add_means(self, parameters: Array, gradient: Array, curvature: Array) -> float:
        """A segment that never buys a product would otherwise take its mean to minus infinity."""
        means = self.normals.position[:, self.random]
        centring = (np.eye(len(means)) - 1 / len(means)) / _MEAN_SPREAD**2
        pull = centring @ parameters[means]
        gradient[means] -= pull
        curvature[means[:, None], means] += centring[:, :, None]
        return -0.5 * float((parameters[means] * pull).sum())

    def _add_shares(self, parameters: Array, gradient: Array, curvature: Array) -> float:
        logs = self.normals.log_shares(parameters)
        slopes = self.normals.odds_slopes(parameters)
        odds = self.normals.odds
        gradient[odds] += _PRIOR_MEMBERS * slopes.sum(axis=0)
        curvature[odds, odds] += _PRIOR_MEMBERS * len(logs) * slopes.T @ (np.exp(logs)[:, None] * slopes)
        return _PRIOR_MEMBERS * float(logs.sum())
