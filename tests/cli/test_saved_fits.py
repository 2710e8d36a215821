"""The commands that answer from a saved fit."""

import json
from pathlib import Path

import pandas as pd
import pytest

import hetero
from tests import conjoint, helpers, surveys
from tests.conjoint import SHELF
from tests.data.test_survey_answers import ANSWERS, allocated


@pytest.fixture
def classes():
    conjoint.classes().save("fit.zip")
    SHELF.rename_axis("product").to_csv("shelf.csv")
    return conjoint.classes()


@pytest.fixture
def scanner():
    simulation = helpers.endogenous(dimensions=1, markets=30)
    model = hetero.Model(
        "1 + price + size + tuna", price="price", instruments="cost_shifter", demographics={"price": "income"}
    )
    fit = hetero.Logit().fit(model, simulation.panel)
    fit.save("fit.zip")
    return fit


def record(run, *arguments):
    code, out, error = run(*arguments, "--json")
    assert code == 0, error
    return json.loads(out)


@pytest.mark.parametrize(
    ("table", "options", "utility"),
    [
        (ANSWERS, {"best": "best", "worst": "worst"}, "fare + comfort"),
        (ANSWERS, {"choice": "best", "buys": "buys"}, "1 + fare + comfort"),
        (allocated(10), {"count": "points"}, "fare + comfort"),
    ],
)
def test_each_kind_of_answer_is_fitted_and_predicted_from_one_study(run, table, options, utility):
    table.to_csv("tasks.csv", index=False)
    keys = surveys.IDS | options | {"data": "tasks.csv", "utility": utility}
    Path("study.toml").write_text("\n".join(f'{key} = "{value}"' for key, value in keys.items()))
    expected = hetero.Logit().fit(hetero.Model(utility), hetero.Panel.from_long(table, **surveys.IDS, **options))
    assert record(run, "fit", "study.toml", "--save", "fit.zip")["log_likelihood"] == pytest.approx(
        expected.log_likelihood
    )
    code, out, _ = run("predict", "study.toml", "--fit", "fit.zip")
    assert code == 0 and len(out.splitlines()) == 1 + 300 * (4 + ("buys" in options))


def test_wide_ranks(run):
    trips = surveys.trips()
    surveys.wide(trips, attributes=("fare", "comfort", "rank")).drop(columns="choice").to_csv("wide.csv", index=False)
    found = record(run, "fit", "wide.csv", "--layout", "wide", "--rank", "rank", "--utility", "fare + comfort")
    expected = hetero.Logit().fit(surveys.MODEL, hetero.Panel.from_long(trips, **surveys.IDS, rank="rank"))
    assert found["log_likelihood"] == pytest.approx(expected.log_likelihood)


def test_attributes_and_segments(run, classes):
    code, out, _ = run("attributes", "fit.zip", "--by", "region", "--write", "levels.csv")
    assert code == 0 and "Part-worths of origin, region north" in out and "†" in out
    written = pd.read_csv("levels.csv").query("segment == 'all'")
    assert written["part_worth"].to_numpy() == pytest.approx(classes.importances("levels")["part_worth"].to_numpy())
    assert written["importance"].unique() == pytest.approx(classes.importances()["importance"].to_numpy())
    assert f"{classes.segments().iloc[0, 0]:.0%}" in run("attributes", "--fit", "fit.zip", "--segments")[1]
    assert len(record(run, "attributes", "fit.zip", "--segments")["segments"]) == len(classes.segments())


def test_a_price_curve_and_a_simulator(run, classes):
    shares = ["shares", "shelf.csv", "--fit", "fit.zip"]
    expected = classes.price_curve(SHELF, "ours", costs={"ours": 0.8, "theirs": 0.5})
    code, out, _ = run(*shares, "--curve", "ours", "--cost", "ours=0.8,theirs=0.5", "--write", "curve.csv")
    assert code == 0 and f"most profitable price is {expected['profit'].idxmax():.4g} (95% from" in out
    assert pd.read_csv("curve.csv")["profit"].to_numpy() == pytest.approx(expected["profit"].to_numpy())
    found = record(run, *shares, "--curve", "ours", "--cost", "0.8", "--prices", "1,2,3")["price_curve"]
    assert [row["is_best"] for row in found] == [False, True, False]

    assert run(*shares, "--simulator", "page.html", "--by", "region", "--title", "Ours")[0] == 0
    classes.simulator(SHELF, "expected.html", by="region", title="Ours")
    assert Path("page.html").read_text() == Path("expected.html").read_text()


def test_targeting_says_that_the_gain_is_a_forecast(run, classes):
    arguments = ["target", "fit.zip", "--promote", "brand=Acme", "--discounts", "0.25,0.5", "--margin", "1.3"]
    expected = classes.target({"brand": "Acme"}, [0.25, 0.5], 1.3, demographics="region")
    code, out, _ = run(*arguments, "--demographics", "region", "--write", "coupons.csv")
    assert code == 0 and "by demographics" in out and "the model's own forecast" in out
    assert pd.read_csv("coupons.csv")["discount"].tolist() == expected["discount"].tolist()
    gains = [row["gain"] for row in record(run, *arguments)["policies"]]
    assert gains == pytest.approx(expected[["gain", "blanket_gain"]].mean().tolist())


def test_screens(run, scanner):
    arguments = ["screen", "fit.zip", "--market", "3", "--merge", "1,2", "--monopolist", "1,2,3", "--rise", "10"]
    found = pd.DataFrame(record(run, *arguments)["screens"]).set_index("screen")
    market = scanner.market(3)
    assert found.loc["savings", "upper"].tolist() == pytest.approx(
        market.compensating_savings([1, 2])["savings_upper"].tolist()
    )
    test = market.monopolist_test([1, 2, 3], rise=10)["percent"]
    assert found.loc["percent", "estimate"].tolist() == pytest.approx(test.tolist())
    assert ("would not pay" in " ".join(run(*arguments)[1].split())) == (test["change in profit"] < 0)


def test_a_change_savings_by_product_and_two_groups(run, scanner):
    scenarios = "{a={change={1={size=1.5}}, costs={2=10}, percent=true}, b={merge=[1, 2], savings={1=0.1}}}"
    arguments = ["counterfactual", "--fit", "fit.zip", "--market", "3", "--scenarios", scenarios]
    arguments += ["--by", "household_size", "--between", "2,4"]
    found = pd.DataFrame(record(run, *arguments)["scenarios"]).groupby("scenario").last()
    market = scanner.market(3)
    outcomes = [market.change({1: {"size": 1.5}}, costs={2: 10}, percent=True), market.merge([1, 2], savings={1: 0.1})]
    expected = [outcome.table("household_size", between=(2, 4))["percent_upper"].iloc[-1] for outcome in outcomes]
    assert found["percent_upper"].tolist() == pytest.approx(expected)
    assert "household_size 2 less household_size 4, %" in run(*arguments)[1]


def test_a_report_and_a_table(run, classes, without_drawing):
    for name in ("hetero-report.html", "hetero-report-2.html"):
        code, out, _ = run("report", "fit.zip", "--title", "Chocolate")
        assert code == 0 and "most important attributes" in out and "<h1>Chocolate</h1>" in Path(name).read_text()
    arguments = [
        "table",
        "fit.zip",
        "fit.zip",
        "--names",
        "a,b",
        "--drop",
        "brand,AIC",
        "--rename",
        "price=Price",
        "--stars",
    ]
    expected = hetero.table({"a": classes, "b": classes}, drop=["brand", "AIC"], rename={"price": "Price"}, stars=True)
    assert run(*arguments)[1] == f"{expected!r}\n"
    assert run(*arguments, "--write", "table.tex")[0] == 0 and Path("table.tex").read_text() == expected.to_latex()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("attributes", "Name one saved fit"),
        ("attributes fit.zip --segments --by region", "not both"),
        ("attributes fit.zip --write fit.zip --overwrite", "is an input"),
        ("target fit.zip --promote brand=Acme", "Give all three"),
        ("target fit.zip --promote 1 --discounts 0.5 --margin 2", "--promote brand="),
        ("target fit.zip --promote brand=Acme --discounts half --margin 2", "finite number"),
        ("screen fit.zip", "--merge A,B"),
        ("screen fit.zip --merge a,b --rise 10", "belongs to --monopolist"),
        ("shares shelf.csv --fit fit.zip --cost 1", "belongs to --curve"),
        ("shares shelf.csv --fit fit.zip --curve ours --by region", "not both"),
        ("shares shelf.csv --fit fit.zip --simulator shelf.csv --overwrite", "is an input"),
        ("report fit.zip --write shelf.csv", "exists"),
        ("table fit.zip --write table.docx", "ends in"),
        ("table fit.zip --names a,b", "one for each fit"),
    ],
)
def test_faults_are_named(run, classes, arguments, message):
    code, _, error = run(*arguments.split())
    assert code == 1 and message in error
