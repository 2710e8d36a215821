"""Fit and compare models of taste heterogeneity on panels of consumer choices.

Names load on first use, so that the command line can answer without importing numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hetero import datasets, instruments, micro
    from hetero.data.aggregate import Aggregate
    from hetero.data.files import read_table
    from hetero.data.panel import Panel
    from hetero.errors import (
        ApproximationWarning,
        ConvergenceWarning,
        DataError,
        DataWarning,
        HeteroWarning,
        IdentificationWarning,
        ModelError,
    )
    from hetero.estimators.blp import BLP
    from hetero.estimators.css import CSS
    from hetero.estimators.fixed_grid import FixedGrid
    from hetero.estimators.heckman_singer import HeckmanSinger
    from hetero.estimators.logit import Logit
    from hetero.estimators.npmle import NPMLE
    from hetero.estimators.parametric import Parametric
    from hetero.estimators.pre_clustering import PreClustering
    from hetero.estimators.structural_kmeans import StructuralKMeans
    from hetero.kilts.reader import read_kilts
    from hetero.loading import load
    from hetero.markets.market import Market
    from hetero.markets.outcome import Outcome
    from hetero.model.model import Model
    from hetero.report.document import Report
    from hetero.report.perceptual_map import perceptual_map
    from hetero.results.fit import Fit
    from hetero.studies.comparison import Comparison, compare
    from hetero.studies.monte_carlo import MonteCarlo, montecarlo
    from hetero.studies.resampling import bootstrap
    from hetero.studies.simulation import Simulation, simulate

_HOMES = {
    "Aggregate": "data.aggregate",
    "ApproximationWarning": "errors",
    "BLP": "estimators.blp",
    "CSS": "estimators.css",
    "Comparison": "studies.comparison",
    "ConvergenceWarning": "errors",
    "DataError": "errors",
    "DataWarning": "errors",
    "Fit": "results.fit",
    "FixedGrid": "estimators.fixed_grid",
    "HeckmanSinger": "estimators.heckman_singer",
    "HeteroWarning": "errors",
    "IdentificationWarning": "errors",
    "Logit": "estimators.logit",
    "Market": "markets.market",
    "Model": "model.model",
    "ModelError": "errors",
    "MonteCarlo": "studies.monte_carlo",
    "NPMLE": "estimators.npmle",
    "Outcome": "markets.outcome",
    "Panel": "data.panel",
    "Parametric": "estimators.parametric",
    "PreClustering": "estimators.pre_clustering",
    "Report": "report.document",
    "StructuralKMeans": "estimators.structural_kmeans",
    "Simulation": "studies.simulation",
    "bootstrap": "studies.resampling",
    "compare": "studies.comparison",
    "load": "loading",
    "montecarlo": "studies.monte_carlo",
    "perceptual_map": "report.perceptual_map",
    "read_kilts": "kilts.reader",
    "read_table": "data.files",
    "simulate": "studies.simulation",
}

__all__ = [*_HOMES, "datasets", "instruments", "micro"]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("hetero")
    if name in ("datasets", "instruments", "micro"):
        return import_module(f"hetero.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'hetero' has no attribute '{name}'")
    return getattr(import_module(f"hetero.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
