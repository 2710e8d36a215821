import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hetero import DataError, DataWarning, ModelError, production
from tests.helpers import IMPLAUSIBLE_ELASTICITY, WEAK_INSTRUMENTS, expecting
from tests.production.firms import INPUTS, ROLES, estimates, fitted, ragged, simulated, with_lags

LOGS = ["output", *INPUTS, "materials"]


@pytest.mark.parametrize(
    "recast",
    [
        lambda frame: frame.assign(firm="plant " + frame["firm"].astype(str)),
        lambda frame: frame.assign(year=pd.to_datetime(frame["year"].astype(str) + "-12-31")),
        lambda frame: frame.set_index(["firm", "year"]),
        lambda frame: frame.set_axis([0] * len(frame)),
        lambda frame: frame.convert_dtypes(),
        pl.from_pandas,
    ],
)
def test_the_form_of_the_table_does_not_matter(recast):
    frame = ragged()
    fit, plain = fitted(recast(frame)), fitted(frame)
    np.testing.assert_allclose(fit.productivity["omega"], plain.productivity["omega"], atol=1e-6)


@given(st.integers(0, 1000), st.floats(0.6, 1), st.sampled_from([("acf", 1), ("abito", 3)]))
@expecting(IMPLAUSIBLE_ELASTICITY, WEAK_INSTRUMENTS, "7 have no value of 'capital'", "also solved by")
def test_lags_go_by_calendar_year_and_every_row_is_counted(seed, kept, method):
    frame = simulated().sample(frac=kept, random_state=seed)
    frame.loc[frame.index[:7], "capital"] = np.nan
    rows = fitted(frame, method[0]).rows
    assert rows["used"] == len(with_lags(frame.dropna(), method[1]))
    assert rows["no value of 'capital'"] == 7
    assert rows.sum() == len(frame)


def test_amounts_can_be_logged_and_the_advice_on_zeros_works():
    frame = simulated()
    amounts = frame.assign(**np.exp(frame[LOGS] + 3))
    with pytest.raises(DataError, match=r"too much for a natural log.*take_logs=True"):
        fitted(amounts)
    np.testing.assert_allclose(estimates(amounts, take_logs=True), estimates(frame), atol=1e-6)
    amounts.loc[5, "materials"] = 0
    with pytest.raises(DataError, match=r"'materials' holds 0.0 in row 5.*no log. Blank"):
        fitted(amounts, take_logs=True)
    with pytest.warns(DataWarning, match="1 of 3,000 rows are left out.*'materials'"):
        production.fit(amounts.replace(0, np.nan), **ROLES, take_logs=True, bootstrap=0)


def test_each_industry_is_fitted_as_if_alone():
    parts = {"food": simulated(1), "metal": simulated(2).eval("firm = firm + 1000")}
    parts["tiny"] = simulated(3).query("firm < 4").eval("firm = firm + 2000")
    frame = pd.concat(parts, names=["sector"]).reset_index(level=0)
    with pytest.warns(DataWarning, match="Industry 'tiny' and its 30 rows are left out"):
        fit = production.fit(frame, **ROLES, industry="sector", bootstrap=0)
    for name in ("food", "metal"):
        np.testing.assert_allclose(fit.coefficients.loc[name, "estimate"], estimates(parts[name]))
    assert fit.productivity["tfp"].isna().sum() == 30 and fit.rows.sum() == len(frame)
    assert "Industry metal" in fit.summary()


@expecting(IMPLAUSIBLE_ELASTICITY)
def test_a_doubt_of_several_industries_is_given_once():
    fit = fitted(simulated(1).eval("sector = firm % 3"), "lp", industry="sector")
    assert len(fit.warnings) == 1
    assert "in industry '0'" in str(fit.warnings[0]) and "same goes for '1', '2'" in str(fit.warnings[0])


@pytest.mark.parametrize("role", ["controls", "industry"])
def test_two_spellings_of_a_label_are_warned_of(role):
    frame = simulated().assign(sector=lambda rows: np.array(["Food", "Food.", "Metal"])[rows["firm"] % 3])
    with pytest.warns(DataWarning, match="'sector' has 'Food.', 'Food', which differ only"):
        production.fit(frame, **ROLES, method="ols", bootstrap=0, **{role: "sector"})


def test_two_ways_to_write_an_accent_are_one_control():
    frame = simulated()
    mixed = frame.assign(sector=np.array(["caf\u00e9", "cafe\u0301", "metal"])[frame["firm"] % 3])
    fit = production.fit(mixed, **ROLES, method="ols", bootstrap=0, controls="sector")
    expected = estimates(frame.assign(sector=np.where(frame["firm"] % 3 < 2, "a", "b")), "ols", controls="sector")
    np.testing.assert_allclose(fit.coefficients["estimate"], expected)


@pytest.mark.parametrize("column", ["labour", "age"])
@expecting("1 have no value of", "read as a code for a missing value")
def test_a_code_for_a_missing_value_leaves_out_its_row(column):
    frame = simulated().eval("age = firm % 30")
    frame.loc[3, column] = -9999
    fit = fitted(frame, "ols", controls="age")
    assert "-9999 in row 3" in str(fit.warnings[0]) and fit.rows[f"no value of '{column}'"] == 1
    np.testing.assert_allclose(fit.coefficients["estimate"], estimates(frame.drop(index=3), "ols", controls="age"))


@expecting(IMPLAUSIBLE_ELASTICITY)
def test_with_investment_alone_the_advice_names_both_ways_to_use_it():
    with pytest.raises(ModelError, match="add proxy='investment', or use the method 'op'"):
        fitted(simulated(), proxy=None)
    assert fitted(simulated(), proxy="investment").converged and fitted(simulated(), "op", proxy=None).converged


def test_year_effects_absorb_common_shocks():
    frame = simulated(1, 1000)
    shocked = frame.eval("output = output + sin(year)")
    np.testing.assert_allclose(estimates(shocked, controls="year"), estimates(frame, controls="year"), atol=1e-6)
    np.testing.assert_allclose(estimates(shocked, controls="year"), [0.6, 0.4], atol=0.04)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda own: pd.concat([own, own.iloc[[12]]]), {}, "firm.*2.*year.*2000"),
        (lambda own: own[own["year"] % 2 == 0], {}, "end 2 consecutive years.*There are 0"),
        (lambda own: own[own["year"] < 2001], {"method": "abito"}, "end 4 consecutive years"),
        (lambda own: own.assign(year=own["year"] + 0.5), {}, "'year' holds 1998.5.*whole years"),
        (
            lambda own: own.assign(labour=own["labour"].mask(own.index == 3, -np.inf)),
            {},
            "'labour' holds -inf in row 3",
        ),
        (lambda own: own.assign(labour=own["labour"].astype(str).mask(own.index == 3, "n.a.")), {}, "labour.*n.a."),
        (lambda own: own.assign(firm=own["firm"].mask(own.index == 3)), {}, "'firm'.*row 3"),
        (lambda rows: rows.assign(labour=rows["labour"].mask(rows.index == 3, -88)), {}, "-88 in row 3, too little"),
        (lambda own: own.assign(labour=np.nan), {}, "No row is complete.*'labour'"),
        (lambda own: own.assign(materials=own["labour"] * 2), {}, "'materials' does not vary apart"),
        (lambda own: own.assign(capital=own["firm"] / 100), {"method": "fe"}, "'capital' does not vary within firms"),
        (
            lambda own: own.assign(age=[*map(str, range(2999)), "?"]),
            {"controls": "age"},
            "'age' holds '\\?' in row 2999",
        ),
        (lambda own: own, {"state": "kapital"}, "kapital.*capital"),
        (lambda own: own, {"take_logs": True}, "logs already, drop take_logs"),
    ],
)
def test_bad_tables_get_named_errors(change, options, message):
    with pytest.raises(DataError, match=message):
        fitted(change(simulated()), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "afc"}, "no method 'afc'.*acf"),
        ({"proxy": None}, "needs a column for proxy"),
        ({"state": "labour"}, "'labour' has two roles"),
        ({"free": []}, "needs a column for free"),
        ({"near": [0.5]}, "near needs 2 elasticities"),
        ({"bootstrap": 5}, "at least 20 draws"),
        ({"degree": 9}, "degree can be at most 5"),
    ],
)
def test_bad_options_get_named_errors(options, message):
    with pytest.raises(ModelError, match=message):
        fitted(simulated(), **options)


@pytest.mark.parametrize("options", [{"design": 5}, {"firms": 0}, {"firm_effects": -1}])
def test_the_simulator_names_a_bad_option(options):
    with pytest.raises(ModelError, match=next(iter(options))):
        production.simulate(**options)


def test_the_simulator_has_the_stated_process_and_measurement_error():
    frame = simulated(1, 1000)
    rows = with_lags(frame, 1)
    assert frame["true_productivity"].std() == pytest.approx(0.3, abs=0.01)
    assert rows["true_productivity"].corr(rows["true_productivity1"]) == pytest.approx(0.7, abs=0.02)
    np.testing.assert_allclose(np.exp(rows["capital"]), 0.8 * np.exp(rows["capital1"]) + np.exp(rows["investment1"]))
    error = production.simulate(measurement_error=0.5).frame["materials"] - frame["materials"]
    assert error.var() == pytest.approx(0.5 * frame.groupby("firm")["materials"].var(ddof=0).mean(), rel=0.05)
