"""Faults in the products' columns, told in terms of the user's own table."""

import pandas as pd

from hetero.data.layouts.opt_out import looks_like_opt_out
from hetero.data.tables import Tables
from hetero.errors import DataError, setting
from hetero.files.columns import as_text, where
from hetero.model.formula import parse
from hetero.model.formula_columns import evaluate


def explained(error: DataError, formula: str, tables: Tables, categories: frozenset[str] | None) -> DataError:
    """`error` came from evaluating the formula, which knows neither products nor a wide table's columns."""
    products = tables.products
    names = [name for name in parse(formula, "utility").columns if name in products]
    for name in names:
        if f"'{name}' has no value" in str(error):
            return _missing_value(products[name], tables) or error
    for (attribute, product), source in tables.sources.items():
        if attribute in names and f"'{attribute}'" in str(error):
            of_product = products.loc[(products["product"].map(as_text) == product).to_numpy(), [attribute]]
            try:
                evaluate(f"`{attribute}`", of_product, "utility", categories=categories or frozenset())
            except DataError as again:
                return DataError(str(again).replace(f"'{attribute}'", f"'{source}'", 1))
    return error


def _missing_value(column: pd.Series, tables: Tables) -> DataError | None:
    missing = column.isna().to_numpy()
    ids = tables.products["product"]
    product = ids[missing].iloc[0]
    is_own = (ids == product).to_numpy()
    name = tables.sources.get((str(column.name), as_text(product)))
    if name is None and tables.sources and missing[is_own].all():
        return DataError(
            f"The product '{product}' has no column for '{column.name}'. Add one or, if it is no product, list the "
            f"others in {setting('alternatives')}."
        )
    fault = f"Column '{name or column.name}' has no value in {where(column, missing & is_own if name else missing)}"
    if not missing[is_own].all():
        remedy = f"Fill it in or, if '{product}' was not on offer, say so with {setting('available')}."
        return DataError(f"{fault}. {remedy}")
    if looks_like_opt_out(product):
        remedy = f"If that is the opt-out, set {setting('outside', as_text(product))}."
    else:
        remedy = "If the attribute does not apply to it, fill in 0."
    return DataError(f"{fault}: the product '{product}' never has one. {remedy}")
