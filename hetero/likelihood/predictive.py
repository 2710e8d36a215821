"""The fixed-grid objective (Ma 2021, equation 5): every choice scored by a posterior that has already seen it."""

import numpy as np

from hetero.arrays import Array
from hetero.likelihood.blocks import Block, Likelihood
from hetero.likelihood.evaluation import Evaluation
from hetero.likelihood.maximize import Point
from hetero.likelihood.posterior import bayes
from hetero.likelihood.type_table import Table


def predictive_objective(likelihood: Likelihood, table: Table, with_scores: bool) -> Point:
    """The gradient is in the table's parameters. The (N, Q) scores move a coefficient in all types at once."""

    def part(block: Block, evaluation: Evaluation) -> tuple[float, Array, Array]:
        design = block.design
        posterior = bayes(evaluation.log_likelihood, table.log_prior)[0]
        scored = evaluation.predictive(posterior, with_scores, table.random)
        value = (design.weights[design.choice_consumer] * design.choice_count) @ np.log(scored.probabilities)
        # The posterior moves too: d log posterior = score - its posterior mean, and credit is what multiplies it.
        pull = scored.credit - scored.credit.sum(axis=1, keepdims=True) * posterior
        pull *= design.weights[:, None]
        gradient = table.chain_with_prior(scored.by_type + evaluation.gradient(pull), pull)
        scores = scored.slopes + np.einsum("iqm,im->iq", evaluation.scores, pull) if with_scores else np.empty(0)
        return value, gradient, scores

    blocks, parts = zip(*likelihood.map(part, table.types, "scores" if with_scores else "gradient"), strict=True)
    values, gradients, scores = zip(*parts, strict=True)
    by_consumer = likelihood.gather(list(zip(blocks, scores, strict=True))) if with_scores else None
    return Point(sum(values), np.sum(gradients, axis=0), scores=by_consumer)
