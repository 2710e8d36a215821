"""The shapes of the moves, from normal approximations to each consumer's posterior. They are fixed after warm-up.

Moves work on z, a consumer's standardised deviation from their component's mean: index = centre + root z. Its prior is
standard normal, however small or nearly singular the covariance becomes.
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, definite, transposed
from hetero.estimators.mixed.bayes.kernels import Posteriors
from hetero.estimators.mixed.bayes.state import ChainState, Target

_UNIFORM_PRECISION = 12.0  # of rho's prior, which keeps its steps short where the choices say nothing
_VAGUE = 500.0  # information about the log of a spread, below which the prior's ridge holds the chains back
_LIGHTNESS = 0.5  # of a covariance's mass. A normal posterior overstates what choices say about it


class Snapshot(NamedTuple):
    """What the shapes are learnt from, averaged over the chains."""

    information: Array  # (N, K, K) of each consumer's likelihood
    covariance: Array  # (N, D, D) of their component
    gaps: Array  # (N, D) from its mean for their demographics
    membership: Array  # (N, C)
    scatter: Array  # (D,)

    @classmethod
    def of(cls, target: Target, state: ChainState) -> "Snapshot":
        shifts = target.shifts(state.coefficients)
        indices = state.consumers.indices
        tastes, slopes = target.tastes(indices, shifts)
        slopes = np.broadcast_to(slopes, tastes.shape)
        everyone = np.arange(len(tastes))
        covariances = np.linalg.inv(state.precisions)
        information = 0.0
        covariance = 0.0
        chains, n_components = state.shares.shape
        for chain in range(chains):
            by_taste = target.histories.curvature(everyone, tastes[:, :, chain])[2]
            information += by_taste * slopes[:, :, None, chain] * slopes[:, None, :, chain] / chains
            covariance += covariances[chain, state.labels[:, chain]] / chains
        gaps = indices - shifts[:, target.random] - state.of_labels(state.means)
        membership = np.eye(n_components)[state.labels]
        averages = gaps.mean(axis=2), membership.mean(axis=1), state.scatter.mean(axis=0)
        return cls(np.asarray(information), np.asarray(covariance), *averages)

    def blended(self, later: "Snapshot", share: float) -> "Snapshot":
        return Snapshot(*(old + share * (new - old) for old, new in zip(self, later, strict=True)))


class Velocity(NamedTuple):
    """Of the population's parameters, or a slope in them."""

    coefficients: Array  # (R, Q)
    means: Array  # (R, C, D)
    stretch: Array  # (R, C, D, D) lower triangular. Each root is multiplied by its exponential
    scales: Array  # (R, D) of the roots' rows. Only those of vague terms move


class Proposals:
    def __init__(self, target: Target, seen: Snapshot) -> None:
        random = target.random
        weights = target.weights / target.weights.sum()
        information = definite(seen.information)  # a nest's likelihood is not concave in its rho
        of_random = information[:, random[:, None], random]
        self._basis = _best_known_first(np.tensordot(weights, seen.covariance, 1), np.tensordot(weights, of_random, 1))
        self._into_basis = np.linalg.inv(self._basis)
        roots = self.roots(seen.covariance)
        resistance = transposed(roots) @ information[:, random]
        precision = np.eye(len(random)) + resistance[:, :, random] @ roots
        covariance = np.linalg.inv(precision)
        covariance = np.ascontiguousarray(covariance + transposed(covariance)) / 2
        mean = np.linalg.solve(roots, seen.gaps[:, :, None])[:, :, 0]
        self.posteriors = Posteriors(np.ascontiguousarray(mean), covariance, np.ascontiguousarray(resistance))
        self.resistance_transposed = np.ascontiguousarray(transposed(resistance))
        self.momentum_root = np.linalg.cholesky(precision)
        self.known = np.eye(len(random)) - covariance
        """(N, D, D) the share of z's variance that the consumer's choices settle."""

        members = seen.membership.T * target.weights
        on_means = information - self.resistance_transposed @ covariance @ resistance  # once z is integrated out
        self.location_root = _location_root(target, on_means, members)
        self._n_coefficients = target.design.n_coefficients
        self._cells = np.tril_indices(len(random))
        on_stretches = _stretch_information(target, self.known, members)[:, *self._cells]
        self._stretch_spreads = 1 / np.sqrt(_LIGHTNESS * on_stretches)

        shares = (members + 1e-9) / (members + 1e-9).sum(axis=1, keepdims=True)
        self.usual_inverses = np.linalg.inv(self.roots(np.tensordot(shares, seen.covariance, 1)))
        """(C, D, D) of the components' roots."""
        self._usual_scatter = seen.scatter
        on_scales = _scale_information(target, on_means[:, random[:, None], random], seen.covariance)
        self._vague = np.flatnonzero((np.diag(on_scales) < _VAGUE) & (target.prior.scatter is None))
        on_scales += np.diag(1 + 2 * target.prior.scatter_rate * seen.scatter)
        self._scale_root = _root_of_inverse(_LIGHTNESS * on_scales[np.ix_(self._vague, self._vague)])
        self.sign_sharpness = np.zeros(len(random))
        """(D,) a scale's log odds of being positive, for each unit of it. A path can just follow so steep a change."""
        self.sign_sharpness[self._vague] = 2 / np.linalg.norm(self._scale_root, axis=1)

        self._ends = np.cumsum([self.location_root.shape[1], self._stretch_spreads.size])
        self.size = self._ends[-1] + len(self._vague)
        """Of the population's momentum: for the coefficients and means, the stretches, and the scales."""
        of_rho = self.location_root[target.rhos]
        self.walls = np.pad(np.vstack([of_rho, -of_rho]), ((0, 0), (0, self.size - self._ends[0])))
        """(walls, size) how a step moves away from each rho's lower bound, and from its upper one."""

    def scales(self, scatter: Array) -> Array:
        """(R, D) each vague term's scatter root over its usual one, and one for the other terms."""
        scales = np.ones(scatter.shape)
        scales[:, self._vague] = np.sqrt(scatter / self._usual_scatter)[:, self._vague]
        return scales

    def roots(self, covariances: Array) -> Array:
        """Triangular in a basis in which what the data leave vague comes last, and so cannot turn the other axes."""
        return self._basis @ np.linalg.cholesky(self._into_basis @ covariances @ self._into_basis.T)

    def velocity(self, momentum: Array) -> Velocity:
        """From (R, size) standardised values."""
        chains = len(momentum)
        n_components = len(self._stretch_spreads)
        of_locations = momentum[:, : self._ends[0]]
        of_cells = momentum[:, self._ends[0] : self._ends[1]]
        of_scales = momentum[:, self._ends[1] :]
        locations = of_locations @ self.location_root.T
        means = locations[:, self._n_coefficients :].reshape(chains, n_components, -1)
        stretch = np.zeros((chains, n_components, *self._basis.shape))
        stretch[:, :, *self._cells] = of_cells.reshape(chains, n_components, -1) * self._stretch_spreads
        scales = np.zeros((chains, len(self._basis)))
        scales[:, self._vague] = of_scales @ self._scale_root.T
        return Velocity(locations[:, : self._n_coefficients], means, stretch, scales)

    def standardised(self, slope: Velocity) -> Array:
        """The transpose of `velocity`."""
        chains = len(slope.means)
        of_locations = np.hstack([slope.coefficients, slope.means.reshape(chains, -1)]) @ self.location_root
        of_cells = slope.stretch[:, :, *self._cells] * self._stretch_spreads
        of_scales = slope.scales[:, self._vague] @ self._scale_root
        return np.hstack([of_locations, of_cells.reshape(chains, -1), of_scales])


def _stretch_information(target: Target, known: Array, members: Array) -> Array:
    """(C, D, D) Fisher's, about each cell of a stretch. In this basis the cells are nearly independent."""
    n_random = known.shape[1]
    diagonals = np.einsum("ndd->nd", known)
    of_choices = np.tensordot(members, diagonals[:, :, None] * diagonals[:, None] + known**2, 1)
    of_prior = target.prior.degrees - n_random + 2 * np.arange(n_random) + 1  # from Bartlett's decomposition
    return of_choices + of_prior * (1 + np.eye(n_random))


def _root_of_inverse(information: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(information)).T


def _scale_information(target: Target, information: Array, covariance: Array) -> Array:
    """(D, D) Fisher's, about the logs of the spreads, from each consumer's (N, D, D) about the means."""
    halfway = information @ covariance
    by_consumer = halfway * transposed(halfway) + information * (covariance @ halfway)
    return np.tensordot(target.weights, by_consumer, 1)


def _best_known_first(covariance: Array, information: Array) -> Array:
    """Directions in which the population is uncorrelated, from the one that choices say most about to the least."""
    root = np.linalg.cholesky(covariance)
    return root @ np.linalg.eigh(root.T @ information @ root)[1][:, ::-1]


def _location_root(target: Target, information: Array, members: Array) -> Array:
    """Of the variance of the Q coefficients and the components' means, from (N, K, K) and (C, N) weights."""
    design = target.design
    random = target.random
    size = design.n_coefficients
    term = design.coefficient_term
    multipliers = design.multipliers
    by_coefficient = information[:, term[:, None], term] * multipliers[:, :, None] * multipliers[:, None]
    total = np.zeros((size + len(members) * len(random),) * 2)
    for number, weights in enumerate(members):
        position = np.arange(size)
        position[random] = size + number * len(random) + np.arange(len(random))
        total[np.ix_(position, position)] += np.tensordot(weights, by_coefficient, 1)
    total[target.rhos, target.rhos] += _UNIFORM_PRECISION
    coefficient = np.append(np.arange(size), np.tile(random, len(members)))
    total += np.diag(target.prior.precision[coefficient] + 1e-4)
    moving = np.isnan(target.fixed[coefficient])
    moving[random] = False  # the components' means stand for these
    root = np.zeros((len(moving), moving.sum()))
    root[moving] = _root_of_inverse(total[np.ix_(moving, moving)])
    return root
