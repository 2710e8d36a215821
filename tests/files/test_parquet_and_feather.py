from pathlib import Path

import pandas as pd
import polars
import pyarrow
import pytest
from pyarrow import ipc, parquet

from hetero import DataError, DataWarning, read_table

LONG_IDS = [2**60 + 1, 2**60 + 2]
TABLE = pd.DataFrame({"store": ["007", "7", "a/b c"], "year": [2023, 2024, 2024], "price": [1.5, 2.5, 3.5]})


def write_arrow(new):
    def write(table, name):
        with new(name, table.schema) as writer:
            writer.write_table(table)

    return write


def write(name, **columns):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    parquet.write_table(pyarrow.table(columns), name)


@pytest.mark.parametrize(
    "save",
    [
        parquet.write_table,
        write_arrow(ipc.new_file),
        write_arrow(ipc.new_stream),
        lambda table, name: polars.from_arrow(table).write_parquet(name),
        lambda table, name: polars.from_arrow(table).write_ipc(name, compression="zstd"),
    ],
)
def test_ids_keep_their_digits_and_text_loses_its_padding(save):
    modes = pyarrow.array(["car", " car ", None])
    save(pyarrow.table({"id": [*LONG_IDS, None], "mode": modes, "kind": modes.dictionary_encode()}), "data")
    table = read_table("data")
    assert table["id"].dropna().tolist() == LONG_IDS
    assert table["mode"].dropna().tolist() == table["kind"].dropna().tolist() == ["car", "car"]
    assert table["kind"].cat.categories.tolist() == ["car"] and table.iloc[2].isna().all()


def test_categories_keep_their_order():
    sizes = pd.Categorical(["large", "small "], ["small ", "medium", "large"], ordered=True)
    frame = pd.DataFrame({"size": sizes, "year": [2023, 2024]})
    frame.to_parquet("data.parquet")
    frame.to_parquet("folder", partition_cols=["year"])
    for name in ("data.parquet", "folder"):
        assert read_table(name)["size"].sort_values().tolist() == ["small", "large"]


def test_an_index_that_is_also_a_column_is_taken_once():
    TABLE.set_index("store", drop=False).to_parquet("data.parquet")
    Path("folder").mkdir()
    TABLE.set_index("store", drop=False).to_parquet("folder/part.parquet")
    for name in ("data.parquet", "folder"):
        assert read_table(name).to_dict("list") == TABLE.to_dict("list")


def test_long_ids_in_an_index_beside_a_null():
    TABLE.set_index(pd.Index([*LONG_IDS, None], dtype="Int64", name="id")).to_parquet("data.parquet")
    assert read_table("data.parquet")["id"].dropna().tolist() == LONG_IDS


def test_unnamed_levels_of_an_index_are_kept():
    TABLE.set_index(["store", "year"]).rename_axis([None, None]).to_parquet("data.parquet")
    assert list(read_table("data.parquet")) == ["level_0", "level_1", "price"]


@pytest.mark.parametrize(
    "save",
    [
        lambda: TABLE.to_parquet("sales", partition_cols=["store", "year"]),
        lambda: TABLE.set_index("price").to_parquet("sales", partition_cols=["store", "year"]),
        lambda: polars.from_pandas(TABLE).write_parquet("sales", partition_by=["store", "year"]),
        lambda: polars.from_pandas(TABLE.astype({"store": "category"})).write_parquet("sales", partition_by="store"),
    ],
)
def test_partitions_come_back_as_plain_columns(save):
    save()
    Path("sales/_temporary").mkdir()
    for name in ("_SUCCESS", ".part-0.parquet.crc", "_temporary/part-0.parquet", "Thumbs.db"):
        Path("sales", name).touch()
    table = read_table("sales").sort_values("price", ignore_index=True)
    pd.testing.assert_frame_equal(table, TABLE, check_like=True)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (["2", "10"], [2, 10]),
        (["007", "8"], ["007", "8"]),
        (["0.5", "2"], [0.5, 2]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["1", "1.0"], ["1", "1.0"]),
        (["1e3", "NA"], ["1e3", "NA"]),
        (["9" * 20], ["9" * 20]),
        (["False", "True", "__HIVE_DEFAULT_PARTITION__"], [False, True]),
        (["maybe", "true"], ["maybe", "true"]),
        (["2024-01-06", "2024-13-01"], ["2024-01-06", "2024-13-01"]),
        ([*LONG_IDS, "__HIVE_DEFAULT_PARTITION__"], LONG_IDS),
    ],
)
def test_partition_values(written, expected):
    for value in written:
        write(f"sales/key={value}/000000_0", price=[1.0])
    assert read_table("sales")["key"].dropna().tolist() == expected


@pytest.mark.parametrize("by_polars", [False, True])
def test_truth_values_and_dates_come_back_from_partitions_as_from_one_file(by_polars):
    moments = pd.to_datetime(["2024-01-06 00:00", "2024-01-13 09:30"]).as_unit("us")
    table = pd.DataFrame({"price": [1.0, 2.0], "deal": [True, False], "week": moments.date, "moment": moments})
    table.to_parquet("sales.parquet")
    if by_polars:
        polars.from_pandas(table).write_parquet("sales", partition_by=["deal", "week", "moment"])
    else:
        table.to_parquet("sales", partition_cols=["deal", "week", "moment"])
    joined = read_table("sales").sort_values("price", ignore_index=True)
    pd.testing.assert_frame_equal(joined, read_table("sales.parquet"))


def test_parts_are_joined_in_order_whatever_their_types():
    write("sales/part-10.parquet", price=[0.5, 1.5], id=LONG_IDS)
    write("sales/part-2.parquet", id=[1, None], price=[2, 3])
    table = read_table("sales")
    assert table["id"].dropna().tolist() == [1, *LONG_IDS] and table["price"].tolist() == [2, 3, 0.5, 1.5]


def test_each_part_has_its_own_range_of_ids():
    Path("sales").mkdir()
    for start in (0, 3):
        TABLE.set_axis(pd.RangeIndex(start, start + 3, name="id")).to_parquet(f"sales/{start}.parquet")
    assert read_table("sales")["id"].tolist() == list(range(6))


def test_a_folder_without_parquet_files():
    Path("sales").mkdir()
    TABLE.to_csv("sales/2024.csv", index=False)
    with pytest.raises(DataError, match="no Parquet files. Name the table's file, such as '2024.csv'"):
        read_table("sales")
    assert len(read_table("sales/2024.csv")) == 3
    write("sales/2023.parquet", price=[1.0])
    with pytest.warns(DataWarning, match="left out: '2024.csv'"):
        assert len(read_table("sales")) == 1


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda: write("sales/b.parquet", income=[1]), "not parts of one table.*'income', 'price'"),
        (lambda: write("sales/b.parquet", price=["x"]), "disagree on a column's type.*price"),
        (lambda: Path("sales/b.parquet").touch(), "b.parquet is damaged"),
        (lambda: Path("sales/_delta_log").mkdir(), "Delta Lake table"),
    ],
)
def test_folders_that_are_not_one_table(add, message):
    write("sales/a.parquet", price=[1.0])
    add()
    with pytest.raises(DataError, match=message):
        read_table("sales")
