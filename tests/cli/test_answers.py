"""The share simulator, the further answers of `fit`, and the demo."""

import json

import pandas as pd
import pytest

import hetero
from tests import surveys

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


def test_elasticities_and_willingness_to_pay_beside_a_fit(run):
    code, out, _ = run(*FIT, "--elasticities", "fare", "--wtp", "--save", "fit.zip", "--out", "results")
    fit = hetero.load("fit.zip")
    assert code == 0 and f"{fit.elasticities().loc['bus', 'car']:.3f} (" in out and "AIC" in out
    assert pd.read_csv("results/willingness_to_pay.csv")["median"].to_numpy() == pytest.approx(
        fit.willingness_to_pay()["estimate"]
    )
    assert pd.read_csv("results/coefficients.csv")["z"].to_numpy() == pytest.approx(fit.significance["z"])


def test_the_demo_fits_a_screen_and_has_surplus_under_every_method(run, without_drawing):
    code, out, said = run("compare", "--holdout", 0, "--no-report")
    rows = [line for line in out.splitlines() if line.count("(") >= 2 and line.split()[-1].replace(".", "").isdecimal()]
    assert code == 0 and len((out + said).splitlines()) <= 45
    assert len(rows) == 9 and "?" not in out and " - " not in out
    assert out.index("Merger of firms") < out.index("elasticity  ")
