"""What a comparison found, in plain language."""

import pandas as pd

from hetero.comparison.counterfactuals import MarketResults
from hetero.comparison.prices import price_columns
from hetero.comparison.result import Comparison
from hetero.comparison.verdict import joined, usable, value_range
from hetero.errors import HeteroWarning
from hetero.markets.totals import SURPLUS
from hetero.report.text import price_terms
from hetero.results.fit import Fit


def findings(comparison: Comparison, markets: MarketResults | None, doubts: list[HeteroWarning]) -> list[str]:
    found = list(comparison._verdict)
    good = usable(comparison.table)
    if len(good):
        found += _price_findings(
            {label: comparison._full_fits[label] for label in good.index if label in comparison._full_fits}, good
        )
        found += scenario_findings(comparison, markets)
    if doubts:
        count = "is 1 warning" if len(doubts) == 1 else f"are {len(doubts)} warnings"
        return [*found, f"There {count} under Warnings, to be read before you use these numbers."]
    return [*found, "Nothing raised a warning."]


def _price_findings(fits: dict[str, Fit], table: pd.DataFrame) -> list[str]:
    priced = {label: fit for label, fit in fits.items() if fit.model.price is not None}
    if not priced:
        return []
    caveat = _instrumenting(priced)
    linear = {label: fit for label, fit in priced.items() if price_terms(fit) == [fit.model.price]}
    means = pd.Series({label: table.at[label, f"mean[{fit.model.price}]"] for label, fit in linear.items()})
    if (means >= 0).any():
        caveat += f" Under {joined(list(means.index[means >= 0]))} demand RISES with price, a sign of a faulty model."
    if len(price_columns(linear)) != 1:  # coefficients of different columns have no common unit
        return [caveat]
    subject = "The" if len(linear) == len(fits) else "Where price has a single term, the"
    return [f"{subject} mean price coefficient {value_range(means, '{:.3g}')}. {caveat}"]


def _instrumenting(fits: dict[str, Fit]) -> str:
    instrumented = [label for label, fit in fits.items() if fit.model.instruments]
    if not instrumented:
        return "Prices are taken as exogenous."
    if len(instrumented) == len(fits):
        return "Price is instrumented."
    return f"Price is instrumented under {joined(instrumented)}, and otherwise taken as exogenous."


def scenario_findings(comparison: Comparison, markets: MarketResults | None) -> list[str]:
    if markets is None or markets.scenarios is None:
        return []
    found = []
    methods = usable(comparison.table).index
    for name, part in markets.scenarios.groupby("scenario", sort=False):
        percents = (
            part["percent"].droplevel("scenario").unstack("quantity").reindex(methods, columns=[SURPLUS, "profit"])
        )
        leading = percents.dropna(axis=1, how="all").iloc[:, :1]  # profit stands in where surplus is undefined
        unsolved = list(part.index[part["error"] != ""].unique("method"))
        sentences = [
            f"The change in {quantity} {value_range(changes.dropna(), '{:+z.2f}%')}."
            for quantity, changes in leading.items()
        ]
        sentences += [f"There is no equilibrium under {joined(unsolved)}."] if unsolved else []
        if sentences:
            found.append(f"{name}, in {markets.place}. {' '.join(sentences)}")
    return found
