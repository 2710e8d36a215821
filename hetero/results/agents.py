"""The taste vectors that stand for a fit's consumers in its markets."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetero.arrays import Array, distinct_rows
from hetero.data.tables import Tables
from hetero.errors import ApproximationWarning, HeteroWarning
from hetero.inference.population import Estimates
from hetero.markets.population import PosteriorDraws, Sampling
from hetero.model.encoding import Encoding, demographic_shifts

_NEGLIGIBLE = 1e-11  # of a consumer's posterior, summed over the types that are left out
_MOST_NUMBERS = 8_000_000  # products x agents


class Agents(NamedTuple):
    tastes: Array  # (A, K) in the data's units, demographics included
    weights: sparse.coo_array  # (N, A) each row sums to one
    sampling: Callable[[], Sampling | PosteriorDraws | None]
    warnings: list[HeteroWarning]


def linearised(
    weights: sparse.coo_array, slopes: Callable[[int], tuple[Array, Array]], encoding: Encoding, estimates: Estimates
) -> Sampling | None:
    """`slopes` are in one parameter: of the agents' tastes, and of the logs of the `weights`."""
    shift, (n_parameters, n_terms) = estimates.shift, estimates.shift.slopes.T.shape
    if (np.isinf(estimates.errors) & ~estimates.linearised.undetermined).any():
        return None  # there is only one consumer
    shifts = np.hstack([shift.slopes, np.eye(n_terms)]).T / encoding.scale

    def along(direction: int) -> tuple[Array, sparse.csr_array]:
        if direction >= n_parameters:
            return np.broadcast_to(shifts[direction], (weights.shape[1], n_terms)), sparse.csr_array(weights.shape)
        moves, growth = slopes(direction)
        entries = (weights.data * growth, (weights.row, weights.col))
        return moves + shifts[direction], sparse.csr_array(entries, shape=weights.shape)

    influence = np.hstack([estimates.on_parameters, shift.influence])
    covariance = np.pad(shift.shock_covariance, (n_parameters, 0))
    return Sampling(influence, covariance, along, estimates.degrees, arbitrary=estimates.arbitrary_parameters())


class Combinations:
    """Every combination of a consumer's demographics with a shared type that has weight for them."""

    def __init__(self, encoding: Encoding, tables: Tables, posterior: Array, brought: Array | int = 0) -> None:
        """`brought` (N,) tells consumers apart by more than their demographics."""
        self._encoding, traits = encoding, encoding.trait_values(tables)
        profile, members = distinct_rows(np.column_stack([traits, np.broadcast_to(brought, len(traits))]))
        weights = _without_tails(posterior)
        self.warnings: list[HeteroWarning] = []
        most = _MOST_NUMBERS // np.diff(tables.market_starts).max()
        consumer, kind = weights.nonzero()
        if len(members) > 1 and len(np.unique(profile[consumer] * weights.shape[1] + kind)) > most:
            draws = max(most // len(weights), 1)
            weights = _thinned(weights, draws)
            consumer, kind = weights.nonzero()
            message = (
                f"To fit in memory, markets use {draws} draw(s) from each consumer's posterior, not all its types."
            )
            self.warnings.append(ApproximationWarning(message))
        self.pairs = consumer, kind
        codes, agent = np.unique(profile[consumer] * weights.shape[1] + kind, return_inverse=True)
        self._traits, self._type = traits[members][codes // weights.shape[1]], codes % weights.shape[1]
        self.weights = sparse.coo_array((weights[self.pairs], (consumer, agent)), shape=(len(weights), len(codes)))

    def tastes(self, types: Array) -> Array:
        """(A, K) in the data's units."""
        encoding = self._encoding
        shifts = demographic_shifts(self._traits, encoding.coefficient_term, encoding.coefficient_trait, types[0])
        return (types[self._type, : len(encoding.terms)] + shifts) / encoding.scale


def _without_tails(weights: Array) -> Array:
    kept = np.where(weights > _NEGLIGIBLE / weights.shape[1], weights, 0.0)
    return kept / kept.sum(axis=1, keepdims=True)


def _thinned(weights: Array, draws: int) -> Array:
    """Systematic sampling, with each consumer's start taken from the golden-ratio sequence."""
    starts = (np.arange(1, len(weights) + 1) * (np.sqrt(5) - 1) / 2 % 1)[:, None]
    return np.diff(np.floor(weights.cumsum(axis=1) * draws + starts), axis=1, prepend=0) / draws
