import errno
import json
import os
import signal
from pathlib import Path

import pandas as pd
import pytest

import hetero
from hetero.files.writing import atomically, replacing
from tests import helpers

FRAME = helpers.long_table(*helpers.market_tables(consumers=15, markets=6, outside=False, tidy=True)).round(2)
FRAME = FRAME.assign(market=pd.Timestamp("2024-01-06") + pd.to_timedelta(7 * FRAME["market"].str[1].astype(int), "D"))
LONG = [part for option, name in helpers.LONG.items() for part in (f"--{option}", name)]
MODEL = ["--utility", "price + size + tuna", "--demographics", "income"]
COMPARE = ["compare", "clean.csv", *LONG, *MODEL, "--random", "price", "--no-report", "--out", "results"]


@pytest.fixture
def estimates(run):
    def of(*arguments):
        code, out, error = run("fit", *arguments, "--json")
        assert code == 0, error
        return [own["estimate"] for own in json.loads(out)["coefficients"].values()]

    return of


@pytest.fixture
def clean(estimates):
    FRAME.to_csv("clean.csv", index=False)
    return pytest.approx(estimates("clean.csv", *LONG, *MODEL), rel=1e-6)


def test_a_spreadsheets_export_gives_the_clean_files_fit(estimates, clean):
    messy = FRAME.assign(
        consumer=FRAME["consumer"].str[1:].str.zfill(4),
        market=FRAME["market"].dt.strftime("%d.%m.%Y"),
        product=FRAME["product"].replace({"p0": "NA", "p1": "None", "p2": "Crème"}),
        price=FRAME["price"].map("{:.2f} €".format).str.replace(".", ","),
        chosen=FRAME["chosen"].map({0: "FALSE", 1: "TRUE"}),
        tuna=FRAME["tuna"].map({0: "no", 1: "Yes"}),
    ).rename(columns=lambda name: f" {name.title()} ")
    text = messy.to_csv(sep=";", decimal=",", index=False, lineterminator="\n").replace("\n", "\r\n;;;\r\n")
    Path("messy.csv").write_bytes(f"Panel 2024;;;\r\n\r\n{text}".encode("cp1252"))
    messy.assign(**{" Price ": FRAME["price"], " Chosen ": FRAME["chosen"] == 1}).to_excel("messy.xlsx", index=False)
    for name in ("messy.csv", "messy.xlsx"):
        assert estimates(name, *LONG, *MODEL) == clean


def test_a_wide_file_in_capitals(estimates, clean):
    wide = FRAME.pivot(index=["consumer", "market", "income"], columns="product", values=["price", "size", "tuna"])
    wide.columns = ["_".join(column) for column in wide.columns]
    wide = wide.reset_index().merge(FRAME.query("chosen == 1")[["consumer", "market", "product"]])
    wide.rename(columns={"product": "brand"}).rename(columns=str.upper).to_csv("wide.tsv", sep="\t", index=False)
    assert (
        estimates("wide.tsv", "--layout", "wide", "--consumer", "consumer", "--choice", "brand", "--sep", "_", *MODEL)
        == clean
    )


def test_names_with_spaces_dots_and_accents(estimates, clean):
    FRAME.rename(columns={"price": "unit price", "size": "size.oz", "tuna": "thon_séché"}).to_csv(
        "odd.csv", index=False
    )
    assert estimates("odd.csv", *LONG, "--utility", "`unit price` + size.oz + thon_séché", *MODEL[2:]) == clean
    assert (
        estimates("odd.csv", *LONG, "--utility", "I(`unit price`) + I(`size.oz`) + I(thon_séché)", *MODEL[2:]) == clean
    )


def test_counts_and_weights_are_found_in_any_letter_case():
    tables = helpers.market_tables()
    fit, other = (
        hetero.Logit().fit(helpers.MODEL, hetero.Panel.from_markets(*own, outside="none"))
        for own in (tables, [table.rename(columns=str.upper) for table in tables])
    )
    assert other.log_likelihood == fit.log_likelihood


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--utility", "prise"], "Did you mean 'price'"),
        (["--utility", "unit price"], "backticks"),
        (["--utility", "price", "--weight", "wieght"], "Did you mean 'weight'"),
        (["--utility", "price", "--demografics", "income"], "--demographics"),
        (["--utility", "price", "--set", "logit.max_iteration=1"], "Did you mean 'max_iterations'"),
        (["--utility", "price", "--dates", "dayfirst"], "Did you mean 'day-first'"),
    ],
)
def test_slips_get_the_nearest_name(run, clean, arguments, message):
    code, _, error = run("fit", "clean.csv", *LONG, *arguments)
    assert code > 0 and message in " ".join(error.replace("│", " ").split())


def test_formulas_run_no_code_from_the_command_line_or_a_study(run, clean):
    formula = "I(open('made', 'w'))"
    keys = "".join(f'{option} = "{name}"\n' for option, name in helpers.LONG.items())
    Path("study.toml").write_text(f'data = "clean.csv"\n{keys}utility = "{formula}"')
    for arguments in (["clean.csv", *LONG, "--utility", formula], ["study.toml"]):
        code, _, error = run("fit", *arguments)
        assert code == 1 and "is not allowed" in error
    assert not Path("made").exists()
    Path("study.toml").write_text('utilty = "price"')
    assert "Did you mean 'utility'" in run("fit", "study.toml")[2]


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def test_an_interrupted_write_leaves_the_old_file_whole(tmp_path):
    target = tmp_path / "table.csv"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomically(target) as scratch:
        scratch.write_text("ne")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_ctrl_c_waits_until_all_files_are_in_place(tmp_path, monkeypatch):
    rename = Path.replace
    monkeypatch.setattr(Path, "replace", lambda *paths: (signal.raise_signal(signal.SIGINT), rename(*paths)))
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path, "ab") as scratch:
        for name in "ab":
            (scratch / name).write_text("new")
    assert contents(tmp_path) == {"a": b"new", "b": b"new"}


def test_an_unwritable_folder_is_found_before_any_fit(run, clean, monkeypatch):
    monkeypatch.setattr(hetero.Logit, "fit", lambda *_: pytest.fail("fitted"))
    for option in ("--out", "--save"):
        code, _, error = run("fit", "clean.csv", *LONG, *MODEL, option, "clean.csv/results")
        assert code == 1 and "Cannot write to the folder" in error


def test_overwrite_spares_inputs_and_says_what_it_removes(run, estimates, clean, monkeypatch, without_drawing):
    monkeypatch.setattr(
        "hetero.report.taste_figures.taste_distributions", lambda _: hetero.report.figures.picture(1, 1)
    )
    FRAME.to_csv("scenarios.csv", index=False)
    FRAME.to_csv("clean.csv.zip", index=False)
    assert estimates("clean.csv.zip", *LONG, *MODEL) == clean
    before = contents(".")
    for command, name, *output in (
        ("fit", "scenarios.csv", "--out", "."),
        ("compare", "scenarios.csv", "--out", "."),
        ("fit", "clean.csv.zip", "--save", "./clean.csv.zip"),
    ):
        code, _, error = run(command, name, *LONG, *MODEL, *output, "--overwrite")
        assert code == 1 and "is an input of this command" in error
    assert contents(".") == before
    assert "of this run: scenarios.csv" in run("fit", "clean.csv", *LONG, *MODEL, "--out", ".", "--overwrite")[2]


def test_a_full_disk_or_ctrl_c_leaves_earlier_results_whole(run, clean, monkeypatch, without_drawing):
    monkeypatch.setattr(
        "hetero.report.taste_figures.taste_distributions", lambda _: hetero.report.figures.picture(1, 1)
    )
    assert run(*COMPARE, "--methods", "logit", "--holdout", 0)[0] == 0
    before, calls, sync = contents("results"), [], os.fsync

    def filling(descriptor):
        calls.append(sync(descriptor))
        if len(calls) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling)
        code, out, error = run(*COMPARE, "--methods", "logit", "--overwrite")
    assert code == 1 and "held-out score" in out
    assert "Cannot write to results, which is as it was: No space left" in error
    assert contents("results") == before and len(os.listdir("results")) == len(before)

    monkeypatch.setattr(hetero.CSS, "_solve", lambda *_: signal.default_int_handler(signal.SIGINT, None))
    code, out, error = run(*COMPARE, "--methods", "logit,css,hs", "--overwrite")
    assert code == 130 and "was interrupted" in error
    assert contents("results") == before
    table = pd.read_csv("results/interrupted/comparison.csv", index_col="method")
    assert table["mean[price]"].notna().tolist() == [True, False, False]
    assert table.loc["hs", "error"] == "Interrupted."
