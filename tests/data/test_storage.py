import zipfile
from pathlib import Path

import pandas as pd
import pytest

import hetero
from tests import helpers

FORMAT_1 = Path(__file__).with_name("panel_format_1.zip")


def panels():
    offers, choices, people = helpers.market_tables(consumers=6, markets=3)
    frame = helpers.long_table(offers, choices, people)
    odd = offers.assign(
        mixed=[1, "1", float("nan"), 2.5, *["x"] * (len(offers) - 4)],
        grade=pd.Categorical(["low", "high"] * len(offers), ["low", "high"], ordered=True)[: len(offers)],
        flag=pd.array([True, None] * len(offers))[: len(offers)],
    )
    return {
        "odd columns": hetero.Panel.from_markets(odd, choices, people, outside="none"),
        "long": hetero.Panel.from_long(frame, **helpers.LONG, weight="weight", outside=True),
        "simulated": hetero.simulate(1, seed=0, consumers=5, markets=2).panel,
        "purchases": hetero.datasets.soft_drinks(),
    }


def assert_same(one, other):
    for name in ("products", "choices", "consumers"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name))
    pd.testing.assert_frame_equal(one._tables.products, other._tables.products, check_index_type=False)
    assert (one.outside, one._tables.notes, one._tables.unsold) == (
        other.outside,
        other._tables.notes,
        other._tables.unsold,
    )
    assert one.sample_flow is other.sample_flow or one.sample_flow.equals(other.sample_flow)


@pytest.mark.parametrize("name", ["odd columns", "long", "simulated", "purchases"])
def test_a_saved_panel_opens_whole(name):
    panel = panels()[name]
    panel.save("panel.zip")
    assert_same(panel, hetero.load("panel.zip"))
    with pytest.raises(hetero.DataError, match="overwrite=True"):
        panel.save("panel.zip")


def test_format_1_still_opens():
    panel = hetero.load(FORMAT_1)
    assert panel.products[["product", "price", "share"]].round(4).to_numpy().tolist() == [
        ["cola", 2.0, 0.4],
        ["lime", 1.0, 0.1],
        ["cola", 1.2, 0.1],
        ["lime", 1.8, 0.5],
    ]
    assert panel.choices["count"].tolist() == [2, 1, 2, 1, 1, 1, 2]
    assert panel.sample_flow["dropped"].tolist() == [0, 1, 1, 0, 1]
    assert panel._tables.shares_hold_choices


def test_damaged_and_newer_files_are_named():
    content = FORMAT_1.read_bytes()
    for damaged in (content[: len(content) // 2], content[:200] + b"x" + content[201:], b"a,b\n"):
        Path("damaged.zip").write_bytes(damaged)
        with pytest.raises(hetero.DataError, match="damaged"):
            hetero.load("damaged.zip")
    with zipfile.ZipFile("newer.zip", "w") as archive:
        archive.writestr("manifest.json", '{"kind": "panel", "format": 4}')
    with pytest.raises(hetero.DataError, match="format 4.*Upgrade"):
        hetero.load("newer.zip")
