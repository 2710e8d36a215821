import json
import shlex

import pandas as pd
import pytest

import hetero
from tests import helpers

pytestmark = pytest.mark.usefixtures("without_drawing")

DESIGN = """
experiment = 4
consumers = 50
markets = 12
seed = 3
replications = 2
workers = 1
methods = ["logit", "kmeans"]

[[tastes]]
share = 1
mean = [0.5]
covariance = 0.2

[kmeans]
groups = 2
"""
SETTINGS = {"consumers": 50, "markets": 12, "seed": 3, "tastes": [{"mean": [0.5], "covariance": 0.2}]}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "design.toml").write_text(DESIGN)
    (tmp_path / "typo.toml").write_text("experiment = 4\n[taste]\nmean = [2, 0]")
    monkeypatch.chdir(tmp_path)


def test_simulated_files_give_the_fit_of_the_simulated_panel(run):
    assert run("simulate", "design.toml", "--out", "made")[0] == 0
    simulation = hetero.simulate(4, **SETTINGS)
    pd.testing.assert_frame_equal(pd.read_csv("made/true_tastes.csv", index_col=0), simulation.tastes)
    printed = json.loads(run("fit", "made/study.toml", "--json")[1])
    assert printed["log_likelihood"] == pytest.approx(
        hetero.Logit().fit(simulation.model, simulation.panel).log_likelihood
    )


def test_montecarlo_equals_the_library(run):
    code, out, _ = run("montecarlo", "design.toml", "--json", "--out", "run")
    methods = ["logit", hetero.StructuralKMeans(groups=2)]
    expected = hetero.montecarlo(4, methods, replications=2, workers=1, **SETTINGS).table
    assert code == 0
    assert json.loads(out)["table"]["welfare"]["kmeans"]["mse"] == expected.loc[("welfare", "kmeans"), "mse"]
    pd.testing.assert_frame_equal(pd.read_csv("run/table.csv", index_col=[0, 1]), expected, check_dtype=False)
    assert f"{expected.loc[('price', 'logit'), 'mean_bias']:.4f}" in run("montecarlo", "design.toml", "--out", "run")[1]


def test_simulating_from_a_fit_to_the_users_file(run):
    helpers.long_table(*helpers.market_tables(tidy=True)).to_csv("long.csv", index=False)
    arguments = ["long.csv", *(part for key, name in helpers.LONG.items() for part in (f"--{key}", name)), "--outside"]
    arguments += shlex.split("--utility price+size --random size --demographics kids --truth hs --set hs.types=2")
    assert run("simulate", *arguments, "--out", "made")[0] == 0
    assert pd.read_csv("made/choices.csv")["count"].sum() == 320
    assert "size:kids" in run("fit", "made/study.toml")[1]
    code, out, _ = run("montecarlo", *arguments, *["--methods", "logit", "--replications", "2", "--workers", "1"])
    assert code == 0 and "The first taste is that for size" in " ".join(out.split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("montecarlo", "Name an experiment"),
        ("montecarlo 9", "from 1 to 5"),
        ("montecarlo 1 --consumers many", "consumers must be a whole number"),
        ("montecarlo 1 --utility x1", "needs --truth"),
        ("montecarlo --truth hs --markets 3", "applies to experiments"),
        ("simulate 4 --experiment 5 --out made", "once"),
        ("simulate typo.toml --out made", "no method 'taste'"),
        ("simulate 1", "--out"),
        ("simulate 1 --out made --tastes 3", "list of segments"),
    ],
)
def test_bad_input_is_one_message(run, arguments, message):
    code, out, err = run(*arguments.split())
    assert (code, out) == (1, "")
    assert message in err and len(err.splitlines()) == 1
