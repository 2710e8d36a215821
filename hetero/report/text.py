"""Results as plain text for a terminal."""

import textwrap

import numpy as np

from hetero.comparison.candidates import Models
from hetero.comparison.compare import Comparison
from hetero.data.aggregate import Aggregate
from hetero.data.panel import Panel
from hetero.model.model import Model
from hetero.report.by_model import table_parts
from hetero.report.tables import Rows, aligned, cells, decimals_for, with_errors
from hetero.results.fit import Fit

WIDTH = 100
_MOST_COMMON_LEVELS = 12  # beyond this, the levels of categoricals without heterogeneity are left to the files


def paragraph(text: str) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent="  ")


def with_heading(heading: str, body: str) -> str:
    return "\n".join([*map(paragraph, heading.splitlines()), "", body])


def _shown_terms(fit: Fit) -> list[str]:
    terms, random = list(fit.coefficients.index), fit._tastes.encoding.random_names
    levels = [term for term in terms if "[" in term and term not in random]
    return terms if len(levels) <= _MOST_COMMON_LEVELS else [term for term in terms if term not in levels]


def price_terms(fit: Fit) -> list[str]:
    encoding = fit._tastes.encoding
    return [encoding.terms[term] for term in encoding.priced]


def _formulas(model: Model, *, with_price: bool) -> list[str]:
    stated = {name: own for name, own in vars(model).items() if own is not None and (with_price or name != "price")}
    return [f"{name}: {_spelt(name, own)}" for name, own in stated.items()]


def description(model: Models, data: Panel | Aggregate) -> list[str]:
    if isinstance(model, Model):
        formulas = _formulas(model, with_price=False)
    else:
        formulas = [" | ".join([f"model {label}", *_formulas(own, with_price=True)]) for label, own in model.items()]
    notes = data._tables.notes if isinstance(data, Panel) else ()
    return [repr(data).partition("(")[2].removesuffix(")"), *notes, *formulas]


def heading(origin: str, model: Models, data: Panel | Aggregate) -> str:
    return "\n".join([origin, *(line for line in description(model, data) if line != f"{origin}.")])


def _spelt(name: str, argument: object) -> str:
    if not isinstance(argument, dict):
        return str(argument)
    if name in ("fixed", "reference"):
        return "; ".join(f"{key} = {value}" for key, value in argument.items())
    return "; ".join(
        f"{own} on {term}" if isinstance(own, str) else f"{term} in {_range(*own)}" for term, own in argument.items()
    )


def _range(low: float | None, high: float | None) -> str:
    return f"[{'-inf' if low is None else low}, {'inf' if high is None else high}]"


def aligned_by_model(comparison: Comparison, rows: Rows) -> str:
    return "\n\n".join(map(aligned, table_parts(comparison, rows)))


def header_row(comparison: Comparison) -> list[str]:
    return ["", *(f"{label} " for label in comparison.table.index)]


def estimate_rows(comparison: Comparison, only_price: bool = False) -> tuple[Rows, list[str]]:
    """And remarks on them, as in `score_rows`."""
    table, rows = comparison.table, []
    remarks = ["Estimates use the whole panel. Standard errors, in parentheses, are clustered by consumer."]
    if not comparison.fits:
        return [], remarks
    fits, shown = comparison.fits.values(), price_terms if only_price else _shown_terms
    terms = list(dict.fromkeys(term for fit in fits for term in shown(fit)))
    kinds: dict[str, list[str]] = {}
    for label, fit in comparison.fits.items():
        kinds.setdefault(fit._error_note, []).append(label)
    if len(kinds) > 1 or any(fit.second_step is not None for fit in fits):
        notes = [note if len(kinds) == 1 else f"{', '.join(labels)}: {note}" for note, labels in kinds.items()]
        remarks = [" ".join(["Estimates use the whole panel.", *notes])]
    for term in terms:
        mean, mean_error, spread, spread_error = (
            table[f"{statistic}[{term}]"].to_numpy()
            for statistic in ("mean", "mean_std_error", "spread", "spread_std_error")
        )
        decimals = decimals_for(mean)
        rows += [[term], *with_errors("mean", mean, mean_error, decimals)]
        if (spread > 0).any():
            rows += with_errors("spread", spread, spread_error, decimals)
    if hidden := {term for fit in fits for term in fit.coefficients.index} - set(terms):
        kind = "other coefficients" if only_price else "category levels"
        remarks.append(f"{len(hidden)} {kind} are not shown; --out writes all.")
    return rows, remarks


def score_rows(comparison: Comparison) -> tuple[Rows, list[str]]:
    table, folds, rows, remarks = comparison.table, comparison._folds, [], []
    for prefix, title in (("", "held-out score"), ("new_", "new consumers")):
        if (folds > 1) if prefix else comparison.held_out_choices:
            rows += [[title, *cells(table[f"{prefix}score"].to_numpy(), 4)]]
            gaps, errors = (table[prefix + name].to_numpy() for name in ("gap", "gap_std_error"))
            rows += with_errors("gap to best", gaps, errors, 4)
    if comparison.held_out_choices:
        source = (
            "a second fit that never saw them" if folds == 1 else f"up to {folds} steps, each fitted to all before it"
        )
        remarks.append(
            f"The score is the mean log probability of consumers' last {comparison.held_out_choices:,} choices, "
            f"from {source}. Higher is better."
        )
    if folds > 1:
        remarks.append(
            f"For new consumers it is that of all choices, in {folds} groups, each from a fit to the others."
        )
    if rows and not isinstance(comparison._model, Model):
        remarks.append("All models are scored on the same choices, and each gap is to the best of them all.")
    return rows, remarks


def status_rows(comparison: Comparison) -> Rows:
    table = comparison.table
    status = np.where(table["error"] != "", "FAILED ", np.where(table["converged"], "yes ", "NO "))
    rows = [["converged", *status], ["seconds", *cells(table["seconds"].to_numpy(), 2)]]
    return rows + [["warnings", *(f"{count} " for count in table["warnings"])]] * bool(comparison.warnings)


def comparison_text(comparison: Comparison, *, only_price: bool = False) -> str:
    (estimates, remarks), (scores, more) = estimate_rows(comparison, only_price), score_rows(comparison)
    rows = [header_row(comparison), *estimates, ["performance"], *scores, *status_rows(comparison)]
    verdict = ["", "Verdict", *map(paragraph, comparison._verdict)] if comparison._verdict else []
    remarks += more + method_remarks(comparison.fits)
    return "\n".join([aligned_by_model(comparison, rows), "", *map(paragraph, remarks), *verdict])


def method_remarks(fits: dict[str, Fit]) -> list[str]:
    """The tuning, then each distinct note once, with the methods that it is about."""
    tuning = [
        f"{label} {', '.join(f'{name}={value}' for name, value in fit.settings.items())}"
        for label, fit in fits.items()
        if fit.settings
    ]
    about: dict[str, list[str]] = {}
    for label, fit in fits.items():
        for note in [str(fit.second_step)] * (fit.second_step is not None) + list(fit.notes):
            about.setdefault(note, []).append(label)
    notes = [note if len(labels) == len(fits) else f"{', '.join(labels)}: {note}" for note, labels in about.items()]
    return [f"Tuning: {'; '.join(tuning)}."] * bool(tuning) + notes
