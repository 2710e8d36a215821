"""Fit format 1, read by bringing its records to those of format 2."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from formulaic.parser.types import Term

from hetero.errors import DataWarning, listing, warn_of
from hetero.files.values import Record, unpack
from hetero.loading import fit_format_2
from hetero.model.formula import as_computed, parse
from hetero.model.model import formulas_of
from hetero.results.fit import Fit

_KINDS = {"records": "choices", "gmm": "blp search", "gmm parameters": "blp parameters"}
_RENAMED = {
    "fit": {
        "_panel": "panel",
        "_tables": "fitted_on",
        "_tastes": "tastes",
        "_estimates": "estimates",
        "_selected": "chosen_errors",
        "_response": "response",
        "_estimator": "estimator",
        "_fitted": "search",
    },
    "panel": {"_tables": "tables"},
    "tables": {"records": "choices"},
}
_ADDED: dict[str, dict[str, Any]] = {
    "tables": {"stages": None, "audit": None, "has_consumer_ids": True, "has_product_ids": True},
    "model": {"fixed": None, "reference": None, "nests": None, "costs": None, "cost_instruments": None},
    "gmm": {"redraws": None},
    "gmm parameters": {"without_beta": (), "pair_scales": {}, "nesting": None, "rho_is_free": (), "limits": None},
}
_UNUSED = {"estimates": "on_statistics", "table": "bend"}  # nothing was computed from them


def read_fit(manifest: dict[str, Any], read: Callable[[str], bytes]) -> Fit:
    fit = _upgraded("fit", unpack(manifest["fit"], manifest["objects"], read, _upgraded))
    fit.fields["simulation_error"] = fit.fields["tastes"].fields["covariance"] = None
    if fit.fields["response"] is not None:
        fit.fields["response"].fields["tastes"] = fit.fields["tastes"]
    if "search" in fit.fields:
        fit.kind = "blp fit"
    if fit.fields["chosen_errors"] is not None:
        estimates, note = fit.fields["chosen_errors"]
        fit.fields["chosen_errors"] = Record("chosen errors", {"estimates": estimates, "note": note})
    return _with_doubts_of_logic(fit_format_2.fit_from(fit))


def _with_doubts_of_logic(fit: Fit) -> Fit:
    """In these fits a plus between comparisons meant 'or', and a minus before one 'not'."""
    terms = (term for formula in formulas_of(fit.model) for term in parse(formula, "utility").terms)
    changed = [term for term in terms if Term(map(as_computed, term.factors)) != term]
    if not changed:
        return fit
    doubt = DataWarning(
        f"This fit was estimated with the comparisons in {listing(changed)} joined by logic, and they now count as 1 "
        "or 0. Fit it again, unless they are added and never hold together."
    )
    warn_of([doubt], stacklevel=6)
    return replace(fit, warnings=(*fit.warnings, doubt))


def _upgraded(kind: str, fields: dict[str, Any]) -> Any:
    if kind.startswith("estimator "):
        return kind.removeprefix("estimator "), fields
    names = _RENAMED.get(kind, {})
    kept = {names.get(name, name): value for name, value in fields.items() if name != _UNUSED.get(kind)}
    return fit_format_2.upgraded(_KINDS.get(kind, kind), kept | _ADDED.get(kind, {}))
