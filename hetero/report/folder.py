"""The files that `--out` writes."""

from pathlib import Path

import pandas as pd

from hetero.data.writing import write_text
from hetero.report.figures import save_figure, taste_distributions
from hetero.results.fit import Fit

RESULT_FILES = ("summary.txt", "comparison.csv", "coefficients.csv", "types.csv", "tastes.csv", "tastes.png")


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
        written.update(RESULT_FILES[2:])
    # The user allowed these to be replaced; one left from an earlier run would pass for a result of this one.
    for name in set(RESULT_FILES) - written:
        (folder / name).unlink(missing_ok=True)
