import numpy as np
import pandas as pd
import pytest

import hetero
from tests import helpers

KEYS = {"consumer": "id", "occasion": "trip", "product": "brand", "choice": "chosen"}


@pytest.fixture
def frame():
    return pd.DataFrame(
        {
            "id": ["b", "b", "b", "b", "a", "a", "a"],
            "trip": ["t10", "t10", "t2", "t2", "t2", "t2", "t2"],
            "brand": ["x", "y", "x", "y", "x", "y", "z"],
            "chosen": [1, 0, 0, 1, 0, 0, 1],
            "price": [1.0, 2, 3, 4, 5, 6, 7],
            "income": [3, 3, 3, 3, 9, 9, 9],
            "stocked": 1,
        }
    )


def test_long_table_with_occasion_ids_that_restart(frame):
    panel = hetero.Panel.from_long(frame, **KEYS, weight="income")
    assert panel.choices.to_numpy().tolist() == [
        ["a", ("a", "t2"), "z", 1],
        ["b", ("b", "t2"), "y", 1],
        ["b", ("b", "t10"), "x", 1],
    ]
    assert panel.products["price"].tolist() == [5, 6, 7, 3, 4, 1, 2]
    assert panel.consumers[["consumer", "income", "weight"]].to_numpy().tolist() == [["a", 9, 9], ["b", 3, 3]]


def test_unavailable_rows_leave_the_choice_set(frame):
    frame.loc[4, ["stocked", "price"]] = [0, np.nan]
    assert hetero.Panel.from_long(frame, **KEYS, available="stocked").products["price"].tolist() == [6, 7, 3, 4, 1, 2]


def test_a_panel_does_not_follow_its_source(frame):
    panel = hetero.Panel.from_long(frame, **KEYS)
    frame.loc[:, "price"] = 0.0
    copy = panel.products
    copy.loc[:, "price"] = 0.0
    assert panel.products["price"].sum() == 28


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        ((0, "chosen"), 0, "Consumer 'b' on occasion 't10' has no chosen row, in row 0.*outside=True"),
        ((1, "chosen"), 1, "Consumer 'b' on occasion 't10' has several chosen rows"),
        ((1, "chosen"), 2, "'chosen' holds '2' in row 1"),
        ((6, "stocked"), 0, "chose 'z', which is marked unavailable, in row 6"),
        ((3, "id"), None, "'id' has no value in row 3"),
        ((1, "brand"), "x", "'b' on occasion 't10' lists brand 'x' again, in row 1"),
        ((1, "income"), 4, "'income' changes within an occasion in row 1"),
        ((0, "income"), -1, "'income' holds '-1' in row 0"),
    ],
)
def test_faults_in_a_long_table(frame, cell, value, message):
    frame.loc[cell] = value
    with pytest.raises(hetero.DataError, match=message):
        hetero.Panel.from_long(frame, **KEYS, available="stocked", weight="income")


def test_missing_column_and_empty_table(frame):
    with pytest.raises(hetero.DataError, match="no column 'chosen'. Did you mean 'chosn'"):
        hetero.Panel.from_long(frame.rename(columns={"chosen": "chosn"}), **KEYS)
    with pytest.raises(hetero.DataError, match="no rows"):
        hetero.Panel.from_long(frame[:0], **KEYS)


WIDE = pd.DataFrame(
    {
        "id": [1, 1],
        "hh.size": 2,
        "bought": ["coca.cola", "none"],
        "unit.price.coca.cola": [1.0, 2.0],
        "unit.price.unloved": [3.0, 4.0],
    }
)


def test_wide_names_that_contain_the_separator():
    with pytest.warns(hetero.DataWarning, match="Nobody chose 'unloved'"):
        panel = hetero.Panel.from_wide(WIDE, consumer="id", choice="bought", outside="none")
    assert panel.products[["product", "unit.price"]].to_numpy().tolist() == [
        ["coca.cola", 1],
        ["unloved", 3],
        ["coca.cola", 2],
        ["unloved", 4],
    ]
    assert panel.choices["product"].tolist() == ["coca.cola", "none"]
    assert panel.consumers["hh.size"].tolist() == [2]


def test_wide_choice_without_columns():
    with pytest.raises(hetero.DataError, match="holds 'none' in row 1.*outside='none'"):
        hetero.Panel.from_wide(WIDE, consumer="id", choice="bought")


def test_faults_in_market_tables():
    offers, choices, people = helpers.market_tables(tidy=True)
    for tables, message in [
        ((offers[1:], choices, people), "Product 'p0'.*is not available in market 'w0'"),
        ((offers, choices, people[1:]), "consumer 'h0'.*is not in the consumers table"),
        ((offers.query("market != 'w1'"), choices, people), "market 'w1'.*is not in the products table"),
        ((offers, choices.assign(count=-1), people), "'count' holds '-1'"),
        ((offers, choices, people.assign(weight=0)), "weight is zero"),
        ((pd.concat([offers, offers[:1]]), choices, people), "lists market 'w0', product 'p0' again"),
    ]:
        with pytest.raises(hetero.DataError, match=message):
            hetero.Panel.from_markets(*tables, outside="none")
    with pytest.raises(hetero.DataError, match="product 'none'.*outside"):
        hetero.Panel.from_markets(offers, choices)


def test_a_consumer_without_choices_is_reported():
    offers, choices, people = helpers.market_tables()
    with pytest.warns(hetero.DataWarning, match="1 of the consumers have no choices.*'h2'"):
        panel = hetero.Panel.from_markets(offers, choices.query("consumer != 'h2'"), people, outside="none")
    assert panel.n_consumers == 39


def test_ids_match_between_text_and_numbers():
    offers = pd.DataFrame({"market": 1, "product": [1, 2], "price": [1.0, 2.0]})
    choices = pd.DataFrame({"consumer": [7, 8], "market": "1", "product": ["2", "none"]})
    assert hetero.Panel.from_markets(offers, choices, outside="none").choices["product"].tolist() == [2, "none"]


def test_split_holds_out_each_consumers_last_markets():
    panel = helpers.market_panel(markets=12)
    earlier, later = (part.choices.assign(week=lambda t: t["market"].str[1:].astype(int)) for part in panel.split(0.25))
    assert earlier["count"].sum() + later["count"].sum() == panel.n_choices
    assert (earlier.groupby("consumer")["week"].max() < later.groupby("consumer")["week"].min()).all()
    visited = panel.choices.groupby("consumer")["market"].nunique()
    assert ((later.groupby("consumer")["market"].nunique() - 0.25 * visited).abs() <= 0.5).all()


def test_split_keeps_a_single_occasion_for_fitting(frame):
    earlier, later = hetero.Panel.from_long(frame, **KEYS).split(0.9)
    assert earlier.choices["product"].tolist() == ["z", "y"]
    assert later.choices["product"].tolist() == ["x"]
    assert later.products["price"].tolist() == [1, 2]


def test_wide_columns_that_only_look_like_products():
    frame = pd.DataFrame({"id": 1, "y": ["coke", "pepsi"], "p_coke": 1, "p_pepsi": 2, "p_diet_coke": 3, "p_mean": 2})
    with pytest.warns(hetero.DataWarning, match="Nobody chose 'diet_coke', 'mean'"):
        hetero.Panel.from_wide(frame, consumer="id", choice="y", sep="_")
    panel = hetero.Panel.from_wide(
        frame, consumer="id", choice="y", sep="_", alternatives=["coke", "diet_coke", "pepsi"]
    )
    assert panel.products["p"].tolist() == [1, 3, 2] * 2
    with pytest.raises(hetero.DataError, match="'pepsi' in row 1, but alternatives lacks it"):
        hetero.Panel.from_wide(frame, consumer="id", choice="y", sep="_", alternatives=["coke"])


def test_dates_that_do_not_sort_are_noticed(frame):
    panel = hetero.Panel.from_long(frame.replace({"t2": "2/12/2020", "t10": "1/1/2021"}), **KEYS)
    with pytest.warns(hetero.DataWarning, match="do not sort by time"):
        panel.split()
