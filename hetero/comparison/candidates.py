"""The models of a comparison, each with its methods, however the user lists them."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hetero.blp.estimator import BLP
from hetero.data.panel import Panel, tables_of
from hetero.errors import ModelError, listing, naming_model, setting, suggestion
from hetero.estimators.core.data_doubts import has_few_histories
from hetero.estimators.core.problem import Problem
from hetero.estimators.grids.checks import MOST_TERMS, too_sparse
from hetero.estimators.grids.fixed_grid import FixedGrid
from hetero.estimators.mixed.parametric import Parametric
from hetero.model.encoding import learn_encoding
from hetero.model.formula import parse
from hetero.model.habit import to_be_fitted
from hetero.model.model import Model, inverts_shares
from hetero.model.spelling import as_read_by
from hetero.own_draws.pattern import factors_for
from hetero.runs.methods import Defaults, Method, Methods, is_outside, labelled_methods
from hetero.runs.registry import DEFAULT_METHODS, METHOD_NAMES, make_estimator

SEPARATOR = "/"  # between a model's label and a method's
_NEAR_MISS = 0.8  # similarity at which a key passes for a model's label, misspelt


Models = Model | Mapping[str, Model]
MethodsOfModels = Methods | Defaults | Mapping[str, Methods | Defaults]


class Candidate(NamedTuple):
    label: str  # empty for a model that was given alone, or is to have no prefix
    model: Model
    panel: Panel  # spelt as the model spells it
    methods: dict[str, Method]  # by row of the comparison's table
    left_out: dict[str, str]  # of the default methods, with the reason

    @property
    def reads_shares(self) -> bool:
        """Whether a method may use a column `share` as market shares, which can hold the held-out choices."""
        methods = self.methods.values()
        if inverts_shares(self.model) or any(isinstance(method, BLP) for method in methods):
            return True
        if "share" in parse(self.model.utility, "utility").columns or not any(map(is_outside, methods)):
            return False
        shares = self.panel._tables.products.get("share")
        return shares is not None and shares.dtype.kind in "iuf" and bool(np.isfinite(shares).all())


def default_methods(model: Model, panel: Panel) -> tuple[list[str], dict[str, str]]:
    """Those of a model for which none were stated, and why any of the usual ones is left out."""
    encoding, _ = learn_encoding(model, to_be_fitted(model, as_read_by(model, tables_of(panel))))
    n_random = len(encoding.random)
    names = list(DEFAULT_METHODS)
    if n_random > 1:
        names.insert(names.index(Parametric.name) + 1, "factors" if factors_for(n_random) else "correlated")
    left_out = {FixedGrid.name: too_sparse(n_random)} if n_random > MOST_TERMS else {}
    if inverts_shares(model):
        uncorrected = [name for name in names if not make_estimator(name)._info.takes_instruments]
        left_out |= dict.fromkeys(uncorrected, f"It takes instruments only with {setting('correction', 'control')}.")
    if n_random and has_few_histories(tables_of(panel)):
        classifying = [name for name in names if make_estimator(name)._info.needs_histories]
        left_out |= dict.fromkeys(classifying, "It needs several choices by each consumer.")
    if n_random and model.fixed:
        problem = Problem(model, panel)
        faults = {name: make_estimator(name)._fault_of_fixed(problem) for name in names}
        left_out |= {name: fault for name, fault in faults.items() if fault}
    return [name for name in names if name not in left_out], left_out


def labelled_models(models: Models) -> dict[str, Model]:
    if not isinstance(models, Mapping):
        if not isinstance(models, Model):
            raise ModelError(
                f"The first argument must be a hetero.Model, not {type(models).__name__}. To compare several, map a "
                "label to each, as in {'plain': model, 'brands': other}."
            )
        return {"": models}
    if not models:
        raise ModelError("The mapping of models is empty. Give each a label, as in {'plain': model, 'brands': other}.")
    for label, model in models.items():
        if not isinstance(label, str) or label.isspace() or SEPARATOR in label:
            raise ModelError(
                f"A model's label must be text without '{SEPARATOR}', such as 'brands', not {label!r}. Rename it."
            )
        if not isinstance(model, Model):
            raise ModelError(
                f"Model '{label}' must be a hetero.Model, such as hetero.Model('price + size'), not "
                f"{type(model).__name__}."
            )
    return dict(models)


def model_of(label: str, models: Models) -> str:
    """Of a row among several models. The rows of one whose label is empty have no prefix."""
    prefix, separator, _ = label.partition(SEPARATOR)
    return prefix if separator and isinstance(models, Mapping) and prefix in models else ""


def make_candidates(models: Models, panel: Panel, methods: MethodsOfModels, seed: int) -> list[Candidate]:
    labelled = labelled_models(models)
    tables = tables_of(panel)
    candidates = []
    stated = _methods_by_model(list(labelled), methods) if isinstance(models, Mapping) else {"": methods}
    for label, model in labelled.items():
        with naming_model(label):
            spelt = Panel(as_read_by(model, tables))
            estimators, left_out = _estimators(model, spelt, stated[label], seed)
        prefix = label + SEPARATOR if label else ""
        rows = {prefix + name: method for name, method in estimators.items()}
        for row in rows:
            if (other := model_of(row, labelled)) != label:
                raise ModelError(f"The method labelled '{row}' would pass for one of model '{other}'. Rename it.")
        reasons = {prefix + name: reason for name, reason in left_out.items() if name not in estimators}
        candidates.append(Candidate(label, model, spelt, rows, reasons))
    return candidates


def _estimators(
    model: Model, panel: Panel, methods: Methods | Defaults, seed: int
) -> tuple[dict[str, Method], dict[str, str]]:
    methods = Defaults() if methods is None else methods
    if isinstance(methods, Defaults):
        names, left_out = default_methods(model, panel)
        return labelled_methods(names, seed) | dict(methods.tuned), left_out
    if not isinstance(methods, Iterable | Method):
        raise ModelError(f"methods must be names or estimators, as in ['logit', hetero.CSS()], not {methods!r}.")
    return labelled_methods(methods, seed), {}


def _methods_by_model(labels: list[str], methods: MethodsOfModels) -> dict[str, Any]:
    """A mapping with any model's label among its keys is by model. Anything else applies to every model."""
    if not isinstance(methods, Mapping):
        return dict.fromkeys(labels, list(methods) if isinstance(methods, Iterator) else methods)
    if not _is_meant_by_model(methods, labels):
        return dict.fromkeys(labels, methods)
    for key in methods:
        if key not in labels:
            raise ModelError(
                f"methods has the key '{key}', which is no model's label. {suggestion(key, labels)} Either every key "
                "is a model's label, or every key is a label of your own for one method, unlike any model's."
            )
    if missing := [label for label in labels if label not in methods]:
        raise ModelError(
            f"methods gives none for model {listing(missing)}. Add that key, with its methods or None for the default."
        )
    return dict(methods)


def _is_meant_by_model(methods: Mapping[str, object], labels: list[str]) -> bool:
    """Also if the keys are all misspelt, so that this is said."""
    if any(key in labels or not _is_one_method(stated) for key, stated in methods.items()):
        return True
    lowercase = [label.lower() for label in labels]
    return bool(methods) and all(
        key not in METHOD_NAMES and difflib.get_close_matches(str(key).lower(), lowercase, cutoff=_NEAR_MISS)
        for key in methods
    )


def _is_one_method(value: object) -> bool:
    return "," not in value if isinstance(value, str) else isinstance(value, Method)
