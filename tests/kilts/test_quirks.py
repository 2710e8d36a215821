"""What holders report of the real files: renamed brands, free lines, odd lines, and years without flavours."""

import contextlib
import re
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import hetero
from hetero.kilts import text
from tests.helpers import FEW_CONSUMERS, expecting
from tests.kilts.typed_files import NEW, OLD, ONE, PACK, TWO, counts, read, write

PURCHASES, NEW_PURCHASES = "2019/Annual_Files/purchases_2019.tsv", "2021/Annual_Files/purchase.tsv"
PRODUCTS, NEW_PRODUCTS = "Master_Files/Latest/products.tsv", "2021/Annual_Files/productdesc.tsv"
LAUNCHED = "UPC 001234500009"


def plus(files, name, *lines):
    return files | {name: files[name] + "".join(f"{line}\n" for line in lines)}


def sold_in_2021(upc, brand):
    return f"3000000002|{upc}|1|2.00|0|2021|1303|{brand}|1|00000005500|OZ"


def said(panel):
    return " ".join([*panel.notes, *panel._tables.doubts])


def flavours(panel):
    return {own.product: [own.tuna, own.chicken] for own in panel.products.itertuples()}


def firms(panel):
    return panel.products.drop_duplicates("product").set_index("product")["firm"].to_dict()


@pytest.mark.parametrize(
    "brand_firms, firm", [(None, "FRISKIES"), ({"friskies": "Nestle"}, "Nestle"), ({"PURINA FRSK": "Nestle"}, "Nestle")]
)
@expecting("brand_firms lacks")
def test_a_renamed_brand_stays_one_firm(brand_firms, firm):
    write(OLD)
    write(plus(NEW, NEW_PURCHASES, sold_in_2021(1234500009, "FRISKIES")), ("|FRISKIES|", "|PURINA FRSK|"))
    panel = read(brand_firms=brand_firms)
    assert firms(panel) == {ONE: firm, TWO: firm, f"{ONE} (2)": firm, LAUNCHED: firm, PACK: "CTL BR"}
    assert "'PURINA FRSK' is 'FRISKIES'" in said(panel) and "rival firms" not in said(panel)
    assert panel.audit.set_index("brand").loc["PURINA FRSK", "linked_to"] == "FRISKIES"


@expecting("UPCs moved between brands")
def test_two_brands_under_one_new_name_are_reported_and_settled_by_brand_firms():
    write(OLD, ("|CTL BR|", "|FANCY FEAST|"))
    later = plus(NEW, NEW_PURCHASES, sold_in_2021(1234500009, "PURINA"))
    write(later, ("|FRISKIES|", "|PURINA|"), ("|1303|MASKED|", "|1303|PURINA|"))
    panel = read()
    assert "'FANCY FEAST' to 'PURINA' (1), 'FRISKIES' to 'PURINA' (1). These count as rival firms" in said(panel)
    assert [firms(panel)[own] for own in (ONE, PACK, LAUNCHED)] == ["FRISKIES", "FANCY FEAST", "PURINA"]
    assert panel.audit.set_index("brand").loc["PURINA", "may_continue"] == "FANCY FEAST; FRISKIES"
    panel = read(brand_firms=dict.fromkeys(["FRISKIES", "FANCY FEAST", "PURINA"], "Nestle"))
    assert set(firms(panel).values()) == {"Nestle"} and "rival firms" not in said(panel)


@expecting("UPCs moved between brands")
def test_a_name_is_not_linked_to_one_that_lives_on():
    write(OLD)
    write(
        plus(NEW, NEW_PURCHASES, sold_in_2021(1234500009, "FRISKIES")),
        ("1303|FRISKIES|1|00000005500|OZ\n3", "1303|SOLD|1|00000005500|OZ\n3"),
    )
    assert "'FRISKIES' to 'SOLD' (1)" in said(read())


@pytest.mark.parametrize("free", ["0.00|0|1", "0.70|0.70|0", "0.70|1.00|1"])
def test_a_free_line_is_a_purchase_that_sets_no_price(free):
    write(OLD)
    before = read()
    lines = [f"{trip}|001234500001|1|2|{free}" for trip in (3000000002, 3000000003, 3000000004)]
    write(plus(OLD, PURCHASES, *lines))
    panel = read()
    assert counts(panel)[12, "19-01-05", ONE] == 1 + 2
    assert counts(panel)[11, "19-01-12", ONE] == 2
    assert panel.products["product"].tolist() == [ONE, PACK, ONE, TWO]
    # In the second week nobody paid for it, so it has the first week's price.
    assert_allclose(panel.products["price"], before.products["price"][[0, 1, 0, 2]])
    assert panel.products["hausman"][0] == pytest.approx(0.70)
    flow = panel.sample_flow
    assert flow.loc["quantity or price missing or not positive", ["dropped", "free"]].tolist() == [1, 3]
    assert flow["free"].iloc[-1] == 2
    assert re.search(r"2 record\(s\) hold units that were free.* 1 product-week", said(panel))
    with expecting(FEW_CONSUMERS):
        compared = hetero.compare(hetero.Model("price"), panel, "logit", holdout=0, progress=False)
    assert "With free units" in hetero.Report(compared)._html()


def test_a_product_that_was_only_ever_free_is_counted():
    write(OLD, ("2|1.00||0", "2|0||1"))
    panel = read()
    assert TWO not in firms(panel)
    assert panel.sample_flow.loc["free, of a product that nobody paid for", "dropped"] == 1


def test_with_coupons_ignored_a_line_paid_by_coupon_has_its_price():
    write(OLD, ("0.90|0|", "0.90|0.90|"))
    assert read(coupons="ignore").products["price"][0] == pytest.approx(2.70 / 4)
    assert read().products["price"][0] == pytest.approx(1.50 / 3)


@pytest.fixture(scope="module")
def without_odd_lines(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("plain")):
        write(OLD | NEW)
        return read()


@pytest.mark.parametrize("block_bytes", [64, 1 << 20])
@pytest.mark.parametrize(
    "name, line",
    [
        (NEW_PRODUCTS, "77|2021|SOAP|UNCLASSIFIED|UNCLASSIFIED|1"),
        (NEW_PRODUCTS, "77|2021|CRÈME"),
        (NEW_PRODUCTS, "77|2021|A|TAB|7003|SOAP|1"),
        (NEW_PURCHASES, "3000000002|77|1|1.00|0|2021|NONE|X|1|1|OZ"),
        (NEW_PURCHASES, "3000000002|77|1"),
        (PRODUCTS, "77|1|SOAP|N/A|SOAP|X|1|1|OZ"),
        (PURCHASES, "3000000002|77|1"),
        (PURCHASES, "3000000002|MASKED|1|1|1.00|0|0"),
        ("2019/Annual_Files/trips_2019.tsv", "3000000077|13"),
    ],
)
@expecting(r"line\(s\) of")
def test_odd_lines_of_other_modules_are_counted_and_passed_over(
    without_odd_lines, name, line, block_bytes, monkeypatch
):
    write(OLD | NEW)
    expected = without_odd_lines
    monkeypatch.setattr(text, "_BLOCK_BYTES", 2 * block_bytes)
    header, first, rest = (OLD | NEW)[name][1:].split("\n", 2)
    write({name: f"\n{header}\n{first}\n{line}\n{rest}"}, line_end="\r\n")
    panel = read()
    assert counts(panel) == counts(expected) and panel.products.equals(expected.products)
    assert re.search(rf"1 line\(s\) of \S*{Path(name).name}, from line 3", said(panel))
    is_purchase = name in (PURCHASES, NEW_PURCHASES)
    assert panel.sample_flow["records"].iloc[0] == expected.sample_flow["records"].iloc[0] + is_purchase
    assert panel.sample_flow["dropped"].get("unreadable, with no sign of the module", 0) == is_purchase


@pytest.mark.parametrize(
    "name, line",
    [
        (NEW_PRODUCTS, "77|2021|A|TAB|1303|CAT FOOD - WET TYPE|1"),
        (NEW_PRODUCTS, "77|2021|SHORT|1303"),
        (NEW_PURCHASES, "3000000002|1234500001|1"),
        (PURCHASES, "3000000002|001234500001|1|1"),
        ("2019/Annual_Files/trips_2019.tsv", "3000000077|11"),
    ],
)
def test_an_odd_line_of_the_module_is_an_error(name, line):
    write(plus(OLD | NEW, name, line))
    number = (OLD | NEW)[name].count("\n")
    with pytest.raises(hetero.DataError, match=f"{Path(name).name} is damaged or cut short: line {number} "):
        read()


def test_a_file_that_ends_inside_a_line_is_cut_short_whatever_that_line_is():
    write(OLD | {PURCHASES: OLD[PURCHASES] + "3000000002|77"})
    with pytest.raises(hetero.DataError, match="ends in the middle of a line"):
        read()


def test_a_line_with_a_word_for_its_module_is_placed_by_its_other_fields():
    write(NEW)
    expected = read(counties=[36061, 36047])
    write(NEW, ("| 1303|", "|WET|"), ("TN|1303|", "TN|WET|"))
    panel = read(counties=[36061, 36047])
    assert counts(panel) == counts(expected) and panel.products.equals(expected.products)


def in_year(year, *edits):
    """The files of 2019 as those of another year."""
    write(
        {name.replace("2019", str(year)): own for name, own in OLD.items()},
        ("2019", str(year)),
        ("2018", str(year - 1)),
        *edits,
    )


BLANK = ("CHICKEN & LIVER", "")
PATCH = "OpenIssues_SupplementFiles/ExtraAttributes_FlavorCode/Latest_Flavor_2010.csv"
DESCRIBED = {"flavours": {"tuna": "TN"}}


@expecting("no flavour attribute")
def test_a_year_with_blank_flavours_is_warned_of():
    in_year(2010, BLANK)
    assert re.search(
        "For '2010' there is no flavour attribute for 3 of 3 .* Put Latest_Flavor", said(read(**DESCRIBED))
    )
    assert "flavour" not in said(read(flavours=None))


@pytest.mark.parametrize(
    "patch",
    [
        "\nupc|upc_ver_uc|flavor_code|flavor_descr\n071234500002|1|7|CHICKEN\n1234500001|1|8|TUNA\n1234500001|2|8|TUNA\n",
        '\n"upc","module","flavor_descr"\n71234500001.9999,1303,"LIVER, CHICKEN"\n1234500001,1303,"TUNA"\n',
    ],
)
def test_the_patch_gives_2010_its_flavours(patch):
    in_year(2010, BLANK)
    write({PATCH: patch})
    panel = read()
    assert flavours(panel) == {ONE: [1, 0], PACK: [0, 1], TWO: [1, 0]}
    assert "taken from 'Latest_Flavor_2010.csv'" in said(panel) and "no flavour attribute" not in said(panel)


@expecting("no flavour attribute")
def test_years_that_are_not_read_lend_their_flavours():
    in_year(2010, BLANK)
    in_year(2011)
    in_year(2008, ("CHICKEN & LIVER", "TUNA"))
    panel = read(years=2010)
    assert flavours(panel) == {ONE: [1, 0], PACK: [0, 1], TWO: [0, 0]}
    assert "taken from '2011'" in said(panel) and "for 2 of 3 products" in said(panel)


@pytest.mark.parametrize(
    "module, department, expected", [(469, 1, True), (1303, 99, True), (470, 1, False), (1303, "", False)]
)
@expecting("without a barcode")
def test_goods_without_barcodes(module, department, expected):
    write(
        OLD,
        ("|multi|", "|department_code|multi|"),
        ("|1303|", f"|{module}|"),
        *[(f"|{brand}|", f"|{brand}|{department}|") for brand in ("FRISKIES", "CTL BR", "MEOW")],
    )
    assert ("without a barcode" in said(read(module=module, weighted=False))) == expected


def test_the_open_income_bracket_is_an_option():
    write(OLD)
    assert read(top_income=140).consumers["income"].tolist() == [55, 140]
    in_year(2007, ("||21|", "||30|"))
    assert read(years=2007, top_income=140).consumers["income"].tolist() == [280, 112.5]
    with pytest.raises(hetero.ModelError, match="top_income is in thousands"):
        read(top_income=140_000)


def test_the_audit_is_a_plain_tabulation_and_is_saved():
    write(plus(OLD, PURCHASES, "3000000003|001234500001|2|1|0|0|1"))
    read(min_records=2, sample=1).save("panel.zip")
    audit = hetero.load("panel.zip").audit.set_index(["year", "brand"])
    # Friskies' four paid lines cost 0.60, 0.30, 0.90 and 0.50 a can.
    assert_allclose(audit.loc[2019, "FRISKIES"].iloc[:10].astype(float), [2, 5, 1, 7, 7, 3.70, 3.40, 0.36, 0.55, 0.81])
    assert_allclose(audit.loc[2019, "CTL BR"].iloc[:10].astype(float), [1, 1, 0, 1, 12, 6.00, 4.80, 0.4, 0.4, 0.4])
    assert_allclose(audit.loc[2019, "(all)"].iloc[:7].astype(float), [2, 6, 1, 8, 19, 9.70, 8.20])
