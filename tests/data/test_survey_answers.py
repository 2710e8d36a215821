"""Best-worst, dual response, allocations, wide ranks and ChoiceModelR's layout, against their own formulas."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import hetero
from hetero import DataError, ModelError, Panel
from tests import surveys
from tests.helpers import expecting, small_estimators
from tests.surveys import IDS, MODEL, advised, estimates, logit, panel_of

MODES = ["bus", "car", "tram", "walk"]
TERMS = ["fare", "comfort"]
WITH_INTERCEPT = hetero.Model("1 + fare + comfort")


def cube(frame, columns):
    return frame[columns].to_numpy(dtype=float).reshape(frame["trip"].nunique(), -1, *np.shape(columns))


def answered(seed=0, **settings):
    """With the best and worst, and a dual response, that follow from the true tastes."""
    rng = np.random.default_rng(seed + 1)
    frame = surveys.trips(seed, modes=MODES, **settings).drop(columns=["rank", "chosen"])
    utility = cube(frame, TERMS) @ [-1.0, 1.0]
    felt = utility + rng.gumbel(size=utility.shape)
    best = np.eye(4, dtype=int)[felt.argmax(axis=1)]
    worst = np.eye(4, dtype=int)[np.where(best, -np.inf, rng.gumbel(size=utility.shape) - utility).argmax(axis=1)]
    buys = felt.max(axis=1) + 0.5 > rng.gumbel(size=len(felt))
    return frame.assign(best=best.ravel(), worst=worst.ravel(), buys=np.where(buys, "Yes", "No").repeat(4))


ANSWERS = answered()


def best_worst(frame=ANSWERS, **options):
    return Panel.from_long(frame, **IDS | {"best": "best", "worst": "worst"} | options)


def dual(frame=ANSWERS, **options):
    return Panel.from_long(frame, **IDS | {"choice": "best", "buys": "buys"} | options)


def best_worst_chances(frame, tastes):
    odds = np.exp(cube(frame, TERMS) @ tastes)
    best, worst = cube(frame, "best"), cube(frame, "worst")
    return (odds * best).sum(axis=1) / odds.sum(axis=1) * (worst / odds).sum(axis=1) / ((1 - best) / odds).sum(axis=1)


def dual_chances(frame, tastes):
    """The forced choice, times the chance that the best product beats the outside good or does not."""
    odds = np.exp(tastes[0] + cube(frame, TERMS) @ tastes[1:])
    total = odds.sum(axis=1)
    buys = frame.groupby("trip")["buys"].first() == "Yes"
    return (odds * cube(frame, "best")).sum(axis=1) / total * np.where(buys, total, 1) / (1 + total)


KINDS = {"best-worst": (best_worst, MODEL, best_worst_chances), "dual": (dual, WITH_INTERCEPT, dual_chances)}


@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 1000))
def test_a_mixture_has_the_likelihood_of_the_plain_formula(kind, seed):
    build, model, chances = KINDS[kind]
    frame = answered(seed, people=25, each=3)
    names = ["Intercept", *TERMS][-len(model.utility.split("+")) :]
    types = pd.DataFrame(np.random.default_rng(seed).normal(size=(2, len(names))), columns=names)
    shuffled = build(frame.sample(frac=1, random_state=seed))
    fit = hetero.Fit.from_types(hetero.Model(model.utility, model.utility), shuffled, types, shares=[0.3, 0.7])
    histories = np.array([chances(frame, tastes).reshape(25, 3).prod(axis=1) for tastes in types.to_numpy()])
    assert fit.log_likelihood == pytest.approx(np.log([0.3, 0.7] @ histories).sum())


@pytest.mark.parametrize(("kind", "truth"), [("best-worst", [-1, 1]), ("dual", [0.5, -1, 1])])
def test_the_true_tastes_are_recovered_and_survive_saving(kind, truth):
    build, model, chances = KINDS[kind]
    frame = answered(people=300)
    build(frame).save("panel.zip")
    fit = hetero.Logit().fit(model, hetero.load("panel.zip"))
    assert (np.abs(fit.coefficients["estimate"] - truth) < 3 * fit.coefficients["std_error"]).all()
    assert fit.log_likelihood == pytest.approx(np.log(chances(frame, fit.coefficients["estimate"].to_numpy())).sum())
    fit.save("fit.zip")
    assert hetero.load("fit.zip").score(build(frame)) == pytest.approx(fit.log_likelihood / fit._panel.n_choices)
    assert fit.predict(build(frame)).groupby("market")["probability"].sum().to_numpy() == pytest.approx(1)


@pytest.mark.parametrize("kind", KINDS)
def test_answers_come_from_the_first_question_and_a_task_is_held_out_whole(kind):
    build, model, _ = KINDS[kind]
    panel = build()
    fit = hetero.Logit().fit(model, panel)
    plain = Panel.from_long(ANSWERS, **IDS, choice="best", outside=False)
    if kind == "dual":
        plain = panel_of(ANSWERS.assign(chosen=ANSWERS["best"] * (ANSWERS["buys"] == "Yes")), outside=True)
    same = hetero.Fit.from_types(model, plain, fit.coefficients[["estimate"]].T)
    assert fit.elasticities("fare").to_numpy() == pytest.approx(same.elasticities("fare").to_numpy())
    assert fit.check()["passes"].all()
    earlier, later = ({trip for trip, _ in part.choices["market"]} for part in panel.split(0.2))
    assert (len(earlier), len(later), len(earlier & later)) == (240, 60, 0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_panels_own_tables_give_the_same_fit(kind):
    build, model, _ = KINDS[kind]
    panel = build()
    markets = {market: number for number, market in enumerate(panel.products["market"].unique())}
    products, choices = (
        table.assign(market=table["market"].map(markets.get)) for table in (panel.products, panel.choices)
    )
    again = Panel.from_markets(products, choices, outside=panel.outside)
    assert estimates(again, model) == pytest.approx(estimates(panel, model))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@expecting(".")
def test_every_method_fits_them_and_a_scale_may_differ_by_question(kind):
    build, model, _ = KINDS[kind]
    panel = build(answered(people=150, each=8))
    mixed = hetero.Model(model.utility, "comfort", scale="C(stage)")
    for method in [*small_estimators(), hetero.Parametric(), hetero.HierarchicalBayes()]:
        fit = method.fit(mixed, panel)
        assert fit.coefficients.loc["fare", "estimate"] == pytest.approx(-1, abs=0.2), method.name


@pytest.mark.slow
@expecting(".")
def test_tastes_for_many_items_are_recovered_from_best_and_worst():
    rng = np.random.default_rng(0)
    means = np.linspace(0, 2, 22)
    tastes = means + 0.7 * rng.normal(size=(400, 22))
    items = rng.random((400, 16, 22)).argsort(axis=2)[:, :, :5]
    utility = np.take_along_axis(tastes[:, None], items, axis=2)
    best = np.eye(5)[(utility + rng.gumbel(size=items.shape)).argmax(axis=2)]
    worst = np.eye(5)[np.where(best, -np.inf, rng.gumbel(size=items.shape) - utility).argmax(axis=2)]
    person, trip, _ = np.indices(items.shape).reshape(3, -1)
    frame = pd.DataFrame({"person": person, "trip": trip, "mode": items.ravel(), "answer": (best - worst).ravel()})
    panel = best_worst(frame, best="answer", worst="answer")
    fit = hetero.Parametric().fit(hetero.Model("C(product)", "C(product)"), panel)
    assert fit.converged
    assert fit.coefficients["estimate"].to_numpy() == pytest.approx(means[1:], abs=0.3)
    assert fit.coefficients["spread"].mean() == pytest.approx(0.75, abs=0.12)


def test_best_and_worst_may_be_named_or_share_a_column():
    expected = pytest.approx(estimates(best_worst()))
    coded = ANSWERS.assign(answer=ANSWERS["best"] - ANSWERS["worst"])
    with pytest.raises(DataError, match="has -1") as caught:
        panel_of(coded, choice="answer")
    assert estimates(best_worst(coded, **advised(caught.value, "best"), **advised(caught.value, "worst"))) == expected
    names = {
        name: ANSWERS["mode"].where(ANSWERS[name] == 1).groupby(ANSWERS["trip"]).transform("first")
        for name in ("best", "worst")
    }
    assert estimates(best_worst(ANSWERS.assign(**names))) == expected


def test_of_two_products_the_worst_adds_nothing():
    pairs = ANSWERS[ANSWERS["best"] + ANSWERS["worst"] == 1]
    assert best_worst(pairs).n_choices == 300


def test_whether_they_buy_may_stand_on_any_rows():
    is_yes = ANSWERS["buys"] == "Yes"
    for buys in (ANSWERS["buys"].where(ANSWERS["mode"] == "car"), is_yes * ANSWERS["best"]):
        assert estimates(dual(ANSWERS.assign(buys=buys)), WITH_INTERCEPT) == pytest.approx(
            estimates(dual(), WITH_INTERCEPT)
        )


@pytest.mark.parametrize(
    ("build", "frame", "options", "message"),
    [
        (best_worst, ANSWERS, {"worst": None}, "Give both best and worst"),
        (best_worst, ANSWERS, {"choice": "buys"}, "choice or best, not both"),
        (best_worst, ANSWERS, {"outside": True}, "take no outside good"),
        (best_worst, ANSWERS.assign(worst=ANSWERS["best"]), {}, "as both best and worst"),
        (
            best_worst,
            ANSWERS.assign(worst=ANSWERS["worst"] * (ANSWERS["trip"] != 7)),
            {},
            "'7' has no chosen row in 'worst'",
        ),
        (best_worst, ANSWERS.assign(best=2 * ANSWERS["best"]), {"worst": "best"}, "holds 2 in row"),
        (dual, ANSWERS, {"choice": None}, "buys says whether"),
        (dual, ANSWERS, {"outside": "walk"}, "Leave outside unset"),
        (dual, ANSWERS.assign(buys=ANSWERS["buys"].where(ANSWERS["trip"] != 7)), {}, "'7' has no answer in 'buys'"),
        (dual, ANSWERS.assign(buys=ANSWERS["worst"]), {}, "both yes and no"),
        (dual, ANSWERS.assign(buys="maybe"), {}, "yes or no"),
    ],
)
def test_faulty_answers_are_named(build, frame, options, message):
    with pytest.raises(DataError, match=message):
        build(frame, **options)


@pytest.mark.parametrize(("build", "kind"), [(best_worst, "best-worst answer"), (dual, "dual response")])
@pytest.mark.parametrize(
    "options",
    [
        {"nests": "1"},
        {"utility": "fare + last(product)"},
        {"price": "fare", "instruments": "income", "correction": "control"},
    ],
)
def test_what_cannot_serve_them_refuses_by_name(build, kind, options):
    with pytest.raises(ModelError, match=kind):
        hetero.Logit().fit(hetero.Model(**{"utility": "fare"} | options), build())


def test_a_learner_refuses_the_worst():
    with pytest.raises(ModelError, match="worst for a purchase"):
        hetero.Learner().fit(MODEL, best_worst())


def allocated(points, concentration=np.inf, modes=MODES, people=60):
    """With a finite `concentration`, a task's points lean together, and count for about that many choices."""
    rng = np.random.default_rng(3)
    frame = surveys.trips(modes=modes, people=people).drop(columns=["rank", "chosen"])
    shares = softmax(cube(frame, TERMS) @ [-1.0, 1.0], axis=1)
    if np.isfinite(concentration):
        shares = np.array([rng.dirichlet(concentration * row) for row in shares])
    return frame.assign(points=rng.multinomial(points, shares).ravel())


def test_an_allocation_is_so_many_choices():
    frame = allocated(10, modes=["bus", "car", "none"]).assign(weight=lambda rows: 1 + rows["trip"] % 3)
    with pytest.raises(DataError, match="For an allocation") as caught:
        panel_of(frame, choice="points")
    blank = frame.assign(points=frame["points"].replace(0, np.nan)).sample(frac=1, random_state=0)
    panel = Panel.from_long(blank, **IDS, **advised(caught.value, "count"), outside="none", weight="weight")
    fit = hetero.Logit().fit(MODEL, panel)

    tastes = fit.coefficients["estimate"].to_numpy()
    gaps = cube(frame, "points") - 10 * softmax(cube(frame, TERMS) @ tastes, axis=1)
    assert np.einsum("tj,tjk->k", gaps * cube(frame, "weight"), cube(frame, TERMS)) == pytest.approx(0, abs=1e-4)
    assert panel.choices["count"].sum() == pytest.approx(3000)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda rows: rows["points"] * (rows["trip"] != 7), {}, "'7' has only zeros"),
        (lambda rows: rows["points"] - 1, {}, "a number of zero or more"),
        (lambda rows: rows["points"], {"outside": True}, "how much the outside good got"),
        (lambda rows: rows["points"], {"outside": "nothing"}, "how much the outside good got"),
    ],
)
def test_faulty_allocations_are_named(change, options, message):
    with pytest.raises(DataError, match=message):
        Panel.from_long(allocated(10).assign(points=change), **IDS, count="points", **options)


@pytest.mark.slow
@expecting("spread of .* is estimated at zero", "With .* in place of")
def test_points_that_lean_together_warn_and_the_advice_mends_the_spread():
    """Tastes do not differ here."""
    model = hetero.Model("fare + comfort", "comfort")
    frame = allocated(100, concentration=3, people=200)
    with pytest.warns(hetero.IdentificationWarning, match="Divide the counts") as caught:
        inflated = hetero.Parametric().fit(model, Panel.from_long(frame, **IDS, count="points"))
    factor = float(re.search(r"with ([\d.]+) times", " ".join(str(doubt.message) for doubt in caught))[1])
    scaled = Panel.from_long(frame.assign(points=frame["points"] / factor), **IDS, count="points")
    spreads = [fit.coefficients.loc["comfort", "spread"] for fit in (inflated, hetero.Parametric().fit(model, scaled))]
    assert spreads[0] > 0.25 and spreads[1] < 0.18
    hetero.Parametric().fit(model, Panel.from_long(allocated(100), **IDS, count="points"))  # which must not warn


def numbered(frame):
    """The chosen row's number on each trip's first row. The number after the last stands for none."""
    place = frame.groupby("trip").cumcount() + 1
    answer = (place * frame["chosen"]).groupby(frame["trip"]).transform("max").replace(0, place.max() + 1)
    return frame.assign(place=place, chosen=answer.where(place == 1, 0))


@pytest.mark.parametrize("product", ["mode", "place", None])
def test_the_chosen_rows_number_on_the_first_row(product):
    trips = surveys.trips(modes=["car", "bus", "none"]).query("mode != 'none'")
    expected = pytest.approx(estimates(panel_of(trips, outside=True)))
    with pytest.raises(DataError, match="fewer rows") as caught:
        panel_of(numbered(trips), product=product)
    assert estimates(panel_of(numbered(trips), product=product, **advised(caught.value, "outside"))) == expected


def test_a_number_that_may_be_an_id_or_a_place_is_refused():
    trips = surveys.trips()
    frame = numbered(trips).assign(mode=lambda rows: 4 - rows["place"])
    with pytest.raises(DataError, match="may be the id"):
        panel_of(frame)
    assert estimates(panel_of(frame, product=None)) == logit(trips, TERMS)[0]


@pytest.mark.parametrize("name", ["{attribute}.{mode}", "{mode}_{attribute}", "{attribute}[{mode}]"])
def test_ranks_in_a_wide_table(name):
    trips = surveys.trips(modes=MODES)
    trips["rank"] = trips["rank"].where(trips["rank"] < 3 + trips["trip"] % 2)
    table = surveys.wide(trips, name, ("fare", "comfort", "rank")).drop(columns="choice")
    panel = Panel.from_wide(table, consumer="person", rank="rank")
    assert estimates(panel) == pytest.approx(estimates(Panel.from_long(trips, **IDS, rank="rank")))
    assert "rank" not in panel.products


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"choice": "choice"}, "not both"),
        ({"outside": "walk"}, "leave outside unset"),
        ({"rank": "place"}, "needs a column for each product"),
        (
            {"rank": "comfort", "alternatives": ["bus", "car", "walk"]},
            "'walk' has no column of ranks such as 'comfort.walk'",
        ),
    ],
)
def test_faulty_wide_ranks_are_named(options, message):
    table = surveys.wide(surveys.trips(), attributes=("fare", "comfort", "rank")).drop(columns="comfort.walk")
    with pytest.raises(DataError, match=message):
        Panel.from_wide(table, **{"rank": "rank"} | options)
