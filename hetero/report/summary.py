"""What a comparison found, in plain language."""

import pandas as pd

from hetero.errors import HeteroWarning
from hetero.markets.totals import SURPLUS
from hetero.results.fit import Fit
from hetero.studies.comparison import Comparison
from hetero.studies.counterfactuals import MarketResults


def _joined(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _range(values: pd.Series, template: str) -> str:
    low, high = (template.format(values[end]) for end in (values.idxmin(), values.idxmax()))
    return f"is {low}" if low == high else f"ranges from {low} ({values.idxmin()}) to {high} ({values.idxmax()})"


def _prediction(table: pd.DataFrame, choices: float) -> list[str]:
    scored = table.dropna(subset="score")
    if len(scored) < 2:
        return ["The methods are not ranked, because fewer than two have a held-out score."] * (len(table) > 1)
    best = scored["score"].idxmax()
    others = scored.drop(best)
    worse = others["gap"] < -1.96 * others["gap_std_error"]
    sentences = [f"Method {best} best predicts the {choices:,.0f} choices that were held out."]
    if not worse.all():
        sentences.append(f"The data cannot tell it from {_joined(list(others.index[~worse]))}.")
    if worse.any():
        sentences.append(f"It is clearly ahead of {_joined(list(others.index[worse]))}.")
    return [" ".join(sentences)]


def findings(comparison: Comparison, markets: MarketResults | None, doubts: list[HeteroWarning]) -> list[str]:
    """Methods that failed or did not converge are named first, and left out of the rest."""
    table, found = comparison.table, []
    failed = table["error"] != ""
    for flagged, what in ((failed, "failed"), (~table["converged"] & ~failed, "did NOT converge")):
        if flagged.any():
            found.append(f"Method {_joined(list(table.index[flagged]))} {what}, and this summary leaves it out.")
    good = table[table["converged"] & ~failed]
    if len(good):
        found += _prediction(good, comparison.held_out_choices)
        found += _price_findings(comparison.fits[good.index[0]], good)
        if markets is not None:
            found += _market_findings(markets, good.index)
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
        caveat += f" Under {_joined(list(means.index[means >= 0]))} demand RISES with price, a sign of a faulty model."
    return [f"The mean price coefficient {_range(means, '{:.3g}')}. {caveat}"]


def _market_findings(markets: MarketResults, methods: pd.Index) -> list[str]:
    product = markets.elasticities.columns[0]
    own = markets.elasticities[product].xs(product, level="product")[methods]
    found = [f"In market {markets.market}, the own-price elasticity of product {product} {_range(own, '{:.2f}')}."]
    if (own >= 0).any():
        found[0] += " It should be negative."
    if markets.scenarios is None:
        return found
    for name, part in markets.scenarios.groupby("scenario", sort=False):
        percents = (
            part["percent"].droplevel("scenario").unstack("quantity").reindex(methods, columns=[SURPLUS, "profit"])
        )
        clauses = [
            f"{quantity} {_range(own.dropna(), '{:+z.2f}%')}" for quantity, own in percents.items() if own.notna().any()
        ]
        unsolved = list(part.index[part["error"] != ""].unique("method"))
        sentences = [f"The change in {'; that in '.join(clauses)}."] * bool(clauses)
        sentences += [f"There is no equilibrium under {_joined(unsolved)}."] if unsolved else []
        found.append(f"{name}, in {markets.place}. {' '.join(sentences)}")
    return found
