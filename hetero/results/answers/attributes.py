"""Utility by attribute and level, as conjoint analysis has it."""

import re

import numpy as np
import pandas as pd

from hetero.arrays import Array, segment_ids
from hetero.data.layouts.opt_out import looks_like_opt_out
from hetero.data.tables import Tables
from hetero.files.columns import as_text, identifiers, numbers
from hetero.model.encoding import Encoding
from hetero.model.formula import parse

_MOST_LEVELS = 8  # of a number. One with more values is shown at those nearest to even steps across its range
_STEPS = 5
_BEYOND_CHANCE = 8  # rows expected to have two dummies at once
_STEMS = "alt|alternative|opt|option|choice|concept|profile|position|card"


def ids_are_positions(encoding: Encoding, tables: Tables) -> bool:
    """Whether the products' ids only count the places on a questionnaire's screen, and name nothing that is sold."""
    if not tables.has_product_ids:
        return True
    ids = tables.products["product"]
    if not (tables.has_private_markets and _count_up(ids.cat.categories)):
        return False
    columns = parse(encoding.model.utility, "utility").columns
    varies = {name: _varies_within(tables.products[name], ids.cat.codes.to_numpy()) for name in columns}
    of_products = varying_columns(encoding, tables)
    # A place shows one brand and then another. Or else nothing in utility stays with it, as a brand would.
    return any(varies[name] for name in encoding.categories if name in of_products) or all(
        varies[name] for name in of_products
    )


def _count_up(ids: pd.Index) -> bool:
    """As 1, 2, 3 do, or A, B, C, or alt1, alt2. An opt-out may stand beside them."""
    marks = [re.fullmatch(rf"(?:(?:{_STEMS})[\W_]?)?([0-9]+|[a-z])", as_text(label).lower()) for label in ids]
    places = sorted(int(mark[1]) if mark[1].isdecimal() else ord(mark[1]) - ord("a") for mark in marks if mark)
    return len(places) >= max(len(ids) - 1, 1) and places[0] <= 1 and places[-1] <= len(ids)


def _varies_within(column: pd.Series, group: Array) -> bool:
    return bool(pd.Series(pd.factorize(column)[0]).groupby(group).nunique().max() > 1)


def product_rows(encoding: Encoding, tables: Tables) -> Array:
    """Flags the rows that are no opt-out's. That is a product if there is no outside good, named so or all zeros."""
    ids = tables.products["product"]
    is_opt_out = np.array([looks_like_opt_out(label) for label in ids.cat.categories])
    columns = list(parse(encoding.model.utility, "utility").columns)
    amounts = tables.products[columns].select_dtypes("number")
    if amounts.shape[1] > 1 and encoding.model.price in amounts:
        is_opt_out |= np.bincount(ids.cat.codes, amounts.any(axis=1), len(is_opt_out)) == 0
    return ~is_opt_out[ids.cat.codes] | encoding.has_outside


def varying_columns(encoding: Encoding, tables: Tables) -> list[str]:
    """Those of utility that differ among an occasion's products. The others describe the occasion or the consumer."""
    is_product = product_rows(encoding, tables)
    market = segment_ids(tables.market_starts)[is_product]
    columns = parse(encoding.model.utility, "utility").columns
    if np.bincount(market, minlength=1).max() <= 1:  # offers to take or leave
        market = np.zeros(len(market), dtype=np.int64)
        columns = tuple(name for name in columns if name not in tables.consumers or tables.is_cross_section)
    return [name for name in columns if _varies_within(tables.products[name][is_product], market)]


def attribute_levels(encoding: Encoding, products: pd.DataFrame, columns: list[str]) -> dict[str, pd.DataFrame]:
    """By attribute: a row for each level, with the values that it gives its columns.

    Most have one column. Dummies that exclude one another, as those of brands do, are one attribute together.
    """
    found = {}
    for group in _coded_together(encoding, products, columns):
        if len(group) == 1:
            levels = levels_of(encoding, products[group[0]])
            found[group[0]] = pd.DataFrame({group[0]: levels}, list(map(_level_name, levels)))
            continue
        rows = products[group].astype(float).drop_duplicates().sort_values(group, ascending=False)
        found[" / ".join(group)] = rows.set_axis(np.where(rows.max(axis=1) == 1, rows.idxmax(axis=1), "other"))
    return found


def _coded_together(encoding: Encoding, products: pd.DataFrame, columns: list[str]) -> list[list[str]]:
    codes = {
        name: products[name].to_numpy(dtype=float)
        for name in columns
        if name not in encoding.categories and products[name].dtype.kind in "biuf"
    }
    codes = {name: values for name, values in codes.items() if np.isin(values, (-1, 0, 1)).all()}

    def exclude(first: str, second: str) -> bool:
        """Beyond chance. Under effects coding, the last level is -1 in both."""
        if first not in codes or second not in codes:
            return False
        one, other = codes[first], codes[second]
        by_chance = (one == 1).sum() * (other == 1).mean()
        return by_chance >= _BEYOND_CHANCE and not ((one + other == 2) | ((one == -1) != (other == -1))).any()

    groups: list[list[str]] = []
    for name in columns:
        group = next((group for group in groups if all(exclude(name, member) for member in group)), None)
        if group is None:
            groups.append([name])
        else:
            group.append(name)
    return groups


def levels_of(encoding: Encoding, column: pd.Series) -> pd.Index:
    """Its labels, or some of its values."""
    if column.name in encoding.categories:
        return identifiers(column, as_declared=True)[1]
    if column.dtype.kind not in "iuf" and column.nunique() <= _MOST_LEVELS:  # such as yes and no
        return identifiers(column)[1]
    values = np.unique(numbers(column))
    if len(values) <= _MOST_LEVELS:
        return pd.Index(values)
    steps = np.linspace(values[0], values[-1], _STEPS)
    return pd.Index(values[np.abs(values - steps[:, None]).argmin(axis=1)]).unique()


def _level_name(level: object) -> str:
    return f"{level:.6g}" if isinstance(level, float) else as_text(level)
