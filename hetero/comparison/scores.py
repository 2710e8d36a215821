"""Held-out scores, and how surely they differ."""

from typing import Any, NamedTuple

from hetero.arrays import Array
from hetero.comparison.splits import Question, Split
from hetero.errors import HeteroWarning, ModelError
from hetero.inference.influence import clustered_errors
from hetero.model.model import Model, habit_columns
from hetero.model.spelling import as_read_by
from hetero.results.fit import Fit
from hetero.results.history.timeline import join
from hetero.results.prediction import log_scores_ahead
from hetero.runs.learner import LearnerFit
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
        return HeldOutFit(Scored(*_log_scores(fitted.result, split)), fitted.converged, fitted.warnings)
    except Exception as error:
        return describe_failure(error)


def _log_scores(result: Any, split: Split) -> tuple[Array, Array]:
    """A `Fit` need not compute the alternatives that nobody chose."""
    tables = split.scored._tables
    if isinstance(result, LearnerFit) and split.one_step_ahead:
        return result.log_scores_ahead(tables)
    if not isinstance(result, Fit):
        return log_scores(result, tables, one_step_ahead=split.one_step_ahead)
    if split.one_step_ahead:
        tables = as_read_by(result.model, tables)
        joint = join(result._tastes.encoding, result._tables, tables, is_later=True)
        return log_scores_ahead(result._tastes, result._tables, tables, joint, result._response)
    if habit_columns(result.model):
        raise ModelError(
            "Its fit has habit, and so sees held-out choices that the others do not. Put last() into the model that "
            "you give to compare, which then scores all one step ahead."
        )
    return result._tastes.log_scores(tables)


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
