"""What a comparison decides: which methods predict best, and whether the choice among them matters."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp, stdtrit

from hetero.comparison.counterfactuals import chosen_market, common_shares
from hetero.comparison.prices import models_differ, price_caveats, priced_fits
from hetero.comparison.scores import PREFIXES
from hetero.comparison.splits import Question
from hetero.errors import DataError, HeteroWarning, ModelError, listing
from hetero.markets.doubts import surplus_doubts
from hetero.markets.market import Market
from hetero.results.fit import Fit

_LEVEL = 0.05
_MATTERS = 0.1  # range of a figure across methods, over its median size
_TASKS: dict[Question, str] = {"known": "known consumers' later choices", "new": "new consumers' choices"}
_EFFECTS = (
    "Only some models have instruments. Those also have an effect for each product in each market, which they take "
    "from its shares where they can. So the scores do not tell whether price is endogenous, or the instruments valid."
)


class Ranking(NamedTuple):
    leaders: list[str]  # the best, then those that cannot be told from it
    behind: list[str]
    noisy: list[str]  # leaders that score below a method that is behind


def joined(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def value_range(values: pd.Series, template: str) -> str:
    low, high = (template.format(values[end]) for end in (values.idxmin(), values.idxmax()))
    return f"is {low}" if low == high else f"ranges from {low} ({values.idxmin()}) to {high} ({values.idxmax()})"


def usable(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["converged"] & (table["error"] == "")]


def verdict(table: pd.DataFrame, fits: Mapping[str, Fit]) -> list[str]:
    """Paragraphs. Methods that failed or did not converge are named first, and left out of the rest."""
    found, failed, good = [], table["error"] != "", usable(table)
    for flagged, what in ((failed, "failed"), (~table["converged"] & ~failed, "did NOT converge")):
        if flagged.any():
            found.append(f"Method {joined(list(table.index[flagged]))} {what}, and is left out here.")
    weights = next((fit._panel._tables.weights for fit in fits.values()), np.ones(1))
    degrees = max(weights.sum() ** 2 / (weights @ weights) - 1, 1)
    rankings = {question: ranking for question in PREFIXES if (ranking := _rank(good, PREFIXES[question], degrees))}
    found += [_prediction(_TASKS[question], ranking) for question, ranking in rankings.items()]
    if rankings and len({fits[label].model.instruments is None for label in good.index}) > 1:
        found.append(_EFFECTS)
    if not rankings and len(table) > 1:
        found.append("The methods are not ranked, because fewer than two have a held-out score.")
    if len(good) > 1:
        leaders = [label for ranking in rankings.values() for label in ranking.leaders]
        found += _consequences({label: fits[label] for label in good.index}, leaders)
    return found


def _rank(table: pd.DataFrame, prefix: str, degrees: float) -> Ranking | None:
    """The best was picked among several, so each test against it has a share of the level (Bonferroni)."""
    if f"{prefix}score" not in table or table[f"{prefix}score"].count() < 2:
        return None
    scored = table.dropna(subset=f"{prefix}score").sort_values(f"{prefix}score", ascending=False, kind="stable")
    critical = -stdtrit(degrees, _LEVEL / max(len(scored) - 1, 2))
    behind = scored[f"{prefix}gap"] < -critical * scored[f"{prefix}gap_std_error"] - 1e-9
    return Ranking(
        list(scored.index[~behind]), list(scored.index[behind]), list(scored.index[~behind & behind.cummax()])
    )


def _prediction(task: str, ranking: Ranking) -> str:
    sentences = [f"Method {ranking.leaders[0]} best predicts {task}."]
    sentences += [f"The data cannot tell it from {joined(ranking.leaders[1:])}."] if ranking.leaders[1:] else []
    sentences += [f"It is clearly ahead of {joined(ranking.behind)}."] if ranking.behind else []
    if ranking.noisy:
        sentences.append(f"The gap to {joined(ranking.noisy)} is larger still, but varies more between consumers.")
    return " ".join(sentences)


def _consequences(fits: Mapping[str, Fit], leaders: list[str]) -> list[str]:
    if all(fit.model.price is None for fit in fits.values()):
        reason = "no model names a price" if models_differ(fits) else "the model names no price"
        return [f"Elasticities and welfare are not compared, because {reason}."]
    priced = priced_fits(fits)
    if len(priced) == 1:
        return [f"Elasticities and welfare are not compared, because only {joined(list(priced))} has a price."]
    return [*price_caveats(fits), *_market_figures(priced, leaders)]


def _market_figures(fits: Mapping[str, Fit], leaders: list[str]) -> list[str]:
    """For the largest product of the market with the most products, and its nearest rival in size."""
    first, choice = next(iter(fits.values())), "model or method" if models_differ(fits) else "method"
    label = first._tables.markets[chosen_market(first._tables, None)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HeteroWarning)
            markets = {method: fit.market(label) for method, fit in fits.items()}
            elasticities = {method: market.elasticities() for method, market in markets.items()}
    except (DataError, ModelError, MemoryError) as error:
        return [f"Elasticities and welfare are not compared. {error}"]
    # Products go by their ids, since not every fit need have the same ones.
    largest, *rivals = common_shares(markets).sort_values(ascending=False, kind="stable").index[:2]
    own = pd.Series({method: matrix.at[largest, largest] for method, matrix in elasticities.items()})
    subject = f"In market {listing([label])}, the own-price elasticity of the largest product {listing([largest])}"
    found = [_dependence(subject, own, leaders, choice) + " It should be negative." * bool((own >= 0).any())]
    for rival in rivals:
        cross = pd.Series({method: matrix.at[rival, largest] for method, matrix in elasticities.items()})
        found.append(_dependence(f"The elasticity of product {listing([rival])} to its price", cross, leaders, choice))
    values = pd.Series({method: _value_of(largest, market) for method, market in markets.items()})
    welfare = []
    if values.count() > 1:
        subject = "Consumers' surplus from it, per occasion,"
        subject = f"Where it is defined, c{subject[1:]}" if values.isna().any() else subject
        welfare.append(_dependence(subject, values.dropna(), leaders, choice))
    economies = {method: [markets[method]._observed] for method in values.dropna().index}
    if tails := [method for method, own in economies.items() if surplus_doubts(own, own)]:
        welfare.append(
            f"Under {joined(tails)} most surplus belongs to a few consumers who hardly mind price, so it depends on "
            "the tail of the distribution or on its bound."
        )
    if values.isna().any():
        welfare.append(
            f"Surplus is undefined under {joined(list(values.index[values.isna()]))}: it needs utility that is linear "
            "in price, and a negative price coefficient for everyone, which the model's bounds can ensure."
        )
    return [*found, " ".join(welfare)]


def _value_of(product: object, market: Market) -> float:
    """What consumers would lose without it, at the same prices. NaN if surplus is undefined."""
    choices = market._observed.choices
    others = choices.utilities[market.shares.index != product]
    others = np.vstack([others, np.zeros((int(choices.demand.has_outside), others.shape[1]))])
    if np.isnan(choices.surplus).any() or not len(others):
        return np.nan
    losses = (choices.logsums - logsumexp(others, axis=0)) / -choices.slopes[0]
    return float(np.average(losses, weights=choices.demand.weights))


def _differ(values: pd.Series) -> bool:
    return bool(values.max() - values.min() > _MATTERS * values.abs().median())


def _dependence(figure: str, values: pd.Series, leaders: list[str], choice: str) -> str:
    sentence, leading = f"{figure} {value_range(values, '{:.3g}')}", values[values.index.isin(leaders)]
    if not _differ(values):
        return f"{sentence}: it hardly depends on the {choice}."
    if not 1 < len(leading) < len(values):
        return f"{sentence}: it depends on the {choice}."
    if _differ(leading):
        return f"{sentence}: it depends on the {choice}, even among those that predict best."
    return f"{sentence}: it depends on the {choice}, but those that predict best agree within {_MATTERS:.0%}."
