"""Options with a value for each random term reach the terms that were meant."""

import pytest

import hetero
from hetero import HeteroWarning, Model
from hetero.estimators.core.problem import Problem
from tests import helpers, surveys
from tests.helpers import FEW_POINTS, ZERO_SPREAD, expecting

PANEL = surveys.panel_of(surveys.trips(people=80, each=8, spread=1.0))


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ({"C(product)": 1}, [1, 1, None, None]),
        ({"C(product):fare": 1}, [None, None, 1, 1]),
        ({"C(product)[car]": 2, "C(product)": 1}, [2, 1, None, None]),
    ],
)
def test_a_categoricals_name_covers_its_own_unnamed_levels(stated, expected):
    problem = Problem(Model("fare + C(product) + C(product):fare", "C(product) + C(product):fare"), PANEL)
    assert problem.per_random_term("groups", stated) == expected


def test_a_categorical_that_is_random_only_in_an_interaction_stands_for_that():
    problem = Problem(Model("comfort + C(product):fare", "comfort + C(product):fare"), PANEL)
    assert problem.per_random_term("groups", {"C(product)": 2}) == [None, 2, 2, 2]


def test_a_list_warns_only_where_its_order_is_in_doubt():
    straight, crossed = (Model("fare + comfort", random) for random in ("fare + comfort", "comfort + fare"))
    with pytest.warns(HeteroWarning, match="order of utility, 'fare', 'comfort'"):
        fit = hetero.CSS(groups=[1, 2], starts=1).fit(crossed, PANEL)
    assert fit.types.nunique()[["fare", "comfort"]].tolist() == [1, 2]
    for model, groups in [(straight, [1, 2]), (crossed, [2, 2]), (crossed, {"comfort": 2, "fare": 1})]:
        assert "order" not in str(hetero.CSS(groups=groups, starts=1).fit(model, PANEL).warnings)


def test_blp_warns_too():
    simulation = helpers.endogenous(consumers=200)
    model = Model("1 + price + size + tuna", "tuna + price", price="price", instruments="cost_shifter")
    estimator = hetero.BLP(distributions=["-lognormal", "normal"], nodes=3, max_iterations=2)
    with expecting(FEW_POINTS, "order of utility", ZERO_SPREAD):
        assert "order of utility" in str(estimator.fit(model, simulation.panel).warnings)
