"""A parametric distribution of tastes as a table of types: a transform of fixed points."""

import numpy as np

from hetero.arrays import Array
from hetero.estimators.integration import HALF_WIDTH, Rule
from hetero.estimators.problem import Problem
from hetero.inference.population import Moments
from hetero.likelihood.maximize import GAIN_TOLERANCE, Bounds, Objective, Optimum, Point, maximize
from hetero.likelihood.mixture import Table, marginal

SHAPES = ("normal", "lognormal", "-lognormal", "uniform", "triangular")
_SIGN = {"lognormal": 1.0, "-lognormal": -1.0}
_LARGEST_LOG = 25.0
_CHEAP_HESSIAN = 12  # coefficients; with more, BFGS updates stand in for most Hessians


class Distribution:
    """Parameters: the Q coefficients, then the entries of a lower-triangular factor L.

    A random term's index is its coefficient plus (L z); its taste is the index, or plus or minus its exponential.
    """

    def __init__(self, problem: Problem, shapes: list[str], correlated: bool) -> None:
        self._problem, self.shapes = problem, shapes
        diagonal = np.arange(len(shapes))
        below = np.tril_indices(len(shapes) if correlated else 0, -1)
        self._rows, self._columns = np.concatenate([diagonal, below[0]]), np.concatenate([diagonal, below[1]])
        self._signs = np.array([_SIGN.get(shape, 0.0) for shape in shapes])
        self.size = problem.size + len(self._rows)

    def start(self, coefficients: Array, spreads: Array) -> Array:
        """Independent tastes with about these means and spreads."""
        parameters = np.concatenate([coefficients, spreads, np.zeros(len(self._rows) - len(spreads))])
        for index in np.flatnonzero(self._signs):
            term = self._problem.random[index]
            size = max(self._signs[index] * coefficients[term], 0.1 * spreads[index], 0.01)
            variance = min(np.log1p((spreads[index] / size) ** 2), 2.0)
            parameters[term], parameters[self._problem.size + index] = np.log(size) - variance / 2, np.sqrt(variance)
        return parameters

    def _factor(self, parameters: Array) -> Array:
        factor = np.zeros((len(self.shapes), len(self.shapes)))
        factor[self._rows, self._columns] = parameters[self._problem.size :]
        return factor

    def objective(self, rule: Rule) -> Objective:
        problem, exponential = self._problem, self._problem.random[self._signs != 0]
        index_jacobian = self._index_jacobian(rule)

        def objective(parameters: Array, second_order: bool) -> Point:
            types = self.types(parameters, rule)
            jacobian = index_jacobian.copy() if len(exponential) else index_jacobian
            jacobian[exponential] *= types.T[exponential, :, None]
            table = Table(types, jacobian, np.log(rule.weights)[None])
            point, type_gradient = marginal(problem.likelihood, table, second_order)
            if point.curvature is not None:
                for term in exponential:  # the exponential is its own second derivative
                    point.curvature[:] -= jacobian[term].T @ (type_gradient[term, :, None] * index_jacobian[term])
            return point

        return objective

    def _index_jacobian(self, rule: Rule) -> Array:
        size = self._problem.size
        jacobian = np.zeros((size, len(rule.weights), self.size))
        jacobian[np.arange(size), :, np.arange(size)] = 1.0
        jacobian[self._problem.random[self._rows], :, np.arange(size, self.size)] = rule.points.T[self._columns]
        return jacobian

    def types(self, parameters: Array, rule: Rule) -> Array:
        problem = self._problem
        types = np.tile(parameters[: problem.size], (len(rule.weights), 1))
        index = types[:, problem.random] + rule.points @ self._factor(parameters).T
        types[:, problem.random] = np.where(self._signs, self._signs * np.exp(np.minimum(index, _LARGEST_LOG)), index)
        return types

    def maximize(self, rule: Rule, start: Array, iterations: int, tolerance: float = GAIN_TOLERANCE) -> Optimum:
        refresh = 1 if self._problem.size <= _CHEAP_HESSIAN else 25
        bounds = Bounds.none(self.size)
        return maximize(
            self.objective(rule), start, bounds, iterations=iterations, refresh=refresh, tolerance=tolerance
        )

    def moments(self, parameters: Array) -> Moments:
        """In closed form, not from the points."""
        problem, encoding = self._problem, self._problem.encoding
        factor = self._factor(parameters)
        covariance = factor @ factor.T
        mean, variance = parameters[: len(encoding.terms)].copy(), np.zeros((1, len(encoding.terms)))
        details = {}
        for index, (term, name, shape) in enumerate(
            zip(problem.random, encoding.random_names, self.shapes, strict=True)
        ):
            own = variance[0, term] = covariance[index, index]
            if shape in _SIGN:
                details[f"{name}: mean of log"] = mean[term] - np.log(encoding.scale[term])
                details[f"{name}: spread of log"] = np.sqrt(own)
                mean[term] = _SIGN[shape] * np.exp(min(mean[term] + own / 2, 100))
                variance[0, term] = mean[term] ** 2 * np.expm1(min(own, 100))
            elif shape in HALF_WIDTH:
                details[f"{name}: half-width"] = HALF_WIDTH[shape] * np.sqrt(own) / encoding.scale[term]
        spreads = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        for row, column in zip(self._rows[len(factor) :], self._columns[len(factor) :], strict=True):
            pair = f"{encoding.random_names[column]}, {encoding.random_names[row]}"
            details[f"correlation: {pair}"] = covariance[row, column] / spreads[row] / spreads[column]
        return Moments(mean + problem.design.demographic_shifts(parameters[: problem.size]), variance, details)
