"""Labels that differ in their spelling alone."""

import re
import unicodedata

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import listing
from hetero.files.column_names import folded

_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u2060\ufeff]")
# Marks before a digit stay, as in 1.5 and 15, and so does a final dash, as in the grades A- and A.
_PUNCTUATION = re.compile(r"""[ .,;:!_'"\u2018-\u201d\u3001\u3002](?!\d)|[-\u2010-\u2014](?=\D)""")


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


def _bare(label: str) -> str:
    """Without what typists vary: letter case, full-width letters, spaces and punctuation."""
    visible = _INVISIBLE.sub("", unicodedata.normalize("NFKC", label))
    return _PUNCTUATION.sub("", str(folded(visible)))


def spelling_doubts(column: str | None, labels: pd.Index) -> list[str]:
    if column is None or labels.inferred_type != "string":
        return []
    alike = labels.map(_bare)
    if not (repeated := alike[alike.duplicated()].unique()).size:
        return []
    others = f", and {len(repeated) - 1} more such case(s)" if len(repeated) > 1 else ""
    return [
        f"Column '{column}' has {listing(labels[alike == repeated[0]])}, which differ only in letter case, width, "
        f"spaces or punctuation{others}. They count as different. If they are the same, spell them alike."
    ]
