"""The marginal likelihood of a mixture over types, with exact first and second derivatives."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, from_lower_triangles
from hetero.likelihood.compiled import exp, kernel, reduction
from hetero.likelihood.core import Block, Likelihood
from hetero.likelihood.evaluation import Evaluation
from hetero.likelihood.maximize import Point


class Table(NamedTuple):
    """A table of types as a function of parameters, to second order."""

    types: Array  # (M, Q)
    jacobian: Array  # (Q, M, parameters)
    log_prior: Array  # (1, M), or (N, M) if it depends on demographics


@reduction
def _sum(values: Array) -> float:
    total = 0.0
    for m in range(len(values)):
        total += values[m]
    return total


@kernel
def _normalise(logs: Array, log_prior: Array, posterior: Array, marginal: Array) -> None:
    n_types = logs.shape[1]
    for i in range(len(logs)):
        prior_row = i if len(log_prior) > 1 else 0
        for m in range(n_types):
            posterior[i, m] = logs[i, m] + log_prior[prior_row, m]
        # Four running maxima, because one would wait on itself at every step.
        a = b = c = d = posterior[i, n_types - 1]
        for m in range(0, n_types - 3, 4):
            a, b = max(a, posterior[i, m]), max(b, posterior[i, m + 1])
            c, d = max(c, posterior[i, m + 2]), max(d, posterior[i, m + 3])
        for m in range(n_types - n_types % 4, n_types):
            a = max(a, posterior[i, m])
        largest = max(max(a, b), max(c, d))
        for m in range(n_types):
            # Weights far below rounding become zero: subnormal numbers would slow every later product.
            gap = posterior[i, m] - largest
            posterior[i, m] = 0.0 if gap < -200.0 else exp(gap)
        total = _sum(posterior[i])
        for m in range(n_types):
            posterior[i, m] *= 1.0 / total
        marginal[i] = largest + np.log(total)


def bayes(logs: Array, log_prior: Array) -> tuple[Array, Array]:
    """Posterior weights (N, M), and each consumer's marginal log likelihood."""
    posterior, marginal = np.empty(logs.shape), np.empty(len(logs))
    _normalise(np.ascontiguousarray(logs), np.ascontiguousarray(log_prior), posterior, marginal)
    return posterior, marginal


def log_shares(coefficients: Array, covariates: Array) -> Array:
    """Log prior of a multinomial logit: `coefficients` is (L, M) and `covariates` (N, L)."""
    index = covariates @ coefficients
    return index - bayes(index, np.zeros((1, index.shape[1])))[1][:, None]


def marginal(
    likelihood: Likelihood, table: Table, second_order: bool, covariates: Array | None = None, *, em: bool = False
) -> tuple[Point, Array]:
    """The objective at `table`, and its (Q, M) gradient in the types, which a nonlinear table needs for its Hessian.

    With `covariates` (N, L) the prior is `log_shares`, and its L x M coefficients follow the table's parameters.
    With `em`, curvature is that of the EM algorithm's M-step, which is never indefinite.
    """

    def part(block: Block, evaluation: Evaluation) -> tuple[Point, Array]:
        log_prior = table.log_prior[block.consumers] if len(table.log_prior) > 1 else table.log_prior
        posterior, logs = bayes(evaluation.log_likelihood, log_prior)
        weights = block.design.weights
        shares = None if covariates is None else _Shares(covariates[block.consumers], np.exp(log_prior), posterior)
        if second_order:
            return _second_order(evaluation, table.jacobian, weights, posterior, logs, shares, em)
        type_gradient = evaluation.gradient(posterior * weights[:, None])
        gradient = np.tensordot(type_gradient, table.jacobian)
        if shares is not None:
            gradient = np.concatenate([gradient, weights @ shares.scores()])
        return Point(weights @ logs, gradient), type_gradient

    parts = likelihood.map(part, table.types, "scores" if second_order else "gradient")
    points = [point for _, (point, _) in parts]
    total = Point(sum(point.value for point in points), np.sum([point.gradient for point in points], axis=0))
    if second_order:
        total = total._replace(
            curvature=sum(point.curvature for point in points),  # type: ignore[arg-type, misc]
            scores=likelihood.gather([(block, point.scores) for block, (point, _) in parts]),  # type: ignore[misc]
        )
    return total, np.sum([type_gradient for _, (_, type_gradient) in parts], axis=0)


class _Shares(NamedTuple):
    covariates: Array
    prior: Array
    posterior: Array

    def spread(self, by_type: Array) -> Array:
        """(N, L * M) from (N, M)."""
        return (self.covariates[:, :, None] * by_type[:, None, :]).reshape(len(self.covariates), -1)

    def scores(self) -> Array:
        return self.spread(self.posterior - self.prior)

    def covariance(self, probabilities: Array, weights: Array) -> Array:
        """Of the covariates times the type indicator, when types have these probabilities."""
        spread = self.spread(probabilities)
        n_covariates, n_types = self.covariates.shape[1], probabilities.shape[1]
        own = ((self.covariates * weights[:, None]).T @ spread).reshape(n_covariates, n_covariates, n_types)
        diagonal = np.einsum("klm,mn->kmln", own, np.eye(n_types)).reshape(spread.shape[1], -1)
        return diagonal - spread.T @ (weights[:, None] * spread)


def _second_order(
    evaluation: Evaluation,
    jacobian: Array,
    weights: Array,
    posterior: Array,
    logs: Array,
    shares: _Shares | None,
    em: bool,
) -> tuple[Point, Array]:
    """Louis's identity: observed information is complete information minus the posterior variance of the scores."""
    n_coefficients, n_types, n_parameters = jacobian.shape
    flat_jacobian = jacobian.reshape(n_coefficients * n_types, n_parameters)
    weighted = posterior * weights[:, None]
    parts = np.empty(evaluation.scores.shape)
    products = np.zeros((0 if em else n_coefficients, n_coefficients, n_types))
    _weigh_scores(evaluation.scores, posterior, weights, parts, products)
    flat_parts = parts.reshape(len(parts), -1)
    scores = flat_parts @ flat_jacobian
    information = evaluation.information(weighted)
    if not em:
        information -= from_lower_triangles(products)
    by_type = jacobian.transpose(1, 0, 2)
    curvature = by_type.reshape(-1, n_parameters).T @ (information @ by_type).reshape(-1, n_parameters)
    if not em:
        curvature += scores.T @ (weights[:, None] * scores)
    if shares is not None:
        own = shares.covariance(shares.prior, weights)
        cross = np.zeros((len(own), n_parameters))
        if not em:
            own -= shares.covariance(posterior, weights)
            summed = ((shares.covariates * weights[:, None]).T @ flat_parts).reshape(-1, n_coefficients, n_types)
            cross += shares.spread(weighted).T @ scores
            cross -= np.einsum("lqm,qmp->lmp", summed, jacobian).reshape(cross.shape)
        curvature = np.block([[curvature, cross.T], [cross, own]])
        scores = np.hstack([scores, shares.scores()])
    scores *= weights[:, None]
    type_gradient = (weights @ flat_parts).reshape(n_coefficients, n_types)
    return Point(weights @ logs, scores.sum(axis=0), curvature, scores), type_gradient


@kernel
def _weigh_scores(scores: Array, posterior: Array, weights: Array, parts: Array, products: Array) -> None:
    """Fills `parts` with scores x posterior. Unless it is empty, sums their outer products in `products` (Q, Q, M)."""
    n_consumers, n_coefficients, n_types = scores.shape
    for i in range(n_consumers):
        for q in range(n_coefficients):
            for m in range(n_types):
                parts[i, q, m] = scores[i, q, m] * posterior[i, m]
            for r in range(min(q + 1, len(products))):
                for m in range(n_types):
                    products[q, r, m] += weights[i] * parts[i, q, m] * scores[i, r, m]
