import json
import subprocess
import sys

import pandas as pd
import pytest

import hetero
from tests import helpers
from tests.helpers import LONG, MODEL

pytestmark = pytest.mark.usefixtures("without_drawing")

COLUMNS = [part for key, name in LONG.items() for part in (f"--{key}", name)]
FORMULAS = ["--utility", MODEL.utility, "--random", MODEL.random]
STUDY = """
format = 1
data = "long.csv"
consumer = "consumer"
occasion = "market"
product = "product"
choice = "chosen"
outside = true
utility = "price + size + tuna"
random = "price + size"
methods = ["logit", "coarse"]

[coarse]
method = "css"
groups = { price = 2, size = 3 }
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    tables = helpers.market_tables(markets=20, tidy=True)
    for name, table in zip(["products", "choices", "consumers"], tables, strict=True):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    helpers.long_table(*tables).to_csv(tmp_path / "long.csv", index=False)
    helpers.long_table(*tables).to_parquet(tmp_path / "long.parquet")
    (tmp_path / "study.toml").write_text(STUDY)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.slow
def test_the_default_compares_every_method(run, tmp_path):
    quick = ["parametric.draws=256", "fg.points=9", "css.groups=3", "hs.types=3", "npmle.smoothing=0.5"]
    quick += ["correlated.draws=256", "hb.components=1"]
    assert run("simulate", 4, "--consumers", 150, "--markets", 20, "--out", "data")[0] == 0
    tuning = [part for own in quick for part in ("--set", own)]
    code, out, said = run("compare", "data/study.toml", "--out", tmp_path, *tuning)
    table = pd.read_csv(tmp_path / "comparison.csv", index_col="method")
    assert code == 0
    assert said.strip().endswith("report.html")
    assert " ".join(table.index) == "logit fg css kmeans precluster hs parametric correlated hb npmle"
    assert table["converged"].all()
    assert table["score"].idxmin() == "logit"
    assert all(f"{score:.4f}" in out for score in table["score"])
    assert "best predicts known consumers" in out
    assert set(pd.read_csv(tmp_path / "tuning.csv").query("chosen")["method"]) == {"kmeans", "precluster", "npmle"}
    assert (tmp_path / "tastes.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "source",
    [
        ["long.csv", *COLUMNS, "--outside"],
        ["long.parquet", *COLUMNS, "--outside"],
        ["choices.csv", "--layout", "markets", "--products", "products.csv", "--outside-label", "none"],
    ],
)
def test_fit_equals_the_library(run, folder, source):
    code, out, err = run("fit", *source, *FORMULAS, "--method", "hs", "--set", "hs.types=2", "--json")
    expected = hetero.HeckmanSinger(types=2).fit(MODEL, helpers.market_panel(markets=20, tidy=True))
    assert (code, err) == (0, "")
    printed = pd.DataFrame.from_dict(json.loads(out)["coefficients"], orient="index")
    pd.testing.assert_frame_equal(
        printed, expected.coefficients.join(expected.significance).rename_axis(None), atol=1e-6
    )


def test_cross_validation_on_the_command_line(run, folder):
    code, out, _ = run("compare", "study.toml", "--folds", "2", "--no-report", "--json")
    printed = json.loads(out)
    expected = hetero.compare(MODEL, helpers.market_panel(markets=20, tidy=True), "logit", folds=2).table
    assert code == 0
    assert printed["methods"]["logit"]["score"] == pytest.approx(expected.loc["logit", "score"])
    assert printed["methods"]["logit"]["new_score"] == pytest.approx(expected.loc["logit", "new_score"])
    assert "new consumers" in printed["verdict"]


def test_a_wide_file(run, tmp_path):
    (tmp_path / "wide.csv").write_text("id,pick,x_a,x_b\n" + "".join(f"{i},{'aaab'[i % 4]},1,0\n" for i in range(40)))
    arguments = "--layout wide --consumer id --choice pick --sep _ --utility x --json"
    printed = json.loads(run("fit", tmp_path / "wide.csv", *arguments.split())[1])
    assert printed["coefficients"]["x"]["estimate"] == pytest.approx(1.0986, abs=1e-4)  # the log of odds of 3 to 1


def test_a_study_file_with_overrides_from_another_folder(run, folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    code, out, _ = run("compare", folder / "study.toml", "--set", "coarse.starts=2", "--holdout", "0", "--json")
    methods = json.loads(out)["methods"]
    assert (code, list(methods)) == (0, ["logit", "coarse"])
    assert methods["coarse"]["settings"] == {"groups": [2, 3], "starts": 2}
    assert methods["coarse"]["score"] is None


def test_a_failed_method_leaves_the_others_and_a_nonzero_exit(run, folder):
    code, out, err = run("compare", "study.toml", "--set", "coarse.groups=500")
    assert code == 1
    assert "FAILED" in out and "held-out score" in out
    assert "coarse failed: groups=500" in err


def test_no_convergence_shows_in_every_output(run, folder):
    _, out, err = run("compare", "study.toml", "--set", "logit.max_iterations=1", "--out", "results")
    assert "NOT CONVERGED" in out and "logit: The search stopped" in err
    assert "The search stopped" in (folder / "results" / "summary.txt").read_text()
    for name in ("comparison", "coefficients", "types", "tastes"):
        assert not pd.read_csv(folder / "results" / f"{name}.csv").query("method == 'logit'")["converged"].any()


def test_results_are_replaced_only_on_request(run, folder):
    assert run("compare", "study.toml", "--out", "results")[0] == 0
    code, _, err = run("fit", "study.toml", "--out", "results")
    assert code == 1 and "--overwrite" in err
    assert run("fit", "study.toml", "--out", "results", "--overwrite")[0] == 0
    assert not (folder / "results" / "comparison.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv", *COLUMNS, *FORMULAS], "Cannot read absent.csv"),
        (["long.csv", *FORMULAS], "needs --occasion, --choice"),
        (["long.csv", *COLUMNS], "--utility"),
        (["long.csv", *COLUMNS, *FORMULAS], "has no chosen row, in line"),
        (["study.toml", "--utility", "price + size + weihgt"], "Did you mean 'weight'"),
        (["study.toml", "--utility", "price + size + I(exit())"], "is not allowed"),
        (["study.toml", "--methods", "logti"], "Did you mean 'logit'"),
        (["study.toml", "--set", "coarse.group=2"], "Did you mean 'groups'"),
        (["study.toml", "--set", "hs.types=2"], "not being run"),
        (["study.toml", "--methods", "css", "--set", "css.groups=500"], "more than the panel's 40 consumers"),
        (["study.toml", "--sep", "_"], "--sep does not apply to the long layout"),
        (["study.toml", "--out", "long.csv/results"], "Cannot write to the folder"),
        (["--consumer", "id"], "none was given"),
    ],
)
def test_bad_input_is_one_message(run, folder, arguments, message):
    code, out, err = run("compare", *arguments)
    assert (code, out) == (1, "")
    assert err.startswith("Error: ") and message in err and len(err.splitlines()) == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "Upgrade hetero"),
        ("random =", "randon =", "Did you mean 'random'"),
        ("outside = true", "outside = 1.5", "outside must be true or false"),
        ('"long.csv"', "long.csv", "not valid TOML"),
        ("[coarse]", "[kmean]\n[coarse]", "Did you mean 'kmeans'"),
    ],
)
def test_faults_in_a_study_file(run, folder, old, new, message):
    (folder / "study.toml").write_text(STUDY.replace(old, new))
    code, _, err = run("compare", "study.toml")
    assert code == 1 and message in err


def test_help_has_an_example_and_loads_nothing_heavy():
    script = (
        "import sys\nfrom hetero.cli.main import main\ntry: main(['compare', '--help'])\nfinally: print(*sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "Example:" in printed
    assert not {"numba", "matplotlib", "pandas"} & set(printed.split())
