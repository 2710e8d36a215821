"""Small helpers for ragged arrays. A `starts` array of length n + 1 delimits n consecutive segments."""

from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd
from scipy import sparse

Array = npt.NDArray[Any]


def starts_of(sizes: Array) -> Array:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def segment_ids(starts: Array) -> Array:
    """The segment of every element."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def take_segments(starts: Array, segments: Array) -> tuple[Array, Array]:
    """The elements of the given segments, in that order, and their new starts."""
    sizes = starts[segments + 1] - starts[segments]
    taken = starts_of(sizes)
    return np.arange(taken[-1]) + np.repeat(starts[segments] - taken[:-1], sizes), taken


def sums_by(codes: Array, values: Array, n_codes: int = 0) -> Array:
    """The rows of a matrix, summed within each code. `n_codes` counts last ones that may have no row."""
    n_rows = len(codes)
    shape = (max(n_codes, int(codes.max(initial=-1)) + 1), n_rows)
    return sparse.csc_array((np.ones(n_rows), codes, np.arange(n_rows + 1)), shape=shape) @ values


def thinning(mass: Array, count: int) -> Array:
    """Factors that move the `mass` onto at most so many of its entries, by systematic sampling."""
    shares = mass / mass.sum()
    times = np.diff(np.floor(np.cumsum(shares) * count + 0.5), prepend=0)
    return times / count / np.maximum(shares, 1e-300)


def first_of_each(codes: Array) -> Array:
    """The position at which each of the codes 0, 1, ... first appears."""
    first = np.full(codes.max(initial=-1) + 1, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    return first


def order_by(major: Array, minor: Array) -> Array:
    """The stable order by two codes. One key sorts many times faster than two if the rows are nearly in order."""
    return np.argsort(major * (minor.max(initial=0) + 1) + minor, kind="stable")


def distinct_rows(matrix: Array) -> tuple[Array, Array]:
    """Each row's code, which is equal for equal rows, and each code's first row."""
    # Coding one hash per row is much faster than sorting the rows; a collision falls back to that.
    bits = np.add(matrix, 0.0, dtype=np.float64).view(np.uint64)
    salts = (2 * np.arange(matrix.shape[1], dtype=np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (bits ^ (bits >> np.uint64(31))) * salts
    codes = pd.factorize((mixed ^ (mixed >> np.uint64(29))) @ salts, sort=True)[0]
    first = first_of_each(codes)
    if not np.array_equal(matrix.take(first[codes], axis=0), matrix):
        _, first, codes = np.unique(matrix, axis=0, return_index=True, return_inverse=True)
    return codes.ravel(), first


def golden_levels(count: int) -> Array:
    """The golden-ratio sequence: numbers between zero and one that are evenly spread, and need no seed."""
    return np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1


def from_lower_triangles(lower: Array) -> Array:
    """(M, Q, Q) symmetric matrices from (Q, Q, M) lower triangles."""
    rows, columns = np.indices(lower.shape[:2])
    return lower[np.maximum(rows, columns), np.minimum(rows, columns)].transpose(2, 0, 1).copy()


def transposed(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


def definite(matrices: Array) -> Array:
    """Symmetric ones as they are if all are positive definite, and otherwise with their eigenvalues' signs dropped."""
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        return (vectors * np.maximum(np.abs(values), 1e-8)[..., None, :]) @ transposed(vectors)
    return matrices


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def as_run(positions: Array) -> slice | Array:
    """As a slice if they are consecutive, which spares a copy."""
    is_run = len(positions) and (positions[1:] - positions[:-1] == 1).all()
    return slice(positions[0], positions[-1] + 1) if is_run else positions
