"""What a comparison decides: which methods predict best, and whether the choice among them matters."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from hetero.arrays import Array
from hetero.comparison.counterfactuals import in_all, sales_by_product
from hetero.comparison.prices import models_differ, predictor_caveats, price_caveats, priced_fits
from hetero.comparison.scores import PREFIXES
from hetero.comparison.splits import Question
from hetero.errors import DataError, HeteroWarning, ModelError, listing, percent
from hetero.model.model import Model, has_control, inverts_shares
from hetero.results.answers.willingness import undeterred_share
from hetero.results.checks.check import Check
from hetero.results.fit import Fit
from hetero.runs.registry import real_name

_LEVEL = 0.05
_MOST_NAMED = 3
_MATTERS = 0.1  # range of a figure across methods, over its median size
_TASKS: dict[Question, str] = {"known": "known consumers' later choices", "new": "new consumers' choices"}
_EFFECTS = (
    "Only some models invert shares. Those have an effect for each product in each market, which they take from its "
    "shares where they can. So the scores do not tell whether price is endogenous, or the instruments valid."
)
_RESIDUALS = (
    "Only some models have a control function. It predicts better whenever the instruments tell something of demand, "
    "valid or not. So the scores do not tell which price coefficient is right."
)


class Ranking(NamedTuple):
    """Each from better to worse."""

    leaders: list[str]  # the best, then those that are as good within the noise
    behind: list[str]
    unsure: list[str]  # whose gap is within its noise, but larger than that of a method which is behind


class Elasticities(NamedTuple):
    """To price over the whole panel, by method."""

    matrices: dict[str, pd.DataFrame]
    sales: pd.Series  # of the products that all have, largest first
    fault: str = ""

    @classmethod
    def of(cls, fits: Mapping[str, Fit]) -> "Elasticities":
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", HeteroWarning)
                matrices = {label: fit.elasticities() for label, fit in fits.items() if fit.model.price is not None}
        except (DataError, ModelError, MemoryError) as error:
            return cls({}, pd.Series(), str(error))
        sales = (
            in_all(sales_by_product(fits[next(iter(matrices))]._tables), matrices.values()) if matrices else pd.Series()
        )
        return cls(matrices if sales.any() else {}, sales.sort_values(ascending=False, kind="stable"))

    @property
    def average(self) -> pd.Series:
        """Of the own-price elasticities, weighted by sales."""
        totals = {
            label: (pd.Series(np.diag(matrix), matrix.index) * self.sales).sum()
            for label, matrix in self.matrices.items()
        }
        return pd.Series(totals, dtype=float) / self.sales.sum()


def joined(labels: list[str]) -> str:
    names = list(map(real_name, labels))
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def value_range(values: pd.Series, template: str) -> str:
    lowest = values.idxmin()
    highest = values.idxmax()
    low = template.format(values[lowest])
    high = template.format(values[highest])
    if low == high:
        return f"is {low}"
    return f"ranges from {low} under {real_name(lowest)} to {high} under {real_name(highest)}"


def usable(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["converged"] & (table["error"] == "")]


def verdict(
    table: pd.DataFrame,
    models: Mapping[str, Model],
    fits: Mapping[str, Fit],
    weights: Array,
    elasticities: Elasticities,
) -> list[str]:
    """Paragraphs. Methods that failed or did not converge are named first, and left out of the rest.

    `models` are by row, `fits` lack the methods that only predict, and `weights` are the consumers'.
    """
    found = []
    failed = table["error"] != ""
    good = usable(table)
    for flagged, what in ((failed, "failed"), (~table["converged"] & ~failed, "did NOT converge")):
        if flagged.any():
            verb = "are" if flagged.sum() > 1 else "is"
            found.append(f"{joined(list(table.index[flagged]))} {what}, and {verb} left out here.")
    degrees = max(weights.sum() ** 2 / (weights @ weights) - 1, 1)
    rankings = {question: ranking for question in PREFIXES if (ranking := _rank(good, PREFIXES[question], degrees))}
    found += [_prediction(_TASKS[question], ranking) for question, ranking in rankings.items()]
    if rankings and len({inverts_shares(models[label]) for label in good.index}) > 1:
        found.append(_EFFECTS)
    elif rankings and len({has_control(models[label]) for label in good.index}) > 1:
        found.append(_RESIDUALS)
    if not rankings and len(table) > 1:
        found.append("The methods are not ranked, because fewer than two have a held-out score.")
    with_tastes = {label: fits[label] for label in good.index if label in fits}
    if len(with_tastes) > 1:
        leaders = [label for ranking in rankings.values() for label in ranking.leaders]
        found += _consequences(with_tastes, elasticities, leaders)
    return found + predictor_caveats([label for label in good.index if label not in fits])


def check_remark(label: str, check: Check) -> str:
    return " ".join([f"{real_name(label)} {check.outcome}.", *check.findings(most=1)])


def one_step_remark(predictors: list[str]) -> str:
    """`predictors` are the labels of the methods that only predict."""
    remark = (
        "Scores are one step ahead, because a model uses the history: every posterior has seen the consumer's earlier "
        "choices, held-out ones included."
    )
    if not predictors:
        return remark
    return (
        f"{remark} That puts {joined(predictors)} at a disadvantage: a method that only predicts cannot learn tastes "
        "from those choices."
    )


def _rank(table: pd.DataFrame, prefix: str, degrees: float) -> Ranking | None:
    """The best was picked among several, so each test against it has a share of the level (Bonferroni)."""
    if f"{prefix}score" not in table or table[f"{prefix}score"].count() < 2:
        return None
    scored = table.dropna(subset=f"{prefix}score").sort_values(f"{prefix}score", ascending=False, kind="stable")
    critical = -stdtrit(degrees, _LEVEL / max(len(scored) - 1, 2))
    behind = scored[f"{prefix}gap"] < -critical * scored[f"{prefix}gap_std_error"] - 1e-9
    passed = behind.cummax()
    return Ranking(list(scored.index[~passed]), list(scored.index[behind]), list(scored.index[passed & ~behind]))


def _prediction(task: str, ranking: Ranking) -> str:
    best, *close = ranking.leaders
    behind = ranking.behind
    unsure = ranking.unsure
    sentences = [f"{real_name(best)} best predicts {task}."]
    if close:
        sentences.append(f"{joined(close)} {'do' if close[1:] else 'does'} as well, within the noise.")
    if unsure:
        sentences.append(
            f"The others score lower. That is beyond chance for {joined(behind)}, but not for {joined(unsure)}, whose "
            "scores vary more between consumers."
        )
    elif behind:
        subject = joined(behind) if len(behind) <= _MOST_NAMED else f"The other {len(behind)}"
        sentences.append(f"{subject} {'are' if behind[1:] else 'is'} clearly worse.")
    return " ".join(sentences)


def _consequences(fits: Mapping[str, Fit], elasticities: Elasticities, leaders: list[str]) -> list[str]:
    if all(fit.model.price is None for fit in fits.values()):
        reason = "no model names a price" if models_differ(fits) else "the model names no price"
        return [f"Elasticities are not compared, because {reason}."]
    priced = priced_fits(fits)
    choice = "model or method" if models_differ(fits) else "method"
    if len(priced) == 1:
        return [f"Elasticities are not compared, because only {joined(list(priced))} has a price."]
    if not elasticities.matrices:
        return [f"Elasticities are not compared. {elasticities.fault}"]
    averages = elasticities.average[list(priced)]
    finding = _dependence("The average own-price elasticity", averages, leaders, choice)
    found = [f"{finding} It should be negative." if (averages >= 0).any() else finding]
    if len(elasticities.sales) > 1 and not any(fit._has_positions for fit in priced.values()):
        largest, rival = elasticities.sales.index[:2]
        cross = pd.Series({label: elasticities.matrices[label].at[rival, largest] for label in priced})
        subject = f"The elasticity of {listing([rival])} to the price of the best seller {listing([largest])}"
        found.append(_dependence(subject, cross, leaders, choice))
    return [*price_caveats(fits), *found, *_undefined_surplus(priced)]


def _undefined_surplus(fits: Mapping[str, Fit]) -> list[str]:
    shares = {
        label: undeterred_share(fit._population, fit._tastes.encoding, fit._tables) for label, fit in fits.items()
    }
    if not (undefined := [label for label, share in shares.items() if share > 0]):
        return []
    methods = joined(undefined) if len(undefined) <= _MOST_NAMED else f"{len(undefined)} of the methods"
    return [
        f"Surplus is undefined under {methods}: price does not deter up to {percent(max(shares.values()))} of their "
        "consumers. The model's bounds can rule that out."
    ]


def _differ(values: pd.Series) -> bool:
    return bool(values.max() - values.min() > _MATTERS * values.abs().median())


def _dependence(figure: str, values: pd.Series, leaders: list[str], choice: str) -> str:
    sentence = f"{figure} {value_range(values, '{:.3g}')}"
    leading = values[values.index.isin(leaders)]
    if not _differ(values):
        return f"{sentence}: it hardly depends on the {choice}."
    if not 1 < len(leading) < len(values):
        return f"{sentence}: it depends on the {choice}."
    if _differ(leading):
        return f"{sentence}: it depends on the {choice}, even among those that predict best."
    return f"{sentence}: it depends on the {choice}, but those that predict best agree within {_MATTERS:.0%}."
