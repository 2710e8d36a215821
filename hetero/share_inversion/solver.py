"""The one share inversion: the mean utilities at which predicted shares equal observed ones.

Far from the solution, each market takes a Newton step that is checked against a convex function, with Berry's
contraction to fall back on. Near it, Anderson acceleration adds what those steps leave out: the coupling of markets
through the posteriors.
"""

from typing import Protocol, TypeVar

import numpy as np

from hetero.arrays import Array
from hetero.likelihood.type_table import Table
from hetero.share_inversion.equations import PanelPrediction, Prediction, ShareEquations

TOLERANCE = 1e-12  # on the log shares, times one less any nesting parameter
_MOST_ITERATIONS = 300
_NEAR = 0.3
_LONGEST_CORRECTION = 4.0
_MEMORY = 10
_HALVINGS = 3

Predicted = TypeVar("Predicted", bound=Prediction)


class Unmatched(Protocol):
    @property
    def mean_utilities(self) -> Array: ...
    @property
    def counts(self) -> Array: ...
    @property
    def gaps(self) -> Array: ...


class MarketBlocks(Protocol):
    def solve(self, counts: Array) -> Array: ...


class InversionFailure(Exception):
    def __init__(self, markets: Array) -> None:
        self.markets = markets


def invert(equations: ShareEquations, table: Table, start: Array) -> PanelPrediction:
    with np.errstate(all="ignore"):
        return matched(PanelPrediction(equations, equations.factors(table), start))


def matched(state: Predicted) -> Predicted:
    """Raises `InversionFailure` with the markets whose shares stay unmatched."""
    with np.errstate(all="ignore"):  # a step that overflows is taken back
        best, acceleration = state, None
        for _ in range(_MOST_ITERATIONS):
            if np.abs(state.contraction).max() < TOLERANCE:
                return state
            if acceleration is not None and not _largest_gap(state) < 3 * _largest_gap(best):
                acceleration, state = None, _safe_step(best)
            elif not np.isfinite(_largest_gap(state)):
                break
            elif acceleration is None and _largest_gap(state) > _NEAR:
                state = _safe_step(state)
            else:
                acceleration = acceleration or Anderson(state.blocks)
                state = state.at(acceleration.next(state))
            if acceleration is None or _largest_gap(state) < _largest_gap(best):
                best = state
        raise InversionFailure(np.flatnonzero(~(np.abs(best.contraction).max(axis=1) < TOLERANCE)))


def _largest_gap(state: Prediction) -> float:
    return float(np.abs(state.gaps).max())


def _newton_step(gaps: Array, blocks: MarketBlocks, counts: Array, contraction: Array) -> Array:
    """For the log shares, at fixed weights on the types. `counts` are those at which `blocks` were formed."""
    correction = blocks.solve(counts * gaps) - contraction
    length = np.abs(correction).max(axis=1, keepdims=True)
    return contraction + correction * np.minimum(_LONGEST_CORRECTION / np.maximum(length, 1e-300), 1.0)


def _safe_step(state: Predicted) -> Predicted:
    """At fixed weights, each market's solution minimises its summed log denominators less target x mean utility."""
    contraction = state.contraction
    step = _newton_step(state.gaps, state.blocks, state.counts, contraction)
    for halvings_left in range(_HALVINGS, -1, -1):
        rising = ~(state.rise(step) <= (state.target * step).sum(axis=1))
        if not rising.any():
            break
        step[rising] = (step + contraction)[rising] / 2 if halvings_left else contraction[rising]
    return state.at(state.mean_utilities + step)


class Anderson:
    """Extrapolates from the last few Newton steps, all taken with the same blocks."""

    def __init__(self, blocks: MarketBlocks) -> None:
        self._blocks = blocks
        self._counts: Array | None = None
        self._steps: list[Array] = []
        self._ends: list[Array] = []

    def next(self, state: Unmatched) -> Array:
        self._counts = state.counts if self._counts is None else self._counts
        step = _newton_step(state.gaps, self._blocks, self._counts, state.gaps).ravel()
        self._steps = [*self._steps[-_MEMORY:], step]
        self._ends = [*self._ends[-_MEMORY:], state.mean_utilities.ravel() + step]
        changes = np.diff(self._steps, axis=0)
        sizes = np.maximum(np.linalg.norm(changes, axis=1), 1e-300)
        changes /= sizes[:, None]
        mix = np.linalg.lstsq(changes @ changes.T, changes @ step, rcond=1e-12)[0] / sizes
        return (self._ends[-1] - mix @ np.diff(self._ends, axis=0)).reshape(state.gaps.shape)
