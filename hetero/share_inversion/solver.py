"""The one share inversion: the mean utilities at which predicted shares equal observed ones.

Far from the solution, each market takes a Newton step that is checked against a convex function, with Berry's
contraction to fall back on. Near it, Anderson acceleration adds what those steps leave out: the coupling of markets
through the posteriors.

`matched` is the loop. What differs between kinds of demand is in the hooks of an `Iterate`.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Protocol, Self, TypeVar

import numpy as np

from hetero.arrays import Array
from hetero.caching import cached_property

TOLERANCE = 1e-12  # on the log shares, times one less any nesting parameter
_LONGEST_CORRECTION = 4.0
_MEMORY = 10


class InversionFailure(Exception):
    def __init__(self, markets: Array) -> None:
        self.markets = markets


class MarketBlocks(Protocol):
    """The Jacobian of predicted choices in the mean utilities, without what couples the markets."""

    def solve(self, counts: Array) -> Array:
        """(T, J) the change in the mean utilities that moves predicted choices by `counts`."""


class Iterate(ABC):
    """The share equations at some mean utilities. Arrays are padded to T markets by J rows."""

    tolerance: ClassVar[float] = TOLERANCE
    most_iterations: ClassVar[int] = 300
    near: ClassVar[float] = 0.3  # the largest gap at which acceleration starts
    setback: ClassVar[float] = 3.0  # the factor by which acceleration may widen the best gap, before it is dropped

    mean_utilities: Array
    counts: Array  # predicted choices
    target: Array  # observed choices
    inside: Array  # flags of the rows that are neither the outside good nor padding

    @abstractmethod
    def at(self, mean_utilities: Array) -> Self:
        """The same equations at other mean utilities."""

    @property
    @abstractmethod
    def blocks(self) -> MarketBlocks: ...

    @cached_property
    def gaps(self) -> Array:
        """Log observed minus log predicted shares."""
        return np.log(np.divide(self.target, self.counts, out=np.ones(self.inside.shape), where=self.inside))

    @property
    def largest_gap(self) -> float:
        return float(np.abs(self.gaps).max())

    @property
    def contraction(self) -> Array:
        """The step of Berry's contraction, which always brings the shares closer."""
        return self.gaps

    def safe_step(self) -> Array:
        """One to take far from the solution, and after acceleration has gone wrong."""
        return self.contraction


AnyIterate = TypeVar("AnyIterate", bound=Iterate)


def matched(start: AnyIterate) -> AnyIterate:
    """The equations at their solution. Raises `InversionFailure` with the markets whose shares stay unmatched."""
    current = best = start
    acceleration: Anderson | None = None
    with np.errstate(all="ignore"):  # a step that overflows is taken back
        for _ in range(start.most_iterations):
            if np.abs(current.contraction).max() < start.tolerance:
                return current
            gap = current.largest_gap
            if acceleration is not None and not gap < start.setback * best.largest_gap:
                acceleration = None
                current = best.at(best.mean_utilities + best.safe_step())
            elif not np.isfinite(gap):
                break
            elif acceleration is None and gap > start.near:
                current = current.at(current.mean_utilities + current.safe_step())
            else:
                acceleration = acceleration or Anderson(current.blocks)
                current = current.at(acceleration.next(current))
            if acceleration is None or current.largest_gap < best.largest_gap:
                best = current
        is_matched = np.abs(best.contraction).max(axis=1) < start.tolerance
    raise InversionFailure(np.flatnonzero(~is_matched))


def newton_step(gaps: Array, blocks: MarketBlocks, counts: Array, contraction: Array) -> Array:
    """For the log shares, at fixed weights on the types. `counts` are those at which `blocks` were formed."""
    correction = blocks.solve(counts * gaps) - contraction
    length = np.abs(correction).max(axis=1, keepdims=True)
    return contraction + correction * np.minimum(_LONGEST_CORRECTION / np.maximum(length, 1e-300), 1.0)


class Anderson:
    """Extrapolates from the last few Newton steps, all taken with the same blocks."""

    def __init__(self, blocks: MarketBlocks) -> None:
        self._blocks = blocks
        self._counts: Array | None = None
        self._steps: list[Array] = []
        self._ends: list[Array] = []

    def next(self, current: Iterate) -> Array:
        """(T, J) the mean utilities to try after these."""
        if self._counts is None:
            self._counts = current.counts
        step = newton_step(current.gaps, self._blocks, self._counts, current.gaps).ravel()
        self._steps = [*self._steps[-_MEMORY:], step]
        self._ends = [*self._ends[-_MEMORY:], current.mean_utilities.ravel() + step]
        changes = np.diff(self._steps, axis=0)
        sizes = np.maximum(np.linalg.norm(changes, axis=1), 1e-300)
        changes /= sizes[:, None]
        mix = np.linalg.lstsq(changes @ changes.T, changes @ step, rcond=1e-12)[0] / sizes
        return (self._ends[-1] - mix @ np.diff(self._ends, axis=0)).reshape(current.gaps.shape)
