"""Held-out scores, and how surely they differ."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.comparison.splits import Question, Split
from hetero.errors import HeteroWarning
from hetero.inference.influence import clustered_errors
from hetero.model.model import Model
from hetero.runs.methods import Method, describe_failure, fit_quietly

PREFIXES: dict[Question, str] = {"known": "", "new": "new_"}  # of a comparison's columns
STATISTICS = ("score", "gap", "gap_std_error")


class Scored(NamedTuple):
    sums: Array  # (2, scored consumers) weighted: log probabilities, and choices
    converged: bool
    warnings: tuple[HeteroWarning, ...]


def score_on(method: Method, model: Model, split: Split) -> Scored | str:
    """Or what went wrong."""
    try:
        fit = fit_quietly(method, model, split.seen)[0]
        return Scored(np.array(fit._tastes.log_scores(split.scored._tables)), fit.converged, fit.warnings)
    except Exception as error:
        return describe_failure(error)


def gaps_to_best(sums: dict[str, Array], converged: dict[str, bool]) -> dict[str, tuple[float, float, float]]:
    """The `STATISTICS` by method. A fit that did not converge is no yardstick, unless there is no other."""
    if not sums:
        return {}
    best, found = max(sums, key=lambda label: (converged[label], sums[label][0].sum())), {}
    for label, (logs, counts) in sums.items():
        gaps = logs - sums[best][0]
        gap = gaps.sum() / counts.sum()
        error = clustered_errors((gaps - gap * counts)[:, None] / counts.sum(), counts)[0]
        found[label] = logs.sum() / counts.sum(), gap, error
    return found
