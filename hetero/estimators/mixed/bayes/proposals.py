"""The shapes of the moves, from normal approximations to each consumer's posterior. They are fixed after warm-up.

Moves work on z, a consumer's standardised deviation from their component's mean: index = centre + root z. Its prior is
standard normal, however small or nearly singular the covariance becomes.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from hetero.arrays import Array, definite, transposed
from hetero.estimators.mixed.bayes.kernels import Posteriors
from hetero.estimators.mixed.bayes.state import ChainState, Target, by_member
from hetero.estimators.mixed.bayes.tiles import tiled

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
        indices = state.consumers.indices
        members = state.members
        tastes, slopes = target.bounded(target.unbounded(indices, state.coefficients))
        slopes = np.broadcast_to(slopes, tastes.shape)
        chains, n_terms, count = tastes.shape
        information = np.zeros((count, n_terms, n_terms))
        for chain in range(chains):
            by_taste = target.histories.curvature(np.arange(count), tastes[chain].T)[2]
            if target.curves:
                by_taste *= slopes[chain].T[:, :, None] * slopes[chain].T[:, None]
            information += by_taste
        covariance = np.tensordot(members / chains, np.linalg.inv(state.precisions), ((0, 1), (0, 1)))
        gaps = indices - target.shifts(state.coefficients)[:, target.random] - by_member(members, state.means)
        averages = gaps.mean(axis=0).T, members.mean(axis=0).T, state.scatter.mean(axis=0)
        return cls(information / chains, covariance, *averages)

    def blended(self, later: "Snapshot", share: float) -> "Snapshot":
        return Snapshot(*(old + share * (new - old) for old, new in zip(self, later, strict=True)))


class Velocity(NamedTuple):
    """Of the population's parameters, or a slope in them."""

    coefficients: Array  # (R, Q)
    means: Array  # (R, C, D)
    stretch: Array  # (R, C, D, D) lower triangular. Each root is multiplied by about its exponential
    scales: Array  # (R, D) of the roots' rows. Only those of vague terms move


class Proposals:
    def __init__(self, target: Target, seen: Snapshot) -> None:
        random = target.random
        weights = target.weights / target.weights.sum()
        information = definite(seen.information)  # a nest's likelihood is not concave in its rho
        of_random = information[:, random[:, None], random]
        self.basis = _best_known_first(np.tensordot(weights, seen.covariance, 1), np.tensordot(weights, of_random, 1))
        self._into_basis = np.linalg.inv(self.basis)
        roots = self.roots(seen.covariance)
        resistance = transposed(roots) @ information[:, random]
        precision = np.eye(len(random)) + resistance[:, :, random] @ roots
        covariance = np.linalg.inv(precision)
        covariance = (covariance + transposed(covariance)) / 2
        mean = np.linalg.solve(roots, seen.gaps[:, :, None])[:, :, 0]
        self.posteriors = Posteriors(*(tiled(np.moveaxis(part, 0, -1)) for part in (mean, covariance, resistance)))
        self.momentum_root = tiled(np.moveaxis(np.linalg.cholesky(precision), 0, -1))
        self.known = np.eye(len(random)) - covariance
        """(N, D, D) the share of z's variance that the consumer's choices settle."""

        members = seen.membership.T * target.weights
        on_means = information - transposed(resistance) @ covariance @ resistance  # once z is integrated out
        location_root = _location_root(target, on_means, members)
        self._n_coefficients = target.design.n_coefficients
        self._stretch_spreads = np.tril((_LIGHTNESS * _stretch_information(target, self.known, members)) ** -0.5)

        shares = (members + 1e-9) / (members + 1e-9).sum(axis=1, keepdims=True)
        self.usual_inverses = np.linalg.inv(self.roots(np.tensordot(shares, seen.covariance, 1)))
        """(C, D, D) of the components' roots."""
        self._usual_scatter = seen.scatter
        on_scales = _scale_information(target, on_means[:, random[:, None], random], seen.covariance)
        self._vague = np.flatnonzero((np.diag(on_scales) < _VAGUE) & (target.prior.scatter is None))
        on_scales += np.diag(1 + 2 * target.prior.scatter_rate * seen.scatter)
        scale_root = np.zeros((len(random), len(self._vague)))
        scale_root[self._vague] = _root_of_inverse(_LIGHTNESS * on_scales[np.ix_(self._vague, self._vague)])
        self.sign_sharpness = np.zeros(len(random))
        """(D,) a scale's log odds of being positive, for each unit of it. A path can just follow so steep a change."""
        self.sign_sharpness[self._vague] = 2 / np.linalg.norm(scale_root[self._vague], axis=1)

        self._root = block_diag(location_root, scale_root)
        self.size = self._root.shape[1] + self._stretch_spreads.size
        """Of the population's momentum: for the coefficients, means and scales, then for the stretches' cells."""
        of_rho = self._root[target.rhos]
        self.walls = np.pad(np.vstack([of_rho, -of_rho]), ((0, 0), (0, self._stretch_spreads.size)))
        """(walls, size) how a step moves away from each rho's lower bound, and from its upper one."""

    def scales(self, scatter: Array) -> Array:
        """(R, D) each vague term's scatter root over its usual one, and one for the other terms."""
        scales = np.ones(scatter.shape)
        scales[:, self._vague] = np.sqrt(scatter / self._usual_scatter)[:, self._vague]
        return scales

    def roots(self, covariances: Array) -> Array:
        """Triangular in a basis in which what the data leave vague comes last, and so cannot turn the other axes."""
        return self.basis @ np.linalg.cholesky(self._into_basis @ covariances @ self._into_basis.T)

    def velocity(self, momentum: Array) -> Velocity:
        """From (R, size) standardised values."""
        chains = len(momentum)
        n_components, n_random, _ = self._stretch_spreads.shape
        first_cell = self._root.shape[1]
        steps = momentum[:, :first_cell] @ self._root.T
        coefficients = steps[:, : self._n_coefficients].copy()
        means = steps[:, self._n_coefficients : -n_random].reshape(chains, n_components, n_random).copy()
        cells = momentum[:, first_cell:].reshape(chains, n_components, n_random, n_random)
        return Velocity(coefficients, means, cells * self._stretch_spreads, steps[:, -n_random:])

    def standardised(self, slope: Velocity) -> Array:
        """The transpose of `velocity`."""
        chains = len(slope.means)
        slopes = np.concatenate([slope.coefficients, slope.means.reshape(chains, -1), slope.scales], axis=1)
        of_cells = slope.stretch * self._stretch_spreads
        return np.concatenate([slopes @ self._root, of_cells.reshape(chains, -1)], axis=1)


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
