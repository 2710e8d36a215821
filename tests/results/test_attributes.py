"""Importances, part-worths, segments and price curves."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetero
from hetero import DataError, IdentificationWarning, ModelError
from tests import conjoint, helpers, surveys
from tests.conjoint import BRANDS, MODEL, ORIGINS, SHELF, panel_of, tasks
from tests.helpers import FEW_POINTS, NOT_CONVERGED, UNMIXED_CHAINS, expecting

PRICES = np.array([1.0, 1.5, 2.0, 3.0, 4.0])


def worths(taste):
    """Of one row of tastes, by attribute, uncentred."""
    return {
        "brand": pd.Series({brand: taste.get(f"brand[{brand}]", 0.0) for brand in BRANDS}),
        "origin": pd.Series({origin: taste.get(f"origin[{origin}]", 0.0) for origin in ORIGINS}),
        "price": pd.Series(taste["price"] * PRICES, ["1", "1.5", "2", "3", "4"]),
    }


def importance(taste):
    ranges = pd.Series({name: np.ptp(levels) for name, levels in worths(taste).items()})
    return ranges / ranges.sum()


def test_importances_and_part_worths_average_over_the_posteriors():
    fit = conjoint.classes()
    north = fit.posterior[fit._panel.consumers.set_index("consumer")["region"] == "north"].mean()
    for segment, shares in (("all", fit.posterior.mean()), ("region north", north)):
        expected = shares @ fit.types.apply(importance, axis=1)
        assert_allclose(fit.importances(by="region").loc[segment, "importance"], expected)
        found = fit.importances("levels", by="region").loc[segment, "part_worth"]
        for name, levels in worths(shares @ fit.types).items():
            assert_allclose(found[name][levels.index], levels - levels.mean(), atol=1e-12)


def test_the_reference_level_does_not_matter():
    fits = [
        hetero.Logit().fit(dataclasses.replace(MODEL, random=None, reference={"brand": brand}), panel_of(tasks()))
        for brand in BRANDS[:2]
    ]
    for kind in ("attributes", "levels"):
        pd.testing.assert_frame_equal(*(fit.importances(kind) for fit in fits), atol=1e-5)


@pytest.mark.parametrize("coding", ["one for each", "all but one", "effects"])
@pytest.mark.parametrize("opt_out", ["outside good", "product"])
def test_dummies_made_by_hand_are_one_attribute_and_an_opt_out_is_no_level(coding, opt_out):
    frame = tasks()
    expected = hetero.Logit().fit(dataclasses.replace(MODEL, random=None), panel_of(frame))
    dummies = pd.get_dummies(frame["brand"], dtype=int)[BRANDS].set_axis(["a", "b", "c"], axis=1)
    if coding == "effects":
        dummies = dummies.sub(dummies["c"], axis=0)
    frame = frame.drop(columns="brand").join(dummies).assign(usa=1 * (frame["origin"] == "USA"), inside=1)
    if opt_out == "product":
        none = frame[frame["alt"] == 1].assign(alt=4, **dict.fromkeys(["a", "b", "c", "usa", "price", "inside"], 0))
        none["chosen"] = 1 - frame.groupby(["id", "task"], sort=False)["chosen"].sum().to_numpy()
        frame = pd.concat([frame, none])
    model = hetero.Model(f"a + b + {'c' if coding == 'one for each' else 'inside'} + usa + price", price="price")
    fit = hetero.Logit().fit(model, panel_of(frame, outside=opt_out != "product"))
    assert_allclose(fit.importances(), expected.importances(), atol=1e-5)
    levels = fit.importances("levels")["part_worth"].iloc[:3]
    assert_allclose(levels, expected.importances("levels").loc["brand", "part_worth"][BRANDS], atol=1e-5)
    assert list(levels.index.get_level_values("level")) == ["a", "b", "c" if coding == "one for each" else "other"]
    assert fit._has_positions


def test_curves_interactions_and_positions():
    """A position's effect is no attribute, and an interaction is averaged over what was shown."""
    frame = tasks(people=20, each=3)
    model = hetero.Model("1 + C(product) + brand + origin + log(price) + I(origin == 'USA'):price")
    fit = hetero.Logit().fit(model, panel_of(frame))
    estimates = fit.coefficients["estimate"]
    found = fit.importances("levels")["part_worth"]
    assert list(found.index.unique("attribute")) == ["brand", "origin", "price"]
    curve = estimates["log(price)"] * np.log(PRICES) + estimates.iloc[-1] * (frame["origin"] == "USA").mean() * PRICES
    assert_allclose(found["price"], curve - curve.mean())


def test_a_consumers_own_column_is_no_attribute_and_each_keeps_their_value():
    frame = tasks(people=40)
    fit = hetero.Logit().fit(hetero.Model("1 + origin + price + price:income"), panel_of(frame))
    estimates = fit.coefficients["estimate"]
    of_price = 3 * np.abs(estimates["price"] + estimates["price:income"] * frame.groupby("id")["income"].first())
    share = (of_price / (of_price + abs(estimates["origin[USA]"]))).mean()
    assert fit.importances()["importance"].to_dict() == pytest.approx({"origin": 1 - share, "price": share})


def test_levels_that_the_data_cannot_tell_apart_are_refused():
    frame = tasks(people=40)
    frame["origin"] = np.where(frame["brand"] == "Acme", "USA", ORIGINS[0])
    fit = hetero.Logit().fit(hetero.Model("1 + brand + origin + price"), panel_of(frame))
    with pytest.raises(DataError, match="levels of 'brand' have no part-worths of their own"):
        fit.importances()


def answers(fit, errors):
    curve = fit.price_curve(SHELF, "ours", costs={"ours": 0.8, "theirs": 0.5})
    best = curve[curve["is_best"]].iloc[0]
    tables = [fit.importances(by="region"), fit.importances("levels")]
    if errors:
        of_best = (best["best_upper"] - best["best_lower"]) / 2 / 2.023  # Student's t with 39 degrees
        parts = [table["std_error"] for table in tables] + [curve[["share_std_error", "profit_std_error"]].iloc[0]]
        return np.concatenate([*parts, [of_best]])
    return np.concatenate([*(table.iloc[:, 0] for table in tables), curve[["share", "profit"]].iloc[0], [best.name]])


@pytest.mark.slow
def test_standard_errors_are_those_of_refitting_with_each_consumer_a_little_heavier():
    frame = tasks(people=40, each=12)
    person = frame.groupby("id").ngroup()

    def fitted(heavier):
        weights = 1 + 0.02 * (person == heavier)
        return hetero.HeckmanSinger(types=2, starts=1).fit(MODEL, panel_of(frame.assign(w=weights), weight="w"))

    fit = fitted(-1)
    influence = (np.array([answers(fitted(number), False) for number in range(40)]) - answers(fit, False)) / 0.02
    assert_allclose(answers(fit, True), np.sqrt((influence**2).sum(axis=0) * 40 / 39), rtol=0.04)


@pytest.mark.slow
@expecting(UNMIXED_CHAINS, NOT_CONVERGED, FEW_POINTS, "taken as independent", "With more draws")
def test_the_posterior_gives_what_the_delta_method_does():
    model = dataclasses.replace(MODEL, random="brand")
    panel = panel_of(tasks(people=300))
    fits = [hetero.Parametric(correlated=True), hetero.HierarchicalBayes(components=1, chains=2, draws=300)]
    fitted, sampled = (method.fit(model, panel) for method in fits)
    errors = answers(fitted, True)
    assert (np.abs(answers(sampled, False) - answers(fitted, False)) < 1.5 * errors).all()
    assert_allclose(answers(sampled, True), errors, rtol=0.5)


def test_segments_are_weighted_by_the_posteriors():
    fit = conjoint.classes()
    table = fit.segments()
    posterior = fit.posterior[table.columns]
    consumers = fit._panel.consumers.set_index("consumer")
    assert table.loc["size"].iloc[0].is_monotonic_decreasing
    assert_allclose(table.loc["size"].iloc[0], posterior.mean())
    assert_allclose(table.loc["taste"].T, fit.types.loc[table.columns].drop(columns="type_share"))
    assert_allclose(table.loc["importance"].T, fit.types.loc[table.columns].apply(importance, axis=1))
    for row, values in (("income", consumers["income"]), ("region: north", consumers["region"] == "north")):
        assert_allclose(table.loc["consumers"].loc[row], (1.0 * values) @ posterior / posterior.sum())
    with pytest.raises(ModelError, match="form no classes or groups"):
        hetero.Logit().fit(MODEL, fit._panel).segments()


@pytest.mark.slow
@expecting(".")
def test_groups_and_the_components_of_a_mixture_find_the_true_classes():
    panel = panel_of(tasks(people=300, each=20))
    for method in (hetero.StructuralKMeans(groups=2), hetero.NPMLE(components=2)):
        table = method.fit(MODEL, panel).segments()
        assert_allclose(table.loc["taste", "price"], conjoint.CLASSES[:, -1], atol=0.25)
        assert_allclose(table.loc["size"].iloc[0], [0.6, 0.4], atol=0.07)


def test_a_price_curve_has_the_fits_shares_and_the_best_price_of_a_fine_search():
    fit = conjoint.classes()

    def profit(price):
        shares = fit.shares(SHELF.assign(price=[price, 1.5, 3.0]))
        return shares["ours"] * (price - 0.8) + shares["theirs"] * 1.0

    curve = fit.price_curve(SHELF, "ours", costs={"ours": 0.8, "theirs": 0.5})
    (best,) = curve.index[curve["is_best"]]
    assert_allclose(curve["profit"], list(map(profit, curve.index)))
    assert profit(best) >= max(profit(best - 0.002), profit(best + 0.002))
    assert curve.loc[best, "best_lower"] < best < curve.loc[best, "best_upper"]
    stated = fit.shares(SHELF.assign(price=[1.0, 1.5, 3.0]), intervals=True).loc["ours"]
    assert_allclose(curve.iloc[0, :4].astype(float), stated, rtol=1e-5)


def test_a_best_price_at_the_edge_or_beyond_the_data_is_doubted():
    fit = conjoint.classes()
    with pytest.warns(IdentificationWarning, match="highest price that was tried, 4,"):
        fit.price_curve(SHELF, "ours", costs=3.9)
    with pytest.warns(IdentificationWarning, match="outside the fitted data's 1 to 4"):
        fit.price_curve(SHELF, "ours", costs=5, prices=[5.1, 6, 20])
    types = fit.types.assign(price=[0.5, -0.5], type_share=0.5)
    given = hetero.Fit.from_types(MODEL, fit._panel, types, posterior=np.full((150, 2), 0.5))
    with pytest.warns(IdentificationWarning, match="does not deter 50"):
        assert list(given.price_curve(SHELF, "ours")) == ["share", "profit", "is_best"]
    assert given.importances()["std_error"].isna().all()


def test_a_categorical_price_is_tried_at_its_levels():
    fit = hetero.Logit().fit(hetero.Model("1 + brand + origin + C(price)", price="price"), panel_of(tasks()))
    curve = fit.price_curve(SHELF, "ours", costs=0.8)
    assert list(curve.index) == list(PRICES) and "best_lower" not in curve


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda fit: fit.importances("level"), "Did you mean 'levels'"),
        (lambda fit: fit.price_curve(SHELF, "our"), "Did you mean 'ours'"),
        (lambda fit: fit.price_curve(SHELF, "ours", costs={"theirs": 1}), "none for 'ours'"),
        (lambda fit: fit.price_curve(SHELF, "ours", prices=[]), "is empty"),
        (lambda fit: fit.price_curve(SHELF, "ours", prices=["cheap"]), "finite number"),
    ],
)
def test_faults_are_named(work, message):
    with pytest.raises(ModelError, match=message):
        work(conjoint.classes())


@pytest.mark.parametrize(
    ("ids", "utility", "expected"),
    [
        ([1, 2, 3], "fare + comfort", True),
        (["A", "B", "C"], "fare + comfort", True),
        (["alt_1", "alt_2", "none"], "fare + comfort", True),
        ([1, 2, 3], "fare + C(product)", False),
        ([1, 2, 3], "fare + C(product) + seat", True),
        ([101, 102, 103], "fare + comfort", False),
        (["bus", "car", "walk"], "fare + seat", False),
    ],
)
def test_ids_that_only_count_places_are_told_from_products(ids, utility, expected):
    frame = surveys.trips(modes=ids).assign(seat=lambda rows: np.where(rows["comfort"] > 0, "soft", "hard"))
    assert hetero.Logit().fit(hetero.Model(utility), surveys.panel_of(frame))._has_positions is expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (hetero.Parametric(), {}),
        (hetero.Parametric(), {"correction": "control"}),
        (hetero.BLP(draws=32), {}),
        (hetero.Logit(), {"instruments": None, "utility": "1 + price + size + tuna + last(product)", "nests": "1"}),
    ],
)
@expecting(".")
def test_they_serve_instruments_nests_and_habit(method, options):
    simulation = helpers.endogenous(dimensions=1, consumers=100, markets=30, occasions=2)
    model = hetero.Model(
        **{"utility": "1 + price + size + tuna", "instruments": "cost_shifter"} | options, random="tuna", price="price"
    )
    fit = method.fit(model, simulation.panel)
    shelf = simulation.panel.products.query("market == 1").set_index("product")[["price", "size", "tuna"]]
    size = fit.importances("levels").loc["size", "part_worth"]
    assert np.ptp(size) == pytest.approx(abs(fit.coefficients.loc["size", "estimate"]) * np.ptp(shelf["size"]))
    curve = fit.price_curve(shelf, 2, costs=1.0)
    expected = fit.shares(shelf.assign(price=shelf["price"].mask(shelf.index == 2, curve.index[3])), intervals=True)
    assert_allclose(curve.iloc[3, :2].astype(float), expected.loc[2].iloc[:2], rtol=0.02)
