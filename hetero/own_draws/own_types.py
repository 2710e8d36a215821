"""A few equally likely types for each consumer, taken from their draws, and how those move with the parameters."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, transposed
from hetero.caching import cached_property
from hetero.own_draws.integral import Integral, Posterior
from hetero.own_draws.link import Link
from hetero.own_draws.normals import Normals
from hetero.own_draws.sample import Sample, resampled

_IN_ALL = 8192
_FEWEST = 8
_MOST = 256
_BANDS = 32
_MOST_STEPS = 30
_LONGEST_STEP = 0.5
_TINY_STEP = 1e-6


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
    diagonal: Array  # (N, C, E) with the next two, as in `Passed`
    left: Array
    right: Array
    squeeze: Array  # (N, C, cells)


class OwnTypes:
    """Tastes are standardised, and include demographics. See `Sample` for how they move."""

    def __init__(self, integral: Integral, parameters: Array) -> None:
        self.histories = integral.histories
        self._normals = integral.normals
        self._parameters = parameters
        self.count = types_for_each(integral.histories.design.n_consumers)
        blocks = integral.map(lambda posterior: _thin(posterior, integral.normals, self.count), parameters)
        self._parts = _Parts(*(integral.joined(part) for part in zip(*blocks, strict=True)))
        self.tastes = self._parts.tastes
        self.means = self._parts.means
        self.variances = self._parts.variances

    def slopes(self, consumers: slice, parameters: Array) -> tuple[Array, Array]:
        """In p of the parameters: of the (n, r, p, K) tastes, and of the (n, r, p) logs of their weights."""
        rises, growth = self.rises_and_growth(consumers, parameters)
        return self.moves(consumers, self.entries[parameters]) * rises[..., None], growth

    @cached_property
    def entries(self) -> Array:
        """(P,) the entry of the index that each parameter raises. Any, for the components' odds."""
        entries = np.zeros(self._normals.size, dtype=np.int64)
        entries[self._normals.position] = self._normals.row
        return entries

    def moves(self, consumers: slice, entries: Array) -> Array:
        """(n, r, p, K) of the tastes, as each of these entries rises by one."""
        link = self._normals.link
        parts = _Parts(*(part[consumers] for part in self._parts))
        passed = parts.right[:, :, entries] @ transposed(parts.left)
        passed[:, :, np.arange(len(entries)), entries] += parts.diagonal[:, :, entries]
        moves = passed[np.arange(len(passed))[:, None], parts.component]
        if link.curves:
            moves = (moves * parts.link_slopes[:, :, None]) @ np.eye(link.n_terms)[link.term]
        if link.price is None:
            return moves
        moves = link.moved_tastes(parts.values.swapaxes(1, 2)[:, :, :, None], np.moveaxis(moves, 3, 1))
        return np.moveaxis(moves, 1, 3)

    def rises_and_growth(self, consumers: slice, parameters: Array) -> tuple[Array, Array]:
        """(n, r, p) each: how far the parameters raise their `entries`, and the logs of the weights."""
        normals = self._normals
        parts = _Parts(*(part[consumers] for part in self._parts))
        is_cell = normals.position[:, :, None] == parameters
        cell = is_cell.argmax(axis=1)[parts.component]
        takes_part = is_cell.any(axis=1)[parts.component]
        rises = np.take_along_axis(parts.features, normals.column[cell], 2) * takes_part
        growth = np.take_along_axis(parts.pull, normals.row[cell], 2) * rises
        growth -= parts.squeeze[np.arange(len(cell))[:, None, None], parts.component[:, :, None], cell] * takes_part
        growth += self._share_slopes[:, parameters][parts.component]
        return rises, growth - growth.mean(axis=1, keepdims=True)

    @property
    def _share_slopes(self) -> Array:
        """(C, P) of the components' log shares."""
        return np.pad(self._normals.odds_slopes(self._parameters), ((0, 0), (self._normals.odds.start, 0)))

    def at_fixed_z(self, step: Array) -> tuple[Array, Array]:
        """The tastes after a step in the parameters, and each consumer's (N,) mean log share of their components."""
        normals = self._normals
        parts = self._parts

        def tastes_at(parameters: Array) -> Array:
            index = np.zeros(parts.pull.shape)
            for number, matrix in enumerate(normals.matrices(parameters)):
                index[parts.component == number] = parts.features[parts.component == number] @ matrix.T
            return transposed(normals.link.tastes(transposed(index)))

        tastes = self.tastes + tastes_at(self._parameters + step) - tastes_at(self._parameters)
        return tastes, normals.log_shares(self._parameters + step)[parts.component].mean(axis=1)


def _order(sample: Sample) -> Array:
    """(n, R) of the draws, along which the types are spaced evenly.

    The sample's own order steadies derivatives. A curved taste comes first, in bands, so that its tails are reached.
    """
    link = sample.component.link
    if not link.curves:
        return sample.order
    curve = next((curve for curve in link.curves if curve.term == link.price), link.curves[0])
    ranks = sample.index[:, curve.entry].argsort(axis=1).argsort(axis=1)
    bands = ranks * _BANDS // ranks.shape[1]
    return np.lexsort((sample.order.argsort(axis=1), bands))


def _chosen_draws(posterior: Posterior, count: int) -> tuple[Array, Array]:
    """(n, count) the component and the draw of each equally likely type."""
    n_consumers, n_components = posterior.membership.shape
    n_draws = next(iter(posterior.samples.values()))[1].weights.shape[1]
    weights = np.zeros((n_consumers, n_components, n_draws))
    order = np.tile(np.arange(n_components * n_draws).reshape(n_components, -1), (n_consumers, 1, 1))
    for number, (some, sample) in posterior.samples.items():
        weights[some, number] = sample.weights * posterior.membership[some, number, None]
        order[some, number] = number * n_draws + _order(sample)
    kept = resampled(weights.reshape(n_consumers, -1), order.reshape(n_consumers, -1), count, posterior.consumers)
    return np.divmod(kept, n_draws)


def _tastes_of(posterior: Posterior, link: Link, component: Array, draw: Array) -> Array:
    """(n, count, K) of the chosen draws, with the means of all the draws and, unless they are curved, the variances.

    So few draws of a given variance have thin tails, which would bias a ratio to a curved taste, such as surplus.
    """
    index = np.zeros((*draw.shape, len(link.term)))
    for number, (some, sample) in posterior.samples.items():
        member, place = np.nonzero(component[some] == number)
        index[some[member], place] = sample.index[member, :, draw[some[member], place]]
    straight = slice(link.n_terms)
    index[:, :, straight] = matched(index, *posterior.moments(lambda sample: sample.index))[:, :, straight]
    index = transposed(index).copy()

    def taste_at(term: int, entry: int, values: Array) -> Array:
        moved = index.copy()
        moved[:, entry] = values
        return link.tastes(moved)[:, term]

    entries = {} if link.price is None else {term: term for term in range(link.n_terms)}
    entries |= {curve.term: curve.entry for curve in link.curves}
    if entries:
        means = posterior.taste_moments()[0]
        for term in sorted(entries, key=lambda term: term != link.price):  # which multiplies the others
            entry = entries[term]
            index[:, entry] = centred(partial(taste_at, term, entry), index[:, entry], means[:, term])
    return transposed(link.tastes(index))


def equally_likely_tastes(integral: Integral, parameters: Array, count: int) -> Array:
    """(N, count, K) as in `OwnTypes`, without what their derivatives need."""

    def of_block(posterior: Posterior) -> Array:
        return _tastes_of(posterior, integral.normals.link, *_chosen_draws(posterior, count))

    return integral.by_consumer(of_block, parameters)


def _thin(posterior: Posterior, normals: Normals, count: int) -> _Parts:
    n_consumers, n_components = posterior.membership.shape
    n_entries, n_features = normals.base.shape
    component, draw = _chosen_draws(posterior, count)
    means, variances = posterior.taste_moments()
    passed = {number: sample.passed for number, (_, sample) in posterior.samples.items()}
    rank = next(iter(passed.values())).left.shape[2]
    parts = _Parts(
        tastes=_tastes_of(posterior, normals.link, component, draw),
        means=means,
        variances=variances,
        component=component,
        features=np.zeros((n_consumers, count, n_features)),
        pull=np.zeros((n_consumers, count, n_entries)),
        link_slopes=np.zeros((n_consumers, count, n_entries)),
        values=np.zeros((n_consumers, count, 0 if normals.link.price is None else normals.link.n_terms)),
        diagonal=np.zeros((n_consumers, n_components, n_entries)),
        left=np.zeros((n_consumers, n_components, n_entries, rank)),
        right=np.zeros((n_consumers, n_components, n_entries, rank)),
        squeeze=np.zeros((n_consumers, n_components, len(normals.row))),
    )
    for number, (some, sample) in posterior.samples.items():
        member, place = np.nonzero(component[some] == number)
        source = (member, slice(None), draw[some[member], place])
        target = (some[member], place)
        index = sample.index[source]
        parts.features[target] = sample.features[source]
        parts.pull[target] = sample.pull[source]
        parts.link_slopes[target] = normals.link.slopes(index)
        parts.values[target] = normals.link.values(index)[:, : parts.values.shape[2]]
        parts.diagonal[some, number], parts.left[some, number], parts.right[some, number] = passed[number]
        parts.squeeze[some, number] = sample.squeeze[:, normals.row, normals.column]
    return parts


def matched(indices: Array, mean: Array, variance: Array) -> Array:
    """(n, count, E) draws, moved and stretched to these (n, E) means and variances."""
    stretch = np.sqrt(variance / np.maximum(indices.var(axis=1), variance / 4 + 1e-300))
    return mean[:, None] + stretch[:, None] * (indices - indices.mean(axis=1, keepdims=True))


def centred(taste_at: Callable[[Array], Array], indices: Array, mean: Array) -> Array:
    """(n, count) indices, moved until each row's tastes have this (n,) mean. So no taste can cross a bound.

    The largest tastes move most. They cause most of the gap, and count least in a ratio to this taste.
    """
    ranks = np.abs(taste_at(indices)).argsort(axis=1).argsort(axis=1) + 1
    mobility = (ranks / indices.shape[1]) ** 4
    for _ in range(_MOST_STEPS):
        now = taste_at(indices).mean(axis=1)
        gap = np.where(np.abs(mean - now) > 1e-11 * (1 + np.abs(mean)), mean - now, 0.0)
        if not gap.any():
            break
        slope = (taste_at(indices + _TINY_STEP * mobility).mean(axis=1) - now) / _TINY_STEP
        step = np.divide(gap, slope, out=np.sign(gap), where=slope != 0)
        indices = indices + step.clip(-_LONGEST_STEP, _LONGEST_STEP)[:, None] * mobility
    return indices
