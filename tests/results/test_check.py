"""`Fit.check`: its simulator against `predict`, its statistics against loops, and its alarms against known faults."""

import dataclasses
import re
from itertools import groupby, pairwise, permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

import hetero
from hetero.results.checks import sample as sampling
from hetero.results.checks.purchases import pairs, persistence
from hetero.results.checks.simulator import Simulator
from tests import helpers, shared_shocks
from tests.helpers import expecting

MODEL = hetero.Model("1 + price + size + C(firm)", "1", price="price")
FAILS = "checks against the data"


def world(seed=0, consumers=150, weeks=20, habit=0.0, units=1.0, brand_spread=0.0, by_income=0.0, times=1):
    """Three firms sell two sizes each. The defaults are true to the model."""
    rng = np.random.default_rng(seed)
    market, place = np.indices((weeks, 6)).reshape(2, -1)
    products = pd.DataFrame({"market": market, "product": place + 1, "firm": place // 2, "size": place % 2})
    products["price"] = rng.normal(2, 0.3, len(products))
    income = rng.normal(size=consumers)
    tastes = 2.5 + rng.normal(size=(consumers, 1)) + brand_spread * rng.normal(size=(consumers, 3)).repeat(2, axis=1)
    tastes += by_income * np.outer(income, np.arange(6) % 2)
    last = np.full(consumers, -1)
    records = []
    for week, prices in enumerate(products["price"].to_numpy().reshape(weeks, 6)):
        utilities = tastes - 2 * prices + habit * (last[:, None] == np.arange(6))
        counts = rng.multinomial(times, softmax(np.pad(utilities, ((0, 0), (0, 1))), axis=1))
        last = np.where(counts[:, :6].any(axis=1), counts[:, :6].argmax(axis=1), last)
        if units > 1:
            counts[:, :6] *= rng.geometric(1 / units, (consumers, 1)).clip(max=4)
            counts[:, 6] = 4 - counts[:, :6].sum(axis=1)
        records += [(i, week, (j + 1) % 7, counts[i, j]) for i, j in zip(*counts.nonzero(), strict=True)]
    choices = pd.DataFrame(records, columns=["consumer", "market", "product", "count"])
    people = pd.DataFrame({"consumer": range(consumers), "income": income})
    return hetero.Panel.from_markets(products, choices, people, outside=0)


def mixed_logit(panel, model=MODEL):
    with expecting(helpers.HABIT):
        return hetero.Parametric().fit(model, panel)


@pytest.fixture(scope="module")
def fit():
    return mixed_logit(world())


def test_a_true_model_passes(fit):
    table = fit.check()
    assert list(table) == ["observed", "simulated", "lower", "upper", "passes"]
    assert table["passes"].all()
    assert (table["lower"] < table["simulated"]).all() and (table["simulated"] < table["upper"]).all()
    assert len(table) > 15


def test_observed_statistics_equal_loops(fit):
    choices = world().choices
    bought = choices[choices["product"] != 0]
    histories = [list(own) for _, own in bought.groupby("consumer")["product"]]
    repeats = sum(a == b for own in histories for a, b in pairwise(own))
    n_pairs = sum(len(own) - 1 for own in histories)
    any_two = [(a, b, 1 / len(own)) for own in histories for a, b in permutations(own, 2)]
    switches = [((a - 1) // 2 == (b - 1) // 2, weight) for a, b, weight in any_two if a != b]
    best = bought["product"].mode()[0]
    expected = {
        "repeat rate": repeats / n_pairs,
        "repeat rate if shuffled": sum(weight for a, b, weight in any_two if a == b) / n_pairs,
        "longest run": sum(max(len(list(run)) for _, run in groupby(own)) for own in histories) / 150,
        "switches within firm": np.average([stays for stays, _ in switches], weights=[w for _, w in switches]),
        "products per consumer": sum(len(set(own)) for own in histories) / 150,
        f"penetration of {best}": sum(best in own for own in histories) / 150,
        "occasions with a purchase": len(bought) / len(choices),
        "spread of buying rates": (choices["product"] != 0).groupby(choices["consumer"]).mean().std(ddof=0),
    }
    assert_allclose(fit.check().loc[list(expected), "observed"], list(expected.values()))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.lists(st.integers(0, 2), min_size=2, max_size=5), min_size=1, max_size=3))
def test_pairs_give_the_mean_repeat_rate_over_all_orders(histories):
    owner = np.repeat(np.arange(len(histories)), [len(own) for own in histories])
    labels = np.concatenate(histories)
    repeats = [np.mean([sum(a == b for a, b in pairwise(order)) for order in permutations(own)]) for own in histories]
    assert_allclose(pairs(owner, labels, np.ones(len(owner))).rate, sum(repeats) / (len(owner) - len(histories)))
    if len(histories) > 1:  # values that never change for their owner
        assert_allclose(persistence(owner, 1.0 * owner, np.ones(len(owner))), 1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nests": "firm", "fixed": {"rho": 0.6}, "scale": "income"},
        {"utility": "1 + price + last(product) + last(firm):price", "nests": "1", "fixed": {"rho": 0.4}},
    ],
    ids=["logit", "nests and scale", "habit"],
)
def test_simulated_choices_have_the_probabilities_that_predict_gives_them(options):
    """With habit, `predict` finds the states anew, from several choices a week."""
    panel = world(consumers=200, weeks=10, habit=1.5, times=3)
    with expecting(helpers.HABIT):
        fit = hetero.Logit().fit(dataclasses.replace(MODEL, random=None, **options), panel)
    tables = fit._tables
    generator = np.random.default_rng(0)
    sample = sampling.sample_of(tables, generator)
    simulator = Simulator(fit._tastes.encoding, tables, sample, sample.consumer)
    tastes = fit._tastes.one_draw_each(tables)
    uniforms = np.random.default_rng(1).random(len(sample.row))
    rows = simulator.choose(tastes, np.zeros(len(tables.products)), np.random.default_rng(1))

    product = np.append(panel.products["product"].to_numpy(dtype=int), 0)[rows]
    choices = pd.DataFrame({"consumer": sample.consumer, "market": sample.market, "product": product})
    with expecting("goes back in time"):
        predicted = fit.predict(helpers.rebuilt(panel, choices=choices))
    chances = predicted["probability"].to_numpy().reshape(-1, 7)[sample.occasion]
    assert ((chances.cumsum(axis=1) < uniforms[:, None]).sum(axis=1) == (product - 1) % 7).all()


@pytest.mark.parametrize(
    ("fault", "statistic", "advice"),
    [
        ({"habit": 0.8}, "repeats beyond shuffling", r"habits. Add last\(product\)"),
        ({"habit": -1.5}, "repeats beyond shuffling", "seek variety"),
        ({"units": 1.3}, "repeats within an occasion", "count='decisions'"),
        ({"brand_spread": 0.8}, "switches within firm", r"C\(firm\) differ. Add it to random"),
        ({"by_income": 0.7}, "gap in shares by income", "Add it to demographics"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_fault_is_named_with_its_remedy(fault, statistic, advice):
    fit = mixed_logit(world(**fault))
    with pytest.warns(hetero.IdentificationWarning, match=FAILS):
        assert not fit.check().loc[statistic, "passes"]
    assert re.search(advice, fit._check.advice[statistic])


def test_the_remedy_passes():
    model = dataclasses.replace(MODEL, utility=f"{MODEL.utility} + last(product)")
    assert mixed_logit(world(habit=1.5), model).check()["passes"].all()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", helpers.small_estimators(), ids=helpers.by_name)
def test_every_method_is_checked_alike_once_saved(estimator, tmp_path):
    with expecting(helpers.COARSE_GRID, helpers.GRID_EDGE, helpers.ARBITRARY_MOMENTS, FAILS):
        fit = estimator.fit(MODEL, world(consumers=60, weeks=12))
        fit.save(tmp_path / "fit.zip")
        table = fit.check()
        pd.testing.assert_frame_equal(hetero.load(tmp_path / "fit.zip").check(), table)
    assert table.loc["occasions with a purchase", "passes"]
    assert table.loc["spread of buying rates", "passes"] == (estimator.name != "logit")


@pytest.mark.parametrize(
    ("options", "passes"),
    [({}, False), ({"cluster": "market"}, True), ({"instruments": "cost"}, True), ({"correction": "control"}, True)],
)
def test_shared_shocks_fail_only_a_model_that_has_none(options, passes):
    options = options | {"instruments": "cost"} if "correction" in options else options
    model = hetero.Model("1 + price + size", "size", price="price", **options)
    with expecting(FAILS, "nobody bought|no sale"):
        table = hetero.Parametric().fit(model, shared_shocks.markets(consumers=150, further=0.4)).check()
    assert table.loc["gap in shares over time", "passes"] == passes
    assert table["passes"].all() == passes


def test_the_limits_carry_the_estimates_error(fit):
    """A fit from the same types has no errors."""
    logit = hetero.Logit().fit(dataclasses.replace(MODEL, random=None), world())
    given = hetero.Fit.from_types(logit.model, world(), logit.types.drop(columns="type_share"), shares=[1.0])
    with expecting(FAILS):
        widths = [own.check().eval("upper - lower")["occasions with a purchase"] for own in (logit, given)]
    assert widths[0] > 1.3 * widths[1]


def test_tastes_that_are_new_for_each_choice_do_not_persist():
    with expecting(FAILS, helpers.ZERO_SPREAD, helpers.FEW_POINTS, "singular|not identif"):
        table = hetero.Parametric(panel=False, draws=64).fit(MODEL, world()).check()
    assert table.loc["spread of buying rates", "upper"] < table.loc["spread of buying rates", "observed"]


def test_a_conjoint_is_checked_by_its_attributes():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.indices((150, 10, 3)).reshape(3, -1).T, columns=["id", "task", "place"])
    table = table.assign(price=rng.normal(size=len(table)), colour=rng.choice(["red", "blue"], len(table)))
    utility = -table["price"] + 1.5 * rng.normal(size=150)[table["id"]] * (table["colour"] == "red")
    utility += rng.gumbel(size=len(table))
    table["chosen"] = utility == utility.groupby([table["id"], table["task"]]).transform("max")
    panel = hetero.Panel.from_long(table, consumer="id", occasion="task", choice="chosen")
    with pytest.warns(hetero.IdentificationWarning, match="Tastes for .*colour.* differ"):
        found = hetero.Logit().fit(hetero.Model("price + C(colour)", price="price"), panel).check()
    assert found.loc["persistence of price", "passes"]
    assert "repeat rate" not in found.index


def test_a_large_panel_is_checked_on_a_part_that_is_named(monkeypatch):
    monkeypatch.setattr(sampling, "_BUDGET", 50 * 20 * (6 + 12))
    table = mixed_logit(world()).check()
    assert table.columns.name == "50 of 150 consumers"
    assert table["passes"].all()


def test_shares_alone_cannot_be_checked():
    simulation = helpers.endogenous(dimensions=1)
    model = hetero.Model("1 + price + size", price="price", instruments="cost_shifter")
    with pytest.raises(hetero.ModelError, match="only market shares"):
        hetero.BLP().fit(model, hetero.Aggregate(simulation.panel.products)).check()
    with expecting(FAILS):
        assert "repeat rate" in hetero.BLP().fit(model, simulation.panel).check().index


def test_the_verdict_and_the_report_have_the_best_fits_check():
    with expecting(helpers.HABIT):
        true, wrong = (hetero.compare(MODEL, world(habit=own), ["logit", "parametric"]) for own in (0.0, 1.5))
    assert "Mixed logit passes all" in true.verdict
    assert "Mixed logit fails" in wrong.verdict and "Add last(product)" in wrong.verdict
    with expecting(helpers.HABIT):
        labels = hetero.Report(wrong).figures["check"].axes[0].get_yticklabels()
    assert "repeat rate" in [label.get_text() for label in labels]


@pytest.mark.slow
def test_false_alarms_are_rare():
    with expecting(FAILS, helpers.FEW_POINTS):
        alarms = [not mixed_logit(world(seed, consumers=80, weeks=12)).check()["passes"].all() for seed in range(60)]
    assert np.mean(alarms) <= 0.08


def test_shuffling_warns_of_habit_that_matters():
    plain = dataclasses.replace(MODEL, random=None)
    with pytest.warns(hetero.IdentificationWarning, match="That points to habit"):
        hetero.Logit().fit(plain, world(habit=1.5))
    with pytest.warns(hetero.IdentificationWarning, match="a wish for variety"):
        hetero.Logit().fit(plain, world(habit=-2))
    # Any warning is an error. The first habit is beyond chance, and too small to matter.
    assert not hetero.Logit().fit(plain, world(consumers=1000, habit=0.3)).warnings
    assert not hetero.Logit().fit(plain, world(brand_spread=2, times=3)).warnings


def test_prices_that_last_are_no_habit():
    """One product after another is on sale for five weeks."""
    rng = np.random.default_rng(0)
    market, place = np.indices((20, 4)).reshape(2, -1)
    products = pd.DataFrame({"market": market, "product": place, "price": 2.0 - (place == market // 5)})
    chosen = (-2 * products["price"].to_numpy().reshape(20, 4) + rng.gumbel(size=(200, 20, 4))).argmax(axis=2)
    consumer, week = np.indices(chosen.shape).reshape(2, -1)
    choices = pd.DataFrame({"consumer": consumer, "market": week, "product": chosen.ravel()})
    fit = hetero.Logit().fit(hetero.Model("price"), hetero.Panel.from_markets(products, choices))
    assert not fit.warnings
    assert fit.check().loc["repeats beyond shuffling", "observed"] > 0.2
