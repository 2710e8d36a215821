import json
from pathlib import Path

import pandas as pd
import pytest

import hetero
from tests import helpers

SMALL = "simulate endogenous --consumers 40 --markets 8 --products 6 --out made"
STUDY = """
methods = ["logit", "css"]
market = 3
by = "household_size"
holdout = 0
report = false

[css]
groups = 2

[scenarios.Entry]
add_product = "new"
like = 2
attributes = { tuna = 1 }

[[scenarios.Remedy]]
merge = [1, 2]

[[scenarios.Remedy]]
divest = 2
"""


@pytest.fixture
def study(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(*SMALL.split())
    path = Path("made/study.toml")
    path.write_text(path.read_text() + STUDY)
    return path


@pytest.mark.slow
def test_a_study_files_scenarios_are_printed_for_each_method(run, study, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # starting the bootstrap's workers would take longer than its fits
    printed = run("compare", study, "--out", "results")[1]
    table = pd.read_csv("results/scenarios.csv", index_col=[0, 1, 2]).sort_index()
    simulation = hetero.simulate("endogenous", seed=0, consumers=40, markets=8, products=6)
    market = hetero.CSS(groups=2).fit(simulation.model, simulation.panel).market(3)
    entry = market.add_product("new", {"tuna": 1}, like=2)
    assert table.loc[("Entry", "css", "profit"), "percent"] == pytest.approx(entry.profit_change_percent)
    assert table.loc["Remedy", "change"].abs().max() < 1e-9
    assert f"{entry.surplus_change_percent:.2f}" in printed
    assert f"{market.elasticities().loc[2, 2]:.4f}" in printed
    assert "surplus: household_size 2, %" in printed
    assert len(pd.read_csv("results/mean_utilities.csv")) == 2 * 8 * 6
    assert "bootstrap fits" in run("fit", study, "--bootstrap", 10)[1]


def test_flags_add_scenarios_over_all_markets(run, study):
    record = json.loads(
        run(*f"counterfactual {study} --methods logit --market all --merge 3,4 --merge 5,6 --tax 0.1 --json".split())[1]
    )
    rows = pd.DataFrame(record["scenarios"]).set_index(["scenario", "quantity"])
    assert list(rows.index.unique("scenario")) == ["merge 3, 4", "merge 5, 6", "tax of 0.1", "Entry", "Remedy"]
    revenue = rows.loc[("tax of 0.1", "tax revenue")]
    assert revenue["total"] == pytest.approx(revenue["change"] * 40 * 8 * 10)
    assert record["methods"]["logit"]["second_step"]["first_stage_f"]["price"] > 10


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--merge 1,99", "no firm '99' in market '3'"),
        ("--market 99", "no market '99'"),
        ("--firm owner", "no column 'owner'"),
        ("--scenarios {x={merge=[1,2],tax=1}}", "exactly one of"),
        ("--scenarios {x={merge=[1,2],saving=1}}", "Did you mean 'savings'"),
    ],
)
def test_a_bad_scenario_stops_before_the_fits(run, study, flags, message, monkeypatch):
    monkeypatch.delattr("hetero.comparison.compare.compare")
    assert message in run("counterfactual", study, *flags.split())[2]


@pytest.mark.slow
def test_the_embedded_example_has_four_scenarios(run):
    printed = run("counterfactual", "--methods", "logit,kmeans", "--no-report")[1]
    assert all(title in printed for title in ("New product", "Merger of", "Divestiture of", "Soda tax", "tax revenue"))
    assert "FAILED" not in printed


def test_a_method_without_an_equilibrium_fails_alone():
    simulation = helpers.endogenous()
    model = hetero.Model("1 + price + tuna", "price", price="price")
    methods = {"logit": "logit", "upward": hetero.FixedGrid(grid={"price": [0.5, 1.0]})}
    result = hetero.compare(model, simulation.panel, methods, holdout=0, progress=False)
    with pytest.warns(hetero.HeteroWarning) as caught:
        table = result.counterfactuals({"merger": lambda market: market.merge([1, 2])}, 1)
    assert str(caught[-1].message).startswith("upward: Failed: Demand does not fall")
    assert table.loc[("merger", "logit", "profit"), "change"] > 0
    assert table.loc[("merger", "upward"), "change"].isna().all()
