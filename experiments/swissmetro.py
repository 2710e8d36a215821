"""Four transport models on the unchanged Swissmetro file, beside xlogit's.

python experiments/swissmetro.py SWISSMETRO_DAT
"""

import argparse

import numpy as np
import pandas as pd
from runs import write_table
from xlogit import MixedLogit, MultinomialLogit

import hetero

MODES, DRAWS = {1: "TRAIN", 2: "SM", 3: "CAR"}, 2000
COST, RAIL = "I(CO * (1 - GA * (product != 'CAR')))", "I(product != 'CAR')"
UTILITY, REFERENCE = f"TT + {COST} + C(product)", {"product": "SM"}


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


def xlogit(frame, random=None, in_wtp_space=False):
    """The log likelihood, the value of an hour, and the random term's spread."""
    names = ["time", "train", "rail", *([] if in_wtp_space else ["cost"])]
    peer, options = MultinomialLogit(), {"ids": frame["trip"], "avail": frame["available"], "verbose": 0}
    if random:
        peer = MixedLogit()
        options |= {"panels": frame["person"], "randvars": {random: "n"}, "n_draws": DRAWS, "optim_method": "L-BFGS-B"}
    if in_wtp_space:
        options |= {"scale_factor": frame["cost"], "init_coeff": np.array([-1, 0, 0, 1, 1.0])}
    peer.fit(frame[names], frame["chosen"], names, frame["mode"], **options)
    hour = 60 * peer.coeff_[0] / (-1 if in_wtp_space else peer.coeff_[3])
    return peer.loglikelihood, hour, abs(peer.coeff_[len(names)]) if random else np.nan


def ours(fit, spread=np.nan):
    time, cost = fit.coefficients["estimate"].iloc[:2]
    return fit.log_likelihood, 60 * time / cost, spread


def main(path):
    survey = hetero.read_table(path).query("PURPOSE in (1, 3) and CHOICE != 0")
    layout = {"consumer": "ID", "choice": "CHOICE", "alternatives": MODES, "available": "AV"}
    panel, frame = hetero.Panel.from_wide(survey, **layout), for_xlogit(survey)
    plain = hetero.Logit().fit(hetero.Model(UTILITY, reference=REFERENCE), panel)
    mixed = hetero.Parametric().fit(hetero.Model(UTILITY, "TT", reference=REFERENCE), panel)
    nested = hetero.Model(f"{UTILITY} + {RAIL}", RAIL, fixed={RAIL: 0}, reference=REFERENCE)
    component = hetero.Parametric().fit(nested, panel)
    priced = hetero.Panel.from_wide(survey.assign(**paid_fares(survey)), **layout)
    wtp = hetero.Parametric(space="wtp").fit(hetero.Model("TT + CO + C(product)", "TT", price="CO"), priced)
    pairs = {
        "Logit": (ours(plain), xlogit(frame)),
        "Normal taste for time": (ours(mixed, 100 * mixed.coefficients.loc["TT", "spread"]), xlogit(frame, "time")),
        "Error component for rail": (
            ours(component, component.coefficients.loc[RAIL, "spread"]),
            xlogit(frame, "rail"),
        ),
        "Normal value of time": (ours(wtp, wtp.willingness_to_pay().loc["TT", "spread"]), xlogit(frame, "time", True)),
    }
    table = pd.DataFrame(
        {
            (name, package): own
            for name, pair in pairs.items()
            for package, own in zip(("hetero", "xlogit"), pair, strict=True)
        },
        ["log_likelihood", "francs_per_hour", "spread"],
    ).T.rename_axis(["model", "package"])
    print(table.to_string())
    rows = [["", "", "Log likelihood", "Francs per hour", "Spread"]]
    rows += [[*label, *("" if np.isnan(own) else f"{own:.3f}" for own in row)] for label, row in table.iterrows()]
    note = (
        f"The Swissmetro survey (Bierlaire, Axhausen and Abay, 2001): {panel.n_choices:,} commuting and business "
        f"choices, with time, cost and two constants. Tastes persist within a person. xlogit has {DRAWS:,} draws, and "
        "we have our default. Francs per hour is the mean taste for time over that for cost. The spread is the random "
        "term's: per 100 minutes, in utility, and in francs per minute. The last model is in willingness-to-pay space."
    )
    write_table("swissmetro", "", "Transport models beside xlogit", table, rows, note)


def paid_fares(survey):
    """Holders of a season ticket pay nothing for rail."""
    return {name: survey[name] * (1 - survey["GA"]) for name in ("TRAIN_CO", "SM_CO")}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("swissmetro")
    main(parser.parse_args().swissmetro)
