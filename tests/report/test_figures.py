import numpy as np
import pytest

import hetero
from hetero.report.taste_figures import bar_heights, taste_distributions
from tests import helpers
from tests.helpers import STOPPED_EARLY, expecting


def test_histograms_hold_every_consumer_and_centre_on_the_mean():
    model = hetero.Model("price + size", "size", demographics={"price": "income"})
    panel = helpers.market_panel()
    fits = {"early": hetero.Logit(max_iterations=1), "hs": hetero.HeckmanSinger(types=2)}
    with expecting(STOPPED_EARLY):
        fits = {label: estimator.fit(model, panel) for label, estimator in fits.items()}
    axes = taste_distributions(fits).axes
    assert axes[0].get_ylabel() == "early\nNOT CONVERGED"
    for axis, term in zip(axes[2:], ["size", "price"], strict=True):
        assert axis.patches[0].get_data().values.sum() == pytest.approx(1)
        assert axis.lines[0].get_xdata()[0] == pytest.approx(fits["hs"].coefficients.loc[term, "estimate"], abs=0.005)


def test_a_grid_fills_its_cells_and_keeps_its_real_gaps():
    values, edges = np.delete(np.arange(20.0), [10, 11]), np.linspace(-0.5, 19.5, 41)
    heights = bar_heights(values, np.full(18, 1 / 18), edges, on_grid=True)
    assert heights == pytest.approx([1 / 36] * 20 + [0] * 4 + [1 / 36] * 16, abs=1e-7)


@pytest.mark.parametrize(("count", "on_grid"), [(4, True), (12, False)])
def test_types_stay_single_bars(count, on_grid):
    edges = np.linspace(-0.5, count, 46)
    heights = bar_heights(np.arange(float(count)), np.full(count, 1 / count), edges, on_grid=on_grid)
    assert np.count_nonzero(heights) == count
