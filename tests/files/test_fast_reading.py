"""Arrow's parser and the shortcut for plain numbers change no result and no message."""

import warnings
from unittest import mock

import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import hetero
from hetero.files import cells
from hetero.files.formats import delimited

NUMBERS = ["1", "0", "-0", "-7", "-07", "+3", "007", "12", "1.5", "1.50", "0.25", "1.234", "2.500e3", "1e5", "5.", ".5"]
NUMBERS += [
    "",
    "NA",
    "-",
    "inf",
    "0x1F",
    "1e999",
    "9007199254740993",
    "9007199254740993.0",
    "07.2023",
    "10.2023",
    " 2 ",
]
TEXTS = ["a", '"a,b"', ' "a,b"', '"a', 'a"b', '"a"b', '"x\ny"', '""', "1,5", "é", "\n", "\ufeff"]


def outcome(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = hetero.read_table(path, **options)
        except hetero.DataError as error:
            result = str(error)
    return result, [str(warning.message) for warning in caught]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("reading") / "table.csv"


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    rows=st.lists(st.tuples(st.sampled_from(NUMBERS), st.sampled_from(NUMBERS + TEXTS)), min_size=1, max_size=3),
    delimiter=st.sampled_from(",;"),
    end=st.sampled_from(["", "\n"]),
    decimal=st.sampled_from([None, ","]),
)
@example(rows=[("1.5", "1.234"), ("2.25", "950")], delimiter=";", end="\n", decimal=None)
@example(rows=[("1.5", "1"), ("1.50", '"a')], delimiter=",", end="", decimal=None)
def test_the_fast_ways_equal_the_careful_ones(path, rows, delimiter, end, decimal):
    path.write_text("\n".join(map(delimiter.join, [("x", "y"), *rows])) + end, encoding="utf-8")
    fast, fast_messages = outcome(path, decimal=decimal)
    with (
        mock.patch.object(cells, "plain_numbers", lambda _: None),
        mock.patch.object(delimited, "_regular_cells", lambda *_: None),
    ):
        careful, messages = outcome(path, decimal=decimal)
    assert fast_messages == messages
    if isinstance(careful, str):
        assert fast == careful
    else:
        pd.testing.assert_frame_equal(fast, careful, check_exact=True)


def test_a_programs_table_takes_the_fast_ways(path):
    path.write_text('"id","price"\n1,0.1\n2,NA\n3,0.30000000000000004\n')
    with mock.patch.object(cells, "_TypedColumn", type(None)), mock.patch.object(delimited, "_any_cells", None):
        table = hetero.read_table(path)
    assert table["id"].tolist() == [1, 2, 3]
    assert table["price"].dropna().tolist() == [0.1, 0.1 + 0.2]
