"""A label is the same text in the fit, in a new file for it, and in what is written."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy.special import softmax

import hetero
from hetero.comparison.candidates import model_of
from tests import surveys

IDS = ["--consumer", "person", "--occasion", "trip", "--product", "mode"]
TRIPS = surveys.trips().drop(columns="rank")


def saved_fit(levels, frame=TRIPS):
    """Each level's utility."""
    frame = frame.assign(deal=np.random.default_rng(0).choice(levels, len(frame)))
    fit = hetero.Logit().fit(hetero.Model("fare + deal"), surveys.panel_of(frame))
    fit.save("fit.zip")
    found = fit.coefficients["estimate"]
    return lambda fares, deals: softmax(found["fare"] * np.array(fares) + [found.get(f"deal[{d}]", 0) for d in deals])


@pytest.mark.parametrize(
    "deals",
    [["70%", "30%"], ["No", "No"], ["$5", "$5"], ["1.50", "1,000"], ["None", "2"], ["01/02/2024", "03/04/2024"]],
)
def test_a_new_file_has_the_levels_of_the_fit(deals, run):
    shares = saved_fit([*dict.fromkeys(deals), "full", "half"])
    expected = pytest.approx(shares([1, 2], deals))
    offer = pd.DataFrame({"person": 999, "trip": 1, "mode": ["bus", "car"], "fare": [1, 2], "Deal": deals})
    offer.to_csv("long.csv", index=False)
    surveys.wide(offer.assign(chosen=[1, 0], income=1), attributes=["fare", "Deal"]).to_csv("wide.csv", index=False)
    assert run("shares", "long.csv", "--fit", "fit.zip", "--product", "mode", "--write", "shares.csv")[0] == 0
    assert pd.read_csv("shares.csv")["share"].tolist() == expected
    for arguments in (["long.csv", *IDS], ["wide.csv", "--layout", "wide", "--alternatives", "bus,car"]):
        printed = run("predict", *arguments, "--fit", "fit.zip")[1]
        assert pd.read_csv(io.StringIO(printed))["probability"].tolist() == expected


def test_a_workbook_holds_a_percentage_by_its_value(run):
    shares = saved_fit(["70%", "30%", "full", "half", "free"])
    pd.DataFrame({"fare": [1, 2], "deal": [0.7, 0.3]}).to_excel("offer.xlsx", index=False)
    assert run("shares", "offer.xlsx", "--fit", "fit.zip", "--write", "shares.csv")[0] == 0
    assert pd.read_csv("shares.csv")["share"].tolist() == pytest.approx(shares([1, 2], ["70%", "30%"]))


def test_predictions_hold_no_formula_and_are_read_back(run):
    frame = TRIPS.assign(mode=TRIPS["mode"].replace({"bus": "=cmd()", "car": "-5"}))
    saved_fit(["a", "b"], frame)
    frame.assign(deal="a").to_csv("new.csv", index=False)
    printed = run("predict", "new.csv", *IDS, "--fit", "fit.zip")[1]
    assert run("predict", "new.csv", *IDS, "--fit", "fit.zip", "--write", "out.csv")[0] == 0
    assert Path("out.csv").read_text() == printed
    assert {row["product"] for row in csv.DictReader(printed.splitlines())} == {"'=cmd()", "'-5", "walk"}
    assert set(hetero.read_table("out.csv")["product"]) == set(frame["mode"])


def test_dollars_and_slashes_are_printed_as_they_are():
    panel = surveys.panel_of(TRIPS)
    comparison = hetero.compare(surveys.MODEL, panel, {"a/b": "logit", "$1 or $2": "logit"}, progress=False)
    printed = hetero.table(comparison, title="In $").to_markdown()
    assert "a/b" in printed and "a/b" in comparison.verdict and "b (a)" not in printed
    assert printed.count("$") == printed.count(r"\$") == 3
    models = {"": surveys.MODEL, "a": surveys.MODEL}
    assert [model_of(label, models) for label in ("a/b", "b/a", "a")] == ["a", "", ""]
    with pytest.raises(hetero.ModelError, match="would pass for one of model 'a'"):
        hetero.compare(models, panel, {"": {"a/logit": "logit"}, "a": ["logit"]})


OPT_OUT = surveys.trips(modes=["bus", "car", "none"]).drop(columns="rank")
EXPECTED = surveys.logit(OPT_OUT.assign(inside=OPT_OUT["mode"] != "none"), ["inside", "fare", "comfort"])[0]
MODEL = hetero.Model("1 + fare + comfort")
WIDE = surveys.wide(OPT_OUT, "{attribute}_{mode}").filter(regex="^(?!.*_none)")


def spss_file(frame, column):
    """The opt-out is code 98, and both it and a refusal are user-missing."""
    codes = {"bus": 1, "car": 2, "none": 98, "refused": 99}
    pyreadstat.write_sav(
        frame.assign(**{column: frame[column].map(codes)}),
        "data.sav",
        variable_value_labels={column: {1: "bus", 2: "car", 98: "Keines", 99: "Refused"}},
        missing_ranges={column: [98, 99]},
    )
    return hetero.read_table("data.sav")


@pytest.mark.parametrize("label", ["Keines", "98"])
def test_the_command_keeps_an_opt_out_that_spss_declares_missing(label, run):
    wide = ["--layout", "wide", "--consumer", "person", "--choice", "choice"]
    for frame, column, layout in ((WIDE, "choice", wide), (OPT_OUT, "mode", [*IDS, "--choice", "chosen"])):
        spss_file(frame, column)
        command = ["fit", "data.sav", *layout, "--utility", MODEL.utility]
        assert "--outside-label Keines" in run(*command)[2]
        assert run(*command, "--outside-label", label, "--save", "fit.zip", "--overwrite")[0] == 0
        assert hetero.load("fit.zip").coefficients["estimate"].to_numpy() == EXPECTED


def test_python_keeps_it_too_and_never_merges_it_with_refusals():
    assert surveys.estimates(surveys.panel_of(spss_file(OPT_OUT, "mode"), outside="Keines"), MODEL) == EXPECTED
    options = {"consumer": "person", "choice": "choice", "outside": "Keines"}
    with pytest.warns(hetero.DataWarning, match="counts as the outside good 'Keines'"):
        assert surveys.estimates(hetero.Panel.from_wide(spss_file(WIDE, "choice"), **options), MODEL) == EXPECTED

    with_refusal = spss_file(pd.concat([WIDE, WIDE[:1].assign(choice="refused")]), "choice")
    with pytest.raises(hetero.DataError, match=r"declares 'Keines', 'Refused' missing.*user_missing=True"):
        hetero.Panel.from_wide(with_refusal, **options)
    whole = pyreadstat.read_sav("data.sav", user_missing=True, apply_value_formats=True)[0]
    assert surveys.estimates(hetero.Panel.from_wide(whole[whole["choice"] != "Refused"], **options), MODEL) == EXPECTED

    answers = OPT_OUT["mode"].where(OPT_OUT["chosen"] == 1).groupby(OPT_OUT["trip"]).transform("first")
    long = OPT_OUT.assign(chosen=answers.mask(OPT_OUT["trip"] == 0, "refused"))[OPT_OUT["mode"] != "none"]
    with pytest.warns(hetero.DataWarning, match="counts as no purchase.*'Refused'"):
        surveys.panel_of(spss_file(long, "chosen"), outside=True)


def test_a_blank_choice_may_be_the_opt_out():
    frame = WIDE.assign(choice=WIDE["choice"].replace({"none": None}))
    with pytest.raises(hetero.DataError, match="If that means no purchase") as caught:
        hetero.Panel.from_wide(frame, choice="choice")
    with pytest.warns(hetero.DataWarning, match="counts as the outside good"):
        panel = hetero.Panel.from_wide(frame, choice="choice", **surveys.advised(caught.value, "outside"))
    assert surveys.estimates(panel, MODEL) == EXPECTED
