"""Tables with one row per occasion and columns such as `price.heinz`."""

import numpy as np
import pandas as pd

from hetero.data.columns import complete, require_columns, require_unique, where
from hetero.data.long import long_tables
from hetero.data.tables import Tables
from hetero.errors import DataError, listing

_ROW_ORDER = "occasion in row order"


def wide_tables(
    frame: pd.DataFrame,
    consumer: str,
    choice: str,
    sep: str,
    occasion: str | None,
    available: str | None,
    weight: str | None,
    outside: object | None,
) -> Tables:
    require_columns(frame, "choice", consumer, choice, occasion, weight)
    if occasion is not None:
        require_unique(frame, "choice", [consumer, occasion])
    chosen = complete(frame[choice]).astype(object).map(_as_text)
    bought = set(chosen) - ({_as_text(outside)} if outside is not None else set())
    candidates = [name for name in frame.columns if name not in (consumer, choice, occasion, weight)]
    columns = _attribute_columns(candidates, bought, sep)
    products = sorted({product for _, product in columns.values()})

    unknown = chosen.isin(bought - set(products)).to_numpy()
    if unknown.any():
        label = chosen[unknown].iloc[0]
        raise DataError(
            f"Column '{choice}' holds '{label}' in {where(chosen, unknown)}, but no column ends in '{sep}{label}'. "
            f"Check sep; if it means no purchase, set outside='{label}'."
        )
    if not products:
        raise DataError(f"Column '{choice}' holds no purchase at all, so there is nothing to estimate.")
    if outside is not None and _as_text(outside) in products:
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


def _as_text(label: object) -> str:
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def _attribute_columns(names: list[str], bought: set[str], sep: str) -> dict[str, tuple[str, str]]:
    """Column name to (attribute, product). Either part may contain `sep`, so chosen labels anchor the split."""
    columns = {}
    longest_first = sorted(bought, key=len, reverse=True)
    for name in names:
        product = next((label for label in longest_first if str(name)[1:].endswith(sep + label)), None)
        if product is not None:
            columns[name] = (name.removesuffix(sep + product), product)
    # Products that nobody chose show only as further endings of the attributes just found.
    attributes = sorted({attribute for attribute, _ in columns.values()}, key=len, reverse=True)
    for name in names:
        attribute = next((stem for stem in attributes if str(name)[:-1].startswith(stem + sep)), None)
        if name not in columns and attribute is not None:
            columns[name] = (attribute, name.removeprefix(attribute + sep))
    return columns
