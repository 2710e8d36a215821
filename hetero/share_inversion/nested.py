"""The share equations of a nested logit, for the one inversion."""

from typing import Self

import numpy as np

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.likelihood.choice_rule import Nests
from hetero.share_inversion.equations import Blocks, Prediction


class NestedPrediction(Prediction):
    """`utilities` (T, J, A) lack the mean utilities. The agents have the (T, A) `weights`."""

    def __init__(
        self, nests: Nests, utilities: Array, mean_utilities: Array, weights: Array, target: Array, inside: Array
    ) -> None:
        self._utilities = utilities
        self.weights = weights
        self.target = target
        self.inside = inside
        self.mean_utilities = mean_utilities
        self.choice = nests.choice(utilities + mean_utilities[:, :, None])
        # A sharp nest can leave a product with no buyer at all, far from the solution.
        self.counts = np.maximum((self.choice.probabilities @ weights[:, :, None])[:, :, 0], 1e-300) * inside

    def at(self, mean_utilities: Array) -> Self:
        return type(self)(self.choice.nests, self._utilities, mean_utilities, self.weights, self.target, self.inside)

    @property
    def probabilities(self) -> Array:
        return self.choice.probabilities

    @property
    def contraction(self) -> Array:
        """Damped, as by Grigolon and Verboven (2014)."""
        return self.gaps / self.choice.nests.sharpness

    def rise(self, step: Array) -> Array:
        logsums = self.choice.nests.choice(self._utilities + (self.mean_utilities + step)[:, :, None]).logsums
        return ((logsums - self.choice.logsums) * self.weights).sum(axis=1)

    @cached_property
    def blocks(self) -> Blocks:
        return _NestedBlocks(self)


class _NestedBlocks(Blocks):
    def __init__(self, state: NestedPrediction) -> None:
        inside = state.inside
        self.are_exact = True
        self._columns = None
        self._scale = np.divide(1.0, np.sqrt(state.counts), out=np.zeros(inside.shape), where=inside)[:, :, None]
        scaled = state.choice.jacobian(state.weights) * self._scale * np.swapaxes(self._scale, 1, 2)
        self._inverse = np.linalg.inv(scaled + np.where(inside, 1e-13, 1.0)[:, None] * np.eye(inside.shape[1]))
