"""The moves of single consumers, within their component and between components, and what the joint move shares."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, transposed
from hetero.estimators.mixed.bayes import kernels
from hetero.estimators.mixed.bayes.proposals import Proposals
from hetero.estimators.mixed.bayes.state import (
    ChainState,
    ConsumerState,
    Target,
    by_member,
    members_of,
    times_by_member,
)
from hetero.estimators.mixed.bayes.tiles import empty, tiled, untiled

_ACCEPTED = 0.78
_CAREFUL, _SHORT = 0.12, 0.3  # the share of paths that take short steps, and their relative length


class Stride:
    """The lengths of Hamiltonian steps, one for each consumer or a single one."""

    def __init__(self, count: int, path: float, most_leaps: int) -> None:
        """`path` is in the posterior's standard deviations."""
        self._logs = np.full(count, np.log(0.4))
        self._path = path
        self._most_leaps = most_leaps
        self.leaps = 4

    @property
    def paces(self) -> Array:
        """(count,) the lengths over the usual one, and at most one."""
        return np.exp(np.minimum(self._logs - np.median(self._logs), 0.0))

    def lengths(self, chains: int, generator: np.random.Generator) -> Array:
        """(R, 1, count). They vary, so that no path keeps returning to its start and a steep place is left at last."""
        shape = (chains, 1, len(self._logs))
        factors = generator.uniform(0.7, 1.2, shape) * np.where(generator.random(shape) < _CAREFUL, _SHORT, 1.0)
        return np.exp(self._logs) * factors

    def adapt(self, chances: Array, rate: float) -> None:
        if rate:
            self._logs = np.minimum(self._logs + rate * (chances.mean(axis=0) - _ACCEPTED), 0.0)
            self.leaps = int(np.clip(np.round(self._path / np.exp(np.median(self._logs))), 2, self._most_leaps))


class Position(NamedTuple):
    """A covariance's root is `unscaled`, with each row multiplied by its scale."""

    coefficients: Array  # (R, Q)
    means: Array  # (R, C, D)
    unscaled: Array  # (R, C, D, D)
    inverses: Array  # of those
    scales: Array  # (R, D)

    @classmethod
    def of(cls, state: ChainState, shapes: Proposals, scales: Array) -> "Position":
        unscaled = shapes.roots(np.linalg.inv(state.precisions * scales[:, None, :, None] * scales[:, None, None]))
        coefficients = np.ascontiguousarray(state.coefficients)  # another layout would compile the kernels again
        return cls(coefficients, np.ascontiguousarray(state.means), unscaled, np.linalg.inv(unscaled), scales)


class Population:
    """The chains' populations with given labels, as maps between z, in tiles, and the consumers' indices."""

    def __init__(self, target: Target, members: Array, position: Position) -> None:
        self._target = target
        self.members = members
        self.roster = target.roster(members)
        n_tiles = len(self.roster.members)
        self._tastes = empty(n_tiles, len(members), target.design.n_terms)
        self._slopes = empty(n_tiles, len(members), len(target.random))
        self.move_to(position)

    def move_to(self, position: Position) -> None:
        self.position = position
        self.roots = position.scales[:, None, :, None] * position.unscaled

    def _centres(self) -> Array:
        shifts = self._target.shifts(self.position.coefficients)
        return shifts[:, self._target.places] + by_member(self.members, self.position.means)

    def z_of(self, consumers: ConsumerState) -> Array:
        inverses = self.position.inverses / self.position.scales[:, None, None]
        return tiled(times_by_member(self.members, inverses, consumers.indices - self._centres()))

    def consumers_at(self, z: Array) -> ConsumerState:
        target = self._target
        indices = self._centres() + times_by_member(self.members, self.roots, untiled(z, len(target.weights)))
        return target.likelihood(target.unbounded(indices, self.position.coefficients))

    def gradient_at(self, z: Array) -> Array:
        """A quicker and rougher way to that of `consumers_at`, for the inner steps of a path."""
        coefficients = self.position.coefficients
        roots = singles(self.roots)
        self._target.blocks.run(kernels.place, self.roster, coefficients, self.position.means, roots, z, self._tastes)
        return self._target.gradient(self._tastes)

    def kick(self, z: Array, gradient: Array, kicks: Array, momentum: Array) -> Array:
        """Adds to the consumers' `momentum`. Returns the slopes of their log posteriors in z."""
        roots = singles(transposed(self.roots))
        self._target.blocks.run(kernels.kick, self.roster, roots, z, gradient, kicks, momentum, self._slopes)
        return self._slopes


def singles(matrices: Array) -> Array:
    return matrices.astype(np.float32, order="C")


def turning(lengths: Array) -> tuple[Array, Array]:
    """Steps of the momentum and of z, at which leapfrog is exact if the posterior is the expected normal.

    Otherwise its small errors would add up over all consumers, and keep the steps short.
    """
    return tiled(2 * np.tan(lengths / 2)), tiled(np.sin(lengths))


def _half_products(left: Array, right: Array, count: int) -> Array:
    """(R, N) from tiles."""
    return untiled(np.einsum("trdw,trdw->trw", left, right), count) / 2


def log_posteriors(consumers: ConsumerState, z: Array) -> Array:
    """(R, N)."""
    return consumers.logs - _half_products(z, z, consumers.logs.shape[1])


def draw_momentum(target: Target, shapes: Proposals, z: Array, generator: np.random.Generator) -> tuple[Array, Array]:
    """The consumers', and its (R, N) kinetic energy."""
    noise = generator.standard_normal(z.shape, dtype=np.float32)
    return target.times(shapes.momentum_root, noise), _half_products(noise, noise, len(target.weights))


def kinetic_energy(target: Target, shapes: Proposals, momentum: Array) -> Array:
    return _half_products(momentum, target.times(shapes.posteriors.covariance, momentum), len(target.weights))


def chances_of(gain: Array) -> Array:
    """Of acceptance. A path that diverges is rejected."""
    return np.exp(np.minimum(np.where(np.isfinite(gain), gain, -np.inf), 0.0))


def move_consumers(
    target: Target, state: ChainState, shapes: Proposals, stride: Stride, generator: np.random.Generator
) -> Array:
    """A Hamiltonian path of each. Returns the (R, N) chances of acceptance."""
    population = Population(target, state.members, Position.of(state, shapes, shapes.scales(state.scatter)))
    z = population.z_of(state.consumers)
    kicks, drifts = turning(stride.lengths(len(state.shares), generator))
    momentum, kinetic = draw_momentum(target, shapes, z, generator)
    energy = kinetic - log_posteriors(state.consumers, z)
    with np.errstate(all="ignore"):
        population.kick(z, state.consumers.gradient, kicks / 2, momentum)
        z += drifts * target.times(shapes.posteriors.covariance, momentum)
        for _ in range(stride.leaps - 1):
            population.kick(z, population.gradient_at(z), kicks, momentum)
            z += drifts * target.times(shapes.posteriors.covariance, momentum)
        consumers = population.consumers_at(z)
        population.kick(z, consumers.gradient, kicks / 2, momentum)
        chances = chances_of(energy - kinetic_energy(target, shapes, momentum) + log_posteriors(consumers, z))
    state.consumers = consumers.or_else(generator.random(chances.shape) < chances, state.consumers)
    return chances


def jump_components(target: Target, state: ChainState, shapes: Proposals, generator: np.random.Generator) -> None:
    """A label and an index together. One at a time, neither would cross the gap between two distinct segments."""
    if (n_components := state.shares.shape[1]) == 1:
        return
    labels = (state.labels + generator.integers(1, n_components, state.labels.shape)) % n_components
    here = Population(target, state.members, Position.of(state, shapes, shapes.scales(state.scatter)))
    there = Population(target, members_of(labels, n_components), here.position)
    z = here.z_of(state.consumers)
    switch = there.members - here.members
    rise = np.zeros((len(labels), target.design.n_terms, labels.shape[1]))
    rise[:, target.places] = by_member(switch, state.means)
    new_z = z - target.times(shapes.posteriors.covariance, target.times(shapes.posteriors.resistance, tiled(rise)))
    end = there.consumers_at(new_z)
    gain = log_posteriors(end, new_z) - log_posteriors(state.consumers, z)
    gain += np.einsum("rc,rcn->rn", np.log(state.shares + 1e-300), switch)
    accepted = gain > -generator.exponential(size=gain.shape)
    state.consumers = end.or_else(accepted, state.consumers)
    state.labels = np.where(accepted, labels, state.labels)
