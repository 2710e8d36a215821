"""The files that `--out` writes."""

import json
from pathlib import Path

import pandas as pd

from hetero.data.writing import write_text
from hetero.report.figures import save_figure, taste_distributions
from hetero.results.fit import Fit
from hetero.studies.monte_carlo import MonteCarlo
from hetero.studies.truth import Simulation

_ALWAYS = ("summary.txt", "comparison.csv", "coefficients.csv", "types.csv", "tastes.csv", "tastes.png")
RESULT_FILES = (*_ALWAYS, "mean_utilities.csv")
SIMULATION_FILES = ("products.csv", "choices.csv", "consumers.csv", "true_tastes.csv", "study.toml")


def write_csv(path: Path, table: pd.DataFrame, index: bool = True) -> None:
    write_text(path, table.to_csv(index=index, lineterminator="\n"))


def write_results(folder: Path, summary: str, fits: dict[str, Fit], comparison: pd.DataFrame | None = None) -> None:
    write_text(folder / "summary.txt", summary + "\n")
    written = {"summary.txt"}
    if comparison is not None:
        write_csv(folder / "comparison.csv", comparison)
        written.add("comparison.csv")
    if fits:
        for name in ("coefficients", "types", "tastes"):
            tables = {(label, fit.converged): getattr(fit, name) for label, fit in fits.items()}
            write_csv(folder / f"{name}.csv", pd.concat(tables, names=["method", "converged"]))
        save_figure(taste_distributions(fits), folder / "tastes.png")
        written.update(_ALWAYS[2:])
    if steps := {
        (label, fit.converged): fit.second_step.mean_utilities for label, fit in fits.items() if fit.second_step
    }:
        write_csv(folder / "mean_utilities.csv", pd.concat(steps, names=["method", "converged"]).droplevel(-1))
        written.add("mean_utilities.csv")
    # The user allowed these to be replaced; one left from an earlier run would pass for a result of this one.
    for name in set(RESULT_FILES) - written:
        (folder / name).unlink(missing_ok=True)


def write_simulation(folder: Path, simulation: Simulation, heading: str, study_format: int) -> None:
    panel, model = simulation.panel, simulation.model
    for name in ("products", "choices", "consumers"):
        write_csv(folder / f"{name}.csv", getattr(panel, name), index=False)
    write_csv(folder / "true_tastes.csv", simulation.tastes)
    study = {"format": study_format, "layout": "markets", "data": "choices.csv"}
    study |= {"products": "products.csv", "consumers": "consumers.csv"}
    study |= {"outside_label": None if panel.outside is None else str(panel.outside)} | vars(model)
    lines = [f"{key} = {_toml(value)}" for key, value in study.items() if value is not None]
    write_text(folder / "study.toml", "\n".join([f"# {heading}", *lines, ""]))


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)


def write_monte_carlo(folder: Path, summary: str, result: MonteCarlo) -> None:
    write_text(folder / "summary.txt", summary + "\n")
    write_csv(folder / "table.csv", result.table)
    write_csv(folder / "runs.csv", result.runs)
