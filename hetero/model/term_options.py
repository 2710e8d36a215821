"""Options that take a value for each random term."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hetero.arrays import Array
from hetero.errors import HeteroWarning, ModelError, listing
from hetero.model.encoding import Encoding
from hetero.model.term_names import by_name, require_named, unknown_keys

_LISTS = (list, tuple, np.ndarray)


def per_random_term(encoding: Encoding, option: str, value: Any, default: Any = None) -> list[Any]:
    """From a mapping by term, a list in the order of utility, or a single value."""
    names = encoding.random_names
    if isinstance(value, Mapping):
        value = _with_interactions(value, names)
        require_named(option, value, names, "not a random term")
        return by_name(value, names, default)
    if isinstance(value, _LISTS):
        if len(value) != len(names):
            raise ModelError(f"{option} has {len(value)} values for the random terms {', '.join(names)}.")
        return list(value)
    return [default if value is None else value] * len(names)


def _with_interactions(stated: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    """A categorical that is random only in interactions stands for those."""
    meant = {key: [name for name in names if name.startswith(f"{key}[")] for key in unknown_keys(stated, names)}
    return {name: value for key, value in stated.items() for name in meant.get(key) or [key]}


def stated_bounds(encoding: Encoding, bounds: Any = None) -> tuple[Array, Array]:
    """Lower and upper, standardised: a method's on the random terms, or else the model's. Open ends are infinite."""
    if bounds is not None and not isinstance(bounds, Mapping):
        raise ModelError(f"bounds must map terms to (low, high), such as {{'price': (-5, 0)}}, not {bounds!r}.")
    ends = np.empty((2, len(encoding.random)))
    of_model = per_random_term(encoding, "bounds", encoding.model.bounds, (None, None))
    for index, pair in enumerate(per_random_term(encoding, "bounds", bounds)):
        pair = of_model[index] if pair is None else pair
        try:
            low, high = pair
            low = -np.inf if low is None else float(low)
            high = np.inf if high is None else float(high)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            name = encoding.random_names[index]
            raise ModelError(f"bounds for '{name}' must be (low, high) with low below high, not {pair!r}.")
        ends[:, index] = low, high
    lower, upper = ends * encoding.scale[encoding.random]
    return lower, upper


def order_doubts(encoding: Encoding, estimator: object) -> tuple[HeteroWarning, ...]:
    """Of lists that would mean something else in the order of the formula `random`."""
    doubts = []
    places = np.argsort(encoding.random_as_written)
    for option in ("distributions", "groups", "points"):
        values = getattr(estimator, option, None)
        if isinstance(values, _LISTS) and list(values) != [values[place] for place in places]:
            message = (
                f"The list of {option} was read in the order of utility, {listing(encoding.random_names)}, which is "
                "not that of random. To leave no doubt, give a mapping by term."
            )
            doubts.append(HeteroWarning(message))
    return tuple(doubts)
