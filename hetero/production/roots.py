"""The search for every solution of a method's equations, and the rule that picks one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.stats import qmc

from hetero.arrays import Array

_STARTS_PER_PARAMETER = 64
_BOX = (-0.5, 1.5)
_MOST_STEPS = 300
_TOLERANCE = 1e-8
_NUDGE = 1e-7
_SAME = 1e-3
_LONGEST_STEP = 0.25  # a longer one leaps past the nearest solution
_LOST = 50.0
_EXACT = 1e-14  # the objective at a root, where equations are correlations


@dataclass(frozen=True)
class Solutions:
    """Where searches ended, with a row for each."""

    points: Array
    objectives: Array
    converged: Array


@dataclass(frozen=True)
class Equations:
    """Of one sample. `residuals(points, *arrays)` takes stacks, so that many samples can be solved at once."""

    residuals: Callable[..., Array]
    arrays: tuple[Array, ...]
    known: Array = field(default_factory=lambda: np.empty(0))  # the first coefficients, if they need no search
    need_root: bool = False  # or else a minimum of the squares will do


def solve(systems: Sequence[Equations], starts: Array) -> Solutions:
    """One system from many starts, or many from one each. Starts have all coefficients, even the known."""
    first = systems[0]
    stacks = [np.stack(arrays) for arrays in zip(*(system.arrays for system in systems), strict=True)]

    def residuals(points: Array, which: Array) -> Array:
        return first.residuals(points, *(stacks if len(systems) == 1 else (stack[which] for stack in stacks)))

    found = _descend(residuals, starts[:, len(first.known) :])
    known = np.broadcast_to([system.known for system in systems], (len(starts), len(first.known)))
    converged = found.objectives < _EXACT if first.need_root else found.converged
    return Solutions(np.hstack([known, found.points]), found.objectives, converged)


def _descend(residuals: Callable[[Array, Array], Array], starts: Array) -> Solutions:
    """Levenberg and Marquardt's steps from all starts at once, which costs little more than from one."""
    points = starts.astype(float)
    size = starts.shape[1]
    active = np.arange(len(starts))

    def linearised(at: Array) -> tuple[Array, Array]:
        values = residuals(at[:, None] + _NUDGE * np.eye(size + 1, size, -1), active)
        return values[:, 0], (values[:, 1:] - values[:, :1]) / _NUDGE

    values, slopes = linearised(points)
    damping = np.full(len(points), 1e-4)
    converged = np.zeros(len(points), dtype=bool)
    for _ in range(_MOST_STEPS):
        curvature = slopes[active] @ slopes[active].swapaxes(1, 2)
        ridge = damping[active] * np.trace(curvature, axis1=1, axis2=2) + 1e-300
        gradient = slopes[active] @ values[active, :, None]
        steps = -np.linalg.solve(curvature + ridge[:, None, None] * np.eye(size), gradient)[..., 0]
        lengths = np.abs(steps).max(axis=1)
        trials = points[active] + steps / np.maximum(lengths / _LONGEST_STEP, 1)[:, None]
        new_values, new_slopes = linearised(trials)
        better = (new_values**2).sum(axis=1) < (values[active] ** 2).sum(axis=1)
        moved = active[better]
        points[moved] = trials[better]
        values[moved] = new_values[better]
        slopes[moved] = new_slopes[better]
        damping[active] = np.maximum(damping[active] * np.where(better, 0.1, 20), 1e-14)
        converged[active] = lengths < _TOLERANCE
        active = active[~converged[active] & (np.abs(trials).max(axis=1) < _LOST)]
        if not len(active):
            break
    return Solutions(points, (values**2).sum(axis=1), converged)


def search(system: Equations, size: int) -> Solutions:
    """The distinct solutions that an even, fixed spread of starts reaches, the best first; or else the nearest miss."""
    unknown = size - len(system.known)
    spread = qmc.Halton(unknown, scramble=False).random(_STARTS_PER_PARAMETER * unknown)
    found = solve([system], np.pad(_BOX[0] + (_BOX[1] - _BOX[0]) * spread, ((0, 0), (len(system.known), 0))))
    order = np.argsort(found.objectives)
    kept = list[int]()
    for candidate in order[found.converged[order]] if found.converged.any() else order[:1]:
        if (np.abs(found.points[kept] - found.points[candidate]).max(axis=1) > _SAME).all():
            kept.append(candidate)
    return Solutions(found.points[kept], found.objectives[kept], found.converged[kept])


def margins(elasticities: Array) -> Array:
    """How far inside (0, 1) the worst elasticity of each point lies. A false root has one near 0."""
    return np.minimum(elasticities, 1 - elasticities).min(axis=-1)
