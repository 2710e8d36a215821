"""Parts of the likelihood's information that are known at every draw, and lie in tails that few draws reach."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, transposed
from hetero.compute.compiled import kernel, reduction
from hetero.own_draws.link import Link


class Controls:
    """What the gradient predicts, which is nearly all for a product that someone seldom buys.

    They are taken out of the information at a few draws, and put back at all.
    """

    def __init__(self, slopes: Array, information: Array, kept: Array, products: Array) -> None:
        """From (n, E, R) `slopes`, and the (n, thinned, E, E) `information` at the draws `kept`.

        A block has too few buyers of each of many `products`, so those share one coefficient.
        """
        self._kept = kept[:, None]
        thinned = np.take_along_axis(slopes, self._kept, 2)
        thinned -= thinned.mean(axis=2, keepdims=True)
        covariances = np.einsum("ntee,net->e", information, thinned)
        variances = np.einsum("net,net->e", thinned, thinned)
        self.others = np.setdiff1d(np.arange(len(variances)), products) if len(products) else products
        """The entries beside such products."""
        covariances[products] = covariances[products].sum()
        variances[products] = variances[products].sum()
        covariances[self.others] = 0.0
        self.values = slopes * (covariances / (variances + 1e-12))[:, None]
        """(n, E, R) of the diagonal."""

        # A rise in price can be offset by the products' means. So their noise cancels, unless only theirs is removed.
        diagonal = np.einsum("ntee->e", information)
        with_others = information[:, :, :, self.others].sum(axis=(0, 1))
        self.offsets = with_others / np.where(diagonal > 0, diagonal, np.inf)[:, None]
        """(E, others) the controls across an entry and each of the others, beside that entry's own."""

    def take_out(self, information: Array) -> None:
        others = self.others
        thinned = transposed(np.take_along_axis(self.values, self._kept, 2))
        np.einsum("ntee->nte", information)[...] -= thinned
        crossed = thinned[:, :, :, None] * self.offsets
        information[:, :, :, others] -= crossed
        information[:, :, others] -= transposed(crossed)
        information[:, :, others[:, None], others] -= self.offsets.T @ crossed

    def put_back(self, half: Array, features: Array, weights: Array, row: Array, column: Array) -> None:
        """Into a matrix by cell, to which its transpose is yet to be added. `weights` (n, R) are those of the draws."""
        reach = np.eye(len(self.offsets))  # of each entry's control, in every entry
        reach[:, self.others] = self.offsets
        weighted = self.values * weights[:, None]
        for entry in np.flatnonzero(weighted.any(axis=(0, 2))):
            cells = np.flatnonzero(reach[entry, row])
            values = np.ascontiguousarray(weighted[:, entry])
            _add_products(values, features, cells, column[cells], reach[entry, row[cells]], half)


class CurveControl(NamedTuple):
    """A part of the information that is a consumer's own `left` times `right`', times a number for each draw."""

    left: Array  # (n, E)
    right: Array  # (n, E)
    values: Array  # (n, R)

    @property
    def matrix(self) -> Array:
        """(n, E, E) made symmetric."""
        product = self.left[:, :, None] * self.right[:, None]
        return (product + transposed(product)) / 2


def curve_controls(link: Link, index: Array, gradient: Array, information: Array, kept: Array) -> list[CurveControl]:
    """What a curve's slope and bend would add if the logit's own Hessian were the same at all of a consumer's draws.

    `index` and the `gradient` in it are (n, E, R), and `information` is (n, thinned, E, E) at the draws `kept`.
    """
    controls = []
    for curve in link.plain_curves:
        _, slope, bend = curve(index[:, curve.entry])
        gap = slope - np.take_along_axis(slope, kept, 1).mean(axis=1, keepdims=True)
        with_taste = information[:, :, curve.term].mean(axis=1)
        alone = np.zeros(with_taste.shape)
        alone[:, curve.entry] = 1.0
        on_diagonal = gap**2 * with_taste[:, [curve.term]] - gradient[:, curve.term] * bend
        controls += [CurveControl(alone, with_taste, 2 * gap), CurveControl(alone, alone, on_diagonal)]
    return controls


@reduction
def _sum_of_products(first: Array, second: Array, third: Array) -> float:
    total = 0.0
    for r in range(len(first)):
        total += first[r] * second[r] * third[r]
    return total


@kernel
def _add_products(values: Array, features: Array, cells: Array, columns: Array, factors: Array, half: Array) -> None:
    for n in range(len(values)):
        for p in range(len(cells)):
            for q in range(p + 1):
                total = _sum_of_products(values[n], features[n, columns[p]], features[n, columns[q]])
                half[cells[p], cells[q]] += factors[p] * factors[q] * (total if q < p else total / 2)
