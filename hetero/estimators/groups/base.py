"""What the three clustering methods share: their options, their tuning, and the best of several starts."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

from hetero.arrays import Array
from hetero.estimators.base import Estimator
from hetero.estimators.core.jackknife import Correction, check_jackknife, jackknife
from hetero.estimators.core.options import is_bounded
from hetero.estimators.core.pilot import Pilot, run_pilot
from hetero.estimators.core.problem import Problem, TermBounds
from hetero.estimators.core.solution import Solution
from hetero.estimators.core.starts import best_of_starts
from hetero.estimators.groups.number_of_groups import Counts, choose_counts, fine_counts, shown_counts
from hetero.estimators.groups.reassignment import Clustering, Groups, Partition
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.maximize import Bounds, Optimum
from hetero.notes import Note

_TUNING_STARTS = 2
_TUNING_RESTLESS = 0.03
_BIAS = Note(
    "Standard errors take the memberships as known. Even with 50 choices per consumer, misclassification or too few "
    "groups can bias the estimates by several of them. Compare 'npmle'.",
    routine=True,
)


class Clustered(NamedTuple):
    groups: Groups  # with instruments, at the product-market effects where the search ended
    best: Clustering
    notes: list[str]  # on the search


@dataclass(frozen=True, kw_only=True)
class GroupedEstimator(Estimator):
    """The options of all three clustering methods."""

    _starts_from_pilot: ClassVar[bool] = True

    starts: int = 5
    bounds: TermBounds | None = None
    separate_demographics: bool = False
    jackknife: bool = False
    seed: int = 0

    @abstractmethod
    def _partitions(self, problem: Problem) -> list[Partition]:
        """With zero `groups` where tuning is to choose them."""

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        problem.stated_bounds(self.bounds)
        combinations = math.prod(partition.groups or 1 for partition in self._partitions(problem))
        problem.likelihood.require_memory(min(combinations, problem.design.n_consumers), "Use fewer groups.")
        if self.jackknife:
            check_jackknife(problem, self._common(problem))

    def _can_hold(self, problem: Problem) -> Array:
        return ~problem.absorbed

    def _restricted(self, problem: Problem) -> Array:
        return is_bounded(problem, self.bounds)

    def _common(self, problem: Problem) -> Bounds:
        return problem.common_bounds(pin_absorbed=not self.separate_demographics)

    def _groups(self, problem: Problem, counts: Counts, common: Bounds | None = None) -> Groups:
        partitions = [
            part._replace(groups=count) for part, count in zip(self._partitions(problem), counts, strict=True)
        ]
        return Groups(problem, partitions, common or self._common(problem), self.bounds, self.separate_demographics)

    def _pilot(self, problem: Problem) -> tuple[Problem, Pilot | None]:
        """A method that needs no start values runs it only for the product-market effects at which to tune."""
        is_tuned = not all(part.groups for part in self._partitions(problem))
        if self._starts_from_pilot or (is_tuned and problem.mean_utilities is not None):
            return run_pilot(problem)
        return problem, None

    def _cluster(self, groups: Groups, pilot: Pilot | None, restless: float = 0.0) -> Clustered:
        """The best memberships and parameters. For `restless`, see `Groups.search`."""
        assert pilot is not None
        best, note = best_of_starts(
            self.name,
            lambda generator: groups.search(pilot, generator, self.max_iterations, restless),
            lambda found: found.optimum.point.value,
            self.starts,
            self.seed,
        )
        notes = [note]
        if groups.problem.mean_utilities is not None:
            groups, best = groups.alternate_with_shares(best, self.max_iterations)
            if misplaced := groups.misplaced(best):
                notes.append(
                    f"{misplaced} consumer(s) would fit another group better, but moving them fits worse once the "
                    "shares are matched again."
                )
        return Clustered(groups, best, notes)

    def _scorer(self, training: Problem) -> Callable[[Counts, Likelihood], tuple[float, bool]]:
        quick = replace(self, starts=min(self.starts, _TUNING_STARTS))
        training, pilot = self._pilot(training)

        def score(counts: Counts, test: Likelihood) -> tuple[float, bool]:
            groups, best, _ = quick._cluster(self._groups(training, counts), pilot, _TUNING_RESTLESS)
            return groups.log_likelihood(best, test), groups.is_finite(best)

        return score

    def _jackknife(self, problem: Problem, pilot: Pilot | None, counts: Counts) -> Correction:
        def optimum(part: Problem, pilot_of_part: Pilot | None) -> Optimum:
            groups, best, _ = self._cluster(self._groups(part, counts), pilot_of_part)
            return groups.in_order(best).optimum

        whole = optimum(problem, pilot)
        return jackknife(problem, self._common(problem), whole, lambda half: optimum(*self._pilot(half)))

    def _solve(self, problem: Problem) -> Solution:
        problem, pilot = self._pilot(problem)
        counts, path, doubts = choose_counts(problem, self._partitions(problem), self._scorer)
        common = self._common(problem)
        correction = None
        if self.jackknife:
            fine = fine_counts(problem, self._partitions(problem), counts)
            correction = self._jackknife(problem, pilot, fine)
            common = correction.held_in(common)
        groups, best, notes = self._cluster(self._groups(problem, counts, common), pilot)
        solution = groups.solution(best, self.max_iterations)
        shown = shown_counts(counts)
        solution.tuning = path
        solution.tuned = {"groups": shown if isinstance(shown, int) else list(shown)}
        solution.settings = solution.tuned | {"starts": self.starts}
        solution.notes = [_BIAS, *solution.notes, *notes]
        solution.tuning_warnings = doubts
        if correction is not None:
            correction.explain(problem, solution)
            solution.notes.append(
                f"The jackknife used {shown_counts(fine)} groups. If that is too few, it enlarges the bias."
            )
        return solution
