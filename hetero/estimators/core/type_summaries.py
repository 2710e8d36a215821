"""What a table of types, and the consumers' weights on them, say about tastes."""

import numpy as np

from hetero.arrays import Array
from hetero.estimators.core.problem import Problem


def population_mean(problem: Problem, by_consumer: Array) -> Array:
    """With the consumers' weights. That of their posteriors gives the types' shares."""
    weights = problem.design.weights
    return weights @ by_consumer / weights.sum()


def shifted(types: Array, shift: Array) -> Array:
    """(..., Q) coefficients with `shift` (K,) added to the terms'."""
    return types + np.pad(shift, (0, types.shape[-1] - len(shift)))


def taste_moments(problem: Problem, types: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and variance of each consumer's tastes, given their weights on the types."""
    design = problem.design
    random = problem.random
    gaps = types[:, random] - types[:, random].mean(axis=0)
    mean = types[0, : design.n_terms] + design.demographic_shifts(types[0])
    mean[:, random] += weights @ gaps - gaps[0]
    variance = np.zeros((len(weights), design.n_terms))
    variance[:, random] = np.maximum(weights @ gaps**2 - (weights @ gaps) ** 2, 0)
    return mean, variance


def named_tastes(problem: Problem, owner: str, terms: Array, tastes: Array) -> dict[str, float]:
    """Standardised tastes as rows of `Fit.parameters`."""
    encoding = problem.encoding
    return {
        f"{owner}: {encoding.terms[term]}": taste / encoding.scale[term]
        for term, taste in zip(terms, tastes, strict=True)
    }
