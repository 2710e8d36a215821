"""One fit as text that fits a screen."""

import re
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from hetero.errors import setting
from hetero.files.text_tables import UNDETERMINED, TextRows, aligned, figure
from hetero.results.method_names import bias_footnotes, bias_mark, real_name

TUNING_KEY = "Tuning tried these values, with their scores in brackets, and chose the starred ones."
_MOST_PARAMETERS = 12
_MOST_ROWS = 30
_STATISTICS = {"n_parameters": "{:.0f} parameters", "aic": "AIC {:,.1f}", "bic": "BIC {:,.1f}"}
_STATISTICS |= {"rho_squared": "McFadden's R² {:.4f}"}
_HEADS = {"std_error": "std. error", "p_value": "p", "lower": "95% from", "upper": "to", "random": "random spread"}
_HEADS |= {"random_std_error": "std. error", "demographic": "by demographics"}
# The notes that every fit of a method has, and those on a search that went well. Saved fits hold them as text.
_ROUTINE = re.compile(
    "The objective scores each choice|Standard errors take the memberships|Too few types bias|Noise in the choices"
    "|The random terms are treated as common|No other weights on this grid|The chains agree|With [0-9,]+ (fresh|integr)"
    "|[0-9,]+ of the grid's|[0-9]+ of [0-9]+ starts reached the best optimum found.$"
)


def is_routine(note: str) -> bool:
    return bool(_ROUTINE.match(note))


def summary(fit: Any, verbose: bool) -> str:
    """Of a `Fit`, which imports this."""
    settings = ", ".join(f"{name}={value}" for name, value in fit.settings.items())
    title = real_name(fit.method) + bias_mark(fit) + f" ({settings})" * bool(settings)
    value = fit._value + ("" if fit.simulation_error is None else f" (simulation error {fit.simulation_error:.2f})")
    value += f", objective {fit.objective:,.3f}" if fit._response and fit.objective != fit.log_likelihood else ""
    figures = fit._likelihood_statistics
    statistics = ", ".join(own.format(figures[name]) for name, own in _STATISTICS.items() if np.isfinite(figures[name]))
    lines = [
        f"{title}: {fit._status} in {fit.seconds:.2f} s",
        f"{fit._extent}, {value}",
        *[statistics] * bool(statistics),
    ]

    table = pd.concat([fit.coefficients[["estimate", "std_error"]], fit.significance], axis=1)
    table = pd.concat([table, fit.coefficients[["lower", "upper"]], fit._spreads], axis=1)
    hidden = {}
    if not verbose and len(table) > _MOST_ROWS:
        is_level = table.index.str.contains("[", regex=False)
        table, hidden["category levels"] = (table[~is_level], is_level.sum()) if not is_level.all() else (table, 0)
    tables = [table, fit.parameters, None if fit.second_step is None else fit.second_step.moments]
    if not verbose and len(fit.parameters) > _MOST_PARAMETERS and fit.method != "blp":
        tables[1], hidden["parameters of the method"] = None, len(fit.parameters)
    shown = [own for own in tables if own is not None and len(own)]
    lines += [f"\n{aligned(_rows(own))}" for own in shown]

    remarks = [fit._error_note, *bias_footnotes([fit]), *[str(fit.second_step)] * (fit.second_step is not None)]
    if any(np.isinf(own.select_dtypes("number")).any(axis=None) for own in shown):
        remarks.append(UNDETERMINED)
    if fit.method == "logit" and len(fit._tastes.encoding.random) and not verbose:
        remarks.append("The random terms are treated as common. If tastes do vary, that biases the estimates.")
    remarks += [note for note in fit.notes if verbose or not is_routine(note)]
    remarks += [TUNING_KEY, *fit._tuning_paths] if verbose and fit._tuning_paths else []
    if left_out := [f"{count} {what}" for what, count in hidden.items() if count]:
        remarks.append(f"Not shown: {' and '.join(left_out)}. Add {setting('verbose', True)} to see them.")
    remarks += [f"Warning: {warning}" for warning in fit.warnings]
    return "\n".join([*lines, "", *(textwrap.fill(remark, 100, subsequent_indent="  ") for remark in remarks)])


def _rows(table: pd.DataFrame) -> TextRows:
    """Without the columns that hold nothing."""
    table = table.dropna(axis=1, how="all")
    columns = [
        [_p_value(own) if name == "p_value" else figure(own, ".2f" if name == "z" else ".5g") for own in column]
        for name, column in table.items()
    ]
    return [
        ["", *(_HEADS.get(str(name), str(name)) for name in table)],
        *map(list, zip(map(str, table.index), *columns, strict=True)),
    ]


def _p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else figure(value, ".3f")
