"""The GMM objective, with the linear coefficients solved out, and its minimum."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from hetero.arrays import Array, sums_by
from hetero.blp.agents import Integration
from hetero.blp.demand import Shares
from hetero.blp.moments.survey_predictions import Choices
from hetero.blp.setting import Setting
from hetero.caching import cached_property
from hetero.data.tables import OUTSIDE
from hetero.inference.influence import differences, invert_curvature
from hetero.inference.second_step import SecondStep
from hetero.likelihood.maximize import GAIN_TOLERANCE, Bounds, Optimum, Point, maximize
from hetero.share_inversion.solver import InversionFailure

_ROUGH_GAIN = 1e-3
_GAUSS_NEWTON_STEPS = 40
_REFRESH = 12
_LEAST_VARIANCE = 1e-10  # of the demand shocks, which simulated shares may lack altogether


class Gaps(NamedTuple):
    """At linear coefficients of zero, but for the fixed ones. The instruments' moments come first."""

    values: Array
    slopes: Array  # (moments, D)
    mean_utilities: Array  # (product rows,)
    utility_slopes: Array  # (product rows, D)


class Criterion:
    """The instruments are the orthonormal `step.basis`, so two-stage least squares has the identity as its weights.

    Weights are given by a `root`, whose product with the moments is the vector whose squares are summed.
    """

    def __init__(self, setting: Setting, integration: Integration, step: SecondStep, frac: bool = False) -> None:
        self.setting, self.integration, self.step, self.frac = setting, integration, step, frac
        self.demand = setting.demand(integration)
        self.blocks = [] if frac else setting.blocks(self.demand.agents)
        self.linear = step.regressed & (setting.parameters.signs == 0)
        self._fixed = np.nan_to_num(setting.encoding.fixed_values[: len(self.linear)])
        self.n_instruments = step.basis.shape[1]
        self.size = self.n_instruments + sum(len(block.names) for block in self.blocks)
        self.by_linear = np.zeros((self.size, self.linear.sum()))
        self.by_linear[: self.n_instruments] = -step.basis.T @ setting.terms[step.rows][:, self.linear]
        self.failure: InversionFailure | None = None
        self._last: tuple[Array, Gaps] | None = None

    @property
    def surplus(self) -> int:
        """Of moments over parameters."""
        return self.size - self.by_linear.shape[1] - self.setting.parameters.size

    def gaps(self, parameters: Array) -> Gaps:
        if self._last is not None and np.array_equal(self._last[0], parameters):
            return self._last[1]
        with np.errstate(all="ignore"):
            if self.frac:
                (values, slopes), micro = self.demand.approximated(parameters), []
            else:
                shares = self.demand.inverted(parameters)
                values, slopes = shares.mean_utilities, shares.slopes
                micro = [block.predicted(shares) for block in self.blocks]
            inside, basis = self.setting.rows.inside, self.step.basis.T
            values, slopes = values[inside], slopes[inside]
            misses = [own[0] - block.observed for own, block in zip(micro, self.blocks, strict=True)]
            gaps = Gaps(
                np.concatenate([basis @ (values - self.setting.terms @ self._fixed)[self.step.rows], *misses]),
                np.vstack([basis @ slopes[self.step.rows], *(own[1] for own in micro)]),
                values,
                slopes,
            )
        self._last = parameters.copy(), gaps
        return gaps

    def coefficients(self, parameters: Array, root: Array) -> Array:
        """(K,) with zeros for the terms that are absorbed or lognormal."""
        coefficients = self._fixed.copy()
        gaps = root @ self.gaps(parameters).values
        coefficients[self.linear] = np.linalg.lstsq(root @ self.by_linear, -gaps, rcond=None)[0]
        return coefficients

    def residuals(self, parameters: Array, root: Array) -> Array:
        """Of the rows with instruments, without the fixed effects."""
        shocks = self.gaps(parameters).mean_utilities - self.setting.terms @ self.coefficients(parameters, root)
        return self.step.within(shocks[self.step.rows, None])[:, 0]

    @cached_property
    def plain_root(self) -> Array:
        return np.eye(self.size)[: self.n_instruments]

    def first_root(self, start: Array) -> Array:
        """With micro moments no weights are natural, so they are those at the start."""
        return inverse_root(self.covariance(start, self.plain_root, True)) if self.blocks else self.plain_root

    def covariance(self, parameters: Array, root: Array, is_first: bool = False) -> Array:
        """Of all moments."""
        step, residuals = self.step, self.residuals(parameters, root)
        scores = step.basis * residuals[:, None]
        scores -= scores.mean(axis=0)
        scores = scores if step.n_clusters == len(scores) else sums_by(step.clusters, scores)
        covariance = scores.T @ scores + _LEAST_VARIANCE * np.eye(self.n_instruments)
        if not self.blocks and not self.setting.observed.are_own:
            return covariance
        shares, shocks = self.demand.inverted(parameters), np.zeros(len(self.setting.terms))
        shocks[step.rows] = residuals
        if self.setting.observed.are_own:
            covariance += self._through_returning_consumers(shares)
        return block_diag(covariance, *(own.covariance(shares, None if is_first else shocks) for own in self.blocks))

    def _through_returning_consumers(self, shares: Shares) -> Array:
        """A panel's own shares err alike in all markets, because the same consumers are behind them."""
        setting, agents, basis = (
            self.setting,
            self.demand.agents,
            np.zeros((len(self.setting.terms), self.n_instruments)),
        )
        basis[self.step.rows] = self.step.basis
        effects = shares.prediction.blocks.solve_each(setting.rows.padded(basis)) / agents.occasions[:, None, None]
        tables, records, visits = setting.tables, setting.tables.records, setting.visits
        bought, visit = records.row != OUTSIDE, np.cumsum(records.opens_occasion()) - 1
        counts = sparse.csr_array(
            ((records.times * tables.weights[records.consumer])[bought], (visit[bought], records.row[bought])),
            shape=(len(visits.market), len(basis)),
        )
        weights = np.tile(agents.point_weights, agents.shape[:2])
        expected = Choices(shares.probabilities, agents.shape[1], None).joint(weights)[..., 0] @ effects
        by_visit = counts @ effects[setting.rows.inside]
        by_visit -= setting.occasions[:, None] * expected[visits.market, setting.profiles.place]
        by_consumer = sums_by(visits.consumer, by_visit)
        # The residuals already hold the part within markets.
        variances, axes = np.linalg.eigh(by_consumer.T @ by_consumer - by_visit.T @ by_visit)
        return (axes * np.maximum(variances, 0.0)) @ axes.T

    def _solved_out(self, root: Array) -> Array:
        directions = np.linalg.qr(root @ self.by_linear)[0]
        return root - directions @ (directions.T @ root)

    def value(self, parameters: Array, root: Array) -> float:
        """Infinite where the shares cannot be inverted."""
        return -2 * self._point(parameters, self._solved_out(root)).value

    def _point(self, parameters: Array, root: Array) -> Point:
        """Minus half the objective, with the curvature of Gauss and Newton."""
        size = len(parameters)
        try:
            gaps = self.gaps(parameters)
        except (InversionFailure, np.linalg.LinAlgError) as failure:
            self.failure = failure if isinstance(failure, InversionFailure) else self.failure
            return Point(-np.inf, np.zeros(size), np.eye(size))
        if not (np.isfinite(gaps.values).all() and np.isfinite(gaps.slopes).all()):
            return Point(-np.inf, np.zeros(size), np.eye(size))
        misses, slopes = root @ gaps.values, root @ gaps.slopes
        gradient = -slopes.T @ misses
        return Point(-0.5 * float(misses @ misses), gradient, slopes.T @ slopes + self._bend(parameters, gradient))

    def _bend(self, parameters: Array, gradient: Array) -> Array:
        """Under symmetric draws, shares follow a spread's square. This adds the curvature that comes of that."""
        own = self.setting.parameters
        if self.integration.kind == "stated":
            return np.zeros((own.size, own.size))
        matrix = own.matrix(parameters)
        pulls = -(matrix * own.matrix(gradient)).sum(axis=1) / np.maximum((matrix**2).sum(axis=1), 1e-24)
        return np.diag(np.append(np.maximum(pulls[own.column], 0.0) * own.is_draw, [0.0] * own.with_size))

    def descend(self, start: Array, root: Array, iterations: int, held: Array | bool = False) -> Optimum:
        """Gauss-Newton steps, which get near a minimum quickly."""
        root, bounds = self._solved_out(root), Bounds(np.where(held, start, -np.inf), np.where(held, start, np.inf))
        steps = min(iterations, _GAUSS_NEWTON_STEPS)
        return maximize(lambda at, _: self._point(at, root), start, bounds, iterations=steps, tolerance=_ROUGH_GAIN)

    def minimize(self, start: Array, root: Array, iterations: int) -> Optimum:
        """They converge slowly where the moments cannot all be met, so quasi-Newton steps finish."""
        near, root, everything = (
            self.descend(start, root, iterations),
            self._solved_out(root),
            np.ones(len(start), bool),
        )

        def objective(parameters: Array, second_order: bool) -> Point:
            point = self._point(parameters, root)
            assert point.curvature is not None
            if not second_order:
                return point._replace(curvature=None)
            inverse, flat = invert_curvature(point.curvature, everything)
            if not flat.size and point.gradient @ inverse @ point.gradient < GAIN_TOLERANCE:
                return point
            bends = differences(lambda at: self._point(at, root).gradient, parameters, point.gradient, everything)
            return point._replace(curvature=-(bends + bends.T) / 2)

        bounds, guess = Bounds.none(len(start)), near.point.curvature
        return maximize(objective, near.parameters, bounds, iterations=iterations, refresh=_REFRESH, guess=guess)


def inverse_root(covariance: Array) -> Array:
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (vectors / np.sqrt(np.maximum(values, 1e-13))).T / scale
