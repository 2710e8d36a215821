"""The products of small matrices behind the moves, for four chains at a time in one vector register.

Arrays are contiguous with the chains last, so a *tile* is one number of four neighbouring chains. `members` (N, C, R)
is one at each consumer's component, and the population's matrices are (C, D, D, R).
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import kernel, step
from hetero.compute.lanes import NARROW, any_above, load_narrow, repeated_narrow, store

NEGLIGIBLE = 1e-3  # of the last term of an exponential's series. The next is far smaller still
MOST_TERMS = 12


class Posteriors(NamedTuple):
    """Normal approximations to each consumer's posterior of z, given the population."""

    mean: Array  # (N, D)
    covariance: Array  # (N, D, D)
    resistance: Array  # (N, D, K) by how much a rise in the tastes lowers the likelihood's slope in z


@step
def _read(array: Array, n: int, group: int, vector: Array) -> None:
    """One consumer's row of an (N, length, R) array, for one group of chains."""
    length = np.uint64(array.shape[1])
    groups = np.uint64(array.shape[2] // NARROW)
    for d in range(length):
        store(vector, d, load_narrow(array, (np.uint64(n) * length + d) * groups + np.uint64(group)))


@step
def _write(array: Array, n: int, group: int, vector: Array) -> None:
    length = np.uint64(array.shape[1])
    groups = np.uint64(array.shape[2] // NARROW)
    for d in range(length):
        store(array, (np.uint64(n) * length + d) * groups + np.uint64(group), load_narrow(vector, d))


@step
def _choose(matrices: Array, members: Array, n: int, group: int, matrix: Array) -> None:
    """Each chain's matrix of this consumer's component. With one component, that of the consumer before stands."""
    n_components = len(matrices)
    if n_components == 1 and n > 0:
        return
    groups = members.shape[2] // NARROW
    cells = len(matrix)
    for c in range(n_components):
        is_member = load_narrow(members, (n * n_components + c) * groups + group)
        for cell in range(cells):
            part = is_member * load_narrow(matrices, (c * cells + cell) * groups + group)
            store(matrix, cell, part + load_narrow(matrix, cell) if c else part)


@step
def _by_chain(matrix: Array, row_step: int, column_step: int, vector: Array, product: Array) -> None:
    """With a matrix of tiles. Swapping the steps transposes it."""
    for d in range(len(product)):
        total = repeated_narrow(0.0)
        for e in range(len(product)):
            total += load_narrow(matrix, d * row_step + e * column_step) * load_narrow(vector, e)
        store(product, d, total)


@step
def _by_consumer(matrix: Array, vector: Array, product: Array) -> None:
    """With a matrix of numbers, which all chains share."""
    for d in range(matrix.shape[0]):
        total = repeated_narrow(0.0)
        for e in range(matrix.shape[1]):
            total += matrix[d, e] * load_narrow(vector, e)
        store(product, d, total)


@kernel
def times(matrices: Array, members: Array, vectors: Array) -> Array:
    """(N, D, R) each consumer's vector, times the matrix of their component."""
    n_consumers, size, chains = vectors.shape
    products = np.empty(vectors.shape)
    matrix = np.empty((size * size, NARROW))
    vector = np.empty((size, NARROW))
    product = np.empty((size, NARROW))
    for group in range(chains // NARROW):
        for n in range(n_consumers):
            _choose(matrices, members, n, group, matrix)
            _read(vectors, n, group, vector)
            _by_chain(matrix, size, 1, vector, product)
            _write(products, n, group, product)
    return products


@kernel
def carried(posteriors: Posteriors, members: Array, stretch: Array, rise: Array, push: Array, z: Array) -> Array:
    """z at the end of the flow in `joint_move`, by the series of its exponential. NaN if that does not end."""
    n_consumers, size, chains = z.shape
    ends = np.empty(z.shape)
    matrix = np.empty((size * size, NARROW))
    tastes = np.empty((rise.shape[1], NARROW))
    end = np.empty((size, NARROW))
    change = np.empty((size, NARROW))
    drive = np.empty((size, NARROW))
    stretched = np.empty((size, NARROW))
    for group in range(chains // NARROW):
        for n in range(n_consumers):
            _choose(stretch, members, n, group, matrix)
            _read(push, n, group, drive)
            _read(rise, n, group, tastes)
            _by_consumer(posteriors.resistance[n], tastes, change)
            for d in range(size):
                store(drive, d, load_narrow(drive, d) - load_narrow(change, d))
                store(change, d, repeated_narrow(posteriors.mean[n, d]))
            _by_chain(matrix, 1, size, change, stretched)
            for d in range(size):
                store(drive, d, load_narrow(drive, d) + load_narrow(stretched, d))
            _read(z, n, group, end)
            _read(z, n, group, change)
            for order in range(1, MOST_TERMS + 1):
                _by_chain(matrix, size, 1, change, stretched)
                for d in range(size):  # what does not depend on z enters the first term alone
                    store(drive, d, load_narrow(stretched, d) + (1.0 if order == 1 else 0.0) * load_narrow(drive, d))
                _by_consumer(posteriors.covariance[n], drive, change)
                squares = repeated_narrow(0.0)
                for d in range(size):
                    term = (load_narrow(change, d) - load_narrow(stretched, d)) * (1.0 / order)
                    store(change, d, term)
                    store(end, d, load_narrow(end, d) + term)
                    squares += term * term
                if not any_above(squares, size * NEGLIGIBLE**2):
                    break
                if order == MOST_TERMS:
                    for chain in range(NARROW):
                        if np.abs(change[:, chain]).max() > NEGLIGIBLE:
                            end[0, chain] = np.nan
            _write(ends, n, group, end)
    return ends


@kernel
def add_slopes_in_roots(
    weights: Array, members: Array, mean: Array, z: Array, gradient: Array, slope: Array, pull: Array, sums: Array
) -> None:
    """Adds to (2, C, D, D, R), over each component's members: gradient z', and (pull - slope) z' + mean pull'."""
    n_consumers, size, chains = z.shape
    n_components = members.shape[1]
    groups = chains // NARROW
    second = n_components * size * size * groups
    for n in range(n_consumers):
        for c in range(n_components):
            for group in range(groups):
                weight = weights[n] * load_narrow(members, (n * n_components + c) * groups + group)
                if not any_above(weight, 0.0):
                    continue
                first = n * size * groups + group
                for d in range(size):
                    at_fixed_z = weight * load_narrow(gradient, first + d * groups)
                    by_flow = weight * (load_narrow(pull, first + d * groups) - load_narrow(slope, first + d * groups))
                    by_mean = weight * mean[n, d]
                    row = (c * size + d) * size * groups + group
                    for e in range(size):
                        cell = row + e * groups
                        of_z = load_narrow(z, first + e * groups)
                        of_pull = load_narrow(pull, first + e * groups)
                        store(sums, cell, load_narrow(sums, cell) + at_fixed_z * of_z)
                        store(
                            sums, second + cell, load_narrow(sums, second + cell) + by_flow * of_z + by_mean * of_pull
                        )
