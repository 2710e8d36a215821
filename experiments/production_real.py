"""Production functions on two public panels: `production_real.py FOLDER`.

The folder has chile.csv, us_farms.csv and us_state_temperature.csv, which docs/production.md describes.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from runs import write_table

from hetero import production
from hetero.files.text_tables import with_error
from hetero.production.estimation import METHODS

CHILE = {"firm": "idvar", "year": "timevar", "output": "Y", "free": ["fX1", "fX2"], "state": "sX"}
CHILE |= {"proxy": "pX", "investment": "inv"}
PUBLISHED = {"op": (0.314, 0.256, 0.168), "lp": (0.199, 0.169, 0.117), "acf": (0.646, 0.644, 0.251)}


def chile(folder):
    comparison = production.compare(pd.read_csv(folder / "chile.csv"), list(METHODS), **CHILE)
    print(comparison)
    for method, published in PUBLISHED.items():
        np.testing.assert_allclose(comparison.fits[method].coefficients["estimate"], published, atol=5e-4)
    note = (
        f"497 plants of Chile's ENIA survey, from Rovigatti's R package prodest. {comparison._footnote()} Olley-Pakes, "
        f"Levinsohn-Petrin and ACF equal his published estimates to three decimals. {comparison.verdict}"
    )
    lines = comparison._lines()
    lines[0][1:4] = ["skilled labour", "unskilled labour", "capital"]
    write_table("production_chile", "", "Production functions of Chilean plants", comparison.table, lines, note)


def farms(folder):
    states = pd.read_csv(folder / "us_farms.csv").rename(columns={"States": "state", "Years": "year"})
    states["output"] = states[["q.livestock", "q.crop", "q.other"]].sum(axis=1)
    months = pd.read_csv(folder / "us_state_temperature.csv")
    weather = months[["state", "year"]].assign(summer=months[["t06", "t07", "t08"]].mean(axis=1))
    inputs = {"free": ["q.labor", "q.materials"], "state": ["q.capital", "q.land"]}
    fit = production.fit(
        states.merge(weather),
        firm="state",
        year="year",
        output="output",
        **inputs,
        controls=["summer", "year"],
        take_logs=True,
        method="fe",
    )
    effects = production.WeatherEffects(fit, weather, place="state", cluster="state")
    warmer = weather[weather["year"].isin(states["year"])].assign(summer=lambda own: own["summer"] + 4)
    parts = {"summer, per degree": 100 * effects.coefficients.iloc[0], "summers warmer by 4": effects.project(warmer)}
    table = pd.DataFrame(parts).T
    print(fit, effects, table, sep="\n\n")
    lines = [["", "Productivity, %", "95% from", "to"]]
    lines += [[name, with_error(*own[:2], 3), *(f"{one:.2f}" for one in own[2:])] for name, own in table.iterrows()]
    note = (
        "Farms of 48 states, 1995 to 2004, from the USDA through the R package productivity. "
        "Summer is NOAA's mean temperature from June to August, in Fahrenheit. States and years have effects, errors "
        "cluster by state, and they include those of the four inputs' elasticities."
    )
    write_table("production_farms", "", "Summer heat and American farms", table, lines, note)


if __name__ == "__main__":
    chile(Path(sys.argv[1]))
    farms(Path(sys.argv[1]))
