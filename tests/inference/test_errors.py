"""Standard errors against the jackknife, which refits without each consumer and knows none of our formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetero
from tests import helpers

MODEL = hetero.Model("price + size + tuna", "size", demographics={"price + size": "kids"})
CONSUMERS = 100


def two_types(people, rng):
    size = np.where(rng.random(len(people)) < 0.4, 2.0, -1.5) + 0.1 * people["kids"]
    return np.column_stack([0.2 * people["kids"] - 1, size, np.full(len(people), 0.4)])


def normal(people, rng):
    return rng.normal([-1, 0.5, 0.4], [0, 0.8, 0], (len(people), 3)) + np.outer(people["kids"], [0.3, 0.3, 0])


# The slow cases have quick counterparts, which refit with other weights along one direction.
@pytest.mark.parametrize(
    ("estimator", "tastes", "markets"),
    [
        pytest.param(hetero.Logit(), normal, 8, marks=pytest.mark.slow),
        pytest.param(hetero.Parametric(nodes=30), normal, 8, marks=pytest.mark.slow),
        pytest.param(hetero.FixedGrid(points=15, bounds={"size": (-3, 4)}), normal, 8, marks=pytest.mark.slow),
        # With so short a history the errors come mostly from the pilot fit that places the grid.
        (hetero.FixedGrid(points=15), normal, 4),
        pytest.param(hetero.HeckmanSinger(types=2, starts=1), two_types, 8, marks=pytest.mark.slow),
        (hetero.CSS(groups=2, starts=1), two_types, 25),
    ],
    ids=["logit", "parametric", "stated grid", "automatic grid", "hs", "css"],
)
@pytest.mark.slow
def test_errors_agree_with_the_jackknife(estimator, tastes, markets):
    offers, choices, people = helpers.market_tables(consumers=CONSUMERS, markets=markets, tastes=tastes)

    def fit_without(consumer):
        kept = (table[table["consumer"] != consumer] for table in (choices, people))
        return estimator.fit(MODEL, hetero.Panel.from_markets(offers, *kept, outside="none")).coefficients

    refits = np.array([fit_without(consumer)[["estimate", "spread"]] for consumer in people["consumer"]])
    jackknife = refits.std(axis=0) * np.sqrt(CONSUMERS - 1)
    assert_allclose(fit_without(None)[["std_error", "spread_std_error"]], jackknife, rtol=0.15, atol=1e-9)


def test_one_consumer_has_classical_errors_and_no_clustered_ones():
    panel = helpers.market_panel(consumers=1, markets=60, tidy=True)
    with pytest.warns(hetero.IdentificationWarning, match=r"only 1 consumer.*with_covariance\('hessian'\)"):
        fit = hetero.Logit().fit(hetero.Model("price + size"), panel)
    assert np.isinf(fit.coefficients["std_error"]).all()

    def gradient(tastes):
        def value(at):
            return helpers.consumer_log_likelihoods(panel, ["price", "size"], lambda _: at[None]).sum()

        return helpers.central_differences(value, tastes, 1e-4)

    hessian = helpers.central_differences(gradient, fit.coefficients["estimate"].to_numpy(), 1e-4)
    classical = fit.with_covariance("hessian").coefficients
    assert_allclose(classical["std_error"], np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-4)
    assert_allclose(classical["upper"] - classical["estimate"], 1.96 * classical["std_error"], rtol=0.03)
