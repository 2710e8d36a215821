"""The public `table`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from html import escape

import numpy as np

from hetero.comparison.compare import Comparison
from hetero.comparison.prices import predictor_caveats
from hetero.errors import ModelError
from hetero.files import text_tables
from hetero.files.text_tables import TextRows, cells, decimals_for, with_errors
from hetero.report.text import paragraph
from hetero.results.answers.statistics import NO_OPTIMUM
from hetero.results.fit import Fit
from hetero.results.marks import bias_footnotes, bias_mark
from hetero.runs.registry import real_name

_BESIDE_TASTES = "^(rho($|:)|scale:|(log )?cost:|pi: Intercept,|market size$)"  # parameters of the rule and of BLP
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
        """A table environment that needs the booktabs and graphicx packages."""
        return text_tables.latex(self._rows, self._title, self._note)

    def _repr_html_(self) -> str:
        return (
            f'<div class="{text_tables.NO_MATHEMATICS}">{text_tables.html(self._rows)}<p>{escape(self._note)}</p></div>'
        )

    def __repr__(self) -> str:
        return f"{text_tables.aligned(self._rows)}\n\n{paragraph(self._note)}"


def table(fits: Fit | Iterable[Fit] | Mapping[str, Fit] | Comparison, *, title: str = "Estimates") -> FitTable:
    """Fits side by side: mean tastes, random spreads and statistics.

    Parameters
    ----------
    fits : Fit, list, mapping or Comparison
        A mapping gives the columns their names.
    title : str
        The caption in Markdown and LaTeX.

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
    columns = list(named.values())
    rows = [["", *(f"{name}{bias_mark(fit)} " for name, fit in named.items())]]
    sections = {
        "Mean": [fit.coefficients[["estimate", "std_error"]] for fit in columns],
        "Random spread": [fit._spreads[["random", "random_std_error"]] for fit in columns],
        "Other parameters": [fit.parameters.filter(regex=_BESIDE_TASTES, axis=0) for fit in columns],
    }
    for heading, parts in sections.items():
        terms = list(dict.fromkeys(term for part in parts for term in part.index))
        values, errors = np.stack([part.reindex(terms).to_numpy() for part in parts]).T
        shown = [row for row in range(len(terms)) if not np.isnan(values[row]).all()]
        if shown:
            rows.append([heading])
        for row in shown:
            rows += with_errors(terms[row], values[row], errors[row], decimals_for(values[row]))
    rows.append(["Fit"])
    for name, (label, decimals) in _STATISTICS.items():
        if not np.isnan(values := np.array([fit._likelihood_statistics[name] for fit in columns])).all():
            rows.append([label, *cells(values, decimals)])
    counts = np.array(
        [
            (np.nan,) * 2 if np.isnan(fit.log_likelihood) else (fit._panel.n_consumers, fit._panel.n_choices)
            for fit in columns
        ]
    ).T
    if not np.isnan(counts).all():
        rows += [["Consumers", *cells(counts[0], 0)], ["Choices", *cells(counts[1], 0)]]
    if not all(fit.converged for fit in columns):
        rows.append(["Converged", *("yes " if fit.converged else "NO " for fit in columns)])
    left_out = predictor_caveats(fits._predictors) if isinstance(fits, Comparison) else []
    return FitTable(rows, title, " ".join([_note(named, rows), *left_out]))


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
