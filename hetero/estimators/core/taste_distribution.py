"""A parametric distribution of tastes."""

import numpy as np

from hetero.arrays import Array
from hetero.estimators.core.problem import Problem
from hetero.inference.population import Moments
from hetero.likelihood.integration_rules import HALF_WIDTH

SHAPES = ("normal", "lognormal", "-lognormal", "uniform", "triangular")
_SIGN = {"lognormal": 1.0, "-lognormal": -1.0}
_LARGEST_LOG = 25.0


class Distribution:
    """Parameters: the Q coefficients, then the entries of a lower-triangular factor L.

    A random term's index is its coefficient plus (L z); its taste is the index, or `origins` plus or minus its
    exponential.
    """

    def __init__(self, problem: Problem, shapes: list[str], correlated: bool, origins: Array | None = None) -> None:
        self.problem, self.shapes = problem, shapes
        self.origins = np.zeros(len(shapes)) if origins is None else origins
        diagonal = np.arange(len(shapes))
        below = np.tril_indices(len(shapes) if correlated else 0, -1)
        self.rows, self.columns = np.concatenate([diagonal, below[0]]), np.concatenate([diagonal, below[1]])
        self.signs = np.array([_SIGN.get(shape, 0.0) for shape in shapes])
        self.size = problem.size + len(self.rows)

    def start(self, coefficients: Array, spreads: Array) -> Array:
        """Independent tastes with about these means and spreads."""
        parameters = np.concatenate([coefficients, spreads, np.zeros(len(self.rows) - len(spreads))])
        for index in np.flatnonzero(self.signs):
            term = self.problem.random[index]
            size = max(self.signs[index] * (coefficients[term] - self.origins[index]), 0.1 * spreads[index], 0.01)
            variance = min(np.log1p((spreads[index] / size) ** 2), 2.0)
            parameters[term], parameters[self.problem.size + index] = np.log(size) - variance / 2, np.sqrt(variance)
        return parameters

    def factor(self, parameters: Array) -> Array:
        factor = np.zeros((len(self.shapes), len(self.shapes)))
        factor[self.rows, self.columns] = parameters[self.problem.size :]
        return factor

    def indices(self, parameters: Array, points: Array) -> Array:
        return parameters[self.problem.random] + points @ self.factor(parameters).T

    def types(self, parameters: Array, indices: Array) -> Array:
        types = np.tile(parameters[: self.problem.size], (len(indices), 1))
        exponentials = self.origins + self.signs * np.exp(np.minimum(indices, _LARGEST_LOG))
        types[:, self.problem.random] = np.where(self.signs, exponentials, indices)
        return types

    def moments(self, parameters: Array, shift: Array) -> Moments:
        """In closed form, not from the points. A small `shift` moves the mean of a lognormal taste by scaling it."""
        problem, encoding = self.problem, self.problem.encoding
        factor = self.factor(parameters)
        covariance = factor @ factor.T
        mean, variance = parameters[: len(encoding.terms)] + shift, np.zeros((1, len(encoding.terms)))
        details = {}
        for index, (term, name, shape) in enumerate(
            zip(problem.random, encoding.random_names, self.shapes, strict=True)
        ):
            own = variance[0, term] = covariance[index, index]
            if shape in _SIGN:
                mean[term] = parameters[term] + _SIGN[shape] * shift[term] / np.exp(
                    min(parameters[term] + own / 2, 100)
                )
                details[f"{name}: mean of log"] = mean[term] - np.log(encoding.scale[term])
                details[f"{name}: spread of log"] = np.sqrt(own)
                mean[term] = _SIGN[shape] * np.exp(min(mean[term] + own / 2, 100))
                variance[0, term] = mean[term] ** 2 * np.expm1(min(own, 100))
                mean[term] += self.origins[index]
            elif shape in HALF_WIDTH:
                details[f"{name}: half-width"] = HALF_WIDTH[shape] * np.sqrt(own) / encoding.scale[term]
        spreads = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        for row, column in zip(self.rows[len(factor) :], self.columns[len(factor) :], strict=True):
            pair = f"{encoding.random_names[column]}, {encoding.random_names[row]}"
            details[f"correlation: {pair}"] = covariance[row, column] / spreads[row] / spreads[column]
        return Moments(mean + problem.design.demographic_shifts(parameters[: problem.size]), variance, details)
