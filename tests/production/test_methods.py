import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linearmodels import IV2SLS, PanelOLS, PooledOLS
from scipy.optimize import minimize, minimize_scalar

from hetero import ConvergenceWarning, IdentificationWarning, production
from tests.helpers import IMPLAUSIBLE_ELASTICITY, WEAK_INSTRUMENTS, expecting
from tests.production.firms import (
    INPUTS,
    ROLES,
    TRUTH,
    doubts,
    estimates,
    fitted,
    innovation,
    polynomial,
    productivity,
    projection,
    ragged,
    simulated,
    with_lags,
    with_phi,
)


def test_the_baselines_equal_linearmodels():
    frame = ragged().assign(age=lambda own: np.sin(own["firm"] * own["year"]) * 50)
    panel = frame.set_index(["firm", "year"])
    pooled = PooledOLS.from_formula("output ~ 1 + labour + capital", panel).fit()
    within = PanelOLS.from_formula("output ~ labour + capital + age + EntityEffects + TimeEffects", panel).fit()
    np.testing.assert_allclose(estimates(frame, "ols"), pooled.params[INPUTS], atol=1e-9)
    np.testing.assert_allclose(estimates(frame, "fe", controls=["age", "year"]), within.params, atol=1e-7)


@pytest.mark.parametrize(("method", "proxy"), [("lp", "materials"), ("op", "investment")])
@expecting(IMPLAUSIBLE_ELASTICITY)
def test_the_two_step_methods_equal_their_formulas(method, proxy):
    frame = ragged(2)
    regressors = np.column_stack([frame["labour"], polynomial(frame[["capital", proxy]], 2)])
    labour = np.linalg.lstsq(regressors, frame["output"], rcond=None)[0][0]
    rows = with_lags(frame.assign(phi=projection(frame["output"], regressors)), 1)

    def squares(capital):
        return ((innovation(rows, [labour, capital]) + rows["output"] - rows["phi"]) ** 2).sum()

    best = min(np.linspace(-3, 3, 61), key=squares)
    capital = minimize_scalar(squares, bounds=(best - 0.1, best + 0.1), options={"xatol": 1e-8}).x
    np.testing.assert_allclose(estimates(frame, method), [labour, capital], atol=1e-5)


@pytest.mark.parametrize(("degree", "markov_degree"), [(2, 3), (3, 1)])
def test_every_root_of_acf_solves_its_moments(degree, markov_degree):
    frame = ragged()
    roots = fitted(frame, degree=degree, markov_degree=markov_degree).roots
    rows = with_lags(with_phi(frame, degree=degree), 1)
    assert len(roots) >= 2
    for point in roots[INPUTS].to_numpy():
        moments = innovation(rows, point, degree=markov_degree) @ rows[["labour1", "capital"]] / len(rows)
        np.testing.assert_allclose(moments, 0, atol=1e-7)


def test_acf_takes_several_inputs_and_a_control():
    frame, inputs = ragged(), ["labour", "helpers", "capital", "land", "age"]
    generator = np.random.default_rng(0)
    extras = generator.normal(size=(301, 3))[frame["firm"]] + 0.2 * generator.normal(size=(len(frame), 3))
    frame[["helpers", "land", "age"]] = extras * [1, 1, 100]
    frame[["output", "materials"]] += (extras @ [0.2, 0.1, 0.1])[:, None]
    found = estimates(frame, free=inputs[:2], state=inputs[2:4], controls="age")
    rows = with_lags(with_phi(frame, [*inputs, "materials"]), 1)
    moments = innovation(rows, found, inputs) @ rows[["labour1", "helpers1", *inputs[2:]]] / len(rows)
    np.testing.assert_allclose(moments, 0, atol=1e-6)
    np.testing.assert_allclose(found * [1, 1, 1, 1, 100], [0.6, 0.2, 0.4, 0.1, 0.1], atol=0.07)


@pytest.mark.parametrize("design", [1, 2, 3, 4])
def test_acf_recovers_the_truth_in_every_design(design):
    fit = fitted(simulated(design, 1000))
    np.testing.assert_allclose(fit.coefficients["estimate"], TRUTH, atol=0.04)
    assert fit.converged and not fit.warnings


def test_the_false_root_is_reported_and_warned_of_when_chosen():
    frame = simulated()
    fit = fitted(frame)
    other = fit.roots.query("not chosen and labour < 2")[INPUTS].to_numpy()
    np.testing.assert_allclose(other, [[1, 0]], atol=0.05)
    assert "is also solved by" in fit.summary()
    with pytest.warns(IdentificationWarning, match="false root"):
        false = production.fit(frame, **ROLES, near=[1, 0], bootstrap=0)
    np.testing.assert_allclose(false.coefficients["estimate"], other[0])


@expecting(IMPLAUSIBLE_ELASTICITY, "all but determine the free inputs")
def test_levinsohn_petrin_warns_where_it_fails():
    assert "not well between 0 and 1" in doubts(fitted(simulated(1), "lp"))
    assert not fitted(simulated(2), "lp").warnings
    determined = simulated(2).eval("labour = materials - capital / 2 + sin(firm * year) / 1000")
    assert "all but determine the free inputs" in doubts(fitted(determined, "lp"))


def test_abito_minimises_the_two_stage_objective():
    frame = ragged(4, 1000)
    rows = with_lags(with_phi(frame), 3)
    changes = [rows[f"{name}{lag}"] - rows[f"{name}{lag + 1}"] for name in ("phi", *INPUTS) for lag in (1, 2)]
    instruments = polynomial(np.column_stack([*changes, rows["capital"] - rows["capital1"]]), 1)

    def objective(point):
        residual = productivity(rows, point[:2]) - point[2] * productivity(rows, point[:2], 1)
        return (projection(residual - residual.mean(), instruments) ** 2).sum()

    best = minimize(objective, [*TRUTH, 0.7], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12}).x
    chosen = fitted(frame, "abito").roots.query("chosen")
    np.testing.assert_allclose(chosen[[*INPUTS, "persistence"]].iloc[0], best, atol=1e-4)


def test_firm_effects_bias_acf_and_not_abito():
    frame = simulated(4, 5000, 0.3)
    assert estimates(frame)[0] > 0.75
    fit = fitted(frame, "abito")
    np.testing.assert_allclose(fit.coefficients["estimate"], TRUTH, atol=0.06)
    assert not fit.warnings


@expecting(WEAK_INSTRUMENTS, "data reject its instruments")
def test_abito_says_when_its_instruments_are_weak_or_rejected():
    assert "instruments are weak" in doubts(fitted(simulated(1, 1000, 0.3), "abito"))
    frame = simulated(4, 2000)
    trends = np.random.default_rng(0).normal(0, 0.1, 2001)[frame["firm"]] * (frame["year"] - 1998)
    frame[["output", "materials"]] += trends.to_numpy()[:, None]
    assert "reject its instruments" in doubts(fitted(frame, "abito"))


def firms_that_answer_late(firms=3000, years=14):
    """Each input follows productivity with a delay of its own, which identifies the iteration."""
    generator = np.random.default_rng(0)
    passing, noise, other, shock = generator.normal(size=(4, firms, years))
    for year in range(1, years):
        passing[:, year] += 0.3 * passing[:, year - 1]
    omega = passing + generator.normal(size=(firms, 1))
    labour, capital = np.roll(omega, 2, axis=1) + 0.3 * noise, np.roll(omega, 3, axis=1) + 0.3 * other
    materials = 0.6 * labour + 0.4 * capital + omega
    columns = {"labour": labour, "capital": capital, "materials": materials, "output": materials + 0.1 * shock}
    keys = pd.MultiIndex.from_product([range(firms), range(years)], names=["firm", "year"])
    return pd.DataFrame({name: own.ravel() for name, own in columns.items()}, keys).query("year > 4").reset_index()


def test_the_iteration_finds_the_truth_where_it_is_identified():
    frame = firms_that_answer_late()
    fit = fitted(frame, "abito-iteration", markov_degree=1)
    point = fit.coefficients["estimate"].to_numpy()
    np.testing.assert_allclose(point, TRUTH, atol=0.04)
    assert fit.converged and not fit.warnings

    rows = with_lags(with_phi(frame), 4)
    past = np.column_stack([productivity(rows, point, lag) for lag in range(1, 5)])
    a, b, c = np.diff(past).T
    quadratic = np.column_stack([a, b, c, a * a, a * b, a * c, b * b, b * c, c * c])
    step = IV2SLS(rows["phi"], np.ones(len(rows)), rows[INPUTS].assign(last=past[:, 0]), quadratic).fit()
    np.testing.assert_allclose(step.params[INPUTS], point, atol=1e-5)


def test_an_iteration_that_fails_says_so_everywhere():
    with pytest.warns(ConvergenceWarning, match="NOT CONVERGED"):
        result = production.compare(simulated(2), ["abito-iteration"], **ROLES, bootstrap=20)
    fit = result.fits["abito-iteration"]
    assert not fit.converged and not result.table["converged"].any()
    assert fit.coefficients["std_error"].isna().all()
    titles = result.figure().axes[0].get_title()
    assert all("NOT CONVERGED" in own for own in (fit.summary(), result.summary(), result.to_latex(), titles))


@given(st.sampled_from(["fe", "lp", "acf", "abito"]), st.lists(st.floats(-10, 10), min_size=4, max_size=4))
@expecting(IMPLAUSIBLE_ELASTICITY, WEAK_INSTRUMENTS)
def test_units_do_not_matter(method, shifts):
    frame = simulated(4)
    before = estimates(frame, method)
    frame[["output", *INPUTS, "materials"]] += shifts
    np.testing.assert_allclose(estimates(frame, method), before, atol=1e-4)


@expecting("8 have no value of 'materials'")
def test_productivity_is_for_every_row_in_the_tables_order():
    frame = ragged().assign(materials=lambda own: own["materials"].mask(own["firm"] == 1))
    fit = fitted(frame)
    found, has_proxy = fit.productivity, frame["firm"] != 1
    assert found.index.equals(frame.index)
    np.testing.assert_allclose(found["tfp"], frame["output"] - frame[INPUTS] @ fit.coefficients["estimate"])
    assert found["omega"].notna().equals(has_proxy)
    assert found["omega"].corr(frame["true_productivity"]) > 0.99 > found["tfp"].corr(frame["true_productivity"])
