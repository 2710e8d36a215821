import json

import pytest

import hetero
from hetero import micro
from tests.blp import markets
from tests.helpers import quiet

MODEL = ["--utility", "1 + prices + size", "--random", "prices + size", "--price", "prices"]


def test_pyblp_files_give_the_fit_of_python(run):
    products, agents = markets.for_pyblp(*markets.tables())
    products.to_csv("products.csv", index=False)
    agents.to_csv("agents.csv", index=False)
    data = ["products.csv", "--layout", "pyblp", "--agents", "agents.csv", "--instruments", "demand_instruments*"]
    code, out, _ = run("fit", *data, *MODEL, "--set", "blp.sigma=[0.5, 1]", "--set", "blp.steps=1", "--json")
    model = hetero.Model(*MODEL[1:4:2], price="prices", instruments="demand_instruments*")
    fit = quiet(hetero.BLP(sigma=[0.5, 1], steps=1).fit, model, hetero.Aggregate.from_pyblp(products, agents))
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
        [[blp.moments]]
        households = 20000
        brands = {{{brands}}}
        set_sizes = {reported["set_sizes"].tolist()}
    """)
    code, out, _ = run("fit", "study.toml")
    fit = hetero.BLP(factors=2, moments=micro.Penetration(**reported)).fit(markets.BRANDS, hetero.Aggregate(products))
    assert code == 0
    assert f"GMM objective {fit.objective:.4f}" in out and "penetration: A" in out
    assert (tmp_path / "results" / "perceptual_map.png").exists()
