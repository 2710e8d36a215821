"""The what-if page, driven in headless Chromium."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import hetero
from hetero import ModelError
from tests import conjoint, helpers
from tests.conjoint import LONG, MARKUP, MODEL, SHELF, panel_of, tasks
from tests.helpers import expecting

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    if BROWSER is None:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER, args=OFFLINE)


@pytest.fixture
def opened(browser):
    """Opens a fit's page at a phone's width. Any error, dialog or request fails the test."""
    page = browser.new_page(viewport={"width": 360, "height": 740}, offline=True)
    events = []
    for kind in ("pageerror", "console", "dialog"):
        page.on(kind, lambda event: events.append(event))
    page.on("request", lambda request: request.url.startswith("file:") or events.append(request))

    def load(fit, products, **options):
        fit.simulator(products, "page.html", overwrite=True, **options)
        page.goto(Path("page.html").resolve().as_uri())
        return page

    yield load
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.close()
    assert events == []


def shown(page):
    return np.array([float(text[:-1]) / 100 for text in page.locator("#shares .share").all_inner_texts()])


def control(page, product, attribute):
    label = page.locator(".product").nth(product).locator("label", has=page.get_by_text(attribute, exact=True))
    return label.locator("input, select")


def close_to(shares):
    return pytest.approx(np.asarray(shares), abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [hetero.HeckmanSinger(types=2), hetero.Parametric(correlated=True), hetero.HierarchicalBayes(chains=2, draws=200)],
    ids=helpers.by_name,
)
@expecting(".")
def test_its_shares_are_the_fits_after_every_kind_of_edit(opened, method):
    fit = method.fit(MODEL, panel_of(tasks()))
    page = opened(fit, SHELF, by="region", title=MARKUP)
    assert shown(page) == close_to(fit.shares(SHELF))
    assert page.locator("h1").inner_text() == MARKUP == page.locator("#shares > div").nth(6).inner_text()

    control(page, 0, "brand").select_option(label=MARKUP)
    control(page, 1, "origin").select_option(label=LONG)
    control(page, 1, "price").fill("2.25")
    page.locator("#segment").select_option(label="region north")
    edited = SHELF.assign(brand=[MARKUP, "Best & Co", MARKUP], origin=[LONG, LONG, "USA"], price=[2, 2.25, 3])
    assert shown(page) == close_to(fit.shares(edited, by="region")["region north"])

    page.get_by_text("Copy").nth(1).click()
    page.get_by_text("Remove").first.click()
    edited = edited.iloc[[1, 2, 1]].set_axis(list("abc"))
    assert shown(page) == close_to(fit.shares(edited, by="region")["region north"])

    page.locator("#segment").select_option(label="Everybody")
    page.get_by_text("Back to the first products").click()
    page.locator("#priced").select_option(label="theirs")
    page.locator("#cost").fill("0.8")
    best = re.search(r"about ([\d.]+),", page.locator("#best:visible").inner_text())[1]
    assert float(best) == pytest.approx(fit.price_curve(SHELF, "theirs", costs=0.8)["profit"].idxmax(), abs=0.05)
    assert page.locator("#charts polyline").count() == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"utility": "C(product) + log(price) + I(-(size - 1) ** 2 / 2):price + I((price > 1.6) & (tuna == 1))"},
        {"utility": "1 + maximum(price, 1.5) + size + C(tuna) + C(tuna):price", "demographics": {"size": "income"}},
        {"nests": "C(tuna)", "scale": "household_size", "fixed": {"rho: 0": 0.2, "rho: 1": 0.5}},
        {"nests": "I(size > 1)", "fixed": {"rho": 0.4}},
        {"nests": "1", "fixed": {"rho": 0.4}},
        {"instruments": "cost_shifter"},
        {"instruments": "cost_shifter", "correction": "control"},
    ],
)
@expecting(".")
def test_it_computes_formulas_nests_scales_and_unobserved_quality(opened, options):
    panel = helpers.endogenous(consumers=100, markets=20, occasions=3).panel
    model = hetero.Model(**{"utility": "1 + price + size + tuna", "price": "price"} | options)
    fit = hetero.Logit().fit(model, panel)
    shelf = panel.products.query("market == 1").set_index("product")[["price", "size", "tuna"]]
    page = opened(fit, shelf)
    control(page, 2, "size").fill("0.7")
    control(page, 2, "price").fill("1.7")
    control(page, 2, "tuna").select_option(index=1)
    shelf.loc[3] = [1.7, 0.7, 1]
    assert shown(page) == pytest.approx(fit.shares(shelf).to_numpy(), abs=0.00051)


@pytest.mark.slow
def test_dummies_that_exclude_one_another_are_one_list(opened):
    frame = tasks().assign(a=lambda rows: 1 * (rows["brand"] == "Acme"), b=lambda rows: 1 * (rows["brand"] == MARKUP))
    fit = hetero.Logit().fit(hetero.Model("1 + a + b + price"), panel_of(frame))
    page = opened(fit, SHELF.assign(a=[1, 0, 0], b=[0, 0, 1]))
    control(page, 0, "a / b").select_option(label="b")
    control(page, 2, "a / b").select_option(label="other")
    assert shown(page) == close_to(fit.shares(SHELF.assign(a=0, b=[1, 0, 0])))


@pytest.mark.slow
def test_it_shows_no_shares_that_the_study_cannot_tell_and_flags_extrapolation(opened):
    frame = tasks(people=40)
    frame["origin"] = np.where(frame["brand"] == "Acme", LONG, "USA")
    fit = hetero.Logit().fit(hetero.Model("1 + brand + origin + log(price)", price="price"), panel_of(frame))
    page = opened(fit, SHELF)
    control(page, 0, "price").fill("40")
    assert "far outside the study's 1 to 4" in page.locator("#far").inner_text()
    for price, message in (("", "needs a number for price"), ("-1", "not defined")):
        control(page, 0, "price").fill(price)
        assert message in page.locator("#fault").inner_text() and not len(shown(page))
    control(page, 0, "price").fill("2")
    control(page, 0, "origin").select_option(label="USA")
    assert "never had these levels together" in page.locator("#fault").inner_text() and not len(shown(page))


@pytest.mark.slow
@expecting(".")
def test_a_page_of_many_tastes_is_thinned(opened, monkeypatch):
    fit = hetero.Parametric().fit(MODEL, panel_of(tasks()))
    fit.simulator(SHELF, "whole.html")
    monkeypatch.setattr("hetero.results.simulator.contents._MOST_NUMBERS", 30_000)
    page = opened(fit, SHELF)
    assert Path("page.html").stat().st_size < min(200_000, Path("whole.html").stat().st_size)
    assert shown(page) == pytest.approx(fit.shares(SHELF).to_numpy(), abs=0.01)


@pytest.mark.slow
@expecting(".")
def test_a_fit_that_did_not_converge_says_so_unasked(opened):
    page = opened(hetero.HeckmanSinger(types=2, starts=1, max_iterations=1).fit(MODEL, panel_of(tasks())), SHELF)
    assert "did not converge" in page.locator("#doubts").inner_text()


def test_it_holds_no_ids_and_names_stay_data():
    fit = conjoint.classes()
    with pytest.warns(hetero.DataWarning, match="would single them out"):
        fit.simulator(SHELF, "page.html", by=["region", pd.Series(fit.tastes.index, fit.tastes.index)])
    text = Path("page.html").read_text()
    contents = json.loads(re.search(r'id="contents">(.*?)</script>', text)[1])
    assert contents["segments"] == ["Everybody", "region north", "region south"]
    assert contents["products"][2]["name"] == MARKUP
    assert "person-" not in text and "<img" not in text and text.count("</script>") == 2
    with pytest.raises(hetero.DataError, match="exists"):
        fit.simulator(SHELF, "page.html")


@pytest.mark.parametrize(
    ("utility", "message"),
    [
        ("price + last(brand)", "holds no choices"),
        ("price + price:income", "own 'income'"),
        ("price + C(price > 2)", "cannot compute"),
    ],
)
@expecting("first purchase")
def test_what_it_cannot_hold_is_refused_by_name(utility, message):
    fit = hetero.Logit().fit(hetero.Model(utility), panel_of(tasks(people=40)))
    with pytest.raises(ModelError, match=message):
        fit.simulator(SHELF, "page.html")
    assert not Path("page.html").exists()
