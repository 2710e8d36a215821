import gzip
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hetero
from hetero import read_table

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
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r\r\n").encode(),
        CLEAN.replace("\n", ",\n").encode(),
        CLEAN.replace("1.5", "$1.50").replace("2.25", "2.25 €").encode(),
        CLEAN.replace("1.5", '"1,5"').replace("2.25", '"2,25"').encode(),
        CLEAN.replace("brand", "\u00a0brand ").encode(),
        ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
        ("Sales, by brand\n\n" + CLEAN).encode(),
        ("Sales,,\nExported on Monday,,\n" + CLEAN).encode(),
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
        ("a\n日本語。\n".encode("cp932"), "Line 2.*UTF-8.*set encoding"),
        (CLEAN.encode() + b"8,\xe9,1\n", "Line 4.*UTF-8"),
        (b"a,b\n1,2\n3,4\n5,6,7\n", "Line 4.*more fields than the header's 2"),
        (b'a,b\n"1,234",2\n', "'1,234' in line 2, which may be a fraction or a thousand.*decimal="),
        (b"day\n01/02/2024\n", "'01/02/2024' in line 2, which may be day-first or month-first.*dates="),
        (b"PK\x03\x04 and no more", "damaged"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged"),
        (b"<stata_dta>", "damaged"),
        (b"a,b\n1,2,3\n", "Line 2.*3 fields"),
        (b"a,a\n1,2\n", "several columns named 'a'"),
        (b"a;b\n1.234;2\n", "'1.234' in line 2, which may be a fraction or a thousand"),
        (b"PAR1 and no more", "damaged"),
        (b"a\tb\n950\t0.5\n1.200\t0.5\n", "'1.200' in line 3, which may be a fraction or a thousand"),
        (b"a,b\n950,x\n1.234,x\n", "'1.234' in line 3, which may be a fraction or a thousand"),
        (b"a;b\n1.234;01.5\n", "which may be a fraction or a thousand"),
        (b'a,b\n1.234,"1,2"\n', "which may be a fraction or a thousand"),
        (b"day\n24.01.15\n24.12.31\n", "may be day-first or year-first"),
        (b'a,b,c\n1,"x,2\n3,y,4\n5,z",6\n7,w,8\n', "quote in line 2.*closed only in line 4"),
        (b'a,b,c\n1,"two\nlines",2\n3,y,4\n5,z,"1,234"\n', "'1,234' in line 5"),
    ],
)
def test_unreadable_files(tmp_path, content, message):
    (tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(hetero.DataError, match=message):
        read_table(tmp_path / "data.csv")


def read(text, **options):
    Path("data.csv").write_text(text, encoding="utf-8")
    return read_table("data.csv", **options)


def test_a_code_page_is_guessed_with_a_warning_or_stated():
    Path("data.csv").write_bytes(CLEAN.encode("cp1252"))
    with pytest.warns(hetero.DataWarning, match="Line 3.*cp1252, which gives 'Café'"):
        assert read_table("data.csv").to_numpy().tolist() == EXPECTED
    Path("data.csv").write_bytes("brand\nKółko\n".encode("cp1250"))
    assert read_table("data.csv", encoding="cp1250")["brand"].item() == "Kółko"


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ('x\n"1,234.50"\n"$12,000"\n-$3\n(4.5)\n', {}, [1234.5, 12000, -3, -4.5]),
        ("x;y\n1.234,50 €;a\n12.000;a\n\u22123;a\n", {}, [1234.5, 12000, -3]),
        ("x;y\n1 234,5;a\n1\u00a0000\u00a0000;a\n", {}, [1234.5, 1e6]),
        ("x;y\n1'234.5;a\n", {}, [1234.5]),
        ("x;y\n1.234;0,5\n", {}, [1234]),
        ("x;y\n1.234;0.5\n", {}, [1.234]),
        ("x;y\n1.234;a\n", {"decimal": ","}, [1234]),
        ("x,y\n1.234,a\n1e3,a\n", {}, [1.234, 1000]),
        ("x\n12.5%\n", {}, [0.125]),
        ("x\n1e-3%\n", {}, ["1e-3%"]),
        ("x,y\n2.999,a\n3,a\n", {}, [2.999, 3]),
        ("x,y\n950,a\n1.200,a\n", {"decimal": ","}, [950, 1200]),
        ("x;y\n12,50 kr;a\n3 zł;a\nRs. 4;a\nCA$5;a\n", {}, [12.5, 3, 4, 5]),
        ("x\n10.2023\n11.2023\n", {}, [10.2023, 11.2023]),
        ('"long\nname",x\n1,2\n3,4\n', {}, [2, 4]),
        ("x\n0.1\n0.30000000000000004\n", {}, [0.1, 0.1 + 0.2]),
        ("x\n1.1\n1.10\n", {}, ["1.1", "1.10"]),
        ("x\n12345678901234567890\n12345678901234567891\n", {}, ["12345678901234567890", "12345678901234567891"]),
        ("x\nNA\nNone\nnan\ninf\n", {}, ["NA", "None", "nan", "inf"]),
        ("x\n1-2-10\n1-2-11\n", {}, ["1-2-10", "1-2-11"]),
        ("x\n01/02/2024\n", {"dates": "text"}, ["01/02/2024"]),
        ("a note\nx\n1\n", {"header_line": 2}, [1]),
    ],
)
def test_numbers_and_ids(text, options, expected):
    assert read(text, **options)["x"].tolist() == expected


SPELLINGS = "%Y-%m-%d|%Y/%m/%d|%d/%m/%Y|%m/%d/%Y|%m/%d/%y|%d.%m.%Y|%d-%b-%y|%d%b%Y|%B %d, %Y|%a, %d %b %Y"


@pytest.mark.parametrize("spelling", [*SPELLINGS.split("|"), "%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M %p"])
def test_dates(spelling):
    days = pd.to_datetime(["2024-02-01", "2023-12-31"]) + pd.Timedelta(hours=15 * ("%M" in spelling))
    assert read(pd.DataFrame({"day": days.strftime(spelling), "n": 1}).to_csv(index=False))["day"].tolist() == list(
        days
    )


def test_day_or_month_first_follows_the_option_or_another_column():
    assert read("day\n01/02/2024\n", dates="month-first")["day"].item() == pd.Timestamp("2024-01-02")
    assert read("day,end\n01/02/2024,31/12/2024\n")["day"].item() == pd.Timestamp("2024-02-01")
    with pytest.raises(hetero.DataError, match="'13/01/2024'.*not month-first"):
        read("day\n13/01/2024\n", dates="month-first")


@pytest.mark.parametrize(
    ("text", "order", "expected"),
    [
        ("01.02.2024", None, "2024-02-01"),
        ("01.02.2024", "month-first", "2024-01-02"),
        ("24.01.15", "year-first", "2024-01-15"),
        ("24-Jan-15", "year-first", "2024-01-15"),
        ("15-Jan-24", "month-first", "2024-01-15"),
        ("01.02.2024\n12.31.2024", None, "2024-01-02"),
        *((month, None, "2023-07-01") for month in ("Jul 2023", "July-2023", "7/2023", "07.2023")),
    ],
)
def test_one_order_holds_for_a_column_of_dates(text, order, expected):
    assert read(f"day\n{text}\n", dates=order)["day"].iloc[0] == pd.Timestamp(expected)


def test_a_spreadsheets_numbers_are_not_read_again():
    pd.DataFrame({"x": [1.799, "2,5", "NA"], "y": [1.799, "1.200", 3]}).to_excel("data.xlsx", index=False)
    table = read_table("data.xlsx", decimal=",")
    assert table["x"].fillna(0).tolist() == [1.799, 2.5, 0] and table["y"].tolist() == [1.799, 1200, 3]


def test_a_zip_archive_of_one_table():
    with zipfile.ZipFile("data.csv.zip", "w") as archive:
        archive.writestr("data.csv", CLEAN)
    assert read_table("data.csv.zip").to_numpy().tolist() == EXPECTED


def test_stata_and_excel():
    table = pd.DataFrame(EXPECTED, columns=["id", "brand", "price"]).assign(day=pd.Timestamp("2024-02-01"), n=[1, 2])
    table["price"] += 0.01
    coded = table.assign(brand=[1, 2], price=table["price"].astype("float32"))
    coded.to_stata("data.dta", write_index=False, version=118, value_labels={"brand": {1: "NA", 2: "Café"}})
    table.to_excel("data.xlsx", index=False, startrow=2, startcol=1)
    for name in ("data.dta", "data.xlsx"):
        assert read_table(name).to_dict("records") == table.to_dict("records")
    with pd.ExcelWriter("two.xlsx") as book:
        for sheet in ("2023", "2024"):
            table.assign(n=int(sheet)).to_excel(book, sheet_name=sheet, index=False)
    assert read_table("two.xlsx", sheet="2024")["n"].tolist() == [2024, 2024]
    with pytest.raises(hetero.DataError, match="sheets '2023', '2024'. Name one"):
        read_table("two.xlsx")
    with pytest.raises(hetero.DataError, match="Did you mean 'two.xlsx'"):
        read_table("two.xslx")


@given(st.lists(st.floats(-1e9, 1e9).map(lambda own: round(own, 2)), min_size=1, max_size=6), st.booleans())
def test_grouped_amounts_come_back(tmp_path_factory, amounts, european):
    path, swap = tmp_path_factory.mktemp("amounts") / "data.csv", str.maketrans(",.", ".," if european else ",.")
    path.write_text("x;y\n" + "".join(f"{own + 0.0:,.2f} EUR;a\n".translate(swap) for own in amounts))
    assert read_table(path)["x"].tolist() == amounts
