import zipfile

import openpyxl
import pandas as pd
import pytest

from hetero import DataError, read_table

_ = None
DATA = [[1, "bus", 2.5, 3, 4.5, 5], [2, "car", 3.5, 4, 5.5, 6]]
NAMES = ["id", "choice", "Bus_fare", "Bus_comfort", "Car_fare", "Car_comfort"]
LOWER = ["fare", "comfort", "fare", "comfort"]
PLAIN = ["id", "choice", "a", "b", "c", "d"]


def save(rows, merged=""):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged.split():
        book.active.merge_cells(cells)
    book.save("data.xlsx")
    return "data.xlsx"


def with_results(*results, asks_to_compute, settings=""):
    """Fills in the results of the formulas in data.xlsx, as another program would."""
    with zipfile.ZipFile("data.xlsx") as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = parts["xl/worksheets/sheet1.xml"].replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
    for result in results:
        before, _, after = sheet.partition("<v></v>")
        start, _, formula = before.rpartition("><f>")
        sheet = start + ' t="str"' * isinstance(result, str) + f"><f>{formula}<v >{result}</v>{after}"
    parts["xl/worksheets/sheet1.xml"] = sheet
    if not asks_to_compute:
        parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace('fullCalcOnLoad="1"', settings)
    with zipfile.ZipFile("data.xlsx", "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return "data.xlsx"


def test_formulas_that_were_never_computed():
    rows = [["id", "cost"], [1, "=A2*2"], [2, "=A3*2"]]
    message = r"Cell B2 \(and 1 more\) of sheet 'Sheet'.*never computed. Open the file in Excel and save it"
    with pytest.raises(DataError, match=message):
        read_table(save(rows))
    with pytest.raises(DataError, match=message):
        read_table(with_results(0, 0, asks_to_compute=True))
    save(rows)
    with pytest.raises(DataError, match=message):
        read_table(with_results(0, 0, asks_to_compute=False, settings='calcMode="manual" calcOnSave="0"'))
    save(rows)
    assert read_table(with_results(2, 4, asks_to_compute=False))["cost"].tolist() == [2, 4]


@pytest.mark.parametrize(
    ("results", "asks_to_compute", "expected"), [((0, 0), False, [0, 0]), ((0, 4), True, [0, 4]), (("", 4), False, [4])]
)
def test_computed_zeros_and_blanks_are_values(results, asks_to_compute, expected):
    save([["id", "cost"], [1, "=A2*2"], [2, "=A3*2"]])
    assert read_table(with_results(*results, asks_to_compute=asks_to_compute))["cost"].dropna().tolist() == expected


def test_results_in_one_column_do_not_vouch_for_another():
    save([["id", "cost", "tax"], [1, "=A2*2", "=B2/2"]])
    with pytest.raises(DataError, match="Cell C2 of"):
        read_table(with_results(2, 0, asks_to_compute=True))


@pytest.mark.parametrize(
    ("rows", "cell"), [([['="a"', '="b"'], [1, 2]], "A1"), ([["=1"]], "A1"), ([["a"], [*[_] * 27, "=1"]], "AB2")]
)
def test_formulas_in_the_header_or_beyond_the_values(rows, cell):
    with pytest.raises(DataError, match=f"Cell {cell} "):
        read_table(save(rows))


def test_formulas_in_a_title_or_another_sheet_do_no_harm():
    book = openpyxl.load_workbook(save([["=TODAY()"], PLAIN, *DATA]))
    book.create_sheet("sums", 0).append(["total", "=SUM(Sheet!C:C)"])
    book.save("data.xlsx")
    assert read_table("data.xlsx", sheet="Sheet").to_numpy().tolist() == DATA


def test_merged_data():
    rows = [["id", "mode", "a", "b"], [1, "bus", 2, _], [_, "car", 3, 4], [2, "bus", 5, _], [_, "car", _, _]]
    table = read_table(save(rows, "A2:A3 A4:A5 C2:D2 C4:D5"))
    assert table.to_numpy().tolist() == [[1, "bus", 2, 2], [1, "car", 3, 4], [2, "bus", 5, 5], [2, "car", 5, 5]]


@pytest.mark.parametrize(
    ("header", "merged", "names"),
    [
        ([["id", "choice", "Bus", _, "Car"], [_, _, *LOWER]], "A1:A2 B1:B2 C1:D1 E1:F1", NAMES),
        ([["id", "choice", "Bus", _, "Car"], [_, _, *LOWER]], "C1:D1 E1:F1", NAMES),
        ([[_, _, "Bus", _, "Car"], ["id", "choice", *LOWER]], "C1:D1 E1:F1", NAMES),
        ([["Survey"], [_, _, "Bus", _, "Car"], ["id", "choice", *LOWER]], "A1:F1 C2:D2 E2:F2", NAMES),
        ([["Survey"], ["id", "choice", "Bus", _, "Car"], [_, _, *LOWER]], "A1:F1 A2:A3 B2:B3 C2:D2 E2:F2", NAMES),
        ([[_, _, "Bus"], PLAIN], "C1:D1", PLAIN),
        ([["id", "choice", "x"], [_, _, 1, 2, 3, 4]], "C1:F1", ["id", "choice", "x_1", "x_2", "x_3", "x_4"]),
        (
            [["Who", _, "Trip"], [_, _, "Bus", _, "Car"], ["id", "choice", *LOWER]],
            "A1:B2 C1:F1 C2:D2 E2:F2",
            ["Who_id", "Who_choice", *(f"Trip_{name}" for name in NAMES[2:])],
        ),
        ([["Survey"], PLAIN], "A1:F1", PLAIN),
        ([["Survey"], PLAIN], "A1:B1", PLAIN),
        ([[_, "Survey"], PLAIN], "B1:E1", PLAIN),
        ([["Survey"], [], PLAIN], "A1:F2", PLAIN),
        ([["Survey", _, _, _, _, "May"], PLAIN], "A1:D1", PLAIN),
        ([PLAIN, []], "A1:A2 B1:B2 C1:C2 D1:D2 E1:E2 F1:F2", PLAIN),
        ([["id", "choice", "a", _, "c", "d"]], "C1:D1", ["id", "choice", "a", "column 4", "c", "d"]),
    ],
)
def test_merged_headers_and_titles(header, merged, names):
    table = read_table(save([*header, *DATA], merged))
    assert list(table) == names and table.to_numpy().tolist() == DATA
    assert table.index[0] == len(header) + 1


def test_header_line_uses_or_drops_the_groups():
    save([["Who", _, "What"], PLAIN, *DATA], "A1:B1 C1:F1")
    assert list(read_table("data.xlsx", header_line=1))[1:3] == ["Who_choice", "What_a"]
    assert list(read_table("data.xlsx", header_line=2)) == PLAIN
    with pytest.raises(DataError, match="no line 9"):
        read_table("data.xlsx", header_line=9)


def test_two_levels_of_columns_from_pandas():
    columns = pd.MultiIndex.from_product([["Bus", "Car"], ["fare", "comfort"]])
    pd.DataFrame([row[2:] for row in DATA], pd.Index([1, 2], name="id"), columns).to_excel("data.xlsx")
    table = read_table("data.xlsx")
    assert list(table) == ["id", *NAMES[2:]] and table["Car_fare"].tolist() == [4.5, 5.5]


def test_cells_that_are_only_wider_or_taller_add_nothing():
    table = read_table(save([["id", "fare", _, "n"], [1, 2.5, _, 3], [], [2, 3.5, _, 4]], "B1:C1 A2:A3 B2:C3 D2:D3"))
    assert table.to_dict("list") == {"id": [1, 2], "fare": [2.5, 3.5], "n": [3, 4]}


def test_notes_beside_and_below_the_table_are_not_spread():
    assert read_table(save([[*PLAIN, "Note"], *DATA], "G1:G3"))["a"].tolist() == [2.5, 3.5]
    assert read_table(save([PLAIN, *DATA, ["Source"]], "A4:F4"))["a"].dropna().tolist() == [2.5, 3.5]
