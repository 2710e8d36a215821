"""The GMM objective, with the linear coefficients solved out, and its minimum."""

import copy
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from hetero.arrays import Array, sums_by
from hetero.blp import weighting
from hetero.blp.agents import Integration
from hetero.blp.demand import Shares
from hetero.blp.moment_hessians import MomentHessians
from hetero.blp.moments.choices import AgentChoices
from hetero.blp.setting import Setting
from hetero.blp.supply import Costs, Supply
from hetero.caching import cached_property
from hetero.data.tables import OUTSIDE
from hetero.errors import ModelError
from hetero.inference.influence import differences, invert_curvature
from hetero.inference.second_step import TwoStageLeastSquares
from hetero.likelihood.maximize import GAIN_TOLERANCE, Bounds, Optimum, Point, maximize
from hetero.share_inversion.solver import InversionFailure

_ROUGH_GAIN = 1e-3
_GAUSS_NEWTON_STEPS = 40
_APPROACHING_STEPS = 60
_FIRST_RADIUS = 16.0
_FAST_FALL = 0.8  # of the objective, left after a step
_REFRESH = 12
_FULL_LEVERAGE = 1 - 1e-9
_LEAST_VARIANCE = 1e-10  # of the shocks, which simulated shares may lack altogether


class Plan(NamedTuple):
    """The options of `BLP` that the search reads."""

    steps: int
    optimal_instruments: bool
    frac: bool
    starts: int
    iterations: int
    builds_instruments: bool  # if there are too few
    has_supply: bool
    log_costs: bool
    weights_as_pyblp: bool  # whose first step takes cost shocks in the data's unit of price
    initial_update: bool | None
    weighting: Any
    micro_covariance: Any
    resamples: int


class Gaps(NamedTuple):
    """At linear coefficients of zero, but for the fixed ones. Demand's moments come first, then those of costs."""

    values: Array
    slopes: Array  # (moments, D)
    mean_utilities: Array  # (product rows,)
    utility_slopes: Array  # (product rows, D)
    costs: Costs | None


class Criterion:
    """The instruments are orthonormal bases, so two-stage least squares has the identity as its weights.

    Weights are given by a `root`, whose product with the moments is the vector whose squares are summed.
    """

    def __init__(self, setting: Setting, integration: Integration, step: TwoStageLeastSquares, plan: Plan) -> None:
        self.setting = setting
        self.integration = integration
        self.step = step
        self.plan = plan
        self.frac = plan.frac
        self.demand = setting.demand(integration)
        self.blocks = [] if self.frac else setting.blocks(self.demand.agents)
        self.supply = Supply(setting, step.rows, plan.log_costs) if plan.has_supply else None
        self.linear = step.regressed & setting.parameters.is_linear
        self._fixed = np.nan_to_num(setting.encoding.fixed_values[: len(self.linear)])
        self._sides: list[Any] = [step] if self.supply is None else [step, self.supply.regression]
        self.n_instruments = step.basis.shape[1]
        self.n_aggregate = sum(side.basis.shape[1] for side in self._sides)
        self.size = self.n_aggregate + sum(len(block.names) for block in self.blocks)
        by_linear = -step.basis.T @ setting.terms[step.rows][:, self.linear]
        for regression in self._sides[1:]:
            by_linear = block_diag(by_linear, -regression.basis.T @ regression.terms)
        self.by_linear = np.pad(by_linear, ((0, self.size - self.n_aggregate), (0, 0)))
        """In the linear coefficients of utility, and then of costs."""
        self._hessians = MomentHessians(self.size, setting.parameters.size)
        self.failure: InversionFailure | None = None
        self._last: tuple[Array, Gaps] | None = None

    def fresh(self) -> "Criterion":
        """With no memory of its own, for another thread."""
        other = copy.copy(self)
        other.demand = self.demand.fresh()
        other._last = None
        other._hessians = MomentHessians(self.size, self.setting.parameters.size)
        return other

    @property
    def surplus(self) -> int:
        """Of moments over parameters."""
        return self.size - self.by_linear.shape[1] - int((~self.setting.parameters.is_pinned).sum())

    def gaps(self, parameters: Array) -> Gaps:
        if self._last is None or not np.array_equal(self._last[0], parameters):
            with np.errstate(all="ignore"):
                if self.frac:
                    gaps = self._gaps(*self.demand.approximated(parameters), None, [])
                else:
                    gaps = self._gaps_of(self.demand.inverted(parameters))
            self._last = parameters.copy(), gaps
        return self._last[1]

    def _gaps_of(self, shares: Shares) -> Gaps:
        costs = None if self.supply is None else self.supply.costs(shares)
        return self._gaps(
            shares.mean_utilities, shares.slopes, costs, [block.predicted(shares) for block in self.blocks]
        )

    def _gaps(
        self, mean_utilities: Array, utility_slopes: Array, costs: Costs | None, micro: list[tuple[Array, Array]]
    ) -> Gaps:
        """From padded mean utilities, and each block's predicted moments with their derivatives."""
        mean_utilities = mean_utilities[self.setting.rows.inside]
        utility_slopes = utility_slopes[self.setting.rows.inside]
        outcomes = [(mean_utilities - self.setting.terms @ self._fixed, utility_slopes)]
        if costs is not None:
            outcomes.append((costs.values, costs.slopes))
        values = []
        slopes = []
        for side, (outcome, outcome_slopes) in zip(self._sides, outcomes, strict=True):
            values.append(side.basis.T @ outcome[self.step.rows])
            slopes.append(side.basis.T @ outcome_slopes[self.step.rows])
        for block, (predicted, predicted_slopes) in zip(self.blocks, micro, strict=True):
            values.append(predicted - block.observed)
            slopes.append(predicted_slopes)
        return Gaps(np.concatenate(values), np.vstack(slopes), mean_utilities, utility_slopes, costs)

    def solved(self, parameters: Array, root: Array) -> Array:
        """The coefficients of `by_linear`."""
        gaps = self.gaps(parameters)
        if gaps.costs is not None and not np.isfinite(gaps.costs.levels).all():
            raise ModelError(
                "No marginal costs make these prices optimal at the start values, as when price has no effect. Give it "
                "a negative one in beta, pi or fixed."
            )
        return np.linalg.lstsq(root @ self.by_linear, -root @ gaps.values, rcond=None)[0]

    def coefficients(self, parameters: Array, root: Array) -> Array:
        """(K,) of utility, with zeros for the terms that are absorbed or not linear."""
        coefficients = self._fixed.copy()
        coefficients[self.linear] = self.solved(parameters, root)[: self.linear.sum()]
        return coefficients

    def residuals(self, parameters: Array, root: Array) -> Array:
        """Of the rows with instruments, without the fixed effects."""
        shocks = self.gaps(parameters).mean_utilities - self.setting.terms @ self.coefficients(parameters, root)
        return self.step.within(shocks[self.step.rows, None])[:, 0]

    def cost_shocks(self, parameters: Array, root: Array) -> Array:
        costs = self.gaps(parameters).costs
        assert costs is not None and self.supply is not None
        explained = self.supply.regression.terms @ self.solved(parameters, root)[self.linear.sum() :]
        return np.where(self.supply.regression.has_data, costs.values[self.step.rows] - explained, 0.0)

    @cached_property
    def plain_root(self) -> Array:
        return np.eye(self.size)[: self.n_aggregate]

    @property
    def updates_at_start(self) -> bool:
        """With micro moments no weights are natural, so by default they are those at the start values."""
        if self.plan.initial_update is not None:
            return self.plan.initial_update
        return bool(self.blocks) and self.plan.weighting is None

    def first_root(self, start: Array) -> Array:
        plan = self.plan
        root = self.plain_root
        to_money = np.ones(self.size)
        if self.supply is not None:
            to_money[self.n_instruments : self.n_aggregate] = self.supply.unit
        if plan.weighting is not None:
            sides = [(side.instruments, side.basis) for side in self._sides]
            root = weighting.stated_root(plan.weighting, self.setting, sides) * to_money
        elif plan.weights_as_pyblp:
            root = root * to_money
        return inverse_root(self.covariance(start, root, True)) if self.updates_at_start else root

    def covariance(self, parameters: Array, root: Array, is_first: bool = False) -> Array:
        """Of all moments."""
        step = self.step
        residuals = self.residuals(parameters, root)
        scores = step.basis * residuals[:, None]
        shocks_by_side = [residuals]
        if self.supply is not None:
            cost_shocks = self.cost_shocks(parameters, root)
            scores = np.hstack([scores, self.supply.regression.basis * cost_shocks[:, None]])
            shocks_by_side.append(cost_shocks[self.supply.regression.has_data])
        scores -= scores.mean(axis=0)
        scores = scores if step.n_clusters == len(scores) else sums_by(step.clusters, scores)
        covariance = scores.T @ scores + _LEAST_VARIANCE * np.eye(self.n_aggregate)
        lone = zip(self._lone_directions, shocks_by_side, strict=True)
        covariance += block_diag(*(directions @ directions.T * shocks.var() for directions, shocks in lone))
        if self.setting.observed.are_own:
            of_demand = slice(self.n_instruments)
            covariance[of_demand, of_demand] += self._through_returning_consumers(self.demand.inverted(parameters))
        if self.plan.micro_covariance is not None:
            covariance = block_diag(covariance, weighting.micro_covariance(self.plan.micro_covariance, self.setting))
        elif self.blocks:
            shares = self.demand.inverted(parameters)
            shocks = np.zeros(len(self.setting.terms))
            shocks[step.rows] = residuals
            micro = (block.covariance(shares, None if is_first else shocks) for block in self.blocks)
            covariance = block_diag(covariance, *micro)
        if self.plan.resamples and not is_first:
            return covariance + self.through_agents(parameters, self.plan.resamples)
        return covariance

    @cached_property
    def _lone_directions(self) -> list[Array]:
        """For each side, how its moments move with the shocks that a term of their own fits exactly.

        A dummy for one row or cluster leaves no residual to show that shock's variance, so it gets the average one.
        """
        step = self.step
        sides = [(step.basis, self.setting.terms[step.rows][:, self.linear])]
        if self.supply is not None:
            sides.append((self.supply.regression.basis, self.supply.regression.terms))
        return [basis.T @ _within_one_cluster(terms, step.clusters) for basis, terms in sides]

    def through_agents(self, parameters: Array, resamples: int) -> Array:
        """Simulation error: how the moments vary when the agents get exponential weights (Rubin, 1981)."""
        setting = self.setting
        guess = self.demand.inverted(parameters).mean_utilities
        generator = np.random.default_rng(setting.seed)
        totals = self.demand.agents.occasions
        moments = []
        for _ in range(resamples):
            factors = generator.exponential(size=len(setting.tables.weights))[setting.visits.consumer]
            occasions = np.zeros(setting.members.shape)
            np.add.at(occasions, (setting.visits.market, setting.profiles.place), setting.occasions * factors)
            occasions *= (totals / occasions.sum(axis=1))[:, None]
            with np.errstate(all="ignore"):
                shares = setting.demand(self.integration, occasions=occasions).inverted(parameters, guess)
                moments.append(self._gaps_of(shares).values)
        return np.atleast_2d(np.cov(np.transpose(moments)))

    def _through_returning_consumers(self, shares: Shares) -> Array:
        """A panel's own shares err alike in all markets, because the same consumers are behind them."""
        setting = self.setting
        agents = self.demand.agents
        basis = np.zeros((len(self.setting.terms), self.n_instruments))
        basis[self.step.rows] = self.step.basis
        effects = shares.prediction.blocks.solve_each(setting.rows.padded(basis)) / agents.occasions[:, None, None]
        tables = setting.tables
        records = setting.tables.records
        visits = setting.visits
        bought = records.row != OUTSIDE
        visit = records.occasion_numbers()
        counts = sparse.csr_array(
            ((records.times * tables.weights[records.consumer])[bought], (visit[bought], records.row[bought])),
            shape=(len(visits.market), len(basis)),
        )
        weights = np.tile(agents.point_weights, agents.shape[:2])
        expected = AgentChoices(shares, slice(None), agents.shape[1]).joint(weights)[..., 0] @ effects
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
        misses = root @ gaps.values
        slopes = root @ gaps.slopes
        gradient = -slopes.T @ misses
        return Point(
            -0.5 * float(misses @ misses),
            gradient,
            slopes.T @ slopes + self._curvature_of_spreads(parameters, gradient),
        )

    def _curvature_of_spreads(self, parameters: Array, gradient: Array) -> Array:
        """Under symmetric draws, shares follow a spread's square. This adds the curvature that comes of that."""
        specification = self.setting.parameters
        if self.integration.kind == "stated":
            return np.zeros((specification.size, specification.size))
        matrix = specification.matrix(parameters)
        pulls = -(matrix * specification.matrix(gradient)).sum(axis=1) / np.maximum((matrix**2).sum(axis=1), 1e-24)
        return np.diag(
            specification.extended(np.maximum(pulls[specification.column], 0.0) * specification.is_draw, 0.0)
        )

    def descend(self, start: Array, root: Array, iterations: int, held: Array | bool = False) -> Optimum:
        """Gauss-Newton steps, which get near a minimum quickly."""
        root = self._solved_out(root)
        bounds = Bounds(*np.where(held, start, self.setting.parameters.bounds))
        steps = min(iterations, _GAUSS_NEWTON_STEPS)
        return maximize(lambda at, _: self._point(at, root), start, bounds, iterations=steps, tolerance=_ROUGH_GAIN)

    def _approach(self, start: Array, root: Array, iterations: int) -> tuple[Array, Array]:
        """Gauss-Newton steps while the objective falls fast, and then with the moments' own curvature added.

        Steps are measured by how far they move the moments (Marquardt, 1963). It gives the end and its curvature.
        """
        solved_out = self._solved_out(root)
        best = -np.inf
        bounds = self.setting.parameters.bounds
        units = 1 / np.maximum(np.linalg.norm(solved_out @ self.gaps(start).slopes, axis=0), 1.0)
        units = np.exp2(np.round(np.log2(np.nan_to_num(units, nan=1.0).clip(1e-9))))  # so that bounds stay exact

        def objective(scaled: Array, _: bool) -> Point:
            nonlocal best
            parameters = scaled * units
            value, gradient, curvature, _scores = self._point(parameters, solved_out)
            if np.isfinite(value):
                gaps = self.gaps(parameters)
                is_fast = value > _FAST_FALL * best
                best = max(best, value)
                self._hessians.learn(parameters, gaps.slopes, units)
                if not is_fast:
                    slopes = solved_out @ gaps.slopes
                    misses = solved_out @ gaps.values
                    curvature = slopes.T @ slopes + self._hessians.summed(solved_out.T @ misses)
            return Point(value, gradient * units, curvature * np.outer(units, units))

        steps = min(iterations, _APPROACHING_STEPS)
        bounds = Bounds(bounds.lower / units, bounds.upper / units)
        found = maximize(
            objective, start / units, bounds, iterations=steps, tolerance=GAIN_TOLERANCE / 10, radius=_FIRST_RADIUS
        )
        return found.parameters * units, found.point.curvature / np.outer(units, units)

    def minimize(self, start: Array, root: Array, iterations: int) -> Optimum:
        """Convergence is judged on Gauss and Newton's curvature or, where that doubts it, on the exact one."""
        near, guess = self._approach(start, root, iterations)
        root = self._solved_out(root)
        everything = np.ones(len(start), bool)

        def objective(parameters: Array, second_order: bool) -> Point:
            point = self._point(parameters, root)
            assert point.curvature is not None
            if not second_order:
                return point._replace(curvature=None)
            inverse, flat = invert_curvature(point.curvature, everything)
            if not flat.size and point.gradient @ inverse @ point.gradient < GAIN_TOLERANCE:
                return point
            hessian = differences(lambda at: self._point(at, root).gradient, parameters, point.gradient, everything)
            return point._replace(curvature=-(hessian + hessian.T) / 2)

        bounds = self.setting.parameters.bounds
        return maximize(objective, near, bounds, iterations=iterations, refresh=_REFRESH, guess=guess)


def _within_one_cluster(terms: Array, clusters: Array) -> Array:
    """Orthonormal combinations of the terms, each of which is zero outside a single cluster."""
    basis = np.linalg.qr(terms)[0]
    leverage = np.bincount(clusters, (basis**2).sum(axis=1))
    combinations = [np.empty((len(terms), 0))]
    for cluster in np.flatnonzero(leverage > _FULL_LEVERAGE):
        rows = basis[clusters == cluster]
        shares, axes = np.linalg.eigh(rows.T @ rows)
        combinations.append(basis @ axes[:, shares > _FULL_LEVERAGE])
    return np.hstack(combinations)


def inverse_root(covariance: Array) -> Array:
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (vectors / np.sqrt(np.maximum(values, 1e-13))).T / scale
