"""Held-out scores, and how surely they differ."""

from typing import NamedTuple

from hetero.arrays import Array
from hetero.comparison.splits import Question, Split
from hetero.errors import HeteroWarning
from hetero.inference.influence import clustered_errors
from hetero.model.model import Model
from hetero.results.fit import Fit
from hetero.runs.methods import Method, describe_failure, run_fit
from hetero.runs.predictions import log_scores

PREFIXES: dict[Question, str] = {"known": "", "new": "new_"}  # of a comparison's columns
STATISTICS = ("score", "gap", "gap_std_error")


class Scored(NamedTuple):
    """By consumer, and weighted: the sum of the log probabilities of their choices, and the number of those."""

    logs: Array
    counts: Array


class HeldOutFit(NamedTuple):
    scored: Scored  # of the split's scored consumers
    converged: bool
    warnings: tuple[HeteroWarning, ...]


def score_on(method: Method, model: Model, split: Split) -> HeldOutFit | str:
    """Or what went wrong."""
    try:
        fitted = run_fit(method, model, split.seen)
        if isinstance(fitted.result, Fit):  # which need not compute the alternatives that nobody chose
            logs, counts = fitted.result._tastes.log_scores(split.scored._tables)
        else:
            logs, counts = log_scores(fitted.result, split.scored._tables)
        return HeldOutFit(Scored(logs, counts), fitted.converged, fitted.warnings)
    except Exception as error:
        return describe_failure(error)


def gaps_to_best(scores: dict[str, Scored], converged: dict[str, bool]) -> dict[str, tuple[float, float, float]]:
    """The `STATISTICS` by method. A fit that did not converge is no yardstick, unless there is no other."""
    if not scores:
        return {}
    best = max(scores, key=lambda label: (converged[label], scores[label].logs.sum()))
    found = {}
    for label, (logs, counts) in scores.items():
        gaps = logs - scores[best].logs
        gap = gaps.sum() / counts.sum()
        error = clustered_errors((gaps - gap * counts)[:, None] / counts.sum(), counts)[0]
        found[label] = logs.sum() / counts.sum(), gap, error
    return found
