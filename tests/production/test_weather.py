import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS

from hetero import DataError, DataWarning, IdentificationWarning, ModelError, production
from hetero.production import WeatherEffects, yearly_weather
from tests.production.firms import INPUTS, fitted

PLACES = pd.DataFrame({"place": ["home"], "latitude": 0.0, "longitude": 0.0})


def station(longitude, temperature, years=(2001,), **columns):
    dates = pd.date_range(f"{years[0]}-01-01", f"{years[-1]}-12-31")
    return pd.DataFrame({"latitude": 0.0, "longitude": longitude, "date": dates, "temperature": temperature, **columns})


def test_readings_are_weighted_by_inverse_distance_within_the_radius():
    near = station(0.5, np.where(np.arange(365) < 100, np.nan, 0.0), rain=1.0, wind=4.0)
    readings = pd.concat([near, station(-1.5, 40.0, rain=5.0, wind=8.0), station(2.0, 99.0, rain=9.0, wind=9.0)])
    found = yearly_weather(readings, PLACES, bins=[9.9, 10.1, 40], sums="rain", means="wind").iloc[0, 3:]
    expected = {"days under 9.9": 0, "days 9.9 to 10.1": 265, "days 10.1 to 40": 0, "days from 40": 100}
    assert found.to_dict() == pytest.approx(expected | {"wind": 5, "rain": 2 * 365})


def test_a_model_of_360_days_is_corrected_for_its_bias_and_scaled_up():
    days = [f"{month:02}-{day:02}" for month in range(1, 13) for day in range(1, 31)]
    model = pd.DataFrame([(f"{year}-{day}", own) for year, own in ((2001, 5.0), (2041, 12.0)) for day in days])
    model = model.set_axis(["date", "temperature"], axis=1).assign(latitude=1.0, longitude=1.0)
    found = yearly_weather(station(0.1, 15.0), PLACES, climate_model=model).set_index("year")
    assert list(found["projected"]) == [False, True]
    assert found.loc[2001, "days 10 to 16"] == found.loc[2041, "days 21 to 27"] == 365


def test_short_years_are_scaled_up_or_left_out_with_a_warning():
    readings = station(0.1, 15.0, (2001, 2002)).iloc[20:-100]
    with pytest.warns(DataWarning) as caught:
        found = yearly_weather(readings, PLACES)
    assert found[["year", "days 10 to 16"]].to_numpy().tolist() == [[2001, 365]]
    assert "2002, have readings for under 330" in str(caught[0].message) and "scaled up" in str(caught[1].message)
    with pytest.warns(DataWarning, match="not in Celsius"):
        yearly_weather(station(0.1, 60.0), PLACES)


@pytest.mark.parametrize(
    ("readings", "message"),
    [
        (station(3.0, 15.0), "nothing within 200 km of place 'home'.*radius to 334"),
        (station(0.1, 9999.9), "code for a missing reading"),
        (pd.concat([station(0.1, 15.0)] * 2), "repeats a position and day"),
        (station(0.1, 15.0).assign(date="01/02/2001"), "Write dates as 2001-12-31"),
        (station(0.1, 15.0).iloc[::30], "daily readings"),
    ],
)
def test_bad_readings_get_named_errors(readings, message):
    with pytest.raises(DataError, match=message):
        yearly_weather(readings, PLACES)


@pytest.fixture(scope="module")
def simulation():
    return production.simulate(weather=True)


@pytest.fixture(scope="module")
def weather(simulation):
    return yearly_weather(simulation.readings, simulation.places, climate_model=simulation.climate_model)


@pytest.fixture(scope="module")
def fit(simulation):
    return fitted(simulation.frame, bootstrap=30)


def test_the_regression_equals_linearmodels(simulation, weather):
    frame = simulation.frame.sample(frac=0.9, random_state=0)
    fit = fitted(frame, "ols")
    with pytest.warns(IdentificationWarning, match="leave out the production function's error"):
        ours = WeatherEffects(fit, weather).coefficients
    rows = frame.assign(tfp=fit.productivity["tfp"]).merge(weather)
    clusters = pd.DataFrame({"a": rows["firm"], "b": rows.groupby(["place", "year"]).ngroup()})
    rows = rows.set_index(["firm", "year"])
    model = PanelOLS(rows["tfp"], rows[ours.index], entity_effects=True, time_effects=True)
    peer = model.fit(cov_type="clustered", clusters=clusters.set_axis(rows.index), auto_df=False, count_effects=False)
    np.testing.assert_allclose(ours["estimate"], peer.params, atol=1e-9)
    np.testing.assert_allclose(ours["std_error"], peer.std_errors, rtol=0.002)


def test_known_effects_and_their_projection_are_recovered(simulation, weather, fit):
    effects, truth = WeatherEffects(fit, weather), simulation.weather_effects
    found = effects.coefficients
    assert (abs(found["estimate"] - truth[found.index]) < 3 * found["std_error"]).all()
    assert found.loc["days from 32", "upper"] < -0.003 and not effects.warnings

    means = weather.groupby(["projected", "place"])[found.index].mean()
    change = (means.loc[True] - means.loc[False]).loc[simulation.frame["place"]].mean()
    projection = effects.project()
    assert projection["estimate"] == pytest.approx(100 * np.expm1(change @ found["estimate"]))
    assert projection["lower"] < 100 * np.expm1(change @ truth[found.index]) < projection["upper"] < 0
    np.testing.assert_allclose(effects.figure().axes[0].lines[0].get_ydata()[-1], 100 * found["estimate"].iloc[-1])


def test_errors_carry_those_of_the_elasticities(simulation):
    """This weather moves with labour, so its coefficient moves with labour's elasticity. Both steps are redone."""
    frame = simulation.frame.query("firm <= 300").assign(place=lambda own: own["firm"])
    frame["heat"] = frame["labour"]

    weather = frame[["place", "year", "heat"]]
    fit = fitted(frame, bootstrap=100)
    slopes = []
    for draw, point in enumerate(fit._estimates[0].draws):
        rows = pd.DataFrame({"firm": 1 + fit._resampling.firms(0, draw, 300), "new": range(300)}).merge(frame)
        wide = rows.assign(tfp=rows["output"] - rows[INPUTS] @ point).pivot(index="new", columns="year")
        tfp, heat = (wide[name].sub(wide[name].mean(axis=1), axis=0) for name in ("tfp", "heat"))
        tfp, heat = (tfp - tfp.mean()).to_numpy(), (heat - heat.mean()).to_numpy()
        slopes.append((tfp * heat).sum() / (heat**2).sum())
    error = WeatherEffects(fit, weather, cluster="firm").coefficients["std_error"].item()
    assert error == pytest.approx(np.std(slopes, ddof=1), rel=0.1)
    with pytest.warns(IdentificationWarning):
        assert error > 2 * WeatherEffects(fitted(frame), weather, cluster="firm").coefficients["std_error"].item()


def test_rows_without_weather_are_counted(weather, fit):
    with pytest.warns(DataWarning, match="rows have no weather.*'p001'"):
        rows = WeatherEffects(fit, weather.query("place != 'p001'")).rows
    assert rows["no weather"] > 0 and rows.sum() == 10_000


def test_bad_weather_gets_named_errors(weather, fit):
    with pytest.raises(DataError, match="does not vary once 'firm', 'place:year'"):
        WeatherEffects(fit, weather, absorb=["firm", "place:year"])
    with pytest.raises(DataError, match="spelt alike"):
        WeatherEffects(fit, weather.assign(place="x" + weather["place"]))
    past = WeatherEffects(fit, weather.query("not projected"))
    with pytest.raises(ModelError, match="no future weather"):
        past.project()
    with pytest.raises(DataError, match="lacks place 'p001'"):
        past.project(weather.query("projected and place != 'p001'"))
