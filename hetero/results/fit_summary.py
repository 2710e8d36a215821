"""One fit as text that fits a screen."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetero.errors import HeteroWarning, setting
from hetero.files.text_tables import UNDETERMINED, aligned, figure
from hetero.model.model import Model, has_control
from hetero.notes import Note

TUNING_KEY = "Tuning tried these values, with their scores in brackets, and chose the starred ones."
_MOST_PARAMETERS = 12
_MOST_ROWS = 30
_STATISTICS = {
    "n_parameters": "{:.0f} parameters",
    "aic": "AIC {:,.1f}",
    "bic": "BIC {:,.1f}",
    "rho_squared": "McFadden's R² {:.4f}",
}
_HEADS = {
    "std_error": "std. error",
    "p_value": "p",
    "lower": "95% from",
    "upper": "to",
    "random": "random spread",
    "random_std_error": "std. error",
    "demographic": "by demographics",
}
_IGNORED_TASTES = "The random terms are treated as common. If tastes do vary, that biases the estimates."


@dataclass(frozen=True, eq=False, kw_only=True)
class Summary:
    """Its parts, from top to bottom."""

    heading: list[str]
    statistics: Mapping[str, float]
    coefficients: pd.DataFrame
    parameters: pd.DataFrame
    n_rule_parameters: int  # the first ones, of nests and a scale, which are always shown
    parameters_come_first: bool  # they are what was estimated, and are shown however many they are
    moments: pd.DataFrame | None
    remarks: list[str]  # on the standard errors
    ignores_random_terms: bool
    notes: Sequence[Note]
    tuning_paths: list[str]
    warnings: Sequence[HeteroWarning]

    def text(self, verbose: bool) -> str:
        lines = list(self.heading)
        statistics = [
            wording.format(self.statistics[name])
            for name, wording in _STATISTICS.items()
            if np.isfinite(self.statistics[name])
        ]
        if statistics:
            lines.append(", ".join(statistics))
        tables, hidden = self._tables(verbose)
        lines += [f"\n{aligned(_cells(table))}" for table in tables]
        lines.append("")
        remarks = self._remarks(tables, hidden, verbose)
        lines += [textwrap.fill(remark, 100, subsequent_indent="  ") for remark in remarks]
        return "\n".join(lines)

    def _tables(self, verbose: bool) -> tuple[list[pd.DataFrame], list[str]]:
        """Those to show, and what they leave out."""
        coefficients = self.coefficients
        parameters = self.parameters
        hidden = []
        is_level = coefficients.index.str.contains("[", regex=False)
        if not verbose and len(coefficients) > _MOST_ROWS and is_level.any() and not is_level.all():
            coefficients = coefficients[~is_level]
            hidden.append(f"{is_level.sum()} category levels")
        n_of_method = len(parameters) - self.n_rule_parameters
        if not verbose and n_of_method > _MOST_PARAMETERS and not self.parameters_come_first:
            hidden.append(f"{n_of_method} parameters of the method")
            parameters = parameters.iloc[: self.n_rule_parameters]
        tables = [table for table in (coefficients, parameters, self.moments) if table is not None and len(table)]
        return tables, hidden

    def _remarks(self, tables: list[pd.DataFrame], hidden: list[str], verbose: bool) -> list[str]:
        remarks = list(self.remarks)
        if any(np.isinf(table.select_dtypes("number")).any(axis=None) for table in tables):
            remarks.append(UNDETERMINED)
        if self.ignores_random_terms and not verbose:
            remarks.append(_IGNORED_TASTES)
        remarks += [note for note in self.notes if verbose or not note.routine]
        if verbose and self.tuning_paths:
            remarks += [TUNING_KEY, *self.tuning_paths]
        if hidden:
            remarks.append(f"Not shown: {' and '.join(hidden)}. Add {setting('verbose', True)} to see them.")
        return remarks + [f"Warning: {warning}" for warning in self.warnings]


def tuning_paths(tuning: pd.DataFrame) -> list[str]:
    """For each option: the values tried, with their scores, and a star on the chosen one."""
    paths = []
    for (option, criterion), trials in tuning.groupby(["option", "criterion"], sort=False):
        tried = []
        for trial in trials.itertuples():
            star = "*" if trial.chosen else ""
            decimals = 1 if abs(trial.score) > 10 else 2
            tried.append(f"{trial.value}{star} [{trial.score:.{decimals}f}]")
        paths.append(f"{option}, by {criterion}: {', '.join(tried)}")
    return paths


def _cells(table: pd.DataFrame) -> list[list[str]]:
    """Without the columns that hold nothing."""
    table = table.dropna(axis=1, how="all")
    header = ["", *(_HEADS.get(str(name), str(name)) for name in table)]
    columns = [[_cell(str(name), value) for value in column] for name, column in table.items()]
    return [header, *map(list, zip(map(str, table.index), *columns, strict=True))]


def _cell(column: str, value: float) -> str:
    if column == "p_value":
        return "<0.001" if value < 0.001 else figure(value, ".3f")
    return figure(value, ".2f" if column == "z" else ".5g")


def shared_sources(model: Model) -> str:
    """Without an inversion: the sources of error that consumers share, if the model has any."""
    if has_control(model):
        return f"the first stage and the shocks by {model.cluster or 'market'}"
    if model.cluster is not None and model.instruments is None:
        return f"shocks by {model.cluster}"
    return ""


def clustered_note(model: Model) -> str:
    if has_control(model):
        return (
            f"Standard errors are clustered by consumer and by {model.cluster or 'market'}, and add the first stage's."
        )
    if model.instruments is not None:
        kind = "robust" if model.cluster is None else f"clustered by {model.cluster}"
        return f"Standard errors are clustered by consumer, and add the second step's ({kind})."
    if model.cluster is not None:
        return f"Standard errors are clustered by consumer and by {model.cluster}."
    return "Standard errors are clustered by consumer."
