"""Shares and whole-panel elasticities, against closed forms, brute-force sums and the jackknife."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import hetero
from hetero import DataError, DataWarning, Model, ModelError
from tests import helpers, surveys
from tests.helpers import NOT_CONVERGED, STOPPED_EARLY, UNMIXED_CHAINS, by_name, expecting

TRIPS = surveys.trips(people=80, each=6, spread=1.0)
TRIPS["area"] = np.where(TRIPS["person"] % 3, "town", "country")
PANEL = surveys.panel_of(TRIPS)
MODEL = Model("fare + comfort", "comfort", price="fare")
OFFER = pd.DataFrame({"fare": [1.0, 2.0, 2.5], "comfort": [-0.5, 0.5, 1.0]}, ["old", "middle", "new"])
MIXTURES = [*helpers.small_estimators()[1:], hetero.NPMLE(components=2)]


def test_logit_shares_and_their_errors_have_closed_forms():
    fit = hetero.Logit().fit(MODEL, PANEL)
    values, table = OFFER.to_numpy(), fit.shares(OFFER, intervals=True)
    shares = softmax(values @ fit.coefficients["estimate"])
    slopes = shares[:, None] * (values - shares @ values)
    assert fit.shares(OFFER).to_dict() == pytest.approx(dict(zip(OFFER.index, shares, strict=True)))
    assert table["std_error"].to_numpy() == pytest.approx(
        np.sqrt(np.diag(slopes @ fit.covariance @ slopes.T)), rel=1e-4
    )
    assert (table["upper"] - table["lower"]).to_numpy() == pytest.approx(2 * 1.99 * table["std_error"], rel=0.02)


@pytest.mark.parametrize("estimator", MIXTURES, ids=by_name)
def test_shares_by_segment_are_sums_over_consumers_and_types(estimator):
    fit = estimator.fit(MODEL, PANEL)
    own = fit.posterior @ softmax(fit.types[list(OFFER)].to_numpy() @ OFFER.to_numpy().T, axis=1)
    expected = np.vstack([own.mean(), own.groupby(PANEL.consumers["area"].to_numpy()).mean()]).T
    found = fit.shares(OFFER, by="area")
    assert (list(found), found.to_numpy()) == (["all", "area country", "area town"], pytest.approx(expected))


def test_the_outside_good_has_a_row_and_a_new_product_may_borrow_an_effect():
    panel = surveys.panel_of(surveys.trips(modes=["bus", "car", "none"]).drop(columns="rank"), outside="none")
    fit = hetero.Logit().fit(Model("fare + C(product)"), panel)
    offer = pd.DataFrame({"fare": [1, 2, 2, np.nan], "like": [None, None, "car", None]}, ["bus", "car", "taxi", "none"])
    fare, bus, car = fit.coefficients["estimate"]
    expected = softmax([fare + bus, 2 * fare + car, 2 * fare + car, 0])
    assert fit.shares(offer).to_dict() == pytest.approx(dict(zip(offer.index, expected, strict=True)))
    with pytest.raises(DataError, match="'taxi'.*column 'like'"):
        fit.shares(offer.drop(columns="like"))
    with pytest.warns(DataWarning, match="'fare' of 100, far outside"):
        fit.shares(offer.assign(fare=offer["fare"] * 100))


def by_prediction(fit, panel_at, products, step=1e-6):
    """The derivatives of predicted demand when `panel_at(product, step)` moves one product's attribute."""

    def demand(product, change):
        panel = panel_at(product, change)
        table = fit.predict(panel).merge(panel.choices.groupby(["consumer", "market"], as_index=False)["count"].sum())
        weights = table["consumer"].map(pd.Series(panel._tables.weights, panel._tables.consumers.index))
        return (table["probability"] * table["count"] * weights).groupby(table["product"]).sum()[products]

    slopes = {own: (demand(own, step) - demand(own, -step)) / (2 * step) for own in products}
    return pd.DataFrame(slopes).to_numpy(), demand(products[0], 0).to_numpy()


@cache
def repriced(product="p0", change=0):
    offers, choices, people = helpers.market_tables()
    offers = offers.assign(price=offers["price"] * (1 + change * (offers["product"] == product)))
    return hetero.Panel.from_markets(offers, choices, people, outside="none")


@pytest.mark.parametrize("estimator", helpers.small_estimators(), ids=by_name)
def test_elasticities_equal_differences_of_predictions_in_shared_markets(estimator):
    fit = estimator.fit(Model("log(price) + size", "size", price="price", demographics="income"), repriced())
    slopes, demand = by_prediction(fit, repriced, ["p0", "p1", "p2", "p3"])
    assert fit.elasticities().to_numpy() == pytest.approx(slopes / demand[:, None], rel=1e-5)


def test_diversion_in_a_long_table_for_any_attribute():
    fit = hetero.HeckmanSinger(types=2).fit(MODEL, PANEL)

    def panel_at(mode, change):
        return surveys.panel_of(TRIPS.assign(comfort=TRIPS["comfort"] + change * (TRIPS["mode"] == mode)))

    slopes = by_prediction(fit, panel_at, surveys.MODES)[0].T
    expected = -slopes / np.diag(slopes)[:, None] * (1 - np.eye(3))
    assert fit.diversion("comfort").to_numpy() == pytest.approx(expected, abs=1e-6)


def test_logit_elasticities_have_a_closed_form_and_groups_pool_them():
    frame = TRIPS.assign(kind=np.where(TRIPS["mode"] == "car", "private", "other"))
    fit = hetero.Logit().fit(MODEL, surveys.panel_of(frame))
    values = frame[["fare", "comfort"]].to_numpy().reshape(-1, 3, 2)
    shares = softmax(values @ fit.coefficients["estimate"].to_numpy(), axis=1)
    moved = shares * values[:, :, 0] * fit.coefficients.loc["fare", "estimate"]
    slopes, pooling = np.diag(moved.sum(axis=0)) - shares.T @ moved, np.array([[1, 0, 1], [0, 1, 0]])
    assert fit.elasticities().to_numpy() == pytest.approx(slopes / shares.sum(axis=0)[:, None])
    expected = pooling @ slopes @ pooling.T / (pooling @ shares.sum(axis=0))[:, None]
    assert fit.elasticities(group="kind").to_numpy() == pytest.approx(expected)
    with pytest.raises(ModelError, match="Name an attribute"):
        hetero.Logit().fit(replace(MODEL, price=None), PANEL).elasticities()


def reweighted(panel, consumer, change):
    tables = panel._tables
    return hetero.Panel(
        replace(tables, weights=tables.weights * (1 + change * (np.arange(len(tables.weights)) == consumer)))
    )


def test_errors_equal_the_infinitesimal_jackknife():
    panel, estimator = surveys.panel_of(TRIPS[TRIPS["person"] < 20]), hetero.Parametric(nodes=15)

    def answers(fit, **options):
        return fit.shares(OFFER, by="area", **options), fit.elasticities("comfort", **options), fit.diversion(**options)

    def flat(own):
        shares, *others = answers(estimator.fit(MODEL, own))
        return np.concatenate([shares.T.to_numpy().ravel(), *(table.to_numpy().ravel() for table in others)])

    influence = (np.array([flat(reweighted(panel, own, 0.01)) for own in range(20)]) - flat(panel)) / 0.01
    errors = np.concatenate([own["std_error"] for own in answers(estimator.fit(MODEL, panel), intervals=True)])
    assert errors == pytest.approx(np.sqrt((influence**2).sum(axis=0) * 20 / 19), rel=0.02, abs=1e-8)


@pytest.mark.slow
def test_credible_intervals_are_near_the_delta_methods():
    with expecting(UNMIXED_CHAINS):
        fits = [
            own.fit(MODEL, PANEL)
            for own in (hetero.Parametric(), hetero.HierarchicalBayes(components=1, draws=300, progress=False))
        ]
    for answer in (lambda fit: fit.shares(OFFER, intervals=True), lambda fit: fit.elasticities(intervals=True)):
        with expecting(NOT_CONVERGED):
            classical, bayesian = (answer(fit).to_numpy() for fit in fits)
        assert bayesian[:, 0] == pytest.approx(classical[:, 0], rel=0.06)
        assert bayesian[:, 1] == pytest.approx(classical[:, 1], rel=0.3)


@pytest.mark.parametrize("estimator", [hetero.Logit(), hetero.HeckmanSinger(types=2), hetero.BLP(steps=1)], ids=by_name)
def test_with_instruments_the_panels_elasticities_average_the_markets(estimator):
    study = helpers.endogenous()
    model = replace(study.model, random=None, demographics=None) if estimator.name == "blp" else study.model
    fit = estimator.fit(model, study.panel)
    markets = [fit.market(label) for label in study.panel.products["market"].unique()]
    slopes = pd.concat([own.elasticities().mul(own.shares, axis=0) for own in markets]).groupby(level=0).sum()
    expected = slopes.div(pd.concat([own.shares for own in markets]).groupby(level=0).sum(), axis=0)
    assert fit.elasticities().to_numpy() == pytest.approx(expected[expected.index].to_numpy())
    if estimator.name == "blp":  # shares stay matched, so only the price coefficient's error is left
        table, (price, error) = fit.elasticities(intervals=True), fit.coefficients.loc["price"].iloc[:2]
        assert table["std_error"].to_numpy() == pytest.approx((table["estimate"] / price).abs() * error, rel=1e-3)


def test_with_instruments_a_price_moves_shares_by_the_causal_coefficient():
    study = helpers.endogenous()
    fit, offers = hetero.Logit().fit(study.model, study.panel), study.panel.products
    offer = offers[offers["market"] == offers["market"].iloc[0]].set_index("product")
    before, after = (np.log(fit.shares(offer.assign(price=offer["price"] + own))).to_numpy() for own in (0, 0.01))
    assert (after[0] - after[-1] - before[0] + before[-1]) / 0.01 == pytest.approx(fit.tastes["price"].mean(), rel=0.1)


def test_a_filtered_or_sorted_table_keeps_its_products_ids():
    numbered = TRIPS.assign(mode=TRIPS["mode"].map({"bus": 1, "car": 2, "walk": 3}))
    fit = hetero.Logit().fit(Model("fare + C(product)"), surveys.panel_of(numbered))
    table = pd.DataFrame({"product": [1, 2, 3], "fare": [1.0, 3.0, 2.0]})
    part = table.sort_values("fare").iloc[[1, 2]].set_axis(pd.Index([2, 1]))
    fare, *effects = fit.coefficients["estimate"]
    assert fit.shares(part).to_dict() == pytest.approx(
        dict(zip([3, 2], softmax([2 * fare + effects[1], 3 * fare + effects[0]]), strict=True))
    )
    with pytest.warns(DataWarning, match="its column 'product', which differs, is not used"):
        fit.shares(part.rename_axis("id"))


def test_predictions_of_an_unconverged_fit_say_so():
    with expecting(STOPPED_EARLY):
        fit = hetero.Logit(max_iterations=1).fit(MODEL, PANEL)
    for answer in (fit.predict, fit.score):
        with pytest.warns(hetero.ConvergenceWarning, match="nothing computed from it"):
            answer(PANEL)
