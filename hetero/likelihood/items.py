"""An item is a distinct row of the choice sets. A product that keeps its price for weeks is one item."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array, distinct_rows, starts_of
from hetero.compute.compiled import kernel
from hetero.model.design import Design


class Items(NamedTuple):
    """An offer is one row of a choice set on one visit."""

    rows: Array  # (items,) one of each item's rows
    seen_starts: Array  # (N + 1,) into `seen`
    seen: Array  # the items that each consumer meets
    offer_starts: Array  # (V + 1,) into `place`
    place: Array  # of each offer's item, among those that its consumer meets


def items_met(design: Design, keys: Array) -> Items:
    """Rows of the choice sets are one item if their rows of `keys` are equal."""
    item, first = distinct_rows(keys)
    offer_starts = starts_of(np.diff(design.set_starts)[design.visit_set])
    place = np.empty(offer_starts[-1], dtype=np.uint32)
    seen = np.empty_like(place)
    seen_starts = _list_items(design.visit_starts, design.visit_set, design.set_starts, item, place, seen)
    # Numbered in the order in which the consumers meet them, items that nobody shares are read straight through memory.
    seen, met = pd.factorize(seen[: seen_starts[-1]])
    return Items(first[met], seen_starts, seen.astype(np.uint32), offer_starts, place)


@kernel
def _list_items(
    visit_starts: Array, visit_set: Array, set_starts: Array, item: Array, place: Array, seen: Array
) -> Array:
    """Fills `place` and `seen`, given each row's `item`. Returns the starts of `seen`."""
    starts = np.zeros(len(visit_starts), np.int64)
    position = np.full(len(item), -1)
    n_offers = n_seen = 0
    for i in range(len(starts) - 1):
        for visit in range(visit_starts[i], visit_starts[i + 1]):
            t = visit_set[visit]
            for row in range(set_starts[t], set_starts[t + 1]):
                if position[item[row]] < starts[i]:
                    position[item[row]] = n_seen
                    seen[n_seen] = item[row]
                    n_seen += 1
                place[n_offers] = position[item[row]] - starts[i]
                n_offers += 1
        starts[i + 1] = n_seen
    return starts
