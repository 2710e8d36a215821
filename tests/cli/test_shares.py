import json

import pandas as pd
import pytest

import hetero
from hetero import micro
from tests.blp import industry, markets
from tests.helpers import OVERIDENTIFIED, expecting

MODEL = ["--utility", "1 + prices + size", "--random", "prices + size", "--price", "prices"]


def test_pyblp_files_give_the_fit_of_python(run):
    products, agents = markets.for_pyblp(*markets.tables())
    products.to_csv("products.csv", index=False)
    agents.to_csv("agents.csv", index=False)
    data = ["products.csv", "--layout", "pyblp", "--agents", "agents.csv", "--instruments", "demand_instruments*"]
    code, out, _ = run("fit", *data, *MODEL, "--set", "blp.sigma=[0.5, 1]", "--set", "blp.steps=1", "--json")
    model = hetero.Model(*MODEL[1:4:2], price="prices", instruments="demand_instruments*")
    with expecting(OVERIDENTIFIED):
        fit = hetero.BLP(sigma=[0.5, 1], steps=1).fit(model, hetero.Aggregate.from_pyblp(products, agents))
    assert code == 0
    assert json.loads(out)["objective"] == pytest.approx(fit.objective)
    for command, message in [(["compare"], "Use hetero fit"), (["fit", "--method", "css"], "Only BLP")]:
        code, _, error = run(*command, *data, *MODEL)
        assert code == 1 and message in " ".join(error.split())


def test_a_study_file_with_penetration_data(run, tmp_path):
    products, reported = markets.brand_weeks(seed=2)
    products.to_csv("sales.csv", index=False)
    brands = ", ".join(f"{name} = {share}" for name, share in reported["brands"].items())
    (tmp_path / "study.toml").write_text(f"""
        data = "sales.csv"
        layout = "shares"
        utility = "price + C(product)"
        random = "C(product)"
        price = "price"
        instruments = "cost*"
        out = "results"
        [blp]
        factors = 2
        starts = 1
        [[blp.moments]]
        households = 20000
        brands = {{{brands}}}
        set_sizes = {reported["set_sizes"].tolist()}
    """)
    code, out, _ = run("fit", "study.toml")
    fit = hetero.BLP(factors=2, starts=1, moments=micro.Penetration(**reported)).fit(
        markets.BRANDS, hetero.Aggregate(products)
    )
    assert code == 0
    assert f"GMM objective {fit.objective:.4f}" in out and "penetration: A" in out
    assert (tmp_path / "results" / "perceptual_map.png").exists()


def test_nests_and_a_supply_side_from_a_fit_to_a_merger(run):
    products, agents = industry.tables((0.3, 0.6))
    products.to_csv("products.csv", index=False)
    agents.to_csv("agents.csv", index=False)
    arguments = ["products.csv", "--layout", "pyblp", "--agents", "agents.csv"]
    model = ["--utility", "1 + prices + size", "--random", "size", "--price", "prices", "--nests", "nest"]
    model += ["--instruments", "demand_instruments*", "--cost-formula", "1 + wage + size", "--cost-instruments", "ads"]
    tuning = ["--set", "blp.rho=each", "--set", "blp.log_costs=true", "--set", "blp.bounds={sigma=[0, inf]}"]
    code, out, _ = run("fit", *arguments, *model, *tuning, "--bootstrap", "10", "--save", "fit.zip")
    assert code == 0 and "rho: 1" in out and "log cost: wage" in out

    assert "counterfactual --fit fit.zip" in run("counterfactual", *arguments, "--merge", "0,1")[2]
    merger = ["counterfactual", "--fit", "fit.zip", "--merge", "0,1", "--market", "3"]
    expected = hetero.load("fit.zip").market(3).merge([0, 1]).table().loc["consumer surplus"]
    code, out, _ = run(*merger, "--out", "results")
    assert code == 0 and f"{expected['percent']:.2f}" in out
    assert pd.read_csv("results/scenarios.csv").loc[0, "percent_lower"] == pytest.approx(expected["percent_lower"])
    assert json.loads(run(*merger, "--json")[1])["scenarios"][0]["change"] == pytest.approx(expected["change"])
