"""Tastes that bend a posterior: willingness-to-pay space on Swiss routes, and a bound on price on the cereal panel.

python experiments/curved_tastes.py DATA_FOLDER
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from public_studies import cereal, swiss_routes
from runs import write_table
from scipy.special import logsumexp
from scipy.stats import norm, qmc

import hetero
from hetero.compute.hardware import describe_machine
from hetero.compute.threads import serial

SEEDS, PLAIN_DRAWS = 8, 2**16
TERMS = ["tt", "tc", "hw", "ch"]
SHAPES = {"Lognormal": "-lognormal", "Normal": None}


def plain_likelihood(survey, estimates):
    """By the average over draws from the population, without hetero. Those of the price coefficient are lognormal."""
    z = norm.ppf(qmc.Sobol(len(TERMS), seed=0).random(PLAIN_DRAWS))
    values = {}
    for term, of_term in zip(TERMS, z.T, strict=True):
        if f"{term}: mean of log" in estimates:
            values[term] = -np.exp(estimates[f"{term}: mean of log"] + estimates[f"{term}: spread of log"] * of_term)
        else:
            spread = estimates[f"spread of willingness to pay: {term}"]
            values[term] = estimates[f"willingness to pay: {term}"] + spread * of_term
    tastes = np.array([values[term] if term == "tc" else -values["tc"] * values[term] for term in TERMS])
    gaps = pd.DataFrame({term: survey[f"{term}1"] - survey[f"{term}2"] for term in TERMS})
    gaps = gaps.mul(np.where(survey["choice"] == 1, 1, -1), axis=0)
    histories = (-np.logaddexp(0, -rows.to_numpy() @ tastes).sum(axis=0) for _, rows in gaps.groupby(survey["ID"]))
    return sum(logsumexp(history) - np.log(PLAIN_DRAWS) for history in histories)


def timed_fit(estimator, model, panel):
    with warnings.catch_warnings(), serial():
        warnings.simplefilter("ignore", hetero.HeteroWarning)
        started = time.process_time()
        fit = estimator.fit(model, panel)
    assert fit.converged
    return time.process_time() - started, fit


def in_wtp_space(folder, shape, seed):
    seconds, fit = timed_fit(hetero.Parametric(space="wtp", distributions=shape, seed=seed), *swiss_routes(folder))
    plain = plain_likelihood(pd.read_csv(folder / "swiss_routes.csv"), fit.parameters["estimate"])
    return (fit.log_likelihood, plain, fit.simulation_error, seconds), fit.parameters


def over_seeds(folder, shape):
    results = Parallel(-1)(delayed(in_wtp_space)(folder, shape, seed) for seed in range(SEEDS))
    figures, parameters = zip(*results, strict=True)
    ours, plain, stated, seconds = np.array(figures).T
    estimates = np.array([of_seed["estimate"] / parameters[0]["std_error"] for of_seed in parameters])
    return {
        "Log likelihood": ours.mean(),
        "Plain simulation at our estimates": plain.mean(),
        "Stated simulation error": np.sqrt(np.mean(stated**2)),
        "Spread over seeds": ours.std(ddof=1),
        "Largest spread of an estimate, in standard errors": estimates.std(axis=0, ddof=1).max(),
        "Seconds": np.median(seconds),
    }


def cost_of_a_bound(folder):
    brands, panel = cereal(folder)
    four = hetero.Model(
        "1 + price + feature + display + C(product) + kids + private",
        "1 + price + kids + private",
        price="price",
        fixed={"kids": 0, "private": 0},
        demographics={"price": "income"},
    )
    cases = {
        "Four correlated tastes and income": (hetero.Parametric(correlated=True), four),
        "The same by NPMLE": (hetero.NPMLE(), four),
        "Tastes for price and 14 brands": (hetero.Parametric(), brands),
    }
    timed_fit(hetero.Parametric(), replace(four, bounds={"price": (None, 0)}), panel)  # which loads the compiled code
    seconds = {}
    for name, (estimator, model) in cases.items():
        versions = [model, replace(model, bounds={"price": (None, 0)})]
        # They take turns, so that a slow spell cannot fall on one alone.
        seconds[name] = np.min([[timed_fit(estimator, one, panel)[0] for one in versions] for _ in range(2)], axis=0)
    return pd.DataFrame(seconds, ["free", "bounded"]).T.rename_axis("model")


def main(folder):
    table = pd.DataFrame({name: over_seeds(folder, shape) for name, shape in SHAPES.items()}).rename_axis("figure")
    print(table.to_string(), flush=True)
    rows = [["Willingness to pay is", *table.columns]]
    rows += [[name, *(f"{value:.2f}" for value in values)] for name, values in table.iterrows()]
    note = (
        f"Default fits with {SEEDS} seeds, each on one core, by experiments/curved_tastes.py. All four tastes are "
        f"random, and the price coefficient is minus a lognormal. The plain simulation has {PLAIN_DRAWS:,} Sobol "
        "points from the population. Data: Axhausen and others (2008), through the R package apollo."
    )
    write_table("wtp_space", "", "Swiss routes in willingness-to-pay space", table, rows, note)

    table = cost_of_a_bound(folder)
    print(table.to_string())
    rows = [["", "Seconds", "With the bound", "Ratio"]]
    rows += [
        [name, f"{free:.1f}", f"{bounded:.1f}", f"{bounded / free:.1f}"] for name, free, bounded in table.itertuples()
    ]
    note = (
        f"One run of experiments/curved_tastes.py on: {describe_machine()}. Whole default fits on one core, the better "
        "of two. The bound keeps the price coefficient negative. The panel is cut from 84.51°'s Complete Journey."
    )
    write_table("bound_times", "", "What a bound on price costs on the cereal panel", table, rows, note)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="that holds swiss_routes.csv and the cereal files")
    main(parser.parse_args().folder)
