import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

import hetero
from hetero.simulation.simulate import make_truth
from tests import helpers, surveys
from tests.helpers import UNMIXED_CHAINS, expecting


def shares(attributes, prices, tastes):
    odds = np.exp(tastes[:, :-1] @ attributes.T + tastes[:, -1:] * prices)
    return odds / (1 + odds.sum(axis=1, keepdims=True))


def marginal_profits(prices, attributes, costs, tastes):
    own = shares(attributes, prices, tastes)
    return 1 + (prices - costs) * (tastes[:, -1:] * own * (1 - own)).mean(axis=0) / own.mean(axis=0)


@pytest.mark.parametrize("experiment", [1, 2, 3, 4, 5])
def test_prices_satisfy_the_first_order_conditions(experiment):
    simulation = hetero.simulate(experiment, seed=0, consumers=200, markets=20)
    for _, market in simulation.panel.products.groupby("market"):
        columns = (market[names].to_numpy() for names in ("price", ["x1", "x2"], "cost"))
        assert_allclose(marginal_profits(*columns, simulation.tastes.to_numpy()), 0, atol=1e-9)


def test_the_supply_side_and_the_tastes_are_mas():
    offers = hetero.simulate(1, seed=0, consumers=5, markets=4000).panel.products
    shocks = offers.assign(cost=offers.eval("cost - 0.5 * x1 - 0.5 * x2"))[["x1", "x2", "cost"]]
    assert_allclose(shocks.cov(), [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], atol=0.03)

    def tastes(experiment):
        return hetero.simulate(experiment, seed=0, consumers=40_000, markets=1).tastes[["x1", "x2"]]

    rare = tastes(2).value_counts(normalize=True).to_dict()
    assert rare == pytest.approx({(2, 0): 0.2, (0, 0): 0.31, (2, -2): 0.48, (0, -2): 0.01}, abs=0.01)
    assert_allclose(np.unique(tastes(3)["x2"]), np.linspace(-6, 4, 10))
    assert_allclose(tastes(4).cov(), [[0.5, 0.2], [0.2, 0.5]], atol=0.015)
    mixture = tastes(5)
    assert_allclose(mixture.mean(), [1, -1], atol=0.04)
    # The three covariances' average, plus the covariance of the three means.
    assert_allclose(mixture.cov(), np.array([[3.5 + 14, 1.1 - 5], [1.1 - 5, 3.5 + 2]]) / 3, atol=0.1)


def test_every_size_and_the_distribution_can_be_set():
    segments = [{"share": 0.25, "mean": [3]}, {"share": 0.75, "mean": [-1], "covariance": 0.01}]
    settings = {"consumers": 2000, "markets": 3, "products": 7, "dimensions": 3, "price_coefficient": -0.5}
    simulation = hetero.simulate(1, seed=0, tastes=segments, **settings)
    assert (simulation.panel.n_choices, len(simulation.panel.products)) == (6000, 21)
    assert_allclose((simulation.tastes[["x1", "x2", "x3"]] == 3).mean(), 0.25, atol=0.03)
    assert abs(simulation.tastes["x1"].corr(simulation.tastes["x3"])) < 0.06
    assert (simulation.tastes["price"] == -0.5).all()


def test_the_seed_decides_the_panel():
    first, again, other = (hetero.simulate(5, seed=seed, consumers=20, markets=5).panel.choices for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)


def test_welfare_gains_equal_a_plain_calculation():
    truth = make_truth(4, {"consumers": 30, "markets": 4})
    simulation = truth.simulate(np.random.default_rng(0))
    tastes, valued = simulation.tastes.to_numpy(), simulation.tastes * [0.9, 1.2, 0.8]
    expected = 0.0
    for _, market in simulation.panel.products.groupby("market"):
        attributes, costs = np.vstack([market[["x1", "x2"]], [-0.5, 1]]), np.append(market["cost"], 0.25)
        prices = fsolve(marginal_profits, costs + 0.6, (attributes, costs, tastes), xtol=1e-12)
        before = shares(attributes[:-1], market["price"].to_numpy(), valued.to_numpy())
        after = shares(attributes, prices, valued.to_numpy())
        expected += np.log((1 - before.sum(axis=1)) / (1 - after.sum(axis=1))) / 1.6
    assert_allclose(truth.welfare(simulation)(valued), expected, atol=1e-8)


@pytest.mark.parametrize("outside", [True, False])
def test_new_choices_from_a_fit(outside):
    panel = helpers.market_panel(consumers=600, markets=12, outside=outside)
    model = hetero.Model("price + size + tuna", "size", demographics={"price": "kids"})
    estimator = hetero.HeckmanSinger(types=2, starts=1)
    fit = estimator.fit(model, panel)
    simulation = hetero.simulate(fit, seed=0)
    occasions = [part.choices.groupby(["consumer", "market"])["count"].sum() for part in (panel, simulation.panel)]
    pd.testing.assert_series_equal(*occasions)
    assert not panel.choices.equals(simulation.panel.choices)
    assert_allclose(np.unique(simulation.tastes["size"]), np.sort(fit.types["size"]))
    assert_allclose(simulation.tastes["price"], fit.tastes["price"])
    again = estimator.fit(simulation.model, simulation.panel).coefficients
    assert ((again["estimate"] - fit.coefficients["estimate"]).abs() < 3.5 * again["std_error"]).all()
    assert hetero.simulate(fit, seed=0, panel=panel.split()[1]).panel.n_choices == panel.split()[1].n_choices


@pytest.mark.parametrize(
    ("experiment", "settings", "message"),
    [
        (6, {}, "from 1 to 5"),
        (1, {"consumers": 0}, "consumers must be"),
        (1, {"price_coefficient": 1.0}, "must be negative"),
        (1, {"tastes": [{"share": 0.5, "mean": [1]}]}, "sum to 1"),
        (1, {"tastes": [{"mean": [1, 2], "covariance": [[1, 2], [2, 1]]}]}, "semidefinite"),
        (1, {"tastes": [{"means": [1]}]}, "Did you mean 'mean'"),
        (1, {"panel": "mine"}, "only to a fit"),
    ],
)
def test_faulty_designs(experiment, settings, message):
    with pytest.raises(hetero.ModelError, match=message):
        hetero.simulate(experiment, seed=0, **settings)


@pytest.mark.slow
def test_a_fits_true_mean_is_that_of_its_draws_where_demographics_act_inside_a_bound():
    rng, frame = np.random.default_rng(0), surveys.trips(people=100, each=10)
    frame = surveys.with_choices(frame, (2 * (frame["income"] - 5)).clip(lower=0) * frame["comfort"], rng)
    model = hetero.Model("fare + comfort", "comfort", demographics={"comfort": "income"}, bounds={"comfort": (0, None)})
    with expecting(UNMIXED_CHAINS):
        fit = hetero.HierarchicalBayes(components=1, draws=20).fit(model, surveys.panel_of(frame))
    truth = make_truth(fit, {})
    drawn = np.mean([truth.tastes.draw(truth.tables, rng)[:, 1] for _ in range(400)])
    assert truth.population_means()["first taste"] == pytest.approx(drawn, abs=0.02)


def test_a_run_with_nests_is_refused_before_any_fit():
    with pytest.raises(hetero.ModelError, match="Leave rho at zero"):
        hetero.montecarlo("micro", ["blp"], rho=0.3, consumers=5, markets=3, replications=1)
