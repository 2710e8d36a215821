"""The taste vectors that stand for a fit's consumers in its markets."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetero.arrays import Array, distinct_rows, golden_levels
from hetero.data.tables import Tables
from hetero.errors import ApproximationWarning, HeteroWarning
from hetero.inference.population import Estimates
from hetero.markets.population import PosteriorDraws, Sampling
from hetero.model.encoding import Encoding, demographic_shifts

_NEGLIGIBLE = 1e-11  # of a consumer's posterior, summed over the types that are left out
_MOST_NUMBERS = 8_000_000  # products x agents


class Agents(NamedTuple):
    """An agent is one vector of tastes. A consumer is a set of weights on the agents."""

    tastes: Array  # (A, K) in the data's units, demographics included
    weights: sparse.coo_array  # (N, A) each row sums to one
    sampling: Callable[[], Sampling | PosteriorDraws | None] | None  # as in `Population`
    warnings: list[HeteroWarning]


class AgentSlopes(NamedTuple):
    """Derivatives in one parameter."""

    of_tastes: Array  # (A, K)
    of_log_weights: Array  # for each stored entry of the weights


def delta_method_sampling(
    weights: sparse.coo_array, slopes_in: Callable[[int], AgentSlopes], encoding: Encoding, estimates: Estimates
) -> Sampling | None:
    """How the errors of the estimates move the agents. None if all errors are infinite, as with one consumer.

    The directions are the parameters, and then a second step's shift of each term.
    """
    if (np.isinf(estimates.errors) & ~estimates.linearised.undetermined).any():
        return None
    shift = estimates.shift
    n_terms, n_parameters = shift.slopes.shape
    # (directions, K) how far the second step then moves everybody's tastes.
    common_moves = np.vstack([shift.slopes.T, np.eye(n_terms)]) / encoding.scale

    def along(direction: int) -> tuple[Array, sparse.csr_array]:
        if direction >= n_parameters:
            unmoved_weights = sparse.csr_array(weights.shape)
            return np.broadcast_to(common_moves[direction], (weights.shape[1], n_terms)), unmoved_weights
        slopes = slopes_in(direction)
        entries = (weights.data * slopes.of_log_weights, (weights.row, weights.col))
        return slopes.of_tastes + common_moves[direction], sparse.csr_array(entries, shape=weights.shape)

    influence = np.hstack([estimates.on_parameters, shift.influence])
    by_shock = np.vstack([shift.followers, np.eye(n_terms)])
    covariance = by_shock @ shift.shock_covariance @ by_shock.T
    arbitrary = estimates.arbitrary_parameters()
    return Sampling(influence, covariance, along, estimates.degrees, arbitrary=arbitrary, clusters=estimates.clusters)


class Combinations:
    """Every combination of a consumer's demographics with a shared type that has weight for them."""

    def __init__(self, encoding: Encoding, tables: Tables, posterior: Array, column_group: Array | int = 0) -> None:
        """`column_group` (N,) tells consumers apart by more than their demographics."""
        self._encoding = encoding
        self.warnings: list[HeteroWarning] = []
        traits = encoding.trait_values(tables)
        # Consumers who are alike in all that share their agents.
        profile, examples = distinct_rows(np.column_stack([traits, np.broadcast_to(column_group, len(traits))]))
        n_consumers, n_types = posterior.shape

        def combinations(weights: Array) -> Array:
            """A code for the profile and the type of each weight that is not zero."""
            consumer, kind = weights.nonzero()
            return profile[consumer] * n_types + kind

        weights = _without_tails(posterior)
        most_agents = _MOST_NUMBERS // np.diff(tables.market_starts).max()
        if len(examples) > 1 and len(np.unique(combinations(weights))) > most_agents:
            draws = max(most_agents // n_consumers, 1)
            weights = _thinned(weights, draws)
            message = (
                f"To fit in memory, markets use {draws} draw(s) from each consumer's posterior, not all its types."
            )
            self.warnings.append(ApproximationWarning(message))

        self.pairs = weights.nonzero()
        """The consumer and the type of each stored entry of `weights`."""
        used, agent = np.unique(combinations(weights), return_inverse=True)
        self._traits = traits[examples][used // n_types]
        self._type = used % n_types
        self.weights = sparse.coo_array((weights[self.pairs], (self.pairs[0], agent)), shape=(n_consumers, len(used)))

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
    starts = golden_levels(len(weights))[:, None]
    return np.diff(np.floor(weights.cumsum(axis=1) * draws + starts), axis=1, prepend=0) / draws
