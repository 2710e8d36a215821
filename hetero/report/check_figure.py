"""A fit's check against the data, as a figure."""

import numpy as np
import pandas as pd

from hetero.files.picture import Picture, picture
from hetero.report.figures import plain, term_label

_BAND, _FAILED = "#D9D9D9", "#D55E00"
_FARTHEST = 3.0  # limits, beyond which a point is drawn at the edge
_LABEL_WIDTH = 42  # characters


def observed_against_simulated(table: pd.DataFrame, title: str) -> Picture:
    """Each statistic has its own unit, in which its upper limit is one."""
    figure = picture(7.5, 1.3 + 0.27 * len(table))
    axis = figure.subplots()
    margin = table["upper"] - table["simulated"]
    gaps = ((table["observed"] - table["simulated"]) / margin).to_numpy()
    lower = ((table["lower"] - table["simulated"]) / margin).clip(lower=-_FARTHEST).to_numpy()
    rows = np.arange(len(table))
    axis.barh(rows, 1 - lower, left=lower, height=0.6, color=_BAND)
    axis.axvline(0, color="grey", linewidth=0.8)
    for row, gap, passes in zip(rows, gaps, table["passes"], strict=True):
        marker = ">" if gap > _FARTHEST else "<" if gap < -_FARTHEST else "o"
        axis.plot(np.clip(gap, -_FARTHEST, _FARTHEST), row, marker, color="black" if passes else _FAILED, markersize=6)
    axis.set_yticks(rows, [term_label(name, _LABEL_WIDTH) for name in table.index], parse_math=False)
    axis.set_ylim(len(table) - 0.4, -0.6)
    axis.set_xlim(-1.1 * _FARTHEST, 1.1 * _FARTHEST)
    axis.set_xticks([-_FARTHEST, 0, _FARTHEST], ["far lower", "simulated", "far higher"])
    axis.set_xlabel("Points are the data. Bars hold 95% of the simulated panels, in all rows at once.", fontsize=8)
    axis.set_title(title, fontsize=10, parse_math=False)
    plain(axis)

    figures = axis.secondary_yaxis("right")
    labels = [f"{statistic.observed:z.3f} against {statistic.simulated:z.3f}" for statistic in table.itertuples()]
    figures.set_yticks(rows, labels)
    figures.tick_params(labelsize=8, length=0)
    figures.spines["right"].set_visible(False)
    return figure
