"""Answers on a continuum of tastes are within 1% or a quarter of a standard error of the exact value, or they warn."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from scipy.stats import norm, qmc

import hetero
from hetero.markets.accuracy import SHARES, Figures, settle
from tests import helpers
from tests.helpers import OVERIDENTIFIED, expecting

TERMS = ["Intercept", "price", "x1", "x2", "x3"]
MODEL = hetero.Model("1 + price + x1 + x2 + x3", random="price + x1 + x2 + x3", price="price")
LOGNORMAL = {"price": "-lognormal"}


def simulated(consumers, tasks=5, spread=0.8, never_buy=0.0):
    """A panel, its (consumers, tasks, 3, terms) attributes, and the positions chosen."""
    rng = np.random.default_rng(0)
    tastes = rng.normal([2, 0, 1, 0.5, -0.5], [0, spread, 0.5, 0.5, 0.5], (consumers, 5))
    tastes[:, 1] = -np.exp(tastes[:, 1])
    tastes[: int(never_buy * consumers), 0] = -100
    x = rng.normal(size=(consumers, tasks, 3, 5))
    x[..., 0], x[..., 1] = 1, rng.uniform(1, 4, x.shape[:3])
    utilities = np.pad(np.einsum("ntjk,nk->ntj", x, tastes), ((0, 0), (0, 0), (0, 1)))
    chosen = (utilities + rng.gumbel(size=utilities.shape)).argmax(axis=2)
    row = np.arange(consumers * tasks * 3)
    table = pd.DataFrame(x.reshape(-1, 5), columns=TERMS).assign(id=row // (3 * tasks), t=row // 3, alt=row % 3)
    table["y"] = np.eye(4)[chosen][..., :3].ravel()
    panel = hetero.Panel.from_long(table, consumer="id", occasion="t", product="alt", choice="y", outside=True)
    return panel, x, chosen


def exact_posteriors(fit, x, chosen):
    """(points, terms) tastes of a fit with a lognormal price coefficient, and (consumers, points) weights."""
    z = norm.ppf(qmc.Sobol(5, rng=np.random.default_rng(1)).random(4096))
    table, estimates = fit.coefficients.loc[TERMS], fit.parameters["estimate"]
    tastes = table["estimate"].to_numpy() + table["spread"].to_numpy() * z
    tastes[:, 1] = -np.exp(estimates["price: mean of log"] + estimates["price: spread of log"] * z[:, 1])
    logs = np.zeros((len(x), len(z)))
    for task in range(x.shape[1]):
        odds = np.exp(np.pad(x[:, task] @ tastes.T, ((0, 0), (0, 1), (0, 0))))
        logs += np.log(odds[np.arange(len(x)), chosen[:, task]] / odds.sum(axis=1) + 1e-300)
    return tastes, softmax(logs, axis=1)


def surplus(attributes, tastes):
    return logsumexp(np.pad(attributes @ tastes.T, ((0, 1), (0, 0))), axis=0) / -tastes[:, 1]


@pytest.mark.slow
def test_eight_draws_of_a_lognormal_price_taste_give_surplus_and_willingness_to_pay():
    panel, x, chosen = simulated(1100)
    fit = hetero.Parametric(distributions=LOGNORMAL).fit(MODEL, panel)
    tastes, posteriors = exact_posteriors(fit, x, chosen)
    weights = posteriors.mean(axis=0)
    assert len(fit.types) == 8 * 1100

    market = fit.market(0)
    assert market.surplus() == pytest.approx(weights @ surplus(x[0, 0], tastes), rel=0.01)
    row = market.remove(0, respond=False).table().loc["consumer surplus"]
    loss = surplus(x[0, 0, 1:], tastes) - surplus(x[0, 0], tastes)
    assert row["change"] == pytest.approx(weights @ loss, abs=row["change_std_error"] / 4)
    payments = tastes[:, 2] / -tastes[:, 1]
    assert market.willingness_to_pay("x1").iloc[0] == pytest.approx(weights @ payments, rel=0.01)
    # The listed types serve a market of one's own, which has no finer ones to turn to.
    stated = hetero.Market(pd.DataFrame(x[0, 0], columns=TERMS).drop(columns="Intercept"), fit.types)
    assert stated.surplus() == pytest.approx(weights @ surplus(x[0, 0], tastes), rel=0.02)

    means = posteriors @ payments
    spreads = np.sqrt(posteriors @ payments**2 - means**2)
    found = fit.willingness_to_pay("consumers")["x1"]
    assert found.mean() == pytest.approx(means.mean(), rel=0.01)
    assert np.quantile(np.abs(found - means) / spreads, 0.99) < 0.25


@pytest.mark.slow
def test_too_few_shared_points_give_way_to_finer_ones():
    panel, x, chosen = simulated(600, spread=1.2)
    model = dataclasses.replace(MODEL, random="price + x1")
    with pytest.warns(hetero.ApproximationWarning, match="Raise nodes"):
        fit = hetero.Parametric(distributions=LOGNORMAL, nodes=2).fit(model, panel)
    tastes, posteriors = exact_posteriors(fit, x, chosen)
    exact = posteriors.mean(axis=0) @ surplus(x[0, 0], tastes)
    on_the_points = fit.posterior.mean().to_numpy() @ surplus(x[0, 0], fit.types[TERMS].to_numpy())
    assert abs(on_the_points / exact - 1) > 0.02
    assert fit.market(0).surplus() == pytest.approx(exact, rel=0.01)
    quantiles = np.quantile(tastes[:, 2] / -tastes[:, 1], [0.25, 0.5, 0.75])
    assert_allclose(fit.willingness_to_pay("distribution").loc["x1", ["25%", "median", "75%"]], quantiles, rtol=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"correlated": True, "distributions": LOGNORMAL},
        {"distributions": {"price": "uniform", "size": "triangular"}},
        {"panel": False},
    ],
    ids=str,
)
@pytest.mark.slow
def test_finer_agents_have_the_distribution_of_the_shared_points(options):
    model = dataclasses.replace(helpers.MODEL, demographics={"size": "income"})
    fit = hetero.Parametric(draws=4096, **options).fit(model, helpers.market_panel(consumers=60))
    moments = []
    for population in (fit._population, fit._population.at_level(1)):
        weights = population.weights.mean(axis=0)
        moments.append([weights @ population.tastes, *np.cov(population.tastes.T, aweights=weights, ddof=0)])
    assert_allclose(moments[1], moments[0], atol=0.02)


def test_a_common_willingness_to_pay_is_everybodys():
    model = dataclasses.replace(MODEL, random="price")
    fit = hetero.Parametric(space="wtp").fit(model, simulated(200)[0])
    common = fit.willingness_to_pay().loc["x2", "estimate"]
    assert_allclose(fit.willingness_to_pay("consumers")["x2"], common, rtol=1e-6)
    assert_allclose(fit.types["x2"] / -fit.types["price"], common, rtol=1e-6)


@pytest.mark.parametrize("estimator", [hetero.NPMLE(components=1, shrinkage=16), hetero.NPMLE(points=15)], ids=repr)
def test_a_bound_that_decides_willingness_to_pay_is_named(estimator):
    panel = simulated(200, spread=1.3)[0]
    model = MODEL if estimator.points is None else dataclasses.replace(MODEL, random="price")

    def bounded_at(bound):
        return estimator.fit(dataclasses.replace(model, bounds={"price": (None, bound)}), panel)

    at_zero = bounded_at(0)
    with pytest.warns(hetero.IdentificationWarning) as found:
        table = at_zero.willingness_to_pay("distribution")
    assert "at its bound of zero, so willingness to pay has no mean" in str(found[0].message)
    assert "The bound on the price coefficient, and not the data, decides" in str(found[1].message)
    assert table["mean"].isna().all()
    assert np.isfinite(table["median"]).all()
    with pytest.raises(hetero.ModelError, match="Willingness to pay is undefined"):
        at_zero.market(0).willingness_to_pay("x1")
    with pytest.raises(hetero.ModelError, match="Surplus is undefined"):
        at_zero.market(0).surplus()
    with pytest.warns(hetero.IdentificationWarning, match="decides 'mean', .*'95%' of the willingness to pay for"):
        bounded_at(-0.2).willingness_to_pay("distribution")


def test_the_first_level_that_agrees_with_the_next_is_used_and_the_last_may_warn():
    def levels(*values, error=0.0):
        measures = [{SHARES: Figures(np.array([value]), np.array([error]))} for value in values]
        return lambda level: measures[level] if level < len(measures) else None

    assert settle(levels(1.0, 1.1, 1.101, 2.0)) == (1, {})
    assert settle(levels(1.0, 1.1, error=1.0)) == (0, {})
    level, doubts = settle(levels(1.0, 1.1, 1.3))
    assert level == 2
    assert "shares move by 9.1 times their tolerance" in str(doubts[SHARES])
    level, doubts = settle(levels(1.0, 1.1, 1.1), obstacle=lambda level: "Fit again.")
    assert level == 0
    assert str(doubts[SHARES]).endswith("Fit again.")


def test_consumers_who_never_buy_leave_other_figures_their_errors():
    panel = simulated(150, tasks=8, spread=0.0, never_buy=0.2)[0]
    model = dataclasses.replace(MODEL, random="1 + x1")
    with pytest.warns(hetero.IdentificationWarning, match="arbitrary"):
        fit = hetero.HeckmanSinger(types=2).fit(model, panel)
    buyers = hetero.Logit().fit(model, hetero.Panel(panel._tables.keep(panel._tables.records.consumer >= 30)))
    found, expected = (each.elasticities(intervals=True)["std_error"] for each in (fit, buyers))
    assert_allclose(found, expected, rtol=0.15)
    assert 0 < fit.market(0).remove(0, respond=False).table().loc["consumer surplus", "change_std_error"] < 0.1


def test_the_share_of_a_product_that_nobody_chose_has_no_finite_error():
    offers, choices, people = helpers.market_tables(tidy=True)
    panel = hetero.Panel.from_markets(offers, choices[choices["product"] != "p3"], people, outside="none")
    with pytest.warns(hetero.ConvergenceWarning):
        fit = hetero.Logit().fit(hetero.Model("price + C(product)"), panel)
        errors = fit.shares(offers[offers["market"] == "w0"], intervals=True)["std_error"]
    assert np.isinf(errors["p3"])
    assert errors.drop("p3").between(0.005, 0.1).all()


@pytest.fixture(scope="module")
def endogenous():
    return hetero.simulate("endogenous", seed=1, products=6, consumers=60, markets=15, dimensions=1).panel


@pytest.fixture(scope="module")
def blp(endogenous):
    model = hetero.Model("1 + price + size + tuna", random="tuna", price="price", instruments="cost_shifter")
    return hetero.BLP(sigma=[1.0], bounds={"sigma": (1, 1)}).fit(model, endogenous)


def test_blp_on_a_panel_gives_willingness_to_pay_by_the_posteriors(blp):
    expected = blp.tastes["tuna"] / -blp.tastes["price"]
    assert expected.std() > 0.1
    assert_allclose(blp.willingness_to_pay("consumers")["tuna"], expected, atol=1e-8)


def test_blp_on_a_panel_refuses_groups_that_only_their_choices_tell_apart(blp, endogenous):
    lovers = blp.tastes["tuna"] > blp.tastes["tuna"].median()
    outcome = blp.market(3).change_prices(0.1)
    shelf = pd.DataFrame({"price": 2.0, "size": endogenous.products["size"].mean(), "tuna": [0, 1], "xi": 0.0})
    for ask in (lambda: outcome.table(by=lovers), lambda: blp.shares(shelf, by=lovers), lambda: outcome.consumers):
        with pytest.raises(hetero.ModelError, match="know consumers by the model's demographics alone"):
            ask()
    by_chance = pd.Series(np.arange(60) % 2, lovers.index)
    assert len(outcome.table(by=by_chance)) == len(outcome.table()) + 2


def test_blp_names_a_rule_that_is_too_coarse_for_its_markets(endogenous):
    model = hetero.Model("1 + price + size + tuna", random="price", price="price", instruments="cost_shifter")

    def market(nodes):
        estimator = hetero.BLP(sigma=[1.5], bounds={"sigma": (1.5, 1.5)}, distributions="-lognormal", nodes=nodes)
        with expecting(OVERIDENTIFIED):
            return estimator.fit(model, endogenous).market(3)

    with pytest.warns(hetero.ApproximationWarning, match="Fit again with more nodes than 2"):
        market(2).willingness_to_pay("tuna")
    market(40).willingness_to_pay("tuna")  # any warning is an error
