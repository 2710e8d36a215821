"""The labels that Stata and SPSS attach to codes. Codes left as numbers would get a slope in a model."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from hetero.errors import DataWarning, listing
from hetero.files.columns import as_text

Labels = Mapping[Any, str]  # by code


def with_labels(
    frame: pd.DataFrame, labels: Mapping[str, Labels], path: Path
) -> tuple[pd.DataFrame, list[DataWarning]]:
    """A column becomes a category, in the order of its codes, if most of its values have labels and it is not 0/1."""
    frame = frame.copy(deep=False)
    shared = {}
    unlabelled = {}
    left_as_codes = {}
    for name, given in labels.items():
        codes = sorted(frame[name].dropna().unique().tolist())
        stripped = {code.strip() if isinstance(code, str) else code: label.strip() for code, label in given.items()}
        known = {code: stripped[code] for code in codes if stripped.get(code)}
        if not known or set(codes) <= {0, 1}:
            continue
        if len(known) <= len(codes) / 2:
            left_as_codes[name] = [f"{as_text(code)} = {label}" for code, label in known.items()]
            continue
        if len(known) < len(codes):
            unlabelled[name] = [as_text(code) for code in codes if code not in known]
        plain = {code: known.get(code, as_text(code)) for code in codes}
        distinct = _distinct(plain)
        if distinct != plain:
            shared[name] = [distinct[code] for code in codes if distinct[code] != plain[code]]
        positions = pd.Index(codes).get_indexer(frame[name])
        frame[name] = pd.Categorical.from_codes(positions, list(distinct.values()), ordered=True)
    messages = (
        (
            shared,
            "Several codes share a label in {path}, and are kept apart: {columns}. If they mean the same, give them "
            "one code.",
        ),
        (
            unlabelled,
            "Some codes have no label in {path}, and are categories as they stand: {columns}. Label them or, "
            "if the column holds amounts, remove its labels.",
        ),
        (
            left_as_codes,
            "Too few values have labels in {path} to make categories, so these codes count as ordinary values: "
            "{columns}. Set those that mean no answer to missing. If the column is a category, write C(name) in "
            "formulas.",
        ),
    )
    return frame, [DataWarning(text.format(path=path, columns=_by_column(found))) for found, text in messages if found]


def _distinct(labels: dict[Any, str]) -> dict[Any, str]:
    counts = Counter(labels.values())
    with_codes = {code: f"{label} ({as_text(code)})" for code, label in labels.items()}
    distinct = {code: label if counts[label] == 1 else with_codes[code] for code, label in labels.items()}
    return distinct if len(set(distinct.values())) == len(labels) else with_codes


def _by_column(found: dict[str, list[str]]) -> str:
    """Every column, since the one that the model uses may be the last."""
    return "; ".join(f"column '{name}' has {listing(codes)}" for name, codes in found.items())
