"""The consumers as the kernels see them: in T *tiles* of W neighbours, whose numbers fill vector registers.

Tiles are in single precision, which halves both the arithmetic and the memory to be read. They only steer a path. The
likelihood that accepts or rejects its end is in double precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import step
from hetero.compute.lanes import SINGLES, empty_tiles, load_singles, repeated_singles, store
from hetero.compute.threads import in_parallel

_WORTH_THREADS = 500_000  # cells of all consumers' matrices
_MOST_TILES = 32  # of a block
_VECTORS = 4  # the most that a kernel needs


class Block(NamedTuple):
    """A run of tiles, for one thread."""

    first: int
    end: int
    vectors: Array  # (_VECTORS, rows, W) room to work in


class Blocks:
    """Runs kernels on all consumers."""

    def __init__(self, n_consumers: int, rows: int, columns: int) -> None:
        """For matrices of up to that shape."""
        n_tiles = -(-n_consumers // SINGLES)
        count = 1
        if n_consumers * rows * columns >= _WORTH_THREADS:
            count = min(2 * -(-n_tiles // (2 * _MOST_TILES)), n_tiles)
        runs = np.array_split(np.arange(n_tiles), count)
        self._blocks = [Block(int(run[0]), int(run[-1]) + 1, empty(_VECTORS, max(rows, columns))) for run in runs]

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
        return in_parallel(lambda block: kernel(block, *arguments), self._blocks)


def empty(*shape: int) -> Array:
    """(*shape, W)."""
    return empty_tiles(*shape, width=SINGLES)


def tiled(by_consumer: Array) -> Array:
    """(T, ..., W) from (..., N). Zeros fill the last tile."""
    *shape, count = by_consumer.shape
    n_tiles = -(-count // SINGLES)
    padded = np.zeros((*shape, n_tiles * SINGLES), dtype=np.float32)
    padded[..., :count] = by_consumer
    tiles = empty(n_tiles, *shape)
    tiles.reshape(n_tiles, -1, SINGLES)[:] = padded.reshape(-1, n_tiles, SINGLES).swapaxes(0, 1)
    return tiles


def untiled(tiles: Array, count: int) -> Array:
    """(..., N) in double precision."""
    by_row = tiles.reshape(len(tiles), -1, SINGLES).swapaxes(0, 1).astype(float, order="C")
    return by_row.reshape(*tiles.shape[1:-1], -1)[..., :count]


@step
def four_from(first: int, count: int) -> tuple[int, int, int, int]:
    """Products take four rows at once, so that no sum waits for its own last term. The last row pads them."""
    return first, min(first + 1, count - 1), min(first + 2, count - 1), min(first + 3, count - 1)


@step
def times_own(matrix: Array, row_step: int, column_step: int, vector: Array, product: Array) -> None:
    """With each consumer's own matrix, from (rows, columns, W). Swapping the steps transposes it."""
    for first in range(0, len(product), 4):
        a, b, c, d = four_from(first, len(product))
        sum_a = sum_b = sum_c = sum_d = repeated_singles(0.0)
        for e in range(len(vector)):
            factor = load_singles(vector, e)
            sum_a += load_singles(matrix, a * row_step + e * column_step) * factor
            sum_b += load_singles(matrix, b * row_step + e * column_step) * factor
            sum_c += load_singles(matrix, c * row_step + e * column_step) * factor
            sum_d += load_singles(matrix, d * row_step + e * column_step) * factor
        store(product, a, sum_a)
        store(product, b, sum_b)
        store(product, c, sum_c)
        store(product, d, sum_d)


@step
def times_component(matrices: Array, members: Array, vector: Array, product: Array) -> None:
    """With that of the (C, D, D) `matrices` at which a consumer's (C, W) `members` are one."""
    for first in range(0, len(product), 4):
        a, b, c, d = four_from(first, len(product))
        sum_a = sum_b = sum_c = sum_d = repeated_singles(0.0)
        for component in range(len(matrices)):
            is_member = load_singles(members, component)
            for e in range(len(vector)):
                factor = is_member * load_singles(vector, e)
                sum_a += matrices[component, a, e] * factor
                sum_b += matrices[component, b, e] * factor
                sum_c += matrices[component, c, e] * factor
                sum_d += matrices[component, d, e] * factor
        store(product, a, sum_a)
        store(product, b, sum_b)
        store(product, c, sum_c)
        store(product, d, sum_d)
