"""A fit's predictions and scores on any panel, whose tables must mean what its own did."""

import warnings
from dataclasses import replace

import pandas as pd

from hetero.data.layouts.wide import NO_LEVEL
from hetero.data.panel import Panel, tables_of
from hetero.data.tables import Tables
from hetero.errors import DataError, DataWarning, listing, setting
from hetero.files.columns import as_text
from hetero.model.combinations import require_determined
from hetero.model.formula import parse
from hetero.model.model import Model
from hetero.model.nesting import nest_columns
from hetero.model.spelling import as_read_by
from hetero.results.tastes import Tastes


def probabilities(tastes: Tastes, fitted: Tables, panel: Panel) -> pd.DataFrame:
    """See `Fit.predict`."""
    model = tastes.encoding.model
    tables = as_read_by(model, tables_of(panel, needs_choices=False))
    effects = tastes.effects
    if effects is not None and len(inverted := effects.inverted_markets(tables)):
        message = (
            f"Market {listing(inverted)} is new, so its predictions are made to reproduce its column 'share', "
            "whatever its prices are. To forecast instead, remove that column."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    alternatives = tables.alternatives(tables.occasions())
    chances = tastes.probabilities(made_comparable(tables, fitted, model), alternatives)
    require_determined(tastes.encoding, fitted, tables.products, tables.market_starts)
    return tables.labelled(alternatives).assign(probability=chances)


def score(tastes: Tastes, fitted: Tables, panel: Panel, one_step_ahead: bool | None) -> float:
    """See `Fit.score`."""
    model = tastes.encoding.model
    tables = made_comparable(as_read_by(model, tables_of(panel)), fitted, model)
    logs, counts = tastes.log_scores(tables)
    require_determined(tastes.encoding, fitted, tables.products, tables.market_starts)
    return float(logs.sum() / counts.sum())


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
