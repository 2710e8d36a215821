"""Results as plain text for a terminal."""

import textwrap

import numpy as np

from hetero.report.tables import aligned, cells, decimals_for, with_errors
from hetero.results.fit import Fit
from hetero.studies.comparison import Comparison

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


def comparison_text(comparison: Comparison, *, only_price: bool = False) -> str:
    table, fits = comparison.table, comparison.fits
    rows = [["", *(f"{label} " for label in table.index)]]
    remarks = ["Estimates use the whole panel. Standard errors, in parentheses, are clustered by consumer."]
    if fits:
        first = next(iter(fits.values()))
        encoding = first._tastes.encoding
        terms = [encoding.terms[term] for term in encoding.priced] if only_price else _shown_terms(first)
        if first.second_step is not None:
            remarks = [f"Estimates use the whole panel. {first._error_note}"]
        for term in terms:
            mean, mean_error, spread, spread_error = (
                table[f"{statistic}[{term}]"].to_numpy()
                for statistic in ("mean", "mean_std_error", "spread", "spread_std_error")
            )
            decimals = decimals_for(mean)
            rows += [[term], *with_errors("mean", mean, mean_error, decimals)]
            if (spread > 0).any():
                rows += with_errors("spread", spread, spread_error, decimals)
        if len(terms) < len(first.coefficients):
            kind = "other coefficients" if only_price else "category levels"
            remarks.append(f"{len(first.coefficients) - len(terms)} {kind} are not shown; --out writes all.")
    rows.append(["performance"])
    if comparison.held_out_choices:
        rows.append(["held-out score", *cells(table["score"].to_numpy(), 4)])
        rows += with_errors("gap to best", table["gap"].to_numpy(), table["gap_std_error"].to_numpy(), 4)
        remarks.append(
            f"The score is the mean log probability of consumers' last {comparison.held_out_choices:,} choices, "
            "from a second fit that never saw them. Higher is better."
        )
    status = np.where(table["error"] != "", "FAILED ", np.where(table["converged"], "yes ", "NO "))
    rows += [["converged", *status], ["seconds", *cells(table["seconds"].to_numpy(), 2)]]
    if comparison.warnings:
        rows.append(["warnings", *(f"{count} " for count in table["warnings"])])
    return "\n".join([aligned(rows), "", *map(paragraph, remarks + _method_remarks(fits))])


def _method_remarks(fits: dict[str, Fit]) -> list[str]:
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
