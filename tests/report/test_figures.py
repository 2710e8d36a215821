import pytest

import hetero
from hetero.report.taste_figures import taste_distributions
from tests import helpers


def test_histograms_hold_every_consumer_and_centre_on_the_mean():
    model = hetero.Model("price + size", "size", demographics={"price": "income"})
    panel = helpers.market_panel()
    fits = {"early": hetero.Logit(max_iterations=1), "hs": hetero.HeckmanSinger(types=2)}
    fits = {label: helpers.quiet(estimator.fit, model, panel) for label, estimator in fits.items()}
    axes = taste_distributions(fits).axes
    assert axes[0].get_ylabel() == "early\nNOT CONVERGED"
    for axis, term in zip(axes[2:], ["size", "price"], strict=True):
        assert axis.patches[0].get_data().values.sum() == pytest.approx(1)
        assert axis.lines[0].get_xdata()[0] == pytest.approx(fits["hs"].coefficients.loc[term, "estimate"], abs=0.005)
