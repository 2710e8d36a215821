"""Numbered columns with one for each product of a market, in the order in which the user's table lists them."""

import re

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import DataError
from hetero.files.columns import numbers

POSITION = "position_in_market"
OWNERSHIP = "ownership"


def with_positions(products: pd.DataFrame, agents: pd.DataFrame | None) -> pd.DataFrame:
    """Products get sorted, so their order is kept in a column if any numbered ones may refer to it."""
    names = [str(name) for name in getattr(agents, "columns", ()) if name != "nodes0"]
    is_needed = f"{OWNERSHIP}0" in getattr(products, "columns", ()) or any(
        re.fullmatch(r"\D+0", name) for name in names
    )
    if not is_needed or POSITION in products or "market" not in products:
        return products
    return products.assign(**{POSITION: products.groupby("market", observed=True).cumcount().to_numpy()})


def by_position(table: pd.DataFrame, stem: str, products: pd.DataFrame) -> Array:
    """(rows of `table`, products) its columns stem0, stem1 and so on, for one market's `products`."""
    if POSITION not in products:
        raise DataError(
            f"'{stem}' needs the columns {stem}0, {stem}1 and so on, one for each product of a market, in the tables "
            "of a hetero.Aggregate."
        )
    names = [f"{stem}{position}" for position in numbers(products[POSITION]).astype(int)]
    if missing := [name for name in names if name not in table]:
        raise DataError(f"A market has {len(names)} products, and there is no column '{missing[0]}'. Add it.")
    return np.column_stack([numbers(table[name]) for name in names])
