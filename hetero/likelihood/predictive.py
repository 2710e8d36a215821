"""The fixed-grid objective (Ma 2021, equation 5): every choice scored by a posterior that has already seen it."""

import numpy as np

from hetero.arrays import Array
from hetero.likelihood.blocks import Block, Likelihood
from hetero.likelihood.evaluation import Evaluation
from hetero.likelihood.maximize import Point
from hetero.likelihood.posterior import bayes


def predictive_objective(
    likelihood: Likelihood, types: Array, with_scores: bool, log_prior: Array | None = None
) -> Point:
    """By default under a uniform prior. The gradient is for moving each of the Q coefficients in all types at once."""
    prior = np.zeros((1, len(types))) if log_prior is None else log_prior

    def part(block: Block, evaluation: Evaluation) -> tuple[float, Array]:
        design = block.design
        posterior = bayes(evaluation.log_likelihood, prior)[0]
        scored = evaluation.predictive(posterior, with_scores)
        value = (design.weights[design.choice_consumer] * design.choice_count) @ np.log(scored.probabilities)
        # The posterior moves too: d log posterior = score - its posterior mean, and credit is what multiplies it.
        pull = scored.credit - scored.credit.sum(axis=1, keepdims=True) * posterior
        pull *= design.weights[:, None]
        if with_scores:
            return value, scored.slopes + np.einsum("iqm,im->iq", evaluation.scores, pull)
        return value, (scored.slopes.sum(axis=0) + evaluation.gradient(pull).sum(axis=1))[None]

    parts = likelihood.map(part, types, "scores" if with_scores else "gradient")
    return Point(
        sum(value for _, (value, _) in parts),
        np.sum([slopes.sum(axis=0) for _, (_, slopes) in parts], axis=0),
        scores=likelihood.gather([(block, slopes) for block, (_, slopes) in parts]) if with_scores else None,
    )
