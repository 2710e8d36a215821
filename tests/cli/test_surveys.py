"""Survey layouts on the command line. Each message's remedy is typed as it is printed."""

import io
import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import hetero
from hetero.cli.row_filter import kept_rows
from tests import surveys
from tests.data.test_wide_surveys import transport_survey
from tests.surveys import logit

pytestmark = pytest.mark.usefixtures("without_drawing")

TRIPS = surveys.trips()
TERMS = ["fare", "comfort"]
LONG = ["--consumer", "person", "--occasion", "trip", "--product", "mode"]
PLAIN = ["--utility", "fare + comfort"]


@pytest.fixture
def fit(run):
    """The estimates, or None, and what was said."""

    def invoke(frame, *arguments):
        frame.to_csv("data.csv", index=False)
        code, out, said = run("fit", "data.csv", "--json", *arguments)
        assert not re.search(r"\b(outside|alternatives|fixed|reference|price)=", said)
        return None if code else [own["estimate"] for own in json.loads(out)["coefficients"].values()], said

    return invoke


def advised(said, flag):
    return [flag, *shlex.split(re.search(rf"{flag} (\"[^\"]*\"|'[^']*'|\S*[^\s.,])", said)[1])]


def test_a_cross_section_and_a_ranking(fit):
    assert fit(TRIPS, "--occasion", "trip", "--choice", "chosen", *PLAIN) == (logit(TRIPS, TERMS)[0], "")
    best = TRIPS.assign(rank=TRIPS["rank"].where(TRIPS["rank"] == 1))
    assert fit(best, *LONG, "--rank", "rank", *PLAIN) == (logit(TRIPS, TERMS)[0], "")


def test_an_opt_out_row(fit):
    frame = surveys.trips(modes=["bus", "car", "none"]).drop(columns="rank")
    arguments = [*LONG, "--choice", "chosen", "--utility", "1 + fare + comfort"]
    said = fit(frame, *arguments, "--outside")[1]
    assert said.count("Nobody chose the outside good") == 1
    expected = logit(frame.assign(inside=frame["mode"] != "none"), ["inside", *TERMS])[0]
    assert fit(frame, *arguments, *advised(said, "--outside-label")) == (expected, "")
    for outside in (["--outside"], ["--outside-label", "none"]):
        found, said = fit(frame, *arguments, *outside, "--where", "mode != 'none'")
        assert found is None and re.search("[Kk]eep them.*--outside-label", said)


def test_from_a_bare_command_to_a_transport_model(fit):
    table, frame = transport_survey()
    table = pd.concat([table, table[:3].assign(choice=0)])
    assert "--layout wide" in fit(table, "--choice", "choice", *PLAIN)[1]
    arguments = ["--choice", "choice", *PLAIN, "--layout", "wide"]
    arguments += advised(fit(table, *arguments)[1], "--alternatives")
    arguments += advised(fit(table, *arguments)[1], "--where")
    assert re.search("'CAR_fare' has no value in line .* say so with --available", fit(table, *arguments)[1])
    assert fit(table, *arguments, "--available", "av") == (logit(frame, TERMS)[0], "")


def test_a_reference_that_nobody_chose(fit):
    frame = surveys.with_choices(TRIPS, TRIPS["comfort"] - 99 * (TRIPS["mode"] == "bus"), np.random.default_rng(0))
    arguments = [*LONG, "--choice", "chosen", "--utility", "comfort + C(product)"]
    rest = frame[frame["mode"] != "bus"].assign(walk=lambda own: own["mode"] == "walk")
    remedy = advised(fit(frame, *arguments)[1], "--where")
    assert fit(frame, *arguments, *remedy) == (logit(rest, ["comfort", "walk"])[0], "")


def test_fixed_and_reference(fit):
    arguments = [*LONG, "--choice", "chosen", "--utility", "maximum(fare, 1) + C(product)"]
    arguments += ["--reference", "product=car"]
    said = fit(TRIPS, *arguments, "--fixed", "maximum(fare, 1)=-1, C(product)[bus]=.5")[1]
    found = fit(TRIPS, *arguments, *advised(said, "--fixed"))[0]
    offset = 0.5 * (TRIPS["mode"] == "bus") - np.maximum(TRIPS["fare"], 1)
    walk = logit(TRIPS.assign(walk=TRIPS["mode"] == "walk"), ["walk"], offset)[0]
    assert (sorted(found[:3]), found[3:]) == ([-1, 0, 0.5], walk)
    assert "takes pairs" in fit(TRIPS, *arguments, "--fixed", "fare")[1]


def test_a_study_file_fits_compares_and_predicts(run):
    table, frame = transport_survey()
    table.to_csv("data.csv", index=False)
    table.drop(columns="choice")[:2].to_csv("new.csv", index=False)
    with open("study.toml", "w") as study:
        study.write(
            'data = "data.csv"\nlayout = "wide"\nchoice = "choice"\navailable = "av"\nwhere = "person >= 0"\n'
            'alternatives = { 1 = "bus", 2 = "car", 3 = "walk" }\nutility = "fare + comfort + C(product)"\n'
            'random = "comfort"\nreference = { product = "walk" }\nfixed = { fare = -1 }\n'
        )
    code, out, _ = run("fit", "study.toml", "--save", "fit.zip")
    assert code == 0 and "300 of 300 rows" in out and "fare (BUS_fare, CAR_fare; otherwise 0)" in " ".join(out.split())
    code, out, _ = run("compare", "study.toml", "--methods", "logit,parametric", "--no-report")
    assert code == 0 and "new consumers" in out and "held-out score" not in out

    predicted = pd.read_csv(io.StringIO(run("predict", "study.toml", "--data", "new.csv", "--fit", "fit.zip")[1]))
    tastes, rows = hetero.load("fit.zip").coefficients["estimate"], frame[frame["trip"] < 2]
    odds = np.exp(rows[TERMS] @ tastes[TERMS] + [tastes.get(f"C(product)[{own}]", 0) for own in rows["mode"]])
    assert list(predicted["product"]) == list(rows["mode"])
    assert list(predicted["probability"]) == pytest.approx(list(odds / odds.groupby(rows["trip"]).transform("sum")))
    arguments = ["predict", "new.csv", "--fit", "fit.zip", "--layout", "wide", "--available", "av", "--write", "p.csv"]
    assert run(*arguments)[0] == 0 and pd.read_csv("p.csv").equals(predicted)
    assert "--overwrite" in run(*arguments)[2]


def test_a_table_named_like_a_new_option_still_tunes_a_method(run):
    with open("study.toml", "w") as study:
        study.write('method = "fixed"\n[fixed]\nmethod = "logit"\n')
    assert run("fit", "study.toml")[0] == 0


FRAME = pd.DataFrame(
    {
        "a": [1, 2, 3, np.nan],
        "b.x": [3, 2, 1, 0],
        "the mode": pd.Categorical(["bus", "car", None, "a&b"]),
        "day": pd.date_range("2024-01-01", periods=4),
    }
)


@pytest.mark.parametrize(
    "condition, kept",
    [
        ("a in (1, 3)", [0, 2]),
        ("a == 1 | a == 3 & b.x > 1", [0]),
        ("A != 2", [0, 2, 3]),
        ("1 < a <= 3 and not b.x = 1", [1]),
        ("a >= b.x", [1, 2]),
        ("`the mode` not in ['bus', 'a&b']", [1, 2]),
        ("day >= '2024-01-03' or day == '2024-01-01'", [0, 2, 3]),
        ("b.x > -1", [0, 1, 2, 3]),
    ],
)
def test_conditions(condition, kept):
    assert list(np.flatnonzero(kept_rows(FRAME, condition))) == kept


@pytest.mark.parametrize(
    "condition, message",
    [
        ("a == '1'", "cannot compare 'a'"),
        ("`the mode` != 'Bus'", "never holds. Did you mean 'bus'"),
        ("`the mode` == bus", "needs a column 'bus'.*Text goes in quotes"),
        ("a > 9", "No row meets"),
        ("a", "Cannot read"),
        ("a + 1 > 2", "Cannot read"),
        ("open('made', 'w') == a", "Cannot read"),
    ],
)
def test_faulty_conditions(condition, message):
    with pytest.raises(ValueError, match=message):
        kept_rows(FRAME, condition)


def test_a_filter_turns_no_choice_into_a_no_purchase(fit):
    said = fit(TRIPS, *LONG, "--choice", "chosen", "--outside", "--where", "mode != 'bus'", *PLAIN)[1]
    assert "would then count as no purchase" in said


def test_repeated_flags_all_count(fit):
    arguments = [*LONG, "--choice", "chosen", *PLAIN]
    assert fit(TRIPS, *arguments, "--fixed", "fare=-1", "--fixed", "comfort=2")[0] == [-1, 2]
    found = fit(TRIPS, *arguments, "--where", "person < 30 or person > 50", "--where", "trip > 20")[0]
    assert found == logit(TRIPS.query("(person < 30 or person > 50) and trip > 20"), TERMS)[0]


def test_a_filter_keeps_the_numbers_of_a_wide_tables_rows(run):
    surveys.wide(TRIPS).to_csv("data.csv", index=False)
    run("fit", "data.csv", "--layout", "wide", "--choice", "choice", *PLAIN, "--save", "fit.zip")
    out = run("predict", "data.csv", "--layout", "wide", "--fit", "fit.zip", "--where", "person == 2")[1]
    assert list(pd.read_csv(io.StringIO(out))["occasion"].unique()) == [10, 11, 12, 13, 14]
