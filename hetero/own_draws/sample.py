"""Some consumers' draws from one component, and the derivatives of their marginal likelihoods.

Holding z fixed while the parameters move gives noisy derivatives where choices say much, and holding tastes fixed where
they say little, or a spread nears zero. Here the draws move as a normal posterior would: when the parameters raise the
index by v, z gives way by `recoil` v. That is only a change of variables, so the derivatives are those of the integral
whatever the recoil is, but their noise vanishes as the posterior becomes normal (partial non-centring).
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, transposed
from hetero.caching import cached_property
from hetero.compute.compiled import filling_kernel, kernel, reduction
from hetero.likelihood.posterior import bayes
from hetero.own_draws.controls import Controls, CurveControl, curve_controls
from hetero.own_draws.normals import Normals
from hetero.own_draws.proposal import Component

_GOLDEN = (np.sqrt(5) - 1) / 2


def resampled(weights: Array, order: Array, count: int, consumers: Array) -> Array:
    """(n, count) positions, by systematic sampling from each row of weights in this `order`.

    Taken as they come, Sobol points at even intervals would all lie in one corner.
    """
    rows = np.arange(len(weights))[:, None]
    marks = (np.arange(count) + ((consumers[:, None] + 1) * _GOLDEN) % 1) / count
    cumulative = weights[rows, order].cumsum(axis=1)
    found = np.searchsorted((cumulative / cumulative[:, -1:] + rows).ravel(), marks + rows)
    return order.ravel()[found]


class Passed(NamedTuple):
    """How much of a rise reaches the index, once z has given way: a diagonal matrix, plus `left` times `right`'."""

    diagonal: Array  # (n, E)
    left: Array  # (n, E, rank)
    right: Array  # (n, E, rank)

    @property
    def own(self) -> Array:
        """(n, E) of an entry's rise, in that entry."""
        return self.diagonal + np.einsum("nek,nek->ne", self.left, self.right)

    def of(self, slopes: Array) -> Array:
        """(n, E) in the rises, from those in the index."""
        return self.diagonal * slopes + (slopes[:, None] @ self.left @ transposed(self.right))[:, 0]

    def felt(self, information: Array) -> Array:
        """(n, draws, E, E) the same in the rises. The argument is overwritten."""
        diagonal, left, right = (part[:, None] for part in self)
        if left.shape[3] == left.shape[2]:  # the two parts would save nothing
            whole = left @ transposed(right) + diagonal[..., None] * np.eye(left.shape[2])
            return transposed(whole) @ information @ whole
        through = information @ left
        half = diagonal[..., None] * through + right @ (transposed(left) @ through) / 2
        right = np.broadcast_to(right, half.shape)
        information *= diagonal[..., None] * diagonal[..., None, :]
        information += np.concatenate([half, right], axis=3) @ transposed(np.concatenate([right, half], axis=3))
        return information


class Sample:
    _products = np.zeros(0, dtype=np.int64)  # as in `Controls`

    def __init__(self, normals: Normals, component: Component, z: Array, log_density: Array, recoil: Array) -> None:
        """From (n, D, R) values of z, their (n, R) log densities under the proposal, and the (n, D, E) recoil."""
        self._normals = normals
        self.component = component
        self.recoil = recoil
        self.z = z
        n_draws = z.shape[2]
        logs, self._gradient = component.at(z)
        self.weights, marginal = bayes(logs - log_density, np.zeros((1, n_draws)), overwrite=True)
        self.log_likelihood = marginal - np.log(n_draws)

    @cached_property
    def index(self) -> Array:
        return self.component.index_at(self.z)

    @cached_property
    def tastes(self) -> Array:
        return self.component.link.tastes(self.index)

    def mean_of(self, values: Array) -> Array:
        """(n, L) from (n, L, R)."""
        return (values @ self.weights[:, :, None])[:, :, 0]

    @property
    def order(self) -> Array:
        """(n, R) from the draws where the likelihood is flattest to those where it is steepest."""
        return np.argsort(np.einsum("ner,ner->nr", self._gradient, self._gradient), axis=1)

    @property
    def passed(self) -> Passed:
        n_consumers, _, n_entries = self.recoil.shape
        identity = np.broadcast_to(np.eye(n_entries), (n_consumers, n_entries, n_entries))
        return Passed(np.ones((n_consumers, n_entries)), -self.component.loadings @ self.recoil, identity)

    @cached_property
    def features(self) -> Array:
        """(n, F, R)."""
        traits = self.component.histories.design.traits[self.component.consumers, :, None]
        return np.concatenate([np.broadcast_to(traits, (*traits.shape[:2], self.z.shape[2])), self.z], axis=1)

    @cached_property
    def pull(self) -> Array:
        """(n, E, R) the slope of the log integrand as the index rises and z gives way."""
        slopes = self.component.loadings.T @ self._gradient
        slopes -= self.z
        pull = transposed(self.recoil) @ slopes
        return np.subtract(self._gradient, pull, out=pull)

    @cached_property
    def _weighted_features(self) -> Array:
        return transposed(self.features * self.weights[:, None, :])

    @cached_property
    def _mean_products(self) -> Array:
        """(n, E, F) of the pull and the features."""
        return self.pull @ self._weighted_features

    @cached_property
    def squeeze(self) -> Array:
        """(n, E, F) how fast each cell shrinks the volume that the draws stand for."""
        squeeze = np.zeros((len(self.z), *self._normals.base.shape))
        squeeze[:, :, self._normals.n_traits :] = transposed(self.recoil)
        return squeeze

    @property
    def scores(self) -> Array:
        """(n, E, F) in every cell of the matrix, estimated or not."""
        return self._mean_products - self.squeeze

    def curvature(self, weights: Array, thinned: int) -> Array:
        """(cells, cells) minus the Hessians, summed with (n,) `weights`, by Louis's identity.

        The logit's own Hessian is costly, and varies little, so it is taken at `thinned` draws for each consumer.
        """
        normals = self._normals
        component = self.component
        recoil = self.recoil.astype(np.float32)  # simulation error is far above its rounding
        passed = self.passed
        kept = resampled(self.weights, self.order, thinned, component.consumers)
        features = np.take_along_axis(self.features, kept[:, None], 2)
        information = self._information(features[:, normals.n_traits :])
        of_curves = self._take_out_curves(information, kept)
        by_draw = passed.felt(information)
        controls = Controls(self._gradient * passed.own[:, :, None] ** 2, by_draw, kept, self._products)
        controls.take_out(by_draw)
        mean = by_draw.mean(axis=1)
        by_draw -= mean[:, None]
        mean += transposed(recoil) @ recoil
        by_consumer = weights[:, None, None]
        squeeze = self.squeeze
        matrices = [mean]
        moments = [self.features @ self._weighted_features]
        for left, right, values in of_curves:
            matrices.append(CurveControl(passed.of(left), passed.of(right), values).matrix)
            moments.append((self.features * values[:, None]) @ self._weighted_features)
        terms = _Terms(
            _consumers_last(np.array(matrices), 2),
            _consumers_last(np.array(moments) * by_consumer, 2),
            _consumers_last((self._gradient @ self._weighted_features + squeeze / 2) * by_consumer, 1),
            _consumers_last(squeeze, 1),
            _consumers_last(by_draw, 2),
            _consumers_last(transposed(features) * np.sqrt(by_consumer / (thinned - 1)), 2),
        )
        half = np.multiply(self._score_variance(weights), -0.5, dtype=float)  # which its transpose completes
        by_row = np.argsort(normals.row, kind="stable")  # so that the kernel reads memory in order
        _add_terms(terms, by_row, normals.row.astype(np.uint32), normals.column.astype(np.uint32), half)
        controls.put_back(half, self.features, self.weights * weights[:, None], normals.row, normals.column)
        return half + half.T

    def _take_out_curves(self, information: Array, kept: Array) -> list[CurveControl]:
        """From the (n, thinned, E, E) `information` at the draws `kept`. With many products it would cost too much."""
        link = self.component.link
        if len(self._products) or not link.plain_curves:
            return []
        controls = curve_controls(link, self.index, self._gradient, information, kept)
        for control in controls:
            information -= np.take_along_axis(control.values, kept, 1)[:, :, None, None] * control.matrix[:, None]
        return controls

    def _information(self, z: Array) -> Array:
        """(n, draws, E, E)."""
        component = self.component
        count, _, draws = z.shape
        index = transposed(component.index_at(z)).reshape(count * draws, -1)
        tastes = component.link.tastes(index)
        consumers = np.repeat(component.consumers, draws)
        _, gradient, by_taste = component.histories.curvature(consumers, tastes)
        return component.link.information(index, by_taste, gradient).reshape(count, draws, *index.shape[1:] * 2)

    def _score_variance(self, weights: Array) -> Array:
        row = self._normals.row
        column = self._normals.column
        deviations = np.empty((len(row), self.weights.size), dtype=np.float32)
        roots = np.sqrt(self.weights * weights[:, None])
        roots[roots < 1e-9] = 0.0  # products of smaller ones become subnormal, and slow
        _fill_deviations(self.pull, self.features, self._mean_products, roots, row, column, deviations)
        return deviations @ deviations.T


class _Terms(NamedTuple):
    """The parts of the expected second derivative in two cells (e, f) and (g, h), with the consumers' weights."""

    information: Array  # (E, E, n parts) at [e, g], times ...
    moments: Array  # (F, F, n parts) ... these at [f, h]
    gradient: Array  # (E, F, n) at [e, h], times ...
    squeeze: Array  # (E, F, n) ... this at [g, f], and the reverse
    departures: Array  # (E, E, n thinned) of single draws' information from the mean, at [e, g], times ...
    features: Array  # (F, n thinned) ... their features f and h


def _consumers_last(values: Array, n_axes: int) -> Array:
    """With so many first axes as one last axis, along which sums then vectorise, and in single precision."""
    return np.ascontiguousarray(np.moveaxis(values.reshape(-1, *values.shape[n_axes:]), 0, -1), dtype=np.float32)


@reduction
def _term(terms: _Terms, e: int, f: int, g: int, h: int) -> float:
    information, moments, gradient, squeeze, departures, features = terms
    total = np.float32(0.0)
    for n in range(information.shape[2]):
        total += information[e, g, n] * moments[f, h, n]
    for n in range(gradient.shape[2]):
        total += gradient[e, h, n] * squeeze[g, f, n] + gradient[g, f, n] * squeeze[e, h, n]
    for draw in range(departures.shape[2]):
        total += departures[e, g, draw] * features[f, draw] * features[h, draw]
    return float(total)


@filling_kernel
def _add_terms(terms: _Terms, order: Array, row: Array, column: Array, half: Array) -> None:
    for place, p in enumerate(order):
        for q in order[: place + 1]:
            total = _term(terms, row[p], column[p], row[q], column[q])
            half[p, q] += total if p != q else total / 2


@kernel
def _fill_deviations(
    pull: Array, features: Array, means: Array, roots: Array, row: Array, column: Array, deviations: Array
) -> None:
    n_draws = roots.shape[1]
    for n in range(len(roots)):
        for p in range(len(row)):
            left = pull[n, row[p]]
            right = features[n, column[p]]
            mean = means[n, row[p], column[p]]
            target = deviations[p, n * n_draws :]
            root = roots[n]
            for r in range(n_draws):
                target[r] = (left[r] * right[r] - mean) * root[r]
