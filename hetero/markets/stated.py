"""Markets from tables that a user states, checked."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hetero.arrays import Array
from hetero.errors import DataError, DataWarning, ModelError, listing
from hetero.files.columns import as_text, numbers, require_columns
from hetero.markets.demand import MarketRule
from hetero.markets.habit.loyalty import MarketHabit
from hetero.markets.offers import Offers
from hetero.markets.population import LocalMarket, Population
from hetero.model.curves import Terms
from hetero.model.first_purchase import FIRST_PURCHASE
from hetero.model.formula_columns import evaluate
from hetero.model.nesting import Nesting
from hetero.model.rule import LOG_SCALE


def stated_market(
    products: pd.DataFrame,
    tastes: pd.DataFrame,
    weights: Any,
    price: str,
    has_outside: bool,
    nests: str | None,
    rho: Any,
    **options: Any,
) -> tuple[Population, LocalMarket]:
    require_columns(products, "products", price)
    require_columns(tastes, "tastes")
    products = by_product(products)
    if "type_share" in tastes:  # as in a fit's `types`
        weights = tastes["type_share"] if weights is None else weights
        tastes = tastes.drop(columns="type_share")
    tastes, rho = _without_rule(tastes, products, rho)
    shares = _type_shares(weights, tastes.index)
    names = tuple(str(name).replace("[T.", "[") for name in tastes)
    formula = " + ".join(dict.fromkeys(_term(name, products) for name in names))
    terms = Terms(formula, names, categories=_categories(formula, names, products))
    if price not in terms.attributes:
        raise ModelError(
            f"tastes has no column for '{price}'. Add the price coefficient, or name its column with price=."
        )
    values = np.column_stack([numbers(tastes[name]) for name in tastes])
    agents = np.flatnonzero(shares)
    xi = np.zeros(len(products))
    if "xi" not in names:
        xi = with_stated_xi(xi, products)
    if (nests is None) != (rho is None):
        raise ModelError("A nested logit needs both nests, a column of the products, and rho. Give both, or neither.")
    nesting = None if nests is None else Nesting.learn(nests, products, not isinstance(rho, Mapping | pd.Series))
    if nesting is not None:
        values = np.hstack([values, np.tile(nesting.stated(rho), (len(values), 1))])
    if (habit := MarketHabit.of(terms)) is not None:  # nobody's last purchase is stated
        habit = replace(habit, is_settled=True)
    offers = Offers(products, terms, price, rule=MarketRule.of_nests(nesting, len(names)), habit=habit, **options)
    offers.find_opt_out(by_name_only=True)
    if has_outside and offers.opt_out.any():
        message = (
            f"The product {listing(products.index[offers.opt_out])} looks like an opt-out, and the market has an "
            "outside good beside it. Remove that row, or set outside=False."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    demand = offers.demand(slice(None), xi, values[agents], shares[agents], has_outside=has_outside)
    if absent := [
        name
        for name, column in zip(names, demand.curve.values.T, strict=True)
        if name.endswith("]") and not column.any()
    ]:
        warnings.warn(
            f"No product has the level {listing(absent)}, so that taste is not used.", DataWarning, stacklevel=3
        )
    population = Population(tastes.iloc[:, :0], values, sparse.eye_array(len(tastes), format="csr"))
    return population, LocalMarket(offers.economy(None, demand, slice(None)), agents, shares)


def _without_rule(tastes: pd.DataFrame, products: pd.DataFrame, rho: Any) -> tuple[pd.DataFrame, Any]:
    """A fit's `types` end with the parameters of its nests and scale. They give `rho`, unless that is stated."""
    others = [str(name) for name in tastes if name not in products]
    if scales := [name for name in others if name.startswith(LOG_SCALE)]:
        raise ModelError(f"A stated market has no scale, and tastes has {listing(scales)}. Use the fit's own markets.")
    rhos = [name for name in others if name == "rho" or name.startswith("rho: ")]
    if rhos and rho is None:
        first = tastes.iloc[0]
        rho = first["rho"] if "rho" in rhos else {name.removeprefix("rho: "): first[name] for name in rhos}
    of_first_purchase = [name for name in others if name.startswith(f"{FIRST_PURCHASE}: ")]
    return tastes.drop(columns=rhos + of_first_purchase), rho


def by_product(products: pd.DataFrame) -> pd.DataFrame:
    """Indexed by id, which is also the column `product`. Row numbers, even of a filtered table, give way to that."""
    if "product" in products and products.index.name is None and pd.api.types.is_integer_dtype(products.index):
        products = products.set_index("product")
    elif "product" in products and list(map(as_text, products["product"])) != list(map(as_text, products.index)):
        message = "The table's index names the products, so its column 'product', which differs, is not used. Drop one."
        warnings.warn(message, DataWarning, stacklevel=5)
    if products.index.has_duplicates:
        repeated = listing(products.index[products.index.duplicated()].unique())
        raise DataError(f"The products table lists {repeated} more than once. Keep one market's rows, one per product.")
    return products.assign(product=pd.Categorical(products.index)).rename_axis("product")


def with_stated_xi(default: Array, products: pd.DataFrame) -> Array:
    """A product whose `xi` is blank keeps the default."""
    xi = default.copy()
    if "xi" in products:
        is_stated = products["xi"].notna().to_numpy()
        xi[is_stated] = numbers(products["xi"][is_stated])
    return xi


def _term(name: str, products: pd.DataFrame) -> str:
    if name in products:
        return f"`{name}`"
    return "1" if name in ("Intercept", "1") else re.sub(r"\[[^\]]*\]", "", name)


def _categories(formula: str, names: tuple[str, ...], products: pd.DataFrame) -> frozenset[str]:
    """A taste such as `wifi[No]` makes its column one of labels, however its values look in this table."""
    with_levels = {name for term in names if term not in products for name in re.findall(r"([^:\[\]]+)\[", term)}
    labelled = products.astype({name: "category" for name in with_levels if name in products})
    return evaluate(formula, labelled, "utility").categories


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
