"""The automobile studies of Berry, Levinsohn and Pakes (1995) and Petrin (2002), here and in PyBLP.

The data are those that PyBLP installs, and the start values those of its tutorials. Tests import this too.
"""

import numpy as np
import pandas as pd
import pyblp

import hetero
from hetero import micro

CARS = "1 + hpwt + air + mpd + space"
CAR_COSTS = "1 + log(hpwt) + air + log(mpg) + log(space) + trend"
CAR_SIGMA, CAR_PI = [3.612, 4.628, 1.818, 1.050, 2.056], -43.501

BODIES, INCOMES = ["mi", "sw", "su", "pv"], ["low", "mid", "high"]
VANS = "1 + hpwt + space + air + mpd + fwd"
VAN_MEANS = f"{VANS} + mi + sw + su + pv + pgnp + trend + trend2"
VAN_COSTS = "1 + log(hpwt) + log(wt) + log(mpg) + air + fwd + trend + jp + eu + jp:trend + eu:trend + log(q)"
BY_INCOME, BY_FAMILY = [f"I({group} / income)" for group in INCOMES], "I(log(fs) * fv)"
VAN_SIGMA, VAN_PI = [3.23, 4.43, 0.46, 0.01, 2.58, 4.42], [-7.52, -31.13, -34.49, 0.57, 0.28, 0.31, 0.42]
RESPONDENTS = 29_125

ROLES = {"price": "prices", "instruments": "demand_instruments*", "cluster": "clustering_ids"}
ROLES |= {"cost_instruments": "supply_instruments*"}
CLUSTERED = {"W_type": "clustered", "se_type": "clustered"}


def tables(study):
    return tuple(pd.read_csv(getattr(pyblp.data, f"{study}_{name}_LOCATION")) for name in ("PRODUCTS", "AGENTS"))


def our_automobiles(products, agents, **options):
    model = hetero.Model(f"{CARS} + prices", CARS, demographics={"prices": "I(1 / income)"}, costs=CAR_COSTS, **ROLES)
    start = {"sigma": CAR_SIGMA, "pi": {"prices:I(1 / income)": CAR_PI}, "beta": {"prices": 0}}
    estimator = hetero.BLP(log_costs=True, initial_update=True, **start | options)
    return estimator.fit(model, hetero.Aggregate.from_pyblp(products, agents))


def their_automobiles(products, agents, sigma=CAR_SIGMA, pi=CAR_PI, **options):
    formulas = [pyblp.Formulation(own) for own in (CARS, f"{CARS} + prices", CAR_COSTS)]
    problem = pyblp.Problem(formulas, products, pyblp.Formulation("0 + I(1 / income)"), agents, costs_type="log")
    options = {"initial_update": True, "costs_bounds": (0.001, None)} | CLUSTERED | options
    return problem.solve(np.diag([*sigma, 0]), np.c_[[0, 0, 0, 0, 0, pi]], **options)


def survey_values():
    return pd.read_csv(pyblp.data.PETRIN_VALUES_LOCATION, index_col=0)["value"]


def our_petrin(products, agents, **options):
    survey, values = micro.Survey(RESPONDENTS), survey_values()
    moments = [
        micro.mean(survey, trait, values[f"E[{trait} | {body}]"], given=f"{body} == 1")
        for body in BODIES
        for trait in ("age", "fs")
    ]
    moments += [micro.mean(survey, "inside", values[f"E[new | {own}]"], given=f"{own} == 1") for own in INCOMES[1:]]
    demographics = {"prices": " + ".join(BY_INCOME), " + ".join(BODIES): BY_FAMILY}
    model = hetero.Model(f"{VAN_MEANS} + prices", VANS, demographics=demographics, costs=VAN_COSTS, **ROLES)
    slopes = [*(f"prices:{own}" for own in BY_INCOME), *(f"{body}:{BY_FAMILY}" for body in BODIES)]
    start = {"sigma": VAN_SIGMA, "pi": dict(zip(slopes, VAN_PI, strict=True)), "beta": {"prices": 0}}
    estimator = hetero.BLP(log_costs=True, moments=moments, **start | options)
    return estimator.fit(model, hetero.Aggregate.from_pyblp(products, agents))


def their_petrin(products, agents, sigma=VAN_SIGMA, pi=VAN_PI, **options):
    formulas = [pyblp.Formulation(own) for own in (VAN_MEANS, f"{VANS} + prices + mi + sw + su + pv", VAN_COSTS)]
    traits = pyblp.Formulation(" + ".join(["0", *BY_INCOME, BY_FAMILY, "age + fs + mid + high"]))
    problem = pyblp.Problem(formulas, products, traits, agents, costs_type="log")
    slopes = np.zeros((11, 8))
    slopes[6, :3], slopes[7:, 3] = pi[:3], pi[3:]
    search = {"optimization": pyblp.Optimization("bfgs", {"gtol": 1e-4})}
    search |= {"iteration": pyblp.Iteration("squarem", {"atol": 1e-13}), "micro_moments": _their_moments()}
    return problem.solve(np.diag([*sigma, 0, 0, 0, 0, 0]), slopes, **CLUSTERED | search | options)


def _their_moments():
    survey = pyblp.MicroDataset("survey", RESPONDENTS, lambda t, p, a: np.ones((a.size, 1 + p.size)))
    traits = {"age": 4, "fs": 5, "mid": 6, "high": 7}

    def part(trait, choice):
        def values(t, p, a):
            of_agents = np.ones(a.size) if trait is None else a.demographics[:, traits[trait]]
            if choice is None:
                return np.outer(of_agents, np.ones(1 + p.size))
            return np.outer(of_agents, np.r_[0, p.X2[:, 0 if choice == "new" else 7 + BODIES.index(choice)]])

        return pyblp.MicroPart(f"{trait}, {choice}", survey, values)

    ratio, values = (lambda v: v[0] / v[1], lambda v: [1 / v[1], -v[0] / v[1] ** 2]), survey_values()
    buyers = {body: part(None, body) for body in BODIES}
    parts = {f"E[{own} | {body}]": [part(own, body), buyers[body]] for body in BODIES for own in ("age", "fs")}
    parts |= {f"E[new | {own}]": [part(own, "new"), part(own, None)] for own in INCOMES[1:]}
    return [pyblp.MicroMoment(name, values[name], own, *ratio) for name, own in parts.items()]


def without_minivans(fit, products):
    """The outcome in 1984, and the thousands of households, which turn thousands of dollars each into millions."""
    year = products[products["market_ids"] == 1984]
    return fit.market(1984).remove(list(year.index[year["mi"] == 1])), year["households"].iloc[0]
