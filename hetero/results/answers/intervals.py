"""Standard errors and intervals of any smooth function of sums over a fit's consumers."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from hetero.arrays import Array
from hetero.compute.threads import in_parallel
from hetero.markets.population import CREDIBLE, Population, PosteriorDraws, Sampling, unless_arbitrary

_STEP = 1e-6
_TINY = 1e-30
_NUMBERS_AT_ONCE = 10_000_000

Statistic = Callable[[Array], Array]  # (..., sums) to (..., figures), by arithmetic that complex numbers can follow


class Sums(Protocol):
    def at(self, tastes: Array, weights: sparse.csr_array) -> Array:
        """(S,) when the agents have these (A, K) tastes, and the consumers these (N, A) weights on them."""

    def by_consumer(self, consumers: slice) -> Array:
        """(n, S) their parts at the estimates."""

    @property
    def by_log_shares(self) -> Array | float:
        """(S,) the derivative in a growth of all observed shares."""


def with_errors(population: Population, sums: Sums, statistic: Statistic, estimate: Array) -> dict[str, Array]:
    """The columns `estimate`, `std_error`, `lower` and `upper`. The estimate may come from finer agents than these."""
    if population.sampling is None:  # the types were given
        return {"estimate": estimate} | dict.fromkeys(["std_error", "lower", "upper"], np.full(len(estimate), np.nan))
    sampling = population.sampling()
    with np.errstate(divide="ignore", invalid="ignore"):  # a figure may be undefined
        if isinstance(sampling, PosteriorDraws):
            draws = statistic(_posterior_sums(population, sampling, sums))
            error = draws.std(axis=0, ddof=1)
            lower, upper = np.quantile(draws, CREDIBLE, axis=0)
        elif sampling is None:
            error, lower, upper = (np.full(len(estimate), sign * np.inf) for sign in (1, -1, 1))
        else:
            error = _delta_method(population, sampling, sums, statistic)
            lower, upper = (estimate + error * stdtrit(sampling.degrees, level) for level in CREDIBLE)
    return {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}


def _delta_method(population: Population, sampling: Sampling, sums: Sums, statistic: Statistic) -> Array:
    at = sums.at(population.tastes, population.weights)

    def effect(changes: Array) -> Array:
        """To first order, by a step in the imaginary direction, which loses no digits."""
        return statistic(at + 1j * _TINY * changes).imag / _TINY

    def along(direction: int) -> Array:
        tastes, weights = sampling.slopes(direction)
        moved = population.weights + _STEP * weights if weights.nnz else population.weights
        slope = (sums.at(population.tastes + _STEP * tastes, moved) - at) / _STEP
        return (
            slope
            if sampling.log_share_slopes is None
            else slope + sampling.log_share_slopes[direction] * sums.by_log_shares
        )

    used = sampling.uncertain
    slopes = effect(np.reshape(in_parallel(along, used), (len(used), len(at))))
    variance = ((sampling.covariance[np.ix_(used, used)] @ slopes) * slopes).sum(axis=0)
    if sampling.is_sample:
        count = len(sampling.influence)
        size = max(_NUMBERS_AT_ONCE // len(at), 1)
        clusters = sampling.clusters
        of_clusters = np.zeros((0 if clusters is None else clusters.max() + 1, len(variance)))
        for some in (slice(first, min(first + size, count)) for first in range(0, count, size)):
            influence = effect(sums.by_consumer(some)) + sampling.influence[some, used] @ slopes
            if clusters is None:
                variance += (influence**2).sum(axis=0) * (1 + 1 / sampling.degrees)
            else:
                np.add.at(of_clusters, clusters[some], influence)
        variance += (of_clusters**2).sum(axis=0) * (1 + 1 / sampling.degrees)
    return unless_arbitrary(np.sqrt(np.maximum(variance, 0)), slopes[np.isin(used, sampling.arbitrary)])


def _posterior_sums(population: Population, draws: PosteriorDraws, sums: Sums) -> Array:
    """(draws, S). The consumers stand for others, so each draw also reweights them (Rubin's Bayesian bootstrap)."""
    count = population.weights.shape[0]

    def of_batch(number: int) -> list[Array]:
        tastes = draws.batch(number)
        generator = np.random.default_rng([draws.seed, number])
        weights = generator.exponential(size=(draws.each, count))
        return [
            sums.at(tastes[draw :: draws.each], sparse.diags_array(of_consumers, format="csr"))
            for draw, of_consumers in enumerate(weights)
        ]

    return np.vstack(in_parallel(of_batch, range(draws.n_batches)))
