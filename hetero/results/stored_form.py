"""What a saved fit holds, in the current format, and the writing of it.

The stored names are fixed for as long as the format's number is. The attributes behind them are not: if one is renamed,
only its entry here changes. Storing anything else takes a new number, and a reader for the old one in `hetero.loading`.
"""

from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import pandas as pd

from hetero.files.archive import write_archive
from hetero.files.values import Packer, Record

FORMAT = 3


class Field(NamedTuple):
    attribute: str
    kind: str | None = None  # of the record, or the records, that it holds; None for a plain value, array or table


def _same(names: str, **others: Field) -> dict[str, Field]:
    """Plain values that are stored under their attributes' names, and the `others`."""
    return {name: Field(name) for name in names.split()} | others


_FIT = _same(
    "method settings tuning coefficients parameters log_likelihood simulation_error objective converged seconds "
    "warnings",
    notes=Field("notes", "note"),
    method_info=Field("_info", "method info"),
    specification=Field("_specification", "specification"),
    second_step=Field("second_step", "second step"),
    panel=Field("_panel", "panel"),
    fitted_on=Field("_tables", "tables"),
    tastes=Field("_tastes", "tastes"),
    estimates=Field("_estimates", "estimates"),
    chosen_errors=Field("_selected", "chosen errors"),
    response=Field("_response", "response"),
    estimator=Field("_estimator"),
)
_TASTES = _same(
    "types shares consumers posterior covariance",
    encoding=Field("encoding", "encoding"),
    share_model=Field("share_model", "share model"),
    effects=Field("effects", "effects"),
)
_OWN_TASTES = _same(
    "parameters draws seed covariance effort",
    encoding=Field("encoding", "encoding"),
    normals=Field("normals", "normals"),
    tables=Field("tables", "tables"),
    effects=Field("effects", "effects"),
)
_RESPONSE = _same("", tastes=Field("tastes", "tastes"), tables=Field("tables", "tables"))

# Each kind of record, with its fields. A subclass that holds more names its own kind, in `stored_as`.
RECORDS: dict[str, dict[str, Field]] = {
    "fit": _FIT,
    "note": _same("text routine minor"),
    "method info": _same(
        "title colour tastes estimates_distribution likelihood errors bias needs_random_terms needs_histories "
        "needs_shared_markets takes_instruments"
    ),
    "specification": _same(
        "shapes is_correlated n_factors n_classes n_idle_parameters parameters", normals=Field("normals", "normals")
    ),
    "second step": _same(
        "mean_utilities shares observations first_stage_f j_statistic j_degrees j_p_value moments "
        "exogeneity_statistic exogeneity_p_value"
    ),
    # The data and the model
    "panel": {"tables": Field("_tables", "tables")},
    "tables": _same(
        "products market_starts markets consumers weights outside notes doubts unsold shares_hold_choices sample_flow "
        "audit stages past has_consumer_ids has_product_ids guessed mixed_columns",
        choices=Field("records", "choices"),
    ),
    "choices": _same("consumer market row times units last"),
    "model": _same(
        "utility random price demographics instruments absorb cluster bounds fixed reference nests scale costs "
        "cost_instruments correction endogenous"
    ),
    "encoding": _same(
        "terms seen categories references scale random random_as_written priced coefficient_term coefficient_trait "
        "has_outside endogenous",
        model=Field("model", "model"),
        traits=Field("traits", "traits"),
        rule=Field("rule", "rule"),
        first_stage=Field("first_stage", "first stage"),
    ),
    "first stage": _same(
        "terms categories formula instruments seen instrument_categories slopes forecast_slopes",
        model=Field("model", "model"),
        tables=Field("tables", "tables"),
    ),
    "rule": _same(
        "rho_of_nest",
        nesting=Field("nesting", "nesting"),
        occasion_scale=Field("occasion_scale", "traits"),
        consumer_scale=Field("consumer_scale", "traits"),
        first_purchase=Field("first_purchase", "first purchase"),
    ),
    "first purchase": _same("habit_terms column levels offer_weights products usual_offers never_declines kept"),
    "traits": _same("formula names seen categories centre scale"),
    # The distribution of tastes
    "tastes": _TASTES,
    "own tastes": _OWN_TASTES | _same("products"),
    "normals": _same("base n_traits row column position", link=Field("link", "link")),
    "link": _same("n_terms price is_followed", curves=Field("curves", "curve")),
    "curve": _same("shape term entry low high"),
    "share model": _same("coefficients", traits=Field("traits", "traits")),
    "effects": _same("shocks are_own panel_gap", tables=Field("tables", "tables")),
    # Standard errors
    "estimates": _same(
        "covariance errors detail_names degrees on_parameters by_shift clusters",
        linearised=Field("linearised", "linearised"),
        shift=Field("shift", "shift"),
    ),
    "linearised": _same("values jacobian inverse undetermined"),
    "shift": _same("value slopes influence covariance shock_covariance on_parameters"),
    "chosen errors": _same("note", estimates=Field("estimates", "estimates")),
    "response": _RESPONSE | _same("scoring free effect_slopes", table=Field("table", "table")),
    "given response": _RESPONSE,
    "own response": _RESPONSE | _same("free"),
    "table": _same("types random jacobian log_prior prior_jacobian covariates assigned"),
    # Hierarchical Bayes
    "bayes fit": _FIT | _same("diagnostics", draws=Field("_draws")),
    "sampled tastes": _OWN_TASTES | _same("indices coefficients means variances"),
    "sampled response": _RESPONSE,
    # BLP
    "blp fit": _FIT | {"search": Field("_fitted", "blp search")},
    "scaled tastes": _TASTES | _same("log_slopes"),
    "blp search": _same(
        "surveyed_columns seed points parameters linear covariance degrees is_determined mean_utilities residuals "
        "redraws",
        observed=Field("observed", "observed"),
        specification=Field("specification", "blp parameters"),
        surveys=Field("surveys", "survey"),
        integration=Field("integration", "integration"),
    ),
    "observed": _same("shares are_own warnings", tables=Field("tables", "tables")),
    "blp parameters": _same(
        "free signs with_size factors draws without_beta pair_scales rho_is_free limits",
        encoding=Field("encoding", "encoding"),
        nesting=Field("nesting", "nesting"),
    ),
    "nesting": _same("column labels is_common"),
    "survey": _same("observations weight markets second_choices name"),
    "integration": _same("kind number dimensions"),
}


class Storable(Protocol):
    """A `Fit`. Its other attributes are read by the names in `RECORDS`."""

    @property
    def tuning(self) -> pd.DataFrame: ...

    @property
    def _response(self) -> object: ...

    @property
    def _estimator(self) -> Any: ...


def write_fit(fit: Storable, path: Path, overwrite: bool) -> None:
    record = _recorded(fit, "fit", {})
    packer = Packer()
    # Row by row, since its values mix counts, fractions and tuples.
    record.fields["tuning"] = list(map(tuple, fit.tuning.to_numpy(dtype=object)))
    record.fields["estimator"] = None if fit._response is None else _name_and_options(fit._estimator)
    manifest = {"kind": "fit", "format": FORMAT, "written_by": version("hetero"), "fit": packer.pack(record)}
    write_archive(path, manifest | {"objects": packer.objects}, packer.files, overwrite)


def _recorded(value: Any, kind: str | None, made: dict[int, Record]) -> Any:
    if kind is None or value is None:
        return value
    if type(value) in (list, tuple):
        return type(value)(_recorded(item, kind, made) for item in value)
    if id(value) not in made:
        kind = getattr(value, "stored_as", kind)
        stored = {}
        for name, field in RECORDS[kind].items():
            stored[name] = _recorded(getattr(value, field.attribute), field.kind, made)
        made[id(value)] = Record(kind, stored)
    return made[id(value)]


def _name_and_options(estimator: Any) -> tuple[str, dict[str, Any]] | None:
    """For the bootstrap. Options are public, so their names last. A user's class could only be stored as code."""
    if not type(estimator).__module__.startswith("hetero."):
        return None
    return estimator.name, {option.name: getattr(estimator, option.name) for option in fields(estimator)}
