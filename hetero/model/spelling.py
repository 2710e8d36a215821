"""A panel as a model reads it: with columns spelt as the model spells them, and with states if it has habit."""

from dataclasses import replace

from hetero.data.states import with_states
from hetero.data.tables import Tables
from hetero.errors import ModelError
from hetero.files.column_names import with_names
from hetero.model.formula import parse, with_numbered_columns
from hetero.model.habit import require_order_of_time
from hetero.model.model import Model, demographic_formulas, habit_columns
from hetero.model.nesting import nest_columns


def as_read_by(model: Model, tables: Tables) -> Tables:
    if not isinstance(model, Model):
        raise ModelError(f"The first argument must be a hetero.Model, not {type(model).__name__}.")
    numbered = [formula for formula in (model.instruments, model.costs, model.cost_instruments) if formula is not None]
    formulas = [formula for formula in (model.utility, model.absorb, model.cluster) if formula is not None]
    formulas += [with_numbered_columns(formula, None, "instruments") for formula in numbered]
    of_products = [name for formula in formulas for name in parse(formula, "utility").columns]
    of_consumers = [
        name for formula in set(demographic_formulas(model).values()) for name in parse(formula, "demographics").columns
    ]
    if model.cluster is not None:
        of_consumers += parse(model.cluster, "cluster").columns
    if model.nests is not None:
        of_products += nest_columns(model.nests)
    if model.scale is not None:  # its columns may be in either table
        of_products += parse(model.scale, "scale").columns
        of_consumers += parse(model.scale, "scale").columns
    if habits := habit_columns(model):
        require_order_of_time(model, tables)
        tables = with_states(tables)
        tables = replace(tables, past=with_names(tables.past, *habits))
    products = with_names(tables.products, "product", *of_products, *habits)
    consumers = with_names(tables.consumers, *of_consumers)
    same = products is tables.products and consumers is tables.consumers
    return tables if same else replace(tables, products=products, consumers=consumers)
