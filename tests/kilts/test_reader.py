from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetero
from tests.helpers import FEW_CONSUMERS, expecting
from tests.kilts.typed_files import NEW, OLD, ONE, PACK, TWO, counts, read, write


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("area", [{"dma": "new york ny"}, {"scantrack": 9}, {"counties": ["36061", 36047]}])
def test_the_layout_of_2004_to_2020(area, line_end):
    write(OLD, line_end=line_end)
    panel = read(brand_firms={"Friskies": "Purina", "CTL BR": "store"}, **area)
    offers = panel.products
    assert offers["product"].tolist() == [ONE, PACK, TWO]
    assert_allclose(offers["price"], [(1.20 + 0.60 - 0.30 + 0.90) / 4, (6.00 - 1.20) / 12, 0.50])
    assert_allclose(offers["hausman"], [0.70, float("nan"), float("nan")])
    assert offers[["size", "tuna", "chicken", "firm"]].to_numpy().tolist() == [
        [5.5, 1, 0, "Purina"],
        [3.0, 0, 1, "store"],  # CARTN is not TN
        [4.0, 0, 0, "Purina"],
    ]
    assert offers["description"][0] == 'FRSK PÂTÉ 2" TN'
    assert counts(panel) == {
        (11, "19-01-05", ONE): 3,
        (11, "19-01-12", TWO): 2,
        (11, "19-01-12", "no purchase"): 1,
        (12, "19-01-05", ONE): 1,
        (12, "19-01-05", PACK): 12,
        (12, "19-01-12", "no purchase"): 13,
    }
    assert panel.consumers[["income", "household_size", "weight"]].to_numpy().tolist() == [
        [55, 2, 1000],
        [125, 4, 3000],
    ]
    flow = panel.sample_flow
    assert flow["records"].iloc[0] - flow["dropped"].sum() == flow["records"].iloc[-1] == 4
    assert flow["dropped"][flow["dropped"] > 0].to_dict() == {
        "other product modules": 1,
        "trip not in the trips file": 1,
        "household not in the panelists file": 1,
        "quantity or price missing or not positive": 1,
        "household outside the area": 1,
        "added to another line of the same trip and product": 1,
    }


def test_other_rules():
    write(OLD)
    panel = read(unit="package", coupons="ignore", weeks="trips", weighted=False, module="cat food - wet type")
    assert_allclose(panel.products[["price", "size"]], [[2.70 / 4, 5.5], [6.00, 36], [0.50, 4]])
    assert {key: count for key, count in counts(panel).items() if key[0] == 12} == {
        (12, "19-01-05", ONE): 1,
        (12, "19-01-05", PACK): 1,
    }
    assert panel.consumers["weight"].tolist() == [1, 1]


def test_older_header_spellings():
    names = {"Household_Cd": "household_code", "DMA_Cd": "dma_code", "DMA_Name": "dma_descr"}
    write(
        OLD,
        *names.items(),
        ("Scantrack_Market_Identifier_Cd", "other"),
        ("Scantrack_Market_Identifier_Desc", "scantrack_market_descr"),
    )
    assert counts(read(scantrack="Urban NY")) == counts(read(dma="New York NY"))


def test_the_layout_from_2021_and_both_together():
    write(NEW)
    with pytest.raises(hetero.DataError, match="2021 have no DMA.*by counties"):
        read()
    panel = read(counties=[36061, 36047])
    assert panel.products[["product", "price", "size", "tuna", "chicken"]].to_numpy().tolist() == [
        [ONE, 0.8, 5.5, 1, 0],
        [PACK, 0.5, 3.0, 0, 1],
    ]
    assert counts(panel) == {(11, "21-01-02", PACK): 24, (14, "21-01-02", ONE): 5}

    write(OLD)
    both = read()
    # Trip codes recur, and a household has no occasions in a year in which it was no panelist.
    assert {key[:2] for key in counts(both) if key[0] != 11} == {(12, "19-01-05"), (12, "19-01-12"), (14, "21-01-02")}
    assert counts(both)[11, "19-01-05", "no purchase"] == 24 - 3
    assert "counties in which most panelists of 2019" in " ".join(both._tables.notes)


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (None, {"module": "wet cat food"}, r"module 'wet cat food'. Near matches: 1303 \(CAT FOOD - WET TYPE\), 1306"),
        (None, {"module": 1304}, "module '1304'. Near matches: 130"),
        (None, {"dma": "New York"}, r"DMA 'New York'. Near matches: 501 \(NEW YORK NY\)"),
        (None, {"counties": 36062}, "Near matches: 36061"),
        (None, {"dma": 501, "counties": 1}, "in one way"),
        (None, {"years": 2018}, "purchases for '2019', not for '2018'"),
        (None, {"min_records": 10}, "No purchase is left.*fewer than 10 records"),
        (None, {"sample": 3}, "more than the 2 consumers"),
        (None, {"module": 1306, "dma": 602}, "No household of the area bought"),
        (None, {"flavours": {"duck": "DUCK"}}, "No product has a keyword of the flavour 'duck'"),
        (None, {"size_unit": "CT"}, "No size can be given in size_unit='CT'"),
        (("12|3|OZ", "12|3|CT"), {}, "mixes units.*OZ in 3 lines.*CT in 1 lines.*Set size_unit"),
        (("coupon_value", "coupon"), {}, "purchases_2019.tsv has no column 'coupon_value'"),
        (("|0.90|", "|0,90|"), {}, "'total_price_paid' holds '0,90' in line 5 of"),
        (("|0.50|0|0\n3000000006", "|0.5\n3000000006"), {}, "damaged or cut short"),
        (("2019-01-05", "05/01/2019"), {}, "purchase_date '05/01/2019'"),
        (("||27|", "||29|"), {}, "income code '29'"),
        (("3000000002|12", "3000000001|12"), {}, "lists trip '3000000001' twice"),
    ],
)
def test_faults_are_named(edit, options, message):
    write(OLD, *[edit] * bool(edit))
    with pytest.raises(ValueError, match=message):
        read(**options)


def test_lines_in_another_unit_are_counted_and_a_missing_file_is_named():
    write(OLD, ("12|3|OZ", "12|3|CT"))
    assert read(size_unit="oz", flavours=None).sample_flow.loc["size cannot be given in OZ", "dropped"] == 1
    next(Path("kilts").rglob("products.tsv")).unlink()
    with pytest.raises(hetero.DataError, match="no products.tsv for 2019. Give a folder that holds Master_Files"):
        read()
    with pytest.raises(hetero.DataError, match="and no archive of them"):
        hetero.read_kilts("kilts/nielsen_extracts/HMS/Master_Files", module=1303)


def test_a_brand_without_a_firm_is_reported():
    write(OLD)
    table = pd.DataFrame({"brand": ["FRISKIES"], "firm": ["Purina"]})
    with pytest.warns(hetero.DataWarning) as caught:
        panel = hetero.read_kilts("kilts", module=1303, min_records=1, brand_firms=table, progress=False)
    assert "brand_firms lacks 'CTL BR'" in str(caught[0].message)
    with expecting(FEW_CONSUMERS):
        report = hetero.Report(hetero.compare(hetero.Model("price"), panel, "logit", holdout=0, progress=False))
    assert "brand_firms lacks" in report._html()
    assert set(panel.products["firm"]) == {"Purina", "CTL BR"}
    assert "hausman" not in panel.products


@pytest.mark.parametrize(("size", "expected"), [("5500|OZ", f"{ONE} (2)"), ("0250|PO", TWO)])
def test_a_upc_from_2021_continues_its_latest_version_if_the_size_agrees(size, expected):
    write(OLD)
    write(NEW, ("5500|OZ", size), ('FRSK PÂTÉ 2" TN', "FRSK CHICKEN"), ("|MASKED|12|", "|MASKED||"))
    offers = read().products
    later = offers[offers["market"].dt.year == 2021].set_index("product")
    assert later.loc[expected, ["tuna", "chicken"]].tolist() == [0, 1]
    assert later.loc[PACK, ["price", "firm"]].tolist() == [0.5, "CTL BR"]  # the product file has its multipack
    assert offers.loc[0, ["product", "tuna", "chicken"]].tolist() == [ONE, 1, 0]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("|36|", "|35|"), "In '2021', no household of the area bought"),
        (("CAT FOOD - WET", "DOG FOOD - WET"), "module differs between the years"),
        (("|FLAVOR|", "|FORM|"), "For '2021' there is no flavour attribute"),
    ],
)
@expecting("no flavour attribute", "no household of the area", "module differs")
def test_a_doubtful_year_is_reported(edit, message):
    write(OLD)
    write(NEW, edit)
    assert any(message in doubt for doubt in read()._tables.doubts)


def test_an_unlisted_version_and_an_odd_blank():
    write(OLD, ("3000000004|001234500001|1|", "3000000004|001234500001|7|"), ("0.90|0|", "0.90|0\xa0|"))
    panel = read()
    assert panel.sample_flow.loc["UPC version not listed in the module", "dropped"] == 1
    assert panel.products["price"].iloc[-1] == 0.5
