import numpy as np
import pandas as pd
import pytest
from linearmodels import PooledOLS

from hetero import DataWarning, ModelError, production
from tests.helpers import IMPLAUSIBLE_ELASTICITY, WEAK_INSTRUMENTS, expecting
from tests.production.firms import INPUTS, ROLES, doubts, estimates, fitted, ragged, simulated


def test_the_bootstrap_is_seeded_and_leaves_the_estimates_alone():
    frame = simulated()
    alone, threaded, other = (
        fitted(frame, bootstrap=20, **options).coefficients for options in ({}, {"workers": 2}, {"seed": 1})
    )
    pd.testing.assert_frame_equal(alone, threaded, check_exact=True)
    assert (other["std_error"] != alone["std_error"]).all()
    assert list(other["estimate"]) == list(alone["estimate"]) == list(estimates(frame))


def test_errors_of_least_squares_are_clustered_by_firm():
    frame = ragged(4)
    model = PooledOLS.from_formula("output ~ 1 + labour + capital", frame.set_index(["firm", "year"]))
    peer, fit = model.fit(cov_type="clustered", cluster_entity=True), fitted(frame, "ols", bootstrap=1000)
    np.testing.assert_allclose(fit.coefficients["std_error"], peer.std_errors[INPUTS], rtol=0.07)
    total = np.sqrt(peer.cov.loc[INPUTS, INPUTS].to_numpy().sum())
    assert fit.returns_to_scale["std_error"].item() == pytest.approx(total, rel=0.07)


@pytest.mark.parametrize("method", ["fe", "lp", "acf", "abito"])
@expecting(WEAK_INSTRUMENTS, IMPLAUSIBLE_ELASTICITY)
def test_a_draw_is_a_fit_to_resampled_firms_with_new_ids(method):
    frame = ragged(4, 1000)
    fit = fitted(frame, method, bootstrap=20)
    drawn = pd.DataFrame({"firm": 1 + fit._resampling.firms(0, 7, 1000), "new": range(1000)})
    again = estimates(drawn.merge(frame), method, firm="new", near=fit.coefficients["estimate"])
    np.testing.assert_allclose(fit._estimates[0].draws[7], again, atol=1e-5)


@pytest.mark.parametrize("method", ["ols", "lp", "acf", "abito"])
@expecting(WEAK_INSTRUMENTS)
def test_draws_may_lack_a_rare_control(method):
    frame = simulated(2).assign(rare=lambda own: 1.0 * ((own["firm"] == 1) & (own["year"] == 2003)))
    errors = fitted(frame, method, controls="rare", bootstrap=20).coefficients["std_error"]
    assert (errors > 0).all()


@expecting(WEAK_INSTRUMENTS, "no solution near")
def test_draws_without_a_root_are_counted():
    fit = fitted(simulated(2, 15).query("year < 2002"), bootstrap=50)
    assert "of 50 bootstrap draws have no solution near the estimate" in doubts(fit)


@pytest.mark.parametrize(("firm_effects", "verdict"), [(0.0, "do not reject ACF"), (0.3, "instruments reject ACF")])
def test_acf_is_rejected_only_under_firm_effects(firm_effects, verdict):
    result = production.compare(simulated(4, 2000, firm_effects), ["acf", "abito"], **ROLES, bootstrap=50)
    assert verdict in result.verdict
    assert (result.firm_effects_test["p_value"].item() < 0.05) == bool(firm_effects)


@expecting(WEAK_INSTRUMENTS)
def test_the_test_holds_where_abito_is_weak_in_any_units_of_a_control():
    frame = simulated(1).eval("age = sin(firm * year)")
    options = ROLES | {"methods": ["acf", "abito"], "controls": "age", "bootstrap": 30}
    tests = [production.compare(own, **options).firm_effects_test for own in (frame, frame.eval("age = age * 1000"))]
    pd.testing.assert_frame_equal(*tests, rtol=1e-4)
    assert tests[0]["degrees"].item() == 10 and tests[0]["p_value"].item() > 0.05


def test_a_comparison_has_what_the_columns_and_years_allow():
    frame = simulated(2).query("year < 2001")
    with pytest.warns(DataWarning, match="Abito is left out.*4 consecutive years"):
        result = production.compare(frame, **ROLES | {"investment": None}, bootstrap=0)
    assert list(result.fits) == ["ols", "fe", "lp", "acf"]
    np.testing.assert_allclose(result.table.loc["lp", "estimate"], estimates(frame, "lp"))
    assert result.firm_effects_test.empty and "Levinsohn-Petrin" in result.to_markdown()
    with pytest.raises(ModelError, match="in the plural"):
        production.compare(frame, **ROLES, method="acf")


def test_quartiles_follow_the_firms_that_are_always_seen():
    frame = simulated(1, 400).drop(index=range(4, 200, 10))
    result = production.compare(frame, ["ols"], **ROLES, bootstrap=0)
    tfp = result.fits["ols"].productivity.query("firm > 20").pivot(index="firm", columns="year", values="tfp")
    expected = (tfp - tfp[1998].median()).groupby(pd.qcut(tfp[1998], 4, labels=False)).median()
    np.testing.assert_allclose(result.quartiles().loc["ols"].T, expected)
    np.testing.assert_allclose(result.figure().axes[0].lines[0].get_ydata(), expected.loc[3])
