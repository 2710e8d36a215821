"""The answers of panel fits with nests and a scale."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import hetero
from experiments.nested_markets import nested_markets
from hetero.cli.main import app
from hetero.markets.demand import Choices
from tests import helpers
from tests.helpers import NEGATIVE_COSTS, expecting, rebuilt
from tests.likelihood.rule_by_hand import log_probabilities, simulated_panel

MODEL = hetero.Model("1 + price + size", "size", price="price", nests="1", scale="C(group) + late")
BY_PAIR = replace(MODEL, nests="C(pair)", fixed={"rho: small": 0.3})
SHELF = pd.DataFrame(
    {"price": [1.5, 1.9, 1.2], "size": [0.5, 1.0, -1.0], "pair": ["large", "large", "small"]}, [*"XYZ"]
)
BAYES = hetero.HierarchicalBayes(components=1, progress=False)
OF_THE_FIT = (helpers.COARSE_GRID, helpers.RIGID_GRID, helpers.FEW_POINTS, "'rho.*' is")


@cache
def panel():
    whole = simulated_panel(consumers=80, markets=16, scale=1.5)
    return rebuilt(whole, whole.products.assign(late=3.0 * (whole.products["market"] % 2)))


@cache
def fitted(estimator, model=MODEL):
    with expecting(*OF_THE_FIT):
        return estimator.fit(model, panel())


def demand(fit, data, product=None, step=0.0):
    """By product, from `predict`, when one product's prices grow by a share."""
    products = data.products
    prices = products["price"] * (1 + step * (products["product"] == product))
    predicted = fit.predict(rebuilt(data, products.assign(price=prices)))
    return predicted.groupby("product")["probability"].sum()[[*"ABCD"]]


def assert_follows_predictions(fit, tolerance):
    predicted = fit.predict(panel()).query("market == 3").groupby("product")["probability"].mean()
    assert_allclose(fit.market(3).shares, predicted[[*"ABCD"]], rtol=tolerance)
    slopes = (demand(fit, panel(), "B", 1e-5) - demand(fit, panel(), "B", -1e-5)) / 2e-5
    assert_allclose(fit.elasticities()["B"], slopes / demand(fit, panel()), rtol=tolerance)


@pytest.mark.parametrize("model", [MODEL, BY_PAIR], ids=["one nest", "by pair"])
def test_shares_and_elasticities_follow_predictions(model):
    assert_follows_predictions(fitted(hetero.HeckmanSinger(types=2, starts=1), model), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [*helpers.small_estimators(), BAYES],
    ids=helpers.by_name,
)
def test_every_estimator_gives_every_answer(estimator, tmp_path):
    fitted(estimator).save(tmp_path / "fit.zip")
    fit = hetero.load(tmp_path / "fit.zip")
    assert_follows_predictions(fit, 0.02 if estimator.name in ("parametric", "npmle", "hb") else 1e-7)
    with expecting(NEGATIVE_COSTS):
        table = fit.markets([2, 3]).merge(["A", "B"]).table()
    assert 0 < table.loc["consumer surplus", "change_std_error"] < -table.loc["consumer surplus", "change"]
    assert (fit.diversion(intervals=True)["std_error"].between(1e-4, 0.2)).all()
    assert (fit.shares(SHELF, intervals=True)["std_error"].between(1e-4, 0.2)).all()
    assert fit.willingness_to_pay().index.tolist() == ["Intercept", "size"]
    assert fit.willingness_to_pay("distribution").index.tolist() == ["Intercept", "size"]
    assert fit.willingness_to_pay("consumers").columns.tolist() == ["Intercept", "size"]


def estimates_of(fit):
    return pd.concat([fit.coefficients["estimate"], fit.parameters["estimate"]])


def scaled_tastes(estimates, late):
    """A row for each of the two groups."""
    of_group = estimates["log scale: C(group)[1]"]
    scales = np.exp(late * estimates["log scale: late"] + np.array([0, of_group]))
    tastes = estimates[["Intercept", "price", "size"]]
    return pd.DataFrame(np.outer(scales, tastes), columns=tastes.index)


def market_by_hand(estimates):
    products = panel().products.query("market == 3").set_index("product")
    rho = {"small": 0.3, "large": estimates["rho: large"]}
    return hetero.Market(products, scaled_tastes(estimates, 3.0), nests="pair", rho=rho)


@expecting(NEGATIVE_COSTS)
def changed(market):
    entered = market.add_product("E", {"pair": "large", "size": 0.0}, like="A", firm="E")
    return entered.merge(["C", "D"]).remove("B").tax(0.2, products="A")


def test_a_market_equals_one_stated_by_hand():
    fit = fitted(hetero.Logit(), BY_PAIR)
    ours, by_hand = fit.market(3), market_by_hand(estimates_of(fit))
    assert ours.surplus() == pytest.approx(by_hand.surplus())
    assert_allclose(ours.elasticities("size"), by_hand.elasticities("size"))
    assert_allclose(ours.diversion(second_choice=True), by_hand.diversion(second_choice=True))
    assert_allclose(ours.willingness_to_pay("size"), fit.willingness_to_pay().loc["size", "estimate"])
    assert_allclose(changed(ours).prices, changed(by_hand).prices)
    assert_allclose(changed(ours).table()["change"], changed(by_hand).table()["change"], atol=1e-10)


@pytest.mark.parametrize("late", [None, 3.0])
def test_new_products_have_the_stated_scale_or_else_the_reference(late):
    fit = fitted(hetero.Logit(), BY_PAIR)
    estimates = estimates_of(fit)
    utilities = SHELF.assign(Intercept=1.0)[["Intercept", "price", "size"]] @ scaled_tastes(estimates, late or 0).T
    rho = {"small": 0.3, "large": estimates["rho: large"]}
    logs = log_probabilities(np.vstack([utilities, [0, 0]]), [*SHELF["pair"], "outside"], rho)
    shares = fit.shares(SHELF if late is None else SHELF.assign(late=late), by="group")
    assert_allclose(shares.iloc[:, 1:], np.exp(logs))


def answers(fit, intervals):
    """Estimates, or else their standard errors."""
    with expecting(NEGATIVE_COSTS):
        merger = fit.markets([2, 3]).merge(["A", "B"]).table(intervals=intervals).loc[["consumer surplus", "profit"]]
    if intervals:
        tables = [fit.shares(SHELF, intervals=True), fit.elasticities(intervals=True)]
        return np.concatenate([merger["change_std_error"], *(table["std_error"] for table in tables)])
    return np.concatenate([merger["change"], fit.shares(SHELF), fit.elasticities().to_numpy().ravel()])


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [hetero.Logit(), hetero.HeckmanSinger(types=2, starts=1)], ids=helpers.by_name)
def test_standard_errors_equal_the_influences_of_refitting_with_other_weights(estimator):
    data = simulated_panel(consumers=24, markets=40, scale=1.5)
    data = rebuilt(data, data.products.assign(late=3.0 * (data.products["market"] % 2)))
    fit = estimator.fit(MODEL, data)
    influences = []
    for step in 0.02 * np.eye(24):
        weighted = estimator.fit(MODEL, rebuilt(data, consumers=data.consumers.assign(weight=1 + step)))
        influences.append((answers(weighted, False) - answers(fit, False)) / 0.02)
    assert_allclose(answers(fit, True), np.linalg.norm(influences, axis=0) * np.sqrt(24 / 23), rtol=0.03)


@pytest.mark.slow
def test_a_posteriors_intervals_equal_those_of_markets_solved_draw_by_draw():
    fit = fitted(BAYES)
    products = panel().products.query("market == 3").set_index("product").assign(nest=1)
    draws = fit._tastes.sampled(slice(None), slice(None, None, 4)).T / fit._tastes.encoding.scale[:, None]
    rng = np.random.default_rng(0)

    def by_hand(draw):
        *tastes, rho, for_late, of_consumer = draw
        scaled = pd.DataFrame((tastes * np.exp(3 * for_late + of_consumer)).T, columns=["Intercept", "price", "size"])
        market = hetero.Market(products, scaled, rng.exponential(size=len(scaled)), nests="nest", rho=rho[0])
        return market.merge(["A", "B"]).surplus_change

    with expecting(NEGATIVE_COSTS):
        spread = np.std([by_hand(draw) for draw in draws])
        table = fit.market(3).merge(["A", "B"]).table()
    assert table.loc["consumer surplus", "change_std_error"] == pytest.approx(spread, rel=0.12)


def test_agents_from_several_draws_each_have_their_own_rho():
    economy = fitted(hetero.Logit(), BY_PAIR).market(3, costs=0.5)._observed
    draws = [economy.demand.tastes * factor for factor in (1.0, 1.2)]

    def conditions(tastes):
        demand = replace(economy.demand, tastes=tastes, weights=np.ones(len(tastes)))
        return economy.conditions(Choices(demand, economy.prices))

    assert_allclose(conditions(np.vstack(draws)), np.hstack([conditions(tastes) for tastes in draws]))


def test_a_rho_of_zero_gives_the_logits_answers():
    plain = replace(MODEL, nests=None, scale=None)
    nested = replace(plain, nests="pair", fixed={"rho": 0.0})
    for intervals in (False, True):
        found, expected = (answers(fitted(hetero.Logit(), model), intervals) for model in (nested, plain))
        assert_allclose(found, expected, rtol=1e-4)


def test_what_the_rule_cannot_answer_is_refused_or_doubted():
    fit = fitted(hetero.Logit(), replace(MODEL, nests="I(size > 0)"))
    for ask in (fit.elasticities, fit.diversion, fit.market(3).elasticities):
        for column in ("size", "late"):
            with pytest.raises(hetero.ModelError, match=f"nests or scale read '{column}'"):
                ask(column)
    with pytest.raises(hetero.DataError, match="differs among"):
        fit.shares(SHELF.assign(late=[0, 3, 3]))
    with pytest.raises(hetero.DataError, match="'pair'"):
        fitted(hetero.Logit(), BY_PAIR).shares(SHELF.drop(columns="pair"))
    lone = fitted(hetero.Logit(), replace(MODEL, nests="C(I(product == 'A'))", scale="I(late + 1)"))
    assert_follows_predictions(lone, 1e-7)
    with pytest.raises(hetero.DataError, match="is 1' never had two products"):
        lone.market(3).add_product("E", like="A", respond=False)
    (mean,) = lone._tastes.encoding.rule.occasion_scale.centre
    assert_allclose(lone.shares(SHELF), lone.shares(SHELF.assign(late=mean - 1)))


def long_table():
    table = helpers.long_table(
        panel().products.astype({"market": str}), panel().choices.astype({"market": str}), panel().consumers
    )
    return table.drop(columns="weight", errors="ignore")


def test_in_a_long_table_customers_bring_their_columns_and_their_scale():
    data = hetero.Panel.from_long(long_table(), outside=True, **helpers.LONG)
    fit = hetero.Logit().fit(replace(MODEL, utility="1 + price + size + size:group", random=None), data)
    predicted = fit.predict(data)
    in_week_3 = predicted[[market[1] == "3-0" for market in predicted["market"]]]
    assert_allclose(fit.market((0, "3-0")).shares, in_week_3.groupby("product")["probability"].mean()[[*"ABCD"]])
    joined = hetero.Logit().fit(replace(MODEL, scale="group:late"), data)
    with pytest.raises(hetero.ModelError, match="joins the consumers' column 'group'"):
        joined.market((0, "3-0"))


def test_the_commands_keep_labels_of_nests_and_scale_that_look_like_numbers(tmp_path):
    table = long_table().replace({"pair": {"small": "01", "large": "x"}})
    table["source"] = np.where(table["late"] > 0, "02", "y")
    model = replace(MODEL, nests="C(pair)", scale="C(source)", fixed={"rho: 01": 0.3, "rho: x": 0.5})
    fit = hetero.Logit().fit(model, hetero.Panel.from_long(table, outside=True, **helpers.LONG))
    fit.save(tmp_path / "fit.zip")
    new = table.query("consumer == 0 and market == '3-0' and pair == '01'")
    new.to_csv(tmp_path / "new.csv", index=False)
    saved = ["--fit", str(tmp_path / "fit.zip")]
    layout = ["--occasion", "market", "--product", "product", "--outside", "--write", str(tmp_path / "found.csv")]
    assert CliRunner().invoke(app, ["predict", str(tmp_path / "new.csv"), *saved, *layout]).exit_code == 0
    assert_allclose(pd.read_csv(tmp_path / "found.csv")["probability"], fit.shares(new), rtol=1e-5)
    with expecting(NEGATIVE_COSTS):
        result = CliRunner().invoke(app, ["counterfactual", *saved, "--merge", "A,B"])
    assert result.exit_code == 0
    assert "merge A, B" in result.output


INSTRUMENTED = hetero.Model("1 + price + size", price="price", instruments="cost + rivals + rival_costs", nests="nest")


@expecting(NEGATIVE_COSTS)
def test_with_instruments_a_merger_and_its_errors_are_those_of_blp():
    data = nested_markets(2, consumers=40, markets=40, products=6, occasions=3)
    fits = (
        hetero.Logit().fit(INSTRUMENTED, data),
        hetero.BLP(steps=1).fit(INSTRUMENTED, hetero.Aggregate.from_panel(data)),
    )
    ours, theirs = (fit.markets([2, 3]).merge([0, 1]).table().loc[["consumer surplus", "profit"]] for fit in fits)
    assert_allclose(ours["change"], theirs["change"], rtol=1e-4)
    assert_allclose(ours["change_std_error"], theirs["change_std_error"], rtol=0.03)
    assert_allclose(*(fit.elasticities(intervals=True)[["estimate", "std_error"]] for fit in fits), rtol=0.03)
    shelf = data.products.query("market == 2").drop(columns="xi")
    assert_allclose(*(fit.shares(shelf) for fit in fits), rtol=1e-4)


@pytest.mark.slow
def test_with_instruments_finer_agents_reproduce_the_shares_under_the_nests():
    data = nested_markets(2, consumers=40, markets=25, products=6, occasions=3)
    fit = hetero.Parametric(nodes=80).fit(replace(INSTRUMENTED, random="size"), data)
    first = fit.market(3)._baseline.at_level(0)
    for baseline in (first, first.at_level(1)):
        assert_allclose(baseline.markets[0].observed.choices.shares, data.products.query("market == 3")["share"])
    assert_allclose(*(own.markets[0].observed.demand.xi for own in (first, first.at_level(1))), atol=0.02)
