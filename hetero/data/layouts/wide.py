"""Tables with one row per occasion and columns such as `price.heinz` or `TRAIN_TT`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.data.layouts.long import tables_from, with_doubts
from hetero.data.layouts.long_choices import Stages, ranked_stages
from hetero.data.layouts.long_rows import Columns, LongRows
from hetero.data.layouts.wide_columns import Reading, products_with, read_names
from hetero.data.layouts.wide_products import Products
from hetero.data.tables import OUTSIDE, Tables
from hetero.errors import DataError, listing, setting, suggestion
from hetero.files.column_names import folded
from hetero.files.columns import flags, require_columns, require_unique, where
from hetero.files.frames import with_room_for_blanks

_ROW_ORDER = "occasion in row order"
NO_LEVEL = "(none)"


def wide_tables(
    frame: pd.DataFrame,
    consumer: str | None,
    choice: str | None,
    sep: str,
    alternatives: Iterable[object] | Mapping[object, object] | None,
    occasion: str | None,
    available: str | None,
    weight: str | None,
    outside: object | None,
    rank: str | None,
) -> Tables:
    require_columns(frame, "choice", consumer, choice, occasion, weight)
    if occasion is not None:
        require_unique(frame, "choice", [name for name in (consumer, occasion) if name is not None])
    if not isinstance(sep, str):
        raise DataError(f"sep must be text, such as '.' or '_', not {sep!r}.")
    names = [
        name for name in frame.columns if isinstance(name, str) and name not in (consumer, choice, occasion, weight)
    ]
    if rank is not None:
        _require_ranks_alone(choice, outside)
        alternatives = _ranked_products(names, rank, sep) if alternatives is None else alternatives
    products = Products.of(None if choice is None else frame[choice], alternatives, outside)
    reading = read_names(names, products.names, sep, ("firm", available, rank), infer=alternatives is None)
    reading = _without_outside(frame, names, reading, products.outside, available)
    products, doubts = products.settled(reading, names)
    reading = _without_clashes(frame, reading, products)

    shared = frame.drop(columns=[name for name in (*reading.spent, choice) if name is not None])
    if "product" in shared.columns:
        raise DataError("In formulas 'product' names the alternative. Rename the column 'product'.")
    if occasion is None:
        shared[_ROW_ORDER] = np.arange(len(frame))
    offered = _offered(frame, reading, products, available)
    pieces = [shared.assign(**_attributes(frame, reading, name, available)) for name in products.names]
    if "firm" in reading.attributes:  # which is blank for a product without the column
        pieces = [piece.assign(firm=with_room_for_blanks(piece[["firm"]])["firm"].array) for piece in pieces]
    ids = pd.Categorical.from_codes(np.repeat(np.arange(len(pieces)), len(frame)), products.ids, ordered=True)
    rows = LongRows.of(pd.concat(pieces).assign(product=ids), Columns(occasion or _ROW_ORDER, consumer, "product"))
    rows = rows._replace(offered=offered.ravel(), columns=rows.columns._replace(weight=weight, rank=rank))
    if rank is None:
        stages = Stages.single(_chosen_rows(rows, products))
    else:
        _require_every_rank(reading, products, rank)
        stages, _ = ranked_stages(rows, None, None)
        reading = reading.without(rank)
    tables = tables_from(rows, stages, outside, None)
    sources = {(attribute, str(product)): name for name, (attribute, product) in reading.columns.items()}
    tables = replace(tables, notes=(reading.description(products.described, available),), sources=sources)
    return with_doubts(tables, doubts + reading.doubts(), choice, consumer)


def _require_ranks_alone(choice: str | None, outside: object | None) -> None:
    if choice is not None:
        raise DataError(f"Give {setting('choice')} or {setting('rank')}, not both.")
    if outside is not None:
        raise DataError(
            f"In a wide ranking, '{outside}' is a product whose attributes are zero. Give it a column of ranks, and "
            f"leave {setting('outside')} unset."
        )


def _ranked_products(names: list[str], rank: str, sep: str) -> list[str]:
    if len(found := products_with(names, rank, sep)) < 2:
        raise DataError(
            f"{setting('rank', rank)} needs a column for each product, such as '{rank}{sep}a' and '{rank}{sep}b'. "
            f"The table has {listing(names, 12)}."
        )
    return found


def _require_every_rank(reading: Reading, products: Products, rank: str) -> None:
    for product in products.names:
        if product not in reading.attributes.get(rank, {}):
            raise DataError(
                f"'{product}' has no column of ranks such as '{reading.style.name(rank, product)}'. Add one, or list "
                f"the other products in {setting('alternatives')}."
            )


def _chosen_rows(rows: LongRows, products: Products) -> Array | None:
    """The long table holds all occasions for the first product, then for the second, and so on."""
    if products.chosen is None:
        return None
    count = len(products.chosen)
    chosen = np.empty(len(products.chosen), dtype=np.int64)
    chosen[rows.occasion[:count]] = np.where(products.chosen < 0, OUTSIDE, products.chosen * count + np.arange(count))
    return chosen


def _attributes(frame: pd.DataFrame, reading: Reading, product: str, available: str | None) -> dict[str, object]:
    """One that a product lacks adds nothing to its utility."""
    values: dict[str, object] = {}
    for attribute, owners in reading.attributes.items():
        other = frame[next(iter(owners.values()))]
        if product in owners:
            values[attribute] = frame[owners[product]].array
        elif attribute == available:
            values[attribute] = 1
        elif product in reading.inferred or attribute == "firm":
            values[attribute] = np.nan
        elif pd.api.types.is_timedelta64_dtype(other):
            values[attribute] = pd.Timedelta(0)
        else:
            values[attribute] = 0 if pd.api.types.is_numeric_dtype(other) else NO_LEVEL
    return values


def _offered(frame: pd.DataFrame, reading: Reading, products: Products, available: str | None) -> Array:
    """(products, occasions)."""
    offered = np.ones((len(products.names), len(frame)), dtype=bool)
    if available is None:
        return offered
    if available not in reading.attributes:
        raise DataError(
            f"{setting('available')} must name an attribute that products have columns for, and '{available}' is none. "
            + suggestion(reading.columns.get(available, [available])[0], reading.attributes)
        )
    for product, name in reading.attributes[available].items():
        number = products.names.index(product)
        offered[number] = flags(frame[name])
        if products.chosen is not None and (bad := (products.chosen == number) & ~offered[number]).any():
            raise DataError(
                f"'{product}' was chosen in {where(frame[name], bad)}, where '{name}' marks it unavailable. Correct "
                f"'{name}' or '{products.column}', or remove those rows."
            )
    return offered


def _without_outside(
    frame: pd.DataFrame, names: list[str], reading: Reading, label: str | None, available: str | None
) -> Reading:
    """Survey tools give the opt-out columns of zeros or blanks."""
    if label is None:
        return reading
    inferred = tuple(product for product in reading.inferred if product != label)
    of_products = {name: owner for name, owner in reading.columns.items() if owner.product != label}
    reading = reading._replace(columns=of_products)
    for name, (attribute, _) in reading.columns_of(label, names).items():
        column = frame[name]
        is_plain = flags(column) if attribute == available else (column.isna() | (column == 0)).to_numpy()
        if attribute in reading.attributes and not is_plain.all():
            fault = "is not always on offer" if attribute == available else "has attribute columns"
            raise DataError(
                f"The outside good '{label}' {fault}: see '{name}' in {where(column, ~is_plain)}. It is then a product "
                f"like any other, so leave {setting('outside')} unset."
            )
    return reading._replace(inferred=inferred)


def _without_clashes(frame: pd.DataFrame, reading: Reading, products: Products) -> Reading:
    """Beside `income`, a lone `income_car` is the person's. Beside `price.a` and `price.b`, `price` is in the way."""
    plain = {folded(name): name for name in frame.columns if name not in reading.columns and name != products.column}
    for attribute, owners in reading.attributes.items():
        if (name := plain.get(folded(attribute))) is None:
            continue
        if len(owners) == 1 < len(products.names):
            reading = reading.without(attribute)
        elif name != attribute:
            continue
        elif _repeats_the_chosen(frame, name, owners, products):
            reading = reading._replace(repeats=(*reading.repeats, name))
        else:
            raise DataError(
                f"Column '{name}' has the name of the product attribute in {listing(owners.values(), 2)}. Rename it."
            )
    return reading


def _repeats_the_chosen(frame: pd.DataFrame, name: str, owners: dict[str, str], products: Products) -> bool:
    if products.chosen is None:
        return False
    picks = {column: products.chosen == products.names.index(product) for product, column in owners.items()}
    return all((frame[name][rows] == frame[column][rows]).all() for column, rows in picks.items())
