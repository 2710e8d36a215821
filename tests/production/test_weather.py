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
    readings = pd.concat([near, station(-1.5, 40.0, rain=5.0, wind=8.0), station(2.0, 50.0, rain=9.0, wind=9.0)])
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


def test_a_models_earlier_years_are_no_future():
    readings = pd.concat([station(0.1, 15.0), station(0.1, 15.0, (2003,))])
    with pytest.warns(DataWarning, match="years '2000', '2002' are left out"):
        found = yearly_weather(readings, PLACES, climate_model=station(1.0, 12.0, (2000, 2004)))
    assert found[["year", "projected"]].to_numpy().tolist() == [[2001, False], [2003, False], [2004, True]]
    with pytest.raises(DataError, match="and later ones"):
        yearly_weather(readings, PLACES, climate_model=station(1.0, 12.0, (2000, 2003)))


def test_a_place_without_stations_does_not_block_the_others():
    places = pd.DataFrame({"place": ["home", "island"], "latitude": 0.0, "longitude": [0.0, 3.0]})
    with pytest.warns(DataWarning, match="'island'.*left out.*radius to 334"):
        assert list(yearly_weather(station(0.0, 15.0), places)["place"]) == ["home"]
    assert list(yearly_weather(station(0.0, 15.0), places, radius=334)["place"]) == ["home", "island"]


def varied_station(years=(2001,)):
    readings, rng = station(0.1, 0.0, years), np.random.default_rng(0)
    size = len(readings)
    return readings.assign(
        temperature=rng.uniform(-50, 40, size), rain=rng.exponential(2, size), pressure=rng.normal(1000, 9, size)
    )


@pytest.mark.parametrize(
    ("column", "code"),
    [
        *[("rain", code) for code in (99.99, np.float32(99.99), -9999, -9.99, 32767, 1e20)],
        *[("temperature", code) for code in (-99.9, 99.9, 9999.9)],
        *[("pressure", code) for code in (9999.9, -999)],
    ],
)
@pytest.mark.parametrize("table", ["readings", "climate model"])
def test_a_code_is_read_as_a_blank(table, column, code):
    def weather_with(value):
        tables = {"readings": varied_station(), "climate model": varied_station((2001, 2002))}
        tables[table].loc[190:194, column] = float(value)
        readings, model = tables.values()
        return yearly_weather(readings, PLACES, climate_model=model, sums="rain", means="pressure")

    with pytest.warns(DataWarning, match=f"'{column}' of the {table} table .* row 190 .and 4 more.*read as a code"):
        found = weather_with(code)
    pd.testing.assert_frame_equal(found, weather_with(np.nan))


def test_real_readings_that_look_like_codes_stay():
    readings = varied_station()
    readings["humidity"] = np.linspace(60, 105, 365).clip(max=99.9)
    readings.loc[:1, ["temperature", "pressure"]] = [[-9.9, 999.9], [-9.99, 999]]
    found = yearly_weather(readings, PLACES, means=["pressure", "humidity"]).iloc[0]
    assert found["days -12 to -7"] == readings["temperature"].between(-12, -7).sum()
    assert list(found[["pressure", "humidity"]]) == pytest.approx(list(readings[["pressure", "humidity"]].mean()))


@pytest.mark.parametrize("value", [99.9, 99.99 * 25.4])
def test_a_value_that_may_be_a_code_stays_with_a_warning(value):
    readings = station(0.1, 15.0, rain=np.append(np.linspace(0, 60, 363), [value, value]))
    with pytest.warns(DataWarning, match="row 363.*used as it stands"):
        assert yearly_weather(readings, PLACES, sums="rain")["rain"].item() == pytest.approx(readings["rain"].sum())


def test_a_column_cannot_be_both_a_mean_and_a_sum():
    with pytest.raises(ModelError, match="'rain' is in both"):
        yearly_weather(varied_station(), PLACES, means="rain", sums="rain")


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
        (station(0.1, 5537.7), "code for a missing reading"),
        (station(-999.9, 15.0), "longitude is -999.9 in row 0"),
        (pd.concat([station(0.1, 15.0)] * 2), "repeats a position and day"),
        (station(0.1, 15.0).assign(date="01/02/2001"), "Write dates as 2001-12-31"),
        (station(0.1, 15.0).iloc[::30], "readings of 'temperature' for 330 days"),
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


def test_a_projection_does_not_average_in_the_past(weather, fit):
    effects = WeatherEffects(fit, weather)
    expected = pytest.approx(effects.project()["estimate"])
    assert effects.project(weather)["estimate"] == expected
    past, unmarked = weather.query("not projected"), weather.drop(columns="projected")
    assert effects.project(past)["estimate"] == pytest.approx(0)
    with pytest.warns(DataWarning, match="up to 2007 are the past"):
        assert effects.project(unmarked)["estimate"] == expected
    with_hindcast = pd.concat([past.assign(year=past["year"] - 20, projected=True), weather])
    with pytest.warns(DataWarning, match="from 1978 to 2042"):
        assert WeatherEffects(fit, with_hindcast).project()["estimate"] == expected
    with pytest.warns(DataWarning, match="takes in the firms' years"):
        WeatherEffects(fit, unmarked).project(unmarked)


def test_a_code_in_yearly_weather_leaves_out_its_year(weather, fit):
    past = weather.query("not projected")
    summers = past[["place", "year"]].assign(summer=60 + past["days from 32"] / 4)
    with pytest.warns(DataWarning, match="have no weather"):
        expected = WeatherEffects(fit, summers.drop(index=0)).coefficients
    summers.loc[0, "summer"] = -99.9
    with pytest.warns(DataWarning, match="have no weather"), pytest.warns(DataWarning, match="-99.9 in row 0"):
        pd.testing.assert_frame_equal(WeatherEffects(fit, summers).coefficients, expected)


def test_two_spellings_of_an_absorbed_label_are_warned_of(simulation, weather):
    frame = simulation.frame.assign(sector=np.where(simulation.frame["firm"] == 1, "Food.", "Food"))
    with pytest.warns(DataWarning, match="'sector' has 'Food.', 'Food'"):
        WeatherEffects(fitted(frame, "ols", bootstrap=20), weather, absorb=["firm", "sector:year"])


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
