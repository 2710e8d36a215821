"""The values at which a model's `fixed` holds coefficients."""

from collections.abc import Mapping, Sequence

import numpy as np

from hetero.arrays import Array
from hetero.errors import setting
from hetero.model.term_names import by_name, require_named


def stated_values(fixed: Mapping[str, float] | None, names: Sequence[str]) -> Array:
    """By name, and NaN where none is stated."""
    return np.array(by_name(fixed or {}, names, np.nan), dtype=float)


def require_known(fixed: Mapping[str, float] | None, names: Sequence[str]) -> None:
    require_named(setting("fixed"), fixed or {}, names, "no coefficient")
