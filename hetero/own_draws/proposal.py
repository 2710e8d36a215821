"""Where each consumer's draws go: around the mode of their posterior in z, with its curvature and its skew."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, definite, transposed
from hetero.model.rule import ALONE
from hetero.own_draws.histories import Histories
from hetero.own_draws.link import Link
from hetero.own_draws.points import Points, skewed_log_density

_NEAR_MODE = 1e-3  # log density that a Newton step would still add
_MOST_STEPS = 60
_PROBE = 2.0  # standard deviations from the mode
_TILT = 0.85  # of the second-order estimate, which overshoots where the likelihood falls steeply
_WIDENING = 0.12  # guards the tails; with many dimensions less does, since its cost compounds
_ALONG_BEND = 0.4  # further widening, over the root of the curves' number. Such a ridge is often flat, or has two tops


class Component(NamedTuple):
    """One normal of the population, as some consumers see it: their index is `centre` + `loadings` z."""

    histories: Histories
    link: Link
    consumers: Array
    centre: Array  # (n, E)
    loadings: Array  # (E, D)

    def of(self, some: Array) -> "Component":
        return self._replace(consumers=self.consumers[some], centre=self.centre[some])

    def index_at(self, z: Array) -> Array:
        index = self.loadings @ z
        index += self.centre[:, :, None]
        return index

    def at(self, z: Array) -> tuple[Array, Array]:
        """At (n, D, R) values: the log of likelihood times prior, and the log likelihood's gradient in the index."""
        index = self.index_at(z)
        logs, gradient = self.histories.logs(self.consumers, self.link.tastes(index))
        return logs - 0.5 * np.einsum("ndr,ndr->nr", z, z), self.link.gradient(index, gradient)

    def recoil(self, information: Array) -> Array:
        """(n, D, E) how z gives way when the index rises, in a normal posterior with this (n, E, E) information."""
        pulled = self.loadings.T @ information
        return _inverse(pulled @ self.loadings) @ pulled


class Mode(NamedTuple):
    z: Array  # (n, D)
    height: Array  # (n,) the log of likelihood times prior
    information: Array  # (n, E, E) of the likelihood in the index
    root: Array  # (n, D, D) lower triangular, of the normal approximation's covariance

    def of(self, some: Array) -> "Mode":
        return Mode(*(part[some] for part in self))

    @property
    def log_volume(self) -> Array:
        return np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1)


def find_mode(component: Component, start: Array) -> Mode:
    """By Newton steps, each halved until it goes up."""
    link = component.link
    loadings = component.loadings
    count, dimensions = start.shape
    z = start.copy()
    step = np.zeros(start.shape)
    height = np.full(count, -np.inf)
    information = np.zeros((count, len(loadings), len(loadings)))
    covariance = np.tile(np.eye(dimensions), (count, 1, 1))
    moving = np.arange(count)
    rule = component.histories.design.rule
    identity = np.eye(dimensions)
    may_be_convex = rule is not None and rule.first_nest != ALONE  # if that nest's rho is negative
    for _ in range(_MOST_STEPS):
        trial = z[moving] + step[moving]
        index = component.centre[moving] + trial @ loadings.T
        logs, gradient, by_taste = component.histories.curvature(component.consumers[moving], link.tastes(index))
        logs -= 0.5 * (trial**2).sum(axis=1)
        rose = logs > height[moving] - 1e-9
        fell = moving[~rose]
        moving = moving[rose]
        step[fell] /= 2
        by_index = link.information(index[rose], by_taste[rose])
        slope = link.gradient(index[rose], gradient[rose]) @ loadings - trial[rose]
        by_z = loadings.T @ by_index @ loadings
        inverse = _inverse(definite(by_z + identity) - identity if may_be_convex else by_z)
        z[moving] = trial[rose]
        height[moving] = logs[rose]
        information[moving] = by_index
        covariance[moving] = inverse
        step[moving] = np.einsum("nde,ne->nd", inverse, slope)
        gain = 0.5 * np.einsum("nd,nd->n", step[moving], slope)
        arrived = moving[gain < _NEAR_MODE]
        z[arrived] += step[arrived]
        height[arrived] += gain[gain < _NEAR_MODE]
        moving = np.concatenate([moving[gain >= _NEAR_MODE], fell])
        if not len(moving):
            break
    return Mode(z, height, information, np.linalg.cholesky(covariance))


def _inverse(information: Array) -> Array:
    """Of the identity plus these. The ridge keeps them definite when a wild trial value makes them huge."""
    ridge = 1 + 1e-12 * np.trace(information, axis1=1, axis2=2)
    inverse = np.linalg.inv(information + ridge[:, None, None] * np.eye(information.shape[1]))
    return (inverse + transposed(inverse)) / 2


class Bend(NamedTuple):
    """Choices pin down sums of tastes, such as an intercept and the price's term. If one is curved, so is that ridge.

    Draws follow it: as a curved taste leaves its tangent at the mode, the others make up for that. They leave its own
    index as it is, so the shift keeps every volume, and densities need no correction.
    """

    component: Component
    mode: Mode
    root: Array  # (n, D, D) of the mode's covariance. Only the first axes move curved indices, so a skew suits those
    response: Array  # (n, D, curves) of z

    @classmethod
    def of(cls, component: Component, mode: Mode) -> "Bend | None":
        link = component.link
        loadings = component.loadings
        if not link.is_followed or link.price is not None or not 0 < len(link.curves) < loadings.shape[1]:
            return None
        curved = loadings[[curve.entry for curve in link.curves]] @ mode.root
        root = mode.root @ np.linalg.qr(transposed(curved), mode="complete")[0]
        straight = root[:, :, len(link.curves) :]
        pulled = loadings.T @ mode.information[:, :, [curve.term for curve in link.curves]]
        return cls(component, mode, root, -straight @ (transposed(straight) @ pulled))

    def shift(self, z: Array) -> Array:
        """(n, D, R), which is the same at the shifted values."""
        link = self.component.link
        at_mode = self.component.index_at(self.mode.z[:, :, None])
        return self.response @ link.beyond_tangents(self.component.index_at(z), at_mode)


class Skewed:
    """The usual proposal: the normal approximation at the mode, with a centre, scale and skew along each axis."""

    def __init__(self, component: Component, mode: Mode) -> None:
        self._component = component
        self.mode = mode
        self._bend = Bend.of(component, mode)
        self._root = mode.root if self._bend is None else self._bend.root
        centre, self._scale, self._skew = _shape(component, mode, self._root, self._bend)
        self._origin = mode.z[:, :, None] + self._root @ centre[:, :, None]

    @property
    def mean_and_root(self) -> tuple[Array, Array]:
        """Of a normal that resembles it."""
        return self._origin[:, :, 0], self._root * self._scale[:, None]

    @property
    def recoil(self) -> Array:
        """(n, D, E) as in `Sample`."""
        return self._root @ (transposed(self._root) @ (self._component.loadings.T @ self.mode.information))

    def draw(self, points: Points) -> tuple[Array, Array]:
        """(n, D, R) values of z, and their (n, R) log densities without the normal's constant."""
        values, log_density = points.skewed(self._component.consumers, self._scale, self._skew)
        z = self._root @ values
        z += self._origin
        if self._bend is not None:
            z += self._bend.shift(z)
        return z, log_density - self.mode.log_volume[:, None]

    def log_density(self, z: Array) -> Array:
        if self._bend is not None:
            z = z - self._bend.shift(z)
        values = np.linalg.inv(self._root) @ (z - self._origin)
        return skewed_log_density(values, self._scale, self._skew) - self.mode.log_volume[:, None]


def _shape(component: Component, mode: Mode, root: Array, bend: Bend | None) -> tuple[Array, Array, Array]:
    """The centre, scale and skew along each axis of the normal approximation, from a probe on either side.

    Someone who never buys a product has a posterior that falls steeply on one side, and like the prior on the other.
    """
    count, dimensions = mode.z.shape
    z = mode.z[:, :, None] + _PROBE * np.concatenate([root, -root], axis=2)
    if bend is not None:
        z += bend.shift(z)
    logs, gradient = component.at(z)
    slopes = (transposed(root) @ (component.loadings.T @ gradient - z)).reshape(count, dimensions, 2, dimensions)
    along = np.einsum("ndsd->nsd", slopes)
    drop = np.maximum(mode.height[:, None] - logs, 0.1).reshape(along.shape)
    # Taken as a power of the distance, the drop reaches that of a normal at so many times the probe's distance.
    power = np.clip(_PROBE * np.abs(along) / drop, 1.0, 6.0)
    up, down = np.clip((_PROBE**2 / 2 / drop) ** (1 / power), 0.4, 2.5).transpose(1, 0, 2)
    scale = (up + down) / 2 * (1 + min(_WIDENING, 1 / dimensions))
    skew = np.clip((up - down) * (1 + _PROBE) / (2 * _PROBE), -0.7 * scale, 0.7 * scale)
    if bend is not None:
        n_curves = len(component.link.curves)
        widening = 1 + _ALONG_BEND / np.sqrt(n_curves)
        scale[:, :n_curves] *= widening
        skew[:, :n_curves] *= widening
    # Spread along the other axes tilts the posterior along this one.
    tilt = (slopes.sum(axis=(2, 3)) - along.sum(axis=1)) / (2 * _PROBE**2)
    return np.clip(_TILT * tilt, -1.0, 1.0) + (up - down) / _PROBE, scale, skew
