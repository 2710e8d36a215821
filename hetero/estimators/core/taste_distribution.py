"""A parametric distribution of tastes."""

import numpy as np

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.estimators.core.problem import Problem
from hetero.inference.population import Moments
from hetero.likelihood.integration_rules import HALF_WIDTH
from hetero.own_draws.link import LARGEST_LOG
from hetero.own_draws.pattern import Pattern

SHAPES = ("normal", "lognormal", "-lognormal", "uniform", "triangular")
_SIGN = {"lognormal": 1.0, "-lognormal": -1.0}


class Distribution:
    """Parameters: the Q coefficients, then the cells of a root L of the indices' covariance.

    A random term's index is its coefficient plus (L z); its taste is the index, or `origins` plus or minus its
    exponential.
    """

    price: int | None = None  # the term that multiplies the others, in willingness-to-pay space

    def __init__(self, problem: Problem, shapes: list[str], pattern: Pattern, origins: Array | None = None) -> None:
        self.problem, self.shapes, self.pattern = problem, shapes, pattern
        self.origins = np.zeros(len(shapes)) if origins is None else origins
        self.rows, self.columns = pattern
        self.signs = np.array([_SIGN.get(shape, 0.0) for shape in shapes])
        self.size = problem.size + len(self.rows)

    @property
    def taste_signs(self) -> Array:
        """Of the lognormal tastes, away from their origins; zero for the others."""
        return self.signs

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
        return self.pattern.root(parameters[self.problem.size :])

    def indices(self, parameters: Array, points: Array) -> Array:
        return parameters[self.problem.random] + points @ self.factor(parameters).T

    def types(self, parameters: Array, indices: Array) -> Array:
        types = np.tile(parameters[: self.problem.size], (len(indices), 1))
        exponentials = self.origins + self.signs * np.exp(np.minimum(indices, LARGEST_LOG))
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
        details |= zip(self._dependence_names, self._dependence(factor), strict=True)
        return Moments(mean + problem.design.demographic_shifts(parameters[: problem.size]), variance, details)

    @cached_property
    def _dependence_names(self) -> list[str]:
        names = self.problem.encoding.random_names
        cells = list(zip(self.rows, self.columns, strict=True))[len(names) :]
        if self.pattern.n_factors:
            return [f"factor {column - len(names) + 1}: {names[row]}" for row, column in cells]
        return [f"correlation: {names[column]}, {names[row]}" for row, column in cells]

    def _dependence(self, factor: Array) -> list[float]:
        """The indices' correlations with the factors, or else with one another."""
        rows, columns = self.rows[len(factor) :], self.columns[len(factor) :]
        unit = factor / np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1e-150)
        return list((unit if self.pattern.n_factors else unit @ unit.T)[rows, columns])

    def covariance(self, parameters: Array) -> Array:
        """Of the tastes, at given demographics."""
        factor, is_log = self.factor(parameters), self.signs != 0
        of_indices = factor @ factor.T
        logs = np.minimum(parameters[self.problem.random] + np.diag(of_indices) / 2, 100)
        slopes = np.where(is_log, self.signs * np.exp(logs), 1.0)
        both = np.where(np.outer(is_log, is_log), np.expm1(np.minimum(of_indices, 100)), of_indices)
        return np.outer(slopes, slopes) * both
