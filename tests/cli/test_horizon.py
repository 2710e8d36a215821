"""The horizon of a model with habit, in comparisons and on the command line."""

import json

import pytest
from numpy.testing import assert_allclose

import hetero
from tests.markets.habit_by_hand import SHELF, panel_of, tables

UTILITY = "1 + price + size + last(product)"
MODEL = hetero.Model(UTILITY, price="price")
MERGER = {"merger": {"merge": ["A", "B"]}}


@pytest.fixture(scope="module")
def panel():
    return panel_of(*tables(consumers=100, markets=6))


@pytest.mark.slow
def test_the_commands_say_the_horizon_and_use_it(run, panel):
    fit = hetero.Logit().fit(MODEL, panel)
    fit.save("fit.zip")
    table = SHELF.assign(price=1.5)
    table.to_csv("shelf.csv", index=False)
    record = json.loads(run("shares", "shelf.csv", "--fit", "fit.zip", "--horizon", "long", "--json")[1])
    assert record["horizon"] == "long"
    assert_allclose([row["share"] for row in record["shares"]], fit.shares(table, horizon="long"))

    merger = ("counterfactual", "--fit", "fit.zip", "--merge", "A,B", "--market", 2)
    assert "in the short run" in (text := run(*merger)[1]) and "--horizon long" in text
    text = run(*merger, "--horizon", "long")[1]
    assert "in the long run" in text and "Markov" in text
    assert f"{fit.market(2, horizon='long').merge(['A', 'B']).surplus_change_percent:.2f}" in text
    code, _, error = run(*merger, "--horizon", "medium")
    assert code and "--horizon long" in error

    offers, choices, people = tables(consumers=100, markets=6)
    for name, frame in {"offers": offers, "choices": choices, "people": people}.items():
        frame.to_csv(f"{name}.csv", index=False)
    data = ("choices.csv", "--layout", "markets", "--products", "offers.csv", "--consumers", "people.csv")
    options = ("--outside-label", "none", "--utility", UTILITY, "--elasticities", "price", "--horizon", "long")
    text = run("fit", *data, *options)[1]
    assert "in the long run" in text and f"{fit.elasticities('price', horizon='long').loc['A', 'A']:.3f}" in text


@pytest.mark.slow
def test_a_comparison_and_its_report_offer_the_long_run(panel):
    comparison = hetero.compare(MODEL, panel, ["logit"], holdout=0, progress=False)
    fit = comparison.fits["logit"]
    changes = comparison.counterfactuals(MERGER, [2], horizon="long").loc["merger", "logit", "consumer surplus"]
    assert changes["horizon"] == "long"
    assert changes["change"] == pytest.approx(fit.market(2, horizon="long").merge(["A", "B"]).surplus_change)
    table = hetero.Report(comparison, products=[*"ABCD"], horizon="long").tables["elasticities"]
    assert_allclose(table[[*"ABCD"]], fit.elasticities(horizon="long"))
    assert_allclose(comparison.elasticities(products=[*"ABCD"], horizon="long"), table[[*"ABCD"]])
