"""Markets from tables that a user states, checked."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hetero.arrays import Array
from hetero.errors import DataError, DataWarning, ModelError, listing
from hetero.files.columns import numbers, positions_in, require_columns
from hetero.markets.demand import Demand
from hetero.markets.economy import Economy
from hetero.markets.ids import as_index
from hetero.markets.population import Population, Site
from hetero.model.curves import Curve, Terms


def stated_market(
    products: pd.DataFrame, tastes: pd.DataFrame, weights: Any, price: str, firm: str, ownership: Any, costs: Any
) -> tuple[Population, Site]:
    require_columns(products, "products", price)
    require_columns(tastes, "tastes")
    if "product" in products and isinstance(products.index, pd.RangeIndex):
        products = products.set_index("product")
    if products.index.has_duplicates:
        repeated = listing(products.index[products.index.duplicated()].unique())
        raise DataError(f"The products table lists {repeated} more than once. Keep one market's rows, one per product.")
    if "type_share" in tastes:  # as in a fit's `types`
        weights, tastes = tastes["type_share"] if weights is None else weights, tastes.drop(columns="type_share")
    shares = _type_shares(weights, tastes.index)
    products = products.assign(product=pd.Categorical(products.index)).rename_axis("product")
    names = tuple(str(name).replace("[T.", "[") for name in tastes)
    terms = Terms(" + ".join(dict.fromkeys(_term(name, products) for name in names)), names)
    if price not in terms.attributes:
        raise ModelError(
            f"tastes has no column for '{price}'. Add the price coefficient, or name its column with price=."
        )
    values, agents = np.column_stack([numbers(tastes[name]) for name in tastes]), np.flatnonzero(shares)
    xi = numbers(products["xi"]) if "xi" in products and "xi" not in names else np.zeros(len(products))
    demand = Demand(products, terms, price, xi, values[agents], shares[agents], True, Curve(terms, products, price))
    if absent := [
        name for name, own in zip(names, demand.curve.values.T, strict=True) if name.endswith("]") and not own.any()
    ]:
        warnings.warn(
            f"No product has the level {listing(absent)}, so that taste is not used.", DataWarning, stacklevel=3
        )
    population = Population(tastes.iloc[:, :0], sparse.eye_array(len(tastes), format="csr"))
    return population, Site(observed_economy(None, demand, firm, ownership, costs), agents, shares)


def _term(name: str, products: pd.DataFrame) -> str:
    if name in products:
        return f"`{name}`"
    return "1" if name in ("Intercept", "1") else re.sub(r"\[[^\]]*\]", "", name)


def _type_shares(weights: Any, types: pd.Index) -> Array:
    if weights is None:
        return np.full(len(types), 1 / len(types))
    if (
        isinstance(weights, pd.Series)
        and types.is_unique
        and weights.index.is_unique
        and set(weights.index) == set(types)
    ):
        weights = weights[types]
    if np.shape(weights) != (len(types),):
        raise DataError(f"weights needs one number for each of the {len(types)} rows of tastes.")
    values = numbers(pd.Series(np.asarray(weights), types, name="weights"), nonnegative=True)
    if not values.any():
        raise DataError("Every type's weight is zero. Give some a positive weight.")
    return values / values.sum()


def observed_economy(label: object | None, demand: Demand, firm: str, ownership: Any, costs: Any) -> Economy:
    products = demand.products
    if firm != "firm":
        require_columns(products, "products", firm)
    owners = np.full(len(products), None)
    if firm in products:
        owners[:] = [
            None
            if pd.isna(own) or not str(own).strip()
            else int(own)
            if isinstance(own, float) and own.is_integer()
            else own
            for own in products[firm].tolist()
        ]
    if isinstance(costs, str):
        require_columns(products, "products", costs)
        costs = products[costs]
    if costs is not None:
        costs = pd.Series(costs) if isinstance(costs, Mapping) else costs
        if isinstance(costs, pd.Series):
            costs = costs.iloc[_positions(costs.index, products.index, "costs")]
        if np.shape(costs) != (len(products),):
            raise DataError(f"costs needs one number for each of the {len(products)} products, or a column's name.")
        costs = numbers(pd.Series(np.asarray(costs), products.index, name="costs"))
    prices = np.zeros(len(products)) if demand.price is None else numbers(products[demand.price])
    return Economy.observed(label, demand, prices, owners, _ownership(ownership, products.index), costs)


def _positions(labels: pd.Index, products: pd.Index, option: str) -> Array:
    if isinstance(labels, pd.RangeIndex) and not labels.equals(products):
        raise DataError(
            f"{option} is indexed by row numbers. Index it by product" + ", or name its column." * (option == "costs")
        )
    if labels.has_duplicates:
        raise DataError(f"{option} lists product {listing(labels[labels.duplicated()].unique())} more than once.")
    positions = positions_in(as_index(labels), as_index(products))
    if (positions < 0).any():
        raise DataError(f"{option} has nothing for product {listing(products[positions < 0])}. Index it by product.")
    return positions


def _ownership(ownership: Any, products: pd.Index) -> Array | None:
    if ownership is None:
        return None
    if isinstance(ownership, pd.DataFrame):
        ownership = ownership.iloc[tuple(_positions(axis, products, "ownership") for axis in ownership.axes)]
    try:
        matrix = np.array(ownership, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (len(products),) * 2 or not np.isfinite(matrix).all() or not (np.diag(matrix) > 0).all():
        raise DataError(
            f"ownership must be {len(products)} by {len(products)} finite numbers, with a positive diagonal."
        )
    return matrix / np.diag(matrix)[:, None]  # a seller's prices depend only on the ratios
