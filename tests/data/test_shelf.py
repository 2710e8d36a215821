"""What was on offer although nobody bought it."""

import importlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import poisson

import hetero
from hetero.data.layouts.unseen_prices import _odds_of_no_buyer
from tests.helpers import expecting

GUESSED = "are guesses"
WEEKS = pd.date_range("2024-01-06", periods=4, freq="7D")
PURCHASES = pd.DataFrame(
    [(0, "north", "a", 2.0), (3, "north", "a", 2.0), (1, "north", "b", 6.0), (2, "south", "b", 6.0)],
    columns=["week", "store", "product", "spend"],
).assign(date=lambda table: WEEKS[table["week"]], consumer=1, quantity=1)
TRIPS = pd.DataFrame([(1, week, store) for week in WEEKS for store in ("north", "south")])
TRIPS.columns = ["consumer", "date", "store"]
PRODUCTS = pd.DataFrame({"product": ["a", "b", "c"], "pack_size": [1, 2, 1]})
TABLE = TRIPS.merge(pd.DataFrame({"product": ["a", "b", "c", "z"], "price": [2.5, 7.0, 1.0, 1.0]}), how="cross")


def build(shelf, purchases=PURCHASES, products=PRODUCTS, trips=TRIPS, **options):
    options = {"min_records": 1, "count": "decisions", "store": "store"} | options
    return hetero.Panel.from_purchases(purchases, products, trips=trips, shelf=shelf, **options)


def offers(panel):
    table = panel.products
    return {(WEEKS.get_loc(row.week), row.store, row.product): round(row.price, 9) for row in table.itertuples()}


@pytest.fixture
def experiment(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    return importlib.import_module("shelf")


def test_a_store_carries_what_it_ever_sold_while_the_product_sells_anywhere():
    with pytest.warns(hetero.DataWarning, match=f"50% of the shelf's prices.*{GUESSED}"):
        panel = build("carried")
    of_a = {(week, "north", "a"): 2.0 for week in range(4)}
    assert offers(panel) == of_a | {(week, store, "b"): 3.0 for week in (1, 2) for store in ("north", "south")}
    assert "fills in 4 of the 8 offers (50%)" in panel.notes[1]


def test_a_table_gives_the_shelf_and_its_prices():
    panel = build(TABLE)
    prices = {"a": 2.5, "b": 3.5}
    assert offers(panel) == {(w, s, p): prices[p] for w in range(4) for s in ("north", "south") for p in prices}
    assert "fill in 12 of the 16 offers (75%)" in panel.notes[1]
    assert panel.n_choices == 8


def test_a_table_that_lacks_a_sale_or_is_in_cents_is_named():
    with pytest.warns(hetero.DataWarning, match="lacks 1 of the 4 offers that sold.*'a' at store north.*2024-01-06"):
        assert offers(build(TABLE[1:]))[0, "north", "a"] == 2.0
    with pytest.warns(hetero.DataWarning, match="typically paid 0.008.* times"):
        build(TABLE.assign(price=100 * TABLE["price"]))


def weekly_sales(seed=0, step=7):
    """A table of prices that change on Mondays, with promotions, and a purchase of each product on each day."""
    generator = np.random.default_rng(seed)
    mondays = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=40, freq=f"{step}D")})
    table = mondays.merge(pd.DataFrame({"product": ["a", "b", "c"], "price": [2.0, 3.0, 5.0]}), how="cross")
    table["price"] *= generator.choice([1.0, 0.9, 0.7], len(table))
    sales = pd.concat([table.assign(date=table["date"] + pd.Timedelta(days=day)) for day in range(7)])
    return table, sales.rename(columns={"price": "spend"}).assign(consumer=1, quantity=1)


def build_weekly(table, sales, week_ends="Sunday"):
    return build(table, sales, PRODUCTS, None, store=None, week_ends=week_ends)


@pytest.mark.parametrize(
    ("days", "week_ends", "message"),
    [
        (-1, "Sunday", r"match better its prices of the week before \((9|10)\..%"),
        (7, "Sunday", r"match better its prices of the week after \((9|10)\..%"),
        (0, "Wednesday", "rise by 4..%. They match better its prices of the week before"),
        (0, "Saturday", "rise by 8..%. They partly follow its prices of the week before"),
        (-21, "Sunday", r"rise by -?[01]..%\. A fit"),
    ],
)
@expecting("shelf table lacks", "prices paid disagree")
def test_a_table_that_is_out_of_step_is_named(days, week_ends, message):
    table, sales = weekly_sales()
    panel = build_weekly(table.assign(date=table["date"] + pd.Timedelta(days=days)), sales, week_ends)
    assert re.search(f"{message}.*date.*week_ends", panel._tables.doubts[-1])


@pytest.mark.parametrize(("seed", "step"), [(0, 7), (1, 7), (2, 14)])
def test_coupons_and_rounding_are_no_disagreement(seed, step):
    table, sales = weekly_sales(seed, step)
    sales = sales.sample(frac=0.25, random_state=seed)
    coupons = np.random.default_rng(seed).choice([0.0, 0.5, 1.0], len(sales), p=[0.7, 0.2, 0.1])
    assert not build_weekly(table, sales.assign(spend=(sales["spend"] - coupons).round(1)))._tables.doubts


def test_several_prices_for_one_date_are_named():
    by_store = TABLE.assign(price=TABLE["price"] + 0.1 * (TABLE["store"] == "north"))
    with pytest.warns(hetero.DataWarning, match="several prices.* in 8 case.*'a' on 2024-01-06.*set store to"):
        build(by_store, store=None)
    with pytest.warns(hetero.DataWarning, match="several prices.*'a' at store north.*Keep one row"):
        build(pd.concat([TABLE, by_store]))
    assert not build(TABLE, store=None)._tables.doubts  # the stores agree


@expecting("not reliable")
def test_a_fit_repeats_that_prices_are_guesses():
    with expecting(GUESSED):
        build("carried").save("panel.zip")
    panel = hetero.load("panel.zip")
    with pytest.warns(hetero.DataWarning, match=f"50% of the shelf's prices.*{GUESSED}"):
        hetero.Logit().fit(hetero.Model("price"), panel).save("fit.zip")
    fit = hetero.load("fit.zip")
    assert GUESSED in " ".join(fit.summary().split())
    assert fit._panel._tables.guessed == 0.5


@pytest.mark.parametrize("segments", [["mixed", "mixed", "mixed", "x"], [1, 1, 1, 2]])
@expecting("'rho'|not reliable")
def test_a_fit_warns_of_pools_that_span_its_nests(segments):
    sales = weekly_sales()[1].sample(frac=0.2, random_state=0)
    rare = sales[:15].assign(product=list("def") * 5)
    sales = pd.concat([sales.query("product != 'c'"), rare])
    products = pd.DataFrame({"product": list("abdef"), "seg": [*segments, segments[0]]})

    def panel(**options):
        return build("sold", sales, products, None, store=None, count="units", pool_below=10, **options)

    model = hetero.Model("price", nests="Seg")
    panel().save("panel.zip")
    with expecting("pool_by"):
        fit = hetero.Logit().fit(model, hetero.load("panel.zip"))
    assert "pool_by='seg'" in fit.summary()
    assert "pool_by" not in hetero.Logit().fit(model, panel(pool_by="seg")).summary()
    assert "pool_by" not in hetero.Logit().fit(hetero.Model("price"), panel()).summary()


def test_a_pools_price_follows_its_members_prices_and_not_their_presence():
    table = TABLE.assign(price=TABLE["product"].map({"a": 2.0, "b": 6.0}).fillna(1))
    table = table.query("store == 'north' or product == 'b'").copy()
    table.loc[(table["product"] == "b") & (table["date"] == WEEKS[3]), "price"] = 3.0
    prices = offers(build(table, pool_below=5))
    mean = 16 / 6
    assert prices[0, "north", "other"] == prices[0, "south", "other"] == pytest.approx(mean)
    assert prices[3, "south", "other"] == pytest.approx(mean / 2)
    assert prices[3, "north", "other"] == pytest.approx(mean * 10 / 16)


@pytest.mark.parametrize(
    ("shelf", "message"),
    [
        ("caried", "shelf='caried' is not known.*carried"),
        (True, "shelf table must be a pandas"),
        (TABLE.drop(columns="store"), "shelf table has no column 'store'"),
        (TABLE.assign(price=0), "'price' must be positive"),
        (TABLE.assign(store="east"), "No row of the shelf table"),
    ],
)
def test_refusals(shelf, message):
    with pytest.raises((hetero.DataError, hetero.ModelError), match=message):
        build(shelf)


def test_the_elasticity_behind_the_draws_maximises_the_truncated_poisson_likelihood():
    generator = np.random.default_rng(0)
    seen = pd.DataFrame({"product": np.arange(600) % 2, "log_price": generator.choice([-0.4, 0.0], 600)})
    seen["shoppers"] = generator.integers(50, 150, 600)
    seen["buyers"] = generator.poisson(0.01 * seen["shoppers"] * np.exp(-2 * seen["log_price"]))
    seen = seen[seen["buyers"] > 0]

    def loss(values):
        rate = seen["shoppers"] * np.exp(values[seen["product"]] + values[2] * seen["log_price"])
        return values[2] ** 2 / 50 - (poisson.logpmf(seen["buyers"], rate) - poisson.logsf(0, rate)).sum()

    assert _odds_of_no_buyer(seen)[1] == pytest.approx(minimize(loss, np.array([-4.0, -4.0, 0.0])).x[2], abs=1e-4)


@expecting(GUESSED)
def test_stores_of_one_chain_lend_each_other_their_prices(experiment):
    purchases, trips, true = experiment.simulate(experiment.Design(3, 150, 1.0), 0)
    panel = build("carried", purchases, pd.DataFrame({"product": range(40)}), trips)
    filled = panel.products.merge(true.astype({"store": str}).rename(columns={"date": "week", "price": "true"}))
    sold_somewhere = filled.merge(purchases[["date", "product"]].drop_duplicates().rename(columns={"date": "week"}))
    np.testing.assert_allclose(sold_somewhere["price"], sold_somewhere["true"], rtol=0.01)
    assert len(filled) == len(panel.products) > 0.9 * len(true)


def test_mas_shelf_warns_of_many_unsold_weeks_unless_it_was_asked_for(experiment):
    purchases = experiment.simulate(experiment.DESIGNS["One store"], 0)[0]
    tables = {"purchases": purchases, "products": pd.DataFrame({"product": range(40)}), "trips": None}
    with pytest.warns(hetero.DataWarning, match="finds no buyer in 5.% of the markets.*shelf='carried'"):
        default = build(None, **tables, count="units", store=None)
    pd.testing.assert_frame_equal(default.products, build("sold", **tables, count="units", store=None).products)
    with expecting(GUESSED):
        filled = build("carried", **tables, count="units", store=None)
    pd.testing.assert_frame_equal(default.choices, filled.choices)
    assert len(filled.products) > 2 * len(default.products)


@pytest.mark.parametrize("design", ["Six stores of a chain", "Six rival stores"])
@expecting(GUESSED, "no finite estimate")
def test_a_filled_shelf_removes_three_quarters_of_the_bias(experiment, design):
    rows = pd.DataFrame(experiment.measure(design, 0)).set_index("shelf")
    assert rows["unsold"].min() > 0.5
    assert rows.loc["Sold", "error"] > 0.5
    assert rows.loc[["Carried", "True table"], "error"].abs().max() < rows.loc["Sold", "error"] / 4


def test_instruments_leave_out_the_filled_offers_of_a_sample_with_a_warning(experiment):
    purchases, trips, true = experiment.simulate(experiment.DESIGNS["One store"], 0)
    with expecting("not in the random sample"):
        panel = build(true, purchases, pd.DataFrame({"product": range(40)}), trips, sample=50)
    panel = panel.assign(panel.products[["price"]].set_axis(["cost"], axis=1) ** 2)
    with pytest.warns(hetero.DataWarning, match="Nobody in the panel bought in 6.*% of the product-markets"):
        fit = hetero.Logit().fit(hetero.Model("1 + price", price="price", instruments="cost"), panel)
    assert fit.second_step.observations == (panel.products["share"] > 0).sum()
