"""How a model's fixed coefficients are held.

Most are pinned during the search. But where some other move of the tastes leaves every choice as it is, as with
instruments or for an error component beside product constants, the search is free and the tastes are moved afterwards.
That serves methods whose mean taste is no parameter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, segment_ids, sums_by
from hetero.errors import ModelError, listing, setting
from hetero.inference.influence import differences
from hetero.inference.population import Moments, Shift, Statistics
from hetero.likelihood.maximize import Bounds
from hetero.model.design import Design
from hetero.model.encoding import Encoding
from hetero.model.first_purchase import rho_range
from hetero.model.nesting import LARGEST_RHO

_REPRODUCED = 1e-9  # share of a term's variance that the others may leave


class Fixed(NamedTuple):
    values: Array  # (Q,) standardised; NaN for those that are estimated
    pinned: Array  # (Q,) flags
    moves: Array  # (K, K) row k raises term k's mean by one and changes no choice; zero if there is no such move
    rhos: Array  # the positions of the nesting parameters, a first purchase's included
    rho_ranges: Array  # (rhos, 2) the least and the most that each may be

    @classmethod
    def among_terms(cls, encoding: Encoding, design: Design) -> "Fixed":
        values = encoding.fixed_values
        moves = _harmless_moves(design, ~np.isnan(values[: design.n_terms]))
        rhos = np.append(encoding.rhos, encoding.first_terms[-1:])
        ranges = np.tile([0.0, LARGEST_RHO], (len(rhos), 1))
        if encoding.first_purchase is not None:
            ranges[-1] = rho_range(has_nests=len(encoding.rhos) > 0)
        return cls(values, ~np.isnan(values), moves, rhos, ranges)

    def with_second_step(self, encoding: Encoding, reader: Array, terms: Array, held: dict[int, float]) -> "Fixed":
        """The product-market effects make up for any move. `reader` is the second step's, and `terms` its rows.

        They cannot make up for habit or the rule, whose `terms` are zero. The search also pins those that are `held`,
        by position, such as the nesting parameters.
        """
        if (tied := self.moves.any(axis=1)).any():
            raise ModelError(
                f"With instruments, the fixed term {listing(np.array(encoding.terms)[tied])} must not be collinear "
                f"with others. Move the categorical from utility to {setting('absorb')}."
            )
        values = self.values.copy()
        values[list(held)] = list(held.values())
        is_movable = self.pinned & np.pad(terms.any(axis=0), (0, len(values) - len(reader)))
        moves = (np.eye(len(reader)) - reader @ terms).T * is_movable[: len(reader), None]
        return self._replace(values=values, pinned=~np.isnan(values) & ~is_movable, moves=moves)

    def among(self, positions: Array) -> "Fixed":
        """For a problem with only these coefficients. It makes no moves: the whole problem does, after the search."""
        rhos = np.flatnonzero(np.isin(positions, self.rhos))
        ranges = self.rho_ranges[np.isin(self.rhos, positions)]
        return Fixed(self.values[positions], self.pinned[positions], np.zeros((0, 0)), rhos, ranges)

    @property
    def flags(self) -> Array:
        return ~np.isnan(self.values)

    @property
    def movable(self) -> Array:
        """(Q,) flags."""
        return np.pad(self.moves.any(axis=1), (0, len(self.values) - len(self.moves)))

    def bounds(self, size: int, positions: Array | None = None) -> Bounds:
        """On `size` parameters. The coefficients are the first, or have these (components, Q) positions."""
        bounds = Bounds.none(size)
        places = np.arange(len(self.values)) if positions is None else positions
        bounds.lower[places[..., self.rhos]] = self.rho_ranges[:, 0]
        bounds.upper[places[..., self.rhos]] = self.rho_ranges[:, 1]
        for side in bounds:
            side[places[..., self.pinned]] = self.values[self.pinned]
        return bounds

    def gaps(self, design: Design, moments: Moments) -> Array:
        """(K,) how far the movable terms' means fall short."""
        means = np.average(np.broadcast_to(moments.mean, (design.n_consumers, design.n_terms)), 0, design.weights)
        return np.where(self.moves.any(axis=1), self.values[: design.n_terms] - means, 0.0)

    def closing_gaps(
        self, shift: Shift | None, design: Design, moments: Callable[[Array, Array], Moments], parameters: Array
    ) -> Shift | None:
        """A second step's shift, if there is one, and the moves that keep the means at their values."""
        if not self.moves.any():
            return shift
        shift = shift or Shift.none(design, len(parameters))
        nothing = np.zeros(design.n_terms)
        population = Statistics(design)
        at_optimum = moments(parameters, nothing)
        gaps = self.gaps(design, at_optimum)
        varied = np.ones(len(parameters), dtype=bool)
        slopes = differences(lambda moved: self.gaps(design, moments(moved, nothing)), parameters, gaps, varied)
        of_sample = population.influence(at_optimum, population.statistics(at_optimum))[:, : design.n_terms]
        return shift._replace(
            value=shift.value + (gaps - shift.value) @ self.moves,
            slopes=shift.slopes + self.moves.T @ (slopes - shift.slopes),
            influence=shift.influence - (of_sample + shift.influence) @ self.moves,
        )


def _harmless_moves(design: Design, is_fixed: Array) -> Array:
    """For each fixed term that the free ones reproduce within every choice set."""
    moves = np.zeros((design.n_terms, design.n_terms))
    if not is_fixed.any() or is_fixed.all():
        return moves
    sets = segment_ids(design.set_starts)
    centred = design.attributes - (sums_by(sets, design.attributes) / np.diff(design.set_starts)[:, None])[sets]
    free = centred[:, ~is_fixed]
    fixed = centred[:, is_fixed]
    loadings = np.linalg.lstsq(free, fixed, rcond=None)[0].round(12)
    is_reproduced = ((fixed - free @ loadings) ** 2).sum(axis=0) < _REPRODUCED * (fixed**2).sum(axis=0)
    moves[np.ix_(is_fixed, ~is_fixed)] = -loadings.T
    moves[is_fixed, is_fixed] = 1.0
    moves[is_fixed] *= is_reproduced[:, None]
    return moves
