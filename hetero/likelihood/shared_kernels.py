"""The steps of the shared path that are not matrix products."""

import numpy as np

from hetero.arrays import Array
from hetero.likelihood.compiled import dot, exp, kernel
from hetero.likelihood.visit_kernels import TINY_PROBABILITY
from hetero.model.design import Design


@kernel
def exponentiate(utilities: Array, sizes: Array) -> Array:
    """In place on (T, J, M): exp(utility - the set's largest), and zero in padding rows. Returns the largest."""
    n_sets, width, n_types = utilities.shape
    largest = np.full((n_sets, n_types), -np.inf)
    for t in range(n_sets):
        for j in range(sizes[t]):
            for m in range(n_types):
                largest[t, m] = utilities[t, j, m] if utilities[t, j, m] > largest[t, m] else largest[t, m]
        for j in range(width):
            if j < sizes[t]:
                for m in range(n_types):
                    utilities[t, j, m] = exp(utilities[t, j, m] - largest[t, m])
            else:
                for m in range(n_types):
                    utilities[t, j, m] = 0.0
    return largest


@kernel
def predictive(
    design: Design,
    padded_rows: Array,
    profile: Array,
    profile_factors: Array,
    type_factors: Array,
    reciprocals: Array,
    means: Array,
    posterior: Array,
    cell_credit: Array,
    probabilities: Array,
    credit: Array,
    expected: Array,
) -> None:
    """Fills `probabilities`; credit by consumer and by cell unless `credit` is empty; `expected` unless `means` is."""
    _, n_profiles, width = profile_factors.shape
    n_types = posterior.shape[1]
    part = np.empty(n_types)
    for i in range(len(posterior)):
        p, weight = profile[i], design.weights[i]
        for visit in range(design.visit_starts[i], design.visit_starts[i + 1]):
            t = design.visit_set[visit]
            for choice in range(design.choice_starts[visit], design.choice_starts[visit + 1]):
                j = padded_rows[choice] - t * width
                for m in range(n_types):
                    part[m] = posterior[i, m] * reciprocals[t, p, m]
                probabilities[choice] = max(profile_factors[t, p, j] * dot(part, type_factors[t, j]), TINY_PROBABILITY)
                if len(credit):
                    ratio = design.choice_count[choice] * profile_factors[t, p, j] / probabilities[choice]
                    for m in range(n_types):
                        value = ratio * part[m] * type_factors[t, j, m]
                        part[m] = value
                        credit[i, m] += value
                        cell_credit[t, p, m] += weight * value
                    for q in range(means.shape[1]):
                        expected[i, q] += weight * dot(part, means[t * n_profiles + p, q])
