"""Where the chains stand, and the densities that their moves need."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, as_run, transposed
from hetero.compute.threads import in_parallel
from hetero.estimators.core.problem import Problem
from hetero.estimators.mixed.bayes import kernels
from hetero.estimators.mixed.bayes.even_histories import EvenHistories, even_gradient
from hetero.estimators.mixed.bayes.prior import Prior
from hetero.estimators.mixed.bayes.tiles import Blocks, empty, tiled, untiled
from hetero.own_draws.histories import Histories
from hetero.own_draws.link import Curve

_OFFERS_AT_ONCE = 100_000
_WORTH_THREADS = 60_000  # offers


class Target:
    """The posterior to be sampled."""

    def __init__(self, problem: Problem, prior: Prior) -> None:
        self.design = problem.design
        self.prior = prior
        self.random = problem.random
        self.places = as_run(problem.random)
        """The same as `random`, but quicker to index with."""
        self.histories = Histories(problem.design)
        weights = problem.design.weights
        self.weights = weights * weights.sum() / (weights @ weights)
        """They sum to Kish's effective number of consumers."""
        self.curves = [
            Curve("bounded", int(term), int(term), float(low), float(high))
            for term, low, high in zip(problem.random, *problem.stated_bounds(None), strict=True)
            if np.isfinite([low, high]).any()
        ]
        self.fixed = problem.fixed.values
        """(Q,) NaN for the coefficients that are sampled."""
        is_estimated = np.isnan(self.fixed[problem.fixed.rhos])
        self.rhos = problem.fixed.rhos[is_estimated]
        """The nesting parameters that are sampled."""
        self.rho_ranges = problem.fixed.rho_ranges[is_estimated]
        self.slopes = np.flatnonzero(problem.absorbed)
        """The coefficients of random terms on demographics."""
        offers = int(self.histories.offer_starts[-1])
        count = len(weights)
        runs = 1 if offers < _WORTH_THREADS else 2 * -(-offers // (2 * _OFFERS_AT_ONCE))
        self._runs = np.array_split(np.arange(count), min(runs, count))
        self._even = EvenHistories.of(self.design)
        n_terms = self.design.n_terms
        self.blocks = Blocks(count, n_terms if self._even is None else self._even.rivals.shape[1], n_terms)
        self._multipliers = tiled(self.design.multipliers.T)

    def roster(self, members: Array) -> kernels.Roster:
        """From (R, C, N)."""
        return kernels.Roster(self.random, self.design.coefficient_term, self._multipliers, tiled(members))

    def times(self, matrices: Array, vectors: Array) -> Array:
        """Each consumer's matrix times their vectors, all in tiles."""
        products = empty(*vectors.shape[:2], matrices.shape[1])
        self.blocks.run(kernels.multiply, matrices, vectors, products)
        return products

    def shifts(self, coefficients: Array) -> Array:
        """(R, K, N) what (R, Q) coefficients add to the tastes. Without demographics, one column serves all."""
        design = self.design
        table = np.zeros((len(coefficients), design.n_terms, design.traits.shape[1]))
        table[:, design.coefficient_term, design.coefficient_trait] = coefficients
        return table if table.shape[2] == 1 else table @ design.traits.T

    def unbounded(self, indices: Array, coefficients: Array) -> Array:
        """(R, K, N) the tastes before any bound."""
        tastes = np.empty((len(indices), self.design.n_terms, indices.shape[2]))
        tastes[:] = self.shifts(coefficients)
        tastes[:, self.places] = indices
        return tastes

    def bounded(self, unbounded: Array) -> tuple[Array, Array | float]:
        """The tastes and their slopes, as (R, K, N) or in tiles."""
        if not self.curves:
            return unbounded, 1.0
        tastes = unbounded.copy()
        slopes = np.ones_like(tastes)
        for curve in self.curves:
            tastes[..., curve.term, :], slopes[..., curve.term, :], _ = curve(tastes[..., curve.term, :])
        return tastes, slopes

    def likelihood(self, unbounded: Array) -> "ConsumerState":
        tastes, slopes = self.bounded(unbounded)
        parts = in_parallel(lambda run: self.histories.logs(run, tastes.T[run[0] : run[-1] + 1]), self._runs)
        logs, gradient = (np.concatenate(part).T for part in zip(*parts, strict=True))
        return ConsumerState(unbounded[:, self.places], logs, tiled(gradient * slopes))

    def gradient(self, unbounded: Array) -> Array:
        """Of the likelihood, in tiles. It need not be exact."""
        if self._even is None:
            return self.likelihood(untiled(unbounded, len(self.weights))).gradient
        tastes, slopes = self.bounded(unbounded)
        gradient = empty(*tastes.shape[:-1])
        self.blocks.run(even_gradient, self._even, tastes, gradient)
        if self.curves:
            gradient *= slopes
        return gradient


class ConsumerState(NamedTuple):
    """The consumers' indices, and their likelihoods there."""

    indices: Array  # (R, D, N) demographics included
    logs: Array  # (R, N)
    gradient: Array  # (T, R, K, W)

    def or_else(self, accepted: Array, earlier: "ConsumerState") -> "ConsumerState":
        """`accepted` is (R, N) or (R, 1)."""
        by_tile = tiled(accepted[:, None]) > 0 if accepted.shape[1] > 1 else accepted[:, None]
        return ConsumerState(
            indices=np.where(accepted[:, None], self.indices, earlier.indices),
            logs=np.where(accepted, self.logs, earlier.logs),
            gradient=np.where(by_tile, self.gradient, earlier.gradient),
        )


def members_of(labels: Array, n_components: int) -> Array:
    """(R, C, N) ones at each consumer's component."""
    return (labels[:, None] == np.arange(n_components)[:, None]).astype(float)


def by_member(members: Array, by_component: Array) -> Array:
    """(R, D, N) from (R, C, D). With one component, one column stands for everyone."""
    if members.shape[1] == 1:
        return transposed(by_component)
    return transposed(by_component) @ members


def times_by_member(members: Array, matrices: Array, vectors: Array) -> Array:
    """(R, D, N) each consumer's vector, times their component's among the (R, C, D, D) `matrices`."""
    if members.shape[1] == 1:
        return matrices[:, 0] @ vectors
    return np.einsum("rcn,rcdn->rdn", members, matrices @ vectors[:, None])


@dataclass
class ChainState:
    coefficients: Array  # (R, Q) zero at the random terms' own places
    shares: Array  # (R, C)
    means: Array  # (R, C, D)
    precisions: Array  # (R, C, D, D)
    scatter: Array  # (R, D)
    labels: Array  # (R, N) each consumer's component
    consumers: ConsumerState

    def first(self, chains: int) -> "ChainState":
        indices, logs, gradient = self.consumers
        return ChainState(
            self.coefficients[:chains],
            self.shares[:chains],
            self.means[:chains],
            self.precisions[:chains],
            self.scatter[:chains],
            self.labels[:chains],
            ConsumerState(indices[:chains], logs[:chains], gradient[:, :chains]),
        )

    @property
    def members(self) -> Array:
        return members_of(self.labels, self.shares.shape[1])

    def with_means(self, random: Array | slice) -> Array:
        """(R, Q) the coefficients, with the population's mean indices in their places."""
        coefficients = self.coefficients.copy()
        coefficients[:, random] = np.einsum("rc,rcd->rd", self.shares, self.means)
        return coefficients

    @property
    def log_heights(self) -> Array:
        """(R, C) each component's share times its density at its mean, but for a constant."""
        return np.log(self.shares + 1e-300) + np.linalg.slogdet(self.precisions)[1] / 2
