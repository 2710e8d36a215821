"""The files that `--out` writes."""

import json
import math
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from hetero.files.writing import replacing, write_text
from hetero.model.model import stated_arguments
from hetero.report.spreadsheets import as_csv
from hetero.results.fit import Fit
from hetero.results.marks import DOUBTFUL, bias_mark
from hetero.simulation.monte_carlo import MonteCarlo
from hetero.simulation.truth import Simulation

_TABLES = (
    "comparison",
    "coefficients",
    "parameters",
    "moments",
    "tuning",
    "types",
    "tastes",
    "mean_utilities",
    "elasticities",
    "willingness_to_pay",
    "check",
    "scenarios",
    "sample_flow",
)
_BY_PRODUCT = ("mean_utilities", "elasticities")
RESULT_FILES = ("summary.txt", *(f"{name}.csv" for name in _TABLES), "tastes.png", "perceptual_map.png", "report.html")
SIMULATION_FILES = ("products.csv", "choices.csv", "consumers.csv", "true_tastes.csv", "study.toml")


def write_csv(
    path: Path, table: pd.DataFrame, index: bool = True, *, with_digits: bool = False, overwrite: bool = True
) -> None:
    text = as_csv(table, index, with_digits)
    mark = "" if text.isascii() else "\ufeff"  # Excel takes a file without it for a code page
    write_text(path, mark + text, overwrite)


def write_results(folder: Path, summary: str, fits: dict[str, Fit], tables: dict[str, pd.DataFrame]) -> None:
    """Writes the fits' own tables, and the further `tables`, by name."""
    # Here, so that a command that writes no folder does not wait for Matplotlib.
    from hetero.report.figures import save_figure
    from hetero.report.perceptual_map import has_factors, perceptual_map
    from hetero.report.taste_figures import taste_distributions

    write_text(folder / "summary.txt", summary + "\n")
    tables = dict(tables)
    if fits:
        keyed = {(label, fit.converged): fit for label, fit in fits.items()}
        levels = ["method", "converged"]
        for name in ("coefficients", "parameters", "tuning", "types", "tastes"):
            tables[name] = pd.concat({key: getattr(fit, name) for key, fit in keyed.items()}, names=levels)
        tables["coefficients"] = tables["coefficients"].join(
            pd.concat({key: fit.significance for key, fit in keyed.items()}, names=levels)
        )
        tables["tuning"] = tables["tuning"].droplevel(-1)
        if steps := {key: fit.second_step.mean_utilities for key, fit in keyed.items() if fit.second_step}:
            tables["mean_utilities"] = pd.concat(steps, names=levels).droplevel(-1)
        moments = {key: fit.second_step.moments for key, fit in keyed.items() if fit.second_step}
        if moments := {key: table for key, table in moments.items() if table is not None}:
            tables["moments"] = pd.concat(moments, names=levels)
        save_figure(taste_distributions(fits), folder / "tastes.png")
        if mapped := next(filter(has_factors, fits.values()), None):
            save_figure(perceptual_map(mapped), folder / "perceptual_map.png")
    for name, table in tables.items():
        write_csv(folder / f"{name}.csv", _with_marks(table, fits), with_digits=name in _BY_PRODUCT)


def _with_marks(table: pd.DataFrame, fits: dict[str, Fit]) -> pd.DataFrame:
    """If it has standard errors. A table that names no methods is of the only fit."""
    if not any("std_error" in str(name) for name in table):
        return table
    labels = table.index.get_level_values("method") if "method" in table.index.names else list(fits) * len(table)
    return table.assign(**{DOUBTFUL: [bool(bias_mark(fits.get(label))) for label in labels]})


def write_simulation(folder: Path, simulation: Simulation, heading: str, study_format: int) -> None:
    panel = simulation.panel
    model = simulation.model
    for name in ("products", "choices", "consumers"):
        write_csv(folder / f"{name}.csv", getattr(panel, name), index=False)
    write_csv(folder / "true_tastes.csv", simulation.tastes)
    study: dict[str, object] = {"format": study_format, "layout": "markets", "data": "choices.csv"}
    study |= {"products": "products.csv", "consumers": "consumers.csv"}
    study |= {"outside_label": None if panel.outside is None else str(panel.outside)} | stated_arguments(model)
    if model.bounds is not None:
        far = (-math.inf, math.inf)
        study["bounds"] = {
            term: [far[side] if end is None else float(end) for side, end in enumerate(ends)]
            for term, ends in model.bounds.items()
        }
    write_study(folder, study, heading)


def write_study(folder: Path, study: Mapping[str, object], heading: str) -> None:
    lines = [f"{key} = {_toml(value)}" for key, value in study.items() if value is not None]
    write_text(folder / "study.toml", "\n".join([f"# {heading}", *lines, ""]))


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def write_monte_carlo(folder: Path, summary: str, result: MonteCarlo) -> None:
    with replacing(folder, ()) as scratch:  # so that all are of one run
        write_text(scratch / "summary.txt", summary + "\n")
        write_csv(scratch / "table.csv", result.table)
        write_csv(scratch / "runs.csv", result.runs)
        if len(result.discounts):
            write_csv(scratch / "discounts.csv", result.discounts)
