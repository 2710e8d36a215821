"""Real data that ships with the package.

Examples
--------
>>> import hetero
>>> hetero.datasets.soft_drinks().n_consumers
257
"""

from importlib.resources import files

import pandas as pd

from hetero.data.panel import Panel
from hetero.model.model import Model

__all__ = ["soft_drinks", "soft_drinks_model"]


def soft_drinks() -> Panel:
    """A year of households' two-litre soft-drink purchases, from 84.51°'s Complete Journey data, as weekly markets.

    Returns
    -------
    Panel
        Products have `price` (dollars per bottle), `firm`, `store_brand` and `other_price`: an instrument, the price
        that households outside this panel paid that week, if any did. Consumers have `income` (thousands of dollars)
        and `household_size`.

    Notes
    -----
    It keeps the households with demographics and at least 10 records, and then the products that sold in at least half
    of the weeks. Income is the middle of a bracket, or 10 and 300 for the open ones. A size of 5 means five or more.

    Examples
    --------
    >>> import hetero
    >>> hetero.datasets.soft_drinks()
    Panel(257 consumers, 89,232 choices, 50 products, an outside good)
    """
    purchases, products, consumers = map(_soft_drinks_table, ("purchases", "products", "consumers"))
    # Households were selected before.
    panel = Panel.from_purchases(
        purchases, products, consumers, min_records=1, week_ends="Sunday", count="units", shelf="sold"
    )
    return panel.assign(_soft_drinks_table("other_prices", parse_dates=["market"]))


def soft_drink_decisions() -> Panel:
    """The demo's panel: the same purchases as decisions, on a filled shelf, with each firm's small products pooled.

    The data name no brands, so a product is known by its firm and its rank there.
    """
    purchases, products, consumers = map(_soft_drinks_table, ("purchases", "products", "consumers"))
    n_records = products["product"].map(purchases["product"].value_counts())
    rank = n_records.groupby(products["firm"]).rank(method="first", ascending=False).astype(int).astype(str)
    maker = ("Firm " + products["firm"].astype(str)).mask(products["store_brand"] == 1, "Store brand")
    names = pd.Series((maker + " no. " + rank).to_numpy(), products["product"])
    purchases, products = (table.assign(product=table["product"].map(names)) for table in (purchases, products))
    return Panel.from_purchases(
        purchases,
        products,
        consumers,
        min_records=1,
        week_ends="Sunday",
        count="decisions",
        shelf="carried",
        pool_below=250,
    )


def _soft_drinks_table(name: str, parse_dates: list[str] | None = None) -> pd.DataFrame:
    with (files("hetero.data") / "soft_drinks" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file, parse_dates=parse_dates)


def soft_drinks_model() -> Model:
    """The model that `hetero compare` fits to `soft_drinks()` when it is given no data.

    Returns
    -------
    Model
        An effect for each product, with a random intercept and a random price coefficient.

    Examples
    --------
    >>> import hetero
    >>> hetero.datasets.soft_drinks_model().utility
    '1 + price + C(product)'
    """
    return Model("1 + price + C(product)", random="1 + price", price="price")
