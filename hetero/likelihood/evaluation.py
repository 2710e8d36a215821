"""What every path of the likelihood offers, for one block of consumers and one table of types."""

from typing import NamedTuple, Protocol

import numpy as np

from hetero.arrays import Array, as_run
from hetero.caching import cached_property


class Predictive(NamedTuple):
    """Each choice scored by its consumer's posterior, with what the derivative of that score needs."""

    probabilities: Array  # (C,)
    credit: Array  # (N, M) the consumer's choices, divided among the types in proportion to posterior x probability
    slopes: Array  # (N, Q) weighted gradient of the log probabilities at fixed posteriors, if asked for by consumer
    by_type: Array  # (Q, M) the same, summed over consumers


class Evaluation(Protocol):
    """Weights are (N, M). Coefficients on demographics must be the same in every type."""

    @property
    def log_likelihood(self) -> Array:
        """(N, M) of each consumer's whole history under each type."""

    @property
    def scores(self) -> Array:
        """(N, Q, M) gradients of `log_likelihood`."""

    def gradient(self, weights: Array) -> Array:
        """(Q, M) scores summed over consumers, often far cheaper than `scores`."""

    def information(self, weights: Array) -> Array:
        """(M, Q, Q) minus the Hessians, summed over consumers."""

    def probabilities(self, posterior: Array) -> Array:
        """(C,) of each choice record, averaged over types."""

    def predictive(self, posterior: Array, by_consumer: bool, apart: Array) -> Predictive:
        """`apart` lists the terms in which the types move apart. Of other rows of `by_type`, only the sums hold."""


class SummedEvaluation:
    """See `Evaluation`. Of a design's two parts, among which `choice_part` (C,) divides its choice records.

    The second has only these `coefficients`.
    """

    def __init__(self, first: Evaluation, second: Evaluation, coefficients: Array, choice_part: Array) -> None:
        self._first = first
        self._second = second
        self._coefficients = coefficients
        self._choice_part = choice_part

    def _sum(self, first: Array, second: Array, axis: int) -> Array:
        """`axis` is that of the coefficients. It overwrites the first."""
        np.moveaxis(first, axis, 0)[as_run(self._coefficients)] += np.moveaxis(second, axis, 0)
        return first

    @cached_property
    def log_likelihood(self) -> Array:
        return self._first.log_likelihood + self._second.log_likelihood

    @cached_property
    def scores(self) -> Array:
        return self._sum(self._first.scores.copy(), self._second.scores, 1)

    def gradient(self, weights: Array) -> Array:
        return self._sum(self._first.gradient(weights), self._second.gradient(weights), 0)

    def information(self, weights: Array) -> Array:
        information = self._first.information(weights)
        information[:, self._coefficients[:, None], self._coefficients] += self._second.information(weights)
        return information

    def probabilities(self, posterior: Array) -> Array:
        by_part = [self._first.probabilities(posterior), self._second.probabilities(posterior)]
        return interleaved(by_part, self._choice_part)

    def predictive(self, posterior: Array, by_consumer: bool, apart: Array) -> Predictive:
        first = self._first.predictive(posterior, by_consumer, apart)
        second = self._second.predictive(posterior, by_consumer, apart)
        return Predictive(
            probabilities=interleaved([first.probabilities, second.probabilities], self._choice_part),
            credit=first.credit + second.credit,
            slopes=self._sum(first.slopes, second.slopes, 1) if by_consumer else np.empty((0, 0)),
            by_type=self._sum(first.by_type, second.by_type, 0),
        )


def interleaved(by_part: list[Array], part: Array) -> Array:
    """The parts' rows in the order of the whole, whose rows are from these parts."""
    whole = np.empty((len(part), *by_part[0].shape[1:]))
    for number, rows in enumerate(by_part):
        whole[part == number] = rows
    return whole
