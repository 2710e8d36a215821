"""What every path of the likelihood offers, for one block of consumers and one table of types."""

from typing import NamedTuple, Protocol

import numpy as np

from hetero.arrays import Array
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
    """See `Evaluation`. Of the `parts` of a design, among which `choice_part` (C,) divides its choice records."""

    def __init__(self, parts: list[Evaluation], choice_part: Array) -> None:
        self._parts = parts
        self._choice_part = choice_part

    @cached_property
    def log_likelihood(self) -> Array:
        return _total([part.log_likelihood for part in self._parts])

    @cached_property
    def scores(self) -> Array:
        return _total([part.scores for part in self._parts])

    def gradient(self, weights: Array) -> Array:
        return _total([part.gradient(weights) for part in self._parts])

    def information(self, weights: Array) -> Array:
        return _total([part.information(weights) for part in self._parts])

    def probabilities(self, posterior: Array) -> Array:
        return interleaved([part.probabilities(posterior) for part in self._parts], self._choice_part)

    def predictive(self, posterior: Array, by_consumer: bool, apart: Array) -> Predictive:
        scored = [part.predictive(posterior, by_consumer, apart) for part in self._parts]
        return Predictive(
            probabilities=interleaved([part.probabilities for part in scored], self._choice_part),
            credit=_total([part.credit for part in scored]),
            slopes=_total([part.slopes for part in scored]) if by_consumer else np.empty((0, 0)),
            by_type=_total([part.by_type for part in scored]),
        )


def _total(arrays: list[Array]) -> Array:
    return sum(arrays[1:], arrays[0])


def interleaved(by_part: list[Array], part: Array) -> Array:
    """The parts' rows in the order of the whole, whose rows are from these parts."""
    whole = np.empty((len(part), *by_part[0].shape[1:]))
    for number, rows in enumerate(by_part):
        whole[part == number] = rows
    return whole
