import json
from pathlib import Path

import pandas as pd
import pytest

import hetero

pytestmark = pytest.mark.usefixtures("without_drawing")


@pytest.mark.slow
@pytest.mark.parametrize("year", [pytest.param(2020, marks=pytest.mark.slow), 2021])
def test_simulated_folders_lead_to_a_report_and_the_known_tastes(run, year):
    assert run("simulate", "--format", "kilts", "--years", year, "--consumers", 80, "--out", "k")[0] == 0
    code, printed, said = run("nielsen", "k/study.toml", "--methods", "css", "--holdout", 0, "--json")
    assert code == 0
    assert said.strip().endswith(str(Path("k/results/report.html").resolve()))
    page = Path("k/results/report.html").read_text("utf-8")
    assert all(words in page for words in ("not Nielsen data", "New product like", "Merger of", "Divestiture of"))

    true, record = pd.read_csv("k/true_tastes.csv", index_col=0), json.loads(printed)
    estimates = pd.DataFrame(record["methods"]["css"]["coefficients"]).T
    for term in ("price", "size", "tuna", "chicken"):
        assert abs(estimates.loc[term, "estimate"] - true[term].mean()) < 3 * estimates.loc[term, "std_error"] < 0.4
    tastes = pd.read_csv("k/results/tastes.csv", index_col="consumer")
    assert tastes["tuna"].corr(true["tuna"]) > 0.9

    model = ["--utility", "1 + price", "--price", "price", "--instruments", "hausman", "--json"]
    again = json.loads(run("fit", "k/results/panel.zip", *model)[1])
    assert again["second_step"]["observations"] == record["methods"]["css"]["second_step"]["observations"]


def test_the_panel_alone_and_guards(run):
    run("simulate", "--format", "kilts", "--consumers", 10, "--products", 6, "--out", "k")
    options = ["--module", 1303, "--dma", "501,602", "--sample", 5, "--out", "small", "--panel-only"]
    assert "consumer not in the random sample" in run("nielsen", "k", *options)[1]
    assert hetero.load("small/panel.zip").n_consumers == 5
    Path("small/report.html").write_text("of an earlier panel")
    assert run("nielsen", "k", *options, "--overwrite")[0] == 0
    assert not Path("small/report.html").exists()
    assert "already holds 'panel.zip'" in run("nielsen", "k", *options)[2]
    assert "already holds nielsen_extracts" in run("simulate", "--format", "kilts", "--out", "k", "--overwrite")[2]
    assert "--module 1303" in run("nielsen", "k")[2]
