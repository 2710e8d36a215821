"""From a normal index to tastes of any shape.

The first K entries of the index are the terms' tastes themselves. A taste that is not normal adds a curve of one
further entry. So every parameter stays a coefficient of a linear map, and one set of derivatives serves all shapes.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from hetero.arrays import Array
from hetero.likelihood.integration_rules import HALF_WIDTH

_LARGEST_LOG = 25.0
_SHARPNESS = 8.0  # of the bend at a bound, per unit of utility


class Curve(NamedTuple):
    """A "uniform" or "triangular" one has variance one, and is multiplied by the entry after its own."""

    shape: str  # one of `Parametric`'s, or "bounded": normal between two bounds, and piled up against them
    term: int
    entry: int
    low: float = -np.inf
    high: float = np.inf

    def __call__(self, index: Array) -> tuple[Array, Array, Array]:
        """The values, and their first and second derivatives."""
        if self.shape.endswith("lognormal"):
            value = (1.0 if self.shape == "lognormal" else -1.0) * np.exp(np.minimum(index, _LARGEST_LOG))
            return value, value, value
        if self.shape == "bounded":
            return self._bounded(index)
        width, density = HALF_WIDTH[self.shape], np.exp(-0.5 * index**2) / np.sqrt(2 * np.pi)
        if self.shape == "uniform":
            return width * (2 * ndtr(index) - 1), 2 * width * density, -2 * width * index * density
        root, side = np.sqrt(2 * ndtr(-np.abs(index)) + 1e-200), np.sign(index)
        slope = width * density / root
        return width * side * (1 - root), slope, slope * (side * density / root**2 - index)

    def _bounded(self, index: Array) -> tuple[Array, Array, Array]:
        value, slope, bend = np.clip(index, self.low, self.high), np.full(index.shape, 1.0), np.zeros(index.shape)
        sharpness = max(_SHARPNESS, _SHARPNESS / (self.high - self.low))
        for bound, side in ((self.low, 1.0), (self.high, -1.0)):
            if np.isfinite(bound):
                inside = sharpness * side * (index - bound)
                held = expit(-inside)
                value += side * np.log1p(np.exp(-np.abs(inside))) / sharpness
                slope, bend = slope - held, bend + side * sharpness * held * (1 - held)
        return value, slope, bend


class Link(NamedTuple):
    """Arrays have consumers first, then the entries or terms, and may have further axes."""

    n_terms: int
    curves: tuple[Curve, ...] = ()

    @property
    def term(self) -> Array:
        """(E,) whose taste each entry moves."""
        further = [curve.term for curve in self.curves for _ in range(1 + (curve.shape in HALF_WIDTH))]
        return np.array([*range(self.n_terms), *further])

    def tastes(self, index: Array) -> Array:
        tastes = index[:, : self.n_terms].copy() if self.curves else index
        for curve in self.curves:
            tastes[:, curve.term] += curve(index[:, curve.entry])[0] * _multiplier(curve, index)
        return tastes

    def slopes(self, index: Array) -> Array:
        """Of each entry's taste in that entry."""
        slopes = np.ones(index.shape)
        for curve in self.curves:
            value, slope, _ = curve(index[:, curve.entry])
            slopes[:, curve.entry] = slope * _multiplier(curve, index)
            if curve.shape in HALF_WIDTH:
                slopes[:, curve.entry + 1] = value
        return slopes

    def gradient(self, index: Array, by_taste: Array) -> Array:
        return by_taste[:, self.term] * self.slopes(index) if self.curves else by_taste

    def information(self, index: Array, by_taste: Array, gradient: Array | None = None) -> Array:
        """(n, E, E) minus the Hessian. Without the `gradient` in the tastes, only its part that is never indefinite."""
        if not self.curves:
            return by_taste
        slopes, term = self.slopes(index), self.term
        information = by_taste[:, term[:, None], term] * slopes[:, :, None] * slopes[:, None, :]
        if gradient is None:
            return information
        for curve in self.curves:
            (_, slope, bend), own, pull = curve(index[:, curve.entry]), curve.entry, gradient[:, curve.term]
            information[:, own, own] -= pull * bend * _multiplier(curve, index)
            if curve.shape in HALF_WIDTH:
                information[:, [own, own + 1], [own + 1, own]] -= (pull * slope)[:, None]
        return information


def _multiplier(curve: Curve, index: Array) -> Array | float:
    return index[:, curve.entry + 1] if curve.shape in HALF_WIDTH else 1.0
