"""One replication: a simulated panel, every method's fit to it, and their errors."""

import errno
import threading
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.compute.clock import compiling_seconds
from hetero.compute.hardware import describe_machine
from hetero.compute.threads import serial, single_threaded_blas
from hetero.data.states import with_states
from hetero.errors import ModelError
from hetero.results.fit import Fit
from hetero.runs.methods import Method, MethodResult, Predictor, describe_failure, is_outside, run_fit
from hetero.runs.predictions import predicted_probabilities
from hetero.runs.runner import replication_seed
from hetero.simulation.discounts import DiscountTrial
from hetero.simulation.habit import with_first_purchases_fitted
from hetero.simulation.true_choices import TrueChoices
from hetero.simulation.truth import Simulation, Truth

ORACLE = "oracle"
PROBABILITY_ERROR = "probability_squared_error"
DISCOUNT_GAIN = "discount_gain"
_PREFIXES = {"price": "price", "habit": "habit", "first taste": "mean_taste"}  # of the quantities' columns
_NORMAL_QUANTILE = 1.959964
_SHORTAGES = (errno.ENOMEM, errno.ENOSPC, errno.EMFILE, errno.ENFILE, errno.EAGAIN)
# Timing, memory tracing and warning filters are all per process, and a Dask worker may have several threads.
_one_per_process = threading.Lock()

Row = dict[str, Any]


def replicate(
    truth: Truth,
    methods: dict[str, Method],
    seed: int,
    replication: int,
    *,
    with_predictions: bool = False,
    with_discounts: bool = False,
) -> list[Row]:
    """One row per method, then the oracle's. See `run_folder.SCHEMAS`."""
    with _one_per_process, serial(), single_threaded_blas:
        panel_seed = replication_seed(seed, replication)
        simulation = truth.simulate(np.random.default_rng(panel_seed))
        judge = _Judge(truth, simulation, with_predictions, with_discounts)
        rows = {label: _run(method, simulation, judge, trace=replication == 0) for label, method in methods.items()}
        rows[ORACLE] = judge.oracle_errors()
    shared = {
        "replication": replication,
        "seed": panel_seed,
        "machine": describe_machine(),
        "version": version("hetero"),
    }
    return [shared | {"method": label, "converged": False, "warnings": []} | row for label, row in rows.items()]


def _run(method: Method, simulation: Simulation, judge: "_Judge", trace: bool) -> Row:
    fit = partial(run_fit, method, simulation.model, simulation.panel)
    try:
        compiled = compiling_seconds()
        fitted = fit()
        timing = {"seconds": fitted.seconds, "compile_seconds": compiling_seconds() - compiled}
        return judge.errors(fitted) | timing | ({"peak_bytes": _peak_bytes(fit)} if trace else {})
    except Exception as error:
        if _is_fault_of_machine(error, method):
            raise  # it must not be stored as the method's result
        return {"error": describe_failure(error)}


def _is_fault_of_machine(error: Exception, method: Method) -> bool:
    """An outside method may open files or run programs, and fail at that by its own fault."""
    if isinstance(error, OSError):
        return not is_outside(method) or error.errno in _SHORTAGES
    return isinstance(error, MemoryError)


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
    """Measures what a result has against the truth: `coefficients` and `tastes`, or `predict`, as a `Fit` has them."""

    def __init__(
        self, truth: Truth, simulation: Simulation, with_predictions: bool, with_discounts: bool = False
    ) -> None:
        self._terms = truth.terms()
        self._means = truth.population_means()
        self._tastes = simulation.tastes
        self._tables = simulation.panel._tables
        self._states = simulation._states
        self._distribution = truth.distribution(simulation)
        terms = self._distribution.encoding.terms
        # With zeros for any first purchase's terms.
        self._all_tastes = simulation.tastes.reindex(columns=terms, fill_value=0.0).to_numpy()
        if self._states is not None:
            self._tables = with_states(self._tables)
            self._distribution = with_first_purchases_fitted(self._distribution, self._tables, self._all_tastes)
        self._gains = truth.welfare(simulation)
        self._true_gains = None if self._gains is None else self._gains(simulation.tastes)
        self._with_predictions = with_predictions
        self._discounts = None
        if with_discounts:
            self._discounts = DiscountTrial.of(self._tables, self._states, self._distribution, self._all_tastes)

    def errors(self, fitted: MethodResult) -> Row:
        result = fitted.result
        row: Row = {"converged": fitted.converged, "warnings": [str(doubt) for doubt in fitted.warnings]}
        if not fitted.converged:
            return row
        can_predict = self._with_predictions and isinstance(result, Predictor)
        if not _has_tastes(result):
            if not can_predict:
                raise _nothing_to_measure(result)
            return row | {PROBABILITY_ERROR: self._probability_error(result)} | self._discount_gain(result, row)

        tastes = result.tastes.loc[self._tastes.index]
        gains = self._estimated_gains(result, tastes)
        if gains is not None and np.isnan(gains).any():
            row["warnings"].insert(0, "The price coefficient is not negative, so there is no welfare gain.")
            gains = None
        row |= self._measure(result.coefficients, tastes[self._terms["first taste"]].to_numpy(), gains)
        if can_predict:
            try:
                row[PROBABILITY_ERROR] = self._probability_error(result)
            except MemoryError:
                raise
            except Exception as error:  # its tastes still count
                row["warnings"].append(f"Its predictions are not measured. {describe_failure(error)}")
                return row
        return row | self._discount_gain(result, row)

    def _discount_gain(self, result: Any, row: Row) -> Row:
        """If it cannot be had, the `row` gets a warning."""
        if self._discounts is None or not isinstance(result, Predictor):
            return {}
        try:
            return {DISCOUNT_GAIN: self._discounts.gain_of(result)}
        except MemoryError:
            raise
        except Exception as error:  # its other figures still count
            row["warnings"].append(f"Its discounts are not measured. {describe_failure(error)}")
            return {}

    def _estimated_gains(self, result: Any, tastes: pd.DataFrame) -> Array | None:
        """Each consumer's, from the new product: averaged over their posterior, or else at their `tastes`."""
        if self._gains is None:
            return None
        if isinstance(result, Fit):  # whose posterior may be too large for a frame
            types, _, posterior = result._tastes.listing()
            gains = posterior @ self._gains(pd.DataFrame(types, columns=tastes.columns))
            return pd.Series(gains, result._tastes.consumers).loc[self._tastes.index].to_numpy()
        if hasattr(result, "types") and hasattr(result, "posterior"):
            return result.posterior.loc[self._tastes.index].to_numpy() @ self._gains(result.types)
        return self._gains(tastes)

    def _probability_error(self, predictor: Predictor) -> float:
        """The squared gaps to the true probabilities, summed over an occasion's alternatives, per occasion."""
        gaps = predicted_probabilities(predictor, self._tables) - self._true_probabilities
        return float(gaps @ gaps / self._tables.records.opens_occasion().sum())

    @cached_property
    def _true_probabilities(self) -> Array:
        """Of every alternative on every occasion, at the consumer's true tastes and in their true state."""
        tables = replace(self._tables, records=self._tables.records._replace(last=self._states))
        encoding = self._distribution.encoding
        effects = self._distribution.effects
        truth = TrueChoices(encoding, tables, self._all_tastes, None if effects is None else effects.shocks)
        probabilities, places = truth.probabilities(tables.alternatives(tables.occasions()))
        return probabilities[places]

    def oracle_errors(self) -> Row:
        """Posterior means under the true distribution, which no estimator can beat in mean squared error."""
        first = self._terms["first taste"]
        terms = self._distribution.encoding.terms

        def measured(tastes: Array) -> Array:
            types = pd.DataFrame(tastes, columns=terms)
            return np.column_stack([types[first], *([] if self._gains is None else [self._gains(types)])])

        tastes, *gains = self._distribution.posterior_means(self._tables, measured).T
        tastes = tastes + self._distribution.shifts(self._tables)[:, terms.index(first)]
        known = pd.DataFrame({"estimate": {term: self._means[quantity] for quantity, term in self._terms.items()}})
        row = {"converged": True} | self._measure(known, tastes, gains[0] if gains else None)
        return row if self._discounts is None else row | {DISCOUNT_GAIN: self._discounts.oracle_gain()}

    def _measure(self, coefficients: pd.DataFrame, first_tastes: Array, gains: Array | None) -> Row:
        row: Row = {}
        for quantity, term in self._terms.items():
            if quantity == "habit" and term not in coefficients.index:  # an outside method may leave it out
                continue
            coefficient = coefficients.loc[term]
            true_mean = self._means[quantity]
            prefix = _PREFIXES[quantity]
            row[f"{prefix}_error"] = _finite(coefficient["estimate"] - true_mean, f"estimate for '{term}'").item()
            row[f"{prefix}_covered"] = _covers(coefficient, true_mean)
        first = self._terms["first taste"]
        row["taste_errors"] = _finite(first_tastes - self._tastes[first].to_numpy(), f"taste for '{first}'")
        if gains is not None:
            row["welfare_errors"] = _finite(gains - self._true_gains, "welfare gain")
        return row


def _has_tastes(result: object) -> bool:
    return isinstance(result, Fit) or all(
        isinstance(getattr(result, name, None), pd.DataFrame) for name in ("coefficients", "tastes")
    )


def _nothing_to_measure(result: object) -> ModelError:
    if isinstance(result, Predictor):
        return ModelError(
            "It only predicts, and this run began in format 1, which has no place for that. Use a new folder."
        )
    return ModelError(
        "A method's fit must return an object with predict(panel), or with the frames coefficients and tastes, not "
        f"{type(result).__name__}."
    )


def _finite(values: Any, name: str) -> Array:
    if not np.isfinite(values).all():
        raise ModelError(f"The {name} is not a finite number.")
    return np.asarray(values, dtype=float)


def _covers(coefficient: pd.Series, true_value: float) -> bool | None:
    """None without a real interval: no standard error, or a coefficient that was held fixed."""
    error = coefficient.get("std_error", np.nan)
    if not error > 0:
        return None
    estimate = coefficient["estimate"]
    upper = coefficient.get("upper", estimate + _NORMAL_QUANTILE * error)
    return bool(coefficient.get("lower", 2 * estimate - upper) <= true_value <= upper)
