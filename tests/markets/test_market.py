"""Markets with stated tastes: against PyBLP, closed forms, and profits differenced by brute force."""

import numpy as np
import pandas as pd
import pyblp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hetero
from tests import helpers
from tests.helpers import NEGATIVE_COSTS, expecting

LABELS = list("abcdef")


def tables(seed=0, types=7):
    rng = np.random.default_rng(seed)
    products = pd.DataFrame(
        {
            "price": rng.uniform(2.5, 4, 6),
            "size": rng.uniform(1, 2, 6),
            "xi": rng.normal(2, 0.4, 6),
            "firm": list("AAABBC"),
        },
        LABELS,
    )
    tastes = pd.DataFrame({"price": -rng.uniform(1, 2.2, types), "size": rng.normal(1, 0.5, types)})
    return products, tastes, rng.dirichlet(np.ones(types))


def asymmetric_ownership(firms):
    ownership = (firms[:, None] == firms).astype(float)
    ownership[np.ix_(firms == "A", firms == "C")] = 0.3
    ownership[np.ix_(firms == "C", firms == "B")] = 0.1
    return ownership


def pyblp_results(products, tastes, weights, terms):
    """The tastes are PyBLP's nodes, with unit spreads and means of zero."""
    pyblp.options.verbose = False
    formula = "0 + " + " + ".join(terms).replace("price", "prices")
    simulation = pyblp.Simulation(
        (pyblp.Formulation("0 + prices"), pyblp.Formulation(formula)),
        products.assign(market_ids=0, firm_ids=products["firm"]).rename(columns={"price": "prices"}),
        beta=[0.0],
        sigma=np.eye(len(terms)),
        xi=products["xi"],
        agent_data=tastes[terms]
        .set_axis([f"nodes{k}" for k in range(len(terms))], axis=1)
        .assign(market_ids=0, weights=weights),
    )
    return simulation.replace_endogenous(
        costs=np.zeros(6), prices=products["price"], iteration=pyblp.Iteration("return")
    )


@pytest.mark.parametrize("asymmetric", [False, True])
@pytest.mark.parametrize("extra", [None, "log(price)", "price:size"])
def test_it_equals_pyblp(asymmetric, extra):
    products, tastes, weights = tables()
    tastes = tastes if extra is None else tastes.assign(**{extra: -0.1 * tastes["size"].abs()})
    firms = products["firm"].to_numpy(dtype=str)
    ownership = asymmetric_ownership(firms) if asymmetric else (firms[:, None] == firms).astype(float)
    market = hetero.Market(products, tastes, weights, ownership=ownership if asymmetric else None)
    peer = pyblp_results(products, tastes, weights, list(tastes))
    close = {"rtol": 1e-7, "atol": 1e-10}

    assert_allclose(market.shares, peer.compute_shares().ravel(), **close)
    assert_allclose(market.elasticities(), peer.compute_elasticities(), **close)
    assert_allclose(market.elasticities("size"), peer.compute_elasticities("size"), **close)
    if extra is None:
        assert_allclose(market.diversion(), peer.compute_diversion_ratios(), **close)
    else:  # PyBLP's ratios take the Jacobian to be symmetric, which it then is not
        jacobian, others = peer.compute_demand_jacobians(), ~np.eye(6, dtype=bool)
        assert_allclose(market.diversion().to_numpy()[others], (-jacobian / np.diag(jacobian)).T[others], **close)
    assert_allclose(market.diversion(second_choice=True), peer.compute_long_run_diversion_ratios(), **close)
    costs = peer.compute_costs(ownership=ownership)
    assert_allclose(market.costs(), costs.ravel(), **close)
    assert market.hhi() == pytest.approx(peer.compute_hhi().item())

    joining = np.isin(firms, ["A", "B"])
    ownership[np.ix_(joining, joining)] = 1.0
    ownership[joining, -1] = 0.3 * asymmetric  # the merged firm has A's stake in C
    lower = costs * np.where(joining, 0.95, 1.0)[:, None]
    prices = peer.compute_prices(ownership=ownership, costs=lower, iteration=pyblp.Iteration("simple", {"atol": 1e-13}))
    with expecting("Surplus in money is undefined"):
        outcome = market.merge(["A", "B"], savings=0.05)
    shares = peer.compute_shares(prices)
    assert_allclose(outcome.prices, prices.ravel(), **close)
    assert_allclose(outcome.shares, shares.ravel(), **close)
    profits = peer.compute_profits(prices, shares, lower).sum(), peer.compute_profits(costs=costs).sum()
    assert outcome.profit_change == pytest.approx(profits[0] - profits[1], rel=1e-7)
    assert outcome.profit_change_percent == pytest.approx(100 * (profits[0] / profits[1] - 1), rel=1e-7)
    if extra is None:
        before, after = peer.compute_consumer_surpluses().item(), peer.compute_consumer_surpluses(prices).item()
        assert market.surplus() == pytest.approx(before, rel=1e-7)
        assert outcome.surplus_change == pytest.approx(after - before, rel=1e-7)
        assert outcome.surplus_change_percent == pytest.approx(100 * (after / before - 1), rel=1e-7)
    else:
        assert np.isnan(outcome.surplus_change)
        assert "not linear in price" in str(outcome.warnings[0])


def test_the_plain_logits_closed_forms():
    products, tastes, _ = tables(types=1)
    market, alpha, prices = hetero.Market(products, tastes), -tastes.loc[0, "price"], products["price"]
    shares = market.shares
    outside, firm_shares = 1 - shares.sum(), shares.groupby(products["firm"]).transform("sum")
    assert_allclose(market.elasticities(), alpha * (prices * shares).to_numpy() - np.diag(alpha * prices))
    for second_choice in (False, True):
        expected = np.where(np.eye(6), outside, shares.to_numpy()) / (1 - shares.to_numpy()[:, None])
        assert_allclose(market.diversion(second_choice=second_choice), expected)
    assert_allclose(market.markups(), 1 / alpha / (1 - firm_shares))
    assert market.surplus() == pytest.approx(-np.log(outside) / alpha)
    assert_allclose(market.willingness_to_pay("size"), tastes.loc[0, "size"] / alpha)
    pressure = market.upward_pricing_pressure(["B", "C"], savings=0.1)
    diverted = shares["f"] / (1 - shares["d"]) * market.markups()["f"]
    assert list(pressure.index) == ["d", "e", "f"]
    assert_allclose(pressure.loc["d"], [diverted - 0.1 * market.costs()["d"], diverted / prices["d"]])
    assert market.hhi(["B", "C"]) - market.hhi() == pytest.approx(
        2e4 * firm_shares["d"] * shares["f"] / shares.sum() ** 2
    )


def assert_nobody_gains_from_another_price(
    outcome, products, tastes, weights, kept=1.0, unit_tax=0.0, free=slice(None)
):
    after = outcome.products.dropna(subset="price_after")
    offers, firms = products.reindex(after.index), after["firm_after"].to_numpy()

    def profits(prices):
        odds = np.exp(
            np.outer(prices, tastes["price"]) + np.outer(offers["size"], tastes["size"]) + offers[["xi"]].to_numpy()
        )
        shares = odds / (1 + odds.sum(axis=0)) @ weights
        return (firms[:, None] == firms) @ ((kept * prices - unit_tax - after["cost_after"].to_numpy()) * shares)

    assert_allclose(np.diag(helpers.central_differences(profits, outcome.prices.to_numpy()))[free], 0, atol=1e-9)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
@expecting(NEGATIVE_COSTS, "Most of the surplus")
def test_first_order_conditions_hold_after_every_change(seed):
    products, tastes, weights = tables(seed)
    market = hetero.Market(products, tastes, weights)
    offers = pd.concat([products, pd.DataFrame({"size": 1.7, "xi": 1.5}, ["new"])])

    def check(change, **taxes):
        outcome = change()
        assert_nobody_gains_from_another_price(outcome, offers, tastes, weights, **taxes)
        return outcome

    check(lambda: market.merge(["A", "B", "C"], savings=0.1))
    check(lambda: market.divest("a", to="C").remove(["d"]))
    check(lambda: market.add_product("new", {"size": 1.7}, firm="B", cost_like=["a", "f"], xi=1.5).merge(["B", "C"]))
    taxed = np.isin(LABELS, ["a", "d"])
    check(
        lambda: market.tax(0.2, products=["a", "d"], ad_valorem=True).tax(0.1, per="size"),
        kept=np.where(taxed, 1 / 1.2, 1),
        unit_tax=0.1 * products["size"].to_numpy(),
    )
    held = check(lambda: market.change_prices({"a": 10}, percent=True).merge(["A", "C"]), free=slice(1, None))
    assert held.prices["a"] == pytest.approx(1.1 * products.loc["a", "price"])


def test_no_change_and_changes_that_are_undone():
    products, tastes, weights = tables()
    market = hetero.Market(products, tastes, weights)
    for outcome in (
        market.merge("A"),
        market.tax(0),
        market.change_prices(0, respond=True),
        market.merge(["A", "B"]).divest(["d", "e"]),
        market.divest("a", to="D").merge(["A", "D"]),
        market.add_product("new", like="c").remove("new"),
        market.tax({"a": 0.3}).tax({"a": -0.3}),
        hetero.Market(products, tastes, weights, costs=market.costs()[::-1]).merge("C"),
    ):
        assert_allclose(outcome.prices, products["price"], rtol=1e-10)
        assert_allclose(outcome.table()["change"], 0, atol=1e-10)


def test_taxes_are_accounted_for():
    products, tastes, weights = tables()
    market = hetero.Market(products, tastes, weights)
    outcome = market.tax(0.25, products=["a", "b"], ad_valorem=True)
    paid = outcome.prices[["a", "b"]] * 0.25 / 1.25
    assert outcome.tax_revenue == pytest.approx(paid @ outcome.shares[["a", "b"]])
    assert_allclose(outcome.pass_through, (outcome.prices - products["price"])[["a", "b"]] / paid)
    table = outcome.table()["change"]
    assert table["total welfare"] == pytest.approx(outcome.surplus_change + outcome.profit_change + outcome.tax_revenue)
    assert table[["profit: A", "profit: B", "profit: C"]].sum() == pytest.approx(outcome.profit_change)
    # A tax per unit is a rise in marginal cost, but for who gets the money.
    with expecting("At the given costs"):
        dearer = hetero.Market(products, tastes, weights, costs=market.costs() + 0.3).merge("A")
    assert_allclose(market.tax(0.3).prices, dearer.prices)
    assert "equilibrium prices differ from the observed ones" in str(dearer.warnings[0])


def test_a_plain_price_change_leaves_other_prices_and_splits_by_type():
    products, tastes, weights = tables()
    outcome = hetero.Market(products, tastes, weights).change_prices(0.5, products="a")
    dearer = products.assign(price=products["price"] + 0.5 * (products.index == "a"))
    assert_allclose(outcome.market.elasticities(), hetero.Market(dearer, tastes, weights).elasticities())
    changes = [
        hetero.Market(dearer, tastes.loc[[m]]).surplus() - hetero.Market(products, tastes.loc[[m]]).surplus()
        for m in range(7)
    ]
    assert_allclose(outcome.consumers["surplus_change"], changes)
    by_group = outcome.table(by=pd.Series(list("xxxyyyy"), name="kind"))["change"]
    assert by_group["consumer surplus: kind y"] == pytest.approx(np.average(changes[3:], weights=weights[3:]))


@pytest.mark.parametrize(
    "term",
    [
        "I(price / size)",
        "I(-price ** 1.5)",
        "sqrt(price):C(firm)[A]",
        "maximum(price, 3.1)",
        "I(exp(-price) * (firm == 'B'))",
        "I(2 ** price - abs(price - 3))",
    ],
)
def test_price_may_enter_through_any_formula(term):
    products, tastes, weights = tables()
    tastes[term] = -0.05

    def log_shares(log_prices):
        return np.log(hetero.Market(products.assign(price=np.exp(log_prices)), tastes, weights).shares.to_numpy())

    differenced = helpers.central_differences(log_shares, np.log(products["price"].to_numpy()))
    assert_allclose(hetero.Market(products, tastes, weights).elasticities(), differenced, atol=1e-7)
    assert (
        np.abs(
            log_shares(np.log(products["price"]))
            - np.log(hetero.Market(products, tastes.drop(columns=term), weights).shares)
        ).max()
        > 1e-4
    )


def test_consumers_whom_price_does_not_deter_are_counted():
    products, tastes, _ = tables(types=3)
    tastes.loc[2] = [0.01, -6]
    market = hetero.Market(products, tastes, [0.5, 0.48, 0.02])
    with pytest.raises(
        hetero.ModelError, match="2.00% of the consumers have a price coefficient of zero or more.*bounds="
    ):
        market.surplus()
    with pytest.raises(hetero.ModelError, match="2.00% of the consumers"):
        market.willingness_to_pay("size")
    with pytest.warns(hetero.IdentificationWarning, match="Surplus is undefined"):
        outcome = market.merge(["A", "B"])
    assert np.isnan(outcome.surplus_change)
    assert outcome.profit_change > 0
    assert "Warning: Surplus is undefined" in repr(outcome)

    tastes.loc[2] = [0.01, 0]
    with pytest.raises(hetero.ModelError, match="price of product '[abc]'.* runs off.*does not deter 2.00%"):
        hetero.Market(products, tastes, [0.5, 0.48, 0.02]).merge(["A", "B", "C"])
    with pytest.raises(hetero.ModelError, match="Demand does not fall with the price of product 'a'"):
        hetero.Market(products, tastes.abs()).costs()


def test_doubtful_costs_and_surplus_are_named():
    products, tastes, weights = tables()
    with pytest.warns(hetero.IdentificationWarning, match="marginal cost is negative for product 'b':"):
        hetero.Market(products.assign(price=[3, 0.2, 3, 3, 3, 3]).assign(firm=LABELS), tastes, weights).costs()
    two = pd.DataFrame({"price": [-3.0, -0.3], "size": [2.0, -1.0]})
    with pytest.warns(hetero.IdentificationWarning, match="of the surplus belongs to the 20.00% of consumers"):
        hetero.Market(products, two, [0.8, 0.2]).surplus()
    with pytest.warns(hetero.IdentificationWarning, match="observed prices of product 'a' .* do not maximise"):
        hetero.Market(products.iloc[:1].assign(price=3.0, size=1.0, xi=4.0), two, [0.9, 0.1]).costs()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda market: market.merge(["A", "Z"]), "no firm 'Z'. Choose from 'A', 'B', 'C'"),
        (lambda market: market.merge(["A", "B"], savings=10), "between 0 and 1"),
        (lambda market: market.merge(["A", "B"], name="C"), "does not take part"),
        (lambda market: market.divest(["a", "ab"]), "no product 'ab'"),
        (lambda market: market.remove("a").remove("a"), "no product 'a'"),
        (lambda market: market.remove(LABELS), "remove every product"),
        (lambda market: market.tax({"z": 1}), "no product 'z'"),
        (lambda market: market.tax("a"), "amounts must be a finite number"),
        (lambda market: market.tax(1, per="litres"), "not a column"),
        (lambda market: market.tax(-1, ad_valorem=True), "above -1"),
        (lambda market: market.add_product("a", like="b"), "already"),
        (lambda market: market.add_product("g", {"size": 1}), "needs one marginal cost"),
        (lambda market: market.add_product("g", cost=1), "needs a value for 'size'"),
        (lambda market: market.add_product("g", {"sise": 1}, like="a"), "Did you mean 'size'"),
        (lambda market: market.add_product("g", {"xi": 1}, like="a"), "as the option xi="),
        (lambda market: market.add_product("g", like=["a"]), "single id"),
        (lambda market: market.add_product("g", 1, like="a"), "attributes must map"),
        (lambda market: market.merge([]), "list of firms is empty"),
        (lambda market: market.tax(1, ad_valorem="false"), "True or False"),
        (lambda market: market.change_prices(-150, percent=True), "is negative"),
        (lambda market: market.elasticities("colour"), "does not depend on 'colour'"),
    ],
)
def test_bad_questions_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        change(hetero.Market(*tables()))


def test_bad_tables_are_named():
    products, tastes, weights = tables()
    no_firm = hetero.Market(products.assign(firm=["A", None, "A", "B", "B", "C"]), tastes, weights)
    assert no_firm.elasticities().shape == (6, 6)
    for build, message in [
        (no_firm.costs, "No firm is given for product 'b'"),
        (lambda: hetero.Market(products, tastes.rename(columns={"size": "sise"})), "Did you mean 'size'"),
        (lambda: hetero.Market(products, tastes.assign(firm=1.0)), "tastes has a column 'firm'"),
        (lambda: hetero.Market(products, tastes[["size"]]), "no column for 'price'"),
        (lambda: hetero.Market(products, tastes, weights[1:]), "each of the 7 rows"),
        (lambda: hetero.Market(products, tastes, ownership=np.eye(5)), "6 by 6"),
        (lambda: hetero.Market(products, tastes, costs={"a": 1.0}), "nothing for product 'b'"),
        (lambda: hetero.Market(pd.concat([products] * 2), tastes), "more than once"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()


def test_a_second_peak_of_profit_is_reported():
    """The price of 1.5 is a local optimum for the many, but selling dearly to the few pays more."""
    products = pd.DataFrame({"price": [1.5], "firm": "A", "xi": 0.0}, ["a"])
    tastes = pd.DataFrame({"Intercept": [6.0, 6.0], "price": [-4.0, -0.4]})
    with pytest.warns(hetero.IdentificationWarning, match="do not maximise"):
        cost = hetero.Market(products, tastes, [0.95, 0.05]).costs().item()
    prices = np.array([1.45, 1.5, 1.55, 12])
    profits = (prices - cost) * ([0.95, 0.05] @ (1 / (1 + np.exp(-6 - np.outer(tastes["price"], prices)))))
    assert max(profits[0], profits[2]) < profits[1] < profits[3]


def test_the_order_of_changes_does_not_matter_where_the_end_is_the_same():
    products, tastes, weights = tables()
    stakes = asymmetric_ownership(products["firm"].to_numpy(dtype=str))
    stakes[-1, :-1] = 0
    market, entry = hetero.Market(products, tastes, weights, ownership=stakes), {"cost": 2.5, "xi": 2}
    for one, other in [
        (market.merge(["A", "B"]), market.divest(["d", "e"], to="A")),
        (market.divest("a", to="A"), market.tax(0.2, ad_valorem=True).tax(-0.2, ad_valorem=True)),
        (
            market.tax(0.2, per="size").add_product("g", {"size": 3}, **entry),
            market.add_product("g", {"size": 3}, **entry).tax(0.2, per="size"),
        ),
        (
            market.tax(0.2, per="size").add_product("g", {"size": 3}, like="a"),
            market.add_product("g", {"size": 3}, like="a").tax(0.2, per="size"),
        ),
        (market.merge(["A", "B"]).remove("a"), market.remove("a").merge(["A", "B"])),
        (
            market.add_product("g", like="d"),
            hetero.Market(products.drop(columns="firm"), tastes, weights, ownership=stakes).add_product("g", like="d"),
        ),
    ]:
        assert_allclose(one.prices, other.prices)
    for outcome in (market.merge(["A", "B"]).remove("a"), market.remove("a").merge(["A", "B"])):
        assert outcome.table().loc["profit: A+B", "before"] == pytest.approx(
            (market.markups() * market.shares)[:5].sum()
        )
    merged = market.merge(["A", "B"])
    assert_allclose(merged.tax(0.01).pass_through, merged.market.tax(0.01).pass_through)


def test_an_outcomes_market_keeps_its_doubts():
    products, tastes, weights = tables()
    market = hetero.Market(products, tastes, weights)
    with pytest.warns(hetero.DataWarning, match="have not responded to the earlier price change"):
        market.change_prices(1, products="b").market.merge(["A", "B"])
    with pytest.warns(hetero.DataWarning, match="holds every price"):
        market.change_prices(5, percent=True).merge(["A", "B"])
    with pytest.warns(hetero.DataWarning, match=r"No product has the level 'C\(firm\)\[D\]'"):
        spelt = hetero.Market(products, tastes.assign(**{"C(firm)[T.B]": 1.0, "C(firm)[D]": 1.0}), weights)
    assert spelt.shares["d"] > 1.5 * market.shares["d"]
