"""The reference values are those of PyBLP 1.3.0; `experiments/benchmark_automobiles.py` runs it on the cars."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetero
from experiments import automobiles
from tests.helpers import OVERIDENTIFIED, SAMPLED_AGENTS, WEAK_INSTRUMENTS, expecting


@pytest.mark.parametrize(
    ("nests", "steps", "objective", "price", "rho"),
    [
        ("everything", 2, 203.271060, (-1.173321, 0.397134), (0.982590, 0.013576)),
        ("mushy", 1, 296.843985, (-6.904403, 0.493166), (0.953721, 0.019678)),
        ("mushy", 2, 690.259651, (-7.838283, 0.481546), (0.891543, 0.019133)),
    ],
)
def test_nevos_nested_logits(nests, steps, objective, price, rho):
    products = automobiles.tables("NEVO")[0].assign(everything=1)
    products["demand_instruments20"] = products.groupby(["market_ids", nests])["shares"].transform("size")
    model = hetero.Model("prices", price="prices", instruments="demand_instruments*", nests=nests)
    with expecting(OVERIDENTIFIED, "second step has no constant"):
        fit = hetero.BLP(rho=0.7, steps=steps).fit(model, hetero.Aggregate.from_pyblp(products))
    assert fit.converged
    assert fit.objective == pytest.approx(objective, abs=1e-5)
    assert_allclose(fit.coefficients.loc["prices", ["estimate", "std_error"]], price, atol=2e-6)
    assert_allclose(fit.parameters.loc["rho"], rho, atol=2e-6)


def test_nevos_nested_logit_with_random_tastes_at_held_values():
    model = hetero.Model(
        "1 + prices", "1 + prices", price="prices", instruments="demand_instruments*", absorb="product", nests="mushy"
    )
    held = {"rho": (0.5, 0.5), "sigma: Intercept": (0.5, 0.5), "sigma: prices": (2, 2)}
    with expecting(OVERIDENTIFIED):
        fit = hetero.BLP(steps=1, bounds=held).fit(model, hetero.Aggregate.from_pyblp(*automobiles.tables("NEVO")))
    assert fit.objective == pytest.approx(175.396487, abs=1e-5)
    assert fit.coefficients.loc["prices", "estimate"] == pytest.approx(-16.6662, abs=1e-4)
    assert_allclose(fit.parameters, [[0.5, 0], [2, 0], [0.5, 0]])


def rows(fit, start):
    return fit.parameters[fit.parameters.index.str.startswith(start)].to_numpy().T


def test_the_automobiles_of_berry_levinsohn_and_pakes():
    products, agents = automobiles.tables("BLP")
    with expecting("nodes are not standard normal", "agents' weights sum to", OVERIDENTIFIED):
        fit = automobiles.our_automobiles(products, agents)
    assert fit.converged
    assert fit.objective == pytest.approx(497.3357, abs=1e-4)
    slope = fit.coefficients.loc["prices:I(1 / income)", ["estimate", "std_error"]]
    assert_allclose(slope, [-44.8430, 9.2171], atol=3e-4)
    expected = {
        "sigma": [[2.0254, 6.1004, 3.9555, 0.2535, 1.9085], [6.0659, 2.2006, 2.1098, 0.5488, 1.1081]],
        "beta": [[-7.2835, 3.4602, -0.9989, 0.4207, 4.1775], [2.8070, 1.4152, 2.1006, 0.2500, 0.6582]],
        "log cost": [
            [2.7603, 0.8970, 0.4228, -0.5249, -0.2607, 0.0266],
            [0.1156, 0.0722, 0.0866, 0.0726, 0.2101, 0.0031],
        ],
    }
    for start, values in expected.items():
        assert_allclose(rows(fit, start), values, atol=2e-4)

    markets = [fit.market(year) for year in products["market_ids"].unique()]
    assert np.concatenate([np.diag(own.elasticities()) for own in markets]).mean() == pytest.approx(-3.9276, abs=1e-4)
    costs = fit.second_step.mean_utilities["cost"]
    assert (1 - costs / products["prices"]).mean() == pytest.approx(0.3165, abs=1e-4)
    assert_allclose(markets[0].costs(), costs[: len(markets[0].prices)], rtol=1e-9)


@pytest.mark.slow
def test_the_automobiles_need_no_start_values():
    with expecting("nodes are not standard normal", "agents' weights sum to", OVERIDENTIFIED):
        fit = automobiles.our_automobiles(*automobiles.tables("BLP"), sigma=None, pi=None)
    assert fit.converged and fit.second_step.mean_utilities["cost"].min() > 0
    assert -60 < fit.coefficients.loc["prices:I(1 / income)", "estimate"] < -30


@pytest.mark.slow
def test_petrins_minivan():
    products, agents = automobiles.tables("PETRIN")
    with expecting("nodes are not standard normal", WEAK_INSTRUMENTS, OVERIDENTIFIED, SAMPLED_AGENTS):
        fit = automobiles.our_petrin(products, agents)
    assert fit.converged
    assert fit.objective == pytest.approx(182.7197, abs=5e-4)
    sigma = [[0.0298, 0.1153, -0.0917, -1.3273, -0.1645, 1.6194], [0.5323, 0.8114, 0.6092, 1.0918, 0.2188, 0.3681]]
    assert_allclose(rows(fit, "sigma"), sigma, atol=2e-4)
    pi = [
        [0.4231, 0.1665, 0.1007, 0.2457, -3.8557, -12.0597, -23.7927],
        [0.0519, 0.0415, 0.0517, 0.0815, 0.3587, 1.0056, 2.4018],
    ]
    assert_allclose(fit.coefficients[["estimate", "std_error"]].iloc[-7:].T, pi, atol=5e-4)
    gamma = [1.3955, 0.8765, 1.4122, 0.1227, 0.2717, 0.0692, -0.0115, 0.1027, 0.4624, 0.0016, -0.0108, -0.0688]
    errors = [0.1361, 0.0489, 0.0798, 0.0603, 0.0237, 0.0176, 0.0026, 0.0251, 0.0428, 0.0029, 0.0042, 0.0067]
    assert_allclose(rows(fit, "log cost"), [gamma, errors], atol=1e-4)
    outcome, households = automobiles.without_minivans(fit, products)
    assert -outcome.surplus_change * households == pytest.approx(425.91, abs=0.01)
