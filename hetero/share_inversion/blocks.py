"""Each market's block of the share equations' Jacobian, inverted."""

import numpy as np

from hetero.arrays import Array
from hetero.share_inversion.factors import Probabilities
from hetero.share_inversion.nested_factors import NestedProbabilities

_ENOUGH_PROFILES = 8  # with so many, they show the main patterns of substitution without the types
_RIDGE = 1e-13


def merged_blocks(market: Probabilities, mass: Array, counts: Array, inside: Array) -> "Blocks":
    """With the types merged in each profile, or the reverse. That is exact if there is only one of either."""
    _, n_profiles, n_types = mass.shape
    has_states = isinstance(market, NestedProbabilities) and market.factors.groups.n_variants > 1
    if has_states or n_profiles >= min(n_types, _ENOUGH_PROFILES):
        columns = market.counts_by_profile(mass)
        sizes = mass.sum(axis=2)
    else:
        columns = market.counts_by_type(mass)
        sizes = mass.sum(axis=1)
    are_exact = min(n_profiles, n_types) == 1
    if isinstance(market, NestedProbabilities):
        return NestedBlocks(market.jacobian(columns, sizes), counts, inside, are_exact=are_exact)
    return Blocks(columns, sizes, counts, inside, are_exact=are_exact)


class Blocks:
    """The logit's, as diag(counts) - V V'. `columns` (T, J, A) are the choices of agents with these (T, A) `sizes`."""

    def __init__(self, columns: Array, sizes: Array, counts: Array, inside: Array, *, are_exact: bool) -> None:
        self.are_exact = are_exact
        self._scale = np.divide(1.0, np.sqrt(counts), out=np.zeros(inside.shape), where=inside)[:, :, None]
        columns *= self._scale
        columns /= np.sqrt(np.maximum(np.abs(sizes), 1e-100))[:, None, :]
        # Some quadrature rules have negative weights.
        self._rows = np.swapaxes(columns * np.sign(sizes)[:, None, :] if (sizes < 0).any() else columns, 1, 2)
        # Woodbury's identity, if there are fewer columns than rows.
        self._columns = columns if columns.shape[2] < columns.shape[1] else None
        gram = columns @ self._rows if self._columns is None else self._rows @ columns
        self._inverse = np.linalg.inv((1 + _RIDGE) * np.eye(gram.shape[1]) - gram)

    def solve(self, counts: Array) -> Array:
        return self.solve_each(counts[:, :, None])[:, :, 0]

    def solve_each(self, counts: Array) -> Array:
        """For (T, J, any number) right-hand sides."""
        scaled = self._scale * counts
        if self._columns is None:
            return self._scale * (self._inverse @ scaled)
        return self._scale * (scaled + self._columns @ (self._inverse @ (self._rows @ scaled)))


class NestedBlocks(Blocks):
    def __init__(self, jacobian: Array, counts: Array, inside: Array, *, are_exact: bool) -> None:
        self.are_exact = are_exact
        self._columns = None
        self._scale = np.divide(1.0, np.sqrt(counts), out=np.zeros(inside.shape), where=inside)[:, :, None]
        scaled = jacobian * self._scale * np.swapaxes(self._scale, 1, 2)
        self._inverse = np.linalg.inv(scaled + np.where(inside, _RIDGE, 1.0)[:, None] * np.eye(inside.shape[1]))
