"""The chains: where they start, how they warm up, and one sweep of all their moves."""

from collections.abc import Callable

import numpy as np

from hetero.arrays import Array, transposed
from hetero.estimators.core.integration.normals_search import JudgedMixture
from hetero.estimators.mixed.bayes import conjugate, joint_move, moves
from hetero.estimators.mixed.bayes.proposals import Proposals, Snapshot
from hetero.estimators.mixed.bayes.state import ChainState, Target

_WINDOWS = (20, 30, 60, 40)  # of the warm-up; all but the last end with new proposals
WARM_UP = sum(_WINDOWS)
_SETTLING = 10  # sweeps of the consumers alone
_SNAPSHOT_EVERY = 5
_DISPERSION = 2.0  # standard errors by which the starts differ from the fit behind them
_RHO_MARGIN = 0.04  # below its bound, at the start
_FURTHEST = 1.0  # standardised, for a parameter that the fit leaves vague


class Chains:
    def __init__(self, target: Target, state: ChainState, generator: np.random.Generator) -> None:
        self.target = target
        self.state = state
        self._generator = generator
        self._shapes = Proposals(target, Snapshot.of(target, state))
        self._consumer_stride = moves.Stride(target.design.n_consumers, path=1.5, most_leaps=8)  # a quarter orbit
        self._joint_stride = moves.Stride(1, path=4.0, most_leaps=40)  # its slowest directions need that

    def warm_up(self, advance: Callable[[], None]) -> None:
        for _ in range(_SETTLING):
            self._sweep_consumers(rate=1.0)
        for number, length in enumerate(_WINDOWS, 1):
            seen = Snapshot.of(self.target, self.state)
            is_last = number == len(_WINDOWS)
            for sweep in range(1, length + 1):
                self.sweep(rate=2 / (sweep + 3) ** 0.6)
                if sweep % _SNAPSHOT_EVERY == 0 and not is_last:
                    seen = seen.blended(Snapshot.of(self.target, self.state), _SNAPSHOT_EVERY / sweep)
                advance()
            if not is_last:
                self._shapes = Proposals(self.target, seen)

    def _sweep_consumers(self, rate: float) -> None:
        target = self.target
        state = self.state
        generator = self._generator
        self._consumer_stride.adapt(
            moves.move_consumers(target, state, self._shapes, self._consumer_stride, generator), rate
        )
        moves.jump_components(target, state, self._shapes, generator)
        conjugate.draw_labels(target, state, generator)

    def sweep(self, rate: float = 0.0) -> None:
        """`rate` is that at which the steps' lengths adapt."""
        target = self.target
        state = self.state
        generator = self._generator
        self._sweep_consumers(rate)
        conjugate.draw_population(target, state, generator)
        paces = self._consumer_stride.paces
        chances = joint_move.move_jointly(target, state, self._shapes, self._joint_stride, paces, generator)
        self._joint_stride.adapt(chances, rate)


def dispersed_start(
    target: Target, fitted: JudgedMixture, indices: Array, chains: int, generator: np.random.Generator
) -> ChainState:
    """Around a fit by penalised likelihood, whose consumers have these (N, D) mean `indices`."""
    normals = fitted.penalty.normals
    pattern = fitted.penalty.pattern
    random = target.random
    size = target.design.n_coefficients
    curvature = fitted.found.peak.optimum.point.curvature
    assert curvature is not None
    free = ~fitted.found.peak.optimum.held
    parameters = np.tile(fitted.found.parameters, (chains, 1))
    root = np.linalg.cholesky(curvature[np.ix_(free, free)] / _DISPERSION**2 + np.eye(free.sum()) / _FURTHEST**2)
    parameters[:, free] += np.linalg.solve(root.T, generator.standard_normal((len(root), chains))).T
    roots = pattern.root(parameters[:, normals.position[:, size:]])
    covariances = roots @ transposed(roots) + 0.01 * np.eye(len(random))
    coefficients = parameters[:, :size].copy()
    coefficients[:, random] = 0.0
    least, most = target.rho_ranges.T
    coefficients[:, target.rhos] = np.minimum(least + np.abs(coefficients[:, target.rhos] - least), most - _RHO_MARGIN)
    scatter = target.prior.scatter
    shifted = indices.T + target.shifts(coefficients)[:, random]
    state = ChainState(
        coefficients,
        np.exp([normals.log_shares(of_chain) for of_chain in parameters]),
        parameters[:, normals.position[:, random]],
        np.linalg.inv(covariances),
        np.einsum("rcdd->rd", covariances) if scatter is None else np.tile(scatter, (chains, 1)),
        np.zeros((chains, len(indices)), dtype=np.int64),
        target.likelihood(target.unbounded(shifted, coefficients)),
    )
    conjugate.draw_labels(target, state, generator)
    return state
