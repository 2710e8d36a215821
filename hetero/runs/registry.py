"""The estimators by their command-line names, in the order in which a comparison shows them."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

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
# Names for a method with some options set.
VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    "correlated": (Parametric.name, {"correlated": True}),
    "factors": (Parametric.name, {"factors": DEFAULT_FACTORS}),
}
METHOD_NAMES = [*ESTIMATORS, *VARIANTS]
DEFAULT_METHODS = [name for name in ESTIMATORS if name != BLP.name]  # which needs shared markets and an outside good


def make_estimator(name: str, options: Mapping[str, Any] | None = None, seed: int | None = None) -> BaseEstimator:
    """`seed` goes to a method that draws, unless `options` give it one."""
    if name not in METHOD_NAMES:
        raise ModelError(f"There is no method '{name}'. {suggestion(name, METHOD_NAMES)}")
    name, preset = VARIANTS.get(name, (name, {}))
    known = [option.name for option in fields(ESTIMATORS[name])]
    options = ({"seed": seed} if seed is not None and "seed" in known else {}) | preset | dict(options or {})
    for option in options:
        if option not in known:
            raise ModelError(f"Method '{name}' has no option '{option}'. {suggestion(option, known)}")
    return ESTIMATORS[name](**options)
