"""Five transport models on the unchanged Swissmetro file, beside xlogit's.

python experiments/swissmetro.py SWISSMETRO_DAT
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
from runs import write_table
from scipy.special import log_softmax, logsumexp
from xlogit import MixedLogit, MultinomialLogit

import hetero

MODES, DRAWS = {1: "TRAIN", 2: "SM", 3: "CAR"}, 1000
RAIL, TRAIN = "I(product != 'CAR')", "I(product == 'TRAIN')"
TERMS = ["time", "cost", "train", "rail"]
# The model's options, the row of its parameter, and the published log likelihood and estimates.
BIOGEME = {
    "Train and car in one nest": (
        {"nests": "I(product == 'SM')"},
        "rho",
        [-5236.900, 0.5132, -0.8987, -0.8567, -0.5119, -0.1672],
    ),
    "A scale where GROUP is 3": (
        {"scale": "C(GROUP)"},
        "scale: C(GROUP)[3]",
        [-4976.691, 4.178, -0.3744, -0.3573, -0.4471, -0.0153],
    ),
}


def for_xlogit(survey):
    """Reshaped without hetero. Times and costs are in hundreds, which xlogit's search needs."""
    parts = [
        pd.DataFrame(
            {
                "person": survey["ID"],
                "trip": survey.index,
                "mode": mode,
                "chosen": survey["CHOICE"] == code,
                "available": survey[f"{mode}_AV"],
                "time": survey[f"{mode}_TT"] / 100,
                "cost": survey[f"{mode}_CO"] * ((survey["GA"] == 0) | (mode == "CAR")) / 100,
                "train": float(mode == "TRAIN"),
                "rail": float(mode != "CAR"),
            }
        )
        for code, mode in MODES.items()
    ]
    return pd.concat(parts).sort_values(["trip", "mode"])


def by_quadrature(frame, tastes, random, spread):
    """The log likelihood at these means of TERMS. Each person made nine choices."""
    nodes = np.linspace(-9, 9, 721)
    utilities = (frame[TERMS].to_numpy() @ tastes)[:, None] + frame[[random]].to_numpy() * spread * nodes
    utilities[frame["available"] == 0] = -np.inf
    logs = log_softmax(utilities.reshape(-1, 3, len(nodes)), axis=1).reshape(-1, len(nodes))[frame["chosen"]]
    return logsumexp(logs.reshape(-1, 9, len(nodes)).sum(axis=1) + log_softmax(-0.5 * nodes**2), axis=1).sum()


def xlogit(frame, random, in_wtp_space):
    """The log likelihood, the means of TERMS, and the random term's spread, in utility."""
    names = [name for name in TERMS if not (in_wtp_space and name == "cost")]
    peer, options = MultinomialLogit(), {"ids": frame["trip"], "avail": frame["available"], "verbose": 0}
    if random:
        peer = MixedLogit()
        options |= {"panels": frame["person"], "randvars": {random: "n"}, "n_draws": DRAWS, "optim_method": "L-BFGS-B"}
    if in_wtp_space:  # there its gradient is NaN beside `avail`, so a missing car costs 5,000 francs instead
        options |= {"avail": None, "scale_factor": frame["cost"] + 50 * (1 - frame["available"])}
    peer.fit(frame[names], frame["chosen"], names, frame["mode"], **options)
    found = peer.coeff_ if random else np.append(peer.coeff_, 0)
    if in_wtp_space:
        found = np.insert(found[:-1], 1, -1) * found[-1]
    return peer.loglikelihood, found[:4], abs(found[4])


def ours(fit):
    time, cost, train, car = fit.coefficients["estimate"].iloc[:4]
    spread = fit.coefficients["spread"].max() * (100 if fit.model.random == "TT" else 1)
    return fit.log_likelihood, np.array([100 * time, 100 * cost, train, -car]), spread


def read(path):
    """The plain model, the panel, and xlogit's table."""
    survey = hetero.read_table(path).query("PURPOSE in (1, 3) and CHOICE != 0")
    layout = {"consumer": "ID", "choice": "CHOICE", "alternatives": MODES, "available": "AV"}
    panel, frame = hetero.Panel.from_wide(survey.assign(**paid_fares(survey)), **layout), for_xlogit(survey)
    return hetero.Model("TT + CO + C(product)", price="CO", reference={"product": "SM"}), panel, frame


def main(path):
    plain, panel, frame = read(path)
    timed = replace(plain, random="TT")
    train, rail = (
        replace(plain, utility=f"{plain.utility} + {own}", random=own, fixed={own: 0}) for own in (TRAIN, RAIL)
    )
    cases = {
        "Logit": (hetero.Logit(), plain, None),
        "Normal taste for time": (hetero.Parametric(), timed, "time"),
        "The same in willingness-to-pay space": (hetero.Parametric(space="wtp"), timed, "time"),
        "Error component for the train": (hetero.Parametric(), train, "train"),
        "Error component for rail": (hetero.Parametric(), rail, "rail"),
    }
    figures = {}
    for name, (estimator, model, random) in cases.items():
        found = {"hetero": ours(estimator.fit(model, panel)), "xlogit": xlogit(frame, random, "space" in name)}
        for package, (likelihood, tastes, spread) in found.items():
            exact = by_quadrature(frame, tastes, random or "time", spread)
            figures[name, package] = likelihood, exact, tastes[0], tastes[1], spread
    table = pd.DataFrame(figures, ["log_likelihood", "by_quadrature", "time", "cost", "spread"]).T
    print(table.to_string())
    rows = [["", "", "Log likelihood", "By quadrature", "Time", "Cost", "Spread"]]
    rows += [[*label, *(f"{own:.3f}" for own in row)] for label, row in table.iterrows()]
    note = (
        f"The Swissmetro survey (Bierlaire, Axhausen and Abay, 2001): {panel.n_choices:,} commuting and business "
        "choices, with time and cost in hundreds of minutes and francs, and two constants. Tastes persist within a "
        f"person. xlogit has {DRAWS:,} draws, and we have our default. The second column is the log likelihood at each "
        "package's estimates, on 721 evenly spaced points that reach nine spreads from the mean."
    )
    write_table("swissmetro", "", "Transport models beside xlogit", table.rename_axis(["model", "package"]), rows, note)
    beside_biogeme(plain, panel)


def beside_biogeme(plain, panel):
    figures = {}
    for name, (options, parameter, published) in BIOGEME.items():
        fit = hetero.Logit().fit(replace(plain, **options), panel)
        time, cost, train, car = fit.coefficients["estimate"]
        found = [fit.log_likelihood, fit.parameters.loc[parameter, "estimate"], 100 * time, 100 * cost, train, car]
        figures[name, "hetero"] = found
        figures[name, "Biogeme"] = published
    table = pd.DataFrame(figures, ["log_likelihood", "rho_or_scale", "time", "cost", "train", "car"]).T
    print(table.to_string())
    rows = [["", "", "Log likelihood", "rho or scale", "Time", "Cost", "Train", "Car"]]
    rows += [[*label, *(f"{figure:.3f}" for figure in row)] for label, row in table.iterrows()]
    note = (
        "The Swissmetro survey (Bierlaire, Axhausen and Abay, 2001), with time and cost in hundreds of minutes and "
        "francs. Biogeme's are the values that it publishes for its examples; rho is one less the reciprocal of its mu."
    )
    frame = table.rename_axis(["model", "package"])
    write_table("swissmetro_nests", "", "A nest and a scale beside Biogeme", frame, rows, note)


def paid_fares(survey):
    """Holders of a season ticket pay nothing for rail."""
    return {name: survey[name] * (1 - survey["GA"]) for name in ("TRAIN_CO", "SM_CO")}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("swissmetro")
    main(parser.parse_args().swissmetro)
