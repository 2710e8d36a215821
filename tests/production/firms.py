"""Simulated firms, and the methods' equations written out row by row."""

from functools import cache

import numpy as np
from sklearn.preprocessing import PolynomialFeatures

from hetero import production

ROLES = {"firm": "firm", "year": "year", "output": "output", "free": "labour", "state": "capital"}
ROLES |= {"proxy": "materials", "investment": "investment"}
INPUTS, TRUTH = ["labour", "capital"], [0.6, 0.4]


@cache
def _frame(design, firms, firm_effects):
    return production.simulate(design, firms=firms, firm_effects=firm_effects).frame


def simulated(design=1, firms=300, firm_effects=0.0):
    return _frame(design, firms, firm_effects).copy()


def ragged(design=1, firms=300):
    """With gaps in years, in no order."""
    return simulated(design, firms).sample(frac=0.85, random_state=0)


def fitted(frame, method="acf", **options):
    return production.fit(frame, method=method, **ROLES | {"bootstrap": 0} | options)


def estimates(frame, method="acf", **options):
    return fitted(frame, method, **options).coefficients["estimate"].to_numpy()


def doubts(fit):
    return " ".join(map(str, fit.warnings))


def polynomial(values, degree):
    values = np.asarray(values).reshape(len(values), -1)
    return PolynomialFeatures(degree).fit_transform(values - values.mean(axis=0))


def projection(target, regressors):
    return regressors @ np.linalg.lstsq(regressors, np.asarray(target), rcond=None)[0]


def with_lags(frame, count):
    """The column x1 is x in the calendar year before."""
    joined = frame
    for lag in range(1, count + 1):
        joined = joined.merge(frame.assign(year=frame["year"] + lag), on=["firm", "year"], suffixes=("", str(lag)))
    return joined


def with_phi(frame, columns=(*INPUTS, "materials"), degree=2):
    return frame.assign(phi=projection(frame["output"], polynomial(frame[list(columns)], degree)))


def productivity(rows, point, lag="", inputs=INPUTS):
    return (rows[f"phi{lag}"] - rows[[f"{name}{lag}" for name in inputs]] @ point).to_numpy()


def innovation(rows, point, inputs=INPUTS, degree=3):
    now = productivity(rows, point, "", inputs)
    return now - projection(now, polynomial(productivity(rows, point, 1, inputs), degree))
