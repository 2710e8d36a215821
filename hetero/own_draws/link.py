"""From a normal index to tastes of any shape.

The first K entries of the index are the terms' tastes themselves. A taste that is not normal adds a curve of one
further entry. So every parameter stays a coefficient of a linear map, and one set of derivatives serves all shapes.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from hetero.arrays import Array
from hetero.likelihood.integration_rules import HALF_WIDTH

LOGNORMAL_SIGN = {"lognormal": 1.0, "-lognormal": -1.0}
SHAPES = ("normal", *LOGNORMAL_SIGN, *HALF_WIDTH)  # those that a user can ask for
LARGEST_LOG = 25.0
_SHARPNESS = 8.0  # of the rounded corner at a bound, per unit of utility


class Curve(NamedTuple):
    """A "uniform" or "triangular" one has variance one, and is multiplied by the entry after its own."""

    shape: str  # one of `Parametric`'s, or "bounded": normal between two bounds, and piled up against them
    term: int
    entry: int
    low: float = -np.inf
    high: float = np.inf

    def __call__(self, index: Array) -> tuple[Array, Array, Array]:
        """The values, and their first and second derivatives."""
        if self.shape in LOGNORMAL_SIGN:
            value = LOGNORMAL_SIGN[self.shape] * np.exp(np.minimum(index, LARGEST_LOG))
            return value, value, value
        if self.shape == "bounded":
            return self._bounded(index)
        width = HALF_WIDTH[self.shape]
        density = np.exp(-0.5 * index**2) / np.sqrt(2 * np.pi)
        if self.shape == "uniform":
            return width * (2 * ndtr(index) - 1), 2 * width * density, -2 * width * index * density
        root = np.sqrt(2 * ndtr(-np.abs(index)) + 1e-200)
        side = np.sign(index)
        slope = width * density / root
        return width * side * (1 - root), slope, slope * (side * density / root**2 - index)

    def _bounded(self, index: Array) -> tuple[Array, Array, Array]:
        value = np.clip(index, self.low, self.high)
        slope = np.full(index.shape, 1.0)
        second_derivative = np.zeros(index.shape)
        sharpness = max(_SHARPNESS, _SHARPNESS / (self.high - self.low))
        for bound, side in ((self.low, 1.0), (self.high, -1.0)):
            if np.isfinite(bound):
                inside = sharpness * side * (index - bound)
                held = expit(-inside)
                value += side * np.log1p(np.exp(-np.abs(inside))) / sharpness
                slope = slope - held
                second_derivative = second_derivative + side * sharpness * held * (1 - held)
        return value, slope, second_derivative


class Link(NamedTuple):
    """Arrays have consumers first, then the entries or terms, and may have further axes.

    In willingness-to-pay space, the other terms' values are finally multiplied by minus that of the term `price`.
    """

    n_terms: int
    curves: tuple[Curve, ...] = ()
    price: int | None = None
    is_followed: bool = True  # by the draws, as in `Bend`. Those of a fit in format 2 or earlier go straight

    @property
    def term(self) -> Array:
        """(E,) whose taste each entry moves."""
        further = [curve.term for curve in self.curves for _ in range(2 if curve.shape in HALF_WIDTH else 1)]
        return np.array([*range(self.n_terms), *further])

    @property
    def plain_curves(self) -> list[Curve]:
        """Those that are tastes as they stand, since nothing multiplies them."""
        return [curve for curve in self.curves if curve.shape not in HALF_WIDTH and self.price is None]

    def tastes(self, index: Array) -> Array:
        values = self.values(index)
        return values if self.price is None else self.multiplied(values, values)

    def multiplied(self, terms: Array, values: Array) -> Array:
        """Those other than price, by minus the price coefficient among `values`."""
        products = terms * -values[:, self.price, None]
        products[:, self.price] = terms[:, self.price]
        return products

    def shifted(self, tastes: Array, shifts: Array) -> Array:
        """When these are added to the values behind them."""
        if self.price is None or not shifts.any():
            return tastes + shifts
        values = self.multiplied(tastes, 1 / tastes[:, [self.price] * self.n_terms]) + shifts
        return self.multiplied(values, values)

    def moved_tastes(self, values: Array, moves: Array) -> Array:
        """To first order, when the `values` move."""
        if self.price is None:
            return moves
        through_price = -values * moves[:, self.price, None]
        through_price[:, self.price] = 0.0
        return self.multiplied(moves, values) + through_price

    def _by_value(self, values: Array, by_taste: Array) -> Array:
        """The transpose of `moved_tastes`."""
        slopes = self.multiplied(by_taste, values)
        products = values * by_taste
        slopes[:, self.price] -= products.sum(axis=1) - products[:, self.price]
        return slopes

    def values(self, index: Array) -> Array:
        """The tastes, but for that multiplication."""
        tastes = index[:, : self.n_terms].copy() if self.curves else index
        for curve in self.curves:
            tastes[:, curve.term] += curve(index[:, curve.entry])[0] * _multiplier(curve, index)
        return tastes

    def slopes(self, index: Array) -> Array:
        """Of each entry's value in that entry."""
        slopes = np.ones(index.shape)
        for curve in self.curves:
            value, slope, _ = curve(index[:, curve.entry])
            slopes[:, curve.entry] = slope * _multiplier(curve, index)
            if curve.shape in HALF_WIDTH:
                slopes[:, curve.entry + 1] = value
        return slopes

    def beyond_tangents(self, index: Array, origin: Array) -> Array:
        """(n, curves, R) how far each curve lies from its tangent at the (n, E, 1) `origin`."""
        gaps = []
        for curve in self.curves:
            value, slope, _ = curve(origin[:, curve.entry])
            tangent = value + slope * (index[:, curve.entry] - origin[:, curve.entry])
            gaps.append((curve(index[:, curve.entry])[0] - tangent) * _multiplier(curve, origin))
        return np.stack(gaps, axis=1)

    def gradient(self, index: Array, by_taste: Array) -> Array:
        if self.price is not None:
            by_taste = self._by_value(self.values(index), by_taste)
        return by_taste[:, self.term] * self.slopes(index) if self.curves else by_taste

    def information(self, index: Array, by_taste: Array, gradient: Array | None = None) -> Array:
        """(n, E, E) minus the Hessian. Without the `gradient` in the tastes, only its part that is never indefinite."""
        if self.price is not None:
            by_taste, gradient = self._information_by_value(self.values(index), by_taste, gradient)
        if not self.curves:
            return by_taste
        slopes = self.slopes(index)
        term = self.term
        information = by_taste[:, term[:, None], term] * slopes[:, :, None] * slopes[:, None, :]
        if gradient is None:
            return information
        for curve in self.curves:
            _, slope, second_derivative = curve(index[:, curve.entry])
            entry = curve.entry
            pull = gradient[:, curve.term]
            information[:, entry, entry] -= pull * second_derivative * _multiplier(curve, index)
            if curve.shape in HALF_WIDTH:
                information[:, [entry, entry + 1], [entry + 1, entry]] -= (pull * slope)[:, None]
        return information

    def _information_by_value(
        self, values: Array, by_taste: Array, gradient: Array | None
    ) -> tuple[Array, Array | None]:
        halfway = self._by_value(values[:, :, None], by_taste)
        information = self._by_value(values[:, :, None], halfway.transpose(0, 2, 1))
        if gradient is None:
            return information, None
        crossed = gradient * (np.arange(self.n_terms) != self.price)
        information[:, self.price] += crossed
        information[:, :, self.price] += crossed
        return information, self._by_value(values, gradient)


def _multiplier(curve: Curve, index: Array) -> Array | float:
    return index[:, curve.entry + 1] if curve.shape in HALF_WIDTH else 1.0
