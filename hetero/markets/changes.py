"""What each scenario does to an economy, before firms respond. Products and firms come as flags, already checked."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import DataError, ModelError, listing, suggestion
from hetero.markets.economy import Economy
from hetero.model.curves import Curve


def merged(economy: Economy, joining: Array, name: object, savings: float) -> Economy:
    assert economy.costs is not None
    factor = np.where(joining, 1 - savings, 1.0)
    return replace(
        economy,
        owners=np.where(joining, np.array([name], dtype=object), economy.firms),
        ownership=np.where(np.outer(joining, joining), 1.0, economy.profit_weights),
        costs=economy.costs * factor,
        cost_map=economy.cost_map * factor[:, None],
    )


def transferred(economy: Economy, sold: Array, buyer: object) -> Economy:
    """The products take on the buyer's stakes in other firms; a new firm has none."""
    ownership = economy.profit_weights.copy()
    theirs = np.flatnonzero((economy.owners == np.array([buyer], dtype=object)) & ~sold)
    ownership[sold] = ownership[theirs[0]] if len(theirs) else 0.0
    ownership[:, sold] = ownership[:, theirs[:1]] if len(theirs) else 0.0
    ownership[np.ix_(sold, sold)] = 1.0
    return replace(economy, owners=np.where(sold, np.array([buyer], dtype=object), economy.owners), ownership=ownership)


def _with_rows(economy: Economy, rows: Array, products: pd.DataFrame) -> Economy:
    demand = economy.demand
    assert economy.costs is not None and demand.price is not None
    curve = Curve(demand.terms, products, demand.price)
    per_product = ("prices", "owners", "costs", "unit_tax", "kept", "held", "cost_map", "xi_map", "price_map")
    return replace(
        economy,
        demand=replace(demand, products=products, xi=demand.xi[rows], curve=curve),
        ownership=economy.profit_weights[np.ix_(rows, rows)],
        **{name: getattr(economy, name)[rows] for name in per_product},
    )


def without(economy: Economy, removed: Array) -> Economy:
    if removed.all():
        raise ModelError(f"That would remove every product{economy.place}. Leave at least one.")
    return _with_rows(economy, np.flatnonzero(~removed), economy.demand.products[~removed])


def with_product(
    economy: Economy,
    product: object,
    attributes: Mapping[str, Any],
    like: int | None,
    firm: object,
    cost: float | Array,
    xi: float | None,
) -> Economy:
    """`like` is a position. `cost` is an amount, or flags the products whose mean cost it is."""
    demand, price = economy.demand, economy.demand.price
    assert economy.costs is not None and price is not None
    used = demand.terms.attributes
    for name in set(attributes) - {*used, *demand.products}:
        raise ModelError(f"The products have no attribute '{name}'. {suggestion(name, used)}")
    if like is None and "product" in used:
        raise ModelError(
            "Utility has an effect for each product, so say which one the new product is like, with like=."
        )
    if like is None and (missing := [name for name in used if name not in (*attributes, price)]):
        raise DataError(f"The new product needs a value for {listing(missing)}. Give it in attributes, or use like=.")
    source, mix = like or 0, cost / cost.sum() if isinstance(cost, np.ndarray) else np.zeros(len(economy.prices))
    amount = mix @ economy.costs if isinstance(cost, np.ndarray) else cost
    start = attributes.get(
        price, amount + np.median(economy.prices - economy.costs) if like is None else economy.prices[like]
    )
    copied = (
        demand.products.iloc[source].to_dict() if like is not None else {"product": demand.products["product"].iloc[0]}
    )
    row = copied | dict(attributes) | {price: start}
    columns = {}
    for name, column in demand.products.items():
        values = [*column, row.get(name)]
        columns[name] = pd.Categorical(values) if isinstance(column.dtype, pd.CategoricalDtype) else values
    products = pd.DataFrame(columns, pd.Index([*demand.labels, product], name="product"))

    grown = _with_rows(economy, np.append(np.arange(len(economy.prices)), source), products)
    assert grown.costs is not None
    # These arrays are new copies.
    grown.prices[-1], grown.held[-1], grown.costs[-1], grown.cost_map[-1] = (
        start,
        price in attributes,
        amount,
        mix @ economy.cost_map,
    )
    grown.price_map[-1] = 0.0
    if like is None:
        grown.unit_tax[-1], grown.kept[-1] = 0.0, 1.0
    if like is None or xi is not None:
        grown.demand.xi[-1], grown.xi_map[-1] = xi or 0.0, 0.0
    return transferred(grown, np.arange(len(products)) == len(products) - 1, firm)


def taxed(economy: Economy, amounts: Array, ad_valorem: bool) -> Economy:
    if not ad_valorem:
        return replace(economy, unit_tax=economy.unit_tax + amounts)
    if (amounts <= -1).any():
        raise ModelError(f"An ad valorem rate must be above -1, and is not for {economy.named(amounts <= -1)}.")
    return replace(economy, kept=economy.kept / (1 + amounts))


def repriced(economy: Economy, amounts: Array, percent: bool) -> Economy:
    """NaN leaves a price as it is."""
    stated, amounts = ~np.isnan(amounts), np.nan_to_num(amounts)
    factor = 1 + amounts / 100 if percent else np.ones(len(amounts))
    prices = economy.prices * factor + (0.0 if percent else amounts)
    with np.errstate(all="ignore"):
        values = economy.demand.curve(prices)[0]
    if (bad := ~np.isfinite(values.sum(axis=1))).any():
        raise ModelError(f"Utility is not defined at the new price of {economy.named(bad)}. Use a positive price.")
    return replace(economy, prices=prices, held=economy.held | stated, price_map=economy.price_map * factor[:, None])
