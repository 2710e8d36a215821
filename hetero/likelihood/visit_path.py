"""The path for choice sets that differ between consumers. It is valid for any panel."""

import numpy as np

from hetero.arrays import Array, from_lower_triangles
from hetero.caching import cached_property
from hetero.likelihood import visit_kernels
from hetero.likelihood.evaluation import Predictive
from hetero.model.design import Design


class IndividualEvaluation:
    """See `Evaluation`. `offsets` (N, K) are added to each consumer's tastes."""

    def __init__(self, design: Design, types: Array, offsets: Array | None, with_scores: bool) -> None:
        self._design = design
        self._with_scores = with_scores
        self._shape = (design.n_consumers, design.n_coefficients, len(types))
        padded = np.zeros(self._shape[:2])
        if offsets is not None:
            padded[:, : design.n_terms] = offsets
        self._arguments = (design, visit_kernels.tiled(types), padded, visit_kernels.Stretch.of(design, types))

    def _run(self, with_scores: bool) -> tuple[Array, Array]:
        n_consumers, _, n_types = self._shape
        logs = np.zeros((n_consumers, n_types))
        scores = np.zeros(self._shape if with_scores else (0, 0, 0))
        visit_kernels.likelihood(*self._arguments, logs, scores)
        return logs, scores

    @cached_property
    def _first_pass(self) -> tuple[Array, Array]:
        return self._run(self._with_scores)

    @property
    def log_likelihood(self) -> Array:
        return self._first_pass[0]

    @cached_property
    def scores(self) -> Array:
        return (self._first_pass if self._with_scores else self._run(True))[1]

    def gradient(self, weights: Array) -> Array:
        return np.einsum("iqm,im->qm", self.scores, weights)

    def information(self, weights: Array) -> Array:
        lower = np.zeros((self._shape[1], *self._shape[1:]))
        visit_kernels.information(*self._arguments, np.ascontiguousarray(weights), lower)
        return from_lower_triangles(lower)

    def probabilities(self, posterior: Array) -> Array:
        return self._score(posterior, 0, 0).probabilities

    def predictive(self, posterior: Array, by_consumer: bool, apart: Array) -> Predictive:
        scored = self._score(posterior, self._design.n_consumers, self._design.n_coefficients)
        return scored._replace(slopes=scored.slopes * self._design.weights[:, None])

    def _score(self, posterior: Array, n_consumers: int, n_coefficients: int) -> Predictive:
        """With zeros, the probabilities alone."""
        scored = Predictive(
            probabilities=np.empty(len(self._design.choice_row)),
            credit=np.zeros((n_consumers, self._shape[2])),
            slopes=np.zeros((n_consumers, n_coefficients)),
            by_type=np.zeros((n_coefficients, self._shape[2])),
        )
        visit_kernels.predictive(*self._arguments, np.ascontiguousarray(posterior), scored)
        return scored
