import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetero
from hetero import micro
from hetero.blp.criterion import Criterion
from tests.blp import markets
from tests.blp.markets import BRANDS, LOADINGS
from tests.blp.test_blp import delta_method
from tests.helpers import FEW_POINTS, expecting

PRODUCTS, REPORTED = markets.brand_weeks(seed=2)


@pytest.fixture(scope="module")
def fit():
    return hetero.BLP(factors=2, moments=micro.Penetration(**REPORTED)).fit(BRANDS, hetero.Aggregate(PRODUCTS))


@pytest.mark.parametrize(("weeks", "occasions"), [([0, 1, 2, 3], 1), ([1, 4], 2)])
def test_purchase_sets_equal_the_enumeration_of_all_histories(weeks, occasions):
    products, agents = markets.tables(markets=5, people=4)
    products = products.query("product < 4 and (market != 1 or firm != 2)")
    stated = micro.Penetration(
        households=10**9, brands={0: 0.5, 2: 0.5}, set_sizes=[0.1] * 3, by="firm", markets=weeks, occasions=occasions
    )
    data = hetero.Aggregate(products, agents.query("market == 0").drop(columns="market"))
    search = hetero.BLP(moments=stated)._search(markets.MODEL, data, None)
    criterion = Criterion(search.setting, search.setting.first_integration(), search.step, search.plan)
    shares = criterion.demand.inverted(np.array([0.5, 0.3, 0.8]))

    firms = [[None, *products.loc[products["market"] == week, "firm"]] for week in weeks * occasions]
    masses, facts = [], []
    for history in itertools.product(*(range(len(own)) for own in firms)):
        each = [shares.probabilities[week, choice] for week, choice in zip(weeks * occasions, history, strict=True)]
        bought = {own[choice] for own, choice in zip(firms, history, strict=True)} - {None}
        masses.append(np.prod(each, axis=0) @ criterion.demand.agents.weights[0])
        facts.append([0 in bought, 2 in bought, *(len(bought) == size for size in range(3))])
    assert_allclose(criterion.blocks[0].predicted(shares)[0], np.array(masses) @ facts, rtol=1e-12)
    covariance = criterion.blocks[0].covariance(shares, np.zeros(len(products)))
    assert_allclose(1e9 * covariance, np.cov(np.transpose(facts), aweights=masses, ddof=0), atol=1e-8)


def test_the_factor_structure_and_the_market_size_are_recovered(fit):
    truth = np.array([*LOADINGS[:, 0], *LOADINGS[1:, 1], 5000])
    assert (np.abs(fit.parameters["estimate"] - truth) < 3 * fit.parameters["std_error"]).all()
    assert_allclose(fit.parameters["estimate"], truth, rtol=0.05, atol=0.2)
    assert any("imply 'set size: 3', 'set size: 4'" in note for note in fit.notes)


def test_the_search_tries_maps_on_which_two_brands_change_directions(fit):
    estimator = hetero.BLP(factors=2, moments=micro.Penetration(**REPORTED))
    own = estimator._search(BRANDS, hetero.Aggregate(PRODUCTS), None).setting.parameters
    maps = own.exchanged(np.array([*LOADINGS[:, 0], *LOADINGS[1:, 1], 0.7]))
    lengths = np.linalg.norm(LOADINGS, axis=1, keepdims=True)
    for (first, second), found in zip(itertools.combinations(range(4), 2), maps, strict=True):
        order = [{first: second, second: first}.get(brand, brand) for brand in range(4)]
        expected, loadings = (LOADINGS / lengths)[order] * lengths, own.matrix(found)[-2:, 1:]
        assert_allclose(loadings.T @ loadings, expected @ expected.T, atol=1e-12)
        assert found[-1] == 0.7
    assert any("hold only near this one" in note for note in fit.notes)


def test_intervals_of_a_merger_carry_the_error_of_the_size(fit):
    table = fit.market(3).merge([0, 1]).table()
    assert table.loc["purchases", "total"] / table.loc["purchases", "change"] == pytest.approx(
        fit.parameters["estimate"].iloc[-1]
    )
    assert table.loc["consumer surplus", "change_std_error"] == pytest.approx(delta_method(fit, [3], [0, 1]), rel=1e-3)


def test_the_perceptual_map_puts_each_brand_at_its_loadings(fit):
    labels = hetero.perceptual_map(fit).axes[0].texts
    assert [label.get_text() for label in labels] == list("ABCD")
    assert_allclose([label.xy for label in labels], LOADINGS, atol=0.3)


def test_without_the_surveys_size_moments_are_weighted_by_redrawn_shocks(fit):
    stated = micro.Penetration(**REPORTED | {"households": None, "redraw_shocks": True})
    with expecting(FEW_POINTS, "Redrawn demand shocks"):
        other = hetero.BLP(factors=2, moments=stated, starts=1, nodes=9).fit(fit.model, hetero.Aggregate(PRODUCTS))
    assert other.converged
    assert other.parameters["estimate"].iloc[-1] == pytest.approx(5000, rel=0.1)
    assert any("Redrawn demand shocks" in str(doubt) for doubt in other.warnings)


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        (None, "only penetration data can estimate"),
        ({}, "at least one of"),
        ({"category": 0.5, "households": None}, "number of households"),
        ({"category": 70}, "from 0 to 1"),
        ({"set_sizes": [0.7, 0.7]}, "more than all households"),
        ({"category": 0.5, "set_sizes": [0.2]}, "one less category"),
        ({"set_sizes": {1: 0.2}}, "0, 1, 2"),
        ({"set_sizes": [0.1] * 6}, "beyond the 4 brands"),
        ({"brands": {"E": 0.2}}, "names 'E'"),
        ({"category": 0.5, "by": "price"}, "can follow 12 brands"),
    ],
)
def test_bad_penetration(stated, message):
    with pytest.raises(hetero.ModelError, match=message):
        moments = None if stated is None else micro.Penetration(**{"households": 100} | stated)
        hetero.BLP(moments=moments).fit(BRANDS, hetero.Aggregate(PRODUCTS))


def test_households_must_be_the_same_in_all_markets():
    with pytest.raises(hetero.ModelError, match="agents differ between them"):
        hetero.BLP(moments=micro.Penetration(households=100, category=0.5)).fit(
            markets.MODEL, hetero.Aggregate(*markets.tables())
        )
