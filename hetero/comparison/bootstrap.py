"""The public `bootstrap`."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.blp.fit import GMMFit
from hetero.compute.threads import serial
from hetero.data.observed_shares import without_copied_shares
from hetero.data.panel import Panel
from hetero.errors import ConvergenceWarning, DataError, HeteroWarning, ModelError, require_count
from hetero.estimators.base import Estimator
from hetero.estimators.core.shared_shocks.clustering import find_clustering
from hetero.model.model import Model, inverts_shares
from hetero.progress import showing_progress, task
from hetero.results.bayes_fit import BayesFit
from hetero.results.estimate_tables import coefficient_table
from hetero.results.fit import Fit
from hetero.results.fit_summary import shared_sources
from hetero.runs.methods import quietly
from hetero.runs.runner import Runner, replication_seed, require_one_place

_FEWEST = 10


def bootstrap(
    fit: Fit,
    *,
    replications: int = 200,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Fit:
    """The same estimates, with the standard errors of `coefficients` from refitting to reweighted consumers.

    Every replication repeats the whole method, so the errors include those of classification and of automatic tuning.
    They do not correct a bias. For `BLP` it is parametric, and serves counterfactuals: their tables then solve the
    markets again at `replications` normal draws of the estimates, and give percentile intervals.

    Parameters
    ----------
    fit : Fit
        By one of the package's estimators, other than `HierarchicalBayes`.
    replications : int
        At least 10.
    seed : int
        For the weights.
    workers : int, optional
        The number of processes, by default one per core. The result does not depend on it.
    scheduler : str, optional
        The address of a Dask scheduler, in place of `workers`.
    progress : bool
        Whether to show progress bars on a terminal.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import hetero
    >>> simulation = hetero.simulate(1, seed=0, consumers=50, markets=10)
    >>> fit = hetero.Logit().fit(simulation.model, simulation.panel)
    >>> again = hetero.bootstrap(fit, replications=10, workers=1)
    >>> again.coefficients["estimate"].equals(fit.coefficients["estimate"])
    True
    """
    if not isinstance(fit, Fit):
        raise ModelError(f"bootstrap takes a hetero.Fit, not {type(fit).__name__}.")
    require_count("replications", replications, _FEWEST)
    require_count("seed", seed, 0)
    if isinstance(fit, GMMFit):
        return fit._with_redraws(replications, seed)
    if isinstance(fit, BayesFit):
        raise ModelError(
            f"The errors of '{fit.method}' are the posterior's. To bootstrap, use 'parametric' or 'npmle'."
        )
    fit._require_errors("be bootstrapped")
    if fit._estimator is None:
        raise ModelError("This fit was saved without its estimator, which is not one of ours. Fit it again.")
    require_one_place(workers, scheduler)
    panel = Panel(without_copied_shares(fit._panel._tables)) if inverts_shares(fit.model) else fit._panel
    names = fit._tastes.encoding.coefficient_names
    refit = partial(_refit, fit._estimator, fit.model, panel, fit._estimates.clusters, names, seed)
    jobs = {number: partial(refit, number) for number in range(replications)}
    found = {}
    with showing_progress(progress), task("bootstrap", replications) as advance, Runner(jobs) as runner:
        runner.distribute(workers, scheduler)
        for number, outcome in runner.finish():
            found[number] = outcome
            advance()
    outcomes = [found[number] for number in range(replications)]
    kept = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    faults = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if len(kept) < _FEWEST:
        raise ModelError(
            f"Only {len(kept)} of the {replications} bootstrap fits succeeded. The first fault: {faults[0]}"
        )

    encoding = fit._tastes.encoding
    means = np.array([refitted["estimate"] for refitted in kept]) * encoding.coefficient_scale
    spreads = np.array([refitted["spread"] for refitted in kept])[:, : len(encoding.terms)] * encoding.scale
    draws = np.hstack([means, spreads])
    count = draws.shape[1]
    estimates = fit._estimates
    covariance = np.diag(np.where(np.isinf(estimates.errors), 0.0, estimates.errors) ** 2)
    # Reweighting consumers leaves the demand shocks as they are, so their part is added.
    shocks = estimates.from_shift(_not_by_consumers(fit))
    covariance[:count, :count] = np.cov(draws.T) + shocks[:count, :count]
    note = f"Standard errors of means and spreads come from {len(kept)} bootstrap fits to reweighted consumers"
    if inverts_shares(fit.model):
        note += ", and add the second step's"
    elif shared := shared_sources(fit.model):
        note += f", and have the error from {shared}"
    result = fit._with_errors(covariance, f"{note}.")
    if not faults:
        return result
    doubt: HeteroWarning = ConvergenceWarning(
        f"{len(faults)} of the {replications} bootstrap fits are left out, so the standard errors may be too small. "
        f"The first fault: {faults[0]}"
    )
    warnings.warn(doubt, stacklevel=2)
    return replace(result, warnings=(*result.warnings, doubt))


def _not_by_consumers(fit: Fit) -> Array:
    """(K, K) the covariance of the mean tastes that refitting does not show."""
    shift = fit._estimates.shift
    if inverts_shares(fit.model):
        return shift.shock_covariance
    clustering = find_clustering(fit._tastes.encoding, fit._tables)
    if clustering is None or clustering.cells.are_private or clustering.cells.hold_consumers:
        return np.zeros(shift.covariance.shape)
    return shift.covariance


def _refit(
    estimator: Estimator, model: Model, panel: Panel, clusters: Array | None, names: list[str], seed: int, number: int
) -> pd.DataFrame | str:
    """Means and spreads, or what went wrong.

    Exponential weights (Rubin, 1981) keep every consumer, so no product or category level drops out of the sample.
    """
    tables = panel._tables
    factors = np.random.default_rng(replication_seed(seed, number)).exponential(size=len(tables.weights))
    weights = tables.weights * (factors if clusters is None else factors[clusters])
    try:
        with serial():
            fit, _ = quietly(estimator.fit, model, Panel(replace(tables, weights=weights)))
    except (DataError, ModelError) as error:
        return str(error)
    if not fit.converged:
        return str(fit.warnings[0])
    return coefficient_table(fit._tastes.encoding, fit._estimates).loc[names, ["estimate", "spread"]]
