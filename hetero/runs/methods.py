"""The methods that a study runs, however the user lists them."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

from hetero.data.panel import Panel
from hetero.errors import DataError, HeteroWarning, ModelError
from hetero.estimators.base import PanelEstimator
from hetero.estimators.core.problem import Problem
from hetero.model.model import Model
from hetero.progress import within_a_study
from hetero.runs.registry import METHOD_NAMES, make_estimator


@runtime_checkable
class Method(Protocol):
    def fit(self, model: Model, panel: Panel) -> Any: ...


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
        pairs = [
            (item if isinstance(item, str) else getattr(item, "name", type(item).__name__), item) for item in methods
        ]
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


def fit_quietly(method: Method, model: Model, panel: Panel) -> tuple[Any, list[HeteroWarning]]:
    """The result and our warnings on the way, for the study to report under the method's label."""
    with warnings.catch_warnings(record=True) as caught, within_a_study():
        warnings.simplefilter("always", HeteroWarning)
        result = method.fit(model, panel)
    for other in caught:
        if not isinstance(other.message, HeteroWarning):
            warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    return result, [own.message for own in caught if isinstance(own.message, HeteroWarning)]


def option_faults(methods: dict[str, Method], model: Model, panel: Panel) -> dict[str, str]:
    """What is wrong with each method's options, if anything. Faults of the data or the model raise."""
    problem, faults = Problem(model, panel), {}
    problem.require_identified()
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
