"""Purchases counted as decisions, and markets by store."""

import numpy as np
import pandas as pd
import pytest

import hetero

PURCHASES = pd.DataFrame(
    [
        ("ann", "2024-01-01", 1, "a", 2, 4.0),
        ("ann", "2024-01-01", 1, "a", 1, 2.0),  # a second line of the same decision
        ("ann", "2024-01-01", 1, "b", 1, 6.0),
        ("ann", "2024-01-03", 1, "a", 4, 8.0),
        ("bob", "2024-01-02", 2, "a", 1, 3.0),
        ("bob", "2024-01-09", 1, "b", 2, 9.0),
    ],
    columns=["consumer", "date", "shop", "product", "quantity", "spend"],
)
IDLE = pd.DataFrame(
    [("ann", "2024-01-04", 2), ("ann", "2024-01-10", 1), ("ann", "2024-01-11", 1)], columns=["consumer", "date", "shop"]
)
TRIPS = pd.concat([PURCHASES[list(IDLE)], IDLE], ignore_index=True)
PRODUCTS = pd.DataFrame({"product": ["a", "b"], "pack_size": [1, 6]})


def build(purchases=PURCHASES, products=PRODUCTS, **options):
    return hetero.Panel.from_purchases(purchases, products, **{"min_records": 1, "count": "decisions"} | options)


def rows(panel):
    return list(panel.choices.astype({"market": str}).itertuples(index=False, name=None))


def test_a_product_bought_on_a_trip_is_one_choice_and_a_trip_without_any_is_a_no_purchase():
    panel = build(trips=TRIPS, store="shop")
    assert rows(panel) == [
        ("ann", "2024-01-06 at 1", "a", 2, 3.5),
        ("ann", "2024-01-06 at 1", "b", 1, 1),
        ("ann", "2024-01-06 at 2", "no purchase", 1, 0),
        ("ann", "2024-01-13 at 1", "no purchase", 2, 0),
        ("bob", "2024-01-06 at 2", "a", 1, 1),
        ("bob", "2024-01-13 at 1", "b", 1, 2),
    ]
    assert panel.products["price"].tolist() == [2.0, 1.0, 3.0, 0.75]
    assert panel.products["store"].tolist() == ["1", "1", "2", "1"]
    np.testing.assert_allclose(panel._tables.consumer_units(), [8 / 3, 1.5])


@pytest.mark.parametrize("options", [{}, {"store": "shop"}, {"pool_below": 9}])
def test_price_times_volume_is_what_was_spent(options):
    tables = build(**options)._tables
    bought = tables.records.take(tables.records.row >= 0)
    value = (tables.products["price"].to_numpy() * tables.pack_sizes())[bought.row]
    spent = (bought.times * bought.units * value).sum()
    # A pool has one pack size, so there it is the volume that adds up.
    if "pool_below" in options:
        assert (bought.times * bought.units * tables.pack_sizes()[bought.row]).sum() == pytest.approx(26)
    else:
        assert spent == pytest.approx(PURCHASES["spend"].sum())


def test_units_survive_splitting_saving_and_the_three_tables(tmp_path):
    panel = build(trips=TRIPS, store="shop")
    assert sorted(row for part in panel.split(0.5) for row in rows(part)) == sorted(rows(panel))
    panel.save(tmp_path / "panel.zip")
    rebuilt = hetero.Panel.from_markets(panel.products, panel.choices, outside=panel.outside)
    for copy in (hetero.load(tmp_path / "panel.zip"), rebuilt):
        assert rows(copy) == rows(panel)
        assert copy._tables.pack_sizes().tolist() == [1, 6, 1, 6]


def test_counting_units_takes_no_notice_of_pack_sizes():
    tables = build(count="units")._tables
    assert tables.records.units is None
    assert tables.products["price"].tolist() == [17 / 8, 6.0, 4.5]
    assert set(tables.pack_sizes()) == set(tables.consumer_units()) == {1}
