"""The share equations of a nested logit, for the one inversion."""

from typing import Self

import numpy as np

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.likelihood.choice_rule import Nests
from hetero.share_inversion.blocks import Blocks, NestedBlocks
from hetero.share_inversion.equations import Prediction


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
        return NestedBlocks(self.choice.jacobian(self.weights), self.counts, self.inside, are_exact=True)
