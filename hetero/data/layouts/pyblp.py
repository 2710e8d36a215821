"""PyBLP's conventions for product and agent data."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hetero.errors import DataError, DataWarning, listing
from hetero.files.columns import identifiers, locate, numbers, require_columns
from hetero.files.frames import as_frame

_OUR_NAMES = {
    "market_ids": "market",
    "product_ids": "product",
    "firm_ids": "firm",
    "shares": "share",
    "prices": "price",
    "weights": "weight",
}
_UNUSED = {  # with what the fit does instead
    "availability[0-9]*": "every agent can buy every product of their market",
    "covariance_instruments[0-9]*": "no moment restricts the covariance of the demand and cost shocks",
    "lag_indices": "the moments are those of the shocks, and not of their innovations over time",
}


def from_pyblp_columns(products: Any, agents: Any) -> tuple[pd.DataFrame, pd.DataFrame | None, list[DataWarning]]:
    products = _renamed(products, "products", "market_ids", "shares")
    agents = None if agents is None else _renamed(agents, "agents", "market_ids")
    if "product" not in products:
        products["product"] = np.arange(len(products))
    doubts = []
    columns = [*products, *([] if agents is None else agents)]
    for pattern, instead in _UNUSED.items():
        if unused := [name for name in columns if re.fullmatch(pattern, str(name))]:
            message = (
                f"Column {listing(unused, 3)} has a meaning in PyBLP, and none here: {instead}. So the estimates "
                "differ from PyBLP's. If that is the model you want, drop the column."
            )
            doubts.append(DataWarning(message))
    if agents is not None and "nodes" in agents and "nodes0" not in agents:
        agents["nodes0"] = agents["nodes"]  # PyBLP needs no number on a single column
    if agents is not None and "weight" in agents:
        market, markets = identifiers(products["market"])
        home = locate(agents["market"], markets, "products")
        sums = np.bincount(home, numbers(agents["weights"]), len(markets))
        if (np.abs(sums[home] - 1) > 1e-3).any():
            # Importance sampling leaves out the consumers who would never buy.
            part = np.where(sums > 0, sums, 1.0)[market]
            products["share"] = numbers(products["shares"]) / part
            products["market_size"] = part * (numbers(products["market_size"]) if "market_size" in products else 1.0)
            message = (
                f"The agents' weights sum to {sums[home].mean():.3g} on average, not to one. As in PyBLP, the rest of "
                "a market never buys, so shares, surveys and money per occasion refer to the agents' part. If the "
                "weights are relative, divide them by their sum in each market."
            )
            doubts.append(DataWarning(message))
    return products, agents, doubts


def _renamed(data: Any, table: str, *needed: str) -> pd.DataFrame:
    frame = as_frame(_from_arrays(data), *_OUR_NAMES)
    require_columns(frame, table, *needed)
    ours = {name: theirs for theirs, name in _OUR_NAMES.items() if theirs in frame}
    # Columns such as the automobile data's `weight` keep their place among the products.
    ours.pop("weight" if table == "products" else "price", None)
    for name, theirs in ours.items():
        if name in frame and not frame[name].equals(frame[theirs].rename(name)):
            raise DataError(f"The {table} table has both '{theirs}' and '{name}', which differ. Rename '{name}'.")
    return frame.assign(**{name: frame[theirs] for name, theirs in ours.items()})


def _from_arrays(data: Any) -> Any:
    """PyBLP also takes record arrays and dictionaries, in which a matrix stands for numbered columns."""
    names = None
    if isinstance(data, np.ndarray):
        names = data.dtype.names
    elif isinstance(data, Mapping):
        names = tuple(data)
    if names is None:
        return data
    columns: dict[str, Any] = {}
    for name in map(str, filter(lambda key: isinstance(key, str), names)):
        matrix = np.asarray(data[name]).reshape(len(data[name]), -1)
        is_single = matrix.shape[1] == 1 and not name.endswith(("nodes", "instruments"))
        columns |= {name if is_single else f"{name}{number}": column for number, column in enumerate(matrix.T)}
    return pd.DataFrame(columns).infer_objects()
