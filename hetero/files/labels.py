"""Labels that differ in their spelling alone."""

import unicodedata

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import listing
from hetero.files.column_names import folded


def composed(label: object) -> object:
    """Unicode has two ways to write an accent, and macOS often takes the other."""
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label


def with_accents_merged(codes: Array, labels: pd.Index) -> tuple[Array, pd.Index]:
    """Labels that differ only in that way become one. The others stay as they are written."""
    if labels.inferred_type != "string" or "".join(labels).isascii():
        return codes, labels
    merged, forms = pd.factorize(labels.map(composed))
    written = labels[np.unique(merged, return_index=True)[1]]
    return merged[codes], written.where(np.bincount(merged) == 1, forms)


def spelling_doubts(column: str | None, labels: pd.Index) -> list[str]:
    if column is None or labels.inferred_type != "string":
        return []
    alike = labels.map(folded)
    if not (repeated := alike[alike.duplicated()].unique()).size:
        return []
    others = f", and {len(repeated) - 1} more such case(s)" * (len(repeated) > 1)
    return [
        f"Column '{column}' has {listing(labels[alike == repeated[0]])}, which differ only in letter case or "
        f"spaces{others}. They count as different. If they are the same, spell them alike."
    ]
