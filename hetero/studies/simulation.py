"""The public `simulate`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hetero.data.panel import Panel, tables_of
from hetero.errors import ConvergenceWarning, ModelError, require_count, suggestion
from hetero.likelihood.threads import single_threaded_blas
from hetero.results.fit import Fit
from hetero.studies.experiment_truth import ExperimentTruth
from hetero.studies.experiments import SETTINGS, make_experiment
from hetero.studies.fit_truth import FitTruth
from hetero.studies.truth import Simulation, Truth

__all__ = ["Simulation", "simulate"]


def simulate(
    experiment: int | Fit,
    *,
    seed: int,
    consumers: int | None = None,
    markets: int | None = None,
    products: int | None = None,
    dimensions: int | None = None,
    price_coefficient: float | None = None,
    tastes: Sequence[Mapping[str, Any]] | None = None,
    panel: Panel | None = None,
) -> Simulation:
    """Simulates experiment 1 to 5 of Ma (2021), or new choices from a fit.

    For an experiment, the other arguments replace his 1,000 consumers, 50 markets, 5 products, 2 random terms and price
    coefficient of -2. `tastes` replaces his distribution by segments, each with a `share`, a `mean` and optionally a
    `covariance`. For a fit, each consumer of `panel` (by default the fit's own) gets new tastes from the estimated
    distribution, and chooses again on the same occasions.
    """
    require_count("seed", seed, 0)
    settings = {
        "consumers": consumers,
        "markets": markets,
        "products": products,
        "dimensions": dimensions,
        "price_coefficient": price_coefficient,
        "tastes": tastes,
        "panel": panel,
    }
    if isinstance(experiment, Fit) and not experiment.converged:
        warnings.warn("The fit that serves as the truth did not converge.", ConvergenceWarning, stacklevel=2)
    with single_threaded_blas:
        return make_truth(experiment, settings).simulate(np.random.default_rng(seed))


def make_truth(experiment: int | Fit, settings: Mapping[str, Any]) -> Truth:
    """`settings` are the optional arguments of `simulate`."""
    given = {name: value for name, value in settings.items() if value is not None}
    for name in given:
        if name not in (*SETTINGS, "panel"):
            raise ModelError(f"A design has no setting '{name}'. {suggestion(name, SETTINGS)}")
        if isinstance(experiment, Fit) != (name == "panel"):
            raise ModelError(
                f"{name} applies only to {'a fit' if name == 'panel' else 'experiments 1 to 5'}. Remove it."
            )
    if not isinstance(experiment, Fit):
        return ExperimentTruth(make_experiment(experiment, given))
    return FitTruth(experiment.method, experiment._tastes, tables_of(given.get("panel", experiment._panel)))
