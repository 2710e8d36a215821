"""Firm-years as arrays, in order of firm and year."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyhdfe

from hetero.arrays import Array, segment_ids, starts_of, take_segments


def absorbed(values: Array, groupings: Array) -> Array:
    """The values, net of an effect for each group of each grouping."""
    if not len(groupings):
        return values
    options = {"tol": 1e-11, "acceleration": "gk"} if len(groupings) > 1 else None
    algorithm = pyhdfe.create(groupings.T, drop_singletons=False, compute_degrees=False, options=options)
    return np.ascontiguousarray(algorithm.residualize(values.T).T)


@dataclass(frozen=True)
class FirmYears:
    values: Array  # output, free inputs, state inputs, numeric controls in standard units, and any proxy
    categories: Array  # codes of the controls that are absorbed
    run: Array  # how many of the rows before are the same firm's consecutive years
    starts: Array  # of the firms
    n_free: int
    n_state: int
    n_controls: int

    @property
    def n_inputs(self) -> int:
        return self.n_free + self.n_state

    @property
    def n_firms(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def firms(self) -> Array:
        return segment_ids(self.starts)

    @property
    def output(self) -> Array:
        return self.values[0]

    @property
    def regressors(self) -> Array:
        """Inputs and numeric controls."""
        return self.values[1 : 1 + self.n_inputs + self.n_controls]

    def with_lags(self, count: int) -> Array:
        """The rows whose firm has so many years just before. Row r's lag j is then row r - j."""
        return np.flatnonzero(self.run >= count)

    def net_of_categories(self) -> "FirmYears":
        return replace(self, values=absorbed(self.values, self.categories), categories=self.categories[:0])

    def of_firms(self, firms: Array) -> "FirmYears":
        """A firm that is named twice becomes two firms."""
        rows, starts = take_segments(self.starts, firms)
        values = self.values.take(rows, axis=1)
        categories = self.categories.take(rows, axis=1)
        return replace(self, values=values, categories=categories, run=self.run[rows], starts=starts)


def runs_and_starts(firms: Array, years: Array) -> tuple[Array, Array]:
    rows = np.arange(len(firms))
    is_new_firm = np.append(True, firms[1:] != firms[:-1])
    follows = np.append(False, np.diff(years) == 1) & ~is_new_firm
    run = rows - np.maximum.accumulate(np.where(follows, 0, rows))
    return run, starts_of(np.bincount(np.cumsum(is_new_firm) - 1))
