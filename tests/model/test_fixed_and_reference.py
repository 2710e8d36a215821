"""Coefficients that a model holds at a value, and reference levels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from xlogit import MixedLogit

import hetero
from hetero import Model, ModelError
from hetero.comparison.candidates import default_methods
from tests import helpers, surveys
from tests.helpers import ARBITRARY_MOMENTS, COARSE_GRID, NO_FINITE_ESTIMATE, UNMIXED_CHAINS, by_name, expecting
from tests.surveys import advised, estimates, logit, panel_of

TRIPS = surveys.trips(people=150, each=8, spread=1.0)
PANEL = panel_of(TRIPS)
WITH_OWN_DRAWS = [hetero.NPMLE(components=2), hetero.HierarchicalBayes(components=2, draws=60, progress=False)]
EVERY = [*helpers.small_estimators(), *WITH_OWN_DRAWS]
TRANSIT = "I(product != 'car')"


def nested_trips():
    """Each person has a lasting liking, of spread 1.5, for the two modes other than the car."""
    rng, frame = np.random.default_rng(3), surveys.trips(people=300, each=8)
    frame["transit"] = (frame["mode"] != "car") * 1.0
    liking = rng.normal(0, 1.5, 300)[frame["person"]] * frame["transit"]
    return surveys.with_choices(frame, frame["comfort"] - frame["fare"] + liking + 0.5 * (frame["mode"] == "car"), rng)


NESTED = nested_trips()
COMPONENT = Model(f"fare + comfort + C(product) + {TRANSIT}", TRANSIT, fixed={TRANSIT: 0})


def test_a_fixed_coefficient_is_an_offset():
    fit = hetero.Logit().fit(Model("fare + comfort", fixed={"fare": -2}), PANEL)
    expected, likelihood = logit(TRIPS, ["comfort"], offset=-2 * TRIPS["fare"])
    assert fit.coefficients["estimate"].to_numpy()[1:] == expected
    assert fit.log_likelihood == pytest.approx(likelihood)
    assert list(fit.coefficients.loc["fare", ["estimate", "std_error", "lower", "upper"]]) == [-2, 0, -2, -2]
    everything = hetero.Logit().fit(Model("fare + comfort", fixed={"fare": -2, "comfort": expected.expected[0]}), PANEL)
    assert everything.log_likelihood == pytest.approx(likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", EVERY, ids=by_name)
def test_every_method_holds_common_coefficients_also_after_saving(estimator):
    fixed = {"fare": -1.5, "fare:income": 0.1}
    model = Model("fare + comfort + C(product)", "comfort", price="fare", demographics={"fare": "income"}, fixed=fixed)
    with expecting(COARSE_GRID, UNMIXED_CHAINS):
        estimator.fit(model, PANEL).save("fit.zip")
    fit, income = hetero.load("fit.zip"), PANEL.consumers["income"].to_numpy()
    assert fit.converged or estimator.name == "hb"
    assert fit.model.fixed == fixed
    assert fit.tastes["fare"].to_numpy() == pytest.approx(-1.5 + 0.1 * (income - income.mean()))
    assert fit.coefficients["std_error"].gt(0).to_dict() == {name: name not in fixed for name in fit.coefficients.index}


@pytest.mark.parametrize("estimator", [hetero.Parametric(), hetero.HeckmanSinger(types=2)], ids=by_name)
def test_fixing_a_coefficient_at_its_estimate_changes_nothing_and_elsewhere_costs_likelihood(estimator):
    model = Model("fare + comfort", "comfort")
    free = estimator.fit(model, PANEL)
    at, error = free.coefficients.loc["fare", ["estimate", "std_error"]]
    same, moved = (estimator.fit(replace(model, fixed={"fare": own}), PANEL) for own in (at, at + 2 * error))
    assert same.log_likelihood == pytest.approx(free.log_likelihood, abs=1e-3)
    assert free.log_likelihood - moved.log_likelihood == pytest.approx(2, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [*EVERY[:-1], pytest.param(hetero.HierarchicalBayes(draws=400, progress=False), marks=pytest.mark.slow)],
    ids=by_name,
)
def test_an_error_component_beside_constants_under_every_method(estimator):
    with expecting("on a wider grid", UNMIXED_CHAINS):
        fit = estimator.fit(COMPONENT, panel_of(NESTED))
    # The same model, in which the component's mean takes the place of one constant.
    with expecting("on a wider grid"):
        twin = estimator.fit(Model(f"fare + comfort + I(product == 'walk') + {TRANSIT}", TRANSIT), panel_of(NESTED))
    found, expected = fit.coefficients, twin.coefficients.loc[TRANSIT]
    assert fit.converged or estimator.name == "hb"
    assert list(found.loc[TRANSIT, ["estimate", "std_error"]]) == [0, 0]
    assert np.average(fit.types[TRANSIT], weights=fit.types["type_share"]) == pytest.approx(0, abs=0.03)
    assert found.loc[TRANSIT, "spread"] == pytest.approx(expected["spread"], rel=0.08)
    assert found.loc["C(product)[car]", "estimate"] == pytest.approx(-expected["estimate"], abs=0.06)
    assert found.loc["C(product)[car]", "std_error"] == pytest.approx(expected["std_error"], rel=0.25)


def test_an_error_component_matches_xlogit():
    peer, frame = MixedLogit(), NESTED.assign(walk=(NESTED["mode"] == "walk") * 1.0)
    names = ["fare", "comfort", "walk", "transit"]
    options = {"ids": frame["trip"], "panels": frame["person"], "randvars": {"transit": "n"}, "n_draws": 400}
    start = np.array([-1, 1, 0, 0, 1.0])  # from its own start, xlogit stops 68 short of the optimum
    peer.fit(frame[names], frame["chosen"], names, frame["mode"], init_coeff=start, verbose=0, **options)
    fit = hetero.Parametric().fit(COMPONENT, panel_of(NESTED))
    assert fit.log_likelihood == pytest.approx(peer.loglikelihood, abs=0.2)
    assert fit.coefficients.loc[TRANSIT, "spread"] == pytest.approx(abs(peer.coeff_[4]), abs=0.01)
    assert fit.coefficients.loc["C(product)[car]", "estimate"] == pytest.approx(-peer.coeff_[3], abs=0.01)


def test_a_random_term_beside_constants_is_pointed_to_fixed():
    with pytest.raises(ModelError, match="for an error component") as caught:
        estimates(panel_of(NESTED), replace(COMPONENT, fixed=None))
    assert advised(caught.value, "fixed") == {"fixed": COMPONENT.fixed}


@pytest.mark.parametrize("estimator", [hetero.Parametric(), hetero.NPMLE(), *WITH_OWN_DRAWS], ids=by_name)
def test_a_mean_that_the_data_dispute_is_held(estimator):
    with expecting(UNMIXED_CHAINS):
        fit = estimator.fit(Model("fare + comfort", "comfort", fixed={"comfort": 0}), PANEL)
    population = fit._tastes
    assert population.shares @ population.type_tastes[:, 1] == pytest.approx(0, abs=1e-6)
    # Around zero, tastes with mean 1 and spread 1 have a spread of the root of two.
    assert fit.coefficients.loc["comfort", "spread"] == pytest.approx(np.sqrt(2), abs=0.25)


def test_what_a_method_cannot_hold_is_refused_and_the_method_left_out():
    model = Model("fare + comfort", "comfort", demographics={"comfort": "income"}, fixed={"comfort:income": 0})
    for estimator in (hetero.FixedGrid(), hetero.CSS()):
        with pytest.raises(ModelError, match="'comfort:income' is a result and no parameter.*Use 'parametric'"):
            estimator.fit(model, PANEL)
    with pytest.raises(ModelError, match="lognormal shape"):
        hetero.Parametric(distributions="lognormal").fit(
            Model("fare + comfort", "comfort", fixed={"comfort": 0}), PANEL
        )
    names, left_out = default_methods(model, PANEL)
    assert (set(names), len(left_out)) == ({"logit", "hs", "parametric", "hb", "npmle"}, 4)


@pytest.mark.parametrize("estimator", [hetero.Logit(), hetero.BLP(steps=1)], ids=by_name)
def test_with_instruments_a_fixed_term_is_an_offset_in_the_regression(estimator):
    study = helpers.endogenous()
    model = Model("1 + price + tuna + size", price="price", instruments=study.model.instruments, fixed={"price": -1.0})
    fit, products = estimator.fit(model, study.panel), study.panel.products
    table = fit.second_step.mean_utilities.merge(
        products.drop(columns="share", errors="ignore"), on=["market", "product"]
    )
    left = np.log(table["share"] / (1 - table.groupby("market")["share"].transform("sum"))) + table["price"]
    expected = np.linalg.lstsq(table[["tuna", "size"]].assign(one=1), left, rcond=None)[0]
    assert fit.coefficients.loc[["tuna", "size", "Intercept", "price"], "estimate"].to_numpy() == pytest.approx(
        [*expected, -1], abs=1e-5
    )
    assert fit.second_step.first_stage_f == {}


@pytest.mark.parametrize("estimator", helpers.small_estimators()[1:], ids=by_name)
@pytest.mark.slow
def test_with_instruments_every_method_holds_a_random_mean(estimator):
    study = helpers.endogenous()
    with expecting(COARSE_GRID):
        free = estimator.fit(study.model, study.panel).coefficients
        fit = estimator.fit(replace(study.model, fixed={"tuna": 0.25}), study.panel)
    assert np.average(fit.types["tuna"], weights=fit.types["type_share"]) == pytest.approx(0.25, abs=0.02)
    assert list(fit.coefficients.loc["tuna", ["estimate", "std_error"]]) == [0.25, 0]
    assert fit.coefficients["spread"].to_numpy() == pytest.approx(free["spread"].to_numpy(), rel=0.02)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"fixed": {"far": 1}}, "names 'far', which is no coefficient. Did you mean 'fare'"),
        ({"fixed": {"fare": "1"}}, "needs a finite number for 'fare'"),
        ({"fixed": ["fare"]}, "must map coefficients to values"),
        ({"reference": {"fare": 1}}, "'fare', which is no categorical"),
        ({"reference": {"product": "cars"}}, "level 'cars', which 'product' lacks. Did you mean 'car'"),
    ],
)
def test_faulty_options(options, message):
    with pytest.raises(ModelError, match=message):
        estimates(PANEL, Model("fare + C(product)", **options))


def constants(panel, **options):
    return hetero.Logit().fit(Model("fare + C(product)", **options), panel).coefficients["estimate"].iloc[1:]


def test_the_reference_is_stated_declared_or_fixed():
    plain = constants(PANEL).reindex([f"C(product)[{mode}]" for mode in surveys.MODES], fill_value=0.0)
    expected = pytest.approx((plain - plain["C(product)[car]"]).drop("C(product)[car]").to_dict(), abs=1e-6)
    assert constants(PANEL, reference={"product": "car"}).to_dict() == expected
    assert constants(PANEL, fixed={"C(product)[car]": 0}).drop("C(product)[car]").to_dict() == expected
    for ordered in (True, False):
        declared = panel_of(TRIPS.assign(mode=pd.Categorical(TRIPS["mode"], ["car", "walk", "bus"], ordered)))
        declared.save("panel.zip", overwrite=True)
        assert constants(hetero.load("panel.zip")).to_dict() == expected


def test_a_reference_for_demographics_and_one_that_is_not_needed():
    panel = panel_of(TRIPS.assign(area=np.array(["north", "south"])[TRIPS["person"] % 2]))
    fit = hetero.Logit().fit(Model("fare", demographics="area", reference={"area": "south"}), panel)
    assert list(fit.coefficients.index) == ["fare", "fare:area[north]"]
    panel = panel_of(surveys.trips(modes=["bus", "car", "none"]).drop(columns="rank"), outside="none")
    with pytest.raises(ModelError, match="needs no reference level.*add 1 to utility"):
        constants(panel, reference={"product": "car"})
    fit = hetero.Logit().fit(Model("1 + fare + C(product)", reference={"product": "car"}), panel)
    assert list(fit.coefficients.index) == ["Intercept", "fare", "C(product)[bus]"]


@pytest.mark.slow
@pytest.mark.parametrize("estimator", EVERY, ids=by_name)
def test_a_reference_that_nobody_chose_is_named(estimator):
    frame = surveys.with_choices(TRIPS, TRIPS["comfort"] - 99 * (TRIPS["mode"] == "bus"), np.random.default_rng(0))
    with expecting(NO_FINITE_ESTIMATE, ARBITRARY_MOMENTS, UNMIXED_CHAINS):
        fit = estimator.fit(Model("fare + comfort + C(product)", "comfort"), panel_of(frame[frame["person"] < 50]))
    assert not fit.converged
    assert any("nobody chose 'bus', the reference level" in str(own) for own in fit.warnings)
