"""How many choices each consumer made in each cell, as a linear map between cells and consumers."""

import numpy as np
from scipy import sparse

from hetero.arrays import Array, distinct_rows
from hetero.caching import cached_property
from hetero.compute.compiled import kernel
from hetero.compute.lanes import WIDTH, load, repeated, store

# Above these densities BLAS beats a sparse product: with few columns, and with many.
_DENSE, _DENSE_FOR_MANY = 0.1, 0.35
_MANY = 2 * WIDTH
_CONSUMERS_PER_SCHEDULE = 4


class Exposure:
    """In a balanced panel or a survey with a few versions, many consumers have one schedule, and share its row.

    Finding that out costs a few products, so it is done only for a map that is `reused`.
    """

    def __init__(self, counts: sparse.csr_array, *, reused: bool) -> None:
        n_consumers, self.n_cells = counts.shape
        self._counts = counts
        self._density = counts.nnz / (n_consumers * self.n_cells)
        self._rows = counts.toarray() if self._density > _DENSE else None
        self._schedule: Array | None = None
        if self._rows is not None and reused:
            schedule, first = distinct_rows(self._rows)
            if _CONSUMERS_PER_SCHEDULE * len(first) <= n_consumers:
                self._rows = self._rows[first]
                self._schedule = schedule
                self._members = sparse.csr_array((np.ones(len(schedule)), (schedule, np.arange(len(schedule)))))

    def _dense_rows(self, n_columns: int) -> Array | None:
        """None if a sparse product is faster."""
        if self._schedule is None and n_columns >= _MANY and self._density < _DENSE_FOR_MANY:
            return None
        return self._rows

    @cached_property
    def _by_cell(self) -> sparse.csr_array:
        return sparse.csr_array(self._counts.T)

    def to_consumers(self, by_cell: Array) -> Array:
        """(N, L) from (cells, L), summed over each consumer's choices."""
        rows = self._dense_rows(by_cell.shape[1])
        if rows is None:
            return _sparse_product(self._counts, by_cell)
        summed = rows @ by_cell
        return summed if self._schedule is None else summed.take(self._schedule, axis=0)

    def to_cells(self, by_consumer: Array) -> Array:
        """The transpose of `to_consumers`."""
        rows = self._dense_rows(by_consumer.shape[1])
        if rows is None:
            return _sparse_product(self._by_cell, by_consumer)
        return rows.T @ (by_consumer if self._schedule is None else self._members @ by_consumer)


def _sparse_product(counts: sparse.csr_array, dense: Array) -> Array:
    if dense.shape[1] < _MANY:
        return counts @ dense
    product = np.empty((counts.shape[0], dense.shape[1]))
    starts = counts.indptr.astype(np.uint32)
    columns = counts.indices.astype(np.uint32)
    _multiply(starts, columns, counts.data.astype(float), np.ascontiguousarray(dense, dtype=float), product)
    return product


@kernel
def _multiply(starts: Array, columns: Array, counts: Array, dense: Array, product: Array) -> None:
    """Unlike SciPy, it keeps a run of sums in registers. The last run overlaps the one before it."""
    n_columns = dense.shape[1]
    for run in range(0, n_columns, _MANY):
        first = min(run, n_columns - _MANY)
        for i in range(len(product)):
            left = repeated(0.0)
            right = repeated(0.0)
            for entry in range(starts[i], starts[i + 1]):
                row = dense[columns[entry], first:]
                left += counts[entry] * load(row, 0)
                right += counts[entry] * load(row, 1)
            store(product[i, first:], 0, left)
            store(product[i, first:], 1, right)
