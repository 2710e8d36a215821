"""A mixture of a few components on a grid, as a table of types with exact derivatives."""

from dataclasses import dataclass, replace

import numpy as np

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.estimators.core.mean_utilities import Search
from hetero.estimators.core.problem import Problem
from hetero.estimators.grids.npmle_region import MOST_LATTICE_TERMS, first_two_powers
from hetero.estimators.grids.npmle_stretch import Stretch
from hetero.likelihood.maximize import Bounds, Optimum
from hetero.likelihood.mixture import marginal
from hetero.likelihood.type_table import Table

_NO_MASS = 1e-15
_VANISHED = 1e-3  # consumers
_NEW_DIRECTION = 0.3  # the share of a probe's variance that the weights must leave unexplained


@dataclass(frozen=True, eq=False)
class MovingGrid:
    """Points that give way to the common coefficients. See `PooledLogit.drift`, and `Stretch`."""

    problem: Problem
    tastes: Array  # (M, random terms) at `anchor`
    anchor: Array  # (Q,)
    drift: Array  # (random terms, Q)
    stretch: Stretch | None = None

    def slopes(self, some: Array | slice) -> Array:
        """(random terms, points or 1, Q) of the points in the coefficients."""
        if self.stretch is None:
            return self.drift[:, None]
        return self.drift[:, None] + self.stretch.slopes(self.tastes[some])

    def types(self, coefficients: Array, some: Array | slice = slice(None)) -> Array:
        types = np.tile(coefficients, (len(self.tastes[some]), 1))
        types[:, self.problem.random] = self.tastes[some] + (self.slopes(some) @ (coefficients - self.anchor)).T
        return types

    def logs(self, coefficients: Array) -> Array:
        return self.problem.likelihood.log_likelihoods(self.types(coefficients))


@dataclass(frozen=True, eq=False)
class Support:
    """The components in use. Parameters: the Q coefficients, the square roots of the components' weights, the probes.

    With roots, a weight that should vanish has an ordinary optimum at zero. The probes stay at zero: see `_probes`.
    """

    grid: MovingGrid
    points: Array  # of the grid, those with mass
    shapes: Array  # (points, components)
    roots: Array
    probes: Array  # (points, E)

    @classmethod
    def of(cls, grid: MovingGrid, points: Array, shapes: Array, shares: Array) -> "Support":
        kept = shapes @ shares > _NO_MASS
        return cls(grid, points[kept], shapes[kept], np.sqrt(shares), np.empty((kept.sum(), 0)))

    def on(self, problem: Problem) -> "Support":
        return replace(self, grid=replace(self.grid, problem=problem))

    def at(self, parameters: Array) -> "Support":
        """With the weights of `parameters`, and without the components whose weight has vanished."""
        shares = self.split(parameters)[1] ** 2
        used = shares / shares.sum() * self.grid.problem.design.weights.sum() > _VANISHED
        return Support.of(self.grid, self.points, self.shapes[:, used], shares[used] / shares[used].sum())

    def with_probes(self) -> "Support":
        prior = self.shapes @ self.roots**2
        support = self
        if self.grid.tastes.shape[1] > MOST_LATTICE_TERMS:
            # In many dimensions, weights and probes together span directions in which no consumer was seen, and give
            # standard errors several times too large. So the mixture becomes a single component.
            support = replace(self, shapes=prior[:, None], roots=np.ones(1))
        return replace(support, probes=_probes(self.grid.tastes[self.points], support.shapes, prior))

    def evaluated(self, coefficients: Array) -> Optimum:
        """With curvature and scores, and with any product-market effects fixed."""
        parameters = self.start(coefficients)
        held = self.bounds.lower == self.bounds.upper
        point = marginal(self.grid.problem.likelihood, self.table(parameters), True)
        return Optimum(parameters, point, False, held, np.zeros(len(held), dtype=bool))

    def start(self, coefficients: Array) -> Array:
        return np.concatenate([coefficients, self.roots, np.zeros(self.probes.shape[1])])

    def split(self, parameters: Array) -> list[Array]:
        return np.split(parameters, [self.grid.problem.size, self.grid.problem.size + len(self.roots)])

    @cached_property
    def bounds(self) -> Bounds:
        """The weights have no scale of their own, so the largest is held."""
        largest = np.arange(len(self.roots)) == self.roots.argmax()
        common = self.grid.problem.common_bounds(pin_absorbed=False)
        probes = np.zeros(self.probes.shape[1])
        return Bounds(
            np.concatenate([common.lower, np.where(largest, self.roots, -np.inf), probes]),
            np.concatenate([common.upper, np.where(largest, self.roots, np.inf), probes]),
        )

    @property
    def search(self) -> Search:
        size = len(self.bounds.lower)
        return Search(self.table, self.bounds, probed=np.arange(size) >= size - self.probes.shape[1])

    def table(self, parameters: Array) -> Table:
        problem = self.grid.problem
        coefficients, roots, tilts = self.split(parameters)
        mixed = self.shapes @ roots**2 + 1e-300
        tilted = 1 + self.probes @ tilts
        prior = mixed * tilted / (mixed @ tilted)
        by_root = 2 * self.shapes * roots / mixed[:, None]
        by_tilt = self.probes / tilted[:, None]
        slopes = np.hstack([np.zeros((len(prior), problem.size)), by_root, by_tilt])
        mean = prior @ slopes
        jacobian = np.pad(self.grid.slopes(self.points), ((0, 0), (0, 0), (0, len(parameters) - problem.size)))

        def second_derivatives(_: Array, mass: Array) -> Array:
            expected = mass.sum() * prior
            _, first, second = self.split(np.arange(len(parameters)))
            hessian = mass.sum() * np.outer(mean, mean) - slopes.T @ (mass[:, None] * slopes)
            hessian[first, first] += 2 * ((mass - expected) / mixed) @ self.shapes
            hessian[np.ix_(first, second)] += by_root.T @ ((mass - expected)[:, None] * by_tilt)
            hessian[np.ix_(second, first)] = hessian[np.ix_(first, second)].T
            return hessian

        return Table(
            self.grid.types(coefficients, self.points),
            problem.random,
            np.broadcast_to(jacobian, (len(jacobian), len(prior), len(parameters))),
            np.log(prior)[None],
            slopes - mean,
            second_derivatives,
        )


def _probes(tastes: Array, shapes: Array, prior: Array) -> Array:
    """(points, E) changes of the means and covariances that the weights of `shapes` can hardly make.

    The data also chose where the bumps lie and what shape they have, so standard errors let the distribution vary in
    these directions too. With a single bump they would otherwise be zero.
    """
    moments = first_two_powers(tastes - prior @ tastes)
    root = np.sqrt(prior)[:, None]
    directions, sizes, _ = np.linalg.svd(root * (moments - prior @ moments), full_matrices=False)
    directions = directions[:, sizes > 1e-8]
    reachable = np.linalg.qr(shapes / root)[0]
    directions, sizes, _ = np.linalg.svd(directions - reachable @ (reachable.T @ directions), full_matrices=False)
    return directions[:, sizes**2 > _NEW_DIRECTION] / root
