"""Consumers' demographics as standardised columns. Throughout the package, such a column is called a *trait*."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.data.tables import Tables
from hetero.model.formula_columns import Evaluated, evaluate
from hetero.model.identification import identified_columns

_HINT = "Demographics must be constant within each consumer."


@dataclass(frozen=True, eq=False)
class Traits:
    """A formula of demographics, coded as columns with mean zero and variance one in the fitted sample."""

    formula: str
    names: tuple[str, ...]
    seen: frozenset[str]
    categories: frozenset[str]
    centre: Array
    scale: Array

    @classmethod
    def learn(cls, formula: str, tables: Tables, option: str, first: Mapping[str, object] | None = None) -> "Traits":
        return cls.of_table(formula, tables.consumers, tables.weights, option, "consumer", first)

    @classmethod
    def of_table(
        cls,
        formula: str,
        table: pd.DataFrame,
        weights: Array,
        option: str,
        unit: str,
        first: Mapping[str, object] | None = None,
    ) -> "Traits":
        """`unit` says in messages what a row of the table is."""
        evaluated = evaluate(formula, table, option, _HINT, first=first)
        shares = weights / weights.sum()
        # Measuring from one consumer first makes a constant column exactly zero.
        origin = evaluated.values[shares.argmax()]
        centre = shares @ (evaluated.values - origin)
        centred = evaluated.values - origin - centre
        gram = centred.T @ (shares[:, None] * centred)
        constant = f"of {option} is the same for every {unit}. Remove it."
        kept = identified_columns(gram, evaluated.columns, [False] * len(gram), constant)
        names = tuple(evaluated.columns[index].name for index in kept)
        centre = (origin + centre)[kept]
        scale = np.sqrt(np.diag(gram))[kept]
        return cls(formula, names, evaluated.nonzero_names, evaluated.categories, centre, scale)

    def evaluated(self, tables: Tables) -> Evaluated:
        return evaluate(self.formula, tables.consumers, "demographics", _HINT, categories=self.categories)

    def values(self, tables: Tables) -> Array:
        return self.values_in(tables.consumers)

    def values_in(self, table: pd.DataFrame, option: str = "demographics") -> Array:
        evaluated = evaluate(self.formula, table, option, _HINT, categories=self.categories)
        evaluated.require_seen(self.seen, table)
        return (evaluated.select(self.names) - self.centre) / self.scale
