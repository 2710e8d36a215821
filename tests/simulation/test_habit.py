import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hetero
from hetero.data.states import with_states
from hetero.data.tables import UNSEEN
from hetero.simulation.replication import _Judge
from hetero.simulation.simulate import make_truth
from tests import helpers

RICH = hetero.Model(
    "price + size + last(product) + last(brand) + last(brand):price",
    "size + last(product)",
    price="price",
    demographics={"last(brand)": "kids"},
    nests="brand",
    scale="income",
)
RICH_TYPES = pd.DataFrame({"size": [0.5, -0.5], "last(product)": [0.2, 1.5]}).assign(
    **{"price": -0.5, "last(brand)": 0.8, "last(brand):price": -0.2, "last(brand):kids": 0.3},
    **{"rho": 0.3, "log scale: income": 0.1},
)
WITHOUT_HABIT = hetero.Model("C(product) + price", "C(product)", price="price")


def ragged_panel(seed, layout="stores", outside=True):
    """With weights and several choices at a time. Three stores share each week."""
    offers, choices, people = helpers.market_tables(seed, consumers=30, markets=12, products=5, outside=outside)
    offers = offers.assign(brand=offers["product"].str[1].astype(int) % 2)
    if layout == "stores":
        names = {f"w{number}": f"2024-01-{6 + 7 * (number // 3):02d} at {number % 3}" for number in range(12)}
    else:
        names = {f"w{number}": number for number in range(12)}
    offers, choices = (table.assign(market=table["market"].map(names)) for table in (offers, choices))
    choices["units_per_choice"] = 2.0
    return hetero.Panel.from_markets(offers, choices, people, outside="none" if outside else None)


def rich_fit(panel):
    return hetero.Fit.from_types(RICH, panel, RICH_TYPES)


def states_of(simulation):
    """By record, the product bought last: as a fit finds it, and in truth."""
    tables = with_states(simulation.panel._tables)
    found = np.append(tables.past["product"].to_numpy(), None)[tables.records.last]
    true = np.append(tables.products["product"].to_numpy(), None)[simulation._states]
    return found, true, tables.records.last != UNSEEN


@pytest.mark.parametrize("seed", range(6))
def test_a_fit_finds_the_states_that_the_simulation_used(seed):
    panel = ragged_panel(seed, ["stores", "weeks"][seed % 2], outside=seed % 3 > 0)
    simulation = hetero.simulate(rich_fit(panel), seed=seed)
    tables = simulation.panel._tables
    assert tables.past is None and tables.records.last is None
    found, true, is_seen = states_of(simulation)
    assert 0.5 < is_seen.mean() < 1
    assert_array_equal(found[is_seen], true[is_seen])
    assert (simulation._states != UNSEEN).all()
    occasions = [part.choices.groupby(["consumer", "market"])["count"].sum() for part in (panel, simulation.panel)]
    pd.testing.assert_series_equal(*occasions)
    assert_allclose(tables.consumer_units(), 2.0)
    assert not simulation.tastes.columns.str.startswith("first purchase").any()


def test_neither_the_real_choices_nor_the_first_purchases_equation_matter():
    panel = ragged_panel(0, "weeks")
    fit = rich_fit(panel)
    other = hetero.simulate(fit, seed=1).panel
    first = {"first purchase: rho": 0.7, "first purchase: constant": 3.0}
    other_fit = hetero.Fit.from_types(RICH, other, RICH_TYPES.assign(**first))
    pd.testing.assert_frame_equal(*(hetero.simulate(one, seed=2).panel.choices for one in (fit, other_fit)))


@pytest.mark.parametrize("model", [RICH, hetero.Model("price")], ids=["habit", "none"])
def test_a_later_part_of_a_panel_leaves_its_past_behind(model):
    panel = ragged_panel(0, "weeks")
    fit = rich_fit(panel) if model is RICH else hetero.Fit.from_types(model, panel, pd.DataFrame({"price": [-0.5]}))
    later = panel.split()[1]
    assert later._tables.past is not None
    simulated = hetero.simulate(fit, seed=0, panel=later).panel
    assert simulated.n_choices == later.n_choices
    assert simulated._tables.past is None and simulated._tables.records.last is None


def test_true_probabilities_are_those_in_the_true_states():
    panel = ragged_panel(1)
    truth = make_truth(rich_fit(panel), {})
    simulation = truth.simulate(np.random.default_rng(0))
    products = panel.products
    income = panel.consumers.set_index("consumer")["income"]
    centred = income - np.average(income, weights=panel._tables.weights)
    assert income.min() > 0  # so the scale is one at its mean
    expected = []
    occasions = simulation.panel.choices.assign(last=simulation._states).drop_duplicates(["consumer", "market"])
    for occasion in occasions.itertuples():
        offers = products[products["market"] == occasion.market]
        taste = simulation.tastes.loc[occasion.consumer]
        price, size, brand = (offers[name].to_numpy() for name in ("price", "size", "brand"))
        utility = taste["price"] * price + taste["size"] * size
        utility += taste["last(product)"] * (offers["product"].to_numpy() == products["product"].iloc[occasion.last])
        utility += (taste["last(brand)"] - 0.2 * price) * (brand == products["brand"].iloc[occasion.last])
        odds = np.exp(utility * np.exp(0.1 * centred[occasion.consumer]) / 0.7)
        sums = np.bincount(brand, odds)
        expected += [*(odds * sums[brand] ** -0.3 / (1 + sum(sums**0.7))), 1 / (1 + sum(sums**0.7))]
    assert_allclose(_Judge(truth, simulation, True)._true_probabilities, expected, rtol=1e-8)


def test_first_choices_from_a_fit_are_those_of_the_steady_state():
    count, prices, habit = 6000, np.array([0.5, 1.5, 2.0]), 2.0
    offers = pd.DataFrame({"market": np.repeat([1, 2], 3), "product": [1, 2, 3] * 2, "price": np.tile(prices, 2)})
    choices = pd.DataFrame({"consumer": np.repeat(range(count), 2), "market": [1, 2] * count})
    choices["product"] = np.random.default_rng(0).integers(4, size=len(choices))
    panel = hetero.Panel.from_markets(offers, choices, outside=0)
    model = hetero.Model("price + last(product)")
    fit = hetero.Fit.from_types(model, panel, pd.DataFrame({"price": [-1.0], "last(product)": [habit]}))
    first = hetero.simulate(fit, seed=0).panel.choices.query("market == 1")["product"]
    odds, gain = np.exp(-prices), np.exp(habit) - 1
    demand = odds * (odds.sum() + gain * odds) / (odds.sum() * (1 + odds.sum()) + gain * odds @ odds)
    assert_allclose(np.bincount(first)[1:] / count, demand, atol=0.015)


@pytest.mark.parametrize("outside_good", [True, False])
def test_the_designs_choices_follow_its_tastes_and_states(outside_good):
    truth = make_truth("habit", {"consumers": 1500, "outside_good": outside_good})
    simulation = truth.simulate(np.random.default_rng(0))
    assert (simulation.panel.n_choices, simulation.panel.outside is not None) == (9000, outside_good)
    found, true, is_seen = states_of(simulation)
    assert_array_equal(found[is_seen], true[is_seen])
    assert_allclose(simulation.tastes.filter(like="C(product)").std(), 1, atol=0.06)

    tables = simulation.panel._tables
    alternatives = tables.labelled(tables.alternatives(tables.occasions()))
    probabilities = _Judge(truth, simulation, True)._true_probabilities.reshape(9000, -1)
    chosen = simulation.panel.choices["product"].to_numpy()
    is_last = alternatives["product"].to_numpy().reshape(9000, -1) == true[:, None]
    for some in (is_seen, ~is_seen):
        assert np.mean((chosen == true)[some]) == pytest.approx(probabilities[is_last][some].mean(), abs=0.025)


def test_the_design_takes_segments_and_no_habit():
    segments = [{"mean": [3, 1]}, {"mean": [1, 3]}]
    simulation = hetero.simulate("habit", seed=0, consumers=20, occasions=60, habit=0, tastes=segments)
    assert (simulation.panel.n_choices, simulation.panel.products["firm"].nunique()) == (1200, 2)
    assert set(map(tuple, simulation.tastes.to_numpy())) == {(3, 1, -2, 0), (1, 3, -2, 0)}


@pytest.mark.parametrize(
    ("experiment", "settings", "message"),
    [
        ("habit", {"occasions": 1}, "occasions must be"),
        ("habit", {"habit": "strong"}, "habit must be a number"),
        ("habit", {"price_coefficient": "low"}, "price_coefficient must be a number"),
        ("habit", {"outside_good": "none"}, "True or False"),
        ("habit", {"tastes": [{"mean": [1]}]}, "two brands"),
        ("habit", {"markets": 3}, "markets applies only"),
        (1, {"habit": 1.0}, "only to the design 'habit'"),
    ],
)
def test_faulty_designs(experiment, settings, message):
    with pytest.raises(hetero.ModelError, match=message):
        hetero.simulate(experiment, seed=0, **settings)


class Static:
    def fit(self, model, panel):
        return hetero.Logit().fit(WITHOUT_HABIT, panel)


@helpers.expecting(helpers.HABIT)
@pytest.mark.slow
def test_a_run_measures_habit_and_takes_a_model_without_it(tmp_path):
    methods = {"logit": hetero.Logit(), "static": Static()}
    settings = {"consumers": 150, "tastes": [{"mean": [3, 2.5, 2]}], "workers": 1, "out": tmp_path}
    result = hetero.montecarlo("habit", methods, replications=2, **settings)
    rows = result.replications.set_index("method").loc["logit"]
    simulation = hetero.simulate("habit", seed=int(rows["seed"].iloc[0]), consumers=150, tastes=settings["tastes"])
    estimate = hetero.Logit().fit(simulation.model, simulation.panel).coefficients.loc["last(product)", "estimate"]
    assert rows["habit_error"].iloc[0] == pytest.approx(estimate - 1.5)
    assert result.table.loc["habit", "replications"].to_dict() == {"logit": 2, "static": 0, "oracle": 2}
    errors = result.table.loc["probabilities", "mse"]
    assert errors["logit"] < errors["static"] / 2
    assert json.loads((tmp_path / "design.json").read_text())["format"] == 3
    assert hetero.MonteCarlo.load(tmp_path).table.equals(result.table)
    with pytest.raises(hetero.DataError, match="differs in 'truth habit'"):
        hetero.montecarlo("habit", methods, replications=2, habit=1.0, **settings)


def test_a_stored_run_knows_the_column_of_habit():
    panel = ragged_panel(0, "weeks")
    model = hetero.Model("price + last(brand)")
    fit = hetero.Fit.from_types(model, panel, pd.DataFrame({"price": [-1.0], "last(brand)": [1.0]}))
    regrouped = helpers.rebuilt(panel, panel.products.assign(brand=panel.products["product"] == "p0"))
    assert make_truth(fit, {}).description() != make_truth(fit, {"panel": regrouped}).description()


def test_the_commands(run, tmp_path):
    design = ("habit", "--consumers", "60", "--habit", "0", "--no-outside-good")
    run("simulate", *design, "--out", "simulated")
    assert "last(product)" in (tmp_path / "simulated" / "study.toml").read_text()
    assert (pd.read_csv(tmp_path / "simulated" / "true_tastes.csv")["last(product)"] == 0).all()
    assert "Habit coefficient" in run("montecarlo", *design, "--methods", "logit", "--replications", "1")[1]


def test_a_long_table_keeps_its_order_of_time_in_the_commands_files(run, tmp_path):
    """Occasions are numbered within consumers, and as text the tenth would come before the second."""
    panel = hetero.simulate("habit", seed=0, consumers=25, occasions=12).panel
    choices = panel.choices.rename(columns={"product": "bought"})
    frame = choices.assign(trip=choices.groupby("consumer").cumcount() + 1).merge(panel.products, on="market")
    frame.assign(chosen=frame["product"] == frame["bought"]).to_csv(tmp_path / "long.csv", index=False)
    columns = {"consumer": "consumer", "occasion": "trip", "product": "product", "choice": "chosen"}
    model = hetero.Model("1 + price + last(product)")
    flags = [part for name, column in columns.items() for part in (f"--{name}", column)]
    run("simulate", "long.csv", *flags, "--outside", "--utility", model.utility, "--truth", "logit", "--out", "new")
    fit = hetero.Logit().fit(model, hetero.Panel.from_long(pd.read_csv("long.csv"), **columns, outside=True))
    simulation = hetero.simulate(fit, seed=0)
    found, true, is_seen = states_of(simulation)
    assert_array_equal(found[is_seen], true[is_seen])
    code, out, errors = run("fit", "new/study.toml", "--json")
    assert code == 0, errors
    assert json.loads(out)["log_likelihood"] == pytest.approx(
        hetero.Logit().fit(model, simulation.panel).log_likelihood
    )


@pytest.mark.slow
@pytest.mark.parametrize("truth", [hetero.HeckmanSinger(types=2, starts=1), hetero.Parametric()], ids=helpers.by_name)
def test_a_fit_as_the_truth_is_recovered_and_the_oracle_is_ahead(truth):
    simulation = hetero.simulate("habit", seed=0, consumers=400)
    with helpers.expecting(helpers.CORRELATED_TASTES, "far more than chance explains", helpers.ARBITRARY_MOMENTS):
        fit = truth.fit(simulation.model, simulation.panel)
        table = hetero.montecarlo(fit, {"same": truth}, replications=2, workers=1).table
    assert abs(table.loc[("habit", "same"), "mean_bias"]) < 0.15
    tastes = table.loc["first taste"]
    assert tastes.loc["oracle", "mse"] < tastes.loc["same", "mse"]
    assert abs(tastes.loc["oracle", "mean_bias"]) < 0.07
