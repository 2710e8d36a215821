from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hetero import DataWarning, read_table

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
