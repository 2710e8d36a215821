"""The markets behind a design's choice sets. Each has one mean utility and one share equation for each product.

Without habit, every choice set is a market. With it, a market has a set for each of its situations, with the same rows.
"""

import numpy as np
from scipy import sparse

from hetero.arrays import Array, first_of_each, segment_ids, take_segments
from hetero.likelihood.shared_path import PaddedSets
from hetero.model.design import Design

_ROUNDING = 1e-9


class Markets:
    """Of a design with effects, which has S choice sets in T markets."""

    def __init__(self, design: Design) -> None:
        self.of_set = design.set_family if len(design.set_family) else np.arange(design.n_sets)
        self._members = sparse.csr_array((np.ones(design.n_sets), (self.of_set, np.arange(design.n_sets))))
        first_rows, starts = take_segments(design.set_starts, first_of_each(self.of_set))
        row_set = segment_ids(design.set_starts)
        self.of_row = np.arange(len(row_set)) + (starts[self.of_set] - design.set_starts[:-1])[row_set]
        """(R,) each of the design's rows among those of the markets."""

        attributes = design.attributes[first_rows]
        differs = (np.abs(design.attributes - attributes[self.of_row]) > _ROUNDING).any(axis=0)
        self.has_level = ~differs & ~design.is_rule[: design.n_terms]
        """(K,) flags the terms that all of a market's consumers see alike, and for which its effects can make up."""

        self.design = design._replace(
            attributes=attributes * self.has_level,
            effects=design.effects[first_rows],
            set_starts=starts,
            visit_set=self.of_set[design.visit_set],
            choice_row=self.of_row[design.choice_row],
            rule=None,
            set_family=design.set_family[:0],
        )
        """With a choice set for each market, and only those terms."""
        self.sets = PaddedSets(self.design)
        self.padded_row = self.sets.padded_row[self.of_row]
        """(R,) each of the design's rows in a (T, J) array."""

    def summed(self, by_set: Array) -> Array:
        """(T, ...) from (S, ...)."""
        return (self._members @ by_set.reshape(len(by_set), -1)).reshape(-1, *by_set.shape[1:])

    def padded_sums(self, by_row: Array) -> Array:
        """(T, J) from (R,)."""
        return np.bincount(self.padded_row, by_row, len(self.sets.attributes)).reshape(-1, self.sets.width)
