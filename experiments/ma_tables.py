"""Regenerates Tables 1.1 to 1.8 of Ma (2021) in paper_tables/, with his published figures beside ours."""

import time

import pandas as pd
from ma_methods import methods
from runs import ROOT, runs_folder, write_table

import hetero
from hetero.report.monte_carlo import STATISTIC_NAMES, accuracy_rows, run_rows

REPLICATIONS = 100
TITLES = {
    1: ("1.2", "four types"),
    2: ("1.4", "four types, one of them rare"),
    3: ("1.5", "100 types"),
    4: ("1.6", "normal tastes"),
    5: ("1.7", "a mixture of three normals"),
}
ACCURACY = pd.read_csv(ROOT / "experiments" / "ma_accuracy.csv", comment="#", index_col=[0, 1, 2]).sort_index()
MINUTES = pd.read_csv(ROOT / "experiments" / "ma_minutes.csv", comment="#", index_col=[0, 1])["minutes"]


def write(number, title, frame, rows, note):
    write_table(f"table_{number.replace('.', '_')}", f"Table {number}: ", title, frame, rows, note)


def beside(rows, names, cells):
    """`rows` with further columns; `cells` has a list for each row that is not a heading."""
    cells = iter([names, *cells])
    return [row + next(cells) if len(row) > 1 else row for row in rows]


def type_shares(number, experiment, result):
    segments = pd.DataFrame(result.design["truth"]["segments"])
    frame = pd.DataFrame(segments["mean"].tolist(), columns=["x1", "x2"]).assign(share=segments["share"])
    rows = [["Type", "First taste", "Second taste", "Share"]]
    rows += [[str(position + 1), *(f"{value:g}" for value in row)] for position, row in frame.iterrows()]
    write(number, f"Types in experiment {experiment}", frame.rename_axis("type"), rows, "The design is Ma's (2021).")


def accuracy(experiment, result):
    published = ACCURACY.loc[experiment].reindex(result.table.index)
    cells = [["" if pd.isna(value) else f"{value:.4f}" for value in row] for row in published.to_numpy()]
    rows = beside(accuracy_rows(result.table), [f"Ma: {name}" for name in STATISTIC_NAMES.values()], cells)
    counts = result.runs[["failed", "not_converged", "warned"]].sum()
    number, design = TITLES[experiment]
    note = (
        f"Simulated data, {REPLICATIONS} replications; Monte Carlo standard errors in parentheses. "
        f"Columns marked Ma are the published figures of Ma (2021), Table {number}. "
        "Parametric assumes independent normal tastes, which no experiment has. NPMLE tunes itself. "
        f"Fits that failed: {counts['failed']}; that did not converge: {counts['not_converged']} (both left out); "
        f"that warned: {counts['warned']} (included)."
    )
    frame = result.table.join(published.add_prefix("ma_")).join(result.runs[counts.index], on="method")
    write(number, f"Experiment {experiment}, {design}", frame, rows, note)


def run_times(results):
    frame = pd.concat({number: result.runs for number, result in results.items()}, names=["experiment"]).join(
        (60 * MINUTES).rename("ma_median_seconds")
    )
    rows = run_rows(frame.loc[1])[:1]
    for experiment in results:
        rows += [[f"Experiment {experiment}"], *run_rows(frame.loc[experiment])[1:]]
    cells = [["" if pd.isna(seconds) else f"{seconds:,.0f}"] for seconds in frame["ma_median_seconds"]]
    note = (
        f"Seconds: the median for one fit with its standard errors, on one core of: {results[1].hardware}. Compiling: "
        "seconds spent compiling or loading kernels in the whole run, not part of the other times. Peak MB: the most "
        "that one fit allocated. Ma: his published medians (2021, Table 1.8), on his own hardware."
    )
    write("1.8", "Run time", frame, beside(rows, ["Ma: Seconds"], cells), note)


if __name__ == "__main__":
    folder, results, started = runs_folder(), {}, time.perf_counter()
    for experiment in TITLES:
        out = folder / f"experiment-{experiment}"
        results[experiment] = hetero.montecarlo(
            experiment, methods(experiment), replications=REPLICATIONS, seed=experiment, out=out
        )
        accuracy(experiment, results[experiment])
        print(f"experiment {experiment} done after {(time.perf_counter() - started) / 60:.1f} minutes", flush=True)
    type_shares("1.1", 1, results[1])
    type_shares("1.3", 2, results[2])
    run_times(results)
