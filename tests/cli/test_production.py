import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hetero import production
from tests.production.firms import estimates, fitted, simulated

COLUMNS = ["--firm", "firm", "--year", "year", "--output", "output", "--free", "labour", "--state", "capital"]
COLUMNS += ["--proxy", "materials"]


@pytest.fixture
def plants():
    simulated(2).to_csv("plants.csv", index=False)
    return ["production", "plants.csv", *COLUMNS, "--bootstrap", 20]


@pytest.mark.slow
def test_without_a_file_it_runs_on_simulated_firms(run):
    code, out, _ = run("production", "--bootstrap", 20, "--out", "results")
    assert code == 0 and out.startswith("Simulated firms") and "instruments reject ACF" in out
    assert len(out.splitlines()) <= 50
    assert (pd.read_csv("results/projections.csv")["upper"] < 0).all()
    assert {"quartiles.png", "weather.png", "productivity.csv"} <= {path.name for path in Path("results").iterdir()}
    code, _, err = run("production", "--out", "results")
    assert code == 1 and "--overwrite" in err


def test_a_file_gives_the_estimates_of_python(run, plants):
    code, out, _ = run(*plants, "--methods", "lp,acf", "--where", "year > 1999", "--json")
    found = pd.DataFrame(json.loads(out)["coefficients"]).query("method == 'acf'")
    assert code == 0
    np.testing.assert_allclose(found["estimate"], estimates(simulated(2).query("year > 1999")), atol=1e-7)


def test_a_study_file_names_the_columns(run, plants):
    names = "\n".join(f'{flag[2:]} = "{name}"' for flag, name in zip(COLUMNS[::2], COLUMNS[1::2], strict=True))
    Path("study.toml").write_text(f'data = "plants.csv"\n{names}\nmethods = ["acf"]\nnear = [1, 0]\nbootstrap = 0')
    code, out, err = run("production", "study.toml")
    assert code == 0 and "false root" in err and "2,700 used" in out


def test_weather_comes_from_readings_or_a_yearly_file(run):
    own = production.simulate(firms=200, years=3, weather=True)
    weather = production.yearly_weather(own.readings, own.places, bins=[0, 10, 25])
    for name, table in {"plants": own.frame, "days": own.readings, "places": own.places, "years": weather}.items():
        table.to_csv(f"{name}.csv", index=False)
    expected = production.WeatherEffects(fitted(own.frame, "ols", bootstrap=20), weather).coefficients
    for source in ("--weather years.csv", "--readings days.csv --places places.csv --bins 0,10,25"):
        out = run("production", "plants.csv", *COLUMNS, *f"--methods ols --bootstrap 20 --json {source}".split())[1]
        np.testing.assert_allclose(pd.DataFrame(json.loads(out)["weather_effects"])[expected.columns], expected)


def test_warnings_of_the_readings_reach_the_results(run):
    firms = production.simulate(firms=200, years=3, weather=True)
    firms.readings.loc[0, "temperature"] = -99.9
    for name, table in {"plants": firms.frame, "days": firms.readings, "places": firms.places}.items():
        table.to_csv(f"{name}.csv", index=False)
    flags = "--methods ols --bootstrap 0 --readings days.csv --places places.csv --json --out results"
    _, out, err = run("production", "plants.csv", *COLUMNS, *flags.split())
    for text in (out, err, Path("results/summary.txt").read_text()):
        assert "holds -99.9 in line 2" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--take-logs", "drop --take-logs"),
        ("--near a,b", "--near takes numbers"),
        ("--design 2", "--design is for simulated firms"),
        ("--radius 50", "--radius goes with --readings"),
        ("--methods op --investment nothing", "nothing"),
    ],
)
def test_errors_use_the_flags_spelling(run, plants, flags, message):
    code, _, err = run(*plants, *flags.split())
    assert code == 1 and message in err


def test_a_file_needs_its_columns_named(run, plants):
    code, _, err = run(*plants[:2], "--firm", "firm")
    assert code == 1 and "--year, --output, --free, --state" in err
