"""Habit beside product-market effects: what to do where states are still unseen, as in a panel's first markets.

An effect that is read from first purchases rests on their approximate equation, which sharpens the demand shock along
with tastes. And where every state is unseen, the effects absorb that equation's constants and its slope on offers.
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, segment_ids
from hetero.data.observed_shares import Observed
from hetero.data.tables import OUTSIDE, UNSEEN, Tables
from hetero.errors import ModelError
from hetero.model.design import Design
from hetero.model.encoding import Encoding
from hetero.model.first_purchase import CERTAIN, FIRST_PURCHASE
from hetero.model.identification import redundant

_FEW_CHOICES = 20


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


def held_first_terms(encoding: Encoding, observed: Observed, design: Design) -> dict[int, float]:
    """By position, values for those of the first purchase's terms that too few choices tell from the effects.

    Only the markets in which some states are seen count. A wrong value then concerns just a few of their choices.
    """
    if encoding.first_purchase is None:
        return {}
    assert design.rule is not None
    occasions = Occasions.of(observed.tables)
    is_mixed = occasions.later > 0
    row_market = design.set_family[segment_ids(design.set_starts)]
    is_first = (design.rule.nest == design.rule.first_nest) & is_mixed[row_market]
    offered = design.attributes[is_first]
    bought = ((design.weights > 0) @ design.choices())[is_first]
    purchases = bought.sum()

    fixed = encoding.model.fixed or {}
    free = [int(term) for term in encoding.first_terms[:-1] if encoding.terms[term] not in fixed]
    held = {}
    without_constant = purchases  # of the levels that have none of their own
    for term in reversed(free):
        if encoding.terms[term] == f"{FIRST_PURCHASE}: constant":
            value = _constant(purchases, occasions.waits[is_mixed].sum(), observed.are_own)
            if value is not None:
                held[term] = value
        elif encoding.terms[term] == f"{FIRST_PURCHASE}: offers":
            if purchases < _FEW_CHOICES:
                held[term] = 0.0
        else:
            of_level = bought @ offered[:, term]
            if min(of_level, without_constant - of_level) < _FEW_CHOICES:
                held[term] = 0.0
            else:
                without_constant -= of_level
    reproduced = redundant(offered.T @ offered, [term for term in reversed(free) if term not in held])
    return dict(sorted((held | dict.fromkeys(reproduced, 0.0)).items()))


def _constant(purchases: float, waits: float, are_own_shares: bool) -> float | None:
    """None if it can be estimated."""
    if purchases + waits < _FEW_CHOICES:
        return 0.0
    if not purchases:
        return -CERTAIN
    if waits:
        return None
    if not are_own_shares:
        raise ModelError(
            "Consumers who join the panel late always begin with a purchase, so they cannot stand for the customers "
            "behind column 'share'. Add their earlier occasions with no purchase, or remove that column."
        )
    return CERTAIN


def without_absorbed_terms(
    encoding: Encoding, observed: Observed, design: Design, is_free: Array
) -> tuple[Design, Array]:
    """The design without the first purchase's free terms where every state is unseen, and the values taken out.

    It is the same model, whose effects now include those (product rows, K) values times the coefficients. But a search
    at fixed effects no longer takes the gap between such a market's stated shares and the panel's for these terms.
    """
    tables = observed.tables
    absorbed = np.zeros((len(tables.products), design.n_terms))
    if encoding.first_purchase is None or observed.are_own:
        return design, absorbed
    is_unseen = np.bincount(tables.records.market, tables.records.last != UNSEEN) == 0  # which then have one set each
    rows = is_unseen[design.set_family][segment_ids(design.set_starts)]
    rows[design.set_starts[1:] - 1] = False  # the outside goods
    terms = encoding.first_terms[is_free[encoding.first_terms]]
    attributes = design.attributes.copy()
    absorbed[np.ix_(is_unseen[segment_ids(tables.market_starts)], terms)] = attributes[np.ix_(rows, terms)]
    attributes[np.ix_(rows, terms)] = 0.0
    return design._replace(attributes=attributes), absorbed
