"""Which coefficients the keys of a user's mapping name, and the values at which a model's `fixed` holds them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from hetero.arrays import Array
from hetero.errors import ModelError, setting, suggestion


def by_name(stated: Mapping[str, Any], names: Sequence[str], default: Any) -> list[Any]:
    """A value for each name. A categorical term's name covers the levels that are not named."""
    values = {_plain(key): value for key, value in stated.items()}
    return [values.get(_plain(name), values.get(_without_levels(name), default)) for name in names]


def unknown_keys(keys: Iterable[str], names: Sequence[str]) -> list[str]:
    known = {spelt(name) for name in names for spelt in (_plain, _without_levels)}
    return [key for key in keys if _plain(key) not in known]


def require_named(option: str, keys: Iterable[str], names: Sequence[str], kind: str) -> None:
    for key in unknown_keys(keys, names):
        raise ModelError(f"{option} names '{key}', which is {kind}. {suggestion(key, names)}")


def stated_values(fixed: Mapping[str, float] | None, names: Sequence[str]) -> Array:
    """By name, and NaN where none is stated."""
    return np.array(by_name(fixed or {}, names, np.nan), dtype=float)


def require_known(fixed: Mapping[str, float] | None, names: Sequence[str]) -> None:
    require_named(setting("fixed"), fixed or {}, names, "no coefficient")


def _plain(name: object) -> str:
    return "Intercept" if str(name).strip() == "1" else re.sub(r"[\s`]", "", str(name)).replace('"', "'")


def _without_levels(name: str) -> str:
    return re.sub(r"\[.*?\](?=:|$)", "", _plain(name))
