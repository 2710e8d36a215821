"""What the moves do to each consumer. See `joint_move.py` for the flow.

The consumers' vectors are tiles of shape (T, R, rows, W). The population's matrices are (R, C, D, D) singles.
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import filling_kernel, kernel, step
from hetero.compute.lanes import any_above, repeated_singles, store, summed
from hetero.compute.lanes import load_singles as load
from hetero.estimators.mixed.bayes.tiles import Block, four_from, times_component, times_own

NEGLIGIBLE = 1e-3  # of the last term of an exponential's series. The next is far smaller still
MOST_TERMS = 12


class Posteriors(NamedTuple):
    """Normal approximations to each consumer's posterior of z, given the population."""

    mean: Array  # (T, D, W)
    covariance: Array  # (T, D, D, W)
    resistance: Array  # (T, D, K, W) by how much a rise in the tastes lowers the likelihood's slope in z


class Roster(NamedTuple):
    """Which of the population's parameters reach each consumer."""

    random: Array  # (D,) terms
    term: Array  # (Q,) of each coefficient
    multipliers: Array  # (T, Q, W)
    members: Array  # (T, R, C, W) one at each consumer's component


class Factors(NamedTuple):
    """Of the population's forces, which are sums of their products over the consumers. Each is (R, rows, T, W)."""

    of_z: Array  # 2 D rows: the likelihood's gradient, then pull - slope
    z: Array  # C D rows: weighted, and zero outside the component
    pull: Array  # D rows: the posterior's covariance times the slope
    by_taste: Array  # K rows: the slope along the flow


@step
def _centres(roster: Roster, tile: int, chain: int, coefficients: Array, means: Array, tastes: Array) -> None:
    """What (R, Q) `coefficients` and (R, C, D) `means` add to the tastes."""
    multipliers = roster.multipliers[tile]
    members = roster.members[tile, chain]
    for k in range(len(tastes)):
        store(tastes, k, repeated_singles(0.0))
    for q in range(len(multipliers)):
        k = roster.term[q]
        store(tastes, k, load(tastes, k) + coefficients[chain, q] * load(multipliers, q))
    for c in range(len(members)):
        for d in range(len(roster.random)):
            k = roster.random[d]
            store(tastes, k, load(tastes, k) + means[chain, c, d] * load(members, c))


@filling_kernel
def multiply(block: Block, matrices: Array, vectors: Array, products: Array) -> None:
    """Each consumer's matrix, from (T, rows, columns, W), times their vector in each chain."""
    for tile in range(block.first, block.end):
        for chain in range(vectors.shape[1]):
            times_own(matrices[tile], matrices.shape[2], 1, vectors[tile, chain], products[tile, chain])


@filling_kernel
def place(block: Block, roster: Roster, coefficients: Array, means: Array, roots: Array, z: Array, out: Array) -> None:
    """Fills `out` with the tastes at z, before any bound."""
    deviation = block.vectors[0, : z.shape[2]]
    for tile in range(block.first, block.end):
        for chain in range(z.shape[1]):
            tastes = out[tile, chain]
            _centres(roster, tile, chain, coefficients, means, tastes)
            times_component(roots[chain], roster.members[tile, chain], z[tile, chain], deviation)
            for d in range(len(deviation)):
                k = roster.random[d]
                store(tastes, k, load(tastes, k) + load(deviation, d))


@filling_kernel
def kick(
    block: Block,
    roster: Roster,
    roots_transposed: Array,
    z: Array,
    gradient: Array,
    kicks: Array,
    momentum: Array,
    slopes: Array,
) -> None:
    """Fills the `slopes` of each log posterior in z, and adds (T, R, 1, W) `kicks` of them to the `momentum`."""
    of_random = block.vectors[0, : z.shape[2]]
    for tile in range(block.first, block.end):
        for chain in range(z.shape[1]):
            slope = slopes[tile, chain]
            own_momentum = momentum[tile, chain]
            length = load(kicks[tile, chain], 0)
            for d in range(len(slope)):
                store(of_random, d, load(gradient[tile, chain], roster.random[d]))
            times_component(roots_transposed[chain], roster.members[tile, chain], of_random, slope)
            for d in range(len(slope)):
                store(slope, d, load(slope, d) - load(z[tile, chain], d))
                store(own_momentum, d, load(own_momentum, d) + length * load(slope, d))


@filling_kernel
def carry(
    block: Block,
    roster: Roster,
    posteriors: Posteriors,
    coefficients: Array,
    means: Array,
    stretch: Array,
    stretch_transposed: Array,
    drifts: Array,
    momentum: Array,
    z: Array,
) -> None:
    """Moves z along the flow of these steps, by the series of its exponential. NaN if that does not end."""
    size, n_terms = posteriors.resistance.shape[1:3]
    rise = block.vectors[0, :n_terms]
    drive = block.vectors[1, :size]
    change = block.vectors[2, :size]
    stretched = block.vectors[3, :size]
    for tile in range(block.first, block.end):
        for chain in range(z.shape[1]):
            members = roster.members[tile, chain]
            end = z[tile, chain]
            drift = load(drifts[tile, chain], 0)
            _centres(roster, tile, chain, coefficients, means, rise)
            times_own(posteriors.resistance[tile], n_terms, 1, rise, change)
            times_component(stretch_transposed[chain], members, posteriors.mean[tile], drive)
            times_component(stretch[chain], members, end, stretched)
            for d in range(size):  # what does not depend on z enters the first term alone
                push = drift * load(momentum[tile, chain], d) - load(change, d)
                store(drive, d, load(drive, d) + push + load(stretched, d))
            for order in range(1, MOST_TERMS + 1):
                times_own(posteriors.covariance[tile], size, 1, drive if order == 1 else stretched, change)
                squares = repeated_singles(0.0)
                for d in range(size):
                    term = (load(change, d) - load(stretched, d)) * (1.0 / order)
                    store(change, d, term)
                    store(end, d, load(end, d) + term)
                    squares += term * term
                if not any_above(squares, size * NEGLIGIBLE**2):
                    break
                times_component(stretch[chain], members, change, stretched)
            else:
                store(end, 0, repeated_singles(np.nan))


@filling_kernel
def fill_factors(
    block: Block,
    roster: Roster,
    posteriors: Posteriors,
    weights: Array,
    z: Array,
    gradient: Array,
    slopes: Array,
    factors: Factors,
) -> None:
    size, n_terms = posteriors.resistance.shape[1:3]
    pull = block.vectors[0, :size]
    resisted = block.vectors[1, :n_terms]
    for tile in range(block.first, block.end):
        for chain in range(z.shape[1]):
            members = roster.members[tile, chain]
            by_taste = gradient[tile, chain]
            slope = slopes[tile, chain]
            times_own(posteriors.covariance[tile], size, 1, slope, pull)
            times_own(posteriors.resistance[tile], 1, n_terms, pull, resisted)
            for k in range(n_terms):
                store(factors.by_taste[chain, k], tile, load(by_taste, k) - load(resisted, k))
            for d in range(size):
                store(factors.pull[chain, d], tile, load(pull, d))
                store(factors.of_z[chain, d], tile, load(by_taste, roster.random[d]))
                store(factors.of_z[chain, size + d], tile, load(pull, d) - load(slope, d))
            for c in range(len(members)):
                weight = load(weights, tile) * load(members, c)
                for d in range(size):
                    store(factors.z[chain, c * size + d], tile, weight * load(z[tile, chain], d))


@kernel
def sum_products(block: Block, left: Array, right: Array) -> Array:
    """(R, right's rows, left's rows) over the block's consumers, from two of (R, rows, T, W)."""
    chains, n_rows, n_tiles = left.shape[:3]
    sums = np.empty((chains, right.shape[1], n_rows))
    for chain in range(chains):
        rows = left[chain]
        columns = right[chain]
        for first in range(0, n_rows, 4):
            a, b, c, d = four_from(first, n_rows)
            for e in range(len(columns)):
                sum_a = sum_b = sum_c = sum_d = repeated_singles(0.0)
                for tile in range(block.first, block.end):
                    factor = load(columns, e * n_tiles + tile)
                    sum_a += load(rows, a * n_tiles + tile) * factor
                    sum_b += load(rows, b * n_tiles + tile) * factor
                    sum_c += load(rows, c * n_tiles + tile) * factor
                    sum_d += load(rows, d * n_tiles + tile) * factor
                sums[chain, e, a] = summed(sum_a)
                sums[chain, e, b] = summed(sum_b)
                sums[chain, e, c] = summed(sum_c)
                sums[chain, e, d] = summed(sum_d)
    return sums


@kernel
def cayley(stretch: Array) -> Array:
    """(I - B / 2)^-1 (I + B / 2) for each of the (R, C, D, D) lower triangular B, by forward substitution.

    It is near the exponential, and -B gives exactly its inverse.
    """
    factors = np.zeros(stretch.shape)
    for chain in range(stretch.shape[0]):
        for c in range(stretch.shape[1]):
            for d in range(stretch.shape[2]):
                row = stretch[chain, c, d]
                pivot = 1 / (2 - row[d])
                for e in range(d):
                    total = row[e]
                    for between in range(e, d):
                        total += row[between] * factors[chain, c, between, e]
                    factors[chain, c, d, e] = pivot * total
                factors[chain, c, d, d] = pivot * (2 + row[d])
    return factors
