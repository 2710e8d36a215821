"""The public `simulate`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from hetero.compute.threads import single_threaded_blas
from hetero.data.panel import Panel, tables_of
from hetero.errors import ConvergenceWarning, ModelError, require_count, suggestion
from hetero.results.fit import Fit
from hetero.simulation.designs import conjoint, micro_blp
from hetero.simulation.designs import habit as habit_design
from hetero.simulation.designs.endogenous import NAME, EndogenousTruth
from hetero.simulation.designs.experiment_market import ExperimentTruth
from hetero.simulation.designs.experiment_tastes import SETTINGS, make_experiment
from hetero.simulation.designs.from_fit import FitTruth
from hetero.simulation.truth import Simulation, Truth

__all__ = ["Simulation", "simulate"]

_SETTINGS_OF = {
    "experiments 1 to 5": SETTINGS,
    f"the design '{NAME}'": tuple(setting.name for setting in fields(EndogenousTruth)),
    f"the design '{conjoint.NAME}'": conjoint.SETTINGS,
    f"the design '{micro_blp.NAME}'": micro_blp.SETTINGS,
    f"the design '{habit_design.NAME}'": habit_design.SETTINGS,
    "a fit": ("panel",),
}


def simulate(
    experiment: int | str | Fit,
    *,
    seed: int,
    consumers: int | None = None,
    markets: int | None = None,
    products: int | None = None,
    dimensions: int | None = None,
    price_coefficient: float | None = None,
    tastes: Sequence[Mapping[str, Any]] | None = None,
    panel: Panel | None = None,
    occasions: int | None = None,
    store_shares: bool | None = None,
    rho: float | None = None,
    habit: float | None = None,
    outside_good: bool | None = None,
) -> Simulation:
    """Simulates experiment 1 to 5 of Ma (2021), a named design, or new choices from a fit.

    Parameters
    ----------
    experiment : int, str or Fit
        1 to 5 are Ma's, with 1,000 consumers, 50 markets, 5 products, 2 random terms and a price coefficient of -2.

        "endogenous" has demand shocks, equilibrium prices and an instrument. Its defaults are 50 consumers, 52 markets,
        200 products, 1 random term and 10 occasions.

        "conjoint" has 1,500 consumers, each with 12 unshared choice sets of 4 products, and a price coefficient
        of -1. Its tastes are three normal segments in 10 random terms.

        "micro" is the design of Conlon and Gortmaker: 40 markets of 1,000 consumers each, whose tastes follow income
        and who choose on 4 occasions. With `dimensions=1` the taste for x is random too.

        "habit" has 600 consumers, who choose among 4 brands in 6 weeks that follow a long unseen past. The price
        coefficient is -2, that of `last(product)` is 1.5, and tastes for the brands are normal with a spread of 1.

        With a fit, each consumer gets new tastes from the estimated distribution, and chooses again on the same
        occasions. Any habit follows the simulated purchases.
    seed : int
        For all draws.
    consumers, markets, products : int, optional
        Their numbers, in place of the design's.
    dimensions : int, optional
        The number of random terms.
    price_coefficient : float, optional
        Its mean.
    tastes : list of mappings, optional
        Segments in place of the design's distribution, each with a `share`, a `mean` and optionally a `covariance`.
    panel : Panel, optional
        For a fit: the consumers and occasions, by default the fit's own.
    occasions : int, optional
        For the named designs: choices per consumer and market, or in "conjoint" and "habit" per consumer.
    store_shares : bool, optional
        For "endogenous": whether products have a column of exact shares, as they do by default.
    rho : float, optional
        For "micro": the nesting parameter of three nests.
    habit : float, optional
        For "habit": the coefficient of `last(product)`, which may be zero.
    outside_good : bool, optional
        For "habit": whether consumers may buy nothing, as they may by default.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import hetero
    >>> simulation = hetero.simulate(1, seed=0, consumers=50, markets=10)
    >>> simulation.panel
    Panel(50 consumers, 500 choices, 5 products, an outside good)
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
        "occasions": occasions,
        "store_shares": store_shares,
        "rho": rho,
        "habit": habit,
        "outside_good": outside_good,
    }
    if isinstance(experiment, Fit) and not experiment.converged:
        warnings.warn("The fit that serves as the truth did not converge.", ConvergenceWarning, stacklevel=2)
    with single_threaded_blas:
        return make_truth(experiment, settings).simulate(np.random.default_rng(seed))


def make_truth(experiment: int | str | Fit, settings: Mapping[str, Any]) -> Truth:
    """`settings` are the optional arguments of `simulate`."""
    given = {name: value for name, value in settings.items() if value is not None}
    is_named = experiment in (NAME, conjoint.NAME, micro_blp.NAME, habit_design.NAME)
    kind = f"the design '{experiment}'" if is_named else "experiments 1 to 5"
    kind = "a fit" if isinstance(experiment, Fit) else kind
    for name in given:
        owners = [owner for owner, names in _SETTINGS_OF.items() if name in names]
        if not owners:
            raise ModelError(f"A design has no setting '{name}'. {suggestion(name, _SETTINGS_OF[kind])}")
        if kind not in owners:
            raise ModelError(f"{name} applies only to {' and '.join(owners)}. Remove it.")
    if experiment == NAME:
        return EndogenousTruth(**given)
    if experiment == conjoint.NAME:
        return conjoint.ConjointTruth.of(given)
    if experiment == micro_blp.NAME:
        return micro_blp.MicroTruth(**given)
    if experiment == habit_design.NAME:
        return habit_design.HabitTruth.of(given)
    if not isinstance(experiment, Fit):
        return ExperimentTruth(make_experiment(experiment, given))
    if experiment.second_step is not None:
        raise ModelError(
            "A fit with demand shocks, from instruments or 'blp', cannot serve as the truth: it does not say "
            f"how new demand shocks would move prices. Use the design '{NAME}', or a fit without instruments."
        )
    return FitTruth.of(experiment.method, experiment._tastes, tables_of(given.get("panel", experiment._panel)))
