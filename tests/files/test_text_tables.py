import math

from hetero.files import text_tables as tables

ROWS = [["", "95% a_b"], ["Part"], ["x|y", "-1.5"]]


def test_one_table_in_three_forms():
    assert tables.aligned(ROWS).splitlines() == ["       95% a_b", "Part", "  x|y     -1.5"]
    assert tables.markdown(ROWS, "Title", "Note").splitlines()[2:6] == [
        r"|  | 95% a\_b |",
        "|---|--:|",
        "| **Part** |  |",
        r"| x\|y | -1.5 |",
    ]
    latex = tables.latex(ROWS, "R&D", "k-means")
    assert all(part in latex for part in (r"\caption{R\&D}", r" & 95\% a\_b \\", "& $-$1.5", "k-means", r"\bottomrule"))


def test_an_unlimited_amount_keeps_its_sign():
    assert [tables.amount(own, ".1f") for own in (-math.inf, 2, math.inf)] == ["-unlimited", "2.0", "unlimited"]
