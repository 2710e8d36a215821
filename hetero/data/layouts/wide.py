"""Tables with one row per occasion and columns such as `price.heinz`."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from hetero.data.layouts.long import long_tables
from hetero.data.tables import Tables
from hetero.errors import DataError, DataWarning, listing
from hetero.files.column_names import folded, with_names
from hetero.files.columns import as_text, complete, require_columns, require_unique, where, with_outside

_ROW_ORDER = "occasion in row order"


def wide_tables(
    frame: pd.DataFrame,
    consumer: str,
    choice: str,
    sep: str,
    alternatives: Iterable[object] | None,
    occasion: str | None,
    available: str | None,
    weight: str | None,
    outside: object | None,
) -> Tables:
    require_columns(frame, "choice", consumer, choice, occasion, weight)
    if occasion is not None:
        require_unique(frame, "choice", [consumer, occasion])
    if not isinstance(sep, str):
        raise DataError(f"sep must be text, such as '.' or '_', not {sep!r}.")
    chosen = complete(with_outside(frame[choice], outside)).astype(object).map(as_text)
    bought = set(chosen) - ({as_text(outside)} if outside is not None else set())
    listed = alternatives.split(",") if isinstance(alternatives, str) else alternatives
    listed = None if listed is None else {as_text(label).strip() for label in listed}
    frame = _spelt_alike(frame, bought | (listed or set()), sep, available, (consumer, choice, occasion, weight))
    names = [
        name for name in frame.columns if isinstance(name, str) and name not in (consumer, choice, occasion, weight)
    ]
    if listed is not None:
        offered = listed
    elif bought:
        offered = _infer_products(names, bought, sep)
    else:
        raise DataError(f"Column '{choice}' holds no purchase to tell the products by. List them in alternatives.")
    columns = _attribute_columns(names, offered, sep)
    products = sorted({product for _, product in columns.values()})

    unknown = chosen.isin(bought - set(products)).to_numpy()
    if unknown.any():
        label = chosen[unknown].iloc[0]
        fault = f"no column ends in '{sep}{label}'. Check sep" if label in offered else "alternatives lacks it. Add it"
        raise DataError(
            f"Column '{choice}' holds '{label}' in {where(chosen, unknown)}, but {fault}; "
            f"if it means no purchase, set outside='{label}'."
        )
    for label in offered - set(products):
        raise DataError(f"alternatives lists '{label}', but no column ends in '{sep}{label}'. Check it and sep.")
    if alternatives is None and offered != bought:
        warnings.warn(
            f"Nobody chose {listing(sorted(offered - bought))}, but column names make that a product on offer. "
            "List the products in alternatives to confirm or correct this.",
            DataWarning,
            stacklevel=3,
        )
    if outside is not None and as_text(outside) in products:
        raise DataError(f"The outside good '{outside}' has attribute columns. Remove them, or leave outside unset.")

    shared = frame.drop(columns=[*columns, choice])
    clashes = ({attribute for attribute, _ in columns.values()} | {"product"}) & set(shared.columns)
    if clashes:
        raise DataError(f"Column {listing(sorted(clashes))} has the name of a product attribute. Rename it.")
    if occasion is None:
        occasion = _ROW_ORDER
        shared[occasion] = np.arange(len(frame))
    numbered = pd.api.types.is_numeric_dtype(frame[choice]) and all(name.isdecimal() for name in products)
    pieces = []
    for product in products:
        piece = shared.assign(product=int(product) if numbered else product)
        for name, (attribute, owner) in columns.items():
            if owner == product:
                piece[attribute] = frame[name].array
        piece[" chosen"] = (chosen == product).to_numpy()
        pieces.append(piece)
    return long_tables(pd.concat(pieces), consumer, occasion, "product", " chosen", available, weight, outside)


def _spelt_alike(
    frame: pd.DataFrame, products: set[str], sep: str, available: str | None, others: tuple[str | None, ...]
) -> pd.DataFrame:
    """With each product's columns ending as the choices spell it, and each attribute spelt in one way."""
    stems, wanted = {folded(own): own for own in ("firm", available)}, []
    for name in (own for own in frame.columns if isinstance(own, str) and own not in others):
        endings = [label for label in products if name[1:].lower().endswith((sep + label).lower())]
        label = max(endings, key=lambda own: (len(own), name.endswith(own)), default=None)
        if label is not None:
            stem = name[: -len(sep + label)]
            wanted.append(f"{stems.setdefault(folded(stem), stem)}{sep}{label}")
    return with_names(frame, *wanted) if len(set(wanted)) == len(wanted) else frame


def _infer_products(names: list[str], bought: set[str], sep: str) -> set[str]:
    """The chosen products, and any further endings of the attributes that all of those have."""
    stems = [{name.removesuffix(sep + label) for name in names if name[1:].endswith(sep + label)} for label in bought]
    attributes = sorted(set.intersection(*stems), key=len, reverse=True)
    products = set(bought)
    for name in names:
        attribute = next((stem for stem in attributes if name[:-1].startswith(stem + sep)), None)
        if attribute is not None:
            products.add(name.removeprefix(attribute + sep))
    return products


def _attribute_columns(names: list[str], products: set[str], sep: str) -> dict[str, tuple[str, str]]:
    """Column name to (attribute, product). Either part may contain `sep`, so the longest product wins."""
    columns, longest_first = {}, sorted(products, key=len, reverse=True)
    for name in names:
        product = next((label for label in longest_first if name[1:].endswith(sep + label)), None)
        if product is not None:
            columns[name] = (name.removesuffix(sep + product), product)
    return columns
