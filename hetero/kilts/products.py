"""A module's products: ids, sizes in one unit, and flavours."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from hetero.errors import DataError, ModelError, listing
from hetero.files.columns import as_list
from hetero.kilts.years import ITEM, NO_VERSION

# Ounces in each unit. OZ is written for weight and for volume, which cannot be turned into one another.
_FAMILIES = ({"OZ": 1.0, "PO": 16.0}, {"OZ": 1.0, "QT": 32.0, "GA": 128.0, "LI": 33.814, "ML": 0.033814})
SIMULATED = "SIMULATED"  # begins every description in the folders that hetero writes
_TAKEN = ("market", "product", "price", "size", "brand", "firm", "description", "share", "hausman")


def size_factors(units: pd.Series, size_unit: str | None) -> tuple[dict[str, float], str]:
    """What turns each convertible unit into the chosen one, by default the commonest of the lines' `units`."""
    counts = units.value_counts()
    counts = counts[counts > 0]
    chosen = counts.index[0] if size_unit is None else str(size_unit).strip().upper()
    families = [family for family in _FAMILIES if chosen in family] or [{chosen: 1.0}]
    family = max(families, key=lambda convertible: counts[counts.index.isin(convertible)].sum())
    found = ", ".join(f"{unit} in {count:,} lines" for unit, count in counts.items())
    if size_unit is None and not counts.index.isin(family).all():
        raise DataError(
            f"The module mixes units that cannot be turned into one another: {found}. Set size_unit to the one to "
            "keep; the other lines are then dropped and counted."
        )
    if not counts.index.isin(family).any():
        raise DataError(f"No size can be given in size_unit='{size_unit}'. The module has {found}.")
    return {unit: ounces / family[chosen] for unit, ounces in family.items()}, chosen


def with_versions(lines: pd.DataFrame, descriptions: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """From 2021 a UPC has no version. It continues the latest one that was sold before, if their sizes agree."""
    is_new = lines["version"] == NO_VERSION
    size = [name for name in ITEM if name != "version"]
    latest = lines.loc[~is_new, ITEM].drop_duplicates().sort_values("version").drop_duplicates("upc", keep="last")
    inherited = lines.loc[is_new, size].merge(latest, how="left")["version"].fillna(NO_VERSION).astype(int)
    lines = lines.copy()
    lines.loc[is_new, "version"] = inherited.to_numpy()
    links = lines.loc[is_new & (lines["version"] != NO_VERSION), ["upc", "version"]].drop_duplicates()
    later = descriptions[descriptions["version"] == NO_VERSION].drop(columns="version").merge(links)
    return lines, pd.concat([descriptions, later], ignore_index=True)


def product_ids(items: pd.DataFrame) -> pd.Series:
    """Text that no spreadsheet takes for a number. Products that would share an id are numbered by their first sale."""
    versions = items["version"].map(lambda version: f" v{version}" if version > 1 else "")
    ids = "UPC " + items["upc"].map("{:012d}".format) + versions
    rank = items["date"].groupby(ids).rank(method="first").astype(int)
    return ids + rank.map(lambda number: f" ({number})" if number > 1 else "")


def flavour_patterns(flavours: Mapping[str, Any] | None) -> dict[str, str]:
    if flavours is not None and not isinstance(flavours, Mapping):
        raise ModelError(f"flavours must map names to keywords, such as {{'tuna': ['TUNA', 'TN']}}, not {flavours!r}.")
    patterns = {}
    for name, keywords in (flavours or {}).items():
        words = [str(word).strip() for word in as_list(keywords)]
        if not str(name).isidentifier() or name in _TAKEN or not words or not all(words):
            raise ModelError(
                f"The flavour '{name}' needs keywords, and a one-word name other than {listing(_TAKEN, 9)}."
            )
        patterns[name] = rf"(?<![A-Z])(?:{'|'.join(re.escape(word.upper()) for word in words)})(?![A-Z])"
    return patterns


def describe(items: pd.DataFrame, descriptions: pd.DataFrame, patterns: dict[str, str]) -> pd.DataFrame:
    """`description`, and a 0/1 column for each flavour. All years' texts count, because each year has gaps."""
    texts = descriptions.astype({"text": str}).drop_duplicates().groupby(["upc", "version"])["text"]
    keys = pd.MultiIndex.from_frame(items[["upc", "version"]])
    joined = texts.agg(" | ".join).reindex(keys, fill_value="")
    flags = {
        name: [int(bool(re.search(pattern, words.upper()))) for words in joined] for name, pattern in patterns.items()
    }
    return pd.DataFrame({"description": texts.first().reindex(keys, fill_value="").to_numpy()} | flags, items.index)
