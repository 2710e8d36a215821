"""Newton's method on a simulated likelihood, whose gradient is precise and whose Hessian is noisy."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.likelihood.maximize import Bounds, Optimum, Point, maximize
from hetero.own_draws.integral import Integral
from hetero.own_draws.penalty import Penalty

_NOISE = 2.0  # log likelihood by which values and gradients may disagree
_FLOOR = 0.4  # of the scores' variance, which is the curvature if the model is right
_FEW_PARAMETERS = 80  # with more, BFGS updates stand in for most Hessians
_REFRESH = 4
_FIRST_RADIUS = 1.0


def penalised(point: Point, parameters: Array, penalty: Penalty | None) -> Point:
    if penalty is None:
        return point
    added = penalty(parameters)
    curvature = None if point.curvature is None else point.curvature + added.curvature
    return Point(point.value + added.value, point.gradient + added.gradient, curvature, point.scores)


def steadied(point: Point, weights: Array, free: Array, noise: Array | None = None) -> Point:
    """With a definite curvature among the `free` parameters. Where data say little, simulation error can undo that.

    The scores' variance has no such error, and sets a floor. Given a sample of the error, the floor stays below it.
    """
    if point.curvature is None:
        return point
    assert point.scores is not None
    block = np.ix_(free, free)
    curvature = point.curvature.copy()
    values, vectors = np.linalg.eigh(curvature[block])
    along = (point.scores[np.ix_(weights > 0, free)] / weights[weights > 0, None]) @ vectors
    floor = _FLOOR * weights[weights > 0] @ (along - weights[weights > 0] @ along / weights.sum()) ** 2
    if noise is not None:
        floor = np.minimum(floor / _FLOOR, np.linalg.norm(noise[block] @ vectors, axis=0))
    curvature[block] = (vectors * np.maximum(np.abs(values), floor)) @ vectors.T
    return point._replace(curvature=curvature)


class Peak(NamedTuple):
    optimum: Optimum  # with the penalty, and a steadied curvature
    point: Point  # of the likelihood alone, as simulated
    logs: Array  # (N,) each consumer's log likelihood

    @property
    def parameters(self) -> Array:
        return self.optimum.parameters

    def unconverged(self) -> "Peak":
        return self._replace(optimum=self.optimum._replace(converged=False))


def climb(
    integral: Integral,
    start: Array,
    penalty: Penalty | None,
    iterations: int,
    tolerance: float,
    guess: Array | None = None,
    pins: Bounds | None = None,
) -> Peak:
    """`guess` is the curvature near the optimum. BFGS updates of it then beat fresh Hessians, whose noise is new."""
    weights = integral.histories.design.weights
    pins = pins or Bounds.none(len(start))
    last: dict[bytes, tuple[Point, Array]] = {}

    def objective(parameters: Array, second_order: bool) -> Point:
        last.clear()
        last[parameters.tobytes()] = point, _ = integral.evaluate(parameters, second_order)
        return steadied(penalised(point, parameters, penalty), weights, pins.lower < pins.upper)

    refresh = 1 if len(start) <= _FEW_PARAMETERS and guess is None else _REFRESH
    optimum = maximize(
        objective,
        start,
        pins,
        iterations=iterations,
        tolerance=tolerance,
        refresh=refresh,
        guess=guess,
        radius=_FIRST_RADIUS,
        noise=_NOISE,
        positive=None if penalty is None else penalty.diagonals,
    )
    point, logs = last.get(optimum.parameters.tobytes()) or integral.evaluate(optimum.parameters, True)
    # At this tolerance, Newton's method still moves every parameter that the data leave vague.
    return Peak(optimum._replace(runaway=np.zeros(len(start), dtype=bool)), point, logs)
