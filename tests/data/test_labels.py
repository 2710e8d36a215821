"""Columns and ids mean the same in every table, however each table happens to spell them."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hetero
from hetero.files.columns import positions_in
from tests import helpers

OFFERS, CHOICES, PEOPLE = helpers.market_tables(consumers=30, markets=6, tidy=True)


def panel(offers=OFFERS, choices=CHOICES, people=PEOPLE, outside="none"):
    return hetero.Panel.from_markets(offers, choices, people, outside=outside)


@pytest.mark.parametrize(
    ("labels", "ids", "expected"),
    [
        (["001", "010"], [10, 1, 2], [1, 0, -1]),
        ([1, 10], ["010", "001", "x"], [1, 0, -1]),
        (["007", "7"], [7], [1]),
        ([7], ["007", "7"], [-1, 0]),
        (["7"], ["007"], [-1]),
        ([1.1, 1.2], ["1.10", "1.2"], [0, 1]),
    ],
)
def test_ids_that_one_table_holds_as_numbers(labels, ids, expected):
    assert positions_in(pd.Index(labels), pd.Index(ids)).tolist() == expected


def test_a_number_that_may_be_either_of_two_ids():
    for tables in (([1.1], ["1.1", "1.10"]), (["1.1", "1.10"], [1.1])):
        with pytest.raises(hetero.DataError, match="'1.1', '1.10'.*may be either"):
            positions_in(*map(pd.Index, tables))


def test_an_outside_good_that_was_read_as_missing():
    def numbered(table):
        return table.assign(product=pd.to_numeric(table["product"].str[1:], errors="coerce"))

    with pytest.warns(hetero.DataWarning, match="counts as the outside good 'None'"):
        other = panel(numbered(OFFERS), numbered(CHOICES), outside="None")
    first, second = (hetero.Logit().fit(helpers.MODEL, own).log_likelihood for own in (panel(), other))
    assert first == pytest.approx(second)


@pytest.mark.parametrize("levels", [["no", "maybe", "yes"], [1, 1.5, 2], ["1", "big", "huge"]], ids=str)
def test_a_category_stays_one_where_only_its_first_level_occurs(levels):
    people = PEOPLE.assign(kind=[levels[own % 3] for own in range(len(PEOPLE))])
    offers = OFFERS.assign(kind=[levels[own % 3] for own in OFFERS["market"].str[1:].astype(int)])
    term = "kind" if isinstance(levels[0], str) else "C(kind)"
    fit = hetero.Logit().fit(
        hetero.Model(f"size + price:{term}", demographics={"size": term}), panel(offers, people=people)
    )
    offers, people = (own[own["kind"] == levels[0]] for own in (offers, people))
    choices = CHOICES[CHOICES["consumer"].isin(people["consumer"]) & CHOICES["market"].isin(offers["market"])]
    part = fit.predict(panel(offers, choices, people))
    both = part.merge(fit.predict(fit._panel), on=["consumer", "market", "product"], validate="1:1")
    assert len(both) == len(part) > 0
    assert_allclose(both["probability_x"], both["probability_y"])


def test_prices_never_become_dummies():
    offers = OFFERS.assign(price=OFFERS["price"].round().map("{:.0f} Ft".format))
    with pytest.raises(hetero.DataError, match="price column 'price' holds labels such as '. Ft'"):
        hetero.Logit().fit(hetero.Model("price + size", price="price"), panel(offers))


def test_an_offset_that_hides_behind_the_intercept():
    with pytest.raises(hetero.ModelError, match="'price' varies by only.*Subtract that offset"):
        hetero.Logit().fit(hetero.Model("1 + price"), panel(OFFERS.assign(price=OFFERS["price"] + 1e6)))


@pytest.mark.parametrize(
    "names",
    [["Dec-23", "Jan-24", "Feb-24"], ["Q4 2023", "Q1 2024", "Q2 2024"], ["to 30/12/2023", "to 06/01/2024", "last"]],
    ids=str,
)
def test_periods_that_sort_out_of_time(names):
    frame = pd.DataFrame({"id": 1, "when": names, "price.a": [1.0, 2, 3], "price.b": 2.0, "bought": list("aba")})
    with pytest.warns(hetero.DataWarning, match="do not sort by time"):
        hetero.Panel.from_wide(frame, consumer="id", choice="bought", occasion="when").split()
    frame["when"] = pd.Categorical(names, names, ordered=True)
    later = hetero.Panel.from_wide(frame, consumer="id", choice="bought", occasion="when").split()[1]
    assert later.choices["market"].tolist() == names[-1:]


def test_columns_of_any_kind_are_saved():
    number = np.arange(len(PEOPLE))
    people = PEOPLE.assign(
        amount=[Decimal(int(own)) / 8 for own in number],
        clock=datetime.time(9, 30),
        bracket=pd.cut(PEOPLE["income"], 3),
        month=pd.Categorical(pd.period_range("2024-01", periods=len(number), freq="M")),
        wait=pd.Categorical(pd.to_timedelta(number, "D")),
        pets=[["cat"] * (own % 3) for own in number],
        notes=[{"age": int(own)} for own in number],
    )
    fit = hetero.Logit().fit(hetero.Model("price + size", demographics={"size": "bracket"}), panel(people=people))
    fit.save("fit.zip")
    other = hetero.load("fit.zip")
    assert_frame_equal(other._panel.consumers, fit._panel.consumers)
    assert other.score(other._panel) == fit.score(fit._panel)
    with pytest.raises(hetero.DataError, match="In column 'odd': Cannot store"):
        panel(people=PEOPLE.assign(odd=object())).save("panel.zip")
