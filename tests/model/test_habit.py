"""Models with last(): what they mean, what they recover, and what they refuse."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import hetero
from hetero import DataError, ModelError
from tests.helpers import HABIT, expecting

UTILITY = "price + last(product) + C(product)"
LONG = {"consumer": "id", "occasion": "t", "product": "product", "choice": "y"}


@cache
def simulated(consumers=300, occasions=6, outside=True, seed=0):
    """A long table after an unseen past, with the `lag` and the `unseen` state by hand. Habit is 1.5."""
    rng = np.random.default_rng(seed)
    tastes = rng.normal([1.5, 2.0, 1.0], 1.0, (consumers, 3))
    last = seen = np.full(consumers, -1)
    tables = []
    for t in range(-30, occasions):
        price = rng.uniform(1, 2, (consumers, 3))
        utilities = tastes - 2 * price + 1.5 * (last[:, None] == np.arange(3))
        utilities = np.column_stack([utilities, np.full(consumers, 0.0 if outside else -np.inf)])
        chosen = (utilities + rng.gumbel(size=utilities.shape)).argmax(axis=1)
        if t >= 0:
            who, product = np.indices((consumers, 3)).reshape(2, -1)
            columns = {"id": who, "t": t, "product": np.array(list("abc"))[product], "price": price.ravel()}
            columns |= {"y": chosen[who] == product, "lag": seen[who] == product, "unseen": seen[who] < 0}
            tables.append(pd.DataFrame(columns).assign(brand=np.array(list("xxy"))[product], income=who % 3))
            seen = np.where(chosen < 3, chosen, seen)
        last = np.where(chosen < 3, chosen, last)
    return pd.concat(tables, ignore_index=True)


def panel_of(table, outside=True, **columns):
    return hetero.Panel.from_long(table, **LONG | columns, outside=outside)


@expecting("lag", "'rho' is not identified")
def test_it_equals_a_lag_and_a_nest_of_first_purchases_made_by_hand():
    table = simulated()
    table = table.assign(
        nest=table["product"].mask(table["unseen"], "first"),
        offer=table["unseen"] * (table["price"] - table.groupby("product")["price"].transform("mean")),
        **{f"first_{product}": table["unseen"] & (table["product"] == product) for product in "abc"},
    )
    panel = panel_of(table)
    method = hetero.Parametric(nodes=9)
    random = "I(product == 'b')"
    ours = method.fit(hetero.Model(f"price + last(product) + I(product == 'a') + 1 + {random}", random), panel)
    utility = f"price + lag + I(product == 'a') + 1 + {random} + offer + first_a + first_b + first_c"
    by_hand = method.fit(hetero.Model(utility, random, nests="nest"), panel)
    assert ours.log_likelihood == pytest.approx(by_hand.log_likelihood, abs=1e-5)
    np.testing.assert_allclose(ours.coefficients.loc["last(product)"], by_hand.coefficients.loc["lag"], atol=1e-3)
    np.testing.assert_allclose(ours.parameters.loc["first purchase: rho"], by_hand.parameters.loc["rho"], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("outside", [True, False])
def test_six_choices_after_an_unseen_past_recover_habit_and_spreads(outside):
    panel = panel_of(simulated(6000, outside=outside, seed=1), outside)
    fit = hetero.Parametric(correlated=not outside).fit(hetero.Model(UTILITY, "C(product)"), panel)
    np.testing.assert_allclose(fit.coefficients["estimate"][["price", "last(product)"]], [-2.0, 1.5], rtol=0.05)
    np.testing.assert_allclose(fit.coefficients["spread"][2:], 1.0 if outside else np.sqrt(2), rtol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hetero.HeteroWarning")
@pytest.mark.parametrize(
    "method",
    [
        hetero.FixedGrid(),
        hetero.CSS(groups=2),
        hetero.StructuralKMeans(groups=3),
        hetero.PreClustering(groups=3),
        hetero.HeckmanSinger(types=3, starts=2),
        hetero.Parametric(),
        hetero.NPMLE(),
        hetero.HierarchicalBayes(components=1, draws=200),
    ],
    ids=lambda method: method.name,
)
def test_every_method_fits_random_habit_with_demographics_and_a_nest(method, tmp_path):
    panel = panel_of(simulated(150, 30))
    model = hetero.Model(
        UTILITY + " + last(brand) + I(price * (brand == 'y'))",
        "last(product) + I(price * (brand == 'y'))",
        demographics={"last(brand)": "income"},
        nests="1",
    )
    fit = method.fit(model, panel)
    assert fit.converged or method.name == "hb"  # whose chains are cut short
    assert 1 < fit.coefficients.loc["last(product)", "estimate"] < 3
    fit.save(tmp_path / "fit.zip")
    pd.testing.assert_frame_equal(hetero.load(tmp_path / "fit.zip").predict(panel), fit.predict(panel))


@pytest.mark.parametrize("habit", [-3.0, 1.5])
def test_habit_alone_makes_no_consumer_extreme_and_variety_breaks_no_search(habit):
    simulation = hetero.simulate("habit", seed=0, consumers=300, habit=habit)
    fit = hetero.Parametric().fit(simulation.model, simulation.panel)
    assert fit.warnings == ()
    estimate, error = fit.coefficients.loc["last(product)", ["estimate", "std_error"]]
    assert abs(estimate - habit) < 3 * error


def test_a_column_that_names_the_products_is_last_of_product():
    panel = panel_of(simulated().assign(**{"The Name": lambda table: table["product"].str.upper()}))
    fits = [
        hetero.Logit().fit(hetero.Model(f"1 + price + last({name}) + last({name}):price"), panel)
        for name in ("product", "`the name`")
    ]
    np.testing.assert_allclose(fits[0].coefficients, fits[1].coefficients)
    assert list(fits[0].coefficients.index) == ["Intercept", "price", "last(product)", "last(product):price"]


def two_products(consumers, occasions, habit):
    """The taste for the second is a standard normal, and is also the column `liking`."""
    rng = np.random.default_rng(0)
    liking = rng.normal(size=consumers)
    who, product = np.indices((consumers, 2)).reshape(2, -1)
    last = np.full(consumers, -1)
    tables = []
    for t in range(-30, occasions):
        price = rng.uniform(1, 2, len(who))
        utilities = product * liking[who] - 2 * price + habit * (last[who] == product) + rng.gumbel(size=len(who))
        last = utilities.reshape(-1, 2).argmax(axis=1)
        columns = {"id": who, "t": t, "product": product, "second": product, "price": price, "liking": liking[who]}
        tables.append(pd.DataFrame(columns).assign(y=last[who] == product))
    return panel_of(pd.concat(tables[30:]), False)


def test_a_method_that_assigns_tastes_warns_of_short_histories():
    with pytest.warns(hetero.IdentificationWarning, match="cannot tell those from habit"):
        hetero.PreClustering(groups=2).fit(hetero.Model(UTILITY, "price"), panel_of(simulated()))


def test_first_purchases_sharpen_demographics_too():
    model = hetero.Model("price + last(product) + second", demographics={"second": "liking"})
    fit = hetero.Logit().fit(model, two_products(4000, 3, 2.0))
    assert fit.coefficients.loc["second:liking", "estimate"] == pytest.approx(1.0, abs=0.12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hetero.HeteroWarning")
def test_the_jackknife_removes_most_of_habits_bias():
    model = hetero.Model("price + last(product) + second", "second")
    panel = two_products(1000, 24, 0.8)
    fits = [hetero.CSS(groups=10, jackknife=flag).fit(model, panel) for flag in (False, True)]
    plain, corrected = (fit.coefficients.loc["last(product)", "estimate"] - 0.8 for fit in fits)
    assert abs(corrected) < abs(plain) / 2


def test_respelt_brands_and_types_without_first_purchases_are_named():
    model = hetero.Model("1 + price + last(brand)")
    types = pd.DataFrame({"Intercept": [1.0], "price": -2.0, "last(brand)": 1.0})
    table = simulated()
    fit = hetero.Fit.from_types(model, panel_of(table), types)
    assert "begin without any habit" in " ".join(fit.summary().split())
    with pytest.warns(hetero.DataWarning, match="knows no brand of this panel"):
        fit.predict(panel_of(table.assign(brand=table["brand"].str.upper(), t=table["t"] + 6)))


def test_a_panel_that_begins_with_each_consumers_first_purchase_converges():
    table = simulated()
    bought = table.groupby(["id", "t"])["y"].transform("any")
    fit = hetero.Logit().fit(hetero.Model(UTILITY), panel_of(table[bought | ~table["unseen"]]))
    assert fit.converged
    assert fit.parameters.loc["first purchase: constant", "std_error"] == 0
    assert any("begins with a purchase" in note for note in fit.notes)


@expecting(HABIT)
def test_a_column_with_the_terms_own_name_is_still_a_column():
    panel = panel_of(simulated().assign(**{"last(product)": lambda table: table["price"] ** 2}))
    fit = hetero.Logit().fit(hetero.Model("1 + `last(product)`"), panel)
    assert fit.parameters.empty


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"utility": "I(last(product) * price)"}, "stands by itself"),
        ({"utility": "last(product, brand)"}, "takes one column"),
        ({"utility": "price + last(price)", "price": "price"}, "tells products apart"),
        ({"utility": "price", "demographics": "last(product)"}, "belongs in utility"),
        ({"utility": "price", "scale": "last(product)"}, "belongs in utility"),
        ({"utility": "price", "price": "price", "instruments": "last(product)"}, "belongs in utility"),
    ],
)
def test_a_misplaced_last_is_refused(options, message):
    with pytest.raises(ModelError, match=message):
        hetero.Model(**options)


def relabelled(labels):
    return panel_of(simulated().assign(t=lambda table: np.array(labels)[table["t"]]))


@pytest.mark.parametrize(
    ("make_panel", "error", "message"),
    [
        (lambda: panel_of(simulated().query("t == 0")), ModelError, "several occasions for a consumer"),
        (lambda: panel_of(simulated().query("t == 0"), consumer=None, occasion="id"), ModelError, "consumers' ids"),
        (lambda: panel_of(simulated().query("unseen")), ModelError, "choices that follow a purchase"),
        (lambda: relabelled([f"{day}/1/2024" for day in range(13, 19)]), DataError, "do not sort by it"),
        (lambda: relabelled([f"s{day % 2}_2024-01-{day}" for day in range(13, 19)]), DataError, "do not sort by it"),
        (lambda: panel_of(simulated().query("product == 'a'")), ModelError, "same for all products once"),
        (lambda: relabelled(["Bern", "Graz", "Kiel", "Lyon", "Oslo", "Riga"]), DataError, "do not tell it"),
        (lambda: relabelled([0, 1, 2, 3, 4, np.nan]), DataError, "Column 't'"),
        (lambda: relabelled([0, 1, 2, 3, 4, 4]), DataError, "again"),
        (lambda: panel_of(simulated().drop(columns="product"), product=None), ModelError, "products' ids"),
    ],
)
def test_data_without_an_order_of_purchases_are_refused(make_panel, error, message):
    with pytest.raises(error, match=message):
        hetero.Logit().fit(hetero.Model("1 + price + last(product)"), make_panel())


def test_numbered_text_and_a_stated_order_are_orders_of_time():
    seasons = ["spring", "summer", "autumn", "winter", "thaw", "bloom"]
    stated = simulated().assign(t=lambda table: pd.Categorical.from_codes(table["t"], seasons, ordered=True))
    panels = [panel_of(simulated()), relabelled([f"week {week}" for week in range(7, 13)]), panel_of(stated)]
    values = [hetero.Logit().fit(hetero.Model(UTILITY), panel).log_likelihood for panel in panels]
    assert values == pytest.approx([values[0]] * 3)


def test_rankings_shares_and_late_columns_are_refused():
    model = hetero.Model("price + last(product)", price="price")
    table = simulated()
    ranked = table.assign(rank=table.groupby(["id", "t"])["price"].rank())
    with pytest.raises(ModelError, match="a ranking is none"):
        hetero.Logit().fit(model, panel_of(ranked, False, choice=None, rank="rank"))
    with pytest.raises(ModelError, match="market shares do not tell"):
        hetero.BLP().fit(model, panel_of(table))
    with pytest.raises(DataError, match="needs a column 'bran'.*brand"):
        hetero.Logit().fit(hetero.Model("price + last(bran)"), panel_of(table))
    later = panel_of(table).split(0.5)[1].assign(pd.DataFrame({"product": list("abc"), "maker": [1, 1, 2]}))
    with pytest.raises(DataError, match="Assign it before the split"):
        hetero.Logit().fit(hetero.Model("price + last(maker)"), later)
