"""Each consumer's last purchase, against a walk through their choices."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hetero
from hetero.data.states import from_first_purchases, with_states
from tests.helpers import market_panel
from tests.likelihood.rule_by_hand import main_purchase


def states_of(tables):
    """By consumer and market: the product bought last, or None."""
    tables = with_states(tables)
    products = [*tables.past["product"], None]
    ids = tables.labelled(tables.records)
    return {
        (row.consumer, row.market): products[last]
        for row, last in zip(ids.itertuples(), tables.records.last, strict=True)
    }


def by_hand(panel):
    states = {}
    for consumer, history in panel.choices.groupby("consumer"):
        last = None
        so_far = Counter()
        for market, records in history.groupby("market", sort=False):
            states[consumer, market] = last
            if len(bought := records[records["product"] != "none"]):
                last = main_purchase(bought, so_far)
    return states


def panel_of(*products, markets=None):
    """One consumer, with a tuple for an occasion that has several choices."""
    markets = list(range(len(products))) if markets is None else markets
    offers = pd.DataFrame([(market, product) for market in markets for product in "abc"], columns=["market", "product"])
    choices = [(1, market, product) for market, chosen in zip(markets, products, strict=True) for product in chosen]
    choices = pd.DataFrame(choices, columns=["consumer", "market", "product"])
    return hetero.Panel.from_markets(offers, choices, outside="-")


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.booleans())
def test_states_equal_a_walk_through_the_choices(seed, outside):
    panel = market_panel(outside, seed=seed, consumers=8)
    assert states_of(panel._tables) == by_hand(panel)


@pytest.mark.parametrize(
    ("history", "states"),
    [
        (["-", "b", "-", "a", "a"], [None, None, "b", "b", "a"]),
        (["abb-", "-"], [None, "b"]),
        (["c", "bc", "ab", "-"], [None, "c", "c", "b"]),
        (["cb", "-"], [None, "b"]),
    ],
)
def test_the_rules_for_no_purchase_and_for_several(history, states):
    assert list(states_of(panel_of(*history)._tables).values()) == states


def test_the_stores_of_a_week_are_one_period():
    markets = ["2024-01-06 at 1", "2024-01-13 at 1", "2024-01-13 at 2", "2024-01-20 at 1"]
    assert list(states_of(panel_of("a", "bb", "c", "-", markets=markets)._tables).values()) == [None, "a", "a", "b"]


def test_a_later_panel_remembers_and_a_fit_to_it_forgets(tmp_path):
    panel = panel_of("a", "b", "-", "-", "c", "-")
    later = panel.split(0.5)[1]
    later.save(tmp_path / "later.zip")
    assert list(states_of(hetero.load(tmp_path / "later.zip")._tables).values()) == ["b", "b", "c"]
    assert list(states_of(later.split(0.7)[1]._tables).values()) == ["b", "c"]
    assert list(states_of(from_first_purchases(later._tables)).values()) == [None, None, "c"]


def test_an_occasion_without_weight_still_sets_the_state():
    table = pd.DataFrame(
        {"id": 1, "t": np.repeat([1, 2, 3], 2), "product": list("ababab"), "w": np.repeat([1, 0, 1], 2)}
    )
    table["y"] = [1, 0, 0, 1, 1, 0]
    panel = hetero.Panel.from_long(table, consumer="id", occasion="t", choice="y", weight="w")
    assert list(states_of(panel._tables).values()) == [None, "a", "b"]
