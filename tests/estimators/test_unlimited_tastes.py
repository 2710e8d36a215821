"""Consumers whose choices put no limit on a taste: what they leave open has no error, and the rest keeps its own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetero
from hetero import IdentificationWarning, Model
from tests.helpers import by_name

HABITUAL = 30  # the first of 120 consumers
EVERY_TASTE = Model("1 + price + size", "1 + price + size")


def table(habit, tasks=10, people=120, seed=0):
    """Three brands in each task. `habit` gives the first consumers' utilities, in which -inf rules a product out."""
    generator, row = np.random.default_rng(seed), np.arange(people * tasks * 3)
    frame = pd.DataFrame({"id": row // (3 * tasks), "task": row // 3, "brand": np.array(["A", "B", "C"])[row % 3]})
    frame["price"] = generator.uniform(1, 4, len(row))
    frame["size"] = generator.normal(size=len(row))
    frame["utility"] = 2 - frame["price"] + 0.6 * frame["size"] + generator.gumbel(size=len(row))
    frame["none"] = np.repeat(generator.gumbel(size=people * tasks), 3)
    return frame.assign(utility=frame["utility"].mask(frame["id"] < HABITUAL, habit(frame)))


def panel(frame, outside=False):
    is_best = frame["utility"] == frame.groupby("task")["utility"].transform("max")
    chosen = is_best & (frame["utility"] > frame["none"]) if outside else is_best
    ids = {"consumer": "id", "occasion": "task", "product": "brand"}
    return hetero.Panel.from_long(frame.assign(chosen=chosen), **ids, choice="chosen", outside=outside)


NEVER_BUY = table(lambda frame: -np.inf)
CHEAPEST = table(lambda frame: -frame["price"])


def warned(estimator, model, data, message):
    with pytest.warns(hetero.HeteroWarning) as caught:
        fit = estimator.fit(model, data)
    assert any(message in str(warning.message) for warning in caught)
    return fit


@pytest.mark.parametrize(
    ("estimator", "buyers", "others"),
    [
        (hetero.HeckmanSinger(types=2, starts=2), "type 0", "type 1"),
        (hetero.StructuralKMeans(groups=2, starts=2), "group 1", "group 0"),
        (hetero.NPMLE(components=2, shrinkage=np.inf), "component 2", "component 1"),
    ],
    ids=["hs", "kmeans", "npmle"],
)
def test_those_who_never_buy_have_no_tastes_and_the_others_keep_theirs(estimator, buyers, others):
    fit = warned(estimator, EVERY_TASTE, panel(NEVER_BUY, True), "'Intercept', 'price', 'size' is arbitrary")
    errors = fit.parameters["std_error"]
    assert np.isinf(fit.coefficients[["std_error", "spread_std_error"]]).all(axis=None)
    assert np.isinf(fit.with_covariance("hessian").coefficients["std_error"]).all()
    assert np.isinf(errors[[f"{others}: {term}" for term in fit.coefficients.index]]).all()
    alone = hetero.Logit().fit(Model(EVERY_TASTE.utility), panel(NEVER_BUY.query("id >= @HABITUAL"), True))
    assert_allclose(errors[[f"{buyers}: {term}" for term in fit.coefficients.index]], alone.coefficients.std_error, 0.2)
    assert_allclose(errors.filter(like="share"), np.sqrt(0.25 * 0.75 / 120), rtol=0.1)


@pytest.mark.parametrize("estimator", [hetero.CSS(groups=2, starts=2), hetero.NPMLE(smoothing=0.3)], ids=by_name)
def test_a_common_coefficient_keeps_its_error_beside_those_who_never_buy(estimator):
    model = Model(EVERY_TASTE.utility, "1 + size")
    errors = warned(estimator, model, panel(NEVER_BUY, True), "'Intercept', 'size' is arbitrary").coefficients.std_error
    assert np.isinf(errors["size"])
    assert 0.03 < errors["price"] < 0.08


def test_a_group_that_mixes_them_with_buyers_names_them():
    with pytest.warns(
        IdentificationWarning, match="comes from the number of groups.*25% of the consumers never bought"
    ):
        hetero.PreClustering(groups=2, starts=2).fit(EVERY_TASTE, panel(NEVER_BUY, True))


def test_a_type_that_never_takes_the_reference_brand_keeps_only_its_other_tastes():
    frame = table(lambda frame: frame["utility"].mask(frame["brand"] == "A", -np.inf), tasks=25)
    model = Model("price + C(brand)", "price + C(brand)")
    fit = warned(hetero.HeckmanSinger(types=2, starts=2), model, panel(frame), "'C(brand)[B]', 'C(brand)[C]' is arb")
    assert np.isinf(fit.parameters.std_error[["type 1: C(brand)[B]", "type 1: C(brand)[C]"]]).all()
    assert fit.parameters.std_error["type 1: price"] < 0.2


def test_a_brand_that_nobody_chose_has_no_slope_of_its_own():
    frame = table(lambda frame: frame["utility"])
    frame.loc[frame["brand"] == "C", "utility"] = -np.inf
    fit = warned(hetero.Logit(), Model("price + C(brand) + C(brand):size"), panel(frame), "nobody chose 'C'")
    errors = fit.coefficients.std_error
    assert list(errors.index[np.isinf(errors)]) == ["C(brand)[C]", "C(brand)[C]:size"]


def test_a_grid_keeps_its_error_beside_a_reference_that_nobody_chose():
    frame = table(lambda frame: frame["utility"])
    frame.loc[frame["brand"] == "A", "utility"] = -np.inf
    fit = warned(hetero.NPMLE(), Model("price + size + C(brand)", "size"), panel(frame), "nobody chose 'A'")
    assert fit.coefficients.std_error["size"] < 0.1


@pytest.mark.parametrize(
    "estimator",
    [
        hetero.NPMLE(smoothing=0.3),
        hetero.NPMLE(components=2),
        hetero.Parametric(),
        hetero.FixedGrid(),
        hetero.HierarchicalBayes(components=1, chains=2, draws=20, progress=False),
    ],
    ids=["grid", "mixture", "parametric", "fg", "hb"],
)
def test_those_who_always_take_the_cheapest_are_named(estimator):
    message = "% of the consumers always chose the lowest 'price'"
    errors = warned(estimator, Model("price + size", "price"), panel(CHEAPEST), message).coefficients.std_error
    assert np.isinf(errors["price"]) == (estimator.name == "npmle")
    assert errors["size"] < 0.1


def test_only_the_cheapest_leaves_a_types_other_tastes_open_too():
    model = Model("price + size", "price + size")
    fit = warned(hetero.HeckmanSinger(types=2, starts=2), model, panel(CHEAPEST), "'price', 'size' is arbitrary")
    assert list(fit.parameters.index[np.isinf(fit.parameters.std_error)]) == ["type 1: price", "type 1: size"]


def test_the_bounds_that_the_warning_advises_settle_it():
    model = Model("price + size", "price")
    with pytest.warns(IdentificationWarning, match="bound 'price' on both sides"):
        hetero.NPMLE(smoothing=0.3, bounds={"price": (None, 0)}).fit(model, panel(CHEAPEST))
    fit = hetero.NPMLE(smoothing=0.3, bounds={"price": (-5, 0)}).fit(model, panel(CHEAPEST))
    assert np.isfinite(fit.coefficients.std_error).all()


@pytest.mark.parametrize("tasks", [1, 2, 4])
def test_taking_the_cheapest_by_chance_is_no_warning(tasks):
    frame = table(lambda frame: frame["utility"], tasks, people=500)
    frame["utility"] -= 5 * frame["price"]
    cheapest = frame.groupby("task")["price"].idxmin() == frame.groupby("task")["utility"].idxmax()
    assert cheapest.to_numpy().reshape(-1, tasks).all(axis=1).mean() > 0.5
    assert hetero.Parametric(nodes=12).fit(Model("price + size", "price"), panel(frame)).warnings == ()
