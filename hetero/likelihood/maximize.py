"""The one optimiser: Newton steps in a trust region, within bounds.

SciPy's exact trust-region method takes no bounds, and none of its methods reports a parameter that runs off to
infinity, which choice data produce routinely. Parameters are standardised, so steps are in units of utility.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from hetero.arrays import Array
from hetero.caching import cached_property

GAIN_TOLERANCE = 1e-10  # converged when a full Newton step would gain less than this much log likelihood
DIFFERENCE_STEP = 1e-6
CHEAP_HESSIAN = 12  # coefficients; with more, BFGS updates should stand in for most Hessians
_FLAT = 1e-9  # eigenvalue, on a unit diagonal, below which a direction has no curvature
_SADDLE = 1e-5  # negative curvature beyond which a level point is no optimum
_RUNAWAY_STEP = 0.05
_FIRST_RADIUS = 4.0
_NEARLY_ZERO = 0.05
_ROUNDING = 1e-13


class Point(NamedTuple):
    value: float
    gradient: Array
    curvature: Array | None = None  # minus the Hessian
    scores: Array | None = None  # (N, parameters) each consumer's weighted part of the gradient

    def plus(self, other: "Point") -> "Point":
        """Of the sum of two objectives, which give the same derivatives."""
        curvature = None if self.curvature is None else self.curvature + other.curvature
        scores = None if self.scores is None else self.scores + other.scores
        return Point(self.value + other.value, self.gradient + other.gradient, curvature, scores)


Objective = Callable[[Array, bool], Point]  # parameters, and whether curvature is wanted


class Bounds(NamedTuple):
    lower: Array
    upper: Array

    @classmethod
    def none(cls, size: int) -> "Bounds":
        return cls(np.full(size, -np.inf), np.full(size, np.inf))

    def clip(self, parameters: Array) -> Array:
        return np.minimum(np.maximum(parameters, self.lower), self.upper)

    def hold(self, parameters: Array, gradient: Array) -> Array:
        return ((parameters <= self.lower) & (gradient <= 0)) | ((parameters >= self.upper) & (gradient >= 0))


class Optimum(NamedTuple):
    parameters: Array
    point: Point
    converged: bool
    held: Array  # at a bound that the gradient pushes against
    runaway: Array  # the objective is level, yet Newton's method still moves these: their optimum is infinite


def maximize(
    objective: Objective,
    start: Array,
    bounds: Bounds,
    *,
    iterations: int,
    tolerance: float = GAIN_TOLERANCE,
    refresh: int = 1,
    guess: Array | None = None,
    radius: float = _FIRST_RADIUS,
    noise: float = 0.0,
    positive: Array | None = None,
) -> Optimum:
    """Climbs from `start`; no accepted step lowers the objective by more than rounding.

    Exact curvature is asked for every `refresh` steps, with BFGS updates between. `guess` stands in for the first one.
    Convergence is always judged on exact curvature. A simulated objective's values may disagree with its gradients by
    about `noise`, so steps that promise less are judged by the gradients at their ends. No step takes more than half
    off a parameter whose position is in `positive`, unless it is nearly zero, where its optimum may lie.
    """
    parameters = bounds.clip(start)
    point = objective(parameters, guess is None)
    curvature = point.curvature if guess is None else guess
    assert curvature is not None
    age = 0
    steps = 0
    local = None
    while True:
        gradient = point.gradient
        held = bounds.hold(parameters, gradient)
        local = local or _LocalModel(gradient[~held], curvature[np.ix_(~held, ~held)])
        converged = local.gain < tolerance
        if converged or steps >= iterations or radius < 1e-12:
            if point.curvature is None:
                point = objective(parameters, True)
                assert point.curvature is not None
                curvature = point.curvature
                age = 0
                radius = max(radius, 0.1)
                local = None
                continue
            runaway = np.zeros(len(parameters), dtype=bool)
            runaway[~held] = converged & (np.abs(local.newton) > _RUNAWAY_STEP)
            return Optimum(parameters, point, converged, held, runaway)

        steps += 1
        step = np.zeros(len(parameters))
        step[~held] = local.step(radius)
        length = float(np.linalg.norm(step))
        trial_parameters = bounds.clip(parameters + step)
        if positive is not None:
            kept = positive[parameters[positive] > _NEARLY_ZERO]
            trial_parameters[kept] = np.maximum(trial_parameters[kept], parameters[kept] / 2)
        step = trial_parameters - parameters
        predicted = gradient @ step - 0.5 * step @ curvature @ step
        if predicted <= 0:  # clipping spoilt the step
            radius = length / 4
            continue
        trial = objective(trial_parameters, age + 1 >= refresh)
        # Near the top, changes drown in rounding; the allowance lets the gradient finish the job.
        rounding = _ROUNDING * (1 + abs(point.value))
        gain = trial.value - point.value
        if predicted < noise and gain > -noise:
            gain = 0.5 * (gradient + trial.gradient) @ step
        ratio = (gain + rounding) / (predicted + rounding)
        if not ratio > 0.25:
            radius = length / 4
        elif ratio > 0.75:
            radius = min(max(radius, 2 * length), 1e3)
        if ratio > 1e-4:
            if trial.curvature is None:
                curvature = bfgs(curvature, step, gradient - trial.gradient, age == 0)
                age = age + 1
            else:
                curvature = trial.curvature
                age = 0
            parameters = trial_parameters
            point = trial
            local = None


def newton_step(point: Point, parameters: Array, bounds: Bounds) -> Array:
    """The parameters after one short step, for a caller that will itself check that it went up."""
    assert point.curvature is not None
    free = ~bounds.hold(parameters, point.gradient)
    moved = parameters.copy()
    if free.any():
        moved[free] += _LocalModel(point.gradient[free], point.curvature[np.ix_(free, free)]).step(_FIRST_RADIUS)
    return bounds.clip(moved)


def symmetrised(differenced: Array, bounds: Bounds) -> Array:
    """Curvature whose row p came from a step in parameter p. The gradient of a pinned parameter is not used."""
    free = bounds.lower < bounds.upper
    differenced = differenced * free
    return (differenced + differenced.T) / np.where(np.outer(free, free), 2, 1)


def bfgs(curvature: Array, step: Array, change: Array, make_definite: bool) -> Array:
    if make_definite:
        values, vectors = np.linalg.eigh(curvature)
        curvature = (vectors * np.abs(values)) @ vectors.T
    expected = curvature @ step
    if step @ expected <= 0:
        return curvature
    if step @ change < 0.2 * (step @ expected):  # Powell's damping keeps the matrix definite
        mix = 0.8 * (step @ expected) / (step @ (expected - change))
        change = mix * change + (1 - mix) * expected
    return curvature - np.outer(expected, expected) / (step @ expected) + np.outer(change, change) / (step @ change)


def scaled_spectrum(curvature: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues on a unit diagonal, directions V with V' curvature V diagonal, and which directions are flat."""
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-12))
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    return values, scale[:, None] * vectors, np.abs(values) < _FLAT


class _LocalModel:
    """The quadratic approximation at one point."""

    def __init__(self, gradient: Array, curvature: Array) -> None:
        self._gradient = gradient
        self._curvature = curvature
        self.newton = np.zeros(0)
        self.gain = 0.0
        self._concave = True
        if not len(gradient):
            return
        factor, self.newton, failure = dposv(curvature, gradient)
        if not failure and (np.diag(factor) ** 2 > 1e3 * _FLAT * np.maximum(np.diag(curvature), 1e-12)).all():
            self.gain = 0.5 * float(gradient @ self.newton)
            return
        if failure and self._spectrum[0][0] < -max(_SADDLE, _FLAT * np.abs(np.diag(curvature)).max()):
            self.gain = np.inf  # plainly a saddle, which spares the second decomposition
            self._concave = False
            return
        values, directions, flat = scaled_spectrum(curvature)
        slopes = directions.T @ gradient
        self.newton = directions @ (slopes / np.maximum(np.abs(values), _FLAT))
        # A flat direction (two identical types, say) is no obstacle to convergence if it is also level.
        self.gain = 0.5 * float(slopes**2 @ (1 / np.where(flat, 1e-3, np.abs(values))))
        self._concave = bool((flat | (values > 0)).all())
        if self.gain < GAIN_TOLERANCE:
            self.newton = directions[:, ~flat] @ (slopes / np.where(flat, 1, values))[~flat]
        if not self._concave and self._spectrum[0][0] < -_SADDLE:
            self.gain = np.inf

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self._curvature)

    def step(self, radius: float) -> Array:
        if self._concave and np.linalg.norm(self.newton) <= radius:
            return self.newton
        values, vectors = self._spectrum
        slopes = vectors.T @ self._gradient
        if abs(slopes[0]) < 1e-8:  # on a saddle's ridge, the slope alone would not say which way to leave
            slopes[0] = np.copysign(1e-8, slopes[0])
        # Newton's method on 1 / length finds the damping at which the step just fits (Moré and Sorensen, 1983).
        values = values - min(values[0], 0.0)
        damping = max(float((np.abs(slopes) / radius - values).max()), 0.0)
        for _ in range(30):
            step = slopes / (values + damping + 1e-300)
            length = np.linalg.norm(step)
            if length < 1.02 * radius:
                break
            damping += (length / radius - 1) * length**2 / (step**2 @ (1 / (values + damping + 1e-300)))
        return vectors @ step
