"""A grid that follows the data: an ellipsoid around the population's tastes, filled as finely as posteriors need."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import log_softmax, ndtri

from hetero.arrays import Array
from hetero.estimators.core.pilot import Pilot
from hetero.estimators.core.problem import Problem
from hetero.likelihood.integration_rules import full_grid, sobol
from hetero.likelihood.maximize import Bounds, Point, maximize
from hetero.likelihood.posterior import bayes

MOST_LATTICE_TERMS = 3
_FIRST_POINTS = (81, 700, 2500, 4096)  # by dimension
_MOST_POINTS = (1024, 3000, 8192, 16384)
_POINTS_PER_POSTERIOR = (3.0, 6.0, 10.0, 20.0)
_FIRST_REACH = 4.5
_WIDER = 1.3
_SOBOL_REACH = 3.4  # the reach at which Sobol points have the population's own spread
_RIM = 0.88
_SOBOL_RIM = 0.97  # quantile of the points' distances
_LEAST_SPREAD = 0.01
_LEAST_PILOT_SPREAD = 0.3
_MOST_SHRINKING = 0.1  # of a variance
_LEAST_WITHIN = 1e-3
_NORMAL_STEPS = 10


class GridPoints(NamedTuple):
    tastes: Array  # (M, random terms)
    log_volumes: Array  # (M,) of the space that each point stands for


class Normal(NamedTuple):
    """The normal distribution that fits the choices best. It gives the grid and the smoothing their shape."""

    mean: Array
    covariance: Array
    within: Array  # the covariance of a consumer's posterior, on average
    resolution: float = 0.0  # the effective number of points in a posterior

    @classmethod
    def from_pilot(cls, problem: Problem, pilot: Pilot, bounds: Bounds) -> "Normal":
        spreads = np.minimum(np.maximum(pilot.spreads, _LEAST_PILOT_SPREAD), (bounds.upper - bounds.lower) / 2)
        information = problem.pooled.information[np.ix_(problem.random, problem.random)] / problem.design.weights.sum()
        within = np.linalg.inv(information + np.diag(spreads**-2.0))
        return cls(bounds.clip(pilot.coefficients[problem.random]), np.diag(spreads**2), within)

    def standardised(self, tastes: Array) -> Array:
        return solve_triangular(np.linalg.cholesky(self.covariance), (tastes - self.mean).T, lower=True).T

    def refitted(self, points: GridPoints, logs: Array, weights: Array) -> "Normal":
        """By maximum likelihood on the points, whose (N, M) log likelihoods are `logs`."""
        standard = self.standardised(points.tastes)
        total = weights.sum()
        moments = first_two_powers(standard)
        base = points.log_volumes - 0.5 * (standard**2).sum(axis=1)

        def objective(tilt: Array, _: bool) -> Point:
            log_prior = log_softmax(base + moments @ tilt)
            posterior, marginal_logs = bayes(logs, log_prior[None])
            centred = moments - np.exp(log_prior) @ moments
            excess = total * np.exp(log_prior) - weights @ posterior
            means = posterior @ centred
            curvature = centred.T @ (excess[:, None] * centred) + means.T @ (weights[:, None] * means)
            return Point(float(weights @ marginal_logs), weights @ means, curvature)

        size = moments.shape[1]
        tilt = maximize(
            objective, np.zeros(size), Bounds.none(size), iterations=_NORMAL_STEPS, tolerance=0.05
        ).parameters
        posterior = bayes(logs, (base + moments @ tilt)[None])[0]
        shares = weights @ posterior / total
        root = np.linalg.cholesky(self.covariance)
        gaps = standard - shares @ standard
        # A grid cannot measure a spread far below its spacing, so the next one shrinks by a limited step.
        variances, axes = np.linalg.eigh(gaps.T @ (shares[:, None] * gaps))
        covariance = (axes * np.maximum(variances, _MOST_SHRINKING)) @ axes.T
        means = posterior @ gaps
        within = covariance - means.T @ (weights[:, None] * means) / total + _LEAST_WITHIN * covariance
        floor = _LEAST_SPREAD**2 * np.eye(len(root))
        resolution = total / float(weights @ np.einsum("im,im->i", posterior, posterior))
        return Normal(
            shares @ points.tastes, root @ covariance @ root.T + floor, root @ within @ root.T + floor, resolution
        )


class Region(NamedTuple):
    normal: Normal
    bounds: Bounds
    seed: int
    size: int  # of points, before the bounds cut some off
    reach: float = _FIRST_REACH  # in spreads

    @classmethod
    def around(cls, normal: Normal, bounds: Bounds, seed: int) -> "Region":
        return cls(normal, bounds, seed, fewest_points(len(normal.mean)))

    @property
    def _dimensions(self) -> int:
        return len(self.normal.mean)

    def _scaled(self, factor: float) -> "Region":
        factor = factor if self._dimensions <= MOST_LATTICE_TERMS else 2 ** round(math.log2(factor))
        return self._replace(size=min(round(self.size * factor), _by_dimension(_MOST_POINTS, self._dimensions)))

    def wider(self) -> "Region":
        return self._scaled(_WIDER ** min(self._dimensions, MOST_LATTICE_TERMS))._replace(reach=self.reach * _WIDER)

    def finer(self) -> "Region":
        """With enough points for the posteriors, if it has too few."""
        shortfall = _by_dimension(_POINTS_PER_POSTERIOR, self._dimensions) / self.normal.resolution
        return self._scaled(math.ceil(2.4 * shortfall) / 2) if shortfall > 1 else self

    def points(self) -> GridPoints:
        points = self._lattice() if self._dimensions <= MOST_LATTICE_TERMS else self._sobol()
        inside = (self.bounds.clip(points.tastes) == points.tastes).all(axis=1)
        return GridPoints(points.tastes[inside], points.log_volumes[inside])

    def _sobol(self) -> GridPoints:
        standard = ndtri(sobol(self.size, self._dimensions, self.seed))
        standard[0] = 0.0  # whatever the bounds are, one point lies within them
        root = np.linalg.cholesky(self.normal.covariance) * self.reach / _SOBOL_REACH
        return GridPoints(self.normal.mean + standard @ root.T, 0.5 * (standard**2).sum(axis=1))

    def _lattice(self) -> GridPoints:
        """Its axes follow the posteriors, which are often narrow ridges. With bounds, it starts on them instead."""
        normal = self.normal
        lower, upper = self.bounds
        dimensions = self._dimensions
        origin = np.where(np.isfinite(upper), upper, np.where(np.isfinite(lower), lower, normal.mean))
        if np.isfinite(self.bounds).any():
            basis = np.diag(np.diag(np.linalg.inv(normal.within)) ** -0.5)
        else:
            basis = np.linalg.cholesky(normal.within)
        ball = math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1) * self.reach**dimensions
        cell = ball * np.sqrt(np.linalg.det(normal.covariance)) / self.size
        basis = basis * (cell / np.linalg.det(basis)) ** (1 / dimensions)
        to_steps = np.linalg.inv(basis)
        centre = to_steps @ (normal.mean - origin)
        extent = self.reach * np.sqrt(np.diag(to_steps @ normal.covariance @ to_steps.T))
        axes = [
            np.arange(np.floor(low), np.ceil(high) + 1)
            for low, high in zip(centre - extent, centre + extent, strict=True)
        ]
        tastes = origin + full_grid(axes) @ basis.T
        tastes = tastes[self._distances(tastes) <= self.reach * (1 + 1e-9)]
        return GridPoints(tastes, np.zeros(len(tastes)))

    def _distances(self, tastes: Array) -> Array:
        return np.linalg.norm(self.normal.standardised(tastes), axis=1)

    def is_rim(self, tastes: Array) -> Array:
        if self._dimensions <= MOST_LATTICE_TERMS:
            return self._distances(tastes) > _RIM * self.reach
        return self._distances(tastes) > np.quantile(self._distances(self._sobol().tastes), _SOBOL_RIM)


def first_two_powers(values: Array) -> Array:
    """The columns, their squares and their products."""
    rows, columns = np.triu_indices(values.shape[1])
    return np.hstack([values, values[:, rows] * values[:, columns]])


def fewest_points(dimensions: int) -> int:
    return _by_dimension(_FIRST_POINTS, dimensions)


def _by_dimension(values: tuple[float, ...], dimensions: int) -> int:
    return int(values[min(dimensions, len(values)) - 1])
