import gzip
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from hetero import DataError, DataWarning, read_table

TABLE = pd.DataFrame({"ID": ["007", "7", "8"], "MODE": ["car", " car ", ""], "N": [1, 2, 0], "FARE": [1.5, 0, 2.25]})
MODES = {1: "walk", 2: "bus", 3: "car"}
WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": partial(pyreadstat.write_sav, compress=True),
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
    "v5.xpt": partial(pyreadstat.write_xport, file_format_version=5),
    "dta": partial(pd.DataFrame.to_stata, write_index=False),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_plain_or_compressed(suffix):
    WRITERS[suffix](TABLE, f"data.{suffix}")
    Path("data.gz").write_bytes(gzip.compress(Path(f"data.{suffix}").read_bytes()))
    for name in (f"data.{suffix}", "data.gz"):
        pd.testing.assert_frame_equal(read_table(name), TABLE.assign(MODE=["car", "car", np.nan]))


@pytest.mark.parametrize("suffix", ["sav", "zsav", "xpt", "dta"])
def test_a_file_that_was_cut_short(suffix):
    WRITERS[suffix](pd.concat([TABLE] * 50), name := f"data.{suffix}")
    Path(name).write_bytes(Path(name).read_bytes()[:-100])
    with pytest.raises(DataError, match="damaged"):
        read_table(name)


def test_a_sas_data_set_goes_to_its_reader():
    Path("data").write_bytes(bytes(12) + b"\xc2\xea\x81\x60" + bytes(20))
    with pytest.raises(DataError, match="damaged"):
        read_table("data")


def test_a_transport_file_of_two_tables():
    WRITERS["v5.xpt"](TABLE, "data.xpt")
    content = Path("data.xpt").read_bytes()
    Path("data.xpt").write_bytes(content + content[240:])
    with pytest.raises(DataError, match="several SAS data sets"):
        read_table("data.xpt")


def test_a_transport_file_in_a_code_page():
    pyreadstat.write_xport(pd.DataFrame({"BRAND": ["Cafe"]}), "data.xpt")
    Path("data.xpt").write_bytes(Path("data.xpt").read_bytes().replace(b"Cafe", "Café".encode("cp1252")))
    with pytest.raises(DataError, match="State its encoding.*cp1252"):
        read_table("data.xpt")
    assert read_table("data.xpt", encoding="cp1252")["BRAND"].tolist() == ["Café"]


def test_without_pyreadstat(monkeypatch):
    for suffix in ("sav", "dta"):
        WRITERS[suffix](TABLE, f"data.{suffix}")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(DataError, match=r'SPSS.*In the clone, run: pip install ".\[surveys\]"'):
        read_table("data.sav")
    assert len(read_table("data.dta")) == 3


def test_spss_dates_text_codes_and_user_missing_values():
    day = pd.Timestamp("2024-02-01")
    pyreadstat.write_sav(
        pd.DataFrame({"mode": [1, 9, 3], "age": [30, 98, 40], "sex": ["m", "x", "f"], "day": day.date()}),
        "data.sav",
        variable_value_labels={"mode": MODES | {9: "refused"}, "age": {98: "unknown"}, "sex": {"f": "F", "m": "M"}},
        missing_ranges={"mode": [9], "age": [{"lo": 97, "hi": 99}], "sex": ["x"]},
    )
    table = read_table("data.sav")
    assert table.dropna().to_numpy().tolist() == [["walk", 30, "M", day], ["car", 40, "F", day]]
    assert table.iloc[1].isna().tolist() == [True, True, True, False]


@pytest.fixture(params=["old Stata", "Stata", "SPSS"])
def labelled(request):
    """Reads columns that are given as codes and their labels."""

    def read(**columns):
        frame = pd.DataFrame({name: codes for name, (codes, _) in columns.items()})
        labels = {name: own for name, (_, own) in columns.items()}
        if request.param == "SPSS":
            pyreadstat.write_sav(frame, "data", variable_value_labels=labels)
        elif request.param == "Stata":  # whose sets of labels are not named as the columns are
            pyreadstat.write_dta(frame, "data", variable_value_labels=labels)
        else:
            frame.to_stata("data", write_index=False, value_labels=labels)
        return read_table("data")

    return read


def test_labels_replace_codes_except_in_an_indicator(labelled):
    table = labelled(
        mode=([3, 1, 2, np.nan], MODES | {3: " car ", 4: "car"}),
        owner=([0, 1, 1, 0], {0: "no", 1: "yes"}),
        age=([20, 30, 40, 50], {99: "refused"}),
    )
    assert table["mode"].dtype == pd.CategoricalDtype(["walk", "bus", "car"], ordered=True)
    assert table["mode"].cat.codes.tolist() == [2, 0, 1, -1]
    assert table["owner"].tolist() == [0, 1, 1, 0] and table["age"].tolist() == [20, 30, 40, 50]


def test_each_column_is_judged_alone_with_one_warning_of_a_kind(labelled):
    codes = [1, 2, 3, 10]
    with pytest.warns(DataWarning) as caught:
        table = labelled(
            mode=([1, 2, 3, 3], MODES),
            region=(codes, {1: "north", 2: "north ", 3: "south", 10: "west"}),
            area=([1, 2, 2, 2], {1: "city", 2: "city"}),
            usual=(codes, MODES),
            last=(codes, MODES),
            age=([20, 30, 40, 99], {99: "refused"}),
            rating=(codes, {1: "bad", 10: "good"}),
        )
    assert table["mode"].tolist() == ["walk", "bus", "car", "car"]
    assert table["region"].tolist() == ["north (1)", "north (2)", "south", "west"]
    assert table["usual"].tolist() == table["usual"].cat.categories.tolist() == ["walk", "bus", "car", "10"]
    assert table["age"].tolist() == [20, 30, 40, 99] and table["rating"].tolist() == codes
    shared, unlabelled, as_numbers = (str(own.message) for own in caught)
    assert "column 'region' has 'north (1)', 'north (2)'; column 'area'" in shared
    assert "column 'usual' has '10'; column 'last' has '10'" in unlabelled
    assert "column 'age' has '99 = refused'; column 'rating' has '1 = bad', '10 = good'" in as_numbers


def test_a_label_that_is_another_values_code(labelled):
    with pytest.warns(DataWarning):
        assert labelled(size=([1, 2, 3], {1: "3", 2: "6"}))["size"].tolist() == ["3 (1)", "6", "3 (3)"]
