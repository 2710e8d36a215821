"""Results as plain text for a terminal."""

import re
import textwrap
from collections.abc import Callable

import numpy as np
import pandas as pd

from hetero.comparison.candidates import Models
from hetero.comparison.result import Comparison
from hetero.data.aggregate import Aggregate
from hetero.data.panel import Panel
from hetero.files import text_tables
from hetero.files.text_tables import TextRows, aligned, cells, decimals_for, with_error
from hetero.model.model import Model, stated_arguments
from hetero.model.rule import LOG_SCALE
from hetero.report.by_model import MAIN, table_parts
from hetero.results.estimate_tables import n_rule_rows
from hetero.results.fit import Fit
from hetero.results.marks import bias_mark

WIDTH = 100
_MOST_LEVELS = 12  # beyond this, the levels of categoricals are left to the files


def paragraph(text: str) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent="  ")


def with_heading(heading: str, body: str) -> str:
    return "\n".join([*map(paragraph, heading.splitlines()), "", body])


def shown_terms(comparison: Comparison, *, only_price: bool = False, with_random_levels: bool = True) -> list[str]:
    def of(fit: Fit) -> list[str]:
        terms = list(fit.coefficients.index)
        random = fit._tastes.encoding.random_names
        levels = [term for term in terms if "[" in term and not (with_random_levels and term in random)]
        return terms if len(levels) <= _MOST_LEVELS else [term for term in terms if term not in levels]

    return list(
        dict.fromkeys(
            term for fit in comparison._full_fits.values() for term in (price_terms if only_price else of)(fit)
        )
    )


def price_terms(fit: Fit) -> list[str]:
    encoding = fit._tastes.encoding
    return [encoding.terms[term] for term in encoding.priced]


def _formulas(model: Model, *, with_price: bool) -> list[str]:
    stated = {name: argument for name, argument in stated_arguments(model).items() if with_price or name != "price"}
    return [f"{name}: {_spelt(name, argument)}" for name, argument in stated.items()]


def description(model: Models, data: Panel | Aggregate) -> list[str]:
    if isinstance(model, Model):
        formulas = _formulas(model, with_price=False)
    else:
        formulas = [
            " | ".join([f"model {label or MAIN}", *_formulas(one_model, with_price=True)])
            for label, one_model in model.items()
        ]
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
        f"{value} on {term}" if isinstance(value, str) else f"{term} in {_range(*value)}"
        for term, value in argument.items()
    )


def _range(low: float | None, high: float | None) -> str:
    return f"[{'-inf' if low is None else low}, {'inf' if high is None else high}]"


def aligned_by_model(comparison: Comparison, rows: TextRows) -> str:
    return "\n\n".join(map(aligned, table_parts(comparison, rows)))


def header_row(comparison: Comparison) -> list[str]:
    return ["", *comparison.table.index]


def estimate_rows(comparison: Comparison, terms: list[str], *, with_errors: bool = True) -> tuple[TextRows, list[str]]:
    """And remarks on them. A spread is that of the random part of a taste."""
    labels = comparison.table.index
    fits = comparison._full_fits
    rows: TextRows = []
    if not fits:
        return [], []
    spreads = pd.concat({label: fit._spreads for label, fit in fits.items()})
    later: TextRows = []
    for term in terms:
        mean, mean_error = (comparison.table[f"{name}[{term}]"].to_numpy() for name in ("mean", "mean_std_error"))
        spread, spread_error, _ = spreads.reindex([(label, term) for label in labels]).to_numpy().T
        decimals = decimals_for(mean)
        varies = bool((spread > 0).any())
        if with_errors:
            rows += [[term], *text_tables.with_errors("mean", mean, mean_error, decimals)]
            if varies:
                rows += text_tables.with_errors("spread", spread, spread_error, decimals)
        else:
            rows.append([term, *_marked(mean, mean_error, decimals - 1)])
            if varies:
                later.append([term, *_marked(spread, spread_error, decimals - 1)])
    if not with_errors:
        rows.insert(0, ["mean"])
    if later:
        rows += [["spread"], *later]
    rows += _rule_rows(comparison, with_errors)
    kinds: dict[str, list[str]] = {}
    for label, fit in fits.items():
        kinds.setdefault(fit._error_note, []).append(label)
    usual = max(kinds, key=lambda note: len(kinds[note]))
    remarks = (
        [usual, *(f"{', '.join(methods)}: {note}" for note, methods in kinds.items() if note != usual)]
        if with_errors
        else []
    )
    hidden = {term for fit in fits.values() for term in fit.coefficients.index} - set(terms)
    missing = [] if with_errors else ["standard errors"]
    if hidden:
        missing.append(f"{len(hidden)} further coefficients")
    if missing:
        remarks.append(f"--out writes the {' and '.join(missing)}.")
    return rows, remarks


def fit_rows(fit: Fit) -> TextRows:
    """One fit's mean tastes and random spreads, and the parameters of its nests and scale."""
    rows = [["", f"mean{bias_mark(fit)}", "95% from", "to", "spread"]]
    spreads = fit._spreads.reindex(fit.coefficients.index)
    for term, taste in fit.coefficients.iterrows():
        decimals = decimals_for(np.array([np.fmax(abs(taste["lower"]), abs(taste["upper"]))]))
        spread = with_error(spreads.at[term, "random"], spreads.at[term, "random_std_error"], decimals)
        if taste["std_error"] == 0:
            rows.append([readable(term), f"{taste['estimate']:z.{decimals}f} (fixed)", "", "", spread])
            continue
        ends = cells(taste[["lower", "upper"]].to_numpy(dtype=float), decimals)
        rows.append([readable(term), with_error(taste["estimate"], taste["std_error"], decimals), *ends, spread])
    for name, (estimate, error) in fit.parameters.iloc[: n_rule_rows(fit._tastes.encoding)].iterrows():
        rows.append([str(name), with_error(estimate, error, 3), "", "", ""])
    return rows if spreads["random"].notna().any() else [row[:-1] for row in rows]


def readable(term: object) -> str:
    """C(brand)[A] as brand: A."""
    return re.sub(r"(?:C\(([^():]+)\)|([^:\[]+))\[(.*?)\](?=:|$)", r"\1\2: \3", str(term))


def _rule_rows(comparison: Comparison, with_errors: bool) -> TextRows:
    """Each rho, and each factor of the scale."""
    tables = {}
    for label, fit in comparison._full_fits.items():
        of_rule = fit.parameters.iloc[: n_rule_rows(fit._tastes.encoding)]
        tables[label] = of_rule.loc[[name for name in of_rule.index if not name.startswith(LOG_SCALE)]]
    rows: TextRows = []
    for name in dict.fromkeys(name for table in tables.values() for name in table.index):
        estimate, error = pd.concat(tables).reindex([(label, name) for label in comparison.table.index]).to_numpy().T
        if with_errors:
            rows += text_tables.with_errors(name, estimate, error, 3)
        else:
            rows.append([name, *_marked(estimate, error, 2)])
    return [["nests and scale"], *rows] if rows else []


def _marked(values: np.ndarray, errors: np.ndarray, decimals: int) -> list[str]:
    return [
        f"{cell}(?)" if np.isinf(error) else cell for cell, error in zip(cells(values, decimals), errors, strict=True)
    ]


def score_remarks(comparison: Comparison) -> list[str]:
    remarks = []
    folds = comparison._folds
    if comparison.held_out_choices:
        source = "a fit that never saw them" if folds == 1 else f"up to {folds} steps, each fitted to all before it"
        remarks.append(
            f"The score is the mean log probability of consumers' last {comparison.held_out_choices:,} choices, "
            f"from {source}. Higher is better."
        )
    if folds > 1:
        remarks.append(
            f"For new consumers it is that of all choices, in {folds} groups, each from a fit to the others."
        )
    if comparison._one_step_ahead:
        remarks.append("Each choice is predicted one step ahead.")
    return remarks


def convergence_row(table: pd.DataFrame) -> list[str]:
    """Of a table with a row for each method."""
    return ["converged", *np.where(table["error"] != "", "FAILED ", np.where(table["converged"], "yes ", "NO "))]


def method_remarks(
    fits: dict[str, Fit], is_wanted: Callable[[str], bool] = bool, *, with_tuning: bool = True
) -> list[str]:
    """The tuning, then each distinct note once, with the methods that it is about."""
    tuning = [
        f"{label} {', '.join(f'{name}={value}' for name, value in fit.settings.items())}"
        for label, fit in fits.items()
        if fit.settings and with_tuning
    ]
    about: dict[str, list[str]] = {}
    for label, fit in fits.items():
        second_step = [] if fit.second_step is None else [str(fit.second_step)]
        for note in [*second_step, *filter(is_wanted, fit.notes)]:
            about.setdefault(note, []).append(label)
    notes = [note if len(labels) == len(fits) else f"{', '.join(labels)}: {note}" for note, labels in about.items()]
    return [f"Tuning: {'; '.join(tuning)}.", *notes] if tuning else notes


def check_rows(table: pd.DataFrame) -> TextRows:
    rows: TextRows = [[str(table.columns.name or ""), *table.columns]]
    for name, (*figures, passes) in zip(table.index, table.to_numpy(), strict=True):
        rows.append([str(name), *(f"{value:z.3f}" for value in figures), "yes" if passes else "NO"])
    return rows
