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

import numpy as np
from scipy.special import expit, log_expit

from hetero.arrays import Array, transposed
from hetero.estimators.mixed.bayes import kernels
from hetero.estimators.mixed.bayes.moves import (
    Population,
    Position,
    Stride,
    chances_of,
    draw_momentum,
    kinetic_energy,
    log_posteriors,
    singles,
    turning,
)
from hetero.estimators.mixed.bayes.proposals import Proposals, Velocity
from hetero.estimators.mixed.bayes.state import ChainState, ConsumerState, Target
from hetero.estimators.mixed.bayes.tiles import empty, tiled

_MOST_BOUNCES = 20


class _Path:
    """Where the chains are on it. Labels stay as they are, and so does the scatter of the unscaled roots."""

    def __init__(self, target: Target, shapes: Proposals, state: ChainState, start: Position) -> None:
        self._target = target
        self._shapes = shapes
        self.population = Population(target, state.members, start)
        self.z = self.population.z_of(state.consumers)
        self.scatter = state.scatter / start.scales**2
        chains, n_components, n_random = start.means.shape
        # Of a root's diagonal in the prior, under the measure that a stretch preserves.
        self._powers = n_random - 1 - 2 * np.arange(n_random) - target.prior.degrees - (target.prior.anchor > 0)
        self._known = np.tensordot(self.population.members * target.weights, shapes.known, 1)

        # What multiplies the consumers' factors in the population's forces. All are (R, rows, T, W).
        traits = tiled(target.design.traits.T * target.weights).swapaxes(0, 1)
        self._weights = traits[0].copy()
        members = self.population.roster.members.transpose(1, 2, 0, 3) * self._weights
        n_tiles = members.shape[2]
        self._usual_z = empty(chains, n_components * n_random, n_tiles)
        usual_z = self._usual_z.reshape(chains, n_components, n_random, n_tiles, -1)
        np.multiply(members[:, :, None], shapes.posteriors.mean.transpose(1, 0, 2), out=usual_z)
        self._members_and_traits = empty(chains, n_components + len(traits), n_tiles)
        self._members_and_traits[:, :n_components] = members
        self._members_and_traits[:, n_components:] = traits
        rows = (2 * n_random, n_components * n_random, n_random, target.design.n_terms)
        self._factors = kernels.Factors(*(empty(chains, count, n_tiles) for count in rows))

    def slack(self) -> Array:
        """(R, walls) in the order of `Proposals.walls`."""
        rho = self.population.position.coefficients[:, self._target.rhos]
        least, most = self._target.rho_ranges.T
        return np.hstack([rho - least, most - rho])

    def height(self, consumers: ConsumerState) -> Array:
        """(R,) the log posterior, with the roots under the measure that a stretch preserves."""
        target = self._target
        prior = target.prior
        coefficients, means, _, inverses, scales = self.population.position
        squares = (inverses**2 * self.scatter[:, None, None]).sum(axis=(1, 2, 3))
        squares += prior.anchor * ((inverses @ means[..., None]) ** 2).sum(axis=(1, 2, 3))
        squares += (means**2 @ prior.precision[target.random]).sum(axis=1) + coefficients**2 @ prior.precision
        squares += 2 * prior.scatter_rate * (self.scatter * scales**2).sum(axis=1)  # a scatter's root is normal
        diagonals = np.einsum("rcde,ed->rcd", inverses, self._shapes.basis)  # of the inverse triangular roots
        of_powers = -(np.log(diagonals) @ self._powers).sum(axis=1)
        of_signs = log_expit(scales * self._shapes.sign_sharpness).sum(axis=1)
        return log_posteriors(consumers, self.z) @ target.weights + of_powers + of_signs - squares / 2

    def _prior_slopes(self) -> Velocity:
        """Of all in `height` but the consumers."""
        prior = self._target.prior
        sharpness = self._shapes.sign_sharpness
        coefficients, means, _, inverses, scales = self.population.position
        by_stretch = (inverses * self.scatter[:, None, None]) @ transposed(inverses) + np.diag(self._powers)
        by_mean = -prior.precision[self._target.places] * means
        if prior.anchor:  # with which no scale moves
            standardised = inverses @ means[..., None]
            by_stretch += prior.anchor * standardised * transposed(standardised)
            by_mean -= prior.anchor * (transposed(inverses) @ standardised)[..., 0]
        by_scale = sharpness * expit(-scales * sharpness) - 2 * prior.scatter_rate * self.scatter * scales
        return Velocity(-prior.precision * coefficients, by_mean, by_stretch, by_scale)

    def _sum_products(self, left: Array, right: Array) -> Array:
        first, *others = self._target.blocks.run(kernels.sum_products, left, right)
        return sum(others, first)

    def kick(self, gradient: Array, own_kicks: Array, own_momentum: Array) -> Array:
        """Adds to the consumers' momentum. Returns the (R, size) force on the population's standardised one."""
        target = self._target
        design = target.design
        shapes = self._shapes
        population = self.population
        factors = self._factors
        shape = population.roots.shape
        _, n_components, n_random, _ = shape
        slopes = population.kick(self.z, gradient, own_kicks, own_momentum)
        target.blocks.run(
            kernels.fill_factors, population.roster, shapes.posteriors, self._weights, self.z, gradient, slopes, factors
        )

        # The slopes in the roots at fixed z, and those in a stretch through the flow of z.
        of_z = transposed(self._sum_products(factors.of_z, factors.z).reshape(*shape[:3], -1))
        at_fixed_z = of_z[:, :, :n_random]
        by_flow = of_z[:, :, n_random:] + self._sum_products(factors.pull, self._usual_z).reshape(shape) - self._known
        by_root = at_fixed_z + transposed(shapes.usual_inverses) @ by_flow
        by_taste = self._sum_products(factors.by_taste, self._members_and_traits)

        of_prior = self._prior_slopes()
        total = Velocity(
            of_prior.coefficients + by_taste[:, n_components + design.coefficient_trait, design.coefficient_term],
            of_prior.means + by_taste[:, :n_components, target.places],
            of_prior.stretch + transposed(population.roots) @ at_fixed_z + by_flow,
            of_prior.scales + np.einsum("rcde,rcde->rd", by_root, population.position.unscaled),
        )
        return shapes.standardised(total)

    def drift(self, step: Velocity, own_drifts: Array, own_momentum: Array) -> Array:
        """Moves everyone. Returns the (R,) gain in log volume."""
        shapes = self._shapes
        population = self.population
        before = population.position
        after = Position(
            before.coefficients + step.coefficients,
            before.means + step.means,
            before.unscaled @ kernels.cayley(step.stretch),
            kernels.cayley(-step.stretch) @ before.inverses,
            before.scales + step.scales,
        )
        # A scale's step carries the consumers as a stretch would. Taken halfway, it is the same on the way back.
        halfway = (before.unscaled + after.unscaled) / 2
        stretch = step.stretch + shapes.usual_inverses @ (step.scales[:, None, :, None] * halfway)
        self._target.blocks.run(
            kernels.carry,
            population.roster,
            shapes.posteriors,
            step.coefficients,
            step.means,
            singles(stretch),
            singles(transposed(stretch)),
            own_drifts,
            own_momentum,
            self.z,
        )
        population.move_to(after)
        return -np.einsum("rcde,rcde->r", self._known, stretch)


def move_jointly(
    target: Target,
    state: ChainState,
    shapes: Proposals,
    stride: Stride,
    paces: Array,
    generator: np.random.Generator,
) -> Array:
    """Returns the (R, 1) chances of acceptance. Consumers whose posteriors are steep go at (N,) slower `paces`."""
    scales = shapes.scales(state.scatter)
    is_negative = generator.random(scales.shape) < expit(-scales * shapes.sign_sharpness) * (shapes.sign_sharpness > 0)
    start = Position.of(state, shapes, np.where(is_negative, -scales, scales))
    path = _Path(target, shapes, state, start)
    chains = len(scales)
    lengths = stride.lengths(chains, generator)
    own_kicks, own_drifts = turning(lengths * paces)
    lengths = lengths[:, 0]
    own_momentum, own_kinetic = draw_momentum(target, shapes, path.z, generator)
    momentum = generator.standard_normal((chains, shapes.size))
    gain = own_kinetic @ target.weights + (momentum**2).sum(axis=1) / 2 - path.height(state.consumers)
    with np.errstate(all="ignore"):
        momentum += lengths / 2 * path.kick(state.consumers.gradient, own_kicks / 2, own_momentum)
        for leap in range(stride.leaps):
            if leap > 0:
                momentum += lengths * path.kick(path.population.gradient_at(path.z), own_kicks, own_momentum)
            if len(target.rhos):
                step = _within_walls(shapes.walls, path.slack(), momentum, lengths)
            else:
                step = lengths * momentum
            gain += path.drift(shapes.velocity(step), own_drifts, own_momentum)
        consumers = path.population.consumers_at(path.z)
        momentum += lengths / 2 * path.kick(consumers.gradient, own_kicks / 2, own_momentum)
        kinetic = kinetic_energy(target, shapes, own_momentum) @ target.weights + (momentum**2).sum(axis=1) / 2
        chances = chances_of(gain + path.height(consumers) - kinetic)
    accepted = generator.random(chains) < chances

    pairs = zip(path.population.position, start, strict=True)
    end = Position(*(np.where(accepted, new.T, old.T).T for new, old in pairs))
    inverses = end.inverses / end.scales[:, None, None]
    state.precisions = transposed(inverses) @ inverses
    state.scatter = path.scatter * end.scales**2
    state.means = end.means
    state.coefficients = end.coefficients
    state.consumers = consumers.or_else(accepted[:, None], state.consumers)
    return chances[:, None]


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
