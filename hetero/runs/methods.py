"""The methods that a study runs, however the user lists them."""

import copy
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, runtime_checkable

import pandas as pd

from hetero.compute.clock import working_seconds
from hetero.data.panel import Panel
from hetero.errors import ConvergenceWarning, DataError, HeteroWarning, ModelError
from hetero.estimators.base import BaseEstimator, PanelEstimator
from hetero.estimators.core.problem import Problem
from hetero.model.model import Model
from hetero.progress import within_a_study
from hetero.runs.registry import METHOD_NAMES, make_estimator


@runtime_checkable
class Method(Protocol):
    def fit(self, model: Model, panel: Panel) -> Any: ...


@runtime_checkable
class Predictor(Protocol):
    """The least that a method's `fit` may return."""

    def predict(self, panel: Panel) -> pd.DataFrame: ...


class MethodResult(NamedTuple):
    """What a method's `fit` returned, and what a study reports of it."""

    result: Any
    converged: bool
    warnings: tuple[HeteroWarning, ...]
    seconds: float


StatedMethods = str | Method | Iterable[str | Method] | Mapping[str, str | Method]
Methods = StatedMethods | None


@dataclass(frozen=True)
class Defaults:
    """The default methods, with `tuned` ones in place of those with the same label, or else after them."""

    tuned: Mapping[str, Method] = field(default_factory=dict)


def labelled_methods(methods: StatedMethods, seed: int | None = None) -> dict[str, Method]:
    """Label to estimator. `seed` goes to the methods that are given by name."""
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",")]
    elif isinstance(methods, Method):
        methods = [methods]
    if isinstance(methods, Mapping):
        pairs = [(str(label), method) for label, method in methods.items()]
    else:
        pairs = [(_default_label(method), method) for method in methods]
    labelled: dict[str, Method] = {}
    for label, method in pairs:
        if label in labelled:
            raise ModelError(f"Method '{label}' is listed twice. To run two versions, give each its own label.")
        if isinstance(method, type) or not isinstance(method, str | Method):
            raise ModelError(f"A method is a name or an estimator such as hetero.CSS(), not {method!r}.")
        labelled[label] = make_estimator(method, seed=seed) if isinstance(method, str) else method
    if not labelled:
        raise ModelError(f"The list of methods is empty. Choose from {', '.join(METHOD_NAMES)}.")
    return labelled


def _default_label(method: str | Method) -> str:
    return method if isinstance(method, str) else str(getattr(method, "name", type(method).__name__))


def is_outside(method: Method) -> bool:
    """Whether it is somebody else's, which may keep state and read any column of a panel."""
    return not isinstance(method, BaseEstimator)


def run_fit(method: Method, model: Model, panel: Panel) -> MethodResult:
    """A result that does not say whether it converged, or what it warns of, is judged by the warnings on the way."""
    method = _fresh(method)
    started = working_seconds()
    result, raised = quietly(method.fit, model, panel)
    seconds = working_seconds() - started
    has_stopped = any(isinstance(doubt, ConvergenceWarning) for doubt in raised)
    stated = getattr(result, "warnings", raised) or ()
    doubts = [
        doubt if isinstance(doubt, HeteroWarning) else HeteroWarning(str(doubt))
        for doubt in ([stated] if isinstance(stated, str) else stated)
    ]
    return MethodResult(result, bool(getattr(result, "converged", not has_stopped)), tuple(doubts), seconds)


def _fresh(method: Method) -> Method:
    """A copy, as deep as it allows, so that nothing that one fit has seen reaches the next."""
    if is_outside(method):
        for make_copy in (copy.deepcopy, copy.copy):
            with suppress(Exception):
                return make_copy(method)
    return method


def quietly(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[HeteroWarning]]:
    """The result and our warnings on the way, for the study to report under the method's label."""
    with warnings.catch_warnings(record=True) as caught, within_a_study():
        warnings.simplefilter("always", HeteroWarning)
        try:
            result = function(*arguments)
        except SystemExit as stop:
            raise ModelError(f"The method tried to end the program, with sys.exit({stop.code!r}).") from None
    for other in caught:
        if not isinstance(other.message, HeteroWarning):
            warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    return result, [warning.message for warning in caught if isinstance(warning.message, HeteroWarning)]


def option_faults(methods: dict[str, Method], model: Model, panel: Panel) -> dict[str, str]:
    """What is wrong with each method's options, if anything. Faults of the data or the model raise."""
    problem = Problem(model, panel)
    problem.require_identified()
    faults = {}
    for label, method in methods.items():
        try:
            if isinstance(method, PanelEstimator):
                method._check(problem)
        except (DataError, ModelError) as error:
            faults[label] = str(error)
    return faults


def as_error(faults: dict[str, str]) -> ModelError:
    return ModelError(" ".join(f"{label}: {fault}" for label, fault in faults.items()))


def describe_failure(error: Exception) -> str:
    return str(error) if isinstance(error, DataError | ModelError) else f"{type(error).__name__}: {error}"
