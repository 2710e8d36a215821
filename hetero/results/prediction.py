"""A fit's predictions and scores on any panel, whose tables must mean what its own did."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.data.layouts.wide import NO_LEVEL
from hetero.data.panel import Panel, tables_of
from hetero.data.tables import Tables
from hetero.errors import DataError, DataWarning, HeteroWarning, ModelError, listing, setting, warn_of
from hetero.files.columns import as_text, identifiers, positions_in
from hetero.model.combinations import require_determined
from hetero.model.formula import parse
from hetero.model.model import Model, habit_columns
from hetero.model.nesting import nest_columns
from hetero.model.spelling import as_read_by
from hetero.results.history.one_step import log_probabilities
from hetero.results.history.timeline import Joint, join, with_fitted_states
from hetero.results.response import Response, SharedResponse
from hetero.results.tastes import Tastes, totals_by_consumer


def probabilities(tastes: Tastes, fitted: Tables, panel: Panel) -> pd.DataFrame:
    """See `Fit.predict`."""
    model = tastes.encoding.model
    tables = tastes.encoding.with_residuals(as_read_by(model, tables_of(panel, needs_choices=False)))
    effects = tastes.effects
    if effects is not None and len(inverted := effects.inverted_markets(tables)):
        message = (
            f"Market {listing(inverted)} is new, so its predictions are made to reproduce its column 'share', "
            "whatever its prices are. To forecast instead, remove that column."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    comparable = made_comparable(tables, fitted, model)
    if habit_columns(model):
        joint = join(tastes.encoding, fitted, comparable)
        warn_of(joint.doubts, stacklevel=4)
        comparable = with_fitted_states(tastes.encoding, fitted, comparable, joint)
    alternatives = comparable.alternatives(comparable.occasions())
    chances = tastes.probabilities(comparable, alternatives)
    require_determined(tastes.encoding, fitted, tables.products, tables.market_starts)
    return tables.labelled(alternatives).assign(probability=chances)


def score(
    tastes: Tastes, fitted: Tables, panel: Panel, one_step_ahead: bool | None, response: Response | None
) -> float:
    """See `Fit.score`."""
    model = tastes.encoding.model
    is_ahead = _is_one_step_ahead(model, one_step_ahead)
    tables = made_comparable(tastes.encoding.with_residuals(as_read_by(model, tables_of(panel))), fitted, model)
    if is_ahead:
        joint = join(tastes.encoding, fitted, tables)
        warn_of(joint.doubts, stacklevel=4)
        logs, counts = log_scores_ahead(tastes, fitted, tables, joint, response)
    else:
        logs, counts = tastes.log_scores(tables)
    require_determined(tastes.encoding, fitted, tables.products, tables.market_starts)
    return float(logs.sum() / counts.sum())


def _is_one_step_ahead(model: Model, stated: bool | None) -> bool:
    if not isinstance(stated, bool | np.bool_ | None):
        raise ModelError(f"one_step_ahead must be True, False or None, not {stated!r}.")
    if stated or not habit_columns(model):
        return bool(stated)
    if stated is not None:
        raise ModelError(
            "A model with habit sees each consumer's earlier choices through last(), so it can be scored only one step "
            "ahead. Give one_step_ahead=True, to it and to any model that you compare it with."
        )
    message = (
        "A model with habit is scored one step ahead, after each consumer's earlier choices in this panel. A score "
        "without habit is comparable only with one_step_ahead=True. Give that to both."
    )
    warnings.warn(message, HeteroWarning, stacklevel=4)
    return True


def log_scores_ahead(
    tastes: Tastes, fitted: Tables, tables: Tables, joint: Joint, response: Response | None
) -> tuple[Array, Array]:
    """As `Tastes.log_scores`, but one step ahead. The `tables` are as the model reads them."""
    tables = with_fitted_states(tastes.encoding, fitted, tables, joint)
    if isinstance(response, SharedResponse) and response.scoring == "each choice":
        # Tastes are drawn anew for each choice, so a history tells nothing of them.
        shared = response.tastes
        return replace(shared, posterior=np.broadcast_to(shared.shares, shared.posterior.shape)).log_scores(tables)
    return totals_by_consumer(tables, log_probabilities(tastes, fitted, tables, joint))


def made_comparable(new: Tables, fitted: Tables, model: Model) -> Tables:
    columns = parse(model.utility, "utility").columns
    if model.nests is not None:
        columns += nest_columns(model.nests)
    _require_same_outside(new, fitted)
    if fitted.has_product_ids and not new.has_product_ids and "product" in columns:
        raise DataError(f"The model tells products apart, so give the column of their ids with {setting('product')}.")
    for attribute in {attribute for attribute, _ in new.sources} & set(columns) & set(fitted.products):
        _require_columns(new, fitted, attribute)
    _warn_unless_some_are_known(new, fitted, habit_columns(model))
    if new.has_consumer_ids and fitted.has_consumer_ids:
        return new
    # Without consumer ids, the first occasion of one table is not the person behind the first of another.
    return replace(new, consumers=new.consumers.rename(index="{} (new)".format))


def _warn_unless_some_are_known(new: Tables, fitted: Tables, columns: tuple[str, ...]) -> None:
    """Of the columns inside last(). Most often the two tables spell them differently."""
    for name in columns:
        if name not in new.products:  # which gets its error later
            continue
        known = identifiers(fitted.products[name])[1]
        if (positions_in(known, identifiers(new.products[name])[1]) < 0).all():
            message = (
                f"The fit knows no {name} of this panel, so nobody comes to it loyal. If they are not all new, name "
                f"them as the fit does: {listing(known)}."
            )
            warnings.warn(message, DataWarning, stacklevel=5)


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
