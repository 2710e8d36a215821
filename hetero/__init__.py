"""Fit and compare models of taste heterogeneity on panels of consumer choices.

One `Model`, one `Panel`, any estimator. Every `Fit` answers the same questions.

Data
    `Panel` for consumers' choices, `Aggregate` for market shares, `read_table`, `read_kilts`, `datasets`.
Estimators
    `Logit`, `FixedGrid`, `CSS`, `StructuralKMeans`, `PreClustering`, `HeckmanSinger`, `NPMLE`, `Parametric`,
    `HierarchicalBayes`, and `BLP` with its `micro` moments and `instruments`.
Results
    `Fit`, `Market`, `Outcome`, `table`, `Report`, `perceptual_map`, `load`.
Comparing methods
    `compare`, `Learner`, `bootstrap`, `likelihood_ratio`, `simulate`, `montecarlo`.
Firms
    `production`.

Names load on first use, so that the command line can answer without importing numba.

Examples
--------
>>> import hetero
>>> panel = hetero.datasets.soft_drinks()
>>> fit = hetero.Logit().fit(hetero.Model("1 + price + store_brand", price="price"), panel)
>>> fit.coefficients["estimate"].round(1).to_dict()
{'Intercept': -3.3, 'price': -1.7, 'store_brand': -1.6}
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hetero import datasets, instruments, micro, production
    from hetero.blp.estimator import BLP
    from hetero.comparison.bootstrap import bootstrap
    from hetero.comparison.compare import compare
    from hetero.comparison.likelihood_ratio import likelihood_ratio
    from hetero.comparison.result import Comparison
    from hetero.data.aggregate import Aggregate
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
    from hetero.estimators.classes.heckman_singer import HeckmanSinger
    from hetero.estimators.grids.fixed_grid import FixedGrid
    from hetero.estimators.grids.npmle import NPMLE
    from hetero.estimators.groups.css import CSS
    from hetero.estimators.groups.pre_clustering import PreClustering
    from hetero.estimators.groups.structural_kmeans import StructuralKMeans
    from hetero.estimators.logit import Logit
    from hetero.estimators.mixed.hierarchical_bayes import HierarchicalBayes
    from hetero.estimators.mixed.parametric import Parametric
    from hetero.files.reading import read_table
    from hetero.kilts.reader import read_kilts
    from hetero.loading.load import load
    from hetero.markets.market import Market
    from hetero.markets.outcome import Outcome
    from hetero.model.model import Model
    from hetero.report.document import Report
    from hetero.report.fit_table import table
    from hetero.report.perceptual_map import perceptual_map
    from hetero.results.fit import Fit
    from hetero.runs.learner import Learner
    from hetero.simulation.monte_carlo import MonteCarlo, montecarlo
    from hetero.simulation.simulate import Simulation, simulate

_HOMES = {
    "Aggregate": "data.aggregate",
    "ApproximationWarning": "errors",
    "BLP": "blp.estimator",
    "CSS": "estimators.groups.css",
    "Comparison": "comparison.result",
    "ConvergenceWarning": "errors",
    "DataError": "errors",
    "DataWarning": "errors",
    "Fit": "results.fit",
    "FixedGrid": "estimators.grids.fixed_grid",
    "HeckmanSinger": "estimators.classes.heckman_singer",
    "HeteroWarning": "errors",
    "HierarchicalBayes": "estimators.mixed.hierarchical_bayes",
    "IdentificationWarning": "errors",
    "Learner": "runs.learner",
    "Logit": "estimators.logit",
    "Market": "markets.market",
    "Model": "model.model",
    "ModelError": "errors",
    "MonteCarlo": "simulation.monte_carlo",
    "NPMLE": "estimators.grids.npmle",
    "Outcome": "markets.outcome",
    "Panel": "data.panel",
    "Parametric": "estimators.mixed.parametric",
    "PreClustering": "estimators.groups.pre_clustering",
    "Report": "report.document",
    "StructuralKMeans": "estimators.groups.structural_kmeans",
    "Simulation": "simulation.simulate",
    "bootstrap": "comparison.bootstrap",
    "compare": "comparison.compare",
    "likelihood_ratio": "comparison.likelihood_ratio",
    "load": "loading.load",
    "montecarlo": "simulation.monte_carlo",
    "perceptual_map": "report.perceptual_map",
    "read_kilts": "kilts.reader",
    "read_table": "files.reading",
    "simulate": "simulation.simulate",
    "table": "report.fit_table",
}

_MODULES = ("datasets", "instruments", "micro", "production")

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("hetero")
    if name in _MODULES:
        return import_module(f"hetero.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'hetero' has no attribute '{name}'")
    return getattr(import_module(f"hetero.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
