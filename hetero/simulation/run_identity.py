"""Settings and estimators as JSON values, by which a stored run is recognised."""

import hashlib
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd

_DEEPEST = 12  # an object may refer to itself


def plain(value: Any, depth: int = 0) -> Any:
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float):
        return value if np.isfinite(value) else str(value)
    if depth > _DEEPEST:
        return "..."
    if isinstance(value, Mapping):
        return {str(key): plain(entry, depth + 1) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(entry, depth + 1) for entry in value]
    return plain(_contents(value, depth), depth + 1)


def _contents(value: Any, depth: int) -> Any:
    if isinstance(value, np.generic | np.ndarray | pd.Series | pd.Index):
        return value.tolist()
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()[:16]
    if isinstance(value, pd.DataFrame):
        return {"columns": value.columns, "values": value.to_csv(lineterminator="\n").encode()}
    if isinstance(value, FunctionType):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        return {"function": value.__qualname__, "code": value.__code__, "values": [value.__defaults__, captured]}
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if hasattr(value, "__qualname__"):
        return value.__qualname__
    name = {"class": type(value).__qualname__}
    if is_dataclass(value):
        # Options at their default are left out, so that adding one breaks no stored run.
        options = ((option, getattr(value, option.name)) for option in fields(value))
        return name | {
            option.name: stated
            for option, stated in options
            if option.default is MISSING or plain(stated, depth + 1) != plain(option.default)
        }
    try:
        return name | {"state": value.__reduce_ex__(2)[1:3]}  # what pickle would keep
    except Exception:  # an object may refuse in any way
        return name
