"""What every path of the likelihood offers, for one block of consumers and one table of types."""

from typing import NamedTuple, Protocol

from hetero.arrays import Array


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
