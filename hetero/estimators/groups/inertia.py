"""Pre-clustering's k-means, which minimises the *inertia*: the weighted squared distances to the groups' centres."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import kernel, step
from hetero.estimators.core.starts import k_means
from hetero.estimators.groups.group_search import GroupLandscape
from hetero.estimators.groups.reassignment import Clustering, Groups

_MOST_RELOCATIONS = 40  # in one move
_WORK_PER_MOVE = 500_000  # relocations x consumers x groups x features
_GAIN = 1e-9  # less is rounding


class Features(NamedTuple):
    """The summaries of the choices, on which consumers are clustered."""

    of_all: Array  # (N, features)
    order: Array  # the consumers who have weight, in an order that their ids do not affect
    ordered: Array  # their rows
    n_distinct: int

    @classmethod
    def of(cls, values: Array, order: Array) -> "Features":
        ordered = np.ascontiguousarray(values[order])
        return cls(values, order, ordered, len(np.unique(ordered.round(9), axis=0)))


class InertiaLandscape(GroupLandscape):
    """Each optimum comes with the groups' tastes, which play no part in finding it."""

    def __init__(self, groups: Groups, iterations: int, features: Features) -> None:
        super().__init__(groups, iterations)
        self._all_features = features.of_all
        self._order = features.order
        self._features = features.ordered
        self._weights = self.problem.design.weights[features.order]
        # Identical consumers cannot be parted; the groups that stay empty are reported.
        self._count = min(groups.partitions[0].groups, features.n_distinct)

    def start(self, generator: np.random.Generator) -> Clustering:
        seed = int(generator.integers(2**31))
        with k_means(self._count, seed, n_init=1, max_iter=self._iterations, tol=0) as kmeans:
            kmeans.fit(self._features, sample_weight=self._weights)
        is_stable = kmeans.n_iter_ < self._iterations
        return self._with_tastes(kmeans.labels_.astype(np.int64), kmeans.cluster_centers_, kmeans.inertia_, is_stable)

    def move(self, found: Clustering, generator: np.random.Generator) -> Clustering:
        """A relocation costs far less than the groups' tastes do, so one move tries many."""
        best = found.membership[self._order, 0]
        best_centres = np.empty((self._count, self._features.shape[1]))
        least, _ = _exchange(self._features, self._weights, best, best_centres, 0)
        n_relocations = _WORK_PER_MOVE // (self._features.size * self._count)
        for _ in range(np.clip(n_relocations, 1, _MOST_RELOCATIONS)):
            centres = best_centres.copy()
            centres[generator.integers(self._count)] = self._features[generator.integers(len(self._features))]
            labels = _nearest(self._features, centres)
            inertia, is_stable = _exchange(self._features, self._weights, labels, centres, self._iterations)
            if is_stable and inertia < least - self.same_within:
                best = labels
                best_centres = centres
                least = inertia
        if least > found.inertia - self.same_within:
            return found
        return self._with_tastes(best, best_centres, least, is_stable=True)

    def value(self, found: Clustering) -> float:
        return -found.inertia

    def _with_tastes(self, labels: Array, centres: Array, inertia: float, is_stable: bool) -> Clustering:
        problem = self.problem
        membership = _nearest(self._all_features, centres)[:, None]  # for consumers without weight
        membership[self._order, 0] = labels
        start = self.groups.pack(problem.logit, [problem.logit[None, problem.random]])
        optimum = self.groups.update(start, membership, self._iterations)
        return Clustering(optimum._replace(converged=optimum.converged and is_stable), membership, inertia)


def _nearest(features: Array, centres: Array) -> Array:
    return ((centres**2).sum(axis=1) - 2 * features @ centres.T).round(9).argmin(axis=1)


@kernel
def _exchange(features: Array, weights: Array, labels: Array, centres: Array, passes: int) -> tuple[float, bool]:
    """Hartigan's method: moves single consumers while that lowers the inertia, given that both centres move too.

    Changes `labels` and fills `centres`. Returns the inertia, and whether it ended within so many `passes`.
    """
    n_groups, n_features = centres.shape
    sizes = np.zeros(n_groups)
    centres.fill(0.0)
    for i in range(len(labels)):
        sizes[labels[i]] += weights[i]
        for k in range(n_features):
            centres[labels[i], k] += (features[i, k] - centres[labels[i], k]) * weights[i] / sizes[labels[i]]

    is_stable = False
    for _ in range(passes):
        is_stable = True
        for i in range(len(labels)):
            old = labels[i]
            weight = weights[i]
            if sizes[old] - weight < _GAIN:  # nobody else is in the group
                continue
            new = old
            least = _distance(features, i, centres, old) * sizes[old] / (sizes[old] - weight) - _GAIN
            for group in range(n_groups):
                added = _distance(features, i, centres, group) * sizes[group] / (sizes[group] + weight)
                if group != old and added < least:
                    new = group
                    least = added - _GAIN
            if new == old:
                continue
            is_stable = False
            labels[i] = new
            sizes[old] -= weight
            sizes[new] += weight
            for k in range(n_features):
                centres[old, k] -= (features[i, k] - centres[old, k]) * weight / sizes[old]
                centres[new, k] += (features[i, k] - centres[new, k]) * weight / sizes[new]
        if is_stable:
            break

    inertia = 0.0
    for i in range(len(labels)):
        inertia += weights[i] * _distance(features, i, centres, labels[i])
    return inertia, is_stable


@step
def _distance(features: Array, consumer: int, centres: Array, group: int) -> float:
    """Squared."""
    total = 0.0
    for k in range(features.shape[1]):
        total += (features[consumer, k] - centres[group, k]) ** 2
    return total
