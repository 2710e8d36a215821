"""Three scenarios like those of Ma (2021), section 2.4.3.4, chosen from a market's sales."""

from typing import Any

import pandas as pd

from hetero.data.observed_shares import own_shares
from hetero.data.tables import Tables
from hetero.files.columns import require_columns

_MERGING = 4
_SOLD = 2 / 7  # of the largest firm's sales


def standard_scenarios(tables: Tables, market: int, firm: str = "firm") -> dict[str, dict[str, Any]]:
    """`market` is a position. A scenario that its firms do not allow is left out."""
    rows = slice(*tables.market_starts[market : market + 2])
    offers = tables.products.iloc[rows]
    require_columns(offers, "products", firm)
    sales = offers["share"].to_numpy() if "share" in offers else own_shares(tables)[rows]
    table = pd.DataFrame({"firm": offers[firm].tolist(), "sales": sales}, offers["product"].tolist())
    table = table[table["sales"] > 0].sort_values("sales", ascending=False, kind="stable")
    firms = table.groupby("firm")["sales"].sum().sort_values(ascending=False, kind="stable").index.tolist()
    best = table.index[0]
    scenarios: dict[str, dict[str, Any]] = {f"New product like {best}": {"add_product": "new product", "like": best}}
    merging = firms[1 : 1 + _MERGING] if len(firms) > 2 else firms
    if len(merging) > 1:
        scenarios[f"Merger of {', '.join(map(str, merging))}"] = {"merge": merging}
    largest = table.loc[table["firm"] == firms[0], "sales"][::-1]
    if len(largest) > 1:
        count = 1 + int((largest.cumsum().iloc[:-1] / largest.sum() - _SOLD).abs().to_numpy().argmin())
        scenarios[f"Divestiture of {count} of the {len(largest)} products of {firms[0]}"] = {
            "divest": largest.index[:count].tolist()
        }
    return scenarios
