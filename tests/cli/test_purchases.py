"""Decisions, stores and shelves from the command line."""

import json
from pathlib import Path

import pytest

import hetero
from tests.data.test_shelf import PRODUCTS, PURCHASES, TABLE, TRIPS, build
from tests.helpers import expecting
from tests.kilts.test_decisions import TRIPS as KILTS_TRIPS
from tests.kilts.typed_files import OLD, write

STUDY = """
data = "purchases.csv"
layout = "purchases"
products = "products.csv"
trips = "trips.csv"
shelf = "shelf.csv"
count = "decisions"
store = "store"
min_records = 1
utility = "1 + price"
"""


@expecting(".")  # of fits to eight choices
def test_a_study_file_names_trips_and_a_shelf_beside_it(run):
    Path("study").mkdir()
    for name, table in {"purchases": PURCHASES, "products": PRODUCTS, "trips": TRIPS, "shelf": TABLE}.items():
        table.to_csv(f"study/{name}.csv", index=False)
    Path("study/study.toml").write_text(STUDY)
    for flags, shelf in (([], TABLE), (["--shelf", "carried"], "carried")):
        printed = run("fit", "study/study.toml", "--method", "logit", "--json", *flags)[1]
        fit = hetero.Logit().fit(hetero.Model("1 + price"), build(shelf))
        assert json.loads(printed)["log_likelihood"] == pytest.approx(fit.log_likelihood)
    assert "--shelf caried is neither sold nor carried" in run("fit", "study/study.toml", "--shelf", "caried")[2]
    printed = run("fit", "study/study.toml", "--pool-below", 5, "--pool-by", "pack_size, aisle")[2]
    assert "no column 'aisle'" in printed


def test_nielsen_takes_the_same_options(run):
    write(OLD | KILTS_TRIPS)
    common = ["nielsen", "kilts", "--module", 1303, "--min-records", 1, "--out", "out", "--panel-only"]
    assert "need --count decisions" in run(*common, "--store", "retailer_code")[2]
    printed = run(*common, "--count", "decisions", "--store", "retailer_code", "--shelf", "carried")[1]
    assert "A store is taken to carry" in printed
    assert hetero.load("out/panel.zip").choices["units_per_choice"].max() == 4
