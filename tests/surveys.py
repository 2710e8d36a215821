"""A simulated survey of trips, and a plain logit that owes nothing to the package."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import hetero

IDS = {"consumer": "person", "occasion": "trip", "product": "mode"}
MODES = ["bus", "car", "walk"]
MODEL = hetero.Model("fare + comfort")


def trips(seed=0, people=60, each=5, modes=MODES, spread=0.0):
    """One row per alternative, with its `utility`, `rank` and whether it was `chosen`. A mode 'none' has zeros."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        [(trip // each, trip, mode) for trip in range(people * each) for mode in modes],
        columns=["person", "trip", "mode"],
    )
    is_real = frame["mode"] != "none"
    frame["fare"] = rng.uniform(0.5, 3, len(frame)).round(2) * is_real
    frame["comfort"] = rng.normal(size=len(frame)).round(2) * is_real
    frame["income"] = rng.normal(5, 1, people).round(1)[frame["person"]]
    tastes = rng.normal(1, spread, people)[frame["person"]]
    return with_choices(frame, 1.5 * is_real - frame["fare"] + tastes * frame["comfort"], rng)


def with_choices(frame, utility, rng):
    rank = (utility + rng.gumbel(size=len(frame))).groupby(frame["trip"]).rank(ascending=False).astype(int)
    return frame.assign(rank=rank, chosen=(rank == 1).astype(int))


def panel_of(frame, **options):
    return hetero.Panel.from_long(frame, **IDS | {"choice": "chosen"} | options)


def wide(frame, name="{attribute}.{mode}", attributes=("fare", "comfort")):
    table = frame.loc[frame["chosen"] == 1, ["trip", "person", "income", "mode"]].set_index("trip")
    for attribute in attributes:
        for mode, own in frame.groupby("mode"):
            table[name.format(attribute=attribute, mode=mode)] = own.set_index("trip")[attribute]
    return table.rename(columns={"mode": "choice"}).reset_index(drop=True)


def logit(frame, terms, offset=0.0, weights=1.0, by="trip"):
    """The coefficients, and the log likelihood."""
    values, group = frame[terms].to_numpy(dtype=float), frame.groupby(by).ngroup().to_numpy()
    chosen, weights = frame["chosen"].to_numpy(), np.broadcast_to(weights, len(frame))

    def loss(coefficients):
        odds = np.exp(values @ coefficients + np.asarray(offset))
        shares = odds / np.bincount(group, odds)[group]
        return -(weights * chosen) @ np.log(shares), -(weights * (chosen - shares)) @ values

    found = minimize(loss, np.zeros(len(terms)), jac=True, options={"gtol": 1e-8})
    return pytest.approx(found.x, abs=2e-5), -found.fun


def estimates(panel, model=MODEL):
    return hetero.Logit().fit(model, panel).coefficients["estimate"].to_numpy()


def advised(message, option):
    """The keyword argument that a message spells out."""
    return {option: eval(re.search(rf"{option}=(\{{.*?\}}|\[.*?\]|'.*?'|True)", str(message))[1])}
