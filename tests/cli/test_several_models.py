import json
from pathlib import Path

import pandas as pd
import pytest

import hetero
from tests import helpers

pytestmark = pytest.mark.usefixtures("without_drawing")

DATA = """
layout = "markets"
data = "choices.csv"
products = "products.csv"
outside_label = "none"
"""
SHARED = """
utility = "price + size"
random = "price"
price = "price"
methods = ["logit", "hs"]
[hs]
types = 2
"""
TABLES = """
[models.plain]
[models.tuna]
utility = "price + tuna"
random = ""
methods = ["logit"]
"""


@pytest.fixture
def panel():
    offers, choices, _ = helpers.market_tables(markets=20, tidy=True)
    offers.assign(firm=offers["product"]).to_csv("products.csv", index=False)
    choices.to_csv("choices.csv", index=False)
    return hetero.Panel.from_markets(offers, choices, outside="none")


@pytest.fixture
def study(panel):
    def write(text=SHARED + TABLES):
        Path("study.toml").write_text(DATA + text)
        return "study.toml"

    return write


def test_a_study_gives_what_python_does(run, study, panel):
    code, printed, _ = run("compare", study(), "--json", "--out", "results")
    models = {"plain": hetero.Model("price + size", "price"), "tuna": hetero.Model("price + tuna")}
    methods = {"plain": ["logit", hetero.HeckmanSinger(types=2)], "tuna": "logit"}
    expected, record = hetero.compare(models, panel, methods).table["score"], json.loads(printed)
    assert code == 0
    assert {label: own["score"] for label, own in record["methods"].items()} == pytest.approx(expected.to_dict())
    assert [own["model"] for own in record["methods"].values()] == ["plain", "plain", "tuna"]
    assert (record["models"]["tuna"]["random"], record["models"]["tuna"]["price"]) == (None, "price")
    tastes = pd.read_csv("results/tastes.csv").groupby("method")[["size", "tuna"]].count()
    assert tastes.loc["tuna/logit"].tolist() == [0, 40]


def test_the_command_line_overrides_every_model(run, study):
    record = json.loads(run("compare", study(), "--json", "--methods", "hs", "--random", "price")[1])
    assert list(record["methods"]) == ["plain/hs", "tuna/hs"]


def test_default_methods_take_their_tuning(run, study, monkeypatch):
    monkeypatch.setattr("hetero.comparison.candidates.default_methods", lambda model, panel: (["logit", "hs"], {}))
    text = SHARED.replace('methods = ["logit", "hs"]', "") + TABLES
    methods = json.loads(run("compare", study(text), "--json", "--set", "hs.starts=1")[1])["methods"]
    assert list(methods) == ["plain/logit", "plain/hs", "tuna/logit"]
    assert methods["plain/hs"]["settings"] == {"types": 2, "starts": 1}


@pytest.mark.slow
def test_wide_tables_are_printed_model_by_model(run, study):
    assert "plain/logit†   plain/hs†   tuna/logit" in run("compare", study(), "--verbose")[1]
    more = "[models.b]\n[models.c]\n[scenarios]\ndearer = {change_prices = {p0 = 2.5}}"
    code, printed, _ = run("counterfactual", study(SHARED + TABLES + more), "--verbose")
    assert code == 0
    assert printed.count("  model tuna ") == 2  # estimates, and scenarios
    part = run("compare", "study.toml", "--verbose")[1].partition("  model tuna ")[2].partition("\n\n")[0]
    assert [line for line in part.splitlines()[1:] if line[0] != " "] == ["price", "tuna"]


def test_a_reports_tables_keep_their_marks_when_split_by_model(run, study):
    assert run("compare", study(SHARED + TABLES + "[models.b]\n[models.c]"), "--out", "results")[0] == 0
    page = Path("results/report.html").read_text(encoding="utf-8")
    assert "<th>model b</th><th>Logit†</th><th>Heckman-Singer†</th>" in page
    assert "<th>model tuna</th><th>Logit</th>" in page


def test_a_top_level_model_that_is_not_compared_is_mentioned(run, study):
    assert "add an empty table" not in run("compare", study())[2]
    assert "add an empty table" in run("compare", study(SHARED + TABLES.replace("[models.plain]", "")))[2]


def test_commands_that_take_one_model(run, study):
    code, printed, said = run("fit", study(), "--json")
    assert (code, list(json.loads(printed)["coefficients"])) == (0, ["price", "size"])
    assert "none of those in [models]" in said
    for command in (["fit"], ["simulate", "--truth", "logit", "--out", "new"], ["montecarlo", "--truth", "logit"]):
        code, _, said = run(*command, study('[models.a]\nutility = "price"'))
        assert code == 1
        assert "State one with --utility" in said


def test_a_method_with_the_label_models_is_still_tuned(run, study):
    text = 'utility = "price"\nrandom = "price"\nmethods = ["models"]\n[models]\nmethod = "hs"\ntypes = 2'
    assert list(json.loads(run("compare", study(text), "--json")[1])["methods"]) == ["models"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[models]", "must hold a table for each model"),
        ('[[models]]\nutility = "price"', "must hold a table for each model"),
        ('[models]\nutility = "price"', "models.utility must be a model's table"),
        ('[models.a]\nutilty = "price"', "Did you mean 'utility'"),
        ("[models.a]\nutility = 3", "Model 'a': In study.toml, utility must be text"),
        ("[models.a]", "Model 'a': It needs a utility"),
        ('[models."a/b"]\nutility = "price"', "without '/'"),
        ('[models.a]\nutility = "price"\nmethods = ["logti"]', "Model 'a': There is no method 'logti'"),
        (SHARED + '[models.a]\nutility = "size"', "It takes random, price from the top level"),
    ],
)
def test_bad_tables(run, study, text, message):
    code, _, said = run("compare", study(text))
    assert code == 1
    assert message in said


def test_nielsen_takes_several_models(run):
    run("simulate", "--format", "kilts", "--consumers", 30, "--products", 6, "--out", "k")
    with Path("k/study.toml").open("a") as file:
        file.write('[models.plain]\nutility = "1 + price"\n[models.sized]\nutility = "1 + price + size"\n')
    code, printed, _ = run("nielsen", "k/study.toml", "--methods", "logit", "--json")
    assert (code, list(json.loads(printed)["methods"])) == (0, ["plain/logit", "sized/logit"])
