"""A comparison on one screen: the verdict, a row for each method, and the estimates."""

import numpy as np

from hetero.comparison.counterfactuals import MarketResults
from hetero.comparison.prices import price_columns
from hetero.comparison.result import Comparison
from hetero.files.text_tables import UNDETERMINED, TextRows, aligned, cells, decimals_for, with_error
from hetero.markets.accounts import BASKET
from hetero.markets.totals import SURPLUS
from hetero.model.model import Model
from hetero.notes import as_note
from hetero.report import text
from hetero.report.summary import scenario_findings
from hetero.results.marks import bias_footnotes, bias_mark
from hetero.runs.registry import real_name

_FEW_TERMS = 4  # that have room for their standard errors

Columns = dict[str, list[str]]


def comparison_text(
    comparison: Comparison, markets: MarketResults | None, *, verbose: bool, only_price: bool, with_scenario: bool
) -> str:
    """`with_scenario` puts the one scenario into the methods' rows."""
    findings = [*comparison._verdict, *scenario_findings(comparison, markets)]
    has_estimates = bool(comparison._full_fits) and (
        verbose or (isinstance(comparison._model, Model) and not only_price)
    )
    rows = overview_rows(comparison, markets if with_scenario else None, with_labels=has_estimates or not with_scenario)
    parts = ["\n".join(map(text.paragraph, findings)), aligned(rows, left=2 if "label" in rows[0] else 1)]
    remarks: list[str] = []
    if has_estimates:
        terms = text.shown_terms(comparison, only_price=only_price, with_random_levels=verbose)
        is_compact = not verbose and len(terms) > _FEW_TERMS
        estimates, remarks = text.estimate_rows(comparison, terms, with_errors=not is_compact)
        rows = rows + estimates
        parts.append(text.aligned_by_model(comparison, [text.header_row(comparison), *estimates]))
    remarks = [" ".join([*text.score_remarks(comparison), *remarks]), *footnotes(comparison, rows)]
    remarks += text.method_remarks(
        comparison._full_fits, (lambda _: True) if verbose else _is_news, with_tuning=verbose
    )
    return "\n\n".join(filter(None, [*parts, "\n".join(map(text.paragraph, filter(None, remarks)))]))


def _is_news(note: str) -> bool:
    return not as_note(note).minor


def footnotes(comparison: Comparison, rows: TextRows) -> list[str]:
    notes = bias_footnotes(comparison._full_fits.values())
    if any("(?)" in cell for row in rows for cell in row):
        notes.append(UNDETERMINED)
    return notes


def overview_rows(comparison: Comparison, markets: MarketResults | None, *, with_labels: bool) -> TextRows:
    table = comparison.table
    fits = comparison._full_fits
    names = [real_name(label) + bias_mark(fits.get(label)) for label in table.index]
    columns: Columns = {"": names} | ({"label": list(table.index)} if with_labels else {})
    for prefix, title, gap in (("", "held-out score", "gap to best"), ("new_", "new consumers", "their gap")):
        if (comparison._folds > 1) if prefix else comparison.held_out_choices:
            columns[title] = cells(table[f"{prefix}score"].to_numpy(), 4, "{}")
            columns[gap] = [
                with_error(value, error, 4)
                for value, error in table[[f"{prefix}gap", f"{prefix}gap_std_error"]].to_numpy()
            ]
    columns |= _price_column(comparison) if markets is None else {}
    if len(averages := comparison._elasticities.average):
        columns["elasticity"] = cells(averages.reindex(table.index).to_numpy(), 2, "{}")
    if markets is not None and markets.scenarios is not None:
        changes = markets.scenarios.droplevel("scenario").reindex(columns=["percent", "percent_std_error"])
        for title, quantity in (("prices, %", BASKET), ("surplus, %", SURPLUS)):
            figures = changes.reindex([(label, quantity) for label in table.index]).to_numpy()
            columns[title] = [with_error(value, error, 2) for value, error in figures]
    columns["seconds"] = cells(table["seconds"].to_numpy(), 1, "{}")
    status = np.where(table["error"] != "", "FAILED", np.where(table["converged"], "", "NOT CONVERGED"))
    if (status != "").any():
        columns["status"] = list(status)
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _price_column(comparison: Comparison) -> Columns:
    """Where price has one coefficient, in the same units under every model."""
    figures = np.full((len(comparison.table), 2), np.nan)
    terms = {tuple(text.price_terms(fit)) for fit in comparison._full_fits.values()} - {()}
    if len(price_columns(comparison._full_fits)) != 1 or len(terms) != 1 or len(names := terms.pop()) != 1:
        return {}
    for row, label in enumerate(comparison.table.index):
        if label in comparison._full_fits and text.price_terms(comparison._full_fits[label]):
            figures[row] = comparison._full_fits[label].coefficients.loc[names[0], ["estimate", "std_error"]]
    return {f"mean of {names[0]}": [with_error(value, error, decimals_for(figures[:, 0])) for value, error in figures]}
