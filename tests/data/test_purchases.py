import pandas as pd
import pytest

import hetero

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
