"""The columns that the second step reads, beside the terms."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array, segment_ids
from hetero.data.tables import Tables
from hetero.errors import DataError, listing, suggestion
from hetero.files.columns import complete, identifiers
from hetero.model.encoding import Encoding
from hetero.model.formula import grouping_columns, parse, with_numbered_columns
from hetero.model.formula_columns import evaluate, without_first_levels
from hetero.model.instruments.first_stage import INSTRUMENT_HINT
from hetero.model.model import Model
from hetero.model.rule import ALONE


class Instruments(NamedTuple):
    """All but `rows` cover only those rows."""

    rows: Array  # of the products table, where no instrument is missing
    names: tuple[str, ...]
    values: Array
    groupings: Array  # (rows, fixed effects) codes
    clusters: Array | None  # codes
    n_missing: int = 0  # of the rows that were wanted, how many lack an instrument


class MarketNests(NamedTuple):
    """Which product rows share a nest and a market. One that is in no nest is a group of its own."""

    group: Array  # (product rows,) codes
    has_rho: Array  # (product rows, K) flags the term of the row's rho

    @classmethod
    def of(cls, encoding: Encoding, tables: Tables) -> "MarketNests":
        rows = np.arange(len(tables.products))
        has_rho = np.zeros((len(rows), len(encoding.terms)), dtype=bool)
        if encoding.rule is None:
            return cls(rows, has_rho)
        nest, rho_of_nest = encoding.rule.nests_of(tables.products)
        is_nested = nest != ALONE
        has_rho[is_nested, encoding.rhos[rho_of_nest[nest[is_nested]]]] = True
        in_market = segment_ids(tables.market_starts) * len(rho_of_nest) + nest
        return cls(pd.factorize(np.where(is_nested, in_market, -1 - rows))[0], has_rho)

    def totals(self, values: Array) -> Array:
        """By product row, over its group."""
        return np.bincount(self.group, values)[self.group]


def read_instruments(model: Model, products: pd.DataFrame, wanted: Array | bool = True) -> Instruments:
    """`wanted` flags the rows that may take part."""
    if model.instruments is None:
        nothing = np.empty((len(products), 0), dtype=np.int64)
        return Instruments(np.arange(len(products)), (), nothing.astype(float), nothing, None)
    formula = with_numbered_columns(model.instruments, products.columns, "instruments")
    present = [name for name in parse(formula, "instruments").columns if name in products]
    is_complete = products[present].notna().all(axis=1).to_numpy()
    rows = np.flatnonzero(is_complete & wanted)
    if not len(rows):
        raise DataError(f"Every row of the products table lacks one of the instruments {listing(present)}.")
    products = products.iloc[rows]
    evaluated = evaluate(formula, products, "instruments", INSTRUMENT_HINT)
    kept = without_first_levels(evaluated)
    groupings = [_codes(products, columns, "absorb") for columns in absorbed_columns(model)]
    groupings = [codes for codes in groupings if codes.any()] or groupings[:1]  # one group is only a constant
    return Instruments(
        rows,
        tuple(evaluated.columns[index].name for index in kept),
        evaluated.values[:, kept],
        np.array(groupings, dtype=np.int64).reshape(-1, len(rows)).T,
        None if model.cluster is None else _codes(products, grouping_columns(model.cluster, "cluster")[0], "cluster"),
        int((~is_complete & wanted).sum()),
    )


def absorbed_columns(model: Model) -> list[tuple[str, ...]]:
    return [] if model.absorb is None else grouping_columns(model.absorb, "absorb")


def group_labels(products: pd.DataFrame, columns: tuple[str, ...], option: str) -> pd.Index:
    """Each row's group as text, so that it can be recognised in another panel."""
    parts = []
    for name in columns:
        if name not in products:
            raise DataError(f"{option} needs a column '{name}' of the products. {suggestion(name, products.columns)}")
        codes, labels = identifiers(complete(products[name]))
        parts.append(labels.map(str).to_numpy(dtype=object)[codes])
    return pd.Index(["\x1f".join(labels) for labels in zip(*parts, strict=True)])


def _codes(products: pd.DataFrame, columns: tuple[str, ...], option: str) -> Array:
    return pd.factorize(group_labels(products, columns, option))[0]
