"""What the three clustering methods share: their options, and the best of several starts."""

import math
from abc import abstractmethod
from dataclasses import dataclass

from hetero.arrays import Array
from hetero.estimators.base import Estimator
from hetero.estimators.groups import Groups, Partition
from hetero.estimators.pilot import run_pilot
from hetero.estimators.problem import Problem, TermBounds
from hetero.estimators.solution import Solution
from hetero.estimators.starts import best_of_starts


@dataclass(frozen=True, kw_only=True)
class GroupedEstimator(Estimator):
    """The options of all three clustering methods."""

    starts: int = 5
    bounds: TermBounds | None = None
    separate_demographics: bool = False
    seed: int = 0

    @abstractmethod
    def _partitions(self, problem: Problem) -> list[Partition]: ...

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        problem.stated_bounds(self.bounds)
        combinations = math.prod(partition.groups for partition in self._partitions(problem))
        problem.likelihood.require_memory(min(combinations, problem.design.n_consumers), "Use fewer groups.")

    def _restricted(self, problem: Problem) -> Array:
        return problem.is_bounded(self.bounds)

    def _groups(self, problem: Problem) -> Groups:
        return Groups(problem, self._partitions(problem), self.bounds, self.separate_demographics)

    def _solve(self, problem: Problem) -> Solution:
        groups, pilot = self._groups(problem), run_pilot(problem)
        best, note = best_of_starts(
            self.name,
            lambda generator: groups.search(pilot, generator, self.max_iterations),
            lambda found: found.optimum.point.value,
            self.starts,
            self.seed,
        )
        if problem.mean_utilities is not None:
            best = groups.alternate_with_shares(best, self.max_iterations)
        solution = groups.solution(best, self.starts, self.max_iterations)
        solution.notes.append(note)
        if problem.mean_utilities is not None and (count := groups.misplaced(best)):
            solution.notes.append(
                f"{count} consumer(s) would fit another group better, but moving them fits worse once the shares are "
                "matched again."
            )
        return solution
