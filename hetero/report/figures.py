"""What all figures share. A method has one colour throughout, from Okabe and Ito's colour-blind-safe set."""

import textwrap
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hetero.comparison.result import Comparison
from hetero.files.picture import DPI, Picture, picture
from hetero.files.writing import atomically
from hetero.report.text import readable
from hetero.results.contract import OTHER_COLOUR
from hetero.results.fit import Fit
from hetero.runs.registry import colour, real_name

_TITLE_WIDTH = 18  # characters


def labelled(label: str, fit: Fit) -> str:
    return real_name(label) if fit.converged else f"{real_name(label)}\nNOT CONVERGED"


def panel_title(label: str, fit: Fit) -> str:
    """On several lines if it would not fit above a narrow panel."""
    return "\n".join(
        textwrap.fill(line, _TITLE_WIDTH, break_long_words=False) for line in labelled(label, fit).splitlines()
    )


def term_label(term: object, width: int) -> str:
    """On as many lines as it needs."""
    return textwrap.fill(readable(term), width, break_long_words=False)


def plain(axis: Axes) -> None:
    axis.tick_params(labelsize=8)
    axis.spines[["top", "right"]].set_visible(False)


def save_figure(figure: Figure, path: Path) -> None:
    with atomically(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:], dpi=DPI)


def held_out_gaps(comparison: Comparison) -> Picture:
    table = comparison.table.dropna(subset="gap").sort_values("gap")
    figure = picture(7.5, 1.3 + 0.33 * len(table))
    axis = figure.subplots()
    fits = comparison._full_fits
    names = []
    for row, (label, scores) in enumerate(table.iterrows()):
        margin = 1.96 * scores["gap_std_error"] if np.isfinite(scores["gap_std_error"]) else 0.0
        ink = colour(fits[str(label)].method) if label in fits else OTHER_COLOUR
        axis.errorbar(scores["gap"], row, xerr=margin, marker="o", capsize=3, color=ink)
        names.append(real_name(label) if scores["converged"] else f"{real_name(label)} (NOT CONVERGED)")
    axis.set_yticks(range(len(table)), names, parse_math=False)
    axis.set_ylim(-0.6, len(table) - 0.4)
    axis.axvline(0, color="black", linewidth=0.8, linestyle="--")
    axis.set_xlabel("log probability per held-out choice, less the best method's")
    ahead = "\none step ahead" if comparison._one_step_ahead else ""
    axis.set_title(f"Prediction of held-out choices{ahead}, with 95% intervals", fontsize=10)
    plain(axis)
    axis.tick_params(axis="y", labelsize=10)
    return figure
