import bz2
import gzip
import lzma
import sqlite3
import tarfile
import zipfile
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from hetero import DataError, read_table

TABLE = pd.DataFrame({"id": ["007", "7"], "price": [1.5, 2.25]})
PACKERS = [gzip.compress, bz2.compress, lzma.compress]


def read(content):
    Path("data").write_bytes(content)
    return read_table("data")


@pytest.mark.parametrize("pack", PACKERS)
def test_compressed_files(pack):
    for content in (TABLE.to_csv(index=False).encode(), TABLE.to_parquet()):
        assert read(pack(content)).to_dict("list") == TABLE.to_dict("list")
        with pytest.raises(DataError, match="damaged"):
            read(pack(content)[:-9])


@pytest.mark.parametrize("pack", [bytes, *PACKERS])
def test_files_of_r(pack):
    with pytest.raises(DataError, match=r'R object.*write.csv\(readRDS\("data"\)'):
        read(pack(b"X\n\0\0\0\3\0\4\2\2"))
    with pytest.raises(DataError, match=r'R workspace.*load\("data"\)'):
        read(pack(b"RDX3\nX\n\0\0\0\3"))


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"\x89HDF\r\n\x1a\n\0", "HDF5"),
        (b"MATLAB 7.3 MAT-file, Platform", "MATLAB"),
        (b"\x28\xb5\x2f\xfd\0", "zstd -d"),
        (b"7z\xbc\xaf\x27\x1c\0", "7z"),
        (b"Rar!\x1a\x07\0", "RAR"),
        (b"%PDF-1.7\n", "PDF"),
        (b"<!DOCTYPE html>\n<html><body>Log in</body></html>\n", "HTML"),
        (TABLE.to_html().encode("utf-16"), "HTML"),
        (b'<?xml version="1.0"?>\n<Workbook><Table></Table></Workbook>', "is XML"),
        (b"[[1, 2], [3, 4]]", "JSON"),
    ],
)
def test_a_known_format_is_named(content, kind):
    with pytest.raises(DataError, match=kind):
        read(content)


@pytest.mark.parametrize("name", ["[id]", "<DATE>", "{id}", "BZh9", "FEA1", "ARROW1", "ORC", "RDX2", "MATLAB", "$FL2"])
def test_a_header_is_not_taken_for_another_format(name):
    assert read(f"{name},x\n1,[2]\n".encode())[name].tolist() == [1]


def to_sqlite(name):
    with closing(sqlite3.connect(name)) as database:
        TABLE.to_sql("your_table", database, index=False)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize(
    "save",
    [
        TABLE.to_pickle,
        TABLE.to_json,
        lambda name: TABLE.to_json(name, orient="records", indent=2),
        lambda name: TABLE.to_json(name, orient="records", lines=True),
        to_sqlite,
    ],
)
def test_the_advice_works(save):
    save("data")
    with pytest.raises(DataError, match="Python") as refusal:
        read_table("data")
    exec(str(refusal.value).rpartition(": ")[2], {"pandas": pd, "sqlite3": sqlite3})
    assert read_table("table.parquet").to_dict("list") == TABLE.to_dict("list")


def test_archives_of_several_files():
    TABLE.to_csv("a.csv", index=False)
    with zipfile.ZipFile("data.zip", "w") as archive, tarfile.open("data.tar.gz", "w:gz") as tar:
        for name in ("a.csv", "b.csv"):
            archive.write("a.csv", name)
            tar.add("a.csv", name)
    with pytest.raises(DataError, match="several files: 'a.csv', 'b.csv'. Unpack it"):
        read_table("data.zip")
    with pytest.raises(DataError, match="tar archive.*Unpack it"):
        read_table("data.tar.gz")
