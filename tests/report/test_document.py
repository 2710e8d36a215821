import csv
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest

import hetero
from hetero.files import text_tables as tables
from tests import helpers
from tests.helpers import FEW_POINTS, NEGATIVE_COSTS, NOT_CONVERGED, STOPPED_EARLY, expecting

HOSTILE = "<img src=x onerror=alert(1)> $\\frac & 50%"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def panel():
    whole = helpers.endogenous().panel
    names = {1: HOSTILE, 2: "=1+1", 3: "007", 4: "d", 5: "e", 6: "f", 0: 0}
    products, choices = (own.assign(product=own["product"].map(names)) for own in (whole.products, whole.choices))
    consumers = whole.consumers.rename(columns={"income": "<b>$a_$"})
    return helpers.rebuilt(whole, products.rename(columns={"tuna": "@$x^$"}), choices, consumers)


MODEL = hetero.Model("1 + price + `@$x^$`", "price + `@$x^$`", price="price")


def test_the_page_is_complete_self_contained_and_keeps_names_as_text(panel):
    methods = {
        "logit": "logit",
        "<hs>": hetero.HeckmanSinger(types=2, starts=1),
        "early": hetero.Logit(max_iterations=1),
        "bad": hetero.CSS(groups=99),
    }
    with expecting(STOPPED_EARLY, "bad failed"):
        comparison = hetero.compare(MODEL, panel, methods, seed=7, progress=False)
    with expecting(NOT_CONVERGED, NEGATIVE_COSTS):
        report = hetero.Report(comparison, {HOSTILE: {"merge": [1, 2]}}, title=HOSTILE, products=[HOSTILE, "007"])
    report.save("page.html")
    page = Page(Path("page.html").read_text("utf-8"))
    assert not page.tags & {"script", "b", "hs"}
    assert all(address.startswith(("data:", "#")) for address in page.addresses)
    assert sum(address.startswith("data:image/png") for address in page.addresses) == len(report.figures) == 8
    summary = page.text[page.text.rindex("Summary") : page.text.index("40 consumers")]
    assert "bad failed" in summary
    assert "early did NOT converge" in summary
    assert "<hs> best predicts" in summary
    assert f"{comparison.table.loc['<hs>', 'mean[price]']:.3g} under <hs>" in summary
    assert f"{HOSTILE}, in market '1'. The change in consumer surplus" in summary
    assert all(
        words in page.text
        for words in ("Seed 7", "HeckmanSinger(", "numba", "Willingness to pay", "early (NOT CONVERGED)")
    )
    for title in ("Share of each taste's variance", "in units of price for one unit"):
        assert "NO" in page.text.partition(title)[2][:1000].partition("converged")[2][:40]
    assert set(report.tables) == {
        "comparison",
        "coefficients",
        "projection",
        "willingness_to_pay",
        "elasticities",
        "scenarios",
    }
    assert report.figures["tastes"]._repr_png_().startswith(b"\x89PNG")
    assert Page(report._repr_html_()).tags == {"iframe"}
    with pytest.raises(hetero.DataError, match="exists"):
        report.save("page.html")


def test_a_model_without_a_price_has_a_report_without_elasticities():
    comparison = hetero.compare(hetero.Model("size"), helpers.market_panel(), "logit", holdout=0, progress=False)
    assert "There are none. Name an attribute, or give the model its price" in hetero.Report(comparison)._html()


def test_names_stay_text_in_spreadsheets_and_latex(run, panel):
    panel.save("panel.zip")
    model = ["--utility", MODEL.utility, "--price", "price", "--methods", "logit"]
    assert run("compare", "panel.zip", *model, "--show", "=1+1,007", "--out", "results", "--no-report")[0] == 0
    cells = {
        name: [cell for row in csv.reader(Path(f"results/{name}.csv").read_text().splitlines()) for cell in row]
        for name in ("elasticities", "tastes", "coefficients")
    }
    assert cells["elasticities"].count("'=1+1") == cells["elasticities"].count("'007") == 2
    assert "'@$x^$" in set(cells["tastes"]) & set(cells["coefficients"])
    assert any(cell.startswith("-") for cell in cells["coefficients"])
    assert not Path("results/report.html").exists()
    assert r"{[}a] \textbar{} 50\% & " in tables.latex([["", "x"], ["[a] | 50%", "1"]], "", "")


def test_compare_never_replaces_an_earlier_report(run, panel):
    panel.save("panel.zip")
    Path("hetero-report.html").write_text("mine")
    said = run("compare", "panel.zip", "--utility", "price", "--methods", "logit", "--holdout", 0)[2]
    assert said.strip().endswith("hetero-report-2.html")
    assert Path("hetero-report.html").read_text() == "mine"
    assert "hetero compare panel.zip --utility price" in Path("hetero-report-2.html").read_text("utf-8")


def test_the_summary_flags_a_demand_that_rises_with_price():
    offers, choices, people = helpers.market_tables()
    people["tenure"] = pd.to_timedelta(people["income"], unit="D")
    panel = hetero.Panel.from_markets(offers.assign(price=4 - offers["price"]), choices, people, outside="none")
    report = hetero.Report(
        hetero.compare(hetero.Model("1 + price", price="price"), panel, "logit", holdout=0, progress=False)
    )
    assert "Under Logit demand RISES with price" in report._html()


@pytest.mark.slow
def test_every_random_term_is_drawn_and_price_comes_first():
    study = hetero.simulate("conjoint", seed=0, consumers=40, dimensions=13)
    model = hetero.Model(study.model.utility, study.model.utility, price="price")
    with expecting(FEW_POINTS):
        comparison = hetero.compare(model, study.panel, hetero.Parametric(draws=16), holdout=0, progress=False)
    figures = hetero.Report(comparison).figures
    assert figures["tastes"].axes[0].get_xlabel() == "taste for price"
    drawn = {label.get_text() for axis in figures["ranges"].axes for label in axis.get_yticklabels()}
    assert drawn == set(comparison.fits["parametric"].coefficients.index)
