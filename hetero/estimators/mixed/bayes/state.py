"""Where the chains stand, and the densities that their moves need."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, as_run
from hetero.compute.threads import in_parallel
from hetero.estimators.core.problem import Problem
from hetero.estimators.mixed.bayes.prior import Prior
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
        blocks = 1 if offers < _WORTH_THREADS else 2 * -(-offers // (2 * _OFFERS_AT_ONCE))
        self._blocks = np.array_split(np.arange(count), min(blocks, count))

    def shifts(self, coefficients: Array) -> Array:
        """(N, K, R) what (R, Q) coefficients add to each consumer's tastes."""
        design = self.design
        table = np.zeros((design.traits.shape[1], design.n_terms, len(coefficients)))
        table[design.coefficient_trait, design.coefficient_term] = coefficients.T
        return (design.traits @ table.reshape(len(table), -1)).reshape(-1, *table.shape[1:])

    def summed(self, by_consumer: Array) -> Array:
        """With the consumers' weights."""
        return (self.weights @ by_consumer.reshape(len(by_consumer), -1)).reshape(by_consumer.shape[1:])

    def chained(self, by_term: Array) -> Array:
        """(R, Q) from (N, K, R) slopes in the shifts, summed with the consumers' weights."""
        design = self.design
        sums = (design.traits.T * self.weights) @ by_term.reshape(len(by_term), -1)
        return sums.reshape(-1, *by_term.shape[1:])[design.coefficient_trait, design.coefficient_term].T

    def tastes(self, index: Array, shifts: Array) -> tuple[Array, Array | float]:
        """(N, K, R), and their slopes in the indices."""
        tastes = shifts.copy()
        tastes[:, self.places] = index
        if not self.curves:
            return tastes, 1.0
        slopes = np.ones(tastes.shape)
        for curve in self.curves:
            tastes[:, curve.term], slopes[:, curve.term], _ = curve(tastes[:, curve.term])
        return tastes, slopes

    def likelihood(self, index: Array, shifts: Array) -> "ConsumerState":
        tastes, slopes = self.tastes(index, shifts)
        parts = in_parallel(lambda block: self.histories.logs(block, tastes[block[0] : block[-1] + 1]), self._blocks)
        logs, gradient = (np.concatenate(part) for part in zip(*parts, strict=True))
        return ConsumerState(index, logs, gradient * slopes)


class ConsumerState(NamedTuple):
    """The consumers' indices, and their likelihoods there."""

    indices: Array  # (N, D, R) demographics included
    logs: Array  # (N, R)
    gradient: Array  # (N, K, R)

    def or_else(self, accepted: Array, earlier: "ConsumerState") -> "ConsumerState":
        """`accepted` is (N, R) or (1, R)."""
        return ConsumerState(
            indices=np.where(accepted[:, None], self.indices, earlier.indices),
            logs=np.where(accepted, self.logs, earlier.logs),
            gradient=np.where(accepted[:, None], self.gradient, earlier.gradient),
        )


@dataclass
class ChainState:
    coefficients: Array  # (R, Q) zero at the random terms' own places
    shares: Array  # (R, C)
    means: Array  # (R, C, D)
    precisions: Array  # (R, C, D, D)
    scatter: Array  # (R, D)
    labels: Array  # (N, R) each consumer's component
    consumers: ConsumerState

    def first(self, chains: int) -> "ChainState":
        return ChainState(
            self.coefficients[:chains],
            self.shares[:chains],
            self.means[:chains],
            self.precisions[:chains],
            self.scatter[:chains],
            self.labels[:, :chains],
            ConsumerState(*(part[..., :chains] for part in self.consumers)),
        )

    def of_labels(self, by_component: Array, labels: Array | None = None) -> Array:
        """(N, R) from (R, C), or (N, D, R) from (R, C, D). With one component, one row stands for every consumer."""
        if by_component.shape[1] == 1:
            return np.ascontiguousarray(by_component[:, 0].T)[None]
        chosen = by_component[np.arange(len(by_component)), self.labels if labels is None else labels]
        return np.moveaxis(chosen, 1, -1)

    def pull(self, gaps: Array) -> Array:
        """(N, D, R) gaps from the components' means, times the components' precisions."""
        products = np.ascontiguousarray(gaps.transpose(2, 0, 1))[:, None] @ self.precisions
        if products.shape[1] == 1:
            return np.ascontiguousarray(products[:, 0].transpose(1, 2, 0))
        return products[np.arange(len(products)), self.labels, np.arange(len(self.labels))[:, None]].transpose(0, 2, 1)

    def with_means(self, random: Array | slice) -> Array:
        """(R, Q) the coefficients, with the population's mean indices in their places."""
        coefficients = self.coefficients.copy()
        coefficients[:, random] = np.einsum("rc,rcd->rd", self.shares, self.means)
        return coefficients

    @property
    def log_heights(self) -> Array:
        """(R, C) each component's share times its density at its mean, but for a constant."""
        return np.log(self.shares + 1e-300) + np.linalg.slogdet(self.precisions)[1] / 2
