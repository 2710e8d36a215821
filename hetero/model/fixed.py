"""Which coefficients a model's `fixed` names."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from hetero.arrays import Array
from hetero.errors import ModelError, setting, suggestion


def _plain(name: object) -> str:
    return "Intercept" if str(name).strip() == "1" else re.sub(r"[\s`]", "", str(name)).replace('"', "'")


def stated_values(fixed: Mapping[str, float] | None, names: Sequence[str]) -> Array:
    """By name, and NaN where none is stated. A categorical term's name covers the levels that are not named."""
    stated = {_plain(key): float(value) for key, value in (fixed or {}).items()}
    return np.array([stated.get(_plain(own), stated.get(_without_levels(own), np.nan)) for own in names])


def _without_levels(name: str) -> str:
    return re.sub(r"\[.*?\](?=:|$)", "", _plain(name))


def require_known(fixed: Mapping[str, float] | None, names: Sequence[str]) -> None:
    known = {spelt(name) for name in names for spelt in (_plain, _without_levels)}
    for key in fixed or {}:
        if _plain(key) not in known:
            raise ModelError(f"{setting('fixed')} names '{key}', which is no coefficient. {suggestion(key, names)}")
