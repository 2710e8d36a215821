"""The steps by which `NPMLE` finds its grid and its smoothing, each at a rough estimate of the common coefficients."""

from dataclasses import replace

import numpy as np

from hetero.arrays import Array
from hetero.estimators.core.pilot import Pilot, canonical_order
from hetero.estimators.core.problem import Problem, TermBounds
from hetero.estimators.core.tuning import Trial, best_of, trials
from hetero.estimators.grids.npmle_region import MOST_LATTICE_TERMS, GridPoints, Normal, Region
from hetero.estimators.grids.npmle_smoothing import (
    FOLDS,
    ROUGH,
    bumps,
    held_out_scores,
    relative_likelihoods,
    usable_widths,
)
from hetero.estimators.grids.npmle_stretch import Stretch
from hetero.estimators.grids.npmle_support import MovingGrid
from hetero.estimators.grids.npmle_weights import Mixing, solved_out
from hetero.estimators.grids.points import Grid, automatic_range, grid_shape, stated_grid, stretched, unit_grid
from hetero.likelihood.integration_rules import full_grid

_TRIAL_WIDTH = 0.35
_ROUGH_GAIN = 0.05
_MOST_LAYOUTS = 6
_MOST_WIDENINGS = 4
_MOST_HALVINGS = 6
_SETTLED = 0.15  # change of the normal's shape, in its own spreads
_WORTH_WIDENING = 2.0  # log likelihood
_WORTH_HALVING = 0.1
_ON_THE_RIM = 0.5  # consumers


class GridSearch:
    """Each step leaves its result in `points`, `normal` and `coefficients`, and its record in `path`."""

    points: GridPoints

    def __init__(self, problem: Problem, pilot: Pilot, bounds: TermBounds | None, seed: int, iterations: int) -> None:
        self._problem = problem
        self._seed = seed
        self._iterations = iterations
        self._bounds = problem.stated_bounds(bounds)
        self._pilot = pilot
        self.normal = Normal.from_pilot(problem, self._pilot, self._bounds)
        self.coefficients = problem.common_bounds(pin_absorbed=False).clip(self._pilot.coefficients)
        self._anchor = self.coefficients
        self._drift: Array = np.zeros((len(problem.random), problem.size))
        self._stretch: Stretch | None = None
        self.curvature = self._pilot_curvature()
        self.region: Region | None = None
        self.path: list[Trial] = []

    def _pilot_curvature(self) -> Array:
        """In the common coefficients, when the mean tastes adjust to them."""
        problem = self._problem
        random = self._problem.random
        assert self._pilot.optimum.point.curvature is not None
        values, vectors = np.linalg.eigh(self._pilot.optimum.point.curvature[: problem.size, : problem.size])
        order = np.concatenate([np.arange(problem.size), random])
        curvature = ((vectors * np.abs(values)) @ vectors.T)[np.ix_(order, order)]
        return solved_out(curvature, problem.size, np.ones(len(order), dtype=bool))

    def _grid(self, points: GridPoints) -> MovingGrid:
        return MovingGrid(self._problem, points.tastes, self._anchor, self._drift, self._stretch)

    def _give_way_to_rule(self) -> None:
        design = self._problem.design
        model = self._problem.encoding.model
        self._drift = self._drift * ~design.is_rule
        if model.nests is not None or model.scale is not None:  # a first purchase's rho concerns too few choices
            table = self._pilot.integral.table(self._pilot.optimum.parameters)
            self._stretch = Stretch.of(self._problem, table, self._bounds, self._drift)

    def _mixing(self, points: GridPoints, width: float) -> Mixing:
        grid = self._grid(points)
        likelihoods = relative_likelihoods(grid.logs(self.coefficients))[0]
        return Mixing(grid, bumps(points, self.normal, width, likelihoods, self._problem.design.weights > 0))

    def _refit_normal(self) -> None:
        logs = self._grid(self.points).logs(self.coefficients)
        self.normal = self.normal.refitted(self.points, logs, self._problem.design.weights)

    def _improve_coefficients(self, width: float | None) -> tuple[Mixing, float]:
        """At `width`, or else at a moderate one, which is returned."""
        if width is None:
            width = min(usable_widths(self.points, self.normal), key=lambda usable: abs(usable - _TRIAL_WIDTH))
        mixing = self._mixing(self.points, width)
        self.coefficients = mixing.maximize(self.coefficients, self.curvature, self._iterations, _ROUGH_GAIN).parameters
        return mixing, width

    def state_grid(self, grid: Grid | None, points: object, sobol_points: int | None, width: float | None) -> None:
        problem = self._problem
        if grid is None:
            unit = unit_grid(grid_shape(problem, points, sobol_points), len(problem.random), self._seed)
            tastes = stretched(unit, automatic_range(problem, self._pilot.optimum.parameters, self._bounds, False))
            self._give_way_to_rule()
        else:
            tastes = stated_grid(problem, grid)
        self.points = GridPoints(tastes, np.zeros(len(tastes)))
        self._refit_normal()
        if width is None:
            self._improve_coefficients(None)

    def adapt_grid(self, width: float | None) -> None:
        is_free = np.isinf(self._bounds.lower) & np.isinf(self._bounds.upper)
        self._drift = self._problem.pooled.drift * is_free[:, None]
        self._give_way_to_rule()
        self.region = self._refined(Region.around(self.normal, self._bounds, self._seed))
        self._widen(self.region, *self._improve_coefficients(width))

    def _refined(self, region: Region) -> Region:
        """Laid again around the normal that fits best on it, until that stays and the posteriors are resolved."""
        resolutions = {}
        for layouts in range(1, _MOST_LAYOUTS + 1):
            self.points = region.points()
            before = self.normal
            self._refit_normal()
            resolutions[len(self.points.tastes)] = self.normal.resolution
            following = self._affordable(region._replace(normal=self.normal).finer(), region)
            stretch = np.sqrt(np.linalg.eigvals(np.linalg.solve(before.covariance, self.normal.covariance)).real)
            move = max(np.abs(np.log(stretch)).max(), np.linalg.norm(before.standardised(self.normal.mean[None])))
            if (move < _SETTLED and following.size == region.size) or layouts == _MOST_LAYOUTS:
                break
            region = following
        self.path += trials("types", "points per posterior", resolutions, len(self.points.tastes))
        return region

    def _affordable(self, region: Region, earlier: Region) -> Region:
        return region if self._problem.likelihood.fits_memory(2 * region.size) else region._replace(size=earlier.size)

    def _widen(self, region: Region, mixing: Mixing, width: float) -> None:
        weights = mixing.weights_at(self.coefficients, ROUGH)
        values = {round(region.reach, 1): weights.value}
        for _ in range(_MOST_WIDENINGS):
            if not self._reaches_rim(region, mixing):
                break
            wider = self._affordable(region.wider(), region)
            points = wider.points()
            mixing = self._mixing(points, width)
            before = weights
            weights = mixing.weights_at(self.coefficients, ROUGH)
            values[round(wider.reach, 1)] = weights.value
            if weights.value < before.value + _WORTH_WIDENING:
                break
            self.region = region = wider
            self.points = points
        self.path += trials("reach", "log likelihood", values, round(region.reach, 1))

    def _reaches_rim(self, region: Region, mixing: Mixing) -> bool:
        prior = mixing.prior(mixing.weights_at(self.coefficients, ROUGH).shares)
        return bool(prior @ region.is_rim(mixing.grid.tastes) * self._problem.design.weights.sum() > _ON_THE_RIM)

    def moves_if_wider(self, mixing: Mixing, width: float, coefficients: Array) -> Array:
        """(2, random terms) how far the means and spreads would follow the rim."""
        self._problem = mixing.grid.problem  # at the estimate's product-market effects
        self.coefficients = coefficients
        region = self.region
        if region is None or not self._reaches_rim(region, mixing):
            return np.zeros((2, len(self._drift)))

        def summary(mixture: Mixing) -> Array:
            prior = mixture.prior(mixture.weights_at(coefficients, 1e-6).shares)
            tastes = mixture.grid.types(coefficients)[:, self._problem.random]
            return np.array([prior @ tastes, np.sqrt(prior @ (tastes - prior @ tastes) ** 2)])

        return summary(self._mixing(self._affordable(region.wider(), region).points(), width)) - summary(mixing)

    def choose_width(self) -> float:
        weights = self._problem.design.weights
        order = canonical_order(self._pilot.tastes, weights)
        if len(order) < 2:
            return 0.0
        fold = np.full(len(weights), -1)
        fold[np.random.default_rng(self._seed).permutation(order)] = np.arange(len(order)) % FOLDS
        scores = held_out_scores(
            self._grid(self.points).logs(self.coefficients), self.points, self.normal, weights, fold
        )
        self.path += trials("smoothing", "held-out log likelihood", scores, best_of(scores))
        return best_of(scores)

    def mixing(self, width: float) -> Mixing:
        mixing = self._mixing(self.points, width)
        return mixing if width > 0 or self.region is None else self._around_atoms(mixing)

    def _around_atoms(self, mixing: Mixing) -> Mixing:
        """Without smoothing the weights gather on a few points, so the grid gains ever closer ones around those."""
        dimensions = len(self._problem.random)
        weights = mixing.weights_at(self.coefficients, ROUGH)
        steps = np.vstack([np.eye(dimensions), -np.eye(dimensions)])
        if dimensions <= MOST_LATTICE_TERMS:
            steps = full_grid([np.arange(-1.0, 2)] * dimensions)
        steps = steps[steps.any(axis=1)] @ np.linalg.cholesky(self.normal.within).T
        values = {len(self.points.tastes): weights.value}
        for _ in range(_MOST_HALVINGS):
            steps = steps / 2
            atoms = mixing.grid.tastes[weights.shares > 0]
            near = np.unique(self._bounds.clip((atoms[:, None] + steps).reshape(-1, dimensions)), axis=0)
            tastes = np.vstack([self.points.tastes, atoms, near])
            start = np.pad(weights.shares[weights.shares > 0], (len(self.points.tastes), len(near)))
            mixing = Mixing(replace(mixing.grid, tastes=tastes), None, start)
            before = weights.value
            self.coefficients = mixing.maximize(
                self.coefficients, self.curvature, self._iterations, _ROUGH_GAIN
            ).parameters
            weights = mixing.weights_at(self.coefficients, ROUGH)
            values[len(tastes)] = weights.value
            if weights.value < before + _WORTH_HALVING:
                break
        self.path += trials("types", "log likelihood", values, len(mixing.grid.tastes))
        return mixing
