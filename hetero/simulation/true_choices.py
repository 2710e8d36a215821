"""The choice probabilities of consumers whose tastes are known."""

import numpy as np

from hetero.arrays import Array
from hetero.data.tables import Records, Tables
from hetero.likelihood.choice_rule import Nests, choose
from hetero.model.encoding import Encoding
from hetero.model.rule import ALONE


class TrueChoices:
    """`tastes` are (N, K) in the data's units, the rule's terms included. `shocks` are by product row."""

    def __init__(self, encoding: Encoding, tables: Tables, tastes: Array, shocks: Array | None = None) -> None:
        self._tastes = tastes
        # The outside good's row number, -1, picks the entry at the end.
        self._attributes = np.vstack([encoding.attribute_values(tables), np.zeros(len(encoding.terms))])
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
        for values, tastes in zip(self._attributes.T, self._tastes.T, strict=True):
            utilities += values[alternatives.row] * tastes[alternatives.consumer]
        if self._shocks is not None:
            utilities += self._shocks[alternatives.row]
        if self._scale_values is not None:
            slopes = self._tastes[:, -self._scale_values.shape[1] :]
            utilities *= np.exp((self._scale_values[alternatives.market] * slopes[alternatives.consumer]).sum(axis=1))
        return utilities
