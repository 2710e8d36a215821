import pandas as pd
import pytest

import hetero
from hetero.data.observed_shares import without_leaking_shares
from tests.helpers import expecting

# 6 January 2024 is a Saturday.
PURCHASES = pd.DataFrame(
    [
        ("ann", "2024-01-05", "cola", 2, 3.0),
        ("ann", "2024-01-06", "lime", 1, 1.0),
        ("ann", "2024-01-07", "cola", 1, 1.2),
        ("bob", "2024-01-02", "cola", 1, 3.0),
        ("bob", "2024-01-03", "cola", 1, 2.0),
        ("bob", "2024-01-09", "lime", 0, 0.0),
        ("cat", "2024-01-09", "lime", 5, 9.0),
        ("dan", "2024-01-09", "lime", 1, 1.0),
    ],
    columns=["consumer", "date", "product", "quantity", "spend"],
)
PRODUCTS = pd.DataFrame({"product": ["cola", "lime"], "sugar": [1, 0]})
CONSUMERS = pd.DataFrame({"consumer": ["ann", "bob", "cat"], "income": [1, 2, 3]})


def test_weekly_markets_worked_out_on_paper():
    with pytest.warns(hetero.DataWarning, match="left out"):
        panel = hetero.Panel.from_purchases(PURCHASES, PRODUCTS, CONSUMERS, min_records=2)
    offers = panel.products
    assert offers["market"].dt.day.tolist() == [6, 6, 13]
    assert offers[["product", "price", "sugar"]].to_numpy().tolist() == [
        ["cola", 2, 1],
        ["lime", 1, 0],
        ["cola", 1.2, 1],
    ]
    choices = panel.choices
    assert choices.groupby(["consumer", choices["market"].dt.day, "product"])["count"].sum().to_dict() == {
        ("ann", 6, "cola"): 2,
        ("ann", 6, "lime"): 1,
        ("ann", 13, "cola"): 1,
        ("ann", 13, "no purchase"): 2,
        ("bob", 6, "cola"): 2,
        ("bob", 13, "no purchase"): 2,
    }
    assert panel.sample_flow["dropped"].tolist() == [0, 1, 1, 1]
    assert panel.sample_flow["records"].tolist() == [8, 7, 6, 5]


@pytest.mark.parametrize(
    ("purchases", "message"),
    [
        (PURCHASES.replace("2024-01-03", "03/01/2024"), "'03/01/2024' in row 4"),
        (PURCHASES.replace("lime", "kiwi"), "product 'kiwi' in row 1"),
        (PURCHASES, "fewer than 10 records"),
    ],
)
def test_faults(purchases, message):
    with pytest.raises(hetero.DataError, match=message):
        hetero.Panel.from_purchases(purchases, PRODUCTS)


def test_the_embedded_panel_has_a_downward_sloping_demand():
    panel = hetero.datasets.soft_drinks()
    assert panel.n_markets == 52
    assert hetero.Logit().fit(hetero.datasets.soft_drinks_model(), panel).coefficients.loc["price", "upper"] < 0


def build(purchases=PURCHASES, products=PRODUCTS, **options):
    with expecting("has no trip", "Purchase records left out"):
        return hetero.Panel.from_purchases(purchases, products, min_records=1, **options)


def test_only_weeks_with_a_trip_or_a_purchase_count():
    trips = pd.DataFrame({"consumer": ["cat", "eve"], "date": ["2024-01-01", "2024-01-08"]})
    choices = build(trips=trips).choices
    weeks = choices.groupby("consumer")["market"].agg(lambda own: sorted(set(own.dt.day))).to_dict()
    assert weeks == {"ann": [6, 13], "bob": [6], "cat": [6, 13], "dan": [13]}


def test_a_sample_keeps_everyones_prices_and_shares_but_not_for_scoring():
    whole, sampled = build(), build(sample=2, seed=1)
    assert sampled.n_consumers == 2
    assert sampled.products["price"].equals(whole.products["price"])
    assert sampled.products["share"].tolist() == pytest.approx([4 / 11, 1 / 11, 1 / 11, 6 / 11])
    assert "share" not in without_leaking_shares(sampled._tables).products


def test_rare_products_are_pooled_by_firm_with_their_prices_elsewhere():
    products = pd.DataFrame(
        {"product": [1, 2, 3, 4], "firm": list("AAAB"), "size": [1.0, 2, 5, 1], "name": list("wxyz")}
    )
    rows = [(1, 1, 1.0)] * 3 + [(2, 3, 6.0), (3, 1, 4.0), (4, 1, 1.5)]
    purchases = pd.DataFrame(rows, columns=["product", "quantity", "spend"]).assign(consumer="ann", date="2024-01-05")
    elsewhere = purchases.assign(product=[2, 3, 3, 9, 9, 9], quantity=1)
    offers = build(purchases, products, pool_below=2, elsewhere=elsewhere).products.set_index("product")
    assert offers[["price", "size", "name"]].to_dict("index") == {
        "1": {"price": 1.0, "size": 1.0, "name": "w"},
        "4": {"price": 1.5, "size": 1.0, "name": "z"},
        "other A": {"price": 2.5, "size": 2.75, "name": "mixed"},
    }
    assert offers["hausman"].dropna().to_dict() == {"other A": 1.0}
