"""The archives as Kilts delivers them."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hetero
from tests.kilts.typed_files import NEW, OLD, counts, read, write

DELIVERED = {
    "2004-2020_Panel_Data/Consumer_Panel_Data_2019.tgz": ["2019"],
    "2004-2020_Panel_Data/Master_Files2004-2020.tgz": ["Master_Files"],
    "2021-Onward_Panel_Data/Consumer_Panel_Data_2021.tgz": ["2021"],
}
YEAR_2019, _, YEAR_2021 = (Path("kilts", name) for name in DELIVERED)


def pack(archives, keep=False):
    """Returns the panel of the unpacked files."""
    write(OLD | NEW)
    expected = read()
    for name, folders in archives.items():
        Path("kilts", name).parent.mkdir(exist_ok=True)
        with tarfile.open(Path("kilts", name), "w" if name.endswith(".tar") else "w:gz") as archive:
            for folder in folders:
                archive.add(f"kilts/nielsen_extracts/HMS/{folder}", f"nielsen_extracts/HMS/{folder}")
    if not keep:
        shutil.rmtree("kilts/nielsen_extracts")
    return expected


@pytest.mark.parametrize("archives", [DELIVERED, {"extract-77.tar.gz": [""]}, {"all.tar": [""]}])
def test_archives_give_the_panel_of_their_files_and_nothing_is_unpacked(archives):
    expected = pack(archives)
    files, panel = sorted(Path().rglob("*")), read()
    assert counts(panel) == counts(expected) and panel.products.equals(expected.products)
    assert panel.sample_flow.equals(expected.sample_flow) and sorted(Path().rglob("*")) == files
    assert any("Revised_Panelist_Files" in note for note in panel.notes) == (len(archives) == 1)


def test_one_archive_may_be_named_and_the_command_writes_the_audit(run):
    expected = pack({"all.tgz": [""]})
    arguments = ["--module", "1303", "--dma", "501", "--min-records", "1", "--top-income", "140", "--panel-only"]
    assert run("nielsen", "kilts/all.tgz", *arguments, "--out", "out")[0] == 0
    assert hetero.load("out/panel.zip").consumers["income"].max() == 140
    pd.testing.assert_frame_equal(
        pd.read_csv("out/audit.csv", keep_default_na=False), expected.audit, check_dtype=False
    )


def test_only_the_archives_that_are_needed_are_opened():
    pack(DELIVERED)
    YEAR_2021.write_bytes(b"half a download")
    Path("kilts/Retail_Scanner_Data_2019.tgz").write_bytes(b"another product")
    assert read(years=2019).n_markets == 2
    with pytest.raises(hetero.DataError, match="Data_2021.tgz is damaged or cut short.*Download it again"):
        read()


def test_unpacked_years_stay_the_default_beside_further_archives():
    expected = pack(DELIVERED, keep=True)
    shutil.rmtree("kilts/nielsen_extracts/HMS/2021")
    panel = read()
    assert panel.n_markets == 2 and "The archives of '2021' are not read, unless years names them." in panel.notes
    assert counts(read(years=[2019, 2021])) == counts(expected)


@pytest.mark.parametrize("fault", ["cut", "cut at the end", "changed"])
def test_a_damaged_archive_is_never_read_in_part(fault):
    Path("kilts/nielsen_extracts/HMS/2019").mkdir(parents=True)
    Path("kilts/nielsen_extracts/HMS/2019/manual.pdf").write_bytes(np.random.default_rng(0).bytes(200_000))
    pack(DELIVERED)
    raw = bytearray(YEAR_2019.read_bytes())
    raw[100_000] ^= fault == "changed"
    YEAR_2019.write_bytes(raw[: {"cut": 100_000, "cut at the end": -60}.get(fault)])
    with pytest.raises(hetero.DataError, match="Data_2019.tgz is damaged or cut short"):
        read()
