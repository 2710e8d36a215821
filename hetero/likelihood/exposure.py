"""How many choices each consumer made in each cell, as a linear map between cells and consumers."""

import numpy as np
from scipy import sparse

from hetero.arrays import Array, distinct_rows

_DENSE = 0.1  # above this density BLAS beats a sparse product
_CONSUMERS_PER_SCHEDULE = 4


class Exposure:
    """In a balanced panel or a survey with a few versions, many consumers have one schedule, and share its row.

    Finding that out costs a few products, so it is done only for a map that is `reused`.
    """

    def __init__(self, counts: sparse.csr_array, *, reused: bool) -> None:
        n_consumers, self.n_cells = counts.shape
        is_dense = counts.nnz > _DENSE * n_consumers * self.n_cells
        self._rows = counts.toarray() if is_dense else counts
        self._schedule: Array | None = None
        if is_dense and reused:
            schedule, first = distinct_rows(self._rows)
            if _CONSUMERS_PER_SCHEDULE * len(first) <= n_consumers:
                self._rows = self._rows[first]
                self._schedule = schedule
                self._members = sparse.csr_array((np.ones(len(schedule)), (schedule, np.arange(len(schedule)))))

    def to_consumers(self, by_cell: Array) -> Array:
        """(N, L) from (cells, L), summed over each consumer's choices."""
        summed = self._rows @ by_cell
        return summed if self._schedule is None else summed.take(self._schedule, axis=0)

    def to_cells(self, by_consumer: Array) -> Array:
        """The transpose of `to_consumers`."""
        return self._rows.T @ (by_consumer if self._schedule is None else self._members @ by_consumer)
