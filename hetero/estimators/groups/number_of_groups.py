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
from hetero.estimators.core.starts import Rival, Starts
from hetero.estimators.core.tuning import (
    FEW,
    CountTuning,
    Trial,
    automatic_counts,
    best_of,
    climb,
    single_group_warnings,
    trials,
)
from hetero.estimators.groups.group_search import GroupLandscape
from hetero.estimators.groups.reassignment import Clustering, Partition
from hetero.likelihood.blocks import Likelihood

Counts = tuple[int, ...]
# From a part of the choices: the landscape of each number of groups there.
Landscapes = Callable[[Problem], Callable[[Counts], GroupLandscape]]

_ROUGH_STARTS = 2
_EVERY = 4  # occasions, of which one is held out
_PATIENCE = 3
_MARGIN = 0.01
_UNTUNED = 5
_FINE_FOR_ONE_TERM = 15


class Choice(NamedTuple):
    counts: Counts
    path: list[Trial]
    warnings: list[HeteroWarning]
    rivals: list[Rival]


class _GroupTuning(CountTuning[Counts, Clustering]):
    _far_off = 0.35
    _directions = (1, -1)  # a better optimum may predict worse

    def __init__(
        self,
        stated: list[Partition],
        landscape_of: Callable[[Counts], GroupLandscape],
        test: Likelihood,
        starts: int,
        seed: int,
    ) -> None:
        super().__init__(starts)
        self._stated = stated
        self._landscape_of = cache(landscape_of)
        self._test = test
        self._ladder = automatic_counts(test.design.weights)
        self._rough_starts = min(starts, _ROUGH_STARTS)
        self._seed = seed

    def _rough_search(self, count: Counts) -> Starts[Clustering]:
        search = Starts(self._landscape_of(count), self._seed)
        search.add(self._rough_starts)
        return search

    def _score_of(self, count: Counts, found: Clustering) -> float:
        return self._landscape_of(count).groups.log_likelihood(found, self._test)

    def _has_finite_tastes(self, count: Counts, found: Clustering) -> bool:
        return self._landscape_of(count).groups.is_finite(found)

    def _best_count(self, score: Callable[[Counts], float]) -> tuple[Counts, dict[Counts, float]]:
        """The open partitions first share one number, and if it is small, each tries others."""
        ladder = self._ladder
        shared = (tuple(part.groups or count for part in self._stated) for count in ladder)
        scores = climb(shared, score, _PATIENCE, _MARGIN)
        best = best_of(scores, _MARGIN)
        open_ones = [index for index, part in enumerate(self._stated) if not part.groups]
        if len(open_ones) == 1 or best[open_ones[0]] > FEW:
            return best, scores
        worthwhile = _MARGIN * (scores[best] - next(iter(scores.values()))) + 1e-6
        for index in open_ones:
            position = ladder.index(best[index])
            for rungs in (ladder[position + 1 :], ladder[:position][::-1]):
                for counts in ((*best[:index], count, *best[index + 1 :]) for count in rungs):
                    scores[counts] = score(counts)
                    if not scores[counts] > scores[best] + worthwhile:
                        break
                    best = counts
        return best, scores


def choose_counts(
    method: str, problem: Problem, stated: list[Partition], landscapes: Landscapes, starts: int, seed: int
) -> Choice:
    """Partitions with zero `groups` are open."""
    open_ones = [index for index, part in enumerate(stated) if not part.groups]
    if not open_ones:
        return Choice(tuple(part.groups for part in stated), [], [], [])
    records = problem.tables.records
    number, occasions = problem.tables.occasion_numbers()
    held_out = (number % _EVERY == np.minimum(_EVERY // 2, occasions - 1)) & (occasions > 1)
    if not problem.design.weights[records.consumer[held_out]].any():
        count = min(_UNTUNED, automatic_counts(problem.design.weights)[-1])
        message = (
            f"No consumer has a second occasion on which to test the number of groups, so it is {count}. State it."
        )
        return Choice(tuple(part.groups or count for part in stated), [], [IdentificationWarning(message)], [])

    test = Likelihood(problem.likelihood.design.keep(held_out))
    tuning = _GroupTuning(stated, landscapes(problem.with_records(~held_out)), test, starts, seed)
    best, scores = tuning.choose(method)
    shown = {shown_counts(counts): value for counts, value in scores.items()}
    path = trials("groups", "held-out log likelihood", shown, shown_counts(best))
    single = [
        problem.encoding.random_names[term]
        for index in open_ones
        if best[index] == 1
        for term in stated[index].dimensions
    ]
    return Choice(best, path, single_group_warnings(single, "groups"), tuning.rivals(best, shown_counts))


def fine_counts(problem: Problem, stated: list[Partition], tuned: Counts) -> Counts:
    """For the jackknife. Too few groups bias common coefficients the other way, which it would leave or enlarge."""
    most = automatic_counts(problem.design.weights)[-1]
    return tuple(
        part.groups or max(count, most if len(part.dimensions) > 1 else min(most, _FINE_FOR_ONE_TERM))
        for part, count in zip(stated, tuned, strict=True)
    )


def shown_counts(counts: Counts) -> int | Counts:
    return counts[0] if len(set(counts)) == 1 else counts
