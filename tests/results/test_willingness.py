from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import hetero
from hetero import IdentificationWarning, Model
from tests import helpers, surveys

PANEL = surveys.panel_of(surveys.trips(people=150, each=8, spread=1.0))
MODEL = Model("fare + comfort", "comfort", price="fare")
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


@pytest.mark.parametrize("space", ["preference", "wtp"])
def test_a_normal_taste_over_a_common_price_coefficient_is_normal_in_any_unit_of_price(space):
    fit = hetero.Parametric(space=space).fit(replace(MODEL, utility="I(fare / 100) + comfort"), PANEL)
    (fare, _), (mean, spread) = fit.coefficients[["estimate", "spread"]].to_numpy()
    expected = np.append(mean, norm.ppf(LEVELS, mean, spread)) / (-fare / 100)
    assert fit.willingness_to_pay("distribution").loc["comfort"].to_numpy() == pytest.approx(expected, abs=0.015)
    assert fit.willingness_to_pay("consumers")["comfort"].to_numpy() == pytest.approx(
        fit.tastes["comfort"] / (-fare / 100)
    )
    plain = hetero.Parametric(space=space).fit(MODEL, PANEL).willingness_to_pay()
    assert fit.willingness_to_pay().to_numpy() == pytest.approx(plain.to_numpy(), rel=1e-3)


def test_classes_have_quantiles_at_their_types():
    fit = hetero.HeckmanSinger(types=2).fit(MODEL, PANEL)
    types = fit.types.assign(value=lambda own: -own["comfort"] / own["fare"]).sort_values("value")
    expected = np.where(np.array(LEVELS) <= types["type_share"].iloc[0], *types["value"])
    found = fit.willingness_to_pay("distribution").loc["comfort"].to_numpy()
    assert found == pytest.approx([types["value"] @ types["type_share"], *expected])


def test_a_normal_price_coefficient_leaves_the_median_and_a_lognormal_one_the_mean_too():
    panel, model = helpers.market_panel(consumers=150), Model("price + tuna", "price", price="price")
    fit = hetero.Parametric().fit(model, panel)
    with pytest.warns(IdentificationWarning, match="has no mean. Use the median"):
        table = fit.willingness_to_pay("distribution").loc["tuna"]
    assert np.isnan(table["mean"])
    assert table["median"] == pytest.approx(fit.willingness_to_pay().loc["tuna", "estimate"], rel=0.01)
    with pytest.warns(IdentificationWarning, match="consumers' medians"):
        own = fit.willingness_to_pay("consumers")["tuna"]
    assert own.median() == pytest.approx((-fit.tastes["tuna"] / fit.tastes["price"]).median(), rel=0.05)
    fit = hetero.Parametric(distributions="-lognormal").fit(model, panel)
    centre, spread = fit.parameters["estimate"]
    expected = fit.coefficients.loc["tuna", "estimate"] * np.exp(-centre + spread**2 / 2)
    assert fit.willingness_to_pay("distribution").loc["tuna", "mean"] == pytest.approx(expected, rel=1e-3)
