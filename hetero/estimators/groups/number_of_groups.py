"""How many groups: those that best predict every fourth occasion of each consumer from the others.

The likelihood with free memberships rises with every group by an amount that grows with the panel, so the usual
information criteria would never stop.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from hetero.errors import HeteroWarning, IdentificationWarning
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.tuning import (
    FEW,
    Trial,
    automatic_counts,
    best_of,
    climb,
    nearly_best_finite,
    single_group_warnings,
    trials,
)
from hetero.estimators.groups.reassignment import Partition
from hetero.likelihood.blocks import Likelihood

Counts = tuple[int, ...]
# From a problem: a function that fits some numbers of groups to it. It returns their log likelihood of other choices,
# and whether all tastes are finite.
Scorer = Callable[[Problem], Callable[[Counts, Likelihood], tuple[float, bool]]]

_EVERY = 4  # occasions, of which one is held out
_PATIENCE = 3
_MARGIN = 0.01
_UNTUNED = 5
_FINE_FOR_ONE_TERM = 15


class Choice(NamedTuple):
    counts: Counts
    path: list[Trial]
    warnings: list[HeteroWarning]


def choose_counts(problem: Problem, stated: list[Partition], scorer: Scorer) -> Choice:
    """Partitions with zero `groups` are open. They first share one number, and if it is small, each tries others."""
    open_ones = [index for index, part in enumerate(stated) if not part.groups]
    if not open_ones:
        return Choice(tuple(part.groups for part in stated), [], [])
    ladder = automatic_counts(problem.design.weights)
    records = problem.tables.records
    number, occasions = problem.tables.occasion_numbers()
    held_out = (number % _EVERY == np.minimum(_EVERY // 2, occasions - 1)) & (occasions > 1)
    if not problem.design.weights[records.consumer[held_out]].any():
        count = min(_UNTUNED, ladder[-1])
        message = (
            f"No consumer has a second occasion on which to test the number of groups, so it is {count}. State it."
        )
        return Choice(tuple(part.groups or count for part in stated), [], [IdentificationWarning(message)])

    fit = scorer(problem.with_records(~held_out))
    test = Likelihood(problem.likelihood.design.keep(held_out))
    scores = {}
    is_finite = {}

    @cache
    def score(counts: Counts) -> float:
        scores[counts], is_finite[counts] = fit(counts, test)
        return scores[counts]

    shared = (tuple(part.groups or count for part in stated) for count in ladder)
    best = best_of(climb(shared, score, _PATIENCE, _MARGIN), _MARGIN)
    worthwhile = _MARGIN * (scores[best] - next(iter(scores.values()))) + 1e-6
    for index in open_ones if len(open_ones) > 1 and best[open_ones[0]] <= FEW else []:
        position = ladder.index(best[index])
        for rungs in (ladder[position + 1 :], ladder[:position][::-1]):
            for counts in ((*best[:index], count, *best[index + 1 :]) for count in rungs):
                if not score(counts) > scores[best] + worthwhile:
                    break
                best = counts
    best = nearly_best_finite(scores, best, is_finite.__getitem__)
    shown = {shown_counts(counts): value for counts, value in scores.items()}
    path = trials("groups", "held-out log likelihood", shown, shown_counts(best))
    single = [
        problem.encoding.random_names[term]
        for index in open_ones
        if best[index] == 1
        for term in stated[index].dimensions
    ]
    return Choice(best, path, single_group_warnings(single, "groups"))


def fine_counts(problem: Problem, stated: list[Partition], tuned: Counts) -> Counts:
    """For the jackknife. Too few groups bias common coefficients the other way, which it would leave or enlarge."""
    most = automatic_counts(problem.design.weights)[-1]
    return tuple(
        part.groups or max(count, most if len(part.dimensions) > 1 else min(most, _FINE_FOR_ONE_TERM))
        for part, count in zip(stated, tuned, strict=True)
    )


def shown_counts(counts: Counts) -> int | Counts:
    return counts[0] if len(set(counts)) == 1 else counts
