"""Nests and a scale among one market's products. Their parameters are further columns of the agents' (A, K) tastes."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import DataError, listing, setting
from hetero.likelihood.choice_rule import Choice, Nests, choose, nested_logit
from hetero.model.encoding import Encoding
from hetero.model.nesting import Nesting
from hetero.model.rule import ALONE

_SAME_RHO = 1e-9


@dataclass(frozen=True, eq=False)
class MarketRule:
    """By default the plain logit. `among` and `scaled` place it in a market."""

    nesting: Nesting | None = None
    rho_columns: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # by nest, or ALONE for no rho
    nest: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # (J,) codes, if there are nests
    scale_values: Array = field(default_factory=lambda: np.zeros(0))  # times the last columns, they give the log scale

    @classmethod
    def of_nests(cls, nesting: Nesting | None, n_terms: int) -> "MarketRule":
        """Where a column for each nest follows those of utility's terms."""
        return cls() if nesting is None else cls(nesting, n_terms + np.arange(len(nesting.labels)))

    @classmethod
    def of_panel(cls, encoding: Encoding) -> "MarketRule":
        if (rule := encoding.rule) is None:
            return cls()
        return cls(
            rule.nesting, np.where(rule.rho_of_nest == ALONE, ALONE, len(encoding.utility_terms) + rule.rho_of_nest)
        )

    @property
    def columns(self) -> tuple[str, ...]:
        """Those in which each product needs a value."""
        return () if self.nesting is None else self.nesting.columns

    def among(self, products: pd.DataFrame) -> "MarketRule":
        return self if self.nesting is None else replace(self, nest=self.nesting.codes(products))

    def among_new(self, products: pd.DataFrame) -> "MarketRule":
        """For one market that was not observed."""
        placed = self.among(products)
        if self.nesting is None:
            return placed
        sizes = np.bincount(placed.nest, minlength=len(self.rho_columns))[: len(self.rho_columns)]
        if (is_unknown := (sizes > 1) & (self.rho_columns == ALONE)).any():
            raise DataError(
                f"Nest {listing(self.nesting.labels[is_unknown])} never had two products on offer together, so the fit "
                f"has no rho for it. Use another nest, or fit one rho for all: {setting('nests', self.nesting.column)}."
            )
        return placed

    def scaled(self, scale_values: Array) -> "MarketRule":
        return replace(self, scale_values=scale_values)

    def take(self, rows: slice | Array) -> "MarketRule":
        return self if self.nesting is None else replace(self, nest=self.nest[rows])

    def scales(self, tastes: Array) -> Array | None:
        """(A,) the factor on each agent's utilities, if there is one."""
        if not len(self.scale_values):
            return None
        return np.exp(tastes[:, -len(self.scale_values) :] @ self.scale_values)

    def nests(self, tastes: Array) -> Nests | None:
        """With a rho for each nest and agent, if the agents come from several draws of a posterior."""
        if not len(self.nest):
            return None
        n_new = max(self.nest.max() + 1 - len(self.rho_columns), 0)
        columns = np.pad(self.rho_columns, (0, n_new), mode="edge")  # a new nest has the common rho
        rho = np.where(columns[:, None] == ALONE, 0.0, tastes[:, columns].T)
        is_shared = np.ptp(rho, axis=1).max() < _SAME_RHO
        return Nests(self.nest, rho[:, 0].copy() if is_shared else rho)


def agents_choice(utilities: Array, nests: Nests | None, has_outside: bool) -> Choice:
    """As `choose`, whose kernel takes only one rho for all agents."""
    if nests is not None and nests.rho.ndim > 1:
        return nested_logit(utilities, nests, has_outside=has_outside)
    return choose(utilities, nests, has_outside=has_outside)
