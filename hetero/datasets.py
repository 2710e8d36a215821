"""Real data that ships with the package."""

from importlib.resources import files

import pandas as pd

from hetero.data.panel import Panel
from hetero.model.model import Model

__all__ = ["soft_drinks", "soft_drinks_model"]


def soft_drinks() -> Panel:
    """A year of households' two-litre soft-drink purchases, from 84.51°'s Complete Journey data, as weekly markets.

    Products have `price` (dollars per bottle), `firm` and `store_brand`. Consumers have `income` (thousands of
    dollars) and `household_size`.
    """
    tables = []
    for name in ("purchases", "products", "consumers"):
        with (files("hetero.data") / "soft_drinks" / f"{name}.csv").open("rb") as file:
            tables.append(pd.read_csv(file))
    return Panel.from_purchases(*tables, min_records=1, week_ends="Sunday")  # households were selected before


def soft_drinks_model() -> Model:
    """The model that `hetero compare` fits to `soft_drinks()` when it is given no data."""
    return Model("1 + price + C(product)", random="1 + price", price="price")
