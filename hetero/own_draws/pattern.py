"""Which entries of a root L are estimated, when the covariance of the random terms' indices is L L'."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from hetero.arrays import Array

_MOST_CORRELATED = 15
DEFAULT_FACTORS = 3
_FACTOR_ROUNDS = 30
_SMALLEST_VARIANCE = 0.01


class Pattern(NamedTuple):
    """The first cells are the diagonal. Common factors are further columns."""

    rows: Array
    columns: Array

    @classmethod
    def independent(cls, n_random: int) -> "Pattern":
        return cls(np.arange(n_random), np.arange(n_random))

    @classmethod
    def correlated(cls, n_random: int) -> "Pattern":
        return cls.independent(n_random)._with(*np.tril_indices(n_random, -1))

    @classmethod
    def factors(cls, covariance: Array, count: int) -> "Pattern":
        """Factors could rotate freely, so the terms that load most distinctly in `covariance` pin them down."""
        anchors = qr(_principal_factors(covariance, count).T, pivoting=True, mode="r")[1][:count]
        free = np.ones((count, len(covariance)), dtype=bool)
        free[:, anchors] = np.triu(free[:, :count])
        factor, term = np.nonzero(free)
        return cls.independent(len(covariance))._with(term, len(covariance) + factor)

    @classmethod
    def rotating(cls, n_random: int, count: int) -> "Pattern":
        """Every term loads on every factor, so a search must keep the factors from rotating."""
        factor, term = np.nonzero(np.ones((count, n_random)))
        return cls.independent(n_random)._with(term, n_random + factor)

    def _with(self, rows: Array, columns: Array) -> "Pattern":
        return Pattern(np.append(self.rows, rows), np.append(self.columns, columns))

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.rows.max()) + 1, int(self.columns.max()) + 1

    @property
    def n_factors(self) -> int:
        return self.shape[1] - self.shape[0]

    @property
    def is_independent(self) -> bool:
        return len(self.rows) == self.shape[0]

    def root(self, cells: Array) -> Array:
        """(..., *shape) from (..., cells)."""
        root = np.zeros((*cells.shape[:-1], *self.shape))
        root[..., self.rows, self.columns] = cells
        return root

    def cells_near(self, covariance: Array) -> Array:
        """Of a root whose covariance is about this one."""
        covariance = covariance + _SMALLEST_VARIANCE * np.eye(len(covariance))
        if self.is_independent:
            return np.sqrt(np.diag(covariance))
        if not self.n_factors:
            return np.linalg.cholesky(covariance)[self.rows, self.columns]
        loadings = _principal_factors(covariance, self.n_factors)
        anchors = np.argsort(np.bincount(self.rows), kind="stable")[: self.n_factors]
        loadings = loadings @ np.linalg.qr(loadings[anchors].T)[0]
        unique_spreads = np.sqrt(_left_over(covariance, loadings))
        return np.hstack([np.diag(unique_spreads), loadings])[self.rows, self.columns]


def factors_for(n_random: int) -> int:
    """How many to use by default in place of a full covariance; zero if that is affordable."""
    return DEFAULT_FACTORS if n_random > _MOST_CORRELATED else 0


def most_factors(n_random: int) -> int:
    """With more, the parameters would outnumber the covariances (Ledermann, 1937)."""
    return int((2 * n_random + 1 - np.sqrt(8 * n_random + 1)) / 2 + 1e-9)


def _principal_factors(covariance: Array, count: int) -> Array:
    loadings = np.zeros((len(covariance), count))
    for _ in range(_FACTOR_ROUNDS):
        unique_spreads = np.sqrt(_left_over(covariance, loadings))
        values, vectors = np.linalg.eigh(covariance / np.outer(unique_spreads, unique_spreads))
        loadings = (unique_spreads[:, None] * vectors * np.sqrt(np.maximum(values - 1, 0.05)))[:, : -count - 1 : -1]
    return loadings


def _left_over(covariance: Array, loadings: Array) -> Array:
    return np.maximum(np.diag(covariance) - (loadings**2).sum(axis=1), 0.05 * np.diag(covariance) + 1e-12)
