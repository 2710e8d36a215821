from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hetero
from hetero import DataWarning, read_table
from tests import surveys

IDS = ["123456789012345678", "223456789012345679"]


@pytest.mark.parametrize("blank", ["", "NA"])
@pytest.mark.parametrize("ending", ["", ".0"])
def test_long_ids_beside_a_blank_in_text(blank, ending):
    Path("data.csv").write_text(f"id,x\n{IDS[0]}{ending},1\n{blank},2\n{IDS[1]}{ending},3\n")
    assert read_table("data.csv")["id"].dropna().tolist() == IDS


@pytest.mark.parametrize(
    ("name", "save"), [("data.csv", "to_csv"), ("data.xlsx", "to_excel"), ("data.parquet", "to_parquet")]
)
def test_ids_that_were_saved_as_floats(name, save):
    frame = pd.DataFrame({"id": IDS, "sales": [1e12, 2e12], "mass": [1e30, 1.0]})
    getattr(frame.astype(float), save)(name, index=False)
    with pytest.warns(DataWarning, match="whole numbers in 'id' that are too long.*as text"):
        read_table(name)
    getattr(frame, save)(name, index=False)
    assert read_table(name)["id"].tolist() == IDS


def test_ids_that_excel_shortened():
    Path("data.csv").write_text("upc,x\n1.23457E+11,1\n4900000044,2\n")
    with pytest.warns(DataWarning, match="whole numbers in 'upc'"):
        read_table("data.csv")


def test_ids_in_statas_default_type():
    pd.DataFrame({"id": [20240001, 20240002], "x": [1, 2]}, dtype=np.float32).to_stata("data.dta", write_index=False)
    with pytest.warns(DataWarning, match="whole numbers in 'id' that"):
        read_table("data.dta")


@pytest.mark.parametrize("third", [None, 0.5])
def test_long_ids_stay_apart_in_a_saved_panel(third):
    frame = surveys.trips(people=2)
    firms = {"bus": 2**60 + 1, "car": 2**60 + 2, "walk": third}
    frame["firm"] = pd.Series([firms[mode] for mode in frame["mode"]], dtype=object)
    surveys.panel_of(frame).save("panel.zip")
    assert hetero.load("panel.zip").products["firm"].tolist()[:2] == [2**60 + 1, 2**60 + 2]


def test_long_ids_stay_apart_beside_a_product_without_one():
    frame, ids = surveys.trips(people=5), [2**60 + 1, 2**60 + 2]
    wide = surveys.wide(frame).assign(**{"firm.bus": ids[0], "firm.car": ids[1]})
    assigned = surveys.panel_of(frame).assign(pd.DataFrame({"product": ["bus", "car"], "firm": ids}))
    for panel in (hetero.Panel.from_wide(wide, choice="choice"), assigned):
        assert panel.products["firm"].tolist()[:2] == ids
