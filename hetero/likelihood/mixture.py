"""The marginal likelihood of a mixture over types, with exact first and second derivatives.

By Louis's identity, the observed information is the complete-data information minus the posterior variance of the
scores. Given the posterior, all but one of its terms are sums over types, so they are taken a slice at a time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, from_lower_triangles
from hetero.compute.compiled import kernel
from hetero.compute.threads import in_parallel
from hetero.likelihood.blocks import Block, Likelihood
from hetero.likelihood.evaluation import Evaluation
from hetero.likelihood.maximize import Point
from hetero.likelihood.posterior import bayes
from hetero.likelihood.type_table import Table

_NO_WEIGHT = 1e-16  # long histories leave many types with no posterior, and their derivatives are skipped
_WORTH_SKIPPING = 0.75


def marginal(likelihood: Likelihood, table: Table, second_order: bool, *, em: bool = False) -> Point:
    """The objective at `table`. With `em`, curvature is that of the EM algorithm's M-step: never indefinite."""
    blocks = likelihood.blocks(len(table.types), "scores" if second_order else "gradient", in_slices=True)

    def run(block: Block) -> Point:
        covariates = None if table.covariates is None else table.covariates[block.consumers]
        return _block_marginal(block, table, covariates, second_order, em)

    values, gradients, curvatures, scores = zip(*in_parallel(run, blocks), strict=True)
    total = Point(sum(values), np.sum(gradients, axis=0))
    if not second_order:
        return total
    scores_by_block = list(zip(blocks, scores, strict=True))
    return total._replace(curvature=np.sum(curvatures, axis=0), scores=likelihood.gather(scores_by_block))


def _block_marginal(block: Block, table: Table, covariates: Array | None, second_order: bool, em: bool) -> Point:
    weights = block.design.weights
    slices: Sequence[slice | Array] = block.slices(len(table.types))

    def evaluate(some_types: slice | Array) -> tuple[Evaluation, Array]:
        evaluation = block.evaluate(table.types[some_types], None, "gradient")
        return evaluation, evaluation.log_likelihood

    evaluations, logs = map(list, zip(*in_parallel(evaluate, slices), strict=True))
    log_prior = table.log_prior[block.consumers] if len(table.log_prior) > 1 else table.log_prior
    posterior, marginal_logs = bayes(np.hstack(logs), log_prior)
    shares = None if covariates is None else _Shares(covariates, np.exp(log_prior), posterior)
    value = float(weights @ marginal_logs)

    if not second_order:
        weighted = posterior * weights[:, None]
        by_slice = in_parallel(lambda n: evaluations[n].gradient(weighted[:, slices[n]]), range(len(slices)))
        block_table = table._replace(log_prior=log_prior, covariates=covariates)
        return Point(value, block_table.chain_with_prior(np.hstack(by_slice), weighted))

    def differentiate(position: int) -> tuple[Array, Array, Array, Array]:
        evaluation = evaluations[position]
        evaluations[position] = None  # its large arrays go once they are used
        some_types = slices[position]
        evaluation = evaluation or block.evaluate(table.types[some_types], None, "scores")
        their_posterior = np.ascontiguousarray(posterior[:, some_types])
        return _slice_terms(evaluation, table, some_types, weights, their_posterior, covariates, em)

    live = np.flatnonzero(posterior.max(axis=0) > _NO_WEIGHT)
    if len(slices) > 1 and len(live) < _WORTH_SKIPPING * len(table.types):
        slices = [live[run] for run in block.slices(len(live))]
        evaluations = [None] * len(slices)
    else:
        live = np.arange(len(table.types))
    score_parts, curvatures, type_gradients, crosses = zip(*in_parallel(differentiate, range(len(slices))), strict=True)
    scores = np.sum(score_parts, axis=0)
    curvature = np.sum(curvatures, axis=0)
    type_gradient = _for_all_types(np.hstack(type_gradients).T, live, table).T
    mass = weights @ posterior
    if table.second_derivatives is not None:
        curvature -= table.second_derivatives(type_gradient, mass)
    if (slopes := table.prior_jacobian) is not None:
        scores += posterior @ slopes
        mixed = slopes.T @ table.chain_each(type_gradient.T[:, None], slice(None))[:, 0]
        curvature -= mixed + mixed.T + slopes.T @ (mass[:, None] * slopes)
    if not em:
        curvature += scores.T @ (weights[:, None] * scores)
    if shares is not None:
        among_shares = shares.covariance(shares.prior, weights)
        cross = np.zeros((len(among_shares), len(curvature)))
        if not em:
            among_shares -= shares.covariance(posterior, weights)
            cross += shares.spread(posterior * weights[:, None]).T @ scores
            cross -= _for_all_types(np.concatenate(crosses), live, table).transpose(1, 0, 2).reshape(cross.shape)
        curvature = np.block([[curvature, cross.T], [cross, among_shares]])
        scores = np.hstack([scores, shares.scores()])
    scores *= weights[:, None]
    return Point(value, scores.sum(axis=0), curvature, scores)


def _for_all_types(by_type: Array, live: Array, table: Table) -> Array:
    whole = np.zeros((len(table.types), *by_type.shape[1:]))
    whole[live] = by_type
    return whole


def _slice_terms(
    evaluation: Evaluation,
    table: Table,
    some_types: slice | Array,
    weights: Array,
    posterior: Array,
    covariates: Array | None,
    em: bool,
) -> tuple[Array, Array, Array, Array]:
    """Some types' part of: consumers' scores, the curvature, the types' gradient, and scores summed by covariate."""
    parts = np.empty(evaluation.scores.shape)
    n_consumers, n_coefficients, n_types = evaluation.scores.shape
    products = np.zeros((0 if em else n_coefficients, n_coefficients, n_types))
    _weigh_scores(evaluation.scores, posterior, weights, parts, products)
    information = evaluation.information(posterior * weights[:, None])
    if not em:
        information -= from_lower_triangles(products)
    curvature = table.chain(table.chain_each(information, some_types).transpose(2, 1, 0), some_types)
    totals = weights[None] if covariates is None else covariates.T * weights  # the first covariate is the constant
    summed = (totals @ parts.reshape(n_consumers, -1)).reshape(-1, n_coefficients, n_types)
    return table.chain(parts, some_types), curvature, summed[0], table.chain_each(summed.transpose(2, 0, 1), some_types)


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
        n_covariates = self.covariates.shape[1]
        n_types = probabilities.shape[1]
        by_type = ((self.covariates * weights[:, None]).T @ spread).reshape(n_covariates, n_covariates, n_types)
        diagonal = np.einsum("klm,mn->kmln", by_type, np.eye(n_types)).reshape(spread.shape[1], -1)
        return diagonal - spread.T @ (weights[:, None] * spread)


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
