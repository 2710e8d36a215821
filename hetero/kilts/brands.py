"""Brands across the renaming of 2021, and their firms."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from hetero.errors import listing, setting
from hetero.files.columns import complete, require_columns, require_unique
from hetero.kilts.folder import FIRST_NEW_YEAR

_DEFAULT_FIRMS = {"": "no brand", "MASKED": "CTL BR"}  # private labels have one name until 2020, and another after
_MOST_OF_THE_UPCS = 0.8
_MOST_SHOWN = 10

BrandFirms: TypeAlias = Mapping[str, Any] | pd.DataFrame


class Brands(NamedTuple):
    """Which brand names continue which, as the UPCs that bore them show."""

    links: dict[str, str]  # each later name, with the first name of its brand
    doubtful: list[tuple[str, str, int]]  # an earlier brand, a later one, and the number of UPCs that bore both

    @classmethod
    def linked(cls, lines: pd.DataFrame) -> "Brands":
        """A name continues another if it is new, the other has ended, and most UPCs that it took over had that one."""
        named = (
            lines.loc[lines["is_listed"], ["year", "upc", "version", "brand"]].drop_duplicates().astype({"brand": str})
        )
        named = named[~named["brand"].isin(_DEFAULT_FIRMS)].sort_values(["year", "version"], kind="stable")
        links = dict[str, str]()
        doubtful = []
        for year, now in named[named["year"] >= FIRST_NEW_YEAR].groupby("year"):
            before = named[named["year"] < year]
            latest = before.drop_duplicates("upc", keep="last")
            pairs = latest.merge(now, on="upc").groupby(["brand_x", "brand_y"]).size()
            shares = pairs / pairs.groupby(level=1).transform("sum")
            known = set(before["brand"])
            current = set(now["brand"])
            for (old, new), count in pairs.items():
                first = links.get(old, old)
                if shares[old, new] >= _MOST_OF_THE_UPCS and new not in known and old not in current:
                    links[new] = first
                elif first != links.get(new, new):
                    doubtful.append((first, new, count))
        doubtful = [(old, links.get(new, new), count) for old, new, count in doubtful]
        return cls(links, [(old, new, count) for old, new, count in doubtful if old != new])

    def first_names(self, names: pd.Series) -> pd.Series:
        return names.map(lambda name: self.links.get(name, name))

    def of_products(
        self, names: pd.Series, brand_firms: BrandFirms | None
    ) -> tuple[pd.Series, pd.Series, list[str], list[str]]:
        """From their names in the files: their brands and firms, notes, and doubts."""
        brands = self.first_names(names)
        doubts = []
        firms = brands.replace(_DEFAULT_FIRMS)
        stated = pd.Series(None, names.index, dtype=object)
        if brand_firms is not None:
            # Any of a brand's names serves, but a product's own comes first.
            by_later_name = firms_of(pd.Series(list(self.links), list(self.links.values()), dtype=str), brand_firms)
            stated = firms_of(names, brand_firms).astype(object)
            for other in (firms_of(brands, brand_firms), brands.map(by_later_name.dropna().to_dict())):
                stated = stated.where(stated.notna(), other)
            if stated.isna().any():
                doubts.append(f"brand_firms lacks {listing(brands[stated.isna()].unique())}, so each is its own firm.")
            firms = stated.where(stated.notna(), firms).astype(str)
        sold = set(brands)
        unsettled = set(brands[stated.isna()])
        open_pairs = [
            f"'{old}' to '{new}' ({count})"
            for old, new, count in self.doubtful
            if {old, new} <= sold and {old, new} & unsettled
        ]
        if open_pairs:
            doubts.append(
                f"Some UPCs moved between brands that cannot be taken for one: {_some(open_pairs)}. These count as "
                f"rival firms. Give each its firm in {setting('brand_firms')}."
            )
        renamed = [f"'{new}' is '{old}'" for new, old in self.links.items() if old in sold]
        note = f"Renamed brands are linked by their UPCs, and keep their first name: {_some(renamed)}."
        return brands, firms, [note] if renamed else [], doubts


def _some(cases: list[str]) -> str:
    shown = ", ".join(cases[:_MOST_SHOWN])
    more = len(cases) - _MOST_SHOWN
    return f"{shown}, and {more} more in the audit" if more > 0 else shown


def firms_of(brands: pd.Series, brand_firms: BrandFirms) -> pd.Series:
    """Missing for a brand that the table lacks. Brands are matched apart from case."""
    table = (
        pd.DataFrame(brand_firms.items(), columns=["brand", "firm"])
        if isinstance(brand_firms, Mapping)
        else brand_firms
    )
    require_columns(table, "brand_firms", "brand", "firm")
    table = table.assign(brand=complete(table["brand"]).astype(str).str.strip().str.upper())
    table = table[["brand", "firm"]].drop_duplicates()
    require_unique(table, "brand_firms", ["brand"])
    return brands.str.upper().map(complete(table["firm"]).astype(str).set_axis(table["brand"]))
