"""What the chains' draws tell of each consumer's marginal likelihood: its value, and its slopes."""

import numpy as np
from scipy.special import expit

from hetero.arrays import Array, transposed
from hetero.own_draws.chains.sampler import CHAINS, Chains, Position

HALVES = (slice(CHAINS // 2), slice(CHAINS // 2, None))  # of the chains. They differ by simulation error alone
_BISECTIONS = 18


class Scores:
    """Sums up a block's scores over positions, for as long as its approximations stay as they are.

    Each draw of z takes one Newton step toward the mode. That step has a mean of zero, and it removes all the noise
    from a normal posterior. These are the scores of `Sample`, without its matrices.
    """

    def __init__(self, chains: Chains) -> None:
        self._chains = chains
        layout = chains.population.layout
        n_consumers, dimensions = chains.normal.mean.shape
        self._count = 0
        # By half. With s for a draw after its step and m for the mean: s - m, times one, each factor and its own z.
        self._products = np.zeros((2, n_consumers, dimensions, len(layout.factors) + 2))
        self._draws = np.zeros((2, n_consumers, dimensions))
        self._gradients = np.zeros((2, n_consumers, len(layout.common)))

    def add(self, position: Position) -> None:
        normal = self._chains.normal
        layout = self._chains.population.layout
        gaps = normal.times(position.force, layout.wide)
        features = np.concatenate([np.ones((len(gaps), 1, CHAINS)), position.z[:, layout.factors]], axis=1)
        for number, half in enumerate(HALVES):
            z = position.z[:, :, half]
            self._products[number, :, :, :-1] += gaps[:, :, half] @ transposed(features[:, :, half])
            self._products[number, :, :, -1] += np.einsum("ndr,ndr->nd", gaps[:, :, half], z)
            self._draws[number] += np.einsum("ndr->nd", z)
            self._gradients[number] += position.gradient[:, layout.common, half].sum(axis=2)
        self._count += CHAINS // 2

    def by_half(self) -> Array:
        """(2, n, P)."""
        return np.array([self._of_half(number) for number in range(2)])

    def _of_half(self, number: int) -> Array:
        chains = self._chains
        normal = chains.normal
        layout = chains.population.layout
        normals = layout.normals
        products = self._products[number] / self._count
        stepped = normal.mean + products[:, :, 0]
        steps = stepped - self._draws[number] / self._count

        # The posterior means of z, and of z times each feature less the prior's.
        n_factors = len(layout.factors)
        first, second = normal.covariance_factors
        variances = normal.scale**2 + np.einsum("ndk,ndk->nd", first, second)
        moments = np.empty(products.shape)
        moments[:, :, 0] = stepped
        moments[:, :, 1:-1] = products[:, :, 1:-1] + normal.mean[:, :, None] * stepped[:, None, layout.factors]
        moments[:, :, 1:-1] += first @ transposed(second[:, layout.factors])
        moments[:, :, -1] = products[:, :, -1] + normal.mean * stepped + variances - 1

        by_entry = np.zeros((len(stepped), len(normals.base), n_factors + 2))
        by_entry[:, layout.random] = moments[:, layout.random_columns] / chains.population.spreads[:, None]
        by_entry[:, layout.common, 0] = self._gradients[number] / self._count
        by_entry[:, layout.common, 0] -= np.einsum("ncd,nd->nc", normal.coupling, steps)

        kind = np.full(normals.base.shape[1], n_factors + 1)
        kind[: normals.n_traits] = 0
        kind[normals.n_traits + layout.factors] = 1 + np.arange(n_factors)
        scores = by_entry[:, normals.row, kind[normals.column]]
        on_traits = normals.column < normals.n_traits
        scores[:, on_traits] *= chains.histories.design.traits[chains.consumers][:, normals.column[on_traits]]
        return scores


def bridged(of_posterior: Array, of_approximation: Array) -> Array:
    """(n,) the log of a mean ratio, from (n, R) log ratios at as many draws from either side (Meng and Wong, 1996).

    It needs the two only to overlap, where importance weights need one to cover the other.
    """
    both = np.hstack([of_posterior, of_approximation])
    high = both.max(axis=1) + 1
    low = np.maximum(both.min(axis=1) - 1, of_posterior.min(axis=1) - 100)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_too_low = expit(both - middle[:, None]).mean(axis=1) > 0.5
        low = np.where(is_too_low, middle, low)
        high = np.where(is_too_low, high, middle)
    return (low + high) / 2
