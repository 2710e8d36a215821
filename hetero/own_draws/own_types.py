"""A few equally likely types for each consumer, taken from their draws, and how those move with the parameters."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, transposed
from hetero.own_draws.integral import Integral, Posterior
from hetero.own_draws.normals import Normals
from hetero.own_draws.sample import resampled

_IN_ALL = 8192
_FEWEST, _MOST = 8, 256


def types_for_each(n_consumers: int) -> int:
    return int(np.clip(_IN_ALL // n_consumers, _FEWEST, _MOST))


class _Parts(NamedTuple):
    tastes: Array  # (N, r, K) with each consumer's posterior mean
    means: Array  # (N, K) of all the draws
    variances: Array  # (N, K)
    component: Array  # (N, r)
    features: Array  # (N, r, F)
    pull: Array  # (N, r, E)
    link_slopes: Array  # (N, r, E)
    values: Array  # (N, r, K) before the link multiplies them, and empty if it does not
    passed: Array  # (N, C, E, E)
    squeeze: Array  # (N, C, E, F)


class OwnTypes:
    """Tastes are standardised, and include demographics. See `Sample` for how they move."""

    def __init__(self, integral: Integral, parameters: Array) -> None:
        self.histories, self._normals, self._parameters = integral.histories, integral.normals, parameters
        self.count = types_for_each(integral.histories.design.n_consumers)
        blocks = integral.map(lambda posterior: _thin(posterior, integral.normals, self.count), parameters)
        self._parts = _Parts(*(np.concatenate(part) for part in zip(*blocks, strict=True)))
        self.tastes, self.means, self.variances = self._parts[:3]

    def slopes(self, consumers: slice, parameters: Array) -> tuple[Array, Array]:
        """In p of the parameters: of the (n, r, p, K) tastes, and of the (n, r, p) logs of their weights."""
        normals, own = self._normals, _Parts(*(part[consumers] for part in self._parts))
        is_cell = normals.position[:, :, None] == parameters
        cell, takes_part = is_cell.argmax(axis=1)[own.component], is_cell.any(axis=1)[own.component]
        row, column = normals.row[cell], normals.column[cell]
        consumer, component = np.arange(len(cell))[:, None, None], own.component[:, :, None]
        feature = np.take_along_axis(own.features, column, 2) * takes_part
        moves = own.passed[consumer, component, :, row] * feature[..., None]
        if normals.link.curves:
            moves = (moves * own.link_slopes[:, :, None]) @ np.eye(normals.link.n_terms)[normals.link.term]
        if normals.link.price is not None:
            moves = normals.link.moved_tastes(own.values.swapaxes(1, 2)[:, :, :, None], np.moveaxis(moves, 3, 1))
            moves = np.moveaxis(moves, 1, 3)
        growth = np.take_along_axis(own.pull, row, 2) * feature
        growth -= own.squeeze[consumer, component, row, column] * takes_part
        growth += self._share_slopes[:, parameters][own.component]
        return moves, growth - growth.mean(axis=1, keepdims=True)

    @property
    def _share_slopes(self) -> Array:
        """(C, P) of the components' log shares."""
        return np.pad(self._normals.odds_slopes(self._parameters), ((0, 0), (self._normals.odds.start, 0)))

    def at_fixed_z(self, step: Array) -> tuple[Array, Array]:
        """The tastes after a step in the parameters, and each consumer's (N,) mean log share of their components."""
        normals, own = self._normals, self._parts

        def tastes_at(parameters: Array) -> Array:
            index = np.zeros(own.pull.shape)
            for number, matrix in enumerate(normals.matrices(parameters)):
                index[own.component == number] = own.features[own.component == number] @ matrix.T
            return transposed(normals.link.tastes(transposed(index)))

        tastes = self.tastes + tastes_at(self._parameters + step) - tastes_at(self._parameters)
        return tastes, normals.log_shares(self._parameters + step)[own.component].mean(axis=1)


def _thin(posterior: Posterior, normals: Normals, count: int) -> _Parts:
    n_consumers, n_components = posterior.membership.shape
    n_draws = next(iter(posterior.samples.values()))[1].weights.shape[1]
    weights = np.zeros((n_consumers, n_components, n_draws))
    order = np.tile(np.arange(n_components * n_draws).reshape(n_components, -1), (n_consumers, 1, 1))
    for number, (some, sample) in posterior.samples.items():
        weights[some, number] = sample.weights * posterior.membership[some, number, None]
        order[some, number] = number * n_draws + sample.order
    kept = resampled(weights.reshape(n_consumers, -1), order.reshape(n_consumers, -1), count, posterior.consumers)
    component, draw = np.divmod(kept, n_draws)

    (entries, features), n_terms = normals.base.shape, normals.link.n_terms
    widths: list[tuple[int, ...]] = [(count, width) for width in (n_terms, features, entries, entries)]
    widths += [(count, 0 if normals.link.price is None else n_terms)]
    widths += [(n_components, entries, width) for width in (entries, features)]
    tastes, *others = (np.zeros((n_consumers, *width)) for width in widths)
    parts = _Parts(tastes, *posterior.taste_moments(), component, *others)
    lowest, highest = np.full((2, n_consumers, n_terms), [[[np.inf]], [[-np.inf]]])
    for number, (some, sample) in posterior.samples.items():
        member, place = np.nonzero(component[some] == number)
        source, target = (member, slice(None), draw[some[member], place]), (some[member], place)
        parts.tastes[target], parts.features[target] = sample.tastes[source], sample.features[source]
        parts.pull[target] = sample.pull[source]
        index = sample.component.index_at(sample.z)[source]
        parts.link_slopes[target] = normals.link.slopes(index)
        parts.values[target] = normals.link.values(index)[:, : parts.values.shape[2]]
        parts.passed[some, number], parts.squeeze[some, number] = sample.passed, sample.squeeze
        lowest[some] = np.minimum(lowest[some], sample.tastes.min(axis=2))
        highest[some] = np.maximum(highest[some], sample.tastes.max(axis=2))
    curved = [curve.term for curve in normals.link.curves]
    return parts._replace(tastes=matched(tastes, parts.means, parts.variances, curved, lowest, highest))


def matched(tastes: Array, mean: Array, variance: Array, curved: list[int], lowest: Array, highest: Array) -> Array:
    """With these means and variances. A `curved` taste may have bounds, so it only contracts toward an extreme draw."""
    own = tastes.mean(axis=1)
    stretch = np.sqrt(variance / np.maximum(tastes.var(axis=1), variance / 4 + 1e-300))
    extreme = np.where(mean < own, lowest, highest)
    contraction = np.divide(mean - extreme, own - extreme, out=np.ones(own.shape), where=own != extreme)
    stretch[:, curved] = contraction[:, curved].clip(0, 1)
    return mean[:, None] + stretch[:, None] * (tastes - own[:, None])
