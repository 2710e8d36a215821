"""What each scenario does to an economy, before firms respond. Products and firms come as flags, already checked."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import DataError, ModelError, listing
from hetero.markets.demand import Demand, Shelf
from hetero.markets.economy import Economy, Levy, Unsolvable
from hetero.markets.ids import Names, among, finite
from hetero.model.curves import TermCurve


def _object(label: object) -> Array:
    boxed = np.empty(1, dtype=object)
    boxed[0] = label
    return boxed


def merged(economy: Economy, joining: Array, name: object, savings: Array | float = 0.0) -> Economy:
    """The new firm holds the largest of its parts' stakes in every other product."""
    assert economy.costs is not None
    factor = np.where(joining, 1 - savings, 1.0)
    ownership = economy.profit_weights.copy()
    parts = set(economy.firms[joining])
    if joining.any():
        ownership[joining] = np.where(joining, 1.0, ownership[joining].max(axis=0))
    return replace(
        economy,
        owners=np.where(joining, _object(name), economy.firms),
        ownership=ownership,
        costs=economy.costs * factor,
        cost_map=economy.cost_map * factor[:, None],
        departed=tuple((label, name if firm in parts else firm) for label, firm in economy.departed),
    )


def savings_by_product(economies: list[Economy], firms: list[Any], savings: Any) -> Callable[[Economy], Array]:
    """From one share of marginal cost, or a mapping by product of the merging firms."""
    if isinstance(savings, pd.DataFrame):
        raise ModelError("savings takes one share for each product. Give one column, as in table['savings'].")
    is_by_product = isinstance(savings, Mapping | pd.Series)
    for share in dict(savings).values() if is_by_product else [savings]:
        if not 0 <= finite("savings", share) <= 1:
            raise ModelError(f"savings is a share of marginal cost between 0 and 1, not {share}.")
    names = Names(economies)
    if is_by_product:
        merging = {label for economy in economies for label in economy.demand.labels[among(economy.firms, firms)]}
        if others := [label for label in names.sold(list(savings.keys())) if label not in merging]:
            raise ModelError(
                f"savings names {listing(others)}, which the merging firms do not sell. Use change(costs=)."
            )
    amounts_in = names.amounts("savings", savings)
    return lambda economy: np.nan_to_num(amounts_in(economy))


def transferred(economy: Economy, sold: Array, buyer: object) -> Economy:
    """The products take on the buyer's stakes in other firms, and others' in the buyer; a new firm has none."""
    ownership = economy.profit_weights.copy()
    is_buyers = economy.owners == _object(buyer)
    sold = sold & ~is_buyers
    theirs = np.flatnonzero(is_buyers)
    ownership[sold] = ownership[theirs[0]] if len(theirs) else 0.0
    ownership[:, sold] = ownership[:, theirs[:1]] if len(theirs) else 0.0
    ownership[np.ix_(sold, sold)] = 1.0
    return replace(economy, owners=np.where(sold, _object(buyer), economy.owners), ownership=ownership)


def _with_rows(economy: Economy, rows: Array, demand: Demand) -> Economy:
    """Its arrays are new copies."""
    per_product = ("prices", "owners", "costs", "held", "opt_out", "cost_map", "xi_map", "price_map")
    return replace(
        economy,
        demand=demand,
        ownership=economy.profit_weights[np.ix_(rows, rows)],
        levies=tuple(levy._replace(rates=levy.rates[rows]) for levy in economy.levies),
        **{name: getattr(economy, name)[rows] for name in per_product},
    )


def without(economy: Economy, removed: Array) -> Economy:
    if removed.all() and not economy.demand.has_outside:
        raise Unsolvable(f"That would remove every product{economy.place}, and there is no outside good to choose.")
    gone = zip(economy.demand.labels[removed], economy.owners[removed], strict=True)
    rows = np.flatnonzero(~removed)
    smaller = _with_rows(economy, rows, economy.demand.take(rows))
    return replace(smaller, departed=(*economy.departed, *gone))


class Entrant(NamedTuple):
    product: object
    attributes: Mapping[str, Any]
    like: int | None  # a position
    firm: object | None  # None for the seller of `like`
    cost: float | Array  # an amount, NaN if it is not known, or flags of the products whose mean cost it is
    xi: float | None


def _entrants_row(economy: Economy, entrant: Entrant) -> dict[str, Any]:
    demand = economy.demand
    brought = demand.terms.consumer_columns
    if entrant.like is not None:
        row = demand.products.iloc[entrant.like].to_dict()
    elif demand.utility_columns is not None or (brought is not None and brought.by_product):
        raise ModelError("A demographic differs by product, so say whose the new product has, with like=.")
    elif "product" in demand.attributes:
        raise ModelError(
            "Utility has an effect for each product, so say which one the new product is like, with like=."
        )
    else:
        row = {name: demand.products[name].iloc[0] for name in ("product", "market") if name in demand.products}
        row["firm"] = entrant.firm
    if entrant.like is None or entrant.xi is not None:  # then it borrows no other product's quality
        row |= dict.fromkeys(demand.terms.residuals, 0.0)
    row |= dict(entrant.attributes) | {demand.price: _cost_and_price(economy, entrant)[1]}
    known = (*row, *(() if brought is None else brought.names))
    if missing := [name for name in demand.attributes if name not in known]:
        raise DataError(f"The new product needs a value for {listing(missing)}. Give it in attributes, or use like=.")
    return row


def entrants_terms(entrants: list[tuple[Economy, Entrant]]) -> tuple[Shelf, TermCurve]:
    """One row for each market's entrant. Evaluating the formula is slow, so that is done once for all."""
    demand = entrants[0][0].demand
    first = entrants[0][1]
    rows = [_entrants_row(economy, entrant) for economy, entrant in entrants]
    table = pd.DataFrame(rows, pd.Index([first.product] * len(rows), name="product"))
    curve = TermCurve(demand.terms, table, demand.price)
    # Any product of its market tells whether the fit can compare the entrant with them.
    rival = demand.products.iloc[:1]
    demand.terms.require_determined(Shelf.of(rival).joined(Shelf.of(table)).products, len(table) + 1)
    return Shelf.of(table), curve


def _cost_weights(economy: Economy, entrant: Entrant) -> Array:
    if isinstance(entrant.cost, np.ndarray):
        return entrant.cost / entrant.cost.sum()
    return np.zeros(len(economy.prices))


def _cost_and_price(economy: Economy, entrant: Entrant) -> tuple[float, float]:
    """Unless the price is stated, it is where the search for it starts."""
    assert economy.costs is not None and economy.demand.price is not None
    cost = entrant.cost
    if isinstance(cost, np.ndarray):
        cost = float(_cost_weights(economy, entrant) @ economy.costs)
    guess = cost + np.median(economy.prices - economy.costs) if entrant.like is None else economy.prices[entrant.like]
    return cost, finite(economy.demand.price, entrant.attributes.get(economy.demand.price, guess))


def with_product(economy: Economy, entrant: Entrant, shelf: Shelf, curve: TermCurve) -> Economy:
    """`shelf` and `curve` hold the entrant alone."""
    demand = economy.demand
    size = len(economy.prices)
    like = entrant.like
    cost, price = _cost_and_price(economy, entrant)
    mix = _cost_weights(economy, entrant)
    grown = _with_rows(economy, np.append(np.arange(size), like or 0), demand.with_product(shelf, curve, like or 0))
    assert grown.costs is not None
    grown.prices[-1] = price
    grown.held[-1] = demand.price in entrant.attributes
    grown.price_map[-1] = 0.0
    grown.costs[-1] = cost
    grown.cost_map[-1] = mix @ economy.cost_map
    grown.opt_out[-1] = False
    if entrant.xi is not None or (like is None and not demand.absorbs_effects):
        grown.demand.xi[-1] = entrant.xi or 0.0
        grown.xi_map[-1] = 0.0
    elif like is None:
        grown.demand.xi[-1] = demand.xi.mean()
        grown.xi_map[-1] = economy.xi_map.mean(axis=0)
    if like is None:
        for levy in grown.levies:
            levy.rates[-1] = levy.general or 0.0
    if entrant.firm is None:
        return grown
    if like is None:
        grown.owners[-1] = None  # it has only borrowed a row
    return transferred(grown, np.arange(size + 1) == size, entrant.firm)


def with_attributes(economy: Economy, attributes: Mapping[Any, Mapping[str, Any]]) -> Economy:
    """`attributes` has new values by product and column. Whatever else is in a product's utility stays."""
    demand = economy.demand
    here = {row: attributes[label] for row, label in enumerate(demand.labels.tolist()) if label in attributes}
    if not here:
        return economy
    products = demand.products.copy()
    for name in dict.fromkeys(name for values in here.values() for name in values):
        column = products[name].tolist()
        for row, values in here.items():
            column[row] = values.get(name, column[row])
        products[name] = column
    return replace(economy, demand=demand.among(products), has_other_attributes=True)


def with_costs(economy: Economy, amounts: Array, percent: bool) -> Economy:
    """NaN leaves a cost as it is."""
    assert economy.costs is not None
    is_stated = ~np.isnan(amounts)
    factor = np.where(is_stated, 1 + amounts / 100 if percent else 0.0, 1.0)
    costs = economy.costs * factor if percent else np.where(is_stated, amounts, economy.costs)
    return replace(economy, costs=costs, cost_map=economy.cost_map * factor[:, None])


def taxed(economy: Economy, levy: Levy) -> Economy:
    return replace(economy, levies=(*economy.levies, levy))


def repriced(economy: Economy, amounts: Array, percent: bool) -> Economy:
    """NaN leaves a price as it is."""
    stated = ~np.isnan(amounts)
    amounts = np.nan_to_num(amounts)
    factor = 1 + amounts / 100 if percent else np.ones(len(amounts))
    prices = economy.prices * factor + (0.0 if percent else amounts)
    with np.errstate(all="ignore"):
        values = economy.demand.curve(prices)[0]
    is_undefined = ~np.isfinite(values.sum(axis=1)).reshape(economy.demand.curve.n_profiles, len(prices)).all(axis=0)
    if (bad := is_undefined | (prices < np.minimum(economy.prices, 0))).any():
        raise ModelError(f"The new price of {economy.named(bad)} is negative, or utility is not defined at it.")
    return replace(economy, prices=prices, held=economy.held | stated, price_map=economy.price_map * factor[:, None])
