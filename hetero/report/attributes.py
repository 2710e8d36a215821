"""One fit by attribute and level: importances, part-worths and segments, as tables, figures and text."""

import textwrap
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from hetero.errors import ApproximationWarning, DataError, HeteroWarning, ModelError
from hetero.files.picture import Picture, picture
from hetero.files.text_tables import TextRows, cells, decimals_for, figure, html
from hetero.report import page
from hetero.report.figures import plain
from hetero.report.text import readable
from hetero.results.fit import Fit
from hetero.results.marks import bias_footnotes
from hetero.runs.registry import colour, real_name

_LABEL_WIDTH = 34  # characters
_MOST_LEVELS = 80  # in a figure
_MOST_SEGMENTS = 8
_MOST_NAMED = 3
_SEGMENT_HEADINGS = {
    "size": "Size",
    "importance": "Importance of each attribute",
    "taste": "Mean tastes",
    "consumers": "Who they are",
}


class Attributes:
    def __init__(self, label: str, fit: Fit) -> None:
        self._name = real_name(label)
        self._fit = fit
        self.tables: dict[str, pd.DataFrame] = {}
        self._fault = ""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", HeteroWarning)
            try:
                self.tables = {"importances": fit.importances(), "part_worths": fit.importances("levels")}
            except (DataError, ModelError) as error:
                self._fault = str(error)
            with suppress(ModelError):  # the method has none
                self.tables["segments"] = fit.segments()
        doubts = {str(doubt.message): doubt.message for doubt in caught}
        self.warnings = [doubt for doubt in doubts.values() if isinstance(doubt, ApproximationWarning)]

    @property
    def _has_importances(self) -> bool:
        """One attribute alone has all of it."""
        return len(self.tables.get("importances", ())) > 1

    def findings(self) -> list[str]:
        if self._fault:
            return []
        found = []
        importances = self.tables["importances"]["importance"].sort_values(ascending=False)
        if self._has_importances:
            named = [f"{name} ({share:.0%})" for name, share in importances.head(_MOST_NAMED).items()]
            found.append(f"Under {self._name}, the most important attributes are {', '.join(named)}.")
        worths = self.tables["part_worths"]["part_worth"]
        names = [name for name in importances.index if name != self._fit.model.price][:_MOST_NAMED]
        if favourites := [f"{worths[name].idxmax()} for {name}" for name in names]:
            found.append(f"The best liked on average: {'; '.join(favourites)}.")
        return found

    def figures(self) -> dict[str, Picture]:
        found = {}
        ink = colour(self._fit.method)
        if self._has_importances:
            found["importances"] = _importance_bars(self.tables["importances"], ink)
        if 0 < len(self.tables.get("part_worths", ())) <= _MOST_LEVELS:
            found["part_worths"] = _part_worth_dots(self.tables["part_worths"], ink)
        return found

    def parts(self, images: list[str]) -> list[str]:
        if self._fault:
            return [page.paragraph(self._fault)]
        remark = (
            f"Under {self._name}. A part-worth is the mean utility of a level, measured from the average level of its "
            "attribute. An importance is an attribute's range of part-worths as a share of all the ranges, consumer by "
            "consumer. So it is large where people disagree too, and it depends on the levels that were shown."
        )
        rows = attribute_rows(self.tables["importances"], self.tables["part_worths"])
        remark = " ".join([remark, *bias_footnotes([self._fit])])
        return [page.paragraph(remark), *images, page.folded("The figures and their intervals", html(rows))]

    def segment_parts(self) -> list[str]:
        if (table := self.tables.get("segments")) is None:
            return []
        remark = f"The {table.shape[1]} classes or groups of {self._name}"
        remark += f", of which these are the {_MOST_SEGMENTS} largest." if table.shape[1] > _MOST_SEGMENTS else "."
        return [page.paragraph(remark), html(segment_rows(table.iloc[:, :_MOST_SEGMENTS]))]


def attribute_rows(importances: pd.DataFrame, part_worths: pd.DataFrame) -> TextRows:
    rows = [["", "estimate", "std. error", "95% from", "to"], ["Importance"]]
    rows += [[str(name), *(figure(value, ".1%") for value in row)] for name, row in importances.iterrows()]
    decimals = decimals_for(part_worths["part_worth"].to_numpy())
    for name, levels in part_worths.groupby("attribute", sort=False):
        rows.append([f"Part-worths of {name}"])
        rows += [[level, *cells(row.to_numpy(), decimals, "{}")] for (_, level), row in levels.iterrows()]
    return rows


def segment_rows(table: pd.DataFrame) -> TextRows:
    rows = [["", *(f"{table.columns.name} {number}" for number in table.columns)]]
    for part, heading in _SEGMENT_HEADINGS.items():
        if part not in table.index:
            continue
        rows.append([heading])
        for name, values in table.loc[part].iterrows():
            is_share = part in ("size", "importance") or (part == "consumers" and ": " in str(name))
            form = ".0%" if is_share else f"z.{decimals_for(values.to_numpy()) - 1}f"
            rows.append([readable(name), *(figure(value, form) for value in values)])
    return rows


def _wrapped(labels: pd.Index) -> list[str]:
    return [textwrap.fill(str(label), _LABEL_WIDTH, max_lines=3, placeholder="…") for label in labels]


def _rows_of(labels: list[str]) -> np.ndarray:
    """Each label's height, in lines of text."""
    return np.array([0.6 + 0.7 * len(label.splitlines() or [""]) for label in labels])


def _with_intervals(axis: Axes, table: pd.DataFrame, labels: list[str], ink: str, marker: str) -> np.ndarray:
    """Draws them one to a row, and gives the rows' places."""
    heights = _rows_of(labels)
    places = np.cumsum(heights) - heights / 2
    ends = table[["lower", "upper"]].where(np.isfinite)
    axis.hlines(places, ends["lower"], ends["upper"], color=ink, linewidth=1.4, zorder=3)
    axis.plot(table.iloc[:, 0], places, marker=marker, linestyle="", color=ink, markersize=5, zorder=3)
    axis.set_yticks(places, labels, parse_math=False)
    axis.set_ylim(heights.sum(), 0)
    plain(axis)
    axis.tick_params(labelsize=9)
    return places


def _importance_bars(table: pd.DataFrame, ink: str) -> Picture:
    table = table.sort_values("importance", ascending=False)
    labels = _wrapped(table.index)
    drawing = picture(6.5, 0.9 + 0.22 * _rows_of(labels).sum())
    axis = drawing.subplots()
    axis.barh(_with_intervals(axis, table, labels, "black", ""), table["importance"], color=ink)
    axis.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axis.locator_params(axis="x", steps=[1, 2, 5, 10])
    drawing.suptitle("Importance of each attribute, with 95% intervals", fontsize=10)
    return drawing


def _part_worth_dots(table: pd.DataFrame, ink: str) -> Picture:
    by_attribute = {name: levels.droplevel("attribute") for name, levels in table.groupby("attribute", sort=False)}
    heights = [_rows_of(_wrapped(levels.index)).sum() for levels in by_attribute.values()]
    drawing = picture(6.5, 0.9 + 0.17 * sum(heights) + 0.33 * len(heights))
    axes = drawing.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axis, (name, levels) in zip(axes, by_attribute.items(), strict=True):
        axis.axvline(0, color="#BBBBBB", linewidth=0.8)
        _with_intervals(axis, levels, _wrapped(levels.index), ink, "o")
        axis.set_title(str(name), fontsize=9, fontweight="bold", loc="left", pad=3, parse_math=False)
    axes[-1].set_xlabel("utility", fontsize=9)
    drawing.suptitle("Mean part-worth of each level, with 95% intervals", fontsize=10)
    return drawing
