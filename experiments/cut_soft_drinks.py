"""Cuts the embedded soft-drink extract from 84.51°'s Complete Journey data."""

from pathlib import Path

import complete_journey

TARGET = Path(__file__).parents[1] / "hetero" / "data" / "soft_drinks"
PRODUCT_TYPE = "SFT DRNK 2 LITER BTL CARB INCL"
LEAST_RECORDS = 10


def main():
    everyone, products, consumers = complete_journey.read([PRODUCT_TYPE])
    everyone["market"] = everyone["date"].dt.to_period("W-SUN").dt.end_time.dt.normalize()
    records = everyone[everyone["consumer"].isin(consumers["consumer"])]
    records = records[records.groupby("consumer")["market"].transform("size") >= LEAST_RECORDS]
    records = records[records.groupby("product")["market"].transform("nunique") >= records["market"].nunique() / 2]

    others = everyone[~everyone["consumer"].isin(records["consumer"])]
    paid = others.groupby(["market", "product"], as_index=False)[["spend", "quantity"]].sum()
    paid = paid.merge(records[["market", "product"]].drop_duplicates())
    tables = {
        "purchases": records.drop(columns="market"),
        "other_prices": paid[["market", "product"]].assign(other_price=(paid["spend"] / paid["quantity"]).round(4)),
        "products": products.loc[products["product"].isin(records["product"]), ["product", "firm", "store_brand"]],
        "consumers": consumers[consumers["consumer"].isin(records["consumer"])],
    }
    TARGET.mkdir(exist_ok=True)
    for name, table in tables.items():
        table.sort_values(list(table.columns)).to_csv(TARGET / f"{name}.csv", index=False, lineterminator="\n")
        print(f"{name}: {len(table):,} rows")


if __name__ == "__main__":
    main()
