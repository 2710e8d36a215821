"""A parametric distribution of tastes: `Normals`, with start values and moments in closed form."""

import numpy as np

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.estimators.core.problem import Problem
from hetero.inference.population import Moments
from hetero.likelihood.integration_rules import HALF_WIDTH
from hetero.own_draws.link import LOGNORMAL_SIGN
from hetero.own_draws.normals import Normals
from hetero.own_draws.pattern import Pattern


class Distribution:
    """Parameters: the Q coefficients, then the cells of a root L of the indices' covariance.

    A random term's index is its coefficient plus (L z). `normals` and its link say which taste follows from it.
    """

    price: int | None = None  # the term that multiplies the others, in willingness-to-pay space

    def __init__(self, problem: Problem, shapes: list[str], pattern: Pattern) -> None:
        self.problem = problem
        self.shapes = shapes
        self.pattern = pattern
        self.rows, self.columns = pattern
        self.signs = np.array([LOGNORMAL_SIGN.get(shape, 0.0) for shape in shapes])
        self.size = problem.size + len(self.rows)

    def on(self, problem: Problem) -> "Distribution":
        return type(self)(problem, self.shapes, self.pattern)

    @cached_property
    def normals(self) -> Normals:
        """The map from these parameters and a standard normal z to tastes."""
        return self._normals_with(self.shapes)

    @cached_property
    def _on_points(self) -> Normals:
        """The same for z from an integration rule, whose points are uniform or triangular already where tastes are."""
        return self._normals_with(["normal" if shape in HALF_WIDTH else shape for shape in self.shapes])

    def _normals_with(self, shapes: list[str]) -> Normals:
        problem = self.problem
        normals = Normals.of(problem.design, problem.random, shapes, problem.stated_bounds(None), self.pattern)
        return normals._replace(link=normals.link._replace(price=self.price))

    @cached_property
    def _entries(self) -> Array:
        """Where the link reads each random term's index."""
        return self._on_points.row[self.problem.random]

    @cached_property
    def origins(self) -> Array:
        """(random terms,) the values from which lognormal tastes extend: the model's bound, or zero."""
        return self.normals.base[self.problem.random, 0]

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
            parameters[term] = np.log(size) - variance / 2
            parameters[self.problem.size + index] = np.sqrt(variance)
        return parameters

    def factor(self, parameters: Array) -> Array:
        return self.pattern.root(parameters[self.problem.size :])

    def indices(self, parameters: Array, points: Array) -> Array:
        """(M, random terms) at an integration rule's points."""
        return self._on_points.indices_at(parameters, points.T)[0, self._entries].T

    def types(self, parameters: Array, indices: Array) -> Array:
        """(M, Q) the coefficients of consumers with these `indices`."""
        normals = self._on_points
        random = self.problem.random
        every_entry = np.tile(normals.base[:, 0], (len(indices), 1))
        every_entry[:, self._entries] = indices
        types = np.tile(parameters[: self.problem.size], (len(indices), 1))
        types[:, random] = normals.link.values(every_entry)[:, random]
        return types

    def taste_derivatives(self, indices: Array) -> tuple[Array, Array]:
        """(random terms, M) the first and the second derivative of each taste in its index."""
        first = np.ones(indices.T.shape)
        second = np.zeros(indices.T.shape)
        for position, curve in zip(np.flatnonzero(self.signs), self._on_points.link.curves, strict=True):
            _, first[position], second[position] = curve(indices[:, position])
        return first, second

    def moments(self, parameters: Array, shift: Array) -> Moments:
        """In closed form, not from the points. A small `shift` moves the mean of a lognormal taste by scaling it."""
        problem = self.problem
        encoding = problem.encoding
        factor = self.factor(parameters)
        index_variances = (factor**2).sum(axis=1)
        mean = parameters[: len(encoding.terms)] + shift
        variance = np.zeros((1, len(encoding.terms)))
        variance[0, problem.random] = index_variances
        details = {}
        for position, term in enumerate(problem.random):
            name = encoding.terms[term]
            shape = self.shapes[position]
            index_variance = index_variances[position]
            if sign := self.signs[position]:
                unshifted_size = np.exp(min(parameters[term] + index_variance / 2, 100))
                mean_of_log = parameters[term] + sign * shift[term] / unshifted_size
                size = np.exp(min(mean_of_log + index_variance / 2, 100))
                mean[term] = self.origins[position] + sign * size
                variance[0, term] = size**2 * np.expm1(min(index_variance, 100))
                details[f"{name}: mean of log"] = mean_of_log - np.log(encoding.scale[term])
                details[f"{name}: spread of log"] = np.sqrt(index_variance)
            elif shape in HALF_WIDTH:
                details[f"{name}: half-width"] = HALF_WIDTH[shape] * np.sqrt(index_variance) / encoding.scale[term]
        details |= zip(self._dependence_names, self._dependence(factor), strict=True)
        if problem.size == len(mean):
            return Moments(mean[None], variance, details)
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
        rows = self.rows[len(factor) :]
        columns = self.columns[len(factor) :]
        unit = factor / np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1e-150)
        return list((unit if self.pattern.n_factors else unit @ unit.T)[rows, columns])

    def covariance(self, parameters: Array) -> Array:
        """Of the tastes, at given demographics."""
        factor = self.factor(parameters)
        is_log = self.signs != 0
        of_indices = factor @ factor.T
        logs = np.minimum(parameters[self.problem.random] + np.diag(of_indices) / 2, 100)
        slopes = np.where(is_log, self.signs * np.exp(logs), 1.0)
        both = np.where(np.outer(is_log, is_log), np.expm1(np.minimum(of_indices, 100)), of_indices)
        return np.outer(slopes, slopes) * both
