"""The labels that a fit knows, so that a new file keeps them even where they look like numbers or dates."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hetero import Fit
    from hetero.files.cells import Levels


def fitted_levels(fit: "Fit", product: str | None, consumer: str | None = None, *, is_wide: bool = False) -> "Levels":
    """`product` and `consumer` are the new file's columns of ids."""
    from hetero.files.column_names import folded
    from hetero.model.nesting import nest_columns

    tables = fit._tables
    encoding = fit._tastes.encoding
    labelled = [*encoding.categories, *(() if fit.model.nests is None else nest_columns(fit.model.nests))]
    if encoding.rule is not None:
        labelled += encoding.rule.occasion_columns
    columns = {name: tables.products[name] for name in labelled if name in tables.products}
    for traits in encoding.traits:
        columns |= {name: tables.consumers[name] for name in traits.categories if name in tables.consumers}
    columns |= dict.fromkeys([product or "product", "like"], tables.products["product"])
    columns[consumer or "consumer"] = tables.consumers.index
    known = {
        str(folded(name)): {label for label in column.unique() if isinstance(label, str)}
        for name, column in columns.items()
    }
    # In a wide table, an attribute's name has a product's before or after it. The longest one that fits is meant.
    attributes = sorted((str(folded(name)) for name in tables.products), key=len, reverse=True)

    def levels(column: str) -> set[str]:
        name = str(folded(column))
        if is_wide and name not in known:
            name = next((part for part in attributes if name.startswith(part) or name.endswith(part)), name)
        return known.get(name, set())

    return levels
