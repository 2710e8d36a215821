"""Decisions, stores and shelves, from the typed files."""

import pandas as pd
import pytest

import hetero
from tests.helpers import expecting
from tests.kilts.typed_files import NEW, OLD, ONE, PACK, TWO, read, write

# Household 12 also goes out twice in the second week, without buying. Only its first trip is to an identified store.
TRIPS = {
    "2019/Annual_Files/trips_2019.tsv": """
trip_code_uc|household_code|purchase_date|retailer_code|store_code_uc
3000000001|11|2018-12-30|1|0
3000000002|12|2019-01-05|2|77
3000000003|11|2019-01-06|1|0
3000000004|13|2019-01-02|1|0
3000000007|12|2019-01-07|1|0
3000000008|12|2019-01-08|3|0
"""
}


def test_decisions_count_packages_and_price_items():
    write(OLD | TRIPS)
    panel = read(count="decisions")
    assert panel.choices.drop(columns="market").to_numpy().tolist() == [
        [11, ONE, 1, 3],
        [11, TWO, 1, 2],
        [12, ONE, 1, 1],
        [12, PACK, 1, 1],
        [12, "no purchase", 2, 0],
    ]
    columns = ["product", "price", "size", "hausman"]
    pd.testing.assert_frame_equal(panel.products[columns], read().products[columns])
    assert panel.products["pack_size"].tolist() == [1, 12, 1]
    assert read(count="decisions", unit="package").products["price"].tolist() == pytest.approx([0.6, 4.8, 0.5])


@pytest.mark.parametrize(("column", "names"), [("retailer_code", "12"), ("store_code_uc", ("retailer 1", "77"))])
def test_markets_by_store(column, names):
    write(OLD | TRIPS)
    panel = read(count="decisions", store=column)
    prices = panel.products.set_index(["store", "product"])["price"].to_dict()
    first, second = names
    assert prices == pytest.approx({(first, ONE): 0.5, (second, ONE): 0.9, (second, PACK): 0.4, (first, TWO): 0.5})
    assert any(note.startswith("1 of the 2 no-purchases are left out") for note in panel.notes)


@pytest.mark.parametrize("count", ["units", "decisions"])
def test_a_shelf_table_has_prices_by_the_package(count):
    write(OLD | TRIPS)
    table = pd.DataFrame({"product": [ONE, TWO, PACK], "price": [0.6, 0.5, 6.0]})
    table = table.merge(pd.DataFrame({"date": ["2019-01-05", "2019-01-12"]}), how="cross")
    assert read(count=count, shelf=table).products["price"].tolist() == pytest.approx([0.6, 0.5, 0.5] * 2)


def test_a_carried_shelf_spans_both_layouts():
    write(OLD | TRIPS | NEW)
    with expecting("are guesses"):
        panel = read(count="decisions", shelf="carried")
    assert (panel.products["product"] == PACK).sum() == panel.n_markets == 3


def test_an_unknown_store_column_is_refused():
    write(OLD)
    with pytest.raises(hetero.ModelError, match="store='retailer' is not known.*retailer_code"):
        read(count="decisions", store="retailer")
    with pytest.raises(hetero.DataError, match="store_code_uc"):
        read(count="decisions", store="store_code_uc")
