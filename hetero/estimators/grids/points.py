"""Grids of tastes for the random terms: stated by the user, or laid over a pilot fit."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import ModelError, require_count, suggestion
from hetero.estimators.core.problem import Problem, TermBounds
from hetero.likelihood.integration_rules import full_grid, sobol
from hetero.likelihood.maximize import Bounds

Grid: TypeAlias = pd.DataFrame | Mapping[str, Sequence[float]]

_POINTS_BY_DIMENSION = {1: 41, 2: 21, 3: 11}
_DEFAULT_SOBOL_POINTS = 4096
_SPREADS_EACH_WAY = 3.0
_LEAST_SPREAD = 0.1
_TOO_LARGE = "Use fewer points, or sobol_points in place of a full grid."


def check_grid(
    problem: Problem, grid: Grid | None, points: object, sobol_points: int | None, bounds: TermBounds | None
) -> None:
    if grid is None:
        grid_shape(problem, points, sobol_points)
        problem.stated_bounds(bounds)
    elif any(option is not None for option in (points, bounds, sobol_points)):
        raise ModelError("grid states the types in full, so leave points, sobol_points and bounds unset.")
    else:
        stated_grid(problem, grid)


def stated_grid(problem: Problem, grid: Grid) -> Array:
    """(M, random terms) standardised. A frame lists the types; a mapping gives each term's values, to be crossed."""
    names = problem.encoding.random_names
    if not isinstance(grid, pd.DataFrame | Mapping):
        raise ModelError(f"grid must be a frame of types or a mapping from term to values, not {type(grid).__name__}.")
    # Another fit's `types` is a valid grid: its shares and its common terms are not part of the grid.
    columns = {
        name: grid[name]
        for name in grid
        if not (isinstance(grid, pd.DataFrame) and _is_bookkeeping(problem, grid, name))
    }
    axes = []
    for name, values in zip(names, problem.per_random_term("grid", columns), strict=True):
        if values is None:
            raise ModelError(f"grid has no values for the random term '{name}'. {suggestion(name, columns)}")
        axes.append(
            pd.to_numeric(pd.Series(sorted(values) if isinstance(values, set) else values), errors="coerce").to_numpy(
                dtype=float
            )
        )
        if not len(axes[-1]) or not np.isfinite(axes[-1]).all():
            raise ModelError(f"grid needs finite numbers for '{name}', and at least one.")
    listed = isinstance(grid, pd.DataFrame)
    problem.likelihood.require_memory(len(grid) if listed else math.prod(map(len, axes)), _TOO_LARGE)
    return (np.column_stack(axes) if listed else full_grid(axes)) * problem.encoding.scale[problem.random]


def _is_bookkeeping(problem: Problem, grid: pd.DataFrame, name: str) -> bool:
    common = set(problem.encoding.terms) - set(problem.encoding.random_names)
    return name == "type_share" or (name in common and grid[name].nunique() == 1)


def grid_shape(problem: Problem, points: object, sobol_points: int | None) -> list[int] | int:
    """Points per term for a full grid, or the size of a low-discrepancy set where a full grid would explode."""
    dimensions = len(problem.random)
    if points is not None and sobol_points is not None:
        raise ModelError("Give points (a full grid) or sobol_points (a low-discrepancy set), not both.")
    if sobol_points is not None or (points is None and dimensions not in _POINTS_BY_DIMENSION):
        count = _DEFAULT_SOBOL_POINTS if sobol_points is None else sobol_points
        require_count("sobol_points", count, 2)
        problem.likelihood.require_memory(count, "Use fewer sobol_points.")
        return count
    counts = problem.per_random_term("points", points, _POINTS_BY_DIMENSION.get(dimensions, 5))
    for count in counts:
        require_count("points", count, 2)
    problem.likelihood.require_memory(math.prod(map(int, counts)), _TOO_LARGE)
    return counts


def automatic_range(problem: Problem, pilot: Array, stated: Bounds, with_demographics: bool) -> Array:
    """Lower ends, then upper ends: the mean taste -/+ three spreads of the `pilot` parameters, unless `stated`."""
    coefficients, spreads = np.split(pilot, [problem.size])
    variances = np.maximum(spreads**2, _LEAST_SPREAD**2)
    if with_demographics:
        shifts = problem.design.demographic_shifts(coefficients)[:, problem.random]
        variances += np.average(shifts**2, axis=0, weights=problem.design.weights)
    centre = stated.clip(coefficients[problem.random])
    reach = _SPREADS_EACH_WAY * np.sqrt(variances)
    ends = np.concatenate(stated)
    return np.where(np.isfinite(ends), ends, np.concatenate([centre - reach, centre + reach]))


def unit_grid(shape: list[int] | int, dimensions: int, seed: int) -> Array:
    if isinstance(shape, list):
        return full_grid([np.linspace(0, 1, count) for count in shape])
    return sobol(shape, dimensions, seed)


def stretched(unit: Array, ends: Array) -> Array:
    lower, upper = np.split(ends, 2)
    return lower + unit * (upper - lower)
