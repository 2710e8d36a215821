"""The chains of all consumers, which a search keeps from one step to the next."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.compute.threads import in_parallel
from hetero.own_draws.chains.estimates import HALVES, Scores, bridged
from hetero.own_draws.chains.integral import ChainSample, blocks_of
from hetero.own_draws.chains.layout import Layout
from hetero.own_draws.chains.sampler import Chains, Position
from hetero.own_draws.histories import Histories
from hetero.own_draws.integral import Posterior

KEPT_PATHS = 8  # of a run, evenly spaced: those that give the likelihood and the Hessian
FEWEST_THINNED = 2  # with more, all paths are kept
_SETTLING = 3  # paths before a run, after the parameters have moved
_GROUPS = 8  # of blocks, each of which adds up a Hessian of its own


class Run(NamedTuple):
    """At fixed parameters. A first axis of two is for the halves of the chains."""

    scores: Array  # (2, N, P)
    logs: Array  # (N,) of the marginal likelihoods
    log_errors: Array  # (N,) a draw of their simulation errors
    curvature: Array  # (2, P, P) weighted, or empty


class PanelChains:
    def __init__(self, histories: Histories, layout: Layout, parameters: Array, seed: int) -> None:
        self._layout = layout
        self._weights = histories.design.weights
        population = layout.at(parameters)
        blocks = blocks_of(np.arange(len(self._weights)), layout.normals.dimensions)
        self._blocks = [Chains(histories, block, population, seed) for block in blocks]

    def rough_scores(self, parameters: Array, *, reshape: bool) -> Array:
        """(2, N, P) after a single path."""
        population = self._layout.at(parameters)

        def of_block(chains: Chains) -> Array:
            position = chains.follow(population, reshape=reshape)
            scores = Scores(chains)
            scores.add(chains.advance(position, is_tuning=True))
            return scores.by_half()

        return np.hstack(in_parallel(of_block, self._blocks))

    def run(self, parameters: Array, n_paths: int, thinned: int, also: Callable[[Posterior], None] | None) -> Run:
        """`thinned` is as in `Sample.curvature`, for each half, and zero asks for none. `also` sees its draws."""
        n_kept = n_paths if thinned > FEWEST_THINNED else KEPT_PATHS
        population = self._layout.at(parameters)
        size = len(parameters)
        scores = np.empty((2, len(self._weights), size))
        logs = np.empty((2, len(self._weights)))

        def of_block(chains: Chains) -> Array:
            position = chains.follow(population, reshape=True)
            for _ in range(_SETTLING):
                position = chains.advance(position, is_tuning=True)
            sums = Scores(chains)
            kept = []
            for path in range(n_paths):
                position = chains.advance(position, is_tuning=False)
                sums.add(position)
                if path % (n_paths // n_kept) == 0:
                    kept.append(position)
            scores[:, chains.consumers] = sums.by_half()
            logs[:, chains.consumers] = _log_likelihoods(chains, kept)
            if not thinned:
                return np.zeros(0)
            samples = [ChainSample(chains, kept, half) for half in HALVES]
            if also is not None:
                also(samples[0].as_posterior())
            return np.array([sample.curvature(self._weights[chains.consumers], thinned) for sample in samples])

        groups = [self._blocks[first::_GROUPS] for first in range(min(_GROUPS, len(self._blocks)))]
        curvature = reduce(np.add, in_parallel(lambda group: reduce(np.add, map(of_block, group)), groups))
        return Run(scores, logs[0], logs[1], curvature)


def _log_likelihoods(chains: Chains, positions: list[Position]) -> tuple[Array, Array]:
    """And a draw of their simulation errors."""
    of_posterior = np.stack([position.log_ratios for position in positions], axis=2)
    of_approximation = np.stack([chains.fresh_log_ratios() for _ in positions], axis=2)
    first, second, both = (
        bridged(*(ratios[:, among].reshape(len(ratios), -1) for ratios in (of_posterior, of_approximation)))
        for among in (*HALVES, slice(None))
    )
    errors = (first - second) / 2
    # The log of an estimate lies below the log of what it estimates, by half its variance.
    return both + np.minimum(errors**2, 1.0) / 2 + chains.normal.log_volume, errors
