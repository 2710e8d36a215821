"""The logit's gradient by tile, for histories that can be padded to one length, as a conjoint's can."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, segment_ids
from hetero.compute.compiled import filling_kernel, step
from hetero.compute.lanes import Lanes, larger, load_singles, repeated_singles, store
from hetero.estimators.mixed.bayes.tiles import Block, tiled, times_own
from hetero.model.design import Design

# Beyond these, `Histories` is quicker, since it skips zeros and repeated rows.
_MOST_TERMS = 32
_MOST_PADDING = 4.0  # rows for each offer
_MOST_NUMBERS = 16_000_000


class EvenHistories(NamedTuple):
    """Each of V visits has J rivals to a row that was chosen on it. Attributes are measured from that row."""

    rivals: Array  # (T, V J, K, W)
    is_offered: Array  # (T, V J, W)
    counts: Array  # (T, V, W) of choices
    chosen: Array  # (T, K, W) summed

    @classmethod
    def of(cls, design: Design) -> "EvenHistories | None":
        """If that is the quicker way."""
        sizes = np.diff(design.set_starts)[design.visit_set]
        shape = (design.n_consumers, np.diff(design.visit_starts).max(), sizes.max() - 1)
        if design.rule is not None or design.effects.any() or design.n_terms > _MOST_TERMS:
            return None
        if np.prod(shape) > min(_MOST_PADDING * sizes.sum(), _MOST_NUMBERS / design.n_terms):
            return None
        consumer = segment_ids(design.visit_starts)
        turn = np.arange(len(consumer)) - design.visit_starts[consumer]
        origins = design.choice_row[design.choice_starts[:-1]]
        visit, rival = np.nonzero(np.arange(shape[2]) < sizes[:, None] - 1)
        rows = design.set_starts[design.visit_set[visit]] + rival
        rows += rows >= origins[visit]

        rivals = np.zeros((*shape, design.n_terms))
        rivals[consumer[visit], turn[visit], rival] = design.attributes[rows] - design.attributes[origins[visit]]
        is_offered = np.zeros(shape)
        is_offered[consumer[visit], turn[visit], rival] = 1.0
        counts = np.zeros(shape[:2])
        counts[consumer, turn] = design.visit_count
        chosen = design.chosen_attributes()
        np.subtract.at(chosen, consumer, design.visit_count[:, None] * design.attributes[origins])
        rivals = rivals.reshape(design.n_consumers, -1, design.n_terms)
        is_offered = is_offered.reshape(design.n_consumers, -1)
        return cls(tiled(rivals.transpose(1, 2, 0)), tiled(is_offered.T), tiled(counts.T), tiled(chosen.T))


@step
def _rough_exp(x: Lanes) -> Lanes:
    """The 64th power of a short series: good to five digits within 8 of zero, and held within 48."""
    limit = repeated_singles(-48.0)
    y = larger(0.0 - larger(x, limit), limit) * (-1 / 64)
    power = 1.0 + y * (1.0 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120)))))
    for _ in range(6):
        power *= power
    return power


@filling_kernel
def even_gradient(block: Block, histories: EvenHistories, tastes: Array, gradient: Array) -> None:
    """Both are (T, R, K, W)."""
    n_rows, n_terms = histories.rivals.shape[1:3]
    n_visits = histories.counts.shape[1]
    n_rivals = n_rows // n_visits
    expected = block.vectors[0, :n_terms]
    odds = block.vectors[1, :n_rows]
    for tile in range(block.first, block.end):
        rivals = histories.rivals[tile]
        is_offered = histories.is_offered[tile]
        for chain in range(tastes.shape[1]):
            times_own(rivals, n_terms, 1, tastes[tile, chain], odds)
            for row in range(n_rows):
                store(odds, row, load_singles(is_offered, row) * _rough_exp(load_singles(odds, row)))
            for visit in range(n_visits):
                total = repeated_singles(1.0)
                for row in range(visit * n_rivals, (visit + 1) * n_rivals):
                    total += load_singles(odds, row)
                share = load_singles(histories.counts[tile], visit) / total
                for row in range(visit * n_rivals, (visit + 1) * n_rivals):
                    store(odds, row, share * load_singles(odds, row))
            times_own(rivals, 1, n_terms, odds, expected)
            for k in range(n_terms):
                store(gradient[tile, chain], k, load_singles(histories.chosen[tile], k) - load_singles(expected, k))
