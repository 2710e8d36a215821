"""What a comparison found, in plain language."""

import pandas as pd

from hetero.comparison.compare import Comparison
from hetero.comparison.counterfactuals import MarketResults
from hetero.comparison.verdict import joined, usable, value_range
from hetero.errors import HeteroWarning
from hetero.markets.totals import SURPLUS
from hetero.results.fit import Fit


def findings(comparison: Comparison, markets: MarketResults | None, doubts: list[HeteroWarning]) -> list[str]:
    found, good = list(comparison._verdict), usable(comparison.table)
    if len(good):
        found += _price_findings(comparison.fits[good.index[0]], good)
        if markets is not None:
            found += _scenario_findings(markets, good.index)
    if doubts:
        count = "is 1 warning" if len(doubts) == 1 else f"are {len(doubts)} warnings"
        return [*found, f"There {count} under Warnings, to be read before you use these numbers."]
    return [*found, "Nothing raised a warning."]


def _price_findings(fit: Fit, table: pd.DataFrame) -> list[str]:
    model, encoding = fit.model, fit._tastes.encoding
    if model.price is None:
        return []
    caveat = "Price is instrumented." if model.instruments else "Prices are taken as exogenous."
    if [encoding.terms[term] for term in encoding.priced] != [model.price]:
        return [caveat]
    means = table[f"mean[{model.price}]"]
    if (means >= 0).any():
        caveat += f" Under {joined(list(means.index[means >= 0]))} demand RISES with price, a sign of a faulty model."
    return [f"The mean price coefficient {value_range(means, '{:.3g}')}. {caveat}"]


def _scenario_findings(markets: MarketResults, methods: pd.Index) -> list[str]:
    if markets.scenarios is None:
        return []
    found = []
    for name, part in markets.scenarios.groupby("scenario", sort=False):
        percents = (
            part["percent"].droplevel("scenario").unstack("quantity").reindex(methods, columns=[SURPLUS, "profit"])
        )
        clauses = [
            f"{quantity} {value_range(own.dropna(), '{:+z.2f}%')}"
            for quantity, own in percents.items()
            if own.notna().any()
        ]
        unsolved = list(part.index[part["error"] != ""].unique("method"))
        sentences = [f"The change in {'; that in '.join(clauses)}."] * bool(clauses)
        sentences += [f"There is no equilibrium under {joined(unsolved)}."] if unsolved else []
        found.append(f"{name}, in {markets.place}. {' '.join(sentences)}")
    return found
