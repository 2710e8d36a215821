"""The fast forms of the logit in the inversion and in surveys, against the plain rule."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetero
from hetero.blp.moments.choices import choices_of
from hetero.likelihood.choice_rule import Nests, logit, nested_logit
from hetero.share_inversion.equations import Prediction
from hetero.share_inversion.factors import Exponentials, Probabilities
from hetero.share_inversion.nested import NestedPrediction
from hetero.share_inversion.wide import WidePrediction
from tests.blp import industry

MARKETS, ROWS = 3, 6
INSIDE = np.tile(np.arange(ROWS) > 0, (MARKETS, 1))


@pytest.mark.parametrize(("profiles", "types"), [(1, 7), (2, 5), (5, 2), (4, 1)])
def test_factored_probabilities_equal_the_logit(profiles, types):
    rng = np.random.default_rng(0)
    by_profile = rng.normal(size=(MARKETS, ROWS, profiles))
    by_type = rng.normal(size=(MARKETS, ROWS, types))
    means, values = rng.normal(size=(2, MARKETS, ROWS))
    mass = rng.random((MARKETS, profiles, types))
    fast = Probabilities(Exponentials(np.exp(by_profile), np.exp(by_type)), means)

    utilities = means[:, :, None, None] + by_profile[..., None] + by_type[:, :, None]
    plain = logit(utilities.reshape(MARKETS, ROWS, -1), has_outside=False)
    probabilities = plain.probabilities.reshape(utilities.shape)
    counts = probabilities * mass[:, None]
    assert_allclose(np.log(fast.totals).reshape(MARKETS, -1), plain.logsums, rtol=1e-12)
    assert_allclose(fast.mean(values), np.einsum("tj,tjpm->tpm", values, probabilities), atol=1e-13)
    assert_allclose(fast.counts(mass), counts.sum(axis=(2, 3)), rtol=1e-12)
    assert_allclose(fast.counts_by_type(mass), counts.sum(axis=2), rtol=1e-12)
    assert_allclose(fast.counts_by_profile(mass), counts.sum(axis=3), rtol=1e-12)


@pytest.mark.parametrize("kind", [Prediction, WidePrediction, NestedPrediction])
@pytest.mark.parametrize("agents", [3, 9])
def test_the_blocks_invert_the_rules_jacobian(kind, agents):
    rng = np.random.default_rng(1)
    utilities = rng.normal(size=(MARKETS, ROWS, agents))
    means, change = rng.normal(size=(2, MARKETS, ROWS)) * INSIDE
    weights = rng.dirichlet(np.ones(agents), MARKETS)
    if kind is NestedPrediction:
        nests = Nests(np.tile([2, 0, 0, 1, 1, 1], (MARKETS, 1)), np.array([0.3, 0.7, 0.0]))
        plain = nested_logit(utilities + means[:, :, None], nests, has_outside=False)
        fast = kind(nests, utilities, means, weights, INSIDE / ROWS, INSIDE)
    else:
        plain = logit(utilities + means[:, :, None], has_outside=False)
        market = Probabilities(Exponentials(np.ones((MARKETS, ROWS, 1)), np.exp(utilities)), means)
        fast = kind(market, weights[:, None], INSIDE / ROWS, INSIDE)
    assert_allclose(fast.probabilities, plain.probabilities, rtol=1e-12)
    counts = np.einsum("tjk,tk->tj", plain.jacobian(weights), change) * INSIDE
    assert_allclose(fast.blocks.solve(counts), change, atol=1e-9)


@pytest.mark.parametrize("column", [None, "nest"])
def test_second_choices_are_what_products_gain_without_the_first(column):
    data = hetero.Aggregate.from_pyblp(*industry.tables(markets=3))
    setting = hetero.BLP()._search(industry.model(nests=column), data, None).setting
    demand = setting.demand(setting.first_integration())
    parameters = np.full(setting.parameters.size, 0.4)
    shares = demand.inverted(parameters)
    exists = demand.rows.exists
    width = exists.shape[1]
    remaining = 1.0 * (exists[:, :, None] & exists[:, None] & ~np.eye(width, dtype=bool))[:, None]
    fast = choices_of(shares, slice(None), 1, remaining).joint(demand.agents.weights)[:, 0]

    utilities = shares.mean_utilities[:, :, None] + demand.attributes @ shares.tastes.transpose(0, 2, 1)

    def bought(offered):
        masked = np.where(offered[:, :, None], utilities, -np.inf)
        if column is None:
            choice = logit(masked, has_outside=False)
        else:
            choice = nested_logit(masked, demand.nests(parameters), has_outside=False)
        return np.einsum("tja,ta->tj", choice.probabilities, demand.agents.weights)

    for first in range(width):
        others = exists & (np.arange(width) != first)
        assert_allclose(fast[:, first], (bought(others) - bought(exists)) * others, atol=1e-13)
