"""The share simulator, the further answers of `fit`, and the demo."""

import json
import re
from dataclasses import replace

import pandas as pd
import pytest

import hetero
from tests import helpers, shared_shocks, surveys

FIT = ["fit", "trips.csv", "--consumer", "person", "--occasion", "trip", "--product", "mode", "--choice", "chosen"]
FIT += ["--utility", "fare + comfort + C(product)", "--price", "fare"]


@pytest.fixture(autouse=True)
def _files(_in_a_scratch_folder):
    frame = surveys.trips()
    frame.assign(rich=frame["income"] > 5).to_csv("trips.csv", index=False)
    offer = {"Mode": ["bus", "car", "taxi"], "fare": [1, 2, 3], "comfort": [0, 1, 1], "like": [None, None, "car"]}
    pd.DataFrame(offer).to_csv("offer.csv", index=False)


def test_shares_of_a_table_of_products(run):
    run(*FIT, "--save", "fit.zip")
    expected = hetero.load("fit.zip").shares(pd.read_csv("offer.csv", index_col=0), by="rich", intervals=True)
    arguments = ["shares", "offer.csv", "--fit", "fit.zip"]
    assert "--product" in run(*arguments)[2]
    code, out, _ = run(*arguments, "--product", "mode", "--by", "rich", "--write", "shares.csv")
    assert code == 0 and all(f"{own:.1%}" in out for own in expected["share"])
    assert pd.read_csv("shares.csv")["upper"].to_numpy() == pytest.approx(expected["upper"])
    record = json.loads(run(*arguments, "--product", "mode", "--json")[1])
    assert [own["share"] for own in record["shares"]] == pytest.approx(list(expected.loc["all", "share"]))
    assert run(*arguments, "--product", "mode", "--write", "offer.csv", "--overwrite")[0] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "is_marked"),
    [
        ([], False),
        (["--random", "comfort"], True),
        (["--random", "comfort", "--method", "parametric"], False),
        (["--random", "comfort", "--method", "hs", "--set", "hs.types=2"], True),
        (["--random", "comfort", "--method", "precluster", "--set", "precluster.groups=2"], True),
    ],
)
def test_a_method_that_covers_too_rarely_is_marked_wherever_its_errors_are(run, options, is_marked):
    outputs = [
        run(*FIT, *options, "--save", "fit.zip"),
        run("shares", "offer.csv", "--fit", "fit.zip", "--product", "mode"),
        run("counterfactual", "--fit", "fit.zip", "--firm", "product", "--remove", "bus"),
    ]
    assert [(code, out.count("†")) for code, out, _ in outputs] == [(0, 2 * is_marked)] * 3
    shares = ["shares", "offer.csv", "--fit", "fit.zip", "--product", "mode", "--json", "--write", "shares.csv"]
    scenario = ["counterfactual", "--fit", "fit.zip", "--firm", "product", "--remove", "bus", "--json"]
    marks = [json.loads(run(*own)[1])["doubtful_intervals"] for own in (shares, scenario)]
    assert [*marks, *pd.read_csv("shares.csv")["doubtful_intervals"].unique()] == [is_marked] * 3


def test_files_with_standard_errors_carry_the_mark(run, without_drawing):
    run("compare", *FIT[1:], "--random", "comfort", "--methods", "logit,parametric", "--holdout", 0, "--out", "out")
    for name in ("coefficients", "comparison"):
        marks = pd.read_csv(f"out/{name}.csv").groupby("method")["doubtful_intervals"].mean()
        assert marks.to_dict() == {"logit": 1, "parametric": 0}


def test_a_saved_fits_warnings_are_repeated(run):
    fit = hetero.Logit().fit(hetero.Model("fare + comfort", price="fare"), surveys.panel_of(surveys.trips()))
    replace(fit, warnings=(hetero.IdentificationWarning("A planted doubt."),)).save("fit.zip")
    for arguments in (
        ["shares", "offer.csv"],
        ["predict", "trips.csv", "--occasion", "trip", "--product", "mode"],
        ["counterfactual", "--firm", "product", "--remove", "bus"],
    ):
        code, _, said = run(*arguments, "--fit", "fit.zip")
        assert (code, said.count("A planted doubt.")) == (0, 1)


def test_an_answer_that_fails_costs_neither_the_fit_nor_the_other_answer(run):
    code, out, said = run(*FIT, "--elasticities", "fare", "--group", "brnd", "--wtp", "--save", "fit.zip")
    assert code == 0 and "brnd" in said and "Willingness to pay" in out and hetero.load("fit.zip").converged


@pytest.mark.parametrize(
    "options",
    [
        ["--method", "hb", "--covariance", "hessian"],
        ["--method", "hb", "--bootstrap", 20],
        ["--method", "css", "--set", "css.jackknife=true", "--covariance", "hessian"],
    ],
)
def test_errors_that_a_method_lacks_are_refused_before_the_fit(run, options):
    code, _, said = run("fit", "absent.csv", *options)
    assert code == 1 and "Leave out --" in " ".join(said.split())


def test_elasticities_and_willingness_to_pay_beside_a_fit(run):
    code, out, _ = run(*FIT, "--elasticities", "fare", "--wtp", "--save", "fit.zip", "--out", "results")
    fit = hetero.load("fit.zip")
    assert code == 0 and f"{fit.elasticities().loc['bus', 'car']:.3f} (" in out and "AIC" in out
    assert pd.read_csv("results/willingness_to_pay.csv")["median"].to_numpy() == pytest.approx(
        fit.willingness_to_pay()["estimate"]
    )
    assert pd.read_csv("results/coefficients.csv")["z"].to_numpy() == pytest.approx(fit.significance["z"])


@pytest.mark.slow
def test_the_demo_fits_a_screen_and_has_surplus_under_every_method(run, without_drawing):
    code, out, said = run("compare", "--holdout", 0, "--no-report")
    rows = [line for line in out.splitlines() if line.count("(") >= 2 and re.search(r"\)\s+\d+\.\d$", line)]
    assert code == 0 and len((out + said).splitlines()) <= 50
    assert all("marginal cost is negative" in line for line in said.splitlines())
    assert len(rows) == 11 and "?" not in out and " - " not in out
    assert out.index("Merger of firms") < out.index("elasticity  ")


@pytest.mark.slow
def test_a_control_function_its_check_and_the_yardstick_from_the_command_line(run, without_drawing):
    panel = shared_shocks.markets()
    panel.save("panel.zip")
    model = hetero.Model("1 + price + size", price="price", instruments="cost", correction="control")
    flags = ["panel.zip", "--utility", model.utility, "--price", "price", "--instruments", "cost"]
    flags += ["--correction", "control"]
    code, out, said = run("fit", *flags, "--check", "--out", "results")
    with helpers.expecting("checks against the data"):
        expected = hetero.Logit().fit(model, panel).check()
    assert code == 0 and "Exogeneity: F" in out and "repeat rate" in out
    assert "Have it in --random" in said
    assert pd.read_csv("results/check.csv")["upper"].to_numpy() == pytest.approx(expected["upper"])

    code, out, _ = run("compare", *flags, "--methods", "logit,boosting", "--no-report")
    assert code == 0 and "Boosting" in out
    code, _, said = run("fit", *flags, "--method", "boosting")
    assert code != 0 and "only predicts" in said
