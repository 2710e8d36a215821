"""Elasticities and scenarios as rows of text, in the layouts of Tables 2.4 and 2.5 of Ma (2021)."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from hetero.comparison.counterfactuals import MarketResults
from hetero.files.text_tables import TextRows, aligned, cells, decimals_for, with_errors
from hetero.markets.accounts import BASKET
from hetero.markets.totals import SURPLUS
from hetero.report.text import convergence_row, paragraph
from hetero.results.fit import Fit
from hetero.results.marks import bias_footnotes

_MOST_ROWS = 15
SCENARIO_REMARK = (
    "Standard errors, in parentheses, carry the error of the estimates, not that of choosing the wrong method. "
    "Prices are those of the basket bought before. Rows without % are money per choice occasion."
)


def elasticity_rows(table: pd.DataFrame, fits: dict[str, Fit]) -> TextRows:
    rows = [["", *map(str, table.columns)]]
    for method, matrix in table.groupby("method", sort=False):
        rows.append([f"{method}{'' if fits[str(method)].converged else ' (NOT CONVERGED)'}"])
        rows += [[str(product), *cells(values.to_numpy(), 4, "{}")] for (_, product), values in matrix.iterrows()]
    return rows


def scenario_rows(table: pd.DataFrame) -> TextRows:
    methods = table.index.unique("method")
    rows = [["", *methods]]
    for scenario, changes in table.groupby("scenario", sort=False):
        changes = changes.droplevel("scenario")
        status = changes.groupby("method", sort=False)[["converged", "warnings", "error"]].first()
        rows.append([str(scenario)])
        for label, quantity, column in _shown(changes):
            part = changes.xs(quantity, level="quantity").reindex(methods)
            values = part[column].to_numpy()
            digits = 2 if column == "percent" else decimals_for(part[column].to_numpy())
            if f"{column}_std_error" in part:
                rows += with_errors(label, values, part[f"{column}_std_error"].to_numpy(), digits)
            else:
                rows.append([label, *cells(values, digits)])
        if (status["error"] != "").any() or not status["converged"].all():
            rows.append(convergence_row(status))
        if status["warnings"].any():
            rows.append(["warnings", *(f"{count} " for count in status["warnings"])])
    return rows


def _shown(scenario: pd.DataFrame) -> list[tuple[str, str, str]]:
    """Each row's label, quantity and column. A change in money stands in where there is no percentage."""
    quantities = scenario.index.unique("quantity")
    surpluses = [name for name in quantities if name.startswith(SURPLUS)]
    labels = {"profit": "profit"} | {name: name.removeprefix("consumer ") for name in surpluses}
    labels |= {BASKET: "prices", "purchases": "purchases", "tax revenue": "tax revenue"}
    shown = []
    for quantity in (name for name in labels if name in quantities):
        changes = scenario.xs(quantity, level="quantity")
        if quantity != "tax revenue" and (changes["percent"].notna().any() or changes["change"].isna().all()):
            shown.append((f"{labels[quantity]}, %", quantity, "percent"))
        elif changes["change"].fillna(0).any():
            shown.append((labels[quantity], quantity, "change"))
    return shown


def elasticity_title(results: MarketResults) -> str:
    return f"Elasticity of each row's sales to each column's price, in {results.market}"


def own_elasticity_rows(table: pd.DataFrame, fits: dict[str, Fit]) -> TextRows:
    methods = {str(label): np.diag(matrix) for label, matrix in table.groupby("method", sort=False)}
    rows = [["", *(f"{label}{'' if fits[label].converged else ' (NOT CONVERGED)'} " for label in methods)]]
    return rows + [
        [str(product), *cells(by_method, 3)]
        for product, by_method in zip(table.columns, np.transpose(list(methods.values())), strict=True)
    ]


def counterfactual_text(
    results: MarketResults, fits: dict[str, Fit], laid_out: Callable[[TextRows], str], verbose: bool
) -> str:
    parts = [elasticity_title(results), aligned(elasticity_rows(results.elasticities, fits))]
    if not verbose and len(results.elasticities) > _MOST_ROWS:
        title = f"Own-price elasticities in {results.market}. --verbose adds the cross elasticities."
        parts = [title, aligned(own_elasticity_rows(results.elasticities, fits))]
    parts += map(paragraph, results.caveats)
    if results.scenarios is not None:
        changes = laid_out(scenario_rows(results.scenarios))
        remarks = [SCENARIO_REMARK, *bias_footnotes(fits.values())]
        parts += [f"Changes in {results.place}", changes, "\n".join(map(paragraph, remarks))]
    return "\n\n".join(parts)
