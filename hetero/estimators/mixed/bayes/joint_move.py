"""One Hamiltonian path of the whole population and all its consumers.

The conjugate steps hold the consumers still, and so crawl wherever their choices say little. Steps that hold z still
crawl wherever they say much. Here, as a mean or a covariance moves, each consumer is carried along as their posterior
would be if it were normal, and has a momentum of their own besides. With C for that posterior's covariance, a stretch B
of the root and a rise v of the tastes move z at the rate

    C (momentum + B z + B' mean - resistance v) - B z.

That flow is linear, so it is integrated exactly, and changes the log of volumes at the rate -trace((I - C) B). Forces
are slopes along the flow, of the log posterior plus that log volume. So energy is conserved, whatever C is.

The prior lets a vague spread shrink freely together with its scatter, along a ridge too narrow for a stretch to follow.
So that row of the root has a scale of its own, which may pass through zero. The moves' shapes suit a positive
one, so the sign, which means nothing, is given a distribution that is negative only near zero.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from hetero.arrays import Array, transposed
from hetero.estimators.mixed.bayes import kernels
from hetero.estimators.mixed.bayes.moves import (
    Population,
    Position,
    Stride,
    by_member,
    chains_last,
    chances_of,
    log_posteriors,
    products,
    turning,
)
from hetero.estimators.mixed.bayes.prior import Prior
from hetero.estimators.mixed.bayes.proposals import Proposals, Velocity
from hetero.estimators.mixed.bayes.state import ChainState, ConsumerState, Target

_MOST_BOUNCES = 20


class _Place(NamedTuple):
    population: Population
    z: Array
    consumers: ConsumerState


class _Path:
    """Labels stay as they are, and so does the scatter of the unscaled roots."""

    def __init__(self, target: Target, shapes: Proposals, start: Population, scatter: Array) -> None:
        self._target = target
        self._shapes = shapes
        self._members = start.members
        self._weighted_members = start.members.transpose(2, 1, 0) * target.weights  # (R, C, N)
        self._known = np.tensordot(self._weighted_members, shapes.known, 1)
        self.scatter = scatter / start.position.scales**2
        n_random = len(target.random)
        # Of a root's diagonal in the prior, under the measure that a stretch preserves.
        self._powers = n_random - 1 - 2 * np.arange(n_random) - target.prior.degrees - (target.prior.anchor > 0)

    def slack(self, place: _Place) -> Array:
        """(R, walls) in the order of `Proposals.walls`."""
        rho = place.population.position.coefficients[:, self._target.rhos]
        least, most = self._target.rho_ranges.T
        return np.hstack([rho - least, most - rho])

    def height(self, place: _Place) -> Array:
        """(R,) the log posterior, but for the prior's powers."""
        target = self._target
        position = place.population.position
        of_prior = _log_prior(target.prior, target.random, position, self.scatter)[0]
        of_signs = log_expit(position.scales * self._shapes.sign_sharpness).sum(axis=1)
        return of_prior + of_signs + target.weights @ log_posteriors(place.consumers, place.z)

    def forces(self, place: _Place) -> tuple[Array, Array]:
        """(R, size) on the population's standardised momentum, and (N, D, R) on the consumers'."""
        target = self._target
        posteriors = self._shapes.posteriors
        population, z, consumers = place
        position = population.position
        slope = population.slope(consumers, z)
        pull = posteriors.covariance @ slope
        by_taste = consumers.gradient - self._shapes.resistance_transposed @ pull

        # The slopes in the roots at fixed z, and those in a stretch through the flow of z.
        sums = np.zeros((2, *position.unscaled.shape[1:], z.shape[2]))
        gradient = np.ascontiguousarray(consumers.gradient[:, target.places])
        kernels.add_slopes_in_roots(target.weights, self._members, posteriors.mean, z, gradient, slope, pull, sums)
        at_fixed_z, by_flow = np.ascontiguousarray(sums.transpose(0, 4, 1, 2, 3))
        by_flow -= self._known
        by_root = at_fixed_z + transposed(self._shapes.usual_inverses) @ by_flow

        of_prior = _log_prior(target.prior, target.random, position, self.scatter)[1]
        of_signs = self._shapes.sign_sharpness * expit(-position.scales * self._shapes.sign_sharpness)
        total = Velocity(
            of_prior.coefficients + target.chained(by_taste),
            of_prior.means + self._weighted_members @ by_taste[:, target.places].transpose(2, 0, 1),
            of_prior.stretch + np.diag(self._powers) + transposed(population.roots) @ at_fixed_z + by_flow,
            of_prior.scales + of_signs + np.einsum("rcde,rcde->rd", by_root, position.unscaled),
        )
        return self._shapes.standardised(total), slope

    def moved(self, place: _Place, step: Velocity, push: Array) -> tuple[_Place, Array]:
        """And the (R,) gain in log volume and in the prior's powers. `push` is the consumers' own part of the step."""
        target = self._target
        shapes = self._shapes
        position = place.population.position
        unscaled = position.unscaled @ _exponential(step.stretch)
        # A scale's step carries the consumers as a stretch would. Taken halfway, it is the same on the way back.
        halfway = (position.unscaled + unscaled) / 2
        stretch = step.stretch + shapes.usual_inverses @ (step.scales[:, None, :, None] * halfway)
        rise = target.shifts(step.coefficients)
        rise[:, target.places] += by_member(self._members, step.means)
        z = kernels.carried(shapes.posteriors, self._members, chains_last(stretch), rise, push, place.z)

        coefficients = position.coefficients + step.coefficients
        position = Position(coefficients, position.means + step.means, unscaled, position.scales + step.scales)
        population = Population(target, self._members, position)
        gain = np.einsum("rcdd,d->r", step.stretch, self._powers) - np.einsum("rcde,rcde->r", self._known, stretch)
        return _Place(population, z, population.consumers_at(z)), gain


def _exponential(matrices: Array) -> Array:
    """By its series, which is much quicker than SciPy's for small steps. NaN for one that is too long for that."""
    term = matrices
    total = np.eye(matrices.shape[-1]) + term
    for order in range(2, kernels.MOST_TERMS + 1):
        term = term @ matrices / order
        total += term
        if not (np.abs(term) > kernels.NEGLIGIBLE**2).any():
            break
    return np.where(np.abs(term) > kernels.NEGLIGIBLE, np.nan, total)


def move_jointly(
    target: Target,
    state: ChainState,
    shapes: Proposals,
    stride: Stride,
    paces: Array,
    generator: np.random.Generator,
) -> Array:
    """Returns the (1, R) chances of acceptance. Consumers whose posteriors are steep go at (N, 1, 1) slower `paces`."""
    scales = shapes.scales(state.scatter)
    is_negative = generator.random(scales.shape) < expit(-scales * shapes.sign_sharpness) * (shapes.sign_sharpness > 0)
    start = Population.of(target, state, shapes, np.where(is_negative, -scales, scales))
    path = _Path(target, shapes, start, state.scatter)
    place = _Place(start, start.z_of(state.consumers), state.consumers)
    _, n_random, chains = place.z.shape
    lengths = stride.lengths(chains, generator)
    own_kicks, own_drifts = turning(lengths * paces, n_random)
    lengths = lengths[0].T
    noise = generator.standard_normal(place.z.shape)
    own_momentum = shapes.momentum_root @ noise
    momentum = generator.standard_normal((chains, shapes.size))
    gain = (target.weights @ products(noise, noise) + (momentum**2).sum(axis=1)) / 2 - path.height(place)
    with np.errstate(all="ignore"):
        for leap in range(stride.leaps + 1):
            force, own_force = path.forces(place)
            share = 1.0 if 0 < leap < stride.leaps else 0.5
            momentum += share * lengths * force
            own_force *= own_kicks
            own_momentum += share * own_force
            if leap < stride.leaps:
                step = shapes.velocity(_within_walls(shapes.walls, path.slack(place), momentum, lengths))
                place, growth = path.moved(place, step, own_drifts * own_momentum)
                gain += growth
        own_kinetic = target.weights @ products(own_momentum, shapes.posteriors.covariance @ own_momentum)
        chances = chances_of(gain + path.height(place) - (own_kinetic + (momentum**2).sum(axis=1)) / 2)
    accepted = generator.random(chains) < chances

    pairs = zip(place.population.position, start.position, strict=True)
    end = Position(*(np.where(accepted, new.T, old.T).T for new, old in pairs))
    inverses = np.linalg.inv(end.unscaled) / end.scales[:, None, None]
    state.precisions = transposed(inverses) @ inverses
    state.scatter = path.scatter * end.scales**2
    state.means = end.means
    state.coefficients = end.coefficients
    state.consumers = place.consumers.or_else(accepted[None], state.consumers)
    return chances[None]


def _within_walls(walls: Array, slack: Array, momentum: Array, lengths: Array) -> Array:
    """(R, size) one step, at whose end the (R, walls) `slack` + `walls` x is nowhere negative.

    At a wall the `momentum` is reflected in place, like a ball's (Neal, 2011).
    """
    steps = lengths * momentum
    for chain in np.flatnonzero((slack + steps @ walls.T < 0).any(axis=1)):
        step = steps[chain]
        step[:] = 0.0
        velocity = momentum[chain]
        remaining = lengths[chain, 0]
        for _ in range(_MOST_BOUNCES):
            speeds = walls @ velocity
            times = np.where(speeds < 0, np.maximum(slack[chain] + walls @ step, 0.0) / -speeds, np.inf)
            wall = times.argmin()
            step += min(times[wall], remaining) * velocity
            if not times[wall] < remaining:
                break
            remaining -= times[wall]
            velocity -= 2 * speeds[wall] / (walls[wall] @ walls[wall]) * walls[wall]
        else:
            velocity[:] = np.nan  # which rejects the path
    return steps


def _inverses(roots: Array) -> Array:
    """NaN for a root that a wild path has made singular, which rejects that path alone."""
    try:
        return np.linalg.inv(roots)
    except np.linalg.LinAlgError:
        is_regular = np.isfinite(np.linalg.slogdet(roots)[1])[..., None, None]
        return np.where(is_regular, np.linalg.inv(np.where(is_regular, roots, np.eye(roots.shape[-1]))), np.nan)


def _log_prior(prior: Prior, random: Array, position: Position, scatter: Array) -> tuple[Array, Velocity]:
    """(R,) but for its powers of the roots' diagonals, and its slopes. The root of an estimated scatter is normal."""
    coefficients, means, unscaled, scales = position
    inverses = _inverses(unscaled)
    by_stretch = (inverses * scatter[:, None, None]) @ transposed(inverses)
    value = -np.einsum("rcdd->r", by_stretch) / 2 - prior.scatter_rate * (scatter * scales**2).sum(axis=1)

    standardised = inverses @ means[..., None]  # with an anchor, no scale moves
    value -= prior.anchor * (standardised**2).sum(axis=(1, 2, 3)) / 2
    by_stretch += prior.anchor * standardised * transposed(standardised)
    by_mean = -prior.precision[random] * means - prior.anchor * (transposed(inverses) @ standardised)[..., 0]
    value -= ((means**2 @ prior.precision[random]).sum(axis=1) + coefficients**2 @ prior.precision) / 2
    by_scale = -2 * prior.scatter_rate * scatter * scales
    return value, Velocity(-coefficients * prior.precision, by_mean, by_stretch, by_scale)
