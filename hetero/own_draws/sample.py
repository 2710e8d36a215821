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
from hetero.compute.compiled import kernel, reduction, step
from hetero.likelihood.posterior import bayes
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


class Sample:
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
    def passed(self) -> Array:
        """(n, E, E) how much of a rise reaches the index, once z has given way."""
        return np.eye(self.recoil.shape[2]) - self.component.loadings @ self.recoil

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
        return np.pad(transposed(self.recoil), ((0, 0), (0, 0), (self._normals.n_traits, 0)))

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
        recoil = self.recoil
        passed = self.passed
        kept = resampled(self.weights, self.order, thinned, component.consumers)
        features = np.take_along_axis(self.features, kept[:, None], 2)
        by_draw = transposed(passed)[:, None] @ self._information(features[:, normals.n_traits :]) @ passed[:, None]
        controls = self._controls(by_draw, passed, kept)
        np.einsum("ntee->net", by_draw)[...] -= np.take_along_axis(controls, kept[:, None], 2)
        mean = by_draw.mean(axis=1)
        by_draw -= mean[:, None]
        terms = _Terms(
            mean + transposed(recoil) @ recoil,
            self.features @ self._weighted_features,
            self._gradient @ self._weighted_features + self.squeeze / 2,
            self.squeeze,
            by_draw,
            np.ascontiguousarray(transposed(features)),
            controls * self.weights[:, None],
            self.features,
        )
        lower = np.zeros((len(normals.row), len(normals.row)))
        _add_terms(terms, weights, normals.row.astype(np.uint32), normals.column.astype(np.uint32), lower)
        return lower + np.tril(lower, -1).T - self._score_variance(weights)

    def _controls(self, by_draw: Array, passed: Array, kept: Array) -> Array:
        """(n, E, R) the part of the information's diagonal that the gradient predicts, at every draw.

        For a product that someone seldom buys, that is nearly all of it, and it lies in a tail that few draws reach.
        """
        slopes = self._gradient * np.einsum("nee->ne", passed)[:, :, None] ** 2
        thinned = np.take_along_axis(slopes, kept[:, None], 2)
        thinned -= thinned.mean(axis=2, keepdims=True)
        covariances = np.einsum("ntee,net->e", by_draw, thinned)
        variances = np.einsum("net,net->e", thinned, thinned)
        return slopes * (covariances / (variances + 1e-12))[:, None]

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
        deviations = np.empty(
            (len(row), self.weights.size), dtype=np.float32
        )  # simulation error is far above its rounding
        roots = np.sqrt(self.weights * weights[:, None])
        roots[roots < 1e-9] = 0.0  # products of smaller ones become subnormal, and slow
        _fill_deviations(self.pull, self.features, self._mean_products, roots, row, column, deviations)
        return deviations @ deviations.T


class _Terms(NamedTuple):
    """The parts of the expected second derivative in two cells (e, f) and (g, h)."""

    information: Array  # (n, E, E) at [e, g], times ...
    moments: Array  # (n, F, F) ... these at [f, h]
    gradient: Array  # (n, E, F) at [e, h], times ...
    squeeze: Array  # (n, E, F) ... this at [g, f], and the reverse
    departures: Array  # (n, thinned, E, E) of single draws' information from the mean, at [e, g], times ...
    features: Array  # (n, thinned, F) ... their features f and h
    controls: Array  # (n, E, R) the weighted rest of the information at [e, e], times ...
    all_features: Array  # (n, F, R) ... those of all the draws


@step
def _add_draw(
    departure: Array, features: Array, weight: float, row: Array, column: Array, work: Array, lower: Array
) -> None:
    for e in range(len(departure)):
        for q in range(len(row)):
            work[e, q] = departure[e, row[q]] * features[column[q]]
    for p in range(len(row)):
        factor = weight * features[column[p]]
        products = work[row[p]]
        target = lower[p]
        for q in range(p + 1):
            target[q] += factor * products[q]


@reduction
def _sum_of_products(first: Array, second: Array, third: Array) -> float:
    total = 0.0
    for r in range(len(first)):
        total += first[r] * second[r] * third[r]
    return total


@kernel
def _add_terms(terms: _Terms, weights: Array, row: Array, column: Array, lower: Array) -> None:
    information, moments, gradient, squeeze, departures, features, controls, all_features = terms
    work = np.empty((information.shape[1], len(row)))
    thinned = features.shape[1]
    for n in range(len(weights)):
        for p in range(len(row)):
            e = row[p]
            f = column[p]
            for q in range(p + 1):
                g = row[q]
                h = column[q]
                mixed = gradient[n, e, h] * squeeze[n, g, f] + gradient[n, g, f] * squeeze[n, e, h]
                lower[p, q] += weights[n] * (information[n, e, g] * moments[n, f, h] + mixed)
                if g == e:
                    lower[p, q] += weights[n] * _sum_of_products(controls[n, e], all_features[n, f], all_features[n, h])
        for r in range(thinned):
            _add_draw(departures[n, r], features[n, r], weights[n] / (thinned - 1), row, column, work, lower)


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
