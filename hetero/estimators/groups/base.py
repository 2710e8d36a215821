"""What the three clustering methods share: their options, their tuning, and the best of several starts."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

from hetero.arrays import Array
from hetero.estimators.base import Estimator
from hetero.estimators.core.jackknife import check_jackknife, jackknife
from hetero.estimators.core.pilot import pilot_of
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


@dataclass(frozen=True, kw_only=True)
class GroupedEstimator(Estimator):
    """The options of all three clustering methods."""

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
        return problem.is_bounded(self.bounds)

    def _common(self, problem: Problem) -> Bounds:
        return problem.common_bounds(without_absorbed=not self.separate_demographics)

    def _groups(self, problem: Problem, counts: Counts, common: Bounds | None = None) -> Groups:
        partitions = [
            part._replace(groups=count) for part, count in zip(self._partitions(problem), counts, strict=True)
        ]
        return Groups(problem, partitions, common or self._common(problem), self.bounds, self.separate_demographics)

    def _cluster(self, groups: Groups, restless: float = 0.0) -> tuple[Clustering, list[str]]:
        """The best memberships and parameters, and notes on the search. For `restless`, see `Groups.search`."""
        problem, pilot = groups.problem, pilot_of(groups.problem)
        best, note = best_of_starts(
            self.name,
            lambda generator: groups.search(pilot, generator, self.max_iterations, restless),
            lambda found: found.optimum.point.value,
            self.starts,
            self.seed,
        )
        if problem.mean_utilities is None:
            return best, [note]
        best = groups.alternate_with_shares(best, self.max_iterations)
        misplaced = groups.misplaced(best)
        remark = f"{misplaced} consumer(s) would fit another group better, but moving them fits worse once the shares"
        return best, [note, *[f"{remark} are matched again."] * bool(misplaced)]

    def _scorer(self, training: Problem) -> Callable[[Counts, Likelihood], tuple[float, bool]]:
        quick = replace(self, starts=min(self.starts, _TUNING_STARTS))

        def score(counts: Counts, test: Likelihood) -> tuple[float, bool]:
            groups = self._groups(training, counts)
            found = quick._cluster(groups, _TUNING_RESTLESS)[0]
            return groups.log_likelihood(found, test), groups.is_finite(found)

        return score

    def _optimum(self, problem: Problem, counts: Counts) -> Optimum:
        groups = self._groups(problem, counts)
        return groups.in_order(self._cluster(groups)[0]).optimum

    def _solve(self, problem: Problem) -> Solution:
        if problem.mean_utilities is not None and not all(part.groups for part in self._partitions(problem)):
            pilot_of(problem)  # tuning runs at the product-market effects that this leaves
        counts, path, doubts = choose_counts(problem, self._partitions(problem), self._scorer)
        common, correction = self._common(problem), None
        if self.jackknife:
            fine = fine_counts(problem, self._partitions(problem), counts)
            correction = jackknife(
                problem, common, self._optimum(problem, fine), lambda half: self._optimum(half, fine)
            )
            common = correction.held_in(common)
        groups = self._groups(problem, counts, common)
        best, notes = self._cluster(groups)
        solution = groups.solution(best, self.max_iterations)
        shown = shown_counts(counts)
        solution.tuning, solution.tuned = path, {"groups": shown if isinstance(shown, int) else list(shown)}
        solution.settings = solution.tuned | {"starts": self.starts}
        solution.notes = [_BIAS, *solution.notes, *notes]
        solution.tuning_warnings = doubts
        if correction is not None:
            correction.explain(problem, solution)
            solution.notes.append(
                f"The jackknife used {shown_counts(fine)} groups. If that is too few, it enlarges the bias."
            )
        return solution
