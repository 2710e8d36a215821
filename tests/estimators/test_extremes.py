"""Extreme panels under every estimator: the result is right, or a message names the cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetero
from tests import helpers
from tests.helpers import COARSE_GRID, EMPTY_GROUPS, NO_FINITE_ESTIMATE, NOT_CONVERGED, UNIFORM_PRIOR, expecting

every_estimator = pytest.mark.parametrize("estimator", helpers.small_estimators(), ids=helpers.by_name)
MODEL = hetero.Model("price + size + tuna", "size", price="price")
OFFERS, CHOICES, PEOPLE = helpers.market_tables(
    markets=15, tidy=True, tastes=lambda people, rng: rng.normal([-1, 0.5, 0.4], [0, 1, 0], (len(people), 3))
)


def panel(offers=OFFERS, choices=CHOICES, people=PEOPLE):
    return hetero.Panel.from_markets(offers, choices, people, outside="none")


def sound(estimator, data, model=MODEL):
    """A fit with no NaN, whose probabilities sum to one."""
    with expecting(COARSE_GRID):
        fit = estimator.fit(model, data)
    predicted = fit.predict(data)
    assert not any(own.isna().any(axis=None) for own in (fit.coefficients, fit.parameters, fit.tastes, predicted))
    assert_allclose(predicted.groupby(["consumer", "market"])["probability"].sum(), 1, rtol=1e-9)
    assert np.isfinite([fit.log_likelihood, fit.score(data)]).all()
    return fit


def assert_near_the_truth(fit):
    assert fit.converged
    assert abs(fit.coefficients.loc["price", "estimate"] + 1) < 0.25


def with_consumer(name, records):
    choices = pd.DataFrame(records, columns=["market", "product", "count"]).assign(consumer=name)
    return panel(choices=pd.concat([CHOICES, choices]), people=pd.concat([PEOPLE, PEOPLE[:1].assign(consumer=name)]))


@every_estimator
def test_utilities_of_several_hundred(estimator):
    """Without an outside good, what all of a market's products share cannot matter."""
    choices, lift = CHOICES.query("product != 'none'"), 300 * OFFERS["market"].str[1:].astype(int)
    fit, other = (
        sound(estimator, hetero.Panel.from_markets(offers, choices))
        for offers in (OFFERS, OFFERS.assign(price=OFFERS["price"] + lift, size=OFFERS["size"] - lift))
    )
    assert other.converged
    assert_allclose(other.coefficients, fit.coefficients, rtol=1e-4, atol=1e-6)


@every_estimator
def test_a_product_that_everyone_takes_at_a_utility_of_several_hundred(estimator):
    gift = OFFERS[:2].assign(market="gift", price=[-600.0, 1.0])
    taken = pd.DataFrame({"consumer": PEOPLE["consumer"], "market": "gift", "product": "p0", "count": 1})
    assert_near_the_truth(sound(estimator, panel(pd.concat([OFFERS, gift]), pd.concat([CHOICES, taken]))))


@every_estimator
def test_a_consumer_with_five_thousand_occasions(estimator):
    rng, count = np.random.default_rng(0), 5000
    price, size = rng.integers(1, 4, count), rng.integers(-2, 3, count)
    extra = pd.DataFrame(
        {"market": [f"x{t}" for t in range(count)], "product": "p0", "price": price, "size": size, "tuna": 0}
    )
    buys = rng.logistic(size=count) < 1.2 * size - price
    choices = extra[["market"]].assign(consumer="h0", product=np.where(buys, "p0", "none"), count=1)
    fit = sound(estimator, panel(pd.concat([OFFERS, extra]), pd.concat([CHOICES.query("consumer != 'h0'"), choices])))
    assert_near_the_truth(fit)
    assert estimator.name == "logit" or fit.tastes.loc["h0", "size"] == pytest.approx(1.2, abs=0.3)


@every_estimator
def test_a_consumer_with_one_occasion_and_one_who_never_buys(estimator):
    assert_near_the_truth(sound(estimator, with_consumer("once", [("w0", "p1", 1)])))
    assert_near_the_truth(sound(estimator, with_consumer("never", [(f"w{t}", "none", 1) for t in range(15)])))


@every_estimator
def test_an_occasion_with_a_single_alternative_says_nothing(estimator):
    frame = helpers.long_table(OFFERS, CHOICES.query("product != 'none'"), PEOPLE)
    forced = frame.query("chosen == 1")[:30].assign(market=lambda own: "z" + own["market"])
    fit, other = (
        sound(estimator, hetero.Panel.from_long(own, **helpers.LONG)) for own in (frame, pd.concat([frame, forced]))
    )
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
    assert_allclose(other.coefficients, fit.coefficients, rtol=1e-3, atol=1e-5)


@every_estimator
@pytest.mark.parametrize("case", ["nobody chose it", "it decides"])
@expecting(NO_FINITE_ESTIMATE, NOT_CONVERGED)
def test_a_coefficient_with_no_finite_estimate_is_named(estimator, case):
    marked = (OFFERS["product"] == "p3") & ((OFFERS["market"] == "w0") | (case == "nobody chose it"))
    choices = CHOICES.query("product != 'p3'")
    if case == "it decides":
        choices = CHOICES.assign(product=CHOICES["product"].mask(CHOICES["market"] == "w0", "p3"))
    fit = sound(
        estimator, panel(OFFERS.assign(mark=1.0 * marked), choices), hetero.Model("price + size + mark", "size")
    )
    assert not fit.converged
    assert "'mark' has no finite estimate" in str(fit.warnings[0])
    assert fit.coefficients.loc["mark", "std_error"] == np.inf


@every_estimator
@expecting(NO_FINITE_ESTIMATE, UNIFORM_PRIOR, EMPTY_GROUPS, NOT_CONVERGED)
def test_choices_that_price_predicts_perfectly(estimator):
    cheapest = OFFERS.loc[OFFERS.groupby("market")["price"].idxmin(), ["market", "product"]]
    data = hetero.Panel.from_markets(OFFERS, cheapest.merge(PEOPLE[["consumer"]], how="cross"))
    fit = sound(estimator, data)
    assert not fit.converged
    assert "'price'" in str(fit.warnings[0]) and "predicts some choices perfectly" in str(fit.warnings[0])


@every_estimator
def test_weights_of_very_different_sizes(estimator):
    """Consumers who weigh a trillionth of the others change no estimate."""
    light = PEOPLE.index >= 30
    fit = sound(estimator, panel(people=PEOPLE.assign(weight=np.where(light, 1e-4, 1e8))))
    other = sound(estimator, panel(people=PEOPLE.assign(weight=np.where(light, 0.0, 1.0))))
    assert fit.converged
    gaps = (fit.coefficients - other.coefficients)[["estimate", "spread"]].abs().max(axis=1)
    assert (gaps < 0.25 * other.coefficients["std_error"]).all()


@every_estimator
def test_no_random_term(estimator):
    model = hetero.Model("price + size")
    if estimator.name == "logit":
        assert not sound(estimator, panel(), model).coefficients["spread"].any()
    else:
        with pytest.raises(hetero.ModelError, match="needs a random term. List some in random, or use 'logit'"):
            estimator.fit(model, panel())


@every_estimator
def test_prediction_with_a_missing_level_a_new_level_and_new_consumers(estimator):
    fit = sound(estimator, panel(), hetero.Model("price + size + C(product)", "size"))
    offer = OFFERS.query("market == 'w0' and product != 'p0'")
    visits = pd.DataFrame({"consumer": ["h1", "stranger"], "market": "w0", "product": "none"})
    predicted = fit.predict(panel(offer, visits, None)).set_index(["consumer", "product"])["probability"]
    terms = offer.join(pd.get_dummies("C(product)[" + offer["product"] + "]")).reindex(
        columns=fit.tastes.columns, fill_value=0
    )
    odds = np.exp(terms.to_numpy(dtype=float) @ fit.types[terms.columns].to_numpy().T)
    for consumer, weights in {"h1": fit.posterior.loc["h1"], "stranger": fit.types["type_share"]}.items():
        assert_allclose(predicted[consumer][offer["product"]], odds / (1 + odds.sum(axis=0)) @ weights)
    with pytest.raises(hetero.DataError, match=r"level 'C\(product\)\[new\]' in row .* was not in the data"):
        fit.predict(panel(offer.replace({"p1": "new"}), visits, None))


@pytest.mark.parametrize(
    ("estimator", "utility", "message"),
    [
        (hetero.FixedGrid(points=10**9), MODEL.utility, "GB of memory.*fewer points"),
        (hetero.NPMLE(sobol_points=10**10), MODEL.utility, "GB of memory.*fewer sobol_points"),
        (hetero.Parametric(draws=10**10), MODEL.utility, "GB of memory.*fewer draws"),
        (hetero.Parametric(nodes=10**10), MODEL.utility, "GB of memory.*fewer nodes"),
        (hetero.Logit(), "size + I(" + "(" * 500 + "price" + ")" * 500 + ")", "nests 501 levels.*limit is 30"),
        (hetero.Logit(), "size" + " + price" * 5000, "5,000 operators"),
        (hetero.Logit(), "size + (price + size + tuna + a + b) ** 30", "multiplies out to 9.31e\\+20 terms"),
        (hetero.Logit(), "size + C(price):C(size):C(market)", "makes 54,060 columns"),
    ],
)
def test_work_past_the_limits_is_refused_with_its_size(estimator, utility, message):
    with pytest.raises(hetero.ModelError, match=message):
        estimator.fit(hetero.Model(utility, "size"), panel())


def test_a_formula_at_the_limits_is_read():
    model = hetero.Model("I(" + "(" * 29 + "price" + ")" * 29 + ")" + " + size" * 400)
    assert len(hetero.Logit().fit(model, panel()).coefficients) == 2
