"""In a long table, a column of utility may describe the consumer. Each customer of a market then brings their own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import logsumexp, softmax

import hetero

N, T = 120, 6
IDS = {"consumer": "id", "occasion": "t", "product": "product", "choice": "chosen", "outside": True}
SHELF = pd.DataFrame({"price": [2.0, 1.6], "own_label": [0, 1]}, ["national", "store"])


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(N), range(T), ["national", "store"]], names=["id", "t", "product"])
    table = rows.to_frame(index=False)
    table["firm"] = table["product"]
    table["own_label"] = 1 * (table["product"] == "store")
    table["price"] = rng.uniform(1.2, 2.8, len(table))
    table["rich"] = table["id"] % 2
    table["income"] = rng.uniform(4, 9, N)[table["id"]]
    table["distance"] = rng.uniform(0, 2, (N, 2))[table["id"], table["own_label"]]
    table["rain"] = rng.integers(0, 2, (N, T))[table["id"], table["t"]]
    taste = 1 - 2 * table["rich"] + rng.normal(size=N)[table["id"]]
    utilities = 4 - 2 * table["price"] + table["own_label"] * taste - table["distance"]
    best = (np.pad(utilities.to_numpy().reshape(-1, 2), ((0, 0), (0, 1))) + rng.gumbel(size=(N * T, 3))).argmax(axis=1)
    return table.assign(chosen=np.eye(3)[best][:, :2].ravel())


def fitted(table, terms, estimator=None, **options):
    model = hetero.Model(f"1 + own_label + {terms}", price="price", **options)
    return (estimator or hetero.Logit()).fit(model, hetero.Panel.from_long(table, **IDS))


@pytest.mark.parametrize("estimator", [hetero.Logit(), hetero.HeckmanSinger(types=2), hetero.Parametric()], ids=repr)
def test_both_spellings_of_an_interaction_have_the_same_welfare_by_group(table, estimator):
    in_utility = fitted(table, "price + own_label:rich", estimator, random="own_label")
    as_demographic = fitted(table, "price", estimator, random="own_label", demographics={"own_label": "rich"})
    for label in [(0, 2), (1, 2)]:  # the occasions of a poor and of a rich consumer
        found, expected = (fit.market(label).remove("store").table(by="rich") for fit in (in_utility, as_demographic))
        assert_frame_equal(found, expected, rtol=2e-3, atol=1e-5)
    assert_frame_equal(in_utility.shares(SHELF, by="rich"), as_demographic.shares(SHELF, by="rich"), rtol=1e-3)


def test_any_function_of_income_and_any_distance_is_each_consumers_own(table):
    fit = fitted(table.drop(columns="firm"), "log(income - price) + distance")
    beta = fit.coefficients["estimate"].to_numpy()
    market = fit.market((3, 1))
    people = table[table["t"] == 0]
    income, distance = (people[name].to_numpy().reshape(N, 2) for name in ("income", "distance"))

    def shares(prices, farther=0.0):
        utilities = beta[0] + beta[1] * np.array([0, 1]) + beta[2] * np.log(income - prices)
        utilities = utilities + beta[3] * distance * (1 + farther)
        return softmax(np.pad(utilities, ((0, 0), (0, 1))), axis=1).mean(axis=0)[:2]

    prices, step = market.prices.to_numpy(), np.array([1e-6, 0])
    assert_allclose(market.shares, shares(prices))
    assert_allclose(market.elasticities()["national"], (shares(prices * (1 + step)) / shares(prices) - 1) / 1e-6, 1e-4)
    by_distance = (shares(prices, step) / shares(prices) - 1) / 1e-6
    assert_allclose(market.elasticities("distance")["national"], by_distance, 1e-4)
    with pytest.warns(hetero.IdentificationWarning, match="not linear in price"):
        dearer = market.change_prices({"store": 0.3})
    assert_allclose(dearer.shares, shares(prices + np.array([0, 0.3])))


def test_surplus_divides_by_each_consumers_own_price_coefficient(table):
    fit = fitted(table, "I(price / income)")
    constant, store, on_price = fit.coefficients["estimate"]
    market = fit.market((0, 0))
    income = table.groupby("id")["income"].first().to_numpy()[:, None]

    def surplus(prices, own_label):
        utilities = constant + store * np.array(own_label) + on_price * np.array(prices) / income
        return logsumexp(np.pad(utilities, ((0, 0), (0, 1))), axis=1) * income[:, 0] / -on_price

    before = surplus(market.prices, [0, 1])
    assert market.surplus() == pytest.approx(before.mean())
    entry = market.add_product("new", {"own_label": 1, "price": 1.5}, respond=False)
    assert_allclose(entry.consumers["surplus_change"], surplus([*market.prices, 1.5], [0, 1, 1]) - before)
    with pytest.warns(hetero.DataWarning, match="Each consumer has their own 'income'"):
        stated = market.add_product("new", {"own_label": 1, "price": 1.5, "income": 1}, respond=False)
    assert stated.surplus_change == entry.surplus_change


def test_a_column_of_the_occasion_stays_the_markets(table):
    fit = fitted(table, "price + rain")
    predicted = fit.predict(hetero.Panel.from_long(table, **IDS)).query(
        "consumer == 0 and product in ['national', 'store']"
    )
    shares = [fit.market((0, t)).shares for t in range(T)]
    assert_allclose(np.concatenate(shares), predicted["probability"])


def test_a_table_of_products_may_give_everybody_one_value(table):
    fit = fitted(table, "price + own_label:rich")
    with pytest.warns(hetero.DataWarning, match="Every consumer gets the table's 'rich'"):
        all_rich = fit.shares(SHELF.assign(rich=1))
    assert_allclose(all_rich, fit.shares(SHELF, by="rich")["rich 1"])


def test_a_column_that_may_be_the_consumers_or_the_occasions_is_refused(table):
    fit = fitted(table.assign(income=table["income"] + 0.1 * table["t"]), "price + own_label:income")
    with pytest.raises(hetero.ModelError, match="'income' differs mostly between consumers, but also changes"):
        fit.market((0, 0))
    # The ways out that it names.
    assert (np.diag(fit.elasticities()) < 0).all()
    assert fit.shares(SHELF.assign(income=5)).sum() == pytest.approx(1)


def test_a_distance_to_a_product_that_was_never_offered_is_refused(table):
    fit = fitted(table[(table["id"] > 0) | (table["product"] == "national")], "price + distance")
    with pytest.raises(hetero.DataError, match="some consumers have none for 'store'"):
        fit.market((1, 0))
