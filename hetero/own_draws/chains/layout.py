"""The sparse form of one normal's matrix: a few wide columns, and for each product a column of its own."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, as_run
from hetero.caching import cached_property
from hetero.own_draws.normals import Normals


class Loadings(NamedTuple):
    """Entry e of the index is its centre, plus `on_wide[e]` times the wide z, plus `spread[e]` times z[`column[e]`]."""

    wide: Array  # (G,) columns of z
    on_wide: Array  # (E, G)
    column: Array  # (E,) any, where the spread is zero
    spread: Array  # (E,) zero but for the products


class Layout:
    """For tastes that are independent apart from any factors. `products` are the terms that have narrow columns."""

    def __init__(self, normals: Normals, n_coefficients: int, products: Array) -> None:
        self.normals = normals
        self.products = products
        n_entries = len(normals.base)
        n_random = len(np.unique(normals.row[n_coefficients:]))
        self.spreads = n_coefficients + np.arange(n_random)
        """The positions, among the parameters, of each random term's own spread."""
        self.random = normals.row[self.spreads]
        """The entries that those move."""
        self.common = np.setdiff1d(np.arange(n_entries), self.random)
        self.random_columns = normals.column[self.spreads] - normals.n_traits
        """The columns of z that those multiply."""
        self.own_column = np.zeros(n_entries, dtype=np.int64)
        self.own_column[self.random] = self.random_columns
        self.narrow = self.own_column[products]
        self.wide = np.setdiff1d(np.arange(normals.dimensions), self.narrow)
        self.factors = np.setdiff1d(self.wide, self.random_columns)

    @cached_property
    def product_run(self) -> slice | Array:
        return as_run(self.products)

    @cached_property
    def product_parameters(self) -> Array:
        """(J, kinds) positions: the mean, each slope on demographics, each loading, the own spread. -1 for none."""
        normals = self.normals
        position = np.full(normals.base.shape, -1)
        position[normals.row, normals.column] = normals.position[0]
        shared = np.append(np.arange(normals.n_traits), normals.n_traits + self.factors)
        spreads = position[self.products, normals.n_traits + self.narrow]
        return np.column_stack([position[np.ix_(self.products, shared)], spreads])

    @cached_property
    def product_of_parameter(self) -> Array:
        """(P,) the term, or -1 if that is no product's."""
        return np.where(np.isin(self.normals.row, self.products), self.normals.row, -1)

    def at(self, parameters: Array) -> "Population":
        return self.of_matrix(self.normals.matrices(parameters)[0])

    def of_matrix(self, matrix: Array) -> "Population":
        by_trait, full = np.hsplit(matrix, [self.normals.n_traits])
        spread = np.zeros(len(full))
        spread[self.products] = full[self.products, self.narrow]
        loadings = Loadings(self.wide, np.ascontiguousarray(full[:, self.wide]), self.own_column, spread)
        return Population(self, by_trait, np.ascontiguousarray(full), loadings)


class Population(NamedTuple):
    """At some parameters."""

    layout: Layout
    by_trait: Array  # (E, traits)
    full: Array  # (E, D) the loadings as one matrix
    loadings: Loadings

    @property
    def spreads(self) -> Array:
        """Of each random term's own part."""
        return self.full[self.layout.random, self.layout.random_columns]

    def index_moves(self, z: Array) -> Array:
        """(n, E, R) the loadings times (n, D, R) values."""
        wide, on_wide, column, spread = self.loadings
        return on_wide @ z[:, wide] + spread[:, None] * z[:, column]

    def in_z(self, by_index: Array) -> Array:
        """(n, D, R) the transpose of `index_moves`."""
        layout = self.layout
        by_z = np.empty((len(by_index), layout.normals.dimensions, by_index.shape[2]))
        by_z[:, layout.wide] = self.loadings.on_wide.T @ by_index
        by_z[:, layout.narrow] = self.loadings.spread[layout.products, None] * by_index[:, layout.product_run]
        return by_z
