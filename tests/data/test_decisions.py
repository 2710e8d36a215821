"""Purchases counted as decisions, and markets by store."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import hetero
from tests.helpers import expecting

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


@pytest.mark.parametrize("options", [{}, {"store": "shop"}])
def test_price_times_volume_is_what_was_spent(options):
    tables = build(**options)._tables
    bought = tables.records.take(tables.records.row >= 0)
    value = (tables.products["price"].to_numpy() * tables.pack_sizes())[bought.row]
    assert (bought.times * bought.units) @ value == pytest.approx(PURCHASES["spend"].sum())


def test_pooling_keeps_the_decisions_and_their_total_volume():
    tables = build(pool_below=9)._tables
    bought = tables.records.take(tables.records.row >= 0)
    assert bought.times.sum() == 5
    assert (bought.times * bought.units) @ tables.pack_sizes()[bought.row] == pytest.approx(26)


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


def test_a_saved_fit_and_its_simulations_keep_the_units(tmp_path):
    panel = build(trips=TRIPS)
    with expecting("."):  # of a fit to eight choices
        hetero.Logit().fit(hetero.Model("1 + price"), panel).save(tmp_path / "fit.zip")
    fit = hetero.load(tmp_path / "fit.zip")
    assert rows(fit._panel) == rows(panel)
    bought = hetero.simulate(fit, seed=0).panel.choices.query("product != 'no purchase'")
    assert dict(bought[["consumer", "units_per_choice"]].to_numpy()) == pytest.approx({"ann": 8 / 3, "bob": 1.5})


def test_without_trips_a_week_without_a_purchase_is_one_no_purchase_at_the_usual_store():
    panel = build(store="shop")
    assert [row for row in rows(panel) if row[2] == "no purchase"] == [("ann", "2024-01-13 at 1", "no purchase", 1, 0)]
    assert "No trips were given" in panel.notes[0]


def test_trips_match_whatever_the_types_of_their_ids_and_dates():
    typed = TRIPS.assign(shop=TRIPS["shop"].map("{:03d}".format), date=pd.to_datetime(TRIPS["date"] + " 17:30"))
    assert rows(build(trips=typed, store="shop")) == rows(build(trips=TRIPS, store="shop"))


def test_trips_to_an_empty_shelf_are_counted_in_a_note():
    panel = build(trips=pd.concat([TRIPS, IDLE.assign(shop=3)]), store="shop")
    assert rows(panel) == rows(build(trips=TRIPS, store="shop"))
    assert any(note.startswith("3 of the 6 no-purchases are left out") for note in panel.notes)


def test_a_purchase_with_no_trip_is_named_and_still_counts():
    with pytest.warns(hetero.DataWarning, match="1 of the 5 purchases have no trip.*'bob' on 2024-01-02 at store 2"):
        panel = build(trips=TRIPS.drop(index=4), store="shop")
    assert rows(panel) == rows(build(trips=TRIPS, store="shop"))


def test_partial_weeks_are_named():
    daily = pd.DataFrame({"date": pd.date_range("2024-01-04", "2024-01-15"), "consumer": 1, "product": "a"})
    daily = daily.assign(quantity=1, spend=1.0)
    assert build(daily, count=None).notes == (
        "The first week, ending 2024-01-06, is partial: the records cover 3 of its 7 days.",
        "The last week, ending 2024-01-20, is partial: the records cover 2 of its 7 days.",
    )
    assert build(daily[3:10], count=None).notes == ()


def test_mas_count_warns_of_many_purchases_of_several_units_unless_it_was_asked_for():
    many = pd.DataFrame({"consumer": range(300), "date": "2024-01-01", "product": "a", "spend": 3.0})
    with pytest.warns(hetero.DataWarning, match="50% of the purchases are of several units.*count='decisions'"):
        default = build(many.assign(quantity=[1, 3] * 150), count=None)
    assert rows(default) == rows(build(many.assign(quantity=[1, 3] * 150), count="units"))
    assert not build(many.assign(quantity=1), count=None)._tables.doubts


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": "decision"}, "count='decision' is not known.*decisions"),
        ({"count": None, "store": "shop"}, "Markets by store need count='decisions'"),
        ({"store": "store"}, "purchases table has no column 'store'"),
        ({"store": "shop", "trips": TRIPS.drop(columns="shop")}, "trips table has no column 'shop'"),
        ({"store": "shop", "purchases": PURCHASES.assign(shop=[1, None, 1, 1, 2, 1])}, "'shop' has no value in row 1"),
        ({"store": "shop", "products": PRODUCTS.assign(week=1)}, "'week' is computed"),
        ({"trips": IDLE}, "5 of the 5 purchases have no trip"),
        ({"products": PRODUCTS.assign(pack_size=[1, 0])}, "'pack_size' must be positive, and is not in row 1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((hetero.DataError, hetero.ModelError), match=message):
        build(**options)


@pytest.mark.parametrize("seed", range(5))
def test_random_records_are_counted_as_a_plain_loop_counts_them(seed):
    generator = np.random.default_rng(seed)
    days = pd.Timestamp("2024-01-07") + pd.to_timedelta(generator.integers(21, size=120), "D")
    trips = pd.DataFrame({"consumer": generator.integers(4, size=120), "date": days, "shop": np.arange(120) % 2})
    lines = trips[:70].sample(110, replace=True, random_state=seed)
    lines = lines.assign(product=generator.choice(["a", "b"], 110), quantity=generator.integers(1, 5, 110), spend=2.0)
    choices = build(lines, trips=trips, store="shop").choices

    expected = Counter()
    for consumer, day, shop in set(trips.itertuples(index=False)):
        basket = {line.product for line in lines.itertuples(index=False) if line[:3] == (consumer, day, shop)}
        for product in basket or ["no purchase"]:
            expected[consumer, f"{day + pd.offsets.Week(0, weekday=5):%Y-%m-%d} at {shop}", product] += 1
    assert choices.set_index(["consumer", "market", "product"])["count"].to_dict() == expected
    assert choices["count"] @ choices["units_per_choice"] == pytest.approx(lines["quantity"].sum())
