"""Habit beside product-market effects: what to do where states are still unseen, as in a panel's first markets.

An effect that is read from first purchases rests on their approximate equation, which sharpens the demand shock along
with tastes. And where every state is unseen, the effects absorb that equation's constant and its slope on offers.
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.data.observed_shares import Observed
from hetero.data.tables import OUTSIDE, UNSEEN, Tables
from hetero.errors import ModelError, setting
from hetero.model.encoding import Encoding

_FEW_OCCASIONS = 30
_FEW_PURCHASES = 15
_CERTAIN = 12.0  # a constant at which the other outcome practically never occurs


class Occasions(NamedTuple):
    """By market: counts of the choices of consumers with a weight."""

    first_purchases: Array
    waits: Array  # no purchase, before the first
    later_purchases: Array
    later: Array  # all that follow a purchase

    @classmethod
    def of(cls, tables: Tables) -> "Occasions":
        records = tables.records
        times = records.times * (tables.weights[records.consumer] > 0)
        is_unseen = records.last == UNSEEN
        is_bought = records.row != OUTSIDE
        kinds = (is_unseen & is_bought, is_unseen & ~is_bought, ~is_unseen & is_bought, ~is_unseen)
        return cls(*(np.bincount(records.market, times * kind, len(tables.markets)) for kind in kinds))

    @property
    def first_share(self) -> Array:
        """Of each market's purchases."""
        return self.first_purchases / np.maximum(self.first_purchases + self.later_purchases, 1e-300)


def early_markets(encoding: Encoding, tables: Tables) -> Array:
    """Flags those in which most purchases are first ones, unless the model fixes their whole equation."""
    if not np.isnan(encoding.fixed_values[encoding.first_terms]).any():
        return np.zeros(len(tables.markets), dtype=bool)
    occasions = Occasions.of(tables)
    return (occasions.first_share > 0.5) | (occasions.later == 0)


def held_first_terms(encoding: Encoding, observed: Observed) -> dict[int, float]:
    """By position, values for the first purchase's offers and constant where the effects leave nothing to tell them."""
    first = encoding.first_purchase
    if first is None:
        return {}
    occasions = Occasions.of(observed.tables)
    purchases = occasions.first_purchases[occasions.later > 0].sum()
    waits = occasions.waits[occasions.later > 0].sum()
    offers = int(encoding.first_terms[0])
    constant = int(encoding.first_terms[-2])
    held = {}
    if first.has_offers and purchases < _FEW_PURCHASES:
        held[offers] = 0.0
    if purchases + waits < _FEW_OCCASIONS:
        held[constant] = 0.0
    elif not purchases:
        held[constant] = -_CERTAIN
    elif not waits:
        held[constant] = _CERTAIN
    held = {term: value for term, value in held.items() if encoding.terms[term] not in (encoding.model.fixed or {})}
    if held.get(constant) == _CERTAIN and not observed.are_own:
        raise ModelError(
            "Consumers who join the panel late always begin with a purchase, so they cannot stand for the customers "
            "behind column 'share'. Add their earlier occasions with no purchase, or remove that column, or remove "
            f"{setting('instruments')}."
        )
    return held
