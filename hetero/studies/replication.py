"""One replication: a simulated panel, every method's fit to it, and their errors."""

import copy
import threading
import tracemalloc
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

import hetero
from hetero.arrays import Array
from hetero.errors import ModelError
from hetero.likelihood.clock import compiling_seconds, working_seconds
from hetero.likelihood.threads import serial, single_threaded_blas
from hetero.studies.machine import describe_machine
from hetero.studies.methods import Method, describe_failure, fit_quietly
from hetero.studies.truth import Simulation, Truth

ORACLE = "oracle"
_NORMAL_QUANTILE = 1.959964
# Timing, memory tracing and warning filters are all per process, and a Dask worker may have several threads.
_one_per_process = threading.Lock()

Row = dict[str, Any]


def replication_seed(seed: int, replication: int) -> int:
    """Depends on nothing else, so neither the number of workers nor the order of work matters."""
    return int(np.random.SeedSequence(seed, spawn_key=(replication,)).generate_state(1, np.uint64)[0] >> np.uint64(1))


def replicate(truth: Truth, methods: dict[str, Method], seed: int, replication: int) -> list[Row]:
    """One row per method, then the oracle's. See `store.SCHEMA`."""
    with _one_per_process, serial(), single_threaded_blas:
        own_seed = replication_seed(seed, replication)
        simulation = truth.simulate(np.random.default_rng(own_seed))
        judge = _Judge(truth, simulation)
        rows = {label: _run(method, simulation, judge, trace=replication == 0) for label, method in methods.items()}
        rows[ORACLE] = judge.errors(_oracle(truth, simulation))
    shared = {
        "replication": replication,
        "seed": own_seed,
        "machine": describe_machine(),
        "version": hetero.__version__,
    }
    return [shared | {"method": label, "converged": False, "warnings": []} | row for label, row in rows.items()]


def _run(method: Method, simulation: Simulation, judge: "_Judge", trace: bool) -> Row:
    def fit() -> Any:
        # A copy, so that an estimator with state of its own starts every replication alike.
        return fit_quietly(copy.deepcopy(method), simulation.model, simulation.panel)

    try:
        started, compiled = working_seconds(), compiling_seconds()
        result = fit()
        timing = {"seconds": working_seconds() - started, "compile_seconds": compiling_seconds() - compiled}
        return judge.errors(result) | timing | ({"peak_bytes": _peak_bytes(fit)} if trace else {})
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


def _oracle(truth: Truth, simulation: Simulation) -> SimpleNamespace:
    """Posterior means under the true distribution, which no estimator can beat in mean squared error."""
    distribution, tables = truth.distribution(simulation), simulation.panel._tables
    posterior, terms = distribution.updated(tables), list(distribution.encoding.terms)
    tastes = posterior @ distribution.type_tastes + distribution.shifts(tables)
    means = {truth.terms()[quantity]: mean for quantity, mean in truth.population_means().items()}
    return SimpleNamespace(
        coefficients=pd.DataFrame({"estimate": means}),
        tastes=pd.DataFrame(tastes, tables.consumers.index, terms),
        types=pd.DataFrame(distribution.type_tastes, columns=terms),
        posterior=pd.DataFrame(posterior, tables.consumers.index, copy=False),
    )


class _Judge:
    """Measures a result against the truth. A result needs only `coefficients` and `tastes`, as a `Fit` has them."""

    def __init__(self, truth: Truth, simulation: Simulation) -> None:
        self._terms, self._means, self._tastes = truth.terms(), truth.population_means(), simulation.tastes
        self._gains = truth.welfare(simulation)
        self._true_gains = None if self._gains is None else self._gains(simulation.tastes)

    def errors(self, result: Any) -> Row:
        row: Row = {
            "converged": bool(getattr(result, "converged", True)),
            "warnings": [str(warning) for warning in getattr(result, "warnings", ())],
        }
        if not row["converged"]:
            return row
        for quantity, term in self._terms.items():
            own, true_mean = result.coefficients.loc[term], self._means[quantity]
            prefix = "price" if quantity == "price" else "mean_taste"
            row[f"{prefix}_error"] = _finite(own["estimate"] - true_mean, f"estimate for '{term}'").item()
            row[f"{prefix}_covered"] = _covers(own, true_mean)
        consumers, first = self._tastes.index, self._terms["first taste"]
        tastes = result.tastes.loc[consumers]
        row["taste_errors"] = _finite(tastes[first] - self._tastes[first], f"taste for '{first}'")
        if self._gains is not None:
            if hasattr(result, "types") and hasattr(result, "posterior"):
                gains = result.posterior.loc[consumers].to_numpy() @ self._gains(result.types)
            else:
                gains = self._gains(tastes)
            row["welfare_errors"] = _finite(gains - self._true_gains, "welfare gain")
        return row


def _finite(values: Any, name: str) -> Array:
    if not np.isfinite(values).all():
        raise ModelError(f"The {name} is not a finite number.")
    return np.asarray(values, dtype=float)


def _covers(coefficient: pd.Series, true_value: float) -> bool | None:
    """None without a real interval: no standard error, an infinite one, or a coefficient that was held fixed."""
    error = coefficient.get("std_error", np.nan)
    if not 0 < error < np.inf:
        return None
    margin = coefficient.get("upper", coefficient["estimate"] + _NORMAL_QUANTILE * error) - coefficient["estimate"]
    return bool(abs(coefficient["estimate"] - true_value) <= margin)
