"""The estimators by their command-line names, in the order in which a comparison shows them."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from hetero.blp.estimator import BLP
from hetero.errors import ModelError, suggestion
from hetero.estimators.base import BaseEstimator
from hetero.estimators.classes.heckman_singer import HeckmanSinger
from hetero.estimators.grids.fixed_grid import FixedGrid
from hetero.estimators.grids.npmle import NPMLE
from hetero.estimators.groups.css import CSS
from hetero.estimators.groups.pre_clustering import PreClustering
from hetero.estimators.groups.structural_kmeans import StructuralKMeans
from hetero.estimators.logit import Logit
from hetero.estimators.mixed.hierarchical_bayes import HierarchicalBayes
from hetero.estimators.mixed.parametric import Parametric
from hetero.own_draws.pattern import DEFAULT_FACTORS
from hetero.results.contract import OTHER_COLOUR
from hetero.runs.learner import Learner

ESTIMATORS: dict[str, type[BaseEstimator]] = {
    estimator.name: estimator
    for estimator in (
        Logit,
        FixedGrid,
        CSS,
        StructuralKMeans,
        PreClustering,
        HeckmanSinger,
        Parametric,
        HierarchicalBayes,
        NPMLE,
        BLP,
    )
}


class Variant(NamedTuple):
    """A method with some options set, under a name of its own."""

    method: str
    options: dict[str, Any]
    title: str


VARIANTS = {
    "correlated": Variant(Parametric.name, {"correlated": True}, "Correlated mixed logit"),
    "factors": Variant(Parametric.name, {"factors": DEFAULT_FACTORS}, "Factor mixed logit"),
}
METHOD_NAMES = [*ESTIMATORS, *VARIANTS, Learner.name]
DEFAULT_METHODS = [name for name, estimator in ESTIMATORS.items() if not estimator._info.needs_shared_markets]


def real_name(label: object) -> str:
    """The title of a comparison's row. A label of the user's own stays as it is, since a slash may be part of it."""
    model, _, method = str(label).partition("/")
    if model and method in METHOD_NAMES:
        return f"{real_name(method)} ({model})"
    if label == Learner.name:
        return "Boosting"
    if label in VARIANTS:
        return VARIANTS[str(label)].title
    return ESTIMATORS[str(label)]._info.title if label in ESTIMATORS else str(label)


def colour(method: str) -> str:
    return ESTIMATORS[method]._info.colour if method in ESTIMATORS else OTHER_COLOUR


def make_estimator(name: str, options: Mapping[str, Any] | None = None, seed: int | None = None) -> Any:
    """`seed` goes to a method that draws, unless `options` give it one."""
    if name not in METHOD_NAMES:
        raise ModelError(f"There is no method '{name}'. {suggestion(name, METHOD_NAMES)}")
    preset: dict[str, Any] = {}
    if name in VARIANTS:
        name, preset, _ = VARIANTS[name]
    kind = Learner if name == Learner.name else ESTIMATORS[name]
    known = [option.name for option in fields(kind)]
    options = ({"seed": seed} if seed is not None and "seed" in known else {}) | preset | dict(options or {})
    for option in options:
        if option not in known:
            raise ModelError(f"Method '{name}' has no option '{option}'. {suggestion(option, known)}")
    return kind(**options)
