"""One replication: a simulated panel, every method's fit to it, and their errors."""

import copy
import threading
import tracemalloc
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.compute.clock import compiling_seconds, working_seconds
from hetero.compute.hardware import describe_machine
from hetero.compute.threads import serial, single_threaded_blas
from hetero.data.tables import Tables
from hetero.errors import ConvergenceWarning, HeteroWarning, ModelError
from hetero.results.fit import Fit
from hetero.results.tastes import Tastes
from hetero.runs.methods import Method, describe_failure, fit_quietly
from hetero.runs.workers import replication_seed
from hetero.simulation.truth import Simulation, Truth

ORACLE = "oracle"
_NORMAL_QUANTILE = 1.959964
# Timing, memory tracing and warning filters are all per process, and a Dask worker may have several threads.
_one_per_process = threading.Lock()

Row = dict[str, Any]


def replicate(truth: Truth, methods: dict[str, Method], seed: int, replication: int) -> list[Row]:
    """One row per method, then the oracle's. See `run_folder.SCHEMA`."""
    with _one_per_process, serial(), single_threaded_blas:
        own_seed = replication_seed(seed, replication)
        simulation = truth.simulate(np.random.default_rng(own_seed))
        judge = _Judge(truth, simulation)
        rows = {label: _run(method, simulation, judge, trace=replication == 0) for label, method in methods.items()}
        rows[ORACLE] = judge.oracle_errors(truth.distribution(simulation), simulation.panel._tables)
    shared = {
        "replication": replication,
        "seed": own_seed,
        "machine": describe_machine(),
        "version": version("hetero"),
    }
    return [shared | {"method": label, "converged": False, "warnings": []} | row for label, row in rows.items()]


def _run(method: Method, simulation: Simulation, judge: "_Judge", trace: bool) -> Row:
    def fit() -> tuple[Any, list[HeteroWarning]]:
        # A copy, so that an estimator with state of its own starts every replication alike.
        return fit_quietly(copy.deepcopy(method), simulation.model, simulation.panel)

    try:
        started, compiled = working_seconds(), compiling_seconds()
        result, doubts = fit()
        timing = {"seconds": working_seconds() - started, "compile_seconds": compiling_seconds() - compiled}
        return judge.errors(result, doubts) | timing | ({"peak_bytes": _peak_bytes(fit)} if trace else {})
    except (MemoryError, OSError):
        raise  # the machine's fault and not the method's, so it must not be stored as a result
    except Exception as error:
        return {"error": describe_failure(error)}


def _peak_bytes(fit: Callable[[], object]) -> int | None:
    """From a second fit, because tracing slows it."""
    if tracemalloc.is_tracing():
        return None
    tracemalloc.start()
    try:
        fit()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


class _Judge:
    """Measures a result against the truth. A result needs only `coefficients` and `tastes`, as a `Fit` has them."""

    def __init__(self, truth: Truth, simulation: Simulation) -> None:
        self._terms, self._means, self._tastes = truth.terms(), truth.population_means(), simulation.tastes
        self._gains = truth.welfare(simulation)
        self._true_gains = None if self._gains is None else self._gains(simulation.tastes)

    def errors(self, result: Any, doubts: list[HeteroWarning]) -> Row:
        stopped = any(isinstance(doubt, ConvergenceWarning) for doubt in doubts)
        row: Row = {
            "converged": bool(getattr(result, "converged", not stopped)),
            "warnings": [str(warning) for warning in getattr(result, "warnings", doubts)],
        }
        if not row["converged"]:
            return row
        tastes, gains = result.tastes.loc[self._tastes.index], None
        if self._gains is not None:
            if isinstance(result, Fit):  # whose posterior may be too large for a frame
                types, _, posterior = result._tastes.listing()
                gains = posterior @ self._gains(pd.DataFrame(types, columns=tastes.columns))
                gains = pd.Series(gains, result._tastes.consumers).loc[self._tastes.index].to_numpy()
            elif hasattr(result, "types") and hasattr(result, "posterior"):
                gains = result.posterior.loc[self._tastes.index].to_numpy() @ self._gains(result.types)
            else:
                gains = self._gains(tastes)
            if np.isnan(gains).any():
                row["warnings"].insert(0, "The price coefficient is not negative, so there is no welfare gain.")
                gains = None
        return row | self._measure(result.coefficients, tastes[self._terms["first taste"]].to_numpy(), gains)

    def oracle_errors(self, distribution: Tastes, tables: Tables) -> Row:
        """Posterior means under the true distribution, which no estimator can beat in mean squared error."""
        first = self._terms["first taste"]

        def measured(tastes: Array) -> Array:
            types = pd.DataFrame(tastes, columns=distribution.encoding.terms)
            return np.column_stack([types[first], *([] if self._gains is None else [self._gains(types)])])

        tastes, *gains = distribution.posterior_means(tables, measured).T
        tastes = tastes + distribution.shifts(tables)[:, distribution.encoding.terms.index(first)]
        known = pd.DataFrame({"estimate": {term: self._means[quantity] for quantity, term in self._terms.items()}})
        return {"converged": True} | self._measure(known, tastes, gains[0] if gains else None)

    def _measure(self, coefficients: pd.DataFrame, first_tastes: Array, gains: Array | None) -> Row:
        row: Row = {}
        for quantity, term in self._terms.items():
            own, true_mean = coefficients.loc[term], self._means[quantity]
            prefix = "price" if quantity == "price" else "mean_taste"
            row[f"{prefix}_error"] = _finite(own["estimate"] - true_mean, f"estimate for '{term}'").item()
            row[f"{prefix}_covered"] = _covers(own, true_mean)
        first = self._terms["first taste"]
        row["taste_errors"] = _finite(first_tastes - self._tastes[first].to_numpy(), f"taste for '{first}'")
        if gains is not None:
            row["welfare_errors"] = _finite(gains - self._true_gains, "welfare gain")
        return row


def _finite(values: Any, name: str) -> Array:
    if not np.isfinite(values).all():
        raise ModelError(f"The {name} is not a finite number.")
    return np.asarray(values, dtype=float)


def _covers(coefficient: pd.Series, true_value: float) -> bool | None:
    """None without a real interval: no standard error, or a coefficient that was held fixed."""
    error = coefficient.get("std_error", np.nan)
    if not error > 0:
        return None
    estimate, margin = coefficient["estimate"], _NORMAL_QUANTILE * error
    upper = coefficient.get("upper", estimate + margin)
    return bool(coefficient.get("lower", 2 * estimate - upper) <= true_value <= upper)
