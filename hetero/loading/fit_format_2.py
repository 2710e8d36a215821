"""Fit format 2, which held no description of the method, of the tastes' form or of the notes.

Those are read from the method's name, the notes' wording and the labels of the parameters, as that release did.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hetero.arrays import Array
from hetero.blp.fit import GMMFit
from hetero.files.values import Record, unpack
from hetero.inference.population import Estimates
from hetero.likelihood.integration_rules import HALF_WIDTH
from hetero.likelihood.maximize import Bounds
from hetero.loading import fit_format_3
from hetero.model.term_options import stated_bounds
from hetero.notes import Note
from hetero.own_draws.normals import Normals
from hetero.own_draws.pattern import Pattern
from hetero.results.contract import MethodInfo, TasteSpecification
from hetero.results.fit import Fit
from hetero.results.own_tastes import OwnTastes
from hetero.results.response import SharedResponse
from hetero.runs.registry import ESTIMATORS

_ROUTINE = re.compile(
    "The objective scores each choice|Standard errors take the memberships|Too few types bias|Noise in the choices"
    "|The random terms are treated as common|No other weights on this grid|The chains agree|With [0-9,]+ (fresh|integr)"
    "|[0-9,]+ of the grid's|[0-9]+ of [0-9]+ starts reached the best optimum found.$"
)
_MINOR = re.compile("Reference levels|Held fixed|.*starts reached")
_ADDED: dict[str, dict[str, Any]] = {
    "tables": {"guessed": 0.0, "mixed_columns": (), "past": None},
    "choices": {"units": None, "last": None},
    "model": {"scale": None, "correction": "inversion", "endogenous": None},
    "encoding": {"rule": None, "first_stage": None},
    "second step": {"exogeneity_statistic": None, "exogeneity_p_value": None},
    "estimates": {"clusters": None},
    "shift": {"on_parameters": None},
    "link": {"is_followed": False},
    "own tastes": {"effort": None, "products": None},
    "sampled tastes": {"effort": None},
}


def read_fit(manifest: dict[str, Any], read: Callable[[str], bytes]) -> Fit:
    return fit_from(unpack(manifest["fit"], manifest["objects"], read, upgraded))


def upgraded(kind: str, fields: dict[str, Any]) -> Record:
    """With the fields that format 3 added."""
    if kind == "encoding":  # only price could be endogenous
        has_instruments = fields["model"].fields["instruments"] is not None
        fields = fields | {"endogenous": fields["priced"] if has_instruments else fields["priced"][:0]}
    return Record(kind, fields | _ADDED.get(kind, {}))


def fit_from(record: Record) -> Fit:
    record.fields["method_info"] = record.fields["specification"] = None
    fit = fit_format_3.fit_from(record)
    notes = [Note(text, routine=bool(_ROUTINE.match(text)), minor=bool(_MINOR.match(text))) for text in fit.notes]
    return replace(fit, notes=tuple(notes), _info=_info_of(fit), _specification=_specification_of(fit))


def _info_of(fit: Fit) -> MethodInfo:
    """Format 2 has only the method's name. For a renamed subclass, the rest is inferred from the stored types."""
    if fit.method in ESTIMATORS:
        return ESTIMATORS[fit.method]._info
    if isinstance(fit._response, SharedResponse) and fit._response.table.assigned is not None:
        return MethodInfo(title=fit.method, tastes="groups", bias="always")
    return MethodInfo(
        title=fit.method, tastes="continuum" if isinstance(fit._tastes, OwnTastes) else "classes", bias="never"
    )


def _specification_of(fit: Fit) -> TasteSpecification:
    encoding = fit._tastes.encoding
    response = fit._response
    if isinstance(fit, GMMFit):
        return fit._fitted.specification.taste_specification
    if isinstance(fit._tastes, OwnTastes):
        return TasteSpecification.of_normals(encoding, fit._tastes.normals)
    assert isinstance(response, SharedResponse)
    if fit.method == "hs":
        assert response.table.covariates is not None
        n_idle = len(encoding.random) + response.table.covariates.shape[1]
        return TasteSpecification(n_classes=fit.settings["types"], n_idle_parameters=n_idle)
    if fit.method == "parametric" and len(encoding.random):
        normals, parameters = _distribution_of(response, fit._estimates)
        return replace(TasteSpecification.of_normals(encoding, normals), normals=normals, parameters=parameters)
    return TasteSpecification()


def _distribution_of(response: SharedResponse, estimates: Estimates) -> tuple[Normals, Array]:
    """From the reported estimates, since the fit kept its points and not the parameters that placed them."""
    shared = response.tastes
    tables = response.tables
    encoding = shared.encoding
    design = shared.design(tables, tables.records)
    n_coefficients = design.n_coefficients
    coefficients = estimates.values[:n_coefficients].copy()
    spreads = estimates.values[n_coefficients : n_coefficients + design.n_terms]
    details = dict(zip(estimates.detail_names, estimates.values[n_coefficients + design.n_terms :], strict=True))
    explained = np.average(design.demographic_shifts(coefficients) ** 2, axis=0, weights=design.weights)
    spreads = np.sqrt(np.maximum(spreads**2 - explained, 0.0))[encoding.random]

    shapes = []
    bounds = Bounds(*stated_bounds(encoding))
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
    return normals._replace(link=normals.link._replace(is_followed=False)), parameters


def _correlations(names: list[str], details: dict[str, float]) -> Array | None:
    if not any(label.startswith("correlation: ") for label in details):
        return None
    correlations = np.eye(len(names)) * (1 + 1e-10)  # which keeps a singular matrix definite
    for row, column in zip(*np.tril_indices(len(names), -1), strict=True):
        correlations[row, column] = correlations[column, row] = details[f"correlation: {names[column]}, {names[row]}"]
    return correlations
