"""Where the fixed grid's points lie, and which of them are worth computing."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import log_softmax

from hetero.arrays import Array
from hetero.estimators.core.pilot import Pilot
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.tuning import Trial, trials
from hetero.estimators.grids.checks import is_coarse, peak_weight
from hetero.estimators.grids.points import automatic_range, stretched, unit_grid
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.maximize import Bounds
from hetero.likelihood.posterior import bayes
from hetero.likelihood.type_table import Table

_MOST_AUTOMATIC_TYPES = 2000
_MORE_POINTS = 4  # times as many Sobol points
_CHEAP_PASS = 100_000_000  # points times offers
_SHARP = 0.05  # average posterior weight on a consumer's best Sobol point
_SKIPPED = 1e-3  # consumers' worth of posterior mass, at most
_TEMPERING = 0.7  # of the log likelihoods, which leaves a margin for the common coefficients to move


@dataclass(frozen=True, eq=False)
class Layout:
    """Parameters: the Q coefficients, a tilt of the prior for each held mean, and then, if a pilot placed the grid, how
    far its ends are displaced."""

    problem: Problem
    grid: Array  # (points, random terms)
    unit: Array | None = None  # the same points in the unit cube
    influence: dict[int, Array] = field(default_factory=dict)  # of the consumers on the ends, by parameter
    path: list[Trial] = field(default_factory=list)
    kept: Array | slice = field(default_factory=lambda: slice(None))
    tilt_influence: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def from_pilot(
        cls,
        problem: Problem,
        pilot: Pilot,
        shape: list[int] | int,
        stated: Bounds,
        coefficients: Array | None,
        with_demographics: bool,
        seed: int,
    ) -> "Layout":
        """Given `coefficients`, the grid is made finer if it is too coarse at them."""
        ends = partial(automatic_range, problem, stated=stated, with_demographics=with_demographics)
        extent = ends(pilot.optimum.parameters)
        peaks = {}
        while True:
            unit = unit_grid(shape, len(problem.random), seed)
            if coefficients is None or not isinstance(shape, list):
                break
            posterior = uniform_posterior(problem.likelihood, _types(problem, stretched(unit, extent), coefficients))[0]
            peaks[shape[0]] = peak_weight(problem, posterior)
            shape = [2 * count - 1 for count in shape]
            if math.prod(shape) > _MOST_AUTOMATIC_TYPES or not is_coarse(problem, posterior):
                break
        is_sobol = not isinstance(shape, list)
        if is_sobol and coefficients is not None and _is_worth_more(problem, stretched(unit, extent), coefficients):
            unit = unit_grid(_MORE_POINTS * len(unit), len(problem.random), seed)
        path = trials("points", "posterior weight on the best point", peaks, max(peaks, default=0))
        if np.isfinite(stated).all():
            return cls(problem, stretched(unit, extent), path=path)
        # With short histories the uniform prior carries much of the answer, so the pilot's error is part of ours.
        influence = dict(enumerate(pilot.influence_on(ends).T, problem.size + len(problem.held_means)))
        return cls(problem, stretched(unit, extent), unit, influence, path)

    @property
    def tilts(self) -> slice:
        return slice(self.problem.size, self.problem.size + len(self.problem.held_means))

    @property
    def n_ends(self) -> int:
        return len(self.influence)

    def _mass(self, coefficients: Array, *temperings: float) -> Array:
        logs = self.problem.likelihood.log_likelihoods(_types(self.problem, self.grid, coefficients))
        posteriors = sum(bayes(tempering * logs, np.zeros((1, len(self.grid))))[0] for tempering in temperings)
        return (self.problem.design.weights > 0) @ posteriors

    def without_gaps(self, coefficients: Array) -> "Layout":
        """Skips the points that no consumer's posterior reaches. Any that an earlier call kept stay."""
        mass = self._mass(coefficients, 1.0, _TEMPERING)
        ordered = np.sort(mass)
        kept = np.flatnonzero(mass >= ordered[np.searchsorted(np.cumsum(ordered), _SKIPPED)])
        return replace(self, kept=kept if isinstance(self.kept, slice) else np.union1d(kept, self.kept))

    def misses_mass(self, coefficients: Array) -> bool:
        if isinstance(self.kept, slice):
            return False
        return bool(np.delete(self._mass(coefficients, 1.0), self.kept).sum() > 2 * _SKIPPED)

    def table(self, parameters: Array) -> Table:
        coefficients, tilts, ends = np.split(parameters, [self.tilts.start, self.tilts.stop])
        grid = self.grid if self.unit is None else self.grid + stretched(self.unit, ends)
        table = Table.rigid(_types(self.problem, grid[self.kept], coefficients), len(parameters))
        if not len(tilts):
            return table
        by_tilt = np.zeros((len(table.types), len(parameters)))
        by_tilt[:, self.tilts] = table.types[:, self.problem.held_means]
        return table._replace(log_prior=log_softmax(by_tilt @ parameters)[None], prior_jacobian=by_tilt)

    def movable_table(self, parameters: Array) -> Table:
        """With the derivatives in the ends, which the search does not need."""
        table = self.table(parameters)
        random = self.problem.random
        jacobian = np.zeros((len(random), len(table.types), len(parameters)))
        for end, displacement in enumerate(np.eye(self.n_ends)):
            assert self.unit is not None
            jacobian[:, :, self.tilts.stop + end] = stretched(self.unit[self.kept], displacement).T
        if table.prior_jacobian is not None:  # a tilted prior follows the points
            of_held = jacobian[np.isin(random, self.problem.held_means)]
            table.prior_jacobian[:] += np.tensordot(parameters[self.tilts], of_held, 1)
        return table._replace(random=random, jacobian=jacobian)


def _is_worth_more(problem: Problem, sobol_points: Array, coefficients: Array) -> bool:
    """Where a posterior covers few of them, their seed moves the estimates."""
    if _MORE_POINTS * len(sobol_points) * problem.design.n_offers > _CHEAP_PASS:
        return False
    posterior = uniform_posterior(problem.likelihood, _types(problem, sobol_points, coefficients))[0]
    return peak_weight(problem, posterior) > _SHARP


def _types(problem: Problem, tastes: Array, coefficients: Array) -> Array:
    types = np.tile(coefficients, (len(tastes), 1))
    types[:, problem.random] += tastes
    return types


def uniform_posterior(likelihood: Likelihood, types: Array) -> tuple[Array, Array]:
    return bayes(likelihood.log_likelihoods(types), np.full((1, len(types)), -np.log(len(types))))
