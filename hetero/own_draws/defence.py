"""Draws for a posterior that is far from normal: curved, cut off by a bound, or shaped like a cone.

Draws around the mode miss much of such a posterior, and fresh ones miss the same part. Here some come from the
population itself, so that no weight can exceed a multiple of the likelihood (Hesterberg, 1995). A pilot of that kind
also shows what the usual draws miss, and where the others should go.
"""

from typing import NamedTuple, Protocol

import numpy as np

from hetero.arrays import Array, transposed
from hetero.likelihood.posterior import bayes
from hetero.own_draws.points import Points
from hetero.own_draws.proposal import Component, Skewed

_WIDER = 1.5  # a wide normal's spread is larger by this over the root of the dimensions, since its cost compounds
_CAUTION = 4.0  # too much recoil adds a little noise to derivatives, and too little a great deal


class Proposal(Protocol):
    def draw(self, points: Points) -> tuple[Array, Array]: ...

    def log_density(self, z: Array) -> Array: ...


class Normal(NamedTuple):
    """One for each consumer. Like all densities here, its own leaves out the standard normal's constant."""

    consumers: Array
    mean: Array  # (n, D)
    root: Array  # (n, D, D) of the covariance

    def widened(self) -> "Normal":
        return self._replace(root=self.root * (1 + _WIDER / np.sqrt(self.mean.shape[1])))

    def draw(self, points: Points) -> tuple[Array, Array]:
        values, log_density = points.standard(self.consumers)
        return self.mean[:, :, None] + self.root @ values, log_density - self._log_volume

    def log_density(self, z: Array) -> Array:
        values = np.linalg.inv(self.root) @ (z - self.mean[:, :, None])
        return -0.5 * np.einsum("ndr,ndr->nr", values, values) - self._log_volume

    @property
    def _log_volume(self) -> Array:
        return np.linalg.slogdet(self.root)[1][:, None]


class Population(NamedTuple):
    consumers: Array

    def draw(self, points: Points) -> tuple[Array, Array]:
        return points.standard(self.consumers)

    def log_density(self, z: Array) -> Array:
        return -0.5 * np.einsum("ndr,ndr->nr", z, z)


def _from_mixture(parts: list[tuple[Proposal, int]], points: Points) -> tuple[Array, Array]:
    """Each proposal takes so many eighths of the points, and every draw gets the density of the whole mixture."""
    pieces = points.divided([eighths for _, eighths in parts])
    z = np.concatenate([proposal.draw(piece)[0] for (proposal, _), piece in zip(parts, pieces, strict=True)], axis=2)
    logs = np.array([proposal.log_density(z) for proposal, _ in parts])
    shares = np.array([piece.n_draws / points.n_draws for piece in pieces])
    highest = logs.max(axis=0)
    return z, highest + np.log(np.tensordot(shares, np.exp(logs - highest), 1))


class Pilot:
    """A first look at the posteriors, on draws that reach far beyond the `usual` ones."""

    def __init__(self, component: Component, usual: Skewed, points: Points) -> None:
        self._usual = usual
        self._near = Normal(component.consumers, *usual.mean_and_root)
        self._population = Population(component.consumers)
        self.z, log_density = _from_mixture([(self._near.widened(), 4), (usual, 2), (self._population, 2)], points)
        logs, self._gradient = component.at(self.z)
        self._component = component
        self.weights, total = bayes(logs - log_density, np.zeros((1, points.n_draws)))
        self.log_likelihood = total - np.log(points.n_draws)
        self._log_posterior = logs - self.log_likelihood[:, None]

    def missed(self, count: int) -> Array:
        """(n,) the share of each posterior that lies where one of `count` usual draws would outweigh half of them."""
        is_remote = self._log_posterior - self._usual.log_density(self.z) > np.log(count / 2)
        return (self.weights * is_remote).sum(axis=1)

    @property
    def recoil(self) -> Array:
        """(n, D, E) as in `Sample`. The gradient's variance reveals steep walls that the mode does not."""
        gaps = self._gradient - self._gradient @ self.weights[:, :, None]
        variance = (gaps * self.weights[:, None]) @ transposed(gaps)
        return self._component.recoil(self._usual.mode.information + _CAUTION * variance)

    def _matched(self) -> Normal:
        """To the weighted draws' moments. The fewer of them count, the closer it stays to the usual proposal."""
        near = self._near
        dimensions = near.mean.shape[1]
        effective = 1 / (self.weights**2).sum(axis=1)
        mean = (self.z @ self.weights[:, :, None])[:, :, 0]
        gaps = self.z - mean[:, :, None]
        covariance = (gaps * self.weights[:, None]) @ transposed(gaps)
        trust = (effective / (effective + 2 * dimensions))[:, None]
        mean = trust * mean + (1 - trust) * near.mean
        trust = (effective / (effective + dimensions**2))[:, None, None]
        covariance = trust * covariance + (1 - trust) * near.root @ transposed(near.root)
        return Normal(near.consumers, mean, np.linalg.cholesky(covariance))

    def draw(self, points: Points) -> tuple[Array, Array]:
        """(n, D, R) values of z, and their (n, R) log densities."""
        matched = self._matched()
        return _from_mixture([(matched, 4), (matched.widened(), 2), (self._usual, 1), (self._population, 1)], points)
