"""`cluster` without instruments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import hetero
from tests import helpers
from tests.shared_shocks import markets

TERMS = "1 + price + size"


@pytest.fixture(scope="module")
def panel():
    panel = markets(consumers=120, further=0.3)
    return helpers.rebuilt(panel, consumers=panel.consumers.assign(village=np.arange(120) % 24))


def logit_influence(panel, fit):
    """Of each choice, with its market's and its consumer's columns."""
    x = np.column_stack([np.ones(len(panel.products)), panel.products[["price", "size"]]]).reshape(-1, 4, 3)
    x = np.pad(x, ((0, 0), (1, 0), (0, 0)))
    chances = softmax(x @ fit.coefficients["estimate"].to_numpy(), axis=1)
    gaps = x - np.einsum("tj,tjk->tk", chances, x)[:, None]
    information = panel.n_consumers * np.einsum("tj,tjk,tjl->kl", chances, gaps, gaps)
    choices = panel.choices.merge(panel.consumers).assign(quarter=lambda own: own["market"] // 2)
    scores = gaps[choices["market"].to_numpy(dtype=int), choices["product"].to_numpy(dtype=int)]
    return pd.DataFrame(scores @ np.linalg.inv(information)), choices


def variance(influence, *groups):
    return (influence.groupby(list(groups)).sum() ** 2).sum().to_numpy()


def test_clusters_of_consumers_give_the_usual_sandwich(panel):
    fit = hetero.Logit().fit(hetero.Model(TERMS, cluster="village"), panel)
    influence, choices = logit_influence(panel, fit)
    assert_allclose(fit.coefficients["std_error"] ** 2, variance(influence, choices["village"]) * 24 / 23, rtol=1e-6)


@pytest.mark.parametrize(("grouping", "count"), [("market", 40), ("quarter", 20)])
def test_clusters_of_markets_are_crossed_with_consumers(panel, grouping, count):
    fit = hetero.Logit().fit(hetero.Model(TERMS, cluster=grouping), panel)
    influence, choices = logit_influence(panel, fit)
    by_consumer = variance(influence, choices["consumer"]) - variance(influence, choices["consumer"], choices[grouping])
    expected = variance(influence, choices[grouping]) * count / (count - 1) + by_consumer * 120 / 119
    assert_allclose(fit.coefficients["std_error"] ** 2, expected, rtol=0.02)
    assert grouping in fit.summary()


def test_clustering_by_consumer_is_the_default(panel):
    fits = [hetero.Logit().fit(hetero.Model(TERMS, price="price", cluster=own), panel) for own in (None, "consumer")]
    assert_allclose(*(fit.coefficients for fit in fits))
    assert_allclose(*(fit.elasticities(intervals=True)["std_error"] for fit in fits))


@pytest.mark.parametrize("grouping", ["market", "village"])
def test_answers_follow_the_clustered_errors(panel, grouping):
    """Willingness to pay is a ratio of two coefficients, and an elasticity all but proportional to that of price."""
    fit = hetero.Logit().fit(hetero.Model(TERMS, price="price", cluster=grouping), panel)
    price = fit.coefficients.loc["price"]
    elasticity = fit.elasticities(intervals=True).iloc[0]
    assert_allclose(elasticity["std_error"] / elasticity["estimate"], price["std_error"] / price["estimate"], rtol=0.2)


@pytest.mark.slow
def test_a_mixed_logits_errors_match_its_spread_over_samples():
    model = hetero.Model(TERMS, "size", cluster="market")
    fits = [hetero.Parametric(draws=64).fit(model, markets(seed, 100, further=0.4)) for seed in range(150)]
    estimates, errors = (np.array([fit.coefficients[name] for fit in fits]) for name in ("estimate", "std_error"))
    assert_allclose(np.sqrt((errors**2).mean(axis=0)), estimates.std(axis=0), rtol=0.15)


def test_one_cluster_is_refused(panel):
    with pytest.raises(hetero.ModelError, match="a single cluster"):
        hetero.Logit().fit(hetero.Model(TERMS, cluster="one"), panel.assign(panel.products[[]].assign(one=1)))
