"""A Monte Carlo run as rows of text, and as a figure across designs."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hetero.files.text_tables import TextRows, aligned, decimals_for, with_error
from hetero.report.text import paragraph
from hetero.runs.registry import colour
from hetero.simulation.monte_carlo import MonteCarlo

TITLES = {
    "price": "Price coefficient",
    "habit": "Habit coefficient",
    "first taste": "First taste, per consumer",
    "mean first taste": "First taste, population mean",
    "welfare, trimmed": "Welfare gain per consumer, middle 90%",
    "welfare": "Welfare gain per consumer, untrimmed",
    "mean welfare": "Welfare gain, average over consumers",
    "probabilities": "Choice probabilities, per occasion",
}
STATISTIC_NAMES = {"mean_bias": "Mean bias", "median_bias": "Median bias", "sd": "S.D.", "mse": "MSE"}


def accuracy_rows(table: pd.DataFrame) -> TextRows:
    rows = [["", *STATISTIC_NAMES.values(), "95% coverage"]]
    for quantity, part in table.groupby("quantity", sort=False):
        rows.append([TITLES[quantity]])
        for (_, method), errors in part.iterrows():
            cells = [with_error(errors[name], errors[f"{name}_se"], 4) for name in STATISTIC_NAMES]
            rows.append([method, *cells, with_error(errors["coverage"], errors["coverage_se"], 2)])
    return rows


def discount_rows(table: pd.DataFrame) -> TextRows:
    rows = [["Targeted discounts", "Gain per occasion", "Share of the oracle's"]]
    decimals = decimals_for(table["gain"].to_numpy())
    for method, row in table.iterrows():
        gain = with_error(row["gain"], row["gain_se"], decimals)
        rows.append([str(method), gain, with_error(row["share"], row["share_se"], 3)])
    return rows


def run_rows(runs: pd.DataFrame) -> TextRows:
    rows = [["", "Failed", "Not converged", "Warned", "Seconds", "10th to 90th", "Compiling", "Peak MB"]]
    for method, run in runs.iterrows():
        counts = [f"{run[name]:.0f}" for name in ("failed", "not_converged", "warned")]
        spread = "{seconds_10th:.2f} to {seconds_90th:.2f}".format(**run)
        times = [
            f"{run['median_seconds']:.2f}",
            spread,
            f"{run['compile_seconds']:.1f}",
            f"{run['peak_megabytes']:.0f}",
        ]
        rows.append([str(method), *counts, *("-" if "nan" in cell else cell for cell in times)])
    return rows


def monte_carlo_text(result: MonteCarlo) -> str:
    remarks = [
        f"{result.replications['replication'].nunique()} replications; Monte Carlo standard errors in parentheses. "
        f"Bias is estimate minus truth. The first taste is that for {result.design['terms']['first taste']}.",
        "The oracle knows the true distribution and the common coefficients: "
        "its untrimmed MSE is the floor, up to integration error.",
        f"Seconds are the median for one fit on one core, without compiling, on: {result.hardware}.",
    ]
    if "habit" in result.design["terms"]:
        remarks.append(
            f"Habit is the coefficient of {result.design['terms']['habit']}. The oracle does not see the past either, "
            "and approximates the first purchases, so methods may come out slightly below it."
        )
    if "probabilities" in result.table.index:
        remarks.append("A method that only predicts is measured by its choice probabilities alone.")
    tables = [accuracy_rows(result.table), run_rows(result.runs)]
    if len(result.discounts):
        tables.insert(1, discount_rows(result.discounts))
        remarks.append(
            "Each method targets discounts on the best seller, and their gain is that under the true tastes."
        )
    return "\n\n".join([*map(aligned, tables), "\n".join(map(paragraph, remarks))])


def sweep_figure(results: dict[int, MonteCarlo], axis_label: str, title: str, *, logarithmic: bool) -> Figure:
    """Accuracy and time against one setting of the design. Methods must be labelled by their names."""
    table = pd.concat({setting: result.table for setting, result in results.items()}, names=["setting"])
    seconds = pd.DataFrame({setting: result.runs["median_seconds"] for setting, result in results.items()})
    panels = [
        ("price", "mean_bias", "Price coefficient: mean bias"),
        ("first taste", "mse", "First taste per consumer: MSE"),
        ("welfare, trimmed", "mse", "Welfare gain summed over markets, middle 90%: MSE"),
    ]
    figure = Figure(figsize=(10, 7.2), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True).ravel()
    for method, marker in zip(table.index.unique("method"), "osD^v<>P*X", strict=False):
        style = {
            "color": colour(method),
            "marker": marker,
            "markersize": 4,
            "linestyle": "--" if method == "oracle" else "-",
        }
        for axis, (quantity, statistic, _) in zip(axes, panels, strict=False):
            line = table.xs((quantity, method), level=["quantity", "method"])
            axis.errorbar(
                line.index, line[statistic], 2 * line[f"{statistic}_se"], label=method, linewidth=1.2, **style
            )
        if method in seconds.index:
            axes[3].plot(seconds.columns, seconds.loc[method], linewidth=1.2, **style)
    for axis, heading in zip(axes, [*(panel[2] for panel in panels), "Seconds per fit on one core"], strict=True):
        axis.set_title(heading, fontsize=10)
        axis.set_xscale("log" if logarithmic else "linear")
        axis.set_xticks(list(results), [str(setting) for setting in results])
        axis.set_xticks([], minor=True)
        axis.spines[["top", "right"]].set_visible(False)
    for axis in axes[1:]:
        axis.set_yscale("log")
    if np.abs(table.xs("price", level="quantity")["mean_bias"]).max() > 0.5:
        axes[0].set_yscale("symlog", linthresh=0.1)
        axes[0].set_title(f"{panels[0][2]} (log scale beyond 0.1)", fontsize=10)
    for axis in axes[2:]:
        axis.set_xlabel(axis_label)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=8, frameon=False)
    figure.suptitle(f"{title}\nBars: two Monte Carlo standard errors", fontsize=11)
    return figure
