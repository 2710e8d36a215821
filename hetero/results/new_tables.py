"""Whether tables that a fit is to predict mean what its own did."""

from dataclasses import replace

import pandas as pd

from hetero.data.layouts.wide import NO_LEVEL
from hetero.data.tables import Tables
from hetero.errors import DataError, setting
from hetero.files.columns import as_text
from hetero.model.formula import parse
from hetero.model.model import Model
from hetero.model.nesting import nest_columns


def made_comparable(new: Tables, fitted: Tables, model: Model) -> Tables:
    columns = parse(model.utility, "utility").columns
    if model.nests is not None:
        columns += nest_columns(model.nests)
    _require_same_outside(new, fitted)
    if fitted.has_product_ids and not new.has_product_ids and "product" in columns:
        raise DataError(f"The model tells products apart, so give the column of their ids with {setting('product')}.")
    for attribute in {attribute for attribute, _ in new.sources} & set(columns) & set(fitted.products):
        _require_columns(new, fitted, attribute)
    if new.has_consumer_ids and fitted.has_consumer_ids:
        return new
    # Without consumer ids, the first occasion of one table is not the person behind the first of another.
    return replace(new, consumers=new.consumers.rename(index="{} (new)".format))


def _products(tables: Tables, rows: pd.Series | slice = slice(None)) -> set[str]:
    return set(map(as_text, tables.products["product"][rows].unique()))


def _require_same_outside(new: Tables, fitted: Tables) -> None:
    if fitted.outside is None:
        return
    label = as_text(fitted.outside)
    is_product = label in _products(new)
    if is_product or new.outside is None:
        fault = "has it as a product" if is_product else "has none"
        raise DataError(
            f"The fit has the outside good '{label}', and this table {fault}. Set {setting('outside', label)}."
        )


def _require_columns(new: Tables, fitted: Tables, attribute: str) -> None:
    """A wide table's attribute is zero for a product that lacks the column."""
    values = fitted.products[attribute]
    zero = pd.Timedelta(0) if pd.api.types.is_timedelta64_dtype(values) else 0
    had_it = _products(fitted, ~values.astype(object).isin([zero, NO_LEVEL]))
    for product in sorted(had_it & _products(new)):
        if (attribute, product) not in new.sources:
            raise DataError(
                f"'{product}' has no column for '{attribute}', as it had when the model was fitted. Add one or, if it "
                f"is not on offer, list the others in {setting('alternatives')}."
            )
