"""What is kept of the chains: quantities that no relabelling of the components changes, and some whole states."""

import copy
from typing import Generic, TypeVar

import numpy as np

from hetero.arrays import Array, transposed
from hetero.estimators.core.problem import Problem
from hetero.estimators.mixed.bayes.state import ChainState, Target
from hetero.inference.population import Moments, Statistics
from hetero.likelihood.integration_rules import quadrature
from hetero.own_draws.pattern import factors_for

Draw = TypeVar("Draw")

_MOST_STATISTICS = 2000  # draws of each chain
_NUMBERS_KEPT = 4_000_000  # of the consumers' random tastes
_FEWEST_STATES, _MOST_STATES = 48, 1000  # of all chains together
_NODES = quadrature(["normal"], 48)


class Thinned(Generic[Draw]):
    """Evenly spaced draws of a series whose length is not known in advance. It holds at most twice `most`."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._seen = 0
        self.spacing = 1
        self.draws: list[Draw] = []

    def wants_next(self) -> bool:
        self._seen += 1
        return (self._seen - 1) % self.spacing == 0

    def add(self, draw: Draw) -> None:
        self.draws.append(draw)
        if len(self.draws) > 2 * self._most:
            self.draws = self.draws[::2]
            self.spacing = 2 * self.spacing

    def at_most(self) -> list[Draw]:
        places = np.linspace(0, len(self.draws) - 1, min(self._most, len(self.draws)))
        return [self.draws[place] for place in places.round().astype(int)]


class ChainRecord:
    """Statistics are standardised: the Q coefficients, the K spreads, any correlations, then the log likelihood."""

    def __init__(self, problem: Problem, target: Target, chains: int) -> None:
        self._target = target
        self._population = Statistics(problem.design)
        n_random = len(problem.random)
        self.pairs = np.tril_indices(0 if factors_for(n_random) else n_random, -1)
        states = np.clip(_NUMBERS_KEPT // (problem.design.n_consumers * n_random), _FEWEST_STATES, _MOST_STATES)
        self._statistics: Thinned[Array] = Thinned(_MOST_STATISTICS // 2)
        self._states: Thinned[ChainState] = Thinned(max(int(states) // chains, 2))
        self.sweeps = 0
        self._taste_sums = np.zeros((2, problem.design.n_terms, problem.design.n_consumers))
        self._correlation_sums = np.zeros((n_random, n_random))

    def add(self, state: ChainState) -> None:
        shifts = self._target.shifts(state.coefficients)
        tastes = self._target.bounded(self._target.unbounded(state.consumers.indices, state.coefficients))[0]
        covariances = np.linalg.inv(state.precisions)
        correlations = _correlations(state, covariances)
        self.sweeps += 1
        self._taste_sums[0] += tastes.mean(axis=0)
        self._taste_sums[1] += np.einsum("rkn,rkn->kn", tastes, tastes) / len(tastes)
        self._correlation_sums += correlations.mean(axis=0)
        if self._statistics.wants_next():
            variances = np.einsum("rcdd->rcd", covariances)
            moments = map(self._moments, state.shares, state.means, variances, shifts)
            by_chain = [self._population.statistics(of_chain) for of_chain in moments]
            likelihood = state.consumers.logs @ self._target.design.weights
            self._statistics.add(np.column_stack([by_chain, correlations[:, *self.pairs], likelihood]))
        if self._states.wants_next():
            kept = copy.copy(state)
            kept.coefficients = state.coefficients.copy()
            kept.consumers = state.consumers._replace(
                indices=state.consumers.indices.T.astype(np.float32, order="C"), gradient=np.empty(0)
            )
            self._states.add(kept)

    def _moments(self, shares: Array, means: Array, variances: Array, shifts: Array) -> Moments:
        """Of each consumer's tastes in one chain, given only their demographics."""
        random = self._target.random
        mean = shifts.T.copy()
        variance = np.zeros(mean.shape)
        mean[:, random] += shares @ means
        variance[:, random] = shares @ (variances + (means - shares @ means) ** 2)
        for curve in self._target.curves:
            position = int(np.argmax(random == curve.term))
            weights = np.outer(shares, _NODES.weights).ravel()
            points = means[:, position, None] + np.sqrt(variances[:, position, None]) * _NODES.points.T
            levels, level = np.unique(shifts[curve.term], return_inverse=True)
            values = curve(levels[:, None] + points.ravel())[0]
            mean[:, curve.term] = (values @ weights)[level]
            variance[:, curve.term] = np.maximum(values**2 @ weights - (values @ weights) ** 2, 0)[level]
        return Moments(mean, variance, {})

    @property
    def statistics(self) -> Array:
        """(R, draws, S)."""
        return np.stack(self._statistics.draws, axis=1)

    @property
    def states(self) -> list[ChainState]:
        """Their indices are (N, D, R), as a fit stores them."""
        return self._states.at_most()

    @property
    def taste_moments(self) -> tuple[Array, Array]:
        """(N, K) each consumer's means and variances, over every sweep."""
        means, squares = np.ascontiguousarray(transposed(self._taste_sums)) / self.sweeps
        return means, np.maximum(squares - means**2, 0.0)

    @property
    def correlations(self) -> Array:
        return self._correlation_sums / self.sweeps


def _correlations(state: ChainState, within: Array) -> Array:
    """(R, D, D) of the indices, in the whole population, given the components' covariances."""
    gaps = state.means - np.einsum("rc,rcd->rd", state.shares, state.means)[:, None]
    covariances = np.einsum("rc,rcde->rde", state.shares, within + gaps[..., None] * gaps[:, :, None])
    spreads = np.sqrt(np.einsum("rdd->rd", covariances))
    return covariances / spreads[:, :, None] / spreads[:, None]
