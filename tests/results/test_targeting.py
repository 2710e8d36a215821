"""Targeted discounts against brute force, and their score in a Monte Carlo run."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

import hetero
from hetero import ModelError
from tests import conjoint, helpers
from tests.helpers import expecting

DISCOUNTS = np.array([0.0, 0.1, 0.25, 0.4])
TERMS = ["price", "size", "tuna"]


def brute_force(offers, choices, types, posterior, product, margin):
    """Consumers x discounts: the gain per occasion."""
    gains = pd.DataFrame(0.0, posterior.index, DISCOUNTS)
    for (consumer, market), count in choices.groupby(["consumer", "market"])["count"].sum().items():
        shelf = offers[offers["market"] == market]
        is_promoted = (shelf["product"] == product).to_numpy()
        for discount in DISCOUNTS:
            values = shelf[TERMS].to_numpy() - discount * np.outer(is_promoted, [1, 0, 0])
            chances = softmax(np.pad(types[TERMS].to_numpy() @ values.T, ((0, 0), (0, 1))), axis=1)[:, :-1]
            gains.loc[consumer, discount] += (
                count * (margin - discount) * posterior.loc[consumer] @ chances @ is_promoted
            )
    return gains.sub(gains[0.0], axis=0).div(choices.groupby("consumer")["count"].sum(), axis=0)


@settings(max_examples=5)
@given(seed=st.integers(0, 1000), margin=st.floats(0.6, 2.0))
def test_discounts_equal_brute_force(seed, margin):
    offers, choices, people = helpers.market_tables(seed, consumers=9, markets=3)
    panel = hetero.Panel.from_markets(offers, choices, people, outside="none")
    types = pd.DataFrame({"price": [-0.4, -1.5, -3.0], "size": [0.5, -0.5, 1.0], "tuna": 0.4})
    fit = hetero.Fit.from_types(helpers.MODEL, panel, types)
    table = fit.target("p1", DISCOUNTS[:0:-1], margin, demographics="C(kids)")

    gains = brute_force(offers, choices, types, fit.posterior, "p1", margin).loc[table.index]
    people = people.set_index("consumer").loc[table.index]
    totals = gains.mul(people["weight"] * choices.groupby("consumer")["count"].sum(), axis=0).loc[table.index]
    expected = {
        "": gains.idxmax(axis=1),
        "blanket_": pd.Series(totals.sum().idxmax(), table.index),
        "demographic_": totals.groupby(people["kids"]).transform("sum").idxmax(axis=1),
    }
    for prefix, discounts in expected.items():
        assert_allclose(table[f"{prefix}discount"], discounts)
        assert_allclose(table[f"{prefix}gain"], [gains.at[pair] for pair in discounts.items()], atol=1e-12)
    assert "own forecast" in repr(table)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (hetero.Parametric(), {"random": "1 + price + size + tuna"}),
        (hetero.HierarchicalBayes(chains=2, draws=100), {"random": "price + tuna"}),
        (hetero.Parametric(), {"random": "tuna", "instruments": "cost_shifter"}),
        (hetero.Parametric(), {"random": "tuna", "instruments": "cost_shifter", "correction": "control"}),
        (hetero.Parametric(), {"random": "tuna", "nests": "1", "demographics": {"price": "income"}}),
        (hetero.Parametric(), {"random": "tuna", "utility": "1 + price + size + tuna + last(product)"}),
    ],
)
@expecting(".")
def test_gains_are_those_of_predicting_a_cheaper_panel(method, options):
    panel = helpers.endogenous(consumers=80, markets=20, occasions=1).panel
    fit = method.fit(hetero.Model(**{"utility": "1 + price + size + tuna", "price": "price"} | options), panel)
    products = panel.products

    def profit(discount):
        cheaper = helpers.rebuilt(
            panel, products.assign(price=products["price"] - discount * (products["product"] == 2))
        )
        return fit.predict(cheaper).query("product == 2").groupby("consumer")["probability"].mean() * (1.5 - discount)

    gains = pd.DataFrame({discount: profit(discount) - profit(0.0) for discount in DISCOUNTS})
    table = fit.target(2, DISCOUNTS, 1.5)
    assert_allclose(table["gain"], gains.max(axis=1), atol=1e-10)
    assert table["discount"].max() > 0


def test_a_decision_counts_with_its_packs():
    offers, choices, people = helpers.market_tables(consumers=25)
    packs = 1 + choices["consumer"].str[1:].astype(int) % 3
    tables = []
    for counted in (choices, choices.assign(units_per_choice=packs)):
        panel = hetero.Panel.from_markets(offers, counted, people, outside="none")
        tables.append(hetero.Logit().fit(hetero.Model("price + size", price="price"), panel).target("p1", 0.2, 3.0))
    assert_allclose(tables[1]["gain"], tables[0]["gain"] * packs.groupby(choices["consumer"]).first()[tables[0].index])
    assert tables[0]["gain"].min() > 0


def test_a_conjoints_discount_is_for_a_level():
    fit = conjoint.classes()
    with pytest.raises(ModelError, match="places on a screen"):
        fit.target(1, [0.5], 2.0)
    frame = conjoint.tasks()
    is_acme = frame["brand"] == "Acme"
    sold = []
    for discount in (0.0, 0.5):
        predicted = fit.predict(conjoint.panel_of(frame.assign(price=frame["price"] - discount * is_acme)))
        keyed = frame[is_acme].assign(market=list(zip(frame["id"][is_acme], frame["task"][is_acme], strict=True)))
        both = keyed.astype({"alt": object}).merge(predicted, left_on=["market", "alt"], right_on=["market", "product"])
        sold.append(both.groupby("id")["probability"].sum() / 8)
    gains = fit.target({"brand": "Acme"}, [0.5], 2.0)["gain"]
    assert_allclose(gains, (1.5 * sold[1] - 2 * sold[0]).clip(lower=0)[gains.index], atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"brand": "Acne"}, [0.5], 2.0), "Did you mean 'Acme'"),
        (({"maker": "Acme"}, [0.5], 2.0), "one of the columns"),
        (({"brand": "Acme"}, [10, 20], 2.0), "not in percent"),
        (({"brand": "Acme"}, [1.5], 2.0), "exceeds the lowest price"),
        (({"brand": "Acme"}, [-0.5], 2.0), "above zero"),
        (({"brand": "Acme"}, [], 2.0), "above zero"),
        (({"brand": "Acme"}, [0.5], 0), "margin is the money"),
    ],
)
def test_faults_are_named(arguments, message):
    with pytest.raises(ModelError, match=message):
        conjoint.classes().target(*arguments)


class Knowing:
    """An outside method that predicts from the true types and their shares."""

    types = pd.DataFrame({"x1": [-2.0, 2.0], "x2": [0.0, 1.0], "price": -2.0})

    def fit(self, model, panel):
        return hetero.Fit.from_types(model, panel, self.types)


def test_a_run_scores_discounts_under_the_true_tastes():
    design = {"consumers": 60, "markets": 8, "tastes": [{"mean": [-2, 0]}, {"mean": [2, 1]}]}
    result = hetero.montecarlo(1, {"logit": "logit", "knowing": Knowing()}, replications=2, workers=1, **design)
    assert result.discounts.loc[["knowing", "oracle"], "share"].tolist() == pytest.approx([1, 1])
    assert result.discounts.loc["logit", "share"] < 0.3

    row = result.replications.query("method == 'oracle'").iloc[0]
    simulation = hetero.simulate(1, seed=int(row["seed"]), **design)
    products = simulation.panel.products.query("market > 3")
    product = simulation.panel.choices.query("product != 0").groupby("product")["count"].sum().idxmax()

    def sales(tastes, discount):
        is_promoted = products["product"].to_numpy() == product
        values = products[["x1", "x2", "price"]].to_numpy() - discount * np.outer(is_promoted, [0, 0, 1])
        utilities = (tastes.to_numpy() @ values.T).reshape(len(tastes), 5, -1)
        return softmax(np.pad(utilities, ((0, 0), (0, 0), (0, 1))), axis=2)[:, :, product - 1].mean(axis=1)

    sold = sales(simulation.tastes, 0.0).sum()
    margin = sold * 1e-6 / (sales(simulation.tastes, 1e-6).sum() - sold)

    def profits(tastes):
        return np.column_stack([sales(tastes, share * margin) * (1 - share) * margin for share in np.arange(5) / 10])

    posterior = Knowing().fit(simulation.model, simulation.panel).posterior.to_numpy()
    truly = profits(simulation.tastes)
    earned = truly[np.arange(60), (posterior @ profits(Knowing.types)).argmax(axis=1)] - truly[:, 0]
    assert row["discount_gain"] == pytest.approx(earned.mean(), rel=1e-3)
