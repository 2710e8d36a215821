import pandas as pd
import pytest

from hetero.files.labels import spelling_doubts


@pytest.mark.parametrize(
    "labels",
    [
        ("Food", "food "),
        ("Food", "Food."),
        ("Food", "\uff26\uff4f\uff4f\uff44"),  # full-width
        ("Food", "Food\u200b"),
        ("Coca-Cola", "Coca Cola"),
        ("Kellogg\u2019s", "Kelloggs"),
        ("No. 5", "No 5"),
    ],
)
def test_slips_of_typing_are_noticed(labels):
    (doubt,) = spelling_doubts("brand", pd.Index(["other", *labels]))
    assert f"'{labels[0]}', '{labels[1]}', which" in doubt


def test_marks_that_carry_meaning_are_no_slip():
    labels = ["A", "A-", "A+", "1.5 l", "15 l", "1-11", "11-1", "1_11", "11_1", "<5", ">5", ".5", "5", "-5", "5%"]
    assert spelling_doubts("size", pd.Index(labels)) == []
