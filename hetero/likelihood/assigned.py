"""The likelihood when each consumer has one taste vector: plain logit, and the updates of the clustering methods.

Consumers with the same tastes form a cohort, which needs only its summed choices and one pass through each set.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetero.arrays import Array
from hetero.compute.compiled import dot, exp, kernel, step
from hetero.likelihood.maximize import Point
from hetero.model.design import Design


class SparseAttributes(NamedTuple):
    """The nonzero attributes of each row. Unsigned indices spare numba its check for negative ones."""

    starts: Array
    term: Array
    value: Array
    effect: Array

    @classmethod
    def of(cls, design: Design) -> "SparseAttributes":
        matrix = sparse.csr_array(design.attributes)
        return cls(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data, design.effects)


class Cohorts(NamedTuple):
    starts: Array  # (U + 1,) into members
    members: Array  # (N,) consumers
    parameter: Array  # (U, Q) which parameter each coefficient is

    @classmethod
    def of(cls, cohort: Array, parameter: Array) -> "Cohorts":
        """`cohort` (N,) holds any integer codes; `parameter` is (N, Q)."""
        members = np.argsort(cohort, kind="stable")
        starts = np.append(np.flatnonzero(np.diff(cohort[members], prepend=-1)), len(cohort))
        return cls(starts, members, np.ascontiguousarray(parameter[members[starts[:-1]]]))

    def between(self, first: int, last: int) -> "Cohorts":
        return Cohorts(self.starts[first : last + 1], self.members, self.parameter[first:last])

    def point(self, value: float, slopes: Array, curvature: Array, with_scores: bool) -> Point:
        """From the cohorts' (U, Q) slopes. With scores, each consumer must be a cohort."""
        gradient = np.bincount(self.parameter.ravel(), slopes.ravel(), len(curvature))
        if not with_scores:
            return Point(value, gradient, curvature)
        scores = np.zeros((len(slopes), len(curvature)))
        np.add.at(scores, (np.arange(len(slopes))[:, None], self.parameter), slopes)
        return Point(value, gradient, curvature, scores)


@step
def _exponentiate(
    rows: SparseAttributes, set_starts: Array, visited: Array, tastes: Array, odds: Array, shifts: Array
) -> None:
    """exp(utility - the set's largest) for the rows of all visited sets in turn, in one long loop."""
    filled = 0
    for position in range(len(visited)):
        first, last = set_starts[visited[position]], set_starts[visited[position] + 1]
        set_odds = odds[filled : filled + last - first]
        largest = -np.inf
        starts = rows.starts[first : last + 1]
        effects = rows.effect[first:last]
        for j in range(len(set_odds)):
            utility = effects[j]
            for entry in range(starts[j], starts[j + 1]):
                utility += rows.value[entry] * tastes[rows.term[entry]]
            set_odds[j] = utility
            largest = max(largest, utility)
        for j in range(len(set_odds)):
            set_odds[j] -= largest
        shifts[position] = largest
        filled += len(set_odds)
    for row in range(filled):
        odds[row] = exp(odds[row])


@step
def _add_set(
    rows: SparseAttributes, starts: Array, odds: Array, count: float, mean: Array, gradient: Array, information: Array
) -> float:
    """Subtracts one set's expected attributes from `gradient` and adds their covariance. Returns the sum of `odds`."""
    total = 0.0
    for j in range(len(odds)):
        total += odds[j]
    for j in range(len(odds)):
        expected = odds[j] * (count / total)
        for entry in range(starts[j], starts[j + 1]):
            k = rows.term[entry]
            part = expected * rows.value[entry]
            mean[k] += part
            for other in range(starts[j], entry + np.uint32(1)):
                information[k, rows.term[other]] += part * rows.value[other]
    for k in range(len(mean) - 1, -1, -1):
        gradient[k] -= mean[k]
        part = mean[k] / count if count else 0.0
        for other in range(k + 1):
            information[k, other] -= part * mean[other]
        mean[k] = 0.0
    return total


@kernel
def derivatives(
    design: Design,
    rows: SparseAttributes,
    chosen: Array,
    cohorts: Cohorts,
    parameters: Array,
    slopes: Array,
    curvature: Array,
) -> float:
    """The weighted log likelihood, but for the chosen rows' effects, which no parameter moves.

    Fills each cohort's gradient (U, Q), and adds minus the Hessian to `curvature`.
    """
    n_sets = len(design.set_starts) - 1
    n_terms = design.attributes.shape[1]
    term = design.coefficient_term
    exposure = np.zeros(n_sets)
    shifts = np.empty(n_sets)
    visited = np.empty(n_sets, np.int64)
    odds = np.empty(len(design.attributes))
    multiplier = np.empty(len(term))
    tastes = np.empty(n_terms)
    gradient = np.empty(n_terms)
    mean = np.zeros(n_terms)
    information = np.empty((n_terms, n_terms))
    value = 0.0
    for u in range(len(cohorts.parameter)):
        tastes.fill(0.0)
        gradient.fill(0.0)
        information.fill(0.0)
        for q in range(len(term)):
            multiplier[q] = design.traits[cohorts.members[cohorts.starts[u]], design.coefficient_trait[q]]
            tastes[term[q]] += multiplier[q] * parameters[cohorts.parameter[u, q]]
        n_visited = 0
        for member in range(cohorts.starts[u], cohorts.starts[u + 1]):
            i = cohorts.members[member]
            if design.weights[i] == 0.0:
                continue
            for k in range(n_terms):
                gradient[k] += design.weights[i] * chosen[i, k]
            for visit in range(design.visit_starts[i], design.visit_starts[i + 1]):
                t = design.visit_set[visit]
                if exposure[t] == 0.0 and design.visit_count[visit] > 0.0:
                    visited[n_visited] = t
                    n_visited += 1
                exposure[t] += design.weights[i] * design.visit_count[visit]
        cohort_value = 0.0
        for k in range(n_terms):
            cohort_value += gradient[k] * tastes[k]

        _exponentiate(rows, design.set_starts, visited[:n_visited], tastes, odds, shifts)
        used = 0
        for position in range(n_visited):
            t = visited[position]
            first, last = design.set_starts[t], design.set_starts[t + 1]
            set_odds = odds[used : used + last - first]
            total = _add_set(rows, rows.starts[first : last + 1], set_odds, exposure[t], mean, gradient, information)
            cohort_value -= exposure[t] * (shifts[position] + np.log(total))
            used = used + last - first
            exposure[t] = 0.0
        value += cohort_value

        for q in range(len(term)):
            slopes[u, q] = multiplier[q] * gradient[term[q]]
            for r in range(len(term)):
                pair = information[max(term[q], term[r]), min(term[q], term[r])]
                curvature[cohorts.parameter[u, q], cohorts.parameter[u, r]] += multiplier[q] * multiplier[r] * pair
    return value


@kernel
def each_consumer(
    design: Design,
    rows: SparseAttributes,
    consumers: Array,
    tastes: Array,
    logs: Array,
    gradient: Array,
    information: Array,
) -> None:
    """At one row of `tastes` each. `logs` and `gradient` come in as the chosen rows' summed effects and attributes."""
    most_rows = most_visits = 0
    for i in consumers:
        visited = design.visit_set[design.visit_starts[i] : design.visit_starts[i + 1]]
        n_rows = 0
        for t in visited:
            n_rows += design.set_starts[t + 1] - design.set_starts[t]
        most_rows = max(most_rows, n_rows)
        most_visits = max(most_visits, len(visited))
    odds = np.empty(most_rows)
    shifts = np.empty(most_visits)
    mean = np.zeros(tastes.shape[1])
    for n in range(len(consumers)):
        first_visit = design.visit_starts[consumers[n]]
        used = 0
        visited = design.visit_set[first_visit : design.visit_starts[consumers[n] + 1]]
        consumer_gradient = gradient[n]
        consumer_information = information[n]
        logs[n] += dot(consumer_gradient, tastes[n])
        _exponentiate(rows, design.set_starts, visited, tastes[n], odds, shifts)
        for position in range(len(visited)):
            first, last = design.set_starts[visited[position]], design.set_starts[visited[position] + 1]
            count = design.visit_count[first_visit + position]
            set_odds = odds[used : used + last - first]
            total = _add_set(
                rows, rows.starts[first : last + 1], set_odds, count, mean, consumer_gradient, consumer_information
            )
            logs[n] -= count * (shifts[position] + np.log(total))
            used += last - first
        for k in range(len(mean)):
            for other in range(k):
                consumer_information[other, k] = consumer_information[k, other]
