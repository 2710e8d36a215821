"""The public `table`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from hetero.comparison.prices import predictor_caveats
from hetero.comparison.result import Comparison
from hetero.errors import ModelError, setting, suggestion
from hetero.files import text_tables
from hetero.files.columns import as_list
from hetero.files.text_tables import TextRows, cells, decimals_for
from hetero.markets.ids import switch
from hetero.model.term_names import by_name, require_named, unknown_keys
from hetero.report.text import paragraph
from hetero.results.answers.statistics import NO_OPTIMUM
from hetero.results.fit import Fit
from hetero.results.marks import bias_footnotes, bias_mark
from hetero.runs.registry import real_name

_BESIDE_TASTES = "^(rho($|:)|scale:|(log )?cost:|pi: Intercept,|market size$)"  # parameters of the rule and of BLP
_LEVELS = (0.1, 0.05, 0.01)  # of p values, for one star each
_FIXED = "(fixed)"
_STATISTICS = {
    "log_likelihood": ("Log likelihood", 1),
    "n_parameters": ("Parameters", 0),
    "aic": ("AIC", 1),
    "bic": ("BIC", 1),
    "rho_squared": ("McFadden's R-squared", 4),
}


@dataclass(frozen=True, repr=False)
class FitTable:
    """Prints as text, and shows itself in a notebook."""

    _rows: TextRows
    _title: str
    _note: str

    def to_markdown(self) -> str:
        """The table with its title and notes."""
        return text_tables.markdown(self._rows, self._title, self._note)

    def to_latex(self) -> str:
        """A table environment for each page that it fills. It needs the booktabs and graphicx packages."""
        return text_tables.latex(self._rows, self._title, self._note)

    def _repr_html_(self) -> str:
        return (
            f'<div class="{text_tables.NO_MATHEMATICS}">{text_tables.html(self._rows)}<p>{escape(self._note)}</p></div>'
        )

    def __repr__(self) -> str:
        return f"{text_tables.aligned(self._rows)}\n\n{paragraph(self._note)}"


def table(
    fits: Fit | Iterable[Fit] | Mapping[str, Fit] | Comparison,
    *,
    title: str = "Estimates",
    drop: str | Iterable[str] = (),
    rename: Mapping[str, str] | None = None,
    stars: bool = False,
) -> FitTable:
    """Fits side by side: mean tastes, random spreads and statistics.

    Parameters
    ----------
    fits : Fit, list, mapping or Comparison
        A mapping gives the columns their names.
    title : str
        The caption in Markdown and LaTeX.
    drop : str or list of str, optional
        Rows to leave out. A categorical term, such as "C(product)", stands for all its levels.
    rename : mapping, optional
        New names for rows.
    stars : bool
        Whether to mark the means whose p value is below 0.1, 0.05 and 0.01.

    Returns
    -------
    table
        It prints as text, shows itself in a notebook, and has `to_markdown()` and `to_latex()`.

    Examples
    --------
    >>> import hetero
    >>> simulation = hetero.simulate(1, seed=0, consumers=50, markets=10)
    >>> fit = hetero.Logit().fit(simulation.model, simulation.panel)
    >>> "Baseline" in hetero.table({"Baseline": fit}).to_markdown()
    True
    """
    named = _named(fits)
    sections = _sections(list(named.values()), switch("stars", stars))
    names = [name for section in sections.values() for name in section]
    dropped = as_list(drop)
    require_named(setting("drop"), dropped, names, "no row of the table")
    for name in set(rename or {}) - set(names):
        raise ModelError(f"{setting('rename')} names '{name}', which is no row of the table. {suggestion(name, names)}")
    is_dropped = dict(zip(names, by_name(dict.fromkeys(dropped, True), names, False), strict=True))

    rows = [["", *(f"{name}{bias_mark(fit)} " for name, fit in named.items())]]
    for heading, section in sections.items():
        kept = {name: lines for name, lines in section.items() if not is_dropped[name]}
        if kept:
            rows.append([heading])
        for name, (first, *others) in kept.items():
            rows += [[str((rename or {}).get(name, name)), *first], *(["", *line] for line in others)]
    if not all(fit.converged for fit in named.values()):
        rows.append(["Converged", *("yes " if fit.converged else "NO " for fit in named.values())])

    notes = [_note(named, rows)]
    if stars:
        notes.append(_stars_note(named))
    if hidden := [name for name in dropped if unknown_keys([name], list(sections["Fit"]))]:
        notes.append(f"Estimated, and not shown: {', '.join(hidden)}.")
    if isinstance(fits, Comparison):
        notes += predictor_caveats(fits._predictors)
    return FitTable(rows, title, " ".join(notes))


def _sections(fits: list[Fit], stars: bool) -> dict[str, dict[str, TextRows]]:
    """By heading and name: a row's lines, with a cell for each fit."""
    p_values = [fit.significance["p_value"] for fit in fits] if stars else None
    return {
        "Mean": _estimates([fit.coefficients[["estimate", "std_error"]] for fit in fits], p_values),
        "Random spread": _estimates([fit._spreads[["random", "random_std_error"]] for fit in fits]),
        "Other parameters": _estimates([fit.parameters.filter(regex=_BESIDE_TASTES, axis=0) for fit in fits]),
        "Fit": _statistics(fits),
    }


def _estimates(parts: list[pd.DataFrame], p_values: list[pd.Series] | None = None) -> dict[str, TextRows]:
    """From each fit's estimates and their errors."""
    terms = list(dict.fromkeys(term for part in parts for term in part.index))
    all_values, all_errors = np.stack([part.reindex(terms).to_numpy() for part in parts]).T
    found = {}
    for term, values, errors in zip(terms, all_values, all_errors, strict=True):
        if np.isnan(values).all():
            continue
        decimals = decimals_for(values)
        figures = cells(values, decimals)
        if p_values is not None:
            counts = [sum(of_fit.get(term, np.nan) < level for level in _LEVELS) for of_fit in p_values]
            figures = [cell.rstrip() + ("*" * count or " ") for cell, count in zip(figures, counts, strict=True)]
        in_brackets = cells(errors, decimals, "({})")
        found[term] = [
            figures,
            [_FIXED if error == 0 else cell for cell, error in zip(in_brackets, errors, strict=True)],
        ]
    return found


def _statistics(fits: list[Fit]) -> dict[str, TextRows]:
    figures = {
        label: ([fit._likelihood_statistics[name] for fit in fits], decimals)
        for name, (label, decimals) in _STATISTICS.items()
    }
    strengths = [{} if fit.second_step is None else fit.second_step.first_stage_f for fit in fits]
    endogenous = list(dict.fromkeys(name for of_fit in strengths for name in of_fit))
    for name in endogenous:
        label = "First-stage F" if len(endogenous) == 1 else f"First-stage F, {name}"
        figures[label] = [of_fit.get(name, np.nan) for of_fit in strengths], 1
    panels = [None if np.isnan(fit.log_likelihood) else fit._panel for fit in fits]
    figures["Consumers"] = [np.nan if panel is None else panel.n_consumers for panel in panels], 0
    figures["Choices"] = [np.nan if panel is None else panel.n_choices for panel in panels], 0
    return {
        label: [cells(np.array(values, dtype=float), decimals)]
        for label, (values, decimals) in figures.items()
        if not np.isnan(values).all()
    }


def _stars_note(fits: dict[str, Fit]) -> str:
    note = "Stars on a mean: * p < 0.1, ** p < 0.05, *** p < 0.01."
    if untested := [name for name, fit in fits.items() if fit.significance["p_value"].isna().all()]:
        note += f" There are no p values, and so no stars, for {', '.join(untested)}."
    return note


def _named(fits: Fit | Iterable[Fit] | Mapping[str, Fit] | Comparison) -> dict[str, Fit]:
    if isinstance(fits, Comparison):
        return {real_name(label): fit for label, fit in fits._fitted.items()}
    listed = list(fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, Iterable) else [fits])
    if not listed or not all(isinstance(fit, Fit) for fit in listed):
        raise ModelError("table takes a fit, a list of fits, a mapping from names to fits, or a comparison.")
    names = list(map(str, fits)) if isinstance(fits, Mapping) else [fit._info.title for fit in listed]
    if len(set(names)) < len(names):
        names = [f"({number}) {name}" for number, name in enumerate(names, 1)]
    return dict(zip(names, listed, strict=True))


def _note(fits: dict[str, Fit], rows: TextRows) -> str:
    kinds: dict[str, list[str]] = {}
    for name, fit in fits.items():
        kinds.setdefault(fit._error_note, []).append(name)
    notes = ["Standard errors in parentheses."]
    notes += [note if len(kinds) == 1 else f"{', '.join(names)}: {note}" for note, names in kinds.items()]
    if any("- " in row for row in rows):
        notes.append("A dash marks a figure that a model or method lacks.")
    if any("(?)" in row for row in rows):
        notes.append(text_tables.UNDETERMINED)
    if not all(fit.converged for fit in fits.values()):
        notes.append(NO_OPTIMUM)
    notes += bias_footnotes(fits.values())
    if warned := [name for name, fit in fits.items() if fit.warnings]:
        notes.append(f"See the warnings of {', '.join(warned)}.")
    return " ".join(notes)
