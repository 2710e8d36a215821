"""A population whose index is a mixture of normals, as a function of its parameters."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from hetero.arrays import Array
from hetero.likelihood.integration_rules import HALF_WIDTH
from hetero.likelihood.maximize import Bounds
from hetero.model.design import Design
from hetero.own_draws.link import Curve, Link
from hetero.own_draws.pattern import Pattern


class Normals(NamedTuple):
    """In component c, a consumer's index is `matrices[c]` (E, F) times their features: their traits, then z.

    Each parameter is a cell of those matrices, in one component or in all. The last C - 1 are instead the log odds of
    the later components against the first.
    """

    link: Link
    base: Array  # (E, F) what is not estimated
    n_traits: int
    row: Array  # (cells,)
    column: Array  # (cells,)
    position: Array  # (C, cells) among the parameters

    @classmethod
    def of(
        cls, design: Design, random: Array, shapes: list[str], bounds: Bounds, pattern: Pattern, components: int = 1
    ) -> "Normals":
        """Parameters: the Q coefficients and the pattern's cells; each later component's means and cells; the odds.

        A lognormal taste starts from its bound, if it has one.
        """
        n_traits = design.traits.shape[1]
        curves = []
        entries = design.n_terms
        base = np.zeros((design.n_terms + 2 * len(random), n_traits + pattern.shape[1]))
        coefficient_row = design.coefficient_term.copy()
        cell_row = random[pattern.rows]
        # Factors come first in z. Given them, posteriors are nearly independent, which the proposals make use of.
        cell_column = n_traits + (pattern.columns + pattern.n_factors) % pattern.shape[1]
        for number, (term, shape, low, high) in enumerate(zip(random, shapes, *bounds, strict=True)):
            if shape == "normal":
                continue
            curves.append(Curve(shape, int(term), entries, float(low), float(high)))
            if shape in HALF_WIDTH:
                base[entries, cell_column[number]] = 1.0
                cell_row[number] = entries + 1
                cell_column[number] = 0
            else:
                coefficient_row[term] = cell_row[pattern.rows == number] = entries
            if shape.endswith("lognormal"):
                base[term, 0] = np.nan_to_num([low, high], posinf=0, neginf=0).sum()
            entries += 2 if shape in HALF_WIDTH else 1
        row = np.append(coefficient_row, cell_row)
        column = np.append(design.coefficient_trait, cell_column)
        position = np.tile(np.arange(len(row)), (components, 1))
        per_component = np.append(random, np.arange(design.n_coefficients, len(row)))
        position[1:, per_component] = len(row) + np.arange((components - 1) * len(per_component)).reshape(
            -1, len(per_component)
        )
        return cls(Link(design.n_terms, tuple(curves)), base[:entries], n_traits, row, column, position)

    @property
    def n_components(self) -> int:
        return len(self.position)

    @property
    def dimensions(self) -> int:
        return self.base.shape[1] - self.n_traits

    @property
    def size(self) -> int:
        return int(self.position.max()) + self.n_components

    @property
    def odds(self) -> slice:
        return slice(self.size - self.n_components + 1, None)

    def matrices(self, parameters: Array) -> Array:
        matrices = np.tile(self.base, (self.n_components, 1, 1))
        matrices[:, self.row, self.column] += parameters[self.position]
        return matrices

    def log_shares(self, parameters: Array) -> Array:
        return log_softmax(np.append(0.0, parameters[self.odds]))

    def odds_slopes(self, parameters: Array) -> Array:
        """(C, C - 1) derivatives of the log shares."""
        return (np.eye(self.n_components) - np.exp(self.log_shares(parameters)))[:, 1:]

    def shifted(self, shift: Array) -> "Normals":
        """With `shift` (K,) added to everybody's tastes."""
        base = self.base.copy()
        base[: len(shift), 0] += shift
        return self._replace(base=base)

    def with_demographics_inside(self) -> "Normals":
        """They then move a curved taste's index, and so cannot take the taste past a bound."""
        row = self.row.copy()
        for curve in self.link.curves:
            row[row == curve.term] = curve.entry
        return self._replace(row=row)

    def indices_at(self, parameters: Array, points: Array) -> Array:
        """(C, E, R) at average demographics, for (D, R) values of z."""
        matrices = self.matrices(parameters)
        return matrices[:, :, :1] + matrices[:, :, self.n_traits :] @ points

    def demographic_shifts(self, parameters: Array, traits: Array) -> Array:
        """(n, E) of the index."""
        return traits[:, 1:] @ self.matrices(parameters)[0, :, 1 : self.n_traits].T
