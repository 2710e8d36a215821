"""Fit format 3, which `results/stored_form.py` describes. Only the classes named here can be made from a file."""

from collections.abc import Callable
from typing import Any

from hetero.blp.agents import Integration
from hetero.blp.fit import GMMFit
from hetero.blp.kept_search import Fitted
from hetero.blp.make_fit import ScaledTastes
from hetero.blp.moments.surveys import Survey
from hetero.blp.parameters import Parameters
from hetero.data.observed_shares import Observed
from hetero.data.panel import Panel
from hetero.data.tables import Records, Tables
from hetero.estimators.core.tuning import Trial, tuning_table
from hetero.files.values import Record, unpack
from hetero.inference.influence import Linearised
from hetero.inference.population import Estimates, Shift
from hetero.likelihood.type_table import Table
from hetero.model.encoding import Encoding
from hetero.model.first_purchase import FirstPurchase
from hetero.model.formula import parse
from hetero.model.instruments.first_stage import FirstStage
from hetero.model.model import Model
from hetero.model.nesting import Nesting
from hetero.model.rule import Rule
from hetero.model.traits import Traits
from hetero.notes import Note
from hetero.own_draws.link import Curve, Link
from hetero.own_draws.normals import Normals
from hetero.results.bayes_fit import BayesFit, SampledResponse, SampledTastes
from hetero.results.contract import MethodInfo, TasteSpecification
from hetero.results.effects import Effects
from hetero.results.fit import ChosenErrors, Fit
from hetero.results.given_types import GivenResponse
from hetero.results.own_tastes import OwnTastes
from hetero.results.response import OwnResponse, SharedResponse
from hetero.results.second_step import SecondStep
from hetero.results.stored_form import RECORDS
from hetero.results.tastes import SharedTastes, ShareModel
from hetero.runs.registry import ESTIMATORS


def _traits(**values: Any) -> Traits:
    parse(values["formula"], "demographics")  # refuses code, as `Model` does
    return Traits(**values)


def _first_stage(**values: Any) -> FirstStage:
    parse(values["formula"], "instruments")  # refuses code, as `Model` does
    return FirstStage(**values)


_MAKERS: dict[str, Callable[..., Any]] = {
    "fit": Fit,
    "note": Note,
    "method info": MethodInfo,
    "specification": TasteSpecification,
    "second step": SecondStep,
    "panel": lambda _tables: Panel(_tables),
    "tables": Tables,
    "choices": Records,
    "model": Model,
    "encoding": Encoding,
    "rule": Rule,
    "first purchase": FirstPurchase,
    "first stage": _first_stage,
    "traits": _traits,
    "tastes": SharedTastes,
    "own tastes": OwnTastes,
    "normals": Normals,
    "link": Link,
    "curve": Curve,
    "share model": ShareModel,
    "effects": Effects,
    "estimates": Estimates,
    "linearised": Linearised,
    "shift": Shift,
    "chosen errors": ChosenErrors,
    "response": SharedResponse,
    "given response": GivenResponse,
    "own response": OwnResponse,
    "table": Table,
    "bayes fit": BayesFit,
    "sampled tastes": SampledTastes,
    "sampled response": SampledResponse,
    "blp fit": GMMFit,
    "scaled tastes": ScaledTastes,
    "blp search": Fitted,
    "observed": Observed,
    "blp parameters": Parameters,
    "nesting": Nesting,
    "survey": Survey,
    "integration": Integration,
}


def read_fit(manifest: dict[str, Any], read: Callable[[str], bytes]) -> Fit:
    return fit_from(unpack(manifest["fit"], manifest["objects"], read, Record))


def fit_from(record: Record) -> Fit:
    fields = record.fields
    fields["tuning"] = tuning_table([Trial(*row) for row in fields["tuning"]])
    if fields["estimator"] is not None:
        name, options = fields["estimator"]
        fields["estimator"] = ESTIMATORS[name](**options)
    return _made(record, {})


def _made(value: Any, known: dict[Record, Any]) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_made(item, known) for item in value)
    if not isinstance(value, Record):
        return value
    if value not in known:
        described = RECORDS[value.kind]
        attributes = {field.attribute: _made(value.fields[name], known) for name, field in described.items()}
        known[value] = _MAKERS[value.kind](**attributes)
    return known[value]
