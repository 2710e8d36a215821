"""The moves of single consumers, within their component and between components, and what the joint move shares."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, transposed
from hetero.estimators.mixed.bayes import kernels
from hetero.estimators.mixed.bayes.proposals import Proposals
from hetero.estimators.mixed.bayes.state import ChainState, ConsumerState, Target

_ACCEPTED = 0.78
_CAREFUL, _SHORT = 0.12, 0.3  # the share of paths that take short steps, and their relative length


class Stride:
    """The lengths of Hamiltonian steps, one for each consumer or a single one."""

    def __init__(self, count: int, path: float, most_leaps: int) -> None:
        """`path` is in the posterior's standard deviations."""
        self._logs = np.full((count, 1), np.log(0.4))
        self._path = path
        self._most_leaps = most_leaps
        self.leaps = 4

    @property
    def paces(self) -> Array:
        """(count, 1, 1) the lengths over the usual one, and at most one."""
        return np.exp(np.minimum(self._logs - np.median(self._logs), 0.0))[:, :, None]

    def lengths(self, chains: int, generator: np.random.Generator) -> Array:
        """(count, 1, R). They vary, so that no path keeps returning to its start and a steep place is left at last."""
        shape = (len(self._logs), chains)
        factors = generator.uniform(0.7, 1.2, shape) * np.where(generator.random(shape) < _CAREFUL, _SHORT, 1.0)
        return (np.exp(self._logs) * factors)[:, None]

    def adapt(self, chances: Array, rate: float) -> None:
        if rate:
            self._logs = np.minimum(self._logs + rate * (chances.mean(axis=1, keepdims=True) - _ACCEPTED), 0.0)
            self.leaps = int(np.clip(np.round(self._path / np.exp(np.median(self._logs))), 2, self._most_leaps))


class Position(NamedTuple):
    """A covariance's root is `unscaled`, with each row multiplied by its scale."""

    coefficients: Array  # (R, Q)
    means: Array  # (R, C, D)
    unscaled: Array  # (R, C, D, D)
    scales: Array  # (R, D)


def chains_last(of_population: Array) -> Array:
    return np.ascontiguousarray(of_population.transpose(*range(1, of_population.ndim), 0))


def members_of(labels: Array, n_components: int) -> Array:
    """(N, C, R) ones at each consumer's component."""
    return (labels[:, None] == np.arange(n_components)[:, None]).astype(float, order="C")


def by_member(members: Array, by_component: Array) -> Array:
    """(N, D, R) from (R, C, D). With one component, one row stands for every consumer."""
    if members.shape[1] == 1:
        return chains_last(by_component)
    return (members.transpose(2, 0, 1) @ by_component).transpose(1, 2, 0)


class Population:
    """The chains' populations, as maps between z and the consumers' indices."""

    def __init__(self, target: Target, members: Array, position: Position) -> None:
        self._target = target
        self.members = members
        self.position = position
        self.roots = position.scales[:, None, :, None] * position.unscaled
        self._shifts = target.shifts(position.coefficients)
        self._centres = self._shifts[:, target.places] + by_member(members, position.means)

    @classmethod
    def of(cls, target: Target, state: ChainState, shapes: Proposals, scales: Array | None = None) -> "Population":
        scales = shapes.scales(state.scatter) if scales is None else scales
        unscaled = shapes.roots(np.linalg.inv(state.precisions * scales[:, None, :, None] * scales[:, None, None]))
        members = members_of(state.labels, state.shares.shape[1])
        return cls(target, members, Position(state.coefficients, state.means, unscaled, scales))

    def _times(self, matrices: Array, vectors: Array) -> Array:
        return kernels.times(chains_last(matrices), self.members, np.ascontiguousarray(vectors))

    def z_of(self, consumers: ConsumerState) -> Array:
        return self._times(np.linalg.inv(self.roots), consumers.indices - self._centres)

    def consumers_at(self, z: Array) -> ConsumerState:
        return self._target.likelihood(self._centres + self._times(self.roots, z), self._shifts)

    def slope(self, consumers: ConsumerState, z: Array) -> Array:
        """Of each consumer's log posterior, in z."""
        return self._times(transposed(self.roots), consumers.gradient[:, self._target.places]) - z


def turning(lengths: Array, dimensions: int) -> tuple[Array, Array]:
    """(N, D, R) steps of the momentum and of z, at which leapfrog is exact if the posterior is the expected normal.

    Otherwise its small errors would add up over all consumers, and keep the steps short.
    """
    lengths = lengths.repeat(dimensions, axis=1)  # NumPy is slow to broadcast over so few chains
    return 2 * np.tan(lengths / 2), np.sin(lengths)


def products(left: Array, right: Array) -> Array:
    return np.einsum("ndr,ndr->nr", left, right)


def log_posteriors(consumers: ConsumerState, z: Array) -> Array:
    """(N, R)."""
    return consumers.logs - products(z, z) / 2


def chances_of(gain: Array) -> Array:
    """Of acceptance. A path that diverges is rejected."""
    return np.exp(np.minimum(np.where(np.isfinite(gain), gain, -np.inf), 0.0))


def move_consumers(
    target: Target, state: ChainState, shapes: Proposals, stride: Stride, generator: np.random.Generator
) -> Array:
    """A Hamiltonian path of each. Returns the (N, R) chances of acceptance."""
    population = Population.of(target, state, shapes)
    covariance = shapes.posteriors.covariance
    consumers = state.consumers
    z = population.z_of(consumers)
    kicks, drifts = turning(stride.lengths(z.shape[2], generator), z.shape[1])
    noise = generator.standard_normal(z.shape)
    momentum = shapes.momentum_root @ noise
    energy = products(noise, noise) / 2 - log_posteriors(consumers, z)
    with np.errstate(all="ignore"):
        for leap in range(stride.leaps):
            momentum += kicks * population.slope(consumers, z) * (1.0 if leap else 0.5)
            z += drifts * (covariance @ momentum)
            consumers = population.consumers_at(z)
        momentum += kicks * population.slope(consumers, z) / 2
        chances = chances_of(energy - products(momentum, covariance @ momentum) / 2 + log_posteriors(consumers, z))
    state.consumers = consumers.or_else(generator.random(chances.shape) < chances, state.consumers)
    return chances


def jump_components(target: Target, state: ChainState, shapes: Proposals, generator: np.random.Generator) -> None:
    """A label and an index together. One at a time, neither would cross the gap between two distinct segments."""
    if (n_components := state.shares.shape[1]) == 1:
        return
    labels = (state.labels + generator.integers(1, n_components, state.labels.shape)) % n_components
    here = Population.of(target, state, shapes)
    there = Population(target, members_of(labels, n_components), here.position)
    z = here.z_of(state.consumers)
    rise = by_member(there.members - here.members, state.means)
    new_z = z - shapes.posteriors.covariance @ (shapes.posteriors.resistance[:, :, target.places] @ rise)
    end = there.consumers_at(new_z)
    log_shares = np.log(state.shares + 1e-300)
    gain = log_posteriors(end, new_z) - log_posteriors(state.consumers, z)
    gain += state.of_labels(log_shares, labels) - state.of_labels(log_shares)
    accepted = gain > -generator.exponential(size=gain.shape)
    state.consumers = end.or_else(accepted, state.consumers)
    state.labels = np.where(accepted, labels, state.labels)
