import gzip

import pandas as pd
import pytest

import hetero
from hetero.data.files import read_table
from hetero.data.writing import atomically

CLEAN = "id,brand,price\n007,NA,1.5\n7,Café,2.25\n"
EXPECTED = [["007", "NA", 1.5], ["7", "Café", 2.25]]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(",", "\t").encode(),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", " , ").encode(),
        ("\n" + CLEAN.replace("\n", "\n,,\n\n")).encode(),
    ],
)
def test_the_same_table_saved_in_many_ways(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content)
    table = read_table(tmp_path / "data.csv")
    assert list(table.columns) == ["id", "brand", "price"]
    assert table.to_numpy().tolist() == EXPECTED


def test_parquet_with_a_named_index(tmp_path):
    pd.DataFrame(EXPECTED, columns=["id", "brand", "price"]).set_index("id").to_parquet(tmp_path / "data.parquet")
    assert read_table(tmp_path / "data.parquet").to_numpy().tolist() == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (CLEAN.encode("cp1252"), "Line 3.*UTF-8"),
        (b"a,b\n1,2,3\n", "Expected 2 fields in line 2"),
        (b"a,a\n1,2\n", "several columns named 'a'"),
        (b"a;b\n1.234;2\n", "'1.234', which may be a fraction or a thousand"),
        (b"PAR1 and no more", "damaged"),
    ],
)
def test_unreadable_files(tmp_path, content, message):
    (tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(hetero.DataError, match=message):
        read_table(tmp_path / "data.csv")


def test_an_interrupted_write_leaves_the_old_file_whole(tmp_path):
    target = tmp_path / "table.csv"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomically(target) as scratch:
        scratch.write_text("ne")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
