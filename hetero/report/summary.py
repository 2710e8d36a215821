"""What a comparison found, in plain language."""

import pandas as pd

from hetero.errors import HeteroWarning
from hetero.markets.totals import SURPLUS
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
        model = comparison.fits[good.index[0]].model
        if f"mean[{model.price}]" in good:
            caveat = "Price is instrumented." if model.instruments else "Prices are taken as exogenous."
            found.append(f"The mean price coefficient {_range(good[f'mean[{model.price}]'], '{:.3g}')}. {caveat}")
        if markets is not None:
            found += _market_findings(markets, good.index)
    if doubts:
        count = "is 1 warning" if len(doubts) == 1 else f"are {len(doubts)} warnings"
        return [*found, f"There {count} under Warnings, to be read before you use these numbers."]
    return [*found, "No method raised a warning. The notes below say what their standard errors leave out."]


def _market_findings(markets: MarketResults, methods: pd.Index) -> list[str]:
    product = markets.elasticities.columns[0]
    own = markets.elasticities[product].xs(product, level="product")[methods]
    found = [f"In market {markets.market}, the own-price elasticity of product {product} {_range(own, '{:.2f}')}."]
    if markets.scenarios is None:
        return found
    for name, part in markets.scenarios.groupby("scenario", sort=False):
        percents = (
            part["percent"].droplevel("scenario").unstack("quantity").reindex(methods, columns=[SURPLUS, "profit"])
        )
        clauses = [
            f"{quantity} {_range(own.dropna(), '{:+.3g}%')}" for quantity, own in percents.items() if own.notna().any()
        ]
        if clauses:
            found.append(f"{name}: the change in {'; that in '.join(clauses)}.")
    return found
