"""A tabulation that a holder of the data can repeat, to check the reader."""

import pandas as pd

from hetero.kilts.brands import Brands

_QUANTILES = {"price_q10": 0.1, "price_median": 0.5, "price_q90": 0.9}


def audit(lines: pd.DataFrame, brands: Brands) -> pd.DataFrame:
    """The area's usable lines, unweighted, by panel year and by the brand's name in that year's files."""
    local = lines.loc[lines["in_area"], ["year", "brand", "consumer", "packages", "quantity", "paid", "spend", "free"]]
    local["price"] = (local["spend"] / local["quantity"]).where(local["free"] == 0)
    local["free"] = local["free"] > 0
    by_brand = _tabulated(local, ["year", "brand"]).astype({"brand": str}).sort_values("spend", ascending=False)
    first_names = brands.first_names(by_brand["brand"])
    by_brand["linked_to"] = first_names.where(first_names != by_brand["brand"], "")
    by_brand["may_continue"] = [
        "; ".join(old for old, new, _ in brands.doubtful if new == name) for name in first_names
    ]
    totals = _tabulated(local, ["year"]).assign(brand="(all)", linked_to="", may_continue="")
    table = pd.concat([totals, by_brand]).astype({"year": int}).sort_values("year", kind="stable")
    return table[list(by_brand)].reset_index(drop=True)


def _tabulated(lines: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    groups = lines.groupby(keys, observed=True)
    table = groups.agg(
        households=("consumer", "nunique"),
        lines=("consumer", "size"),
        free_lines=("free", "sum"),
        packages=("packages", "sum"),
        units=("quantity", "sum"),
        before_coupons=("paid", "sum"),
        spend=("spend", "sum"),
    )
    prices = {name: groups["price"].quantile(share).round(4) for name, share in _QUANTILES.items()}
    return table.round(2).assign(**prices).reset_index()
