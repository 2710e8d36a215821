"""The continuous distribution for which the shared points of a parametric fit stand."""

from dataclasses import replace

import numpy as np

from hetero.arrays import Array
from hetero.inference.population import Estimates
from hetero.likelihood.integration_rules import HALF_WIDTH
from hetero.likelihood.maximize import Bounds
from hetero.model.term_options import stated_bounds
from hetero.own_draws.normals import Normals
from hetero.own_draws.pattern import Pattern
from hetero.results.own_tastes import OwnTastes
from hetero.results.response import SharedResponse

_DRAWS = 256


def as_own_tastes(response: SharedResponse, estimates: Estimates) -> OwnTastes:
    """From the reported estimates, since a fit keeps its points and not the parameters that placed them."""
    shared, tables = response.tastes, response.tables
    encoding, design = shared.encoding, shared.design(tables, tables.records)
    n_coefficients = design.n_coefficients
    coefficients = estimates.values[:n_coefficients].copy()
    spreads = estimates.values[n_coefficients : n_coefficients + design.n_terms]
    details = dict(zip(estimates.detail_names, estimates.values[n_coefficients + design.n_terms :], strict=True))
    explained = np.average(design.demographic_shifts(coefficients) ** 2, axis=0, weights=design.weights)
    spreads = np.sqrt(np.maximum(spreads**2 - explained, 0.0))[encoding.random]

    shapes, bounds = [], Bounds(*stated_bounds(encoding))
    for index, (term, name) in enumerate(zip(encoding.random, encoding.random_names, strict=True)):
        if f"{name}: mean of log" in details:
            origin = np.nan_to_num([bounds.lower[index], bounds.upper[index]], posinf=0, neginf=0).sum()
            shapes.append("lognormal" if coefficients[term] > origin else "-lognormal")
            coefficients[term] = details[f"{name}: mean of log"] + np.log(encoding.scale[term])
            spreads[index] = details[f"{name}: spread of log"]
        elif f"{name}: half-width" in details:
            width = details[f"{name}: half-width"] * encoding.scale[term]
            shapes.append(min(HALF_WIDTH, key=lambda shape: abs(HALF_WIDTH[shape] * spreads[index] - width)))
        else:
            shapes.append("normal")

    correlations = _correlations(encoding.random_names, details)
    pattern = Pattern.independent(len(shapes)) if correlations is None else Pattern.correlated(len(shapes))
    root = np.diag(spreads) if correlations is None else spreads[:, None] * np.linalg.cholesky(correlations)
    normals = Normals.of(design, encoding.random, shapes, bounds, pattern)
    parameters = np.concatenate([coefficients, root[pattern.rows, pattern.columns]])
    if response.scoring == "each choice":  # tastes are drawn anew each time, so choices tell nothing of them
        tables = replace(tables, records=tables.records._replace(times=np.zeros(len(tables.records.times))))
    return OwnTastes(encoding, normals, parameters, _DRAWS, 0, tables, shared.effects)


def _correlations(names: list[str], details: dict[str, float]) -> Array | None:
    if not any(label.startswith("correlation: ") for label in details):
        return None
    correlations = np.eye(len(names)) * (1 + 1e-10)  # which keeps a singular matrix definite
    for row, column in zip(*np.tril_indices(len(names), -1), strict=True):
        correlations[row, column] = correlations[column, row] = details[f"correlation: {names[column]}, {names[row]}"]
    return correlations
