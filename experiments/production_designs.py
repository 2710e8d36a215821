"""Every method for production functions on simulated firms, beside the published figures, and the weather step."""

import numpy as np
import pandas as pd
from runs import replicated, write_table

from hetero import production
from hetero.production.estimation import METHODS
from hetero.production.industry import is_weak

REPLICATIONS, DRAWS = 200, 100
ROLES = {"firm": "firm", "year": "year", "output": "output", "free": "labour", "state": "capital"}
ROLES |= {"proxy": "materials", "investment": "investment"}
NOISY, WEATHER = "Design 1, with measurement error", "Design 4, with firm effects and weather"
DESIGNS = {
    "Design 1": {"design": 1},
    "Design 2": {"design": 2},
    "Design 3": {"design": 3},
    NOISY: {"design": 1},
    "Design 1, with firm effects": {"design": 1, "firm_effects": 0.3},
    "Design 4": {"design": 4},
    WEATHER: {"design": 4, "firm_effects": 0.3, "weather": True},
}
# Rovigatti's replication of ACF's Table I, in the vignette of the R package prodest.
PUBLISHED = {
    ("Design 1", "acf"): (0.599, 0.401),
    ("Design 1", "lp"): (-0.004, 1.099),
    ("Design 2", "acf"): (0.606, 0.395),
    ("Design 2", "lp"): (0.600, 0.401),
    ("Design 3", "acf"): (0.593, 0.409),
    ("Design 3", "lp"): (0.473, 0.576),
    (NOISY, "acf"): (0.668, 0.357),
    (NOISY, "lp"): (0.876, 0.195),
}


def covers(table, truth):
    return (table["lower"] <= truth) & (truth <= table["upper"])


def weather_figures(fit, simulation, weather):
    effects, truth = production.WeatherEffects(fit, weather), simulation.weather_effects
    means = weather.groupby(["projected", "place"])[truth.index].mean() @ truth
    change = 100 * np.expm1((means[True] - means[False])[simulation.frame["place"]].mean())
    bins, projection = effects.coefficients, effects.project()
    figures = {"bins covered": covers(bins, truth[bins.index]).mean(), "hottest": 100 * bins["estimate"].iloc[-1]}
    return figures | {
        "change": change,
        "projected": projection["estimate"],
        "change covered": covers(projection, change),
    }


def measure(design, seed):
    simulation = production.simulate(**DESIGNS[design], seed=seed)
    frame = simulation.frame
    if design == NOISY:  # prodest scales the error by the whole variance, and not by that within firms
        noise = np.random.default_rng([seed, 1]).standard_normal(len(frame))
        frame["materials"] += np.sqrt(0.5 * frame["materials"].var()) * noise
    comparison = production.compare(frame, **ROLES, bootstrap=DRAWS, seed=seed)
    fits, test = dict(comparison.fits), comparison.firm_effects_test["p_value"]
    if design == WEATHER:
        weather = production.yearly_weather(
            simulation.readings, simulation.places, climate_model=simulation.climate_model
        )
    for method, fit in fits.items():
        row = {"method": method, "converged": fit.converged, "warned": bool(fit.warnings)}
        row |= {"weak": is_weak(fit._estimates[0]), "rejected": (test < 0.05).mean()}
        row |= fit.coefficients["estimate"].to_dict()
        row |= covers(fit.coefficients, simulation.elasticities).add_suffix(" covered").to_dict()
        yield row | (weather_figures(fit, simulation, weather) if design == WEATHER and fit.converged else {})


def write_elasticities(rows):
    groups = rows[rows["converged"]].groupby(["design", "method"], sort=False)
    inputs = ["labour", "capital"]
    spreads = (groups[inputs].quantile(0.75) - groups[inputs].quantile(0.25)) / 1.349
    parts = [groups[inputs].median(), spreads.add_suffix(" spread"), groups[inputs].mean().add_suffix(" mean")]
    parts += [groups[["labour covered", "capital covered", "warned"]].mean(), groups.size().rename("converged")]
    table = pd.concat(parts, axis=1)
    lines = [["", "Labour", "Capital", "Published", "Coverage", "Warned", "Converged"]]
    for design in DESIGNS:
        rejected = rows.loc[rows["design"] == design, "rejected"].mean()
        lines.append([f"{design}: the test rejects ACF in {rejected:.0%}"])
        for method, own in table.loc[design].iterrows():
            cells = [f"{own[name]:z.3f} ({own[f'{name} spread']:.3f})" for name in inputs]
            cells.append(", ".join(f"{one:.3f}" for one in PUBLISHED.get((design, method), ())))
            cells.append(f"{own['labour covered']:.0%}, {own['capital covered']:.0%}")
            lines.append([METHODS[method].title, *cells, f"{own['warned']:.0%}", f"{own['converged']:.0f}"])
    note = (
        f"Simulated data: {REPLICATIONS} replications of 1,000 firms and 10 years, with elasticities of 0.6 and 0.4. "
        "Medians of the fits that converged, and in parentheses the interquartile range over 1.349. The published "
        "means are Rovigatti's, from the R package prodest. Firm effects have a standard deviation of 0.3, and the "
        f"measurement error half the variance of materials. Coverage is that of 95% intervals from {DRAWS} bootstrap "
        "draws, with a Monte Carlo error of 1.5 points near 95%. The test is at the 5% level."
    )
    write_table("production", "", "Production functions on simulated firms", table, lines, note)


def write_weather(rows):
    rows = rows[(rows["design"] == WEATHER) & rows["converged"]]
    columns = ["hottest", "bins covered", "projected", "change covered"]
    table = rows[columns].astype(float).groupby(rows["method"], sort=False).mean()
    lines = [["", "A day from 32 degrees, %", "Coverage, all bins", "Projection, %", "Its coverage"]]
    for method, (hottest, bins, projected, covered) in table.iterrows():
        lines.append([METHODS[method].title, f"{hottest:.3f}", f"{bins:.0%}", f"{projected:.2f}", f"{covered:.0%}"])
    note = (
        f"Simulated data: means over {REPLICATIONS} replications of design 4 with firm effects, in 100 places. The "
        f"true effect of such a day is -0.6%, and that of a climate warmer by 2 degrees {rows['change'].mean():.2f}%."
    )
    write_table("production_weather", "", "The effect of weather on simulated firms", table, lines, note)


if __name__ == "__main__":
    found = replicated("production", measure, list(DESIGNS), REPLICATIONS)
    write_elasticities(found)
    write_weather(found)
