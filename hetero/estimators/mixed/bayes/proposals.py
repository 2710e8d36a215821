"""The shapes of the moves, from normal approximations to each consumer's posterior. They are fixed after warm-up."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, definite, transposed
from hetero.estimators.mixed.bayes.state import ChainState, Target

_UNIFORM_PRECISION = 12.0  # of rho's prior, which keeps its steps short where the choices say nothing
_VAGUE, _TIED = 0.7, 0.85  # the population's share in the precision of a consumer's posterior


class Snapshot(NamedTuple):
    """What the shapes are learnt from, averaged over the chains. No part depends on the components' labels."""

    information: Array  # (N, K, K) of each consumer's likelihood
    precision: Array  # (N, D, D) of their component
    indices: Array  # (N, D)
    centres: Array  # (N, D) their component's mean for their demographics
    shifts: Array  # (N, K) the population's

    @classmethod
    def of(cls, target: Target, state: ChainState) -> "Snapshot":
        shifts = target.shifts(state.coefficients)
        indices = state.consumers.indices
        tastes, slopes = target.tastes(indices, shifts)
        slopes = np.broadcast_to(slopes, tastes.shape)
        everyone = np.arange(len(tastes))
        information = 0.0
        precision = 0.0
        chains = tastes.shape[2]
        for chain in range(chains):
            by_taste = target.histories.curvature(everyone, tastes[:, :, chain])[2]
            information += by_taste * slopes[:, :, None, chain] * slopes[:, None, :, chain] / chains
            precision += state.precisions[chain, state.labels[:, chain]] / chains
        centres = shifts[:, target.random] + state.of_labels(state.means)
        overall = target.shifts(state.with_means(target.random))
        return cls(np.asarray(information), np.asarray(precision), indices.mean(2), centres.mean(2), overall.mean(2))

    def blended(self, later: "Snapshot", share: float) -> "Snapshot":
        return Snapshot(*(old + share * (new - old) for old, new in zip(self, later, strict=True)))


class Proposals:
    """When the population moves, each consumer follows as far as their own choices let them (partial non-centring).

    Their index is `pivots` + `follows` (the shifts of all terms) + a rest that grows with the spread to the `powers`.
    """

    def __init__(self, target: Target, seen: Snapshot, chains: int) -> None:
        random = target.random
        covariance = np.linalg.inv(definite(seen.information[:, random[:, None], random] + seen.precision))
        self.roots = np.linalg.cholesky((covariance + transposed(covariance)) / 2)
        self.roots_transposed = np.ascontiguousarray(transposed(self.roots))
        self.follows = -covariance @ seen.information[:, random]
        self.follows[:, :, random] = covariance @ seen.precision
        powers = np.einsum("ndd->nd", self.follows[:, :, random]).clip(0, 1)
        self.vague = np.flatnonzero(np.average(powers, axis=0, weights=target.weights) > _VAGUE)
        """The terms whose tastes the population says far more about than a consumer's own choices do."""
        self.information = np.einsum("nkk->nk", seen.information)[:, random] * target.weights[:, None]
        # Near a spread of zero, a consumer who lagged ever so little behind the population would hold it back.
        self.is_tied = (powers > _TIED)[:, :, None]
        self.follows = np.where(self.is_tied, np.eye(target.design.n_terms)[random], self.follows)
        self.follows_transposed = np.ascontiguousarray(transposed(self.follows))
        self.powers = np.where(self.is_tied, 1.0, powers[:, :, None]).repeat(chains, axis=2)
        self._precisions = np.einsum("ndd->nd", seen.precision)[:, :, None]
        # A wider population shrinks a posterior mean less, which a pivot beyond the centre imitates.
        self.pivots = (2 * seen.centres - seen.indices)[:, :, None] - self.follows @ seen.shifts[:, :, None]
        information = self._information(target, seen, covariance)
        moving = np.pad(np.isnan(target.fixed), (0, len(random)), constant_values=True)
        self.population_root = np.zeros((len(moving), moving.sum()))
        information = definite(information[np.ix_(moving, moving)])  # a nest's likelihood is not concave in its rho
        self.population_root[moving] = np.linalg.inv(np.linalg.cholesky(information)).T

    def narrowing(self, state: ChainState) -> Array:
        """(N, D, R) each posterior's spread under the chains' present precisions, over that behind `roots`.

        Without it, a chain whose spread nears zero would have all its consumers' moves rejected, and stay there.
        """
        ratios = state.of_labels(np.einsum("rcdd->rcd", state.precisions)) / self._precisions
        return 1 / np.sqrt(1 + self.powers * (ratios - 1))

    def _information(self, target: Target, seen: Snapshot, covariance: Array) -> Array:
        """(Q + D, Q + D) about the coefficients and the log spreads, when the consumers follow."""
        design = target.design
        random = target.random
        powers = self.powers[:, :, 0]
        size = design.n_coefficients
        n_random = len(random)
        gaps = seen.indices - seen.centres
        shifts = np.zeros((*seen.shifts.shape, size + n_random))
        shifts[:, design.coefficient_term, np.arange(size)] = design.multipliers
        indices = self.follows @ shifts
        indices[:, np.arange(n_random), size + np.arange(n_random)] = (
            np.where(self.is_tied[:, :, 0], 1, 2 * powers) * gaps
        )
        standardised = indices - shifts[:, random]
        standardised[:, np.arange(n_random), size + np.arange(n_random)] -= gaps
        shifts[:, random] = indices
        weights = target.weights[:, None, None]
        information = np.tensordot(weights * shifts, seen.information @ shifts, ((0, 1), (0, 1)))
        information += np.tensordot(weights * standardised, seen.precision @ standardised, ((0, 1), (0, 1)))
        # The posteriors' own spread adds to what the spreads move.
        resisting = seen.information[:, random[:, None], random] * powers[:, :, None] * powers[:, None]
        resisting += seen.precision * (1 - powers[:, :, None]) * (1 - powers[:, None])
        information[size:, size:] += (weights * resisting * covariance).sum(axis=0)
        held = 2 * target.prior.degrees if target.prior.scatter is not None else 1.0
        information[target.rhos, target.rhos] += _UNIFORM_PRECISION
        return information + np.diag(
            np.append(target.prior.precision + 1e-4, held + target.weights @ (1 - powers) ** 2)
        )
