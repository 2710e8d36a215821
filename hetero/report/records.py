"""Results as JSON."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd

from hetero.comparison.candidates import model_of
from hetero.comparison.prices import predictor_caveats
from hetero.comparison.result import Comparison
from hetero.model.model import Model
from hetero.results.fit import Fit
from hetero.results.marks import status_of
from hetero.simulation.monte_carlo import MonteCarlo


def as_json(record: Any) -> str:
    """Strict JSON, which has no NaN or infinity: both become null."""
    return json.dumps(_plain(record), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("index"))
    if isinstance(value, dict):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, np.generic):
        return _plain(value.item())
    if isinstance(value, Warning):
        return str(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def fit_record(fit: Fit) -> dict[str, Any]:
    names = "method settings log_likelihood objective seconds coefficients parameters warnings notes"
    record = (
        {name: getattr(fit, name) for name in names.split()} | status_of(fit) | {"standard_errors": fit._error_note}
    )
    record["coefficients"] = fit.coefficients.join(fit.significance)
    record["statistics"] = fit._likelihood_statistics
    record["tuning"] = fit.tuning.to_dict("records")
    if fit.second_step is None:
        return record
    return record | {
        "second_step": {name: value for name, value in vars(fit.second_step).items() if name != "mean_utilities"}
    }


def comparison_record(comparison: Comparison) -> dict[str, Any]:
    overview = comparison.table[[*comparison._scores, "converged", "error"]].to_dict("index")
    fits = {label: fit_record(fit) for label, fit in comparison._full_fits.items()}
    for label in comparison._predictors:
        fits[label] = {"seconds": comparison.table.at[label, "seconds"], "notes": predictor_caveats([label])}
    for label in comparison._full_fits:
        fits[label]["seconds"] = comparison.table.at[label, "seconds"]  # an outside method's Fit does not know them
    methods = {str(label): fits.get(str(label), {}) | row for label, row in overview.items()}
    models = {}
    if not isinstance(comparison._model, Model):
        models["models"] = {label: vars(model) for label, model in comparison._model.items()}
        methods = {label: {"model": model_of(label, comparison._model)} | record for label, record in methods.items()}
    return models | {
        **({"one_step_ahead": True} if comparison._one_step_ahead else {}),
        "methods": methods,
        "held_out_choices": comparison.held_out_choices,
        "verdict": comparison.verdict,
        "warnings": comparison.warnings,
    }


def table_records(tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    """Each table as a list of rows."""
    return {name: table.reset_index().to_dict("records") for name, table in tables.items()}


def monte_carlo_record(result: MonteCarlo) -> dict[str, Any]:
    quantities = result.table.index.unique("quantity")
    return {
        "design": result.design,
        "table": {quantity: result.table.loc[quantity] for quantity in quantities},
        "discounts": result.discounts,
        "runs": result.runs,
        "hardware": result.hardware,
        "warnings": result.warnings,
    }
