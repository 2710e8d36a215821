"""Rare products merged into composite ones."""

from collections.abc import Sequence

import pandas as pd

from hetero.data.layouts.sample_flow import Remarks
from hetero.files.columns import as_list, as_text, require_columns


def pool_rare(
    records: pd.DataFrame, products: pd.DataFrame, below: int, by: str | Sequence[str] | None, remarks: Remarks
) -> tuple[pd.Series, pd.DataFrame, tuple[str, ...]]:
    """Each product's new id, the new products table, and the columns in which some pool's members differ.

    `products` is indexed by id. A pool's numeric attributes are its members' means by units sold. Others are kept where
    its members agree.
    """
    by = [] if by is None else as_list(by)
    if "firm" in products:  # a pool has one owner
        by = ["firm", *by]
    by = list(dict.fromkeys(by))
    products = products.astype(dict.fromkeys(products.select_dtypes(bool), int))
    require_columns(products.reset_index(), "products", *by)
    sold = records.groupby("product")["count"].agg(["size", "sum"])
    rare = products.loc[sold.index[sold["size"] < below]]
    names = pd.Series(
        [" ".join(["other", *map(as_text, values)]) for values in rare[by].to_numpy().tolist()], rare.index
    )
    names = names[names.duplicated(keep=False)]  # a pool of one would only lose its name
    if names.empty:
        return pd.Series(products.index, products.index), products, ()
    ids = pd.Series(products.index.map(as_text), products.index)
    taken = set(ids)
    ids[names.index] = [f"{name} (pooled)" if name in taken else name for name in names]

    def combined(column: pd.Series) -> object:
        if column.nunique(dropna=False) == 1:
            return column.iloc[0]
        if pd.api.types.is_numeric_dtype(column):
            return (column * sold["sum"][column.index]).sum(skipna=False) / sold["sum"][column.index].sum()
        return "mixed"

    members = products.loc[names.index].groupby(ids[names.index])
    pools = pd.DataFrame.from_dict(
        {name: {key: combined(pool[key]) for key in pool} for name, pool in members}, "index"
    )
    others = products.drop(names.index).set_axis(ids.drop(names.index))
    pooled = pd.concat([others, pools.reindex(list(members.groups))]).rename_axis("product")
    remarks.notes.append(f"{len(names)} products with under {below} records are pooled into {len(members)}.")
    return ids, pooled, tuple(str(name) for name in products if members[name].nunique(dropna=False).max() > 1)
