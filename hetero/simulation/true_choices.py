"""The choices of consumers whose tastes are known, and their probabilities."""

import numpy as np

from hetero.arrays import Array
from hetero.data.tables import UNSEEN, Records, Tables
from hetero.likelihood.choice_rule import Nests, choose
from hetero.model.encoding import Encoding
from hetero.model.habit import loyalty_codes
from hetero.model.model import habit_columns
from hetero.model.rule import ALONE

_NUMBERS_AT_ONCE = 4_000_000


class TrueChoices:
    """`tastes` are (N, K) in the data's units, the rule's terms included. `shocks` are by product row.

    With habit, the records' `last` are rows of the products, and UNSEEN is a consumer who is loyal to none. The first
    purchase's equation has no part in the truth.
    """

    def __init__(self, encoding: Encoding, tables: Tables, tastes: Array, shocks: Array | None = None) -> None:
        self._tables = tables
        self._tastes = tastes
        values = encoding.attribute_values(tables)
        self._habits: dict[int, list[int]] = {}  # by term: the positions of its last() among the model's
        if columns := habit_columns(encoding.model):
            values, self._habits = encoding.values_if_loyal(tables)  # such a term counts only for the loyal
            self._codes = loyalty_codes(columns, tables.products, tables.products)[0]
        # The outside good's row number, -1, picks the entry at the end.
        self._attributes = np.vstack([values, np.zeros(len(encoding.terms))])
        self._shocks = None if shocks is None else np.append(shocks, 0.0)
        self._scale_values = None
        self._nest = None
        rule = encoding.rule
        if rule is not None and rule.scale_names:
            self._scale_values = rule.scale_values(tables) * encoding.scale[-len(rule.scale_names) :]
        if rule is not None and rule.nesting is not None:
            nest, rho_of_nest = rule.nests_of(tables.products)
            # Rows that are alone form a last nest, whose rho is zero.
            self._rho = np.append(tastes[0, encoding.rhos][rho_of_nest], 0.0)
            self._nest = np.append(np.where(nest == ALONE, len(rho_of_nest), nest), len(rho_of_nest))

    def choose(self, occasions: Records, generator: np.random.Generator) -> Records:
        """The records of as many independent choices on each occasion as its count says."""
        at_once = max(_NUMBERS_AT_ONCE // (np.diff(self._tables.market_starts).max() * self._tastes.shape[1]), 1)
        parts = []
        for first in range(0, len(occasions.times), at_once):
            some = occasions.take(slice(first, first + at_once))
            options = self._tables.alternatives(some)
            # Padding comes first, which matters because NumPy gives whatever rounding leaves over to the last column.
            probabilities, places = self.probabilities(options)
            times = generator.multinomial(some.times.astype(np.int64), probabilities)[places].astype(float)
            parts.append(options._replace(times=times).take(times > 0))
        return joined(parts)

    def probabilities(self, alternatives: Records) -> tuple[Array, tuple[Array, Array]]:
        """A row for each occasion, with zeros before its alternatives; and each alternative's row and column there."""
        opens = alternatives.opens_occasion()
        occasion = np.cumsum(opens) - 1
        place = np.arange(len(opens)) - np.flatnonzero(opens)[occasion]
        place += place.max() + 1 - np.bincount(occasion)[occasion]
        padded = np.full((occasion[-1] + 1, place.max() + 1), -np.inf)
        padded[occasion, place] = self._utilities(alternatives)
        nests = None
        if self._nest is not None:
            codes = np.full(padded.shape, -1)
            codes[occasion, place] = self._nest[alternatives.row]
            nests = Nests(codes, self._rho)
        return choose(padded[:, :, None], nests, has_outside=False).probabilities[:, :, 0], (occasion, place)

    def _utilities(self, alternatives: Records) -> Array:
        utilities = np.zeros(len(alternatives.row))
        for term, (values, tastes) in enumerate(zip(self._attributes.T, self._tastes.T, strict=True)):
            part = values[alternatives.row] * tastes[alternatives.consumer]
            for habit in self._habits.get(term, ()):
                codes = self._codes[:, habit]
                part *= (codes[alternatives.row] == codes[alternatives.last]) & (alternatives.last != UNSEEN)
            utilities += part
        if self._shocks is not None:
            utilities += self._shocks[alternatives.row]
        if self._scale_values is not None:
            slopes = self._tastes[:, -self._scale_values.shape[1] :]
            utilities *= np.exp((self._scale_values[alternatives.market] * slopes[alternatives.consumer]).sum(axis=1))
        return utilities


def joined(parts: list[Records]) -> Records:
    """Of simulated choices, which have no units yet."""
    consumer, market, row, times, _, last = zip(*parts, strict=True)
    records = Records(np.concatenate(consumer), np.concatenate(market), np.concatenate(row), np.concatenate(times))
    return records if last[0] is None else records._replace(last=np.concatenate(last))
