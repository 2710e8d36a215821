"""The moves that need the likelihood: of each consumer, between components, and of the population with them all."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.estimators.mixed.bayes.proposals import Proposals
from hetero.estimators.mixed.bayes.state import ChainState, ConsumerState, Target

_PATH = 1.5  # in the posterior's standard deviations: a quarter of an orbit
_MOST_LEAPS = 8
_ACCEPTED = 0.75
_MOST_BOUNCES = 20


class Stride:
    """The lengths of Hamiltonian steps, one for each consumer or a single one."""

    def __init__(self, count: int) -> None:
        self._logs = np.full((count, 1), np.log(0.4))
        self.leaps = 4

    def lengths(self, chains: int, generator: np.random.Generator) -> Array:
        """(count, 1, R). They vary, so that no path keeps returning to its start and a steep place is left at last."""
        return (np.exp(self._logs) * generator.uniform(0.6, 1.2, (len(self._logs), chains)))[:, None]

    def adapt(self, chances: Array, rate: float) -> None:
        if rate:
            self._logs = np.minimum(self._logs + rate * (chances.mean(axis=1, keepdims=True) - _ACCEPTED), 0.0)
            self.leaps = int(np.clip(np.round(_PATH / np.exp(np.median(self._logs))), 2, _MOST_LEAPS))


class _Place(NamedTuple):
    height: Array  # (count, R) the log density
    slope: Array  # (count, dimensions, R) in standardised coordinates
    consumers: ConsumerState


class _Walls(NamedTuple):
    """A displacement x is allowed where `slack` + `normals` x is nowhere negative."""

    normals: Array  # (walls, dimensions)
    slack: Array  # (walls, R)

    def bounce(self, moved: Array, momentum: Array, lengths: Array) -> None:
        """One step of each chain, in place on (dimensions, R), which is reflected like a ball (Neal, 2011)."""
        for chain, remaining in enumerate(lengths):
            position = moved[:, chain]
            velocity = momentum[:, chain]
            for _ in range(_MOST_BOUNCES):
                speeds = self.normals @ velocity
                distances = np.maximum(self.slack[:, chain] + self.normals @ position, 0.0)
                times = np.where(speeds < 0, distances / -speeds, np.inf)
                wall = times.argmin()
                position += min(times[wall], remaining) * velocity
                if not times[wall] < remaining:
                    break
                remaining -= times[wall]
                normal = self.normals[wall]
                velocity -= 2 * speeds[wall] / (normal @ normal) * normal
            else:
                velocity[:] = np.nan  # which rejects the path


def _products(left: Array, right: Array) -> Array:
    return np.einsum("ndr,ndr->nr", left, right)


def _hamiltonian(
    at: Callable[[Array], _Place],
    start: _Place,
    stride: Stride,
    generator: np.random.Generator,
    walls: _Walls | None = None,
) -> tuple[Array, Array, Array, ConsumerState]:
    """The chance of acceptance, whether it was accepted, and the standardised displacement that was proposed."""
    lengths = stride.lengths(start.height.shape[1], generator)
    momentum = generator.standard_normal(start.slope.shape)
    lengths = lengths.repeat(momentum.shape[1], axis=1)  # NumPy is slow to broadcast over so few chains
    place = start
    moved = np.zeros(momentum.shape)
    energy = _products(momentum, momentum) / 2 - start.height
    with np.errstate(all="ignore"):  # a path that diverges is rejected
        for leap in range(stride.leaps):
            momentum += lengths * place.slope * (1.0 if leap else 0.5)
            if walls is None:
                moved += lengths * momentum
            else:
                walls.bounce(moved[0], momentum[0], lengths[0, 0])
            place = at(moved)
        momentum += lengths * place.slope / 2
        change = energy - _products(momentum, momentum) / 2 + place.height
        chances = np.exp(np.minimum(np.where(np.isfinite(change), change, -np.inf), 0.0))
    return chances, generator.random(chances.shape) < chances, moved, place.consumers


def move_consumers(
    target: Target, state: ChainState, shapes: Proposals, stride: Stride, generator: np.random.Generator
) -> Array:
    """Returns the (N, R) chances of acceptance."""
    shifts = target.shifts(state.coefficients)
    start = state.consumers
    centres = shifts[:, target.places] + state.of_labels(state.means)
    narrowing = shapes.narrowing(state)

    def place(consumers: ConsumerState) -> _Place:
        gaps = consumers.indices - centres
        pull = state.pull(gaps)
        slope = shapes.roots_transposed @ (narrowing * (consumers.gradient[:, target.places] - pull))
        return _Place(consumers.logs - _products(gaps, pull) / 2, slope, consumers)

    def at(moved: Array) -> _Place:
        return place(target.likelihood(start.indices + narrowing * (shapes.roots @ moved), shifts))

    chances, accepted, _, end = _hamiltonian(at, place(start), stride, generator)
    state.consumers = end.or_else(accepted, start)
    return chances


def jump_components(target: Target, state: ChainState, shapes: Proposals, generator: np.random.Generator) -> None:
    """A label and an index together. One at a time, neither would cross the gap between two distinct segments."""
    if (n_components := state.shares.shape[1]) == 1:
        return
    shifts = target.shifts(state.coefficients)
    start = state.consumers
    heights = state.log_heights
    labels = (state.labels + generator.integers(1, n_components, state.labels.shape)) % n_components
    means = state.of_labels(state.means)
    new_means = state.of_labels(state.means, labels)
    end = target.likelihood(start.indices + shapes.follows[:, :, target.random] @ (new_means - means), shifts)

    def height(consumers: ConsumerState, component_means: Array, components: Array) -> Array:
        gaps = consumers.indices - shifts[:, target.places] - component_means
        distance = _products(gaps, state.pull(gaps, components))
        return consumers.logs + state.of_labels(heights, components) - distance / 2

    gain = height(end, new_means, labels) - height(start, means, state.labels)
    accepted = gain > -generator.exponential(size=gain.shape)
    state.consumers = end.or_else(accepted, start)
    state.labels = np.where(accepted, labels, state.labels)


def move_population(
    target: Target, state: ChainState, shapes: Proposals, stride: Stride, generator: np.random.Generator
) -> Array:
    """Shifts the coefficients and every component's means, and stretches the spreads, while the consumers follow.

    The conjugate steps hold the consumers still, and so crawl wherever their choices say little (Yu and Meng, 2011).
    """
    random = target.places
    size = target.design.n_coefficients
    start = state.consumers
    shifts = target.shifts(state.coefficients)
    centres = shifts[:, random] + state.of_labels(state.means)
    pivots = np.where(shapes.is_tied, centres, shapes.pivots + shapes.follows @ target.shifts(state.with_means(random)))
    first_rests = start.indices - pivots
    volumes = target.summed(shapes.powers - 1)  # the Jacobian's slopes, less the normals'

    def at(moved: Array, known: ConsumerState | None = None) -> _Place:
        displacement = shapes.population_root @ moved[0]
        steps = displacement[:size]
        stretches = displacement[size:]
        added = target.shifts(steps.T)
        rests = first_rests * np.exp(shapes.powers * stretches)
        consumers = known or target.likelihood(pivots + shapes.follows @ added + rests, shifts + added)
        gaps = (consumers.indices - centres - added[:, random]) * np.exp(-stretches)
        pull = state.pull(gaps)
        distances = target.summed(gaps * pull)
        pull = pull * np.exp(-stretches)
        by_index = consumers.gradient[:, random] - pull
        by_shift = consumers.gradient.copy()
        by_shift[:, random] = pull
        by_shift += shapes.follows_transposed @ by_index
        by_stretch = target.summed(shapes.powers * by_index * rests) + distances + volumes
        prior, slopes = _log_prior(target, state, steps.T, stretches.T)
        height = target.weights @ consumers.logs + (volumes * stretches - distances / 2).sum(axis=0) + prior
        slope = shapes.population_root.T @ (np.vstack([target.chained(by_shift).T, by_stretch]) + slopes.T)
        return _Place(height[None], slope[None], consumers)

    origin = np.zeros((1, shapes.population_root.shape[1], len(state.shares)))
    walls = _walls_of_rho(target, state, shapes)
    chances, accepted, moved, end = _hamiltonian(at, at(origin, start), stride, generator, walls)
    steps, stretches = np.split((shapes.population_root @ np.where(accepted, moved[0], 0.0)).T, [size], axis=1)
    state.consumers = end.or_else(accepted, start)
    state.means = state.means + steps[:, None, random]
    steps[:, random] = 0.0
    state.coefficients = state.coefficients + steps
    state.precisions = state.precisions * np.exp(-stretches[:, None, None, :] - stretches[:, None, :, None])
    if target.prior.scatter is None:
        state.scatter = state.scatter * np.exp(2 * stretches)
    return chances


def _walls_of_rho(target: Target, state: ChainState, shapes: Proposals) -> _Walls | None:
    if not len(target.rhos):
        return None
    normals = shapes.population_root[target.rhos]
    rho = state.coefficients[:, target.rhos].T
    least, most = target.rho_ranges.T[:, :, None]
    return _Walls(np.vstack([normals, -normals]), np.vstack([rho - least, most - rho]))


def _log_prior(target: Target, state: ChainState, steps: Array, stretches: Array) -> tuple[Array, Array]:
    """(R,) after the move, with its Jacobian, and the (R, Q + D) slopes. An estimated scatter stretches too."""
    prior = target.prior
    random = target.places
    n_components = state.shares.shape[1]
    others = state.coefficients + steps
    means = state.means + steps[:, None, random]
    others[:, random] = 0.0
    shrunk = means * np.exp(-stretches)[:, None]
    pull = prior.anchor * (state.precisions @ shrunk[..., None])[..., 0]
    value = -(others**2 @ prior.precision + (means**2 * prior.precision[random] + shrunk * pull).sum(axis=(1, 2))) / 2
    by_step = -others * prior.precision
    by_step[:, random] = -(means * prior.precision[random] + pull * np.exp(-stretches)[:, None]).sum(axis=1)
    if prior.scatter is None:
        power = 1.0
        growing = prior.scatter_rate * state.scatter * np.exp(2 * stretches)
        falling = np.zeros(1)
    else:
        power = -n_components * prior.degrees
        growing = np.zeros(1)
        falling = state.scatter * np.einsum("rcdd->rd", state.precisions) * np.exp(-2 * stretches) / 2
    power -= n_components * (prior.anchor > 0)
    value += (power * stretches - growing - falling).sum(axis=1)
    return value, np.hstack([by_step, power - 2 * growing + 2 * falling + (shrunk * pull).sum(axis=1)])
