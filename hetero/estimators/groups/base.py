"""What the three clustering methods share: their options, their tuning, and the best of several starts."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from hetero.arrays import Array
from hetero.estimators.base import Estimator
from hetero.estimators.core.jackknife import Correction, check_jackknife, jackknife
from hetero.estimators.core.options import is_bounded
from hetero.estimators.core.pilot import Pilot, run_pilot
from hetero.estimators.core.problem import Problem, TermBounds
from hetero.estimators.core.solution import Solution
from hetero.estimators.core.starts import Starts
from hetero.estimators.groups.group_search import GroupLandscape, LikelihoodLandscape
from hetero.estimators.groups.number_of_groups import Counts, choose_counts, fine_counts, shown_counts
from hetero.estimators.groups.reassignment import Clustering, Groups, Partition
from hetero.likelihood.maximize import Bounds, Optimum
from hetero.notes import Note

_TUNING_RESTLESS = 0.03
_BIAS = Note(
    "Standard errors take the memberships as known. Even with 50 choices per consumer, misclassification or too few "
    "groups can bias the estimates by several of them. Compare 'npmle'.",
    routine=True,
)


class Clustered(NamedTuple):
    groups: Groups  # with instruments, at the product-market effects where the search ended
    best: Clustering
    notes: list[str]


@dataclass(frozen=True, kw_only=True)
class GroupedEstimator(Estimator):
    """The options of all three clustering methods."""

    _assigns_by_likelihood: ClassVar[bool] = True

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
        if self._assigns_by_likelihood or (is_tuned and problem.mean_utilities is not None):
            return run_pilot(problem)
        return problem, None

    def _landscapes(
        self, problem: Problem, pilot: Pilot | None, restless: float = 0.0
    ) -> Callable[[Groups], GroupLandscape]:
        """For any groups of this problem. For `restless`, see `Groups.search`."""
        assert pilot is not None
        return lambda groups: LikelihoodLandscape(groups, self.max_iterations, pilot, restless)

    def _at_matched_shares(self, groups: Groups, best: Clustering) -> Clustered:
        """With instruments, consumers may change groups again as the product-market effects move."""
        if groups.problem.mean_utilities is None or not self._assigns_by_likelihood:
            return Clustered(groups, best, [])
        groups, best = groups.alternate_with_shares(best, self.max_iterations)
        notes = []
        if misplaced := groups.misplaced(best):
            notes.append(
                f"{misplaced} consumer(s) would fit another group better, but moving them fits worse once the "
                "shares are matched again."
            )
        return Clustered(groups, best, notes)

    def _rough_landscapes(self, training: Problem) -> Callable[[Counts], GroupLandscape]:
        training, pilot = self._pilot(training)
        landscape_of = self._landscapes(training, pilot, _TUNING_RESTLESS)
        return lambda counts: landscape_of(self._groups(training, counts))

    def _jackknife(self, problem: Problem, pilot: Pilot | None, counts: Counts) -> Correction:
        def optimum(part: Problem, pilot_of_part: Pilot | None) -> Optimum:
            # Among so many groups the best optimum never recurs, so moves would only spend their budget.
            groups = self._groups(part, counts)
            landscape_of = self._landscapes(part, pilot_of_part)
            search = Starts(landscape_of(groups), self.seed)
            search.add(self.starts)
            return groups.in_order(search.best).optimum

        whole = optimum(problem, pilot)
        return jackknife(problem, self._common(problem), whole, lambda half: optimum(*self._pilot(half)))

    def _solve(self, problem: Problem) -> Solution:
        problem, pilot = self._pilot(problem)
        choice = choose_counts(
            self.name, problem, self._partitions(problem), self._rough_landscapes, self.starts, self.seed
        )
        counts = choice.counts
        common = self._common(problem)
        correction = None
        if self.jackknife:
            fine = fine_counts(problem, self._partitions(problem), counts)
            correction = self._jackknife(problem, pilot, fine)
            common = correction.held_in(common)
        groups = self._groups(problem, counts, common)
        landscape_of = self._landscapes(problem, pilot)
        search = Starts(landscape_of(groups), self.seed)
        search.run(self.name, self.starts)
        groups, best, notes = self._at_matched_shares(groups, search.best)
        solution = groups.solution(best, self.max_iterations)
        solution.rivals = search.rivals
        solution.tuning_rivals = choice.rivals
        shown = shown_counts(counts)
        solution.tuning = choice.path
        solution.tuned = {"groups": shown if isinstance(shown, int) else list(shown)}
        solution.settings = solution.tuned | {"starts": self.starts}
        solution.notes = [_BIAS, *solution.notes, search.note(), *notes]
        solution.tuning_warnings = choice.warnings
        if correction is not None:
            correction.explain(problem, solution)
            solution.notes.append(
                f"The jackknife used {shown_counts(fine)} groups. If that is too few, it enlarges the bias."
            )
        return solution
