"""Mixed logit in willingness-to-pay space."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, roots_hermitenorm
from xlogit import MixedLogit

import hetero
from hetero import Model, ModelError, Parametric
from hetero.own_draws.link import Curve, Link
from tests import surveys
from tests.helpers import central_differences, endogenous
from tests.surveys import panel_of


def scaled_trips():
    """The price coefficient is minus a lognormal, and the willingness to pay for comfort is normal."""
    rng, frame = np.random.default_rng(0), surveys.trips(people=400, each=10)
    scale, payment = np.exp(rng.normal(0, 0.5, 400))[frame["person"]], rng.normal(1, 0.7, 400)[frame["person"]]
    frame["car"] = (frame["mode"] == "car") * 1.0
    frame = surveys.with_choices(frame, scale * (payment * frame["comfort"] + 0.5 * frame["car"] - frame["fare"]), rng)
    return frame.assign(fare=frame["fare"] * 100)


TRIPS = scaled_trips()
PANEL = panel_of(TRIPS)
UTILITY = "fare + comfort + car"


@pytest.fixture(scope="module")
def scaled():
    return Parametric(space="wtp", draws=512).fit(Model(UTILITY, "fare + comfort", price="fare"), PANEL)


def test_a_plain_logit_is_the_same_in_both_spaces():
    model = Model(UTILITY, price="fare")
    fit, plain = Parametric(space="wtp").fit(model, PANEL), hetero.Logit().fit(model, PANEL)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-8)
    assert fit.willingness_to_pay().iloc[:, :4].to_numpy() == pytest.approx(
        plain.willingness_to_pay().to_numpy(), rel=1e-4
    )


@pytest.mark.parametrize("distributions", [None, {"comfort": "lognormal"}])
def test_the_sign_and_unit_of_the_price_term_do_not_matter(distributions):
    panel, estimator = panel_of(TRIPS.query("person < 120")), Parametric(space="wtp", distributions=distributions)
    plain, *others = (
        estimator.fit(Model(f"{term} + comfort + car", f"{term} + comfort", price="fare", bounds=bounds), panel)
        for term, bounds in [("fare", None), ("I(-fare)", None), ("I(-fare/100)", {"I(-fare/100)": (0, None)})]
    )
    for fit in others:
        assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.2)
        assert fit.willingness_to_pay().to_numpy() == pytest.approx(plain.willingness_to_pay().to_numpy(), rel=0.05)


@pytest.mark.filterwarnings("ignore:scipy.optimize. The `disp` and `iprint` options")  # xlogit's use of them
@pytest.mark.slow
def test_with_a_common_price_coefficient_it_matches_xlogit():
    peer, names = MixedLogit(), ["comfort", "car"]
    options = {"ids": TRIPS["trip"], "panels": TRIPS["person"], "randvars": {"comfort": "n"}, "n_draws": 300}
    peer.fit(
        TRIPS[names], TRIPS["chosen"], names, TRIPS["mode"], scale_factor=TRIPS["fare"] / 100, verbose=0, **options
    )
    fit = Parametric(space="wtp").fit(Model(UTILITY, "comfort", price="fare"), PANEL)
    table, (comfort, car, spread, scale) = fit.willingness_to_pay() / 100, np.abs(peer.coeff_)
    assert fit.log_likelihood == pytest.approx(peer.loglikelihood, abs=0.3)
    assert [*table["estimate"], table.loc["comfort", "spread"]] == pytest.approx([comfort, car, spread], abs=0.005)
    assert fit.coefficients.loc["fare", "estimate"] * 100 == pytest.approx(-scale, abs=0.005)


def likelihood_by_quadrature(point):
    """And each consumer's posterior mean tastes. Fares are in hundreds."""
    log_mean, log_spread, comfort, spread, car = point
    nodes, weights = roots_hermitenorm(24)
    scale, payment = (
        own.ravel() for own in np.meshgrid(np.exp(log_mean + log_spread * nodes), comfort + spread * nodes)
    )
    tastes = np.array([-scale, scale * payment, scale * car])
    utilities = ((TRIPS[["fare", "comfort", "car"]] / [100, 1, 1]).to_numpy() @ tastes).reshape(400, 10, 3, -1)
    utilities -= utilities.max(axis=2, keepdims=True)
    chosen = utilities[TRIPS["chosen"].to_numpy().reshape(400, 10, 3) == 1].reshape(400, 10, -1)
    logs = (chosen - np.log(np.exp(utilities).sum(axis=2))).sum(axis=1) + np.log(
        np.outer(weights, weights).ravel() / weights.sum() ** 2
    )
    marginal = logsumexp(logs, axis=1)
    return marginal, np.exp(logs - marginal[:, None]) @ tastes.T


def test_with_a_random_price_coefficient_it_equals_quadrature(scaled):
    rows = ["fare: mean of log", "fare: spread of log", "willingness to pay: comfort"]
    rows += ["spread of willingness to pay: comfort", "willingness to pay: car"]
    point, errors = scaled.parameters.loc[rows].to_numpy().T / [1, 1, 100, 100, 100]
    point[0] += np.log(100)
    marginal, tastes = likelihood_by_quadrature(point)
    assert scaled.log_likelihood == pytest.approx(marginal.sum(), abs=0.3)
    assert np.sqrt(((scaled.tastes.to_numpy() * [100, 1, 1] - tastes) ** 2).mean()) < 0.01
    scores = central_differences(lambda own: likelihood_by_quadrature(own)[0], point)
    covariance = np.linalg.inv(scores.T @ scores)
    assert np.abs(covariance @ scores.sum(axis=0) / errors).max() < 0.1
    assert errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.15)
    assert np.abs((point - [0, 0.5, 1, 0.7, 0.5]) / errors).max() < 3


@pytest.mark.parametrize(
    "options, demographics",
    [
        ({"correlated": True}, "income"),
        ({"distributions": {"comfort": "lognormal"}}, None),
        ({"distributions": "uniform"}, None),
    ],
)
def test_the_coefficients_are_the_moments_of_the_tastes(options, demographics):
    model = Model(UTILITY, "fare + comfort", price="fare", demographics=demographics)
    fit = Parametric(space="wtp", **options).fit(model, PANEL)
    drawn = np.vstack([fit._tastes.draw(fit._tables, np.random.default_rng(seed)) for seed in range(300)])
    assert fit.coefficients["estimate"].to_numpy()[:3] == pytest.approx(drawn.mean(axis=0), rel=0.01)
    assert fit.coefficients["spread"].to_numpy()[:3] == pytest.approx(drawn.std(axis=0), rel=0.03)
    assert fit.tastes.mean().to_numpy() == pytest.approx(drawn.mean(axis=0), rel=0.03)


def test_it_saves_predicts_and_prices(scaled):
    scaled.save("fit.zip")
    again = hetero.load("fit.zip")
    assert again.score(PANEL) == pytest.approx(scaled.score(PANEL))
    assert again.willingness_to_pay().equals(scaled.willingness_to_pay())
    assert again.market(0).willingness_to_pay("car").iloc[0] == pytest.approx(
        again.willingness_to_pay().loc["car", "estimate"], rel=0.03
    )


@given(st.integers(0, 1000), st.booleans())
def test_the_links_derivatives(seed, is_curved):
    rng, link = np.random.default_rng(seed), Link(3, (Curve("-lognormal", 1, 3),) * is_curved, price=1)
    index, target, root = rng.normal(size=3 + is_curved), rng.normal(size=3), rng.normal(size=(3, 3))

    def by_taste(own):
        return (target - link.tastes(own[None])) @ root @ root.T

    def gradient(own):
        return link.gradient(own[None], by_taste(own))[0]

    expected = central_differences(lambda own: -0.5 * (((link.tastes(own[None]) - target) @ root) ** 2).sum(), index)
    assert gradient(index) == pytest.approx(expected, rel=1e-5, abs=1e-6)
    information = link.information(index[None], (root @ root.T)[None], by_taste(index))[0]
    assert information == pytest.approx(-central_differences(gradient, index), rel=1e-5, abs=1e-5)
    values, moves = rng.normal(size=(2, 1, 3))
    slope = central_differences(lambda own: link.multiplied(values + own * moves, values + own * moves), np.zeros(1))
    assert link.moved_tastes(values, moves) == pytest.approx(slope[..., 0])
    assert link.shifted(link.multiplied(values, values), moves) == pytest.approx(link.multiplied(*[values + moves] * 2))


@pytest.mark.parametrize(
    "model, options, message",
    [
        (Model(UTILITY, "comfort"), {}, "needs to know the price column"),
        (Model(f"{UTILITY} + fare:car", "comfort", price="fare"), {}, "through one term"),
        (Model(UTILITY, "comfort", price="fare", fixed={"car": 1}), {}, "fixes or bounds the taste for 'car'"),
        (Model(UTILITY, "comfort", price="fare"), {"nodes": 5}, "Leave nodes unset"),
        (Model(UTILITY, "comfort", price="fare"), {"space": "WTP"}, "Did you mean 'wtp'"),
    ],
)
def test_what_it_refuses(model, options, message):
    with pytest.raises(ModelError, match=message):
        Parametric(**{"space": "wtp"} | options).fit(model, PANEL)


def test_it_refuses_instruments():
    study = endogenous()
    with pytest.raises(ModelError, match="second step estimates tastes"):
        Parametric(space="wtp").fit(study.model, study.panel)


def test_the_note_names_the_unit_of_the_parameters():
    fit = Parametric(space="wtp").fit(Model("I(fare / 100) + comfort + car", price="fare"), PANEL)
    assert "in units of 'I(fare / 100)'" in fit.summary()
    assert fit.willingness_to_pay()["estimate"].to_numpy() == pytest.approx(100 * fit.parameters["estimate"])


def test_nests_are_refused_without_random_terms_too():
    with pytest.raises(ModelError, match="no nests, scale or habit"):
        Parametric(space="wtp").fit(Model(UTILITY, price="fare", nests="car"), PANEL)
