"""Productivity by starting quartile, and the effects of weather."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hetero.files.picture import picture

_QUARTILES = {
    4: ("top quarter", "#0072B2"),
    3: ("third", "#56B4E9"),
    2: ("second", "#E69F00"),
    1: ("bottom", "#D55E00"),
}


def quartile_figure(medians: pd.DataFrame) -> Figure:
    methods = medians.index.unique("method")
    across = min(len(methods), 3)
    down = -(-len(methods) // across)
    figure = picture(1.9 + 2.7 * across, 0.8 + 2.3 * down)
    axes = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    for axis in axes[len(methods) :]:
        axis.remove()
    for axis, method in zip(axes, methods, strict=False):
        for quartile in sorted(medians, reverse=True):
            name, colour = _QUARTILES[quartile]
            axis.plot(medians.loc[method, quartile], color=colour, marker="o", markersize=3, label=name)
        axis.set_title(method, fontsize=10)
        axis.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        axis.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside right center", title="In the first year", frameon=False
    )
    figure.supylabel("median log productivity", fontsize=10)
    return figure


def effects_figure(effects: pd.DataFrame, title: str) -> Figure:
    figure = picture(7, 3.8)
    axis = figure.subplots()
    percent = 100 * effects
    places = np.arange(len(effects))
    axis.errorbar(
        places, percent["estimate"], percent["upper"] - percent["estimate"], marker="o", capsize=3, color="#0072B2"
    )
    axis.axhline(0, color="black", linewidth=0.8, linestyle="--")
    axis.set_xticks(places, effects.index, fontsize=8, rotation=30, ha="right", parse_math=False)
    axis.set_ylabel("productivity, % for one more day")
    axis.set_title(f"{title}: effects of daily temperature, with 95% intervals", fontsize=10)
    axis.spines[["top", "right"]].set_visible(False)
    return figure
