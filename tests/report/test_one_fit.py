"""The report of one fit, and that of a conjoint study."""

import re
from html import unescape
from itertools import combinations

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import hetero
from tests import conjoint, helpers
from tests.conjoint import MODEL, panel_of, tasks
from tests.helpers import NOT_CONVERGED, STOPPED_EARLY, expecting


def headings(page):
    return re.findall(r"<h2[^>]*>(.*?)</h2>", page)


def test_a_conjoint_speaks_of_attributes_and_never_of_positions(without_drawing):
    fit = conjoint.classes()
    comparison = hetero.compare(MODEL, fit._panel, ["logit", hetero.HeckmanSinger(types=2, starts=2)])
    for report in (hetero.Report(fit), hetero.Report(comparison)):
        page = report._html()
        assert {"Attributes", "Segments", "Check"} <= set(headings(page)) and "Elasticities" not in headings(page)
        assert not re.search(r"best seller|penetration|3 products|<script|<img src", page)
        assert f"price ({fit.importances().loc['price', 'importance']:.0%})" in page
        assert conjoint.MARKUP in unescape(page)
        assert report.tables["part_worths"].to_numpy() == pytest.approx(fit.importances("levels").to_numpy())
    assert "Elasticities" in headings(hetero.Report(fit, products=[1, 2])._html())


def test_one_fit_of_real_products_has_its_scenarios_and_no_comparison(without_drawing):
    simulation = helpers.endogenous(dimensions=1)
    model = hetero.Model("1 + price + size + tuna", price="price", instruments="cost_shifter", fixed={"size": 0.4})
    fit = hetero.Logit().fit(model, simulation.panel)
    with expecting(helpers.NEGATIVE_COSTS):
        report = hetero.Report(fit, {"Merger": {"merge": [1, 2]}}, market=3)
        expected = fit.market(3).merge([1, 2]).surplus_change_percent
    page = report._html()
    assert {"Elasticities", "Scenarios"} <= set(headings(page)) and "Methods" not in headings(page)
    assert f"{expected:+.2f}%" in page and "0.400 (fixed)" in page and "<h1>Logit</h1>" in page
    assert "held-out" not in page


@expecting(STOPPED_EARLY, NOT_CONVERGED, "With .* in place of")
def test_a_fit_that_did_not_converge_says_so_first(without_drawing):
    report = hetero.Report(hetero.HeckmanSinger(types=2, starts=1, max_iterations=1).fit(MODEL, panel_of(tasks())))
    assert repr(report).startswith("Heckman-Singer did NOT converge")
    assert "importances" not in report.tables


@pytest.mark.slow
@expecting(".")
def test_a_fit_to_market_shares_has_a_report():
    simulation = helpers.endogenous(dimensions=1, markets=30)
    model = hetero.Model("1 + price + size + tuna", price="price", instruments="cost_shifter")
    page = hetero.Report(hetero.BLP().fit(model, hetero.Aggregate(simulation.panel.products)))._html()
    assert "30 markets, 180 shares" in page and "Elasticities" in headings(page)


@pytest.mark.slow
def test_long_labels_stay_inside_their_figures_and_apart():
    figures = hetero.Report(conjoint.classes()).figures
    assert {"importances", "part_worths", "tastes", "check"} <= set(figures)
    for name, figure in figures.items():
        FigureCanvasAgg(figure).draw()
        labels = [axis.xaxis.label for axis in figure.axes]
        if name in ("importances", "part_worths", "check"):
            labels += [label for axis in figure.axes for label in axis.get_yticklabels()]
        boxes = [label.get_window_extent() for label in labels if label.get_text()]
        assert all(box.x0 >= 0 and box.x1 <= figure.bbox.x1 for box in boxes), name
        assert not any(first.overlaps(second) for first, second in combinations(boxes, 2)), name
