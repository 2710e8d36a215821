"""Common instruments for price. Each takes a products table and returns columns to add to it.

Examples
--------
>>> import hetero
>>> panel = hetero.datasets.soft_drinks()
>>> panel = panel.assign(hetero.instruments.differentiation(panel.products, "store_brand"))
>>> "store_brand_rivals" in panel.products
True
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import ModelError, suggestion
from hetero.files.columns import complete, numbers, require_columns

__all__ = ["differentiation", "hausman", "rival_quantiles"]

_VERSIONS = ("local", "quadratic")


def hausman(products: pd.DataFrame, *, period: str, price: str = "price", weight: str | None = None) -> pd.DataFrame:
    """The mean price of the same product in the other markets of the same period.

    It is valid if costs are shared between those markets and demand shocks are not.

    Parameters
    ----------
    products : DataFrame
        A row for each `market` and `product`.
    period : str
        The column that says which markets are of one period.
    price : str, default "price"
        The price column.
    weight : str, optional
        A column, such as the quantity sold, that weights the mean.

    Returns
    -------
    DataFrame
        The column `hausman`, on the index of `products`. It is missing where no other market has the product.

    Examples
    --------
    >>> import pandas as pd
    >>> import hetero
    >>> products = pd.DataFrame({"market": [1, 2, 3], "product": "a", "week": 1, "price": [1.0, 2.0, 4.0]})
    >>> hetero.instruments.hausman(products, period="week")["hausman"].tolist()
    [3.0, 2.5, 1.5]
    """
    require_columns(products, "products", "market", "product", period, price, weight)
    weights = np.ones(len(products)) if weight is None else numbers(products[weight], nonnegative=True)
    parts = pd.DataFrame({"spend": weights * numbers(products[price]), "weight": weights, "count": weights > 0})
    groups = [complete(products[name]).to_numpy() for name in ("product", period)]
    others = parts.groupby(groups).transform("sum") - parts
    if not others["count"].any():
        raise ModelError(f"No product is in two markets of one '{period}'. Include the other areas' markets.")
    means = others["spend"] / others["weight"].where(others["count"] > 0)
    return pd.DataFrame({"hausman": means.to_numpy()}, products.index)


def rival_quantiles(
    products: pd.DataFrame,
    attributes: str | Sequence[str],
    *,
    quantiles: Sequence[float] = (0.25, 0.5, 0.75),
    firm: str | None = None,
) -> pd.DataFrame:
    """Quantiles of each attribute among a market's other products, as in Ma (2021).

    Parameters
    ----------
    products : DataFrame
        A row for each product in each `market`.
    attributes : str or sequence of str
        Numeric columns.
    quantiles : sequence of float, default (0.25, 0.5, 0.75)
        Between 0 and 1.
    firm : str, optional
        The column of firm ids. With it, only other firms' products count.

    Returns
    -------
    DataFrame
        The columns `size_q25` and so on, on the index of `products`. A product with no rival gets no value.

    Examples
    --------
    >>> import pandas as pd
    >>> import hetero
    >>> products = pd.DataFrame({"market": 1, "product": ["a", "b", "c"], "size": [1.0, 2.0, 4.0]})
    >>> hetero.instruments.rival_quantiles(products, "size", quantiles=[0.5])["size_q50"].tolist()
    [3.0, 2.5, 1.5]
    """
    if not all(0 <= quantile <= 1 for quantile in quantiles):
        raise ModelError(f"quantiles must lie between 0 and 1, not {quantiles!r}.")
    names, values = _attributes(products, attributes, firm)
    found = np.full((len(products), len(names), len(quantiles)), np.nan)
    for rows, owner in _markets(products, firm):
        for seller in np.unique(owner):
            if (owner != seller).any():
                found[rows[owner == seller]] = np.quantile(values[rows[owner != seller]], quantiles, axis=0).T
    columns = [f"{name}_q{100 * quantile:g}".replace(".", "_") for name in names for quantile in quantiles]
    return pd.DataFrame(found.reshape(len(products), -1), products.index, columns)


def differentiation(
    products: pd.DataFrame, attributes: str | Sequence[str], *, version: str = "local", firm: str | None = None
) -> pd.DataFrame:
    """How near other products lie to each one, by attribute (Gandhi and Houde, 2019).

    Parameters
    ----------
    products : DataFrame
        A row for each product in each `market`.
    attributes : str or sequence of str
        Numeric columns.
    version : {"local", "quadratic"}, default "local"
        "local" counts the products that are nearer than one standard deviation of all such distances, and "quadratic"
        sums the squared distances.
    firm : str, optional
        The column of firm ids. With it, the firm's other products get columns of their own: `size_own` and so on.

    Returns
    -------
    DataFrame
        The columns `size_rivals` and so on, on the index of `products`.

    Examples
    --------
    >>> import pandas as pd
    >>> import hetero
    >>> products = pd.DataFrame({"market": 1, "product": ["a", "b", "c"], "size": [1.0, 2.0, 4.0]})
    >>> hetero.instruments.differentiation(products, "size", version="quadratic")["size_rivals"].tolist()
    [10.0, 5.0, 13.0]
    """
    if version not in _VERSIONS:
        raise ModelError(f"There is no version '{version}'. {suggestion(version, _VERSIONS)}")
    names, values = _attributes(products, attributes, firm)
    markets = list(_markets(products, firm))
    squares = sum(2 * len(rows) ** 2 * values[rows].var(axis=0) for rows, _ in markets)
    reach = np.sqrt(squares / max(sum(len(rows) * (len(rows) - 1) for rows, _ in markets), 1))
    found = np.zeros((2, len(products), len(names)))
    for rows, owner in markets:
        distances = values[rows, None] - values[rows]
        closeness = np.abs(distances) < reach if version == "local" else distances**2
        same = owner[:, None] == owner
        found[:, rows] = np.einsum(
            "sjk,jka->sja", np.array([same & ~np.eye(len(rows), dtype=bool), ~same], float), closeness
        )
    columns = [f"{name}_{side}" for side in ("own", "rivals") for name in names]
    table = pd.DataFrame(np.hstack(list(found)), products.index, columns)
    return table.iloc[:, len(names) :] if firm is None else table


def _attributes(products: pd.DataFrame, attributes: str | Sequence[str], firm: str | None) -> tuple[list[str], Array]:
    names = [attributes] if isinstance(attributes, str) else list(attributes)
    if not names:
        raise ModelError("attributes is empty. Name at least one column of the products.")
    require_columns(products, "products", "market", firm, *names)
    return names, np.column_stack([numbers(products[name]) for name in names])


def _markets(products: pd.DataFrame, firm: str | None) -> Iterator[tuple[Array, Array]]:
    """Each market's rows, and a code for the owner of each. Without firms, every product is its own."""
    owner = np.arange(len(products)) if firm is None else pd.factorize(complete(products[firm]))[0]
    for rows in products.groupby(complete(products["market"]).to_numpy()).indices.values():
        yield rows, owner[rows]
