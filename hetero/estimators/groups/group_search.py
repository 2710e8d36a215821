"""The search among the local optima of a clustering."""

import numpy as np

from hetero.estimators.core.pilot import Pilot
from hetero.estimators.core.starts import Landscape
from hetero.estimators.groups.reassignment import Clustering, Groups
from hetero.inference.population import Moments

_FRESH_MOVES = 0.25  # the share that begin anew, since one group's relocation cannot undo every poor arrangement
_RELOCATIONS = 0.6  # the share among the others; the rest anneal
_WORK_PER_START = 2_500_000  # moves x passes x `work`, where a step passes through the panel to update and to assign
_GROUPS_PER_PASS = 4


class GroupLandscape(Landscape[Clustering]):
    """What the three clustering methods' searches share."""

    same_within = 1e-4

    def __init__(self, groups: Groups, iterations: int) -> None:
        self.groups = groups
        self.problem = groups.problem
        self._iterations = iterations

    def moments(self, found: Clustering) -> Moments:
        tastes = self.groups.tastes(found.optimum.parameters, found.membership)
        return Moments(tastes, np.zeros((1, tastes.shape[1])), {})

    @property
    def affordable_moves(self) -> float:
        partitions = self.groups.partitions
        passes = 1 + len(partitions) + sum(part.groups for part in partitions) / _GROUPS_PER_PASS
        return _WORK_PER_START / (passes * self.work)


class LikelihoodLandscape(GroupLandscape):
    """Of groups that are assigned by likelihood. Its starts end early if `restless`: see `Groups.search`."""

    def __init__(self, groups: Groups, iterations: int, pilot: Pilot, restless: float) -> None:
        super().__init__(groups, iterations)
        self._coefficients = pilot.coefficients
        self._tastes = groups.start_tastes(pilot)
        self._restless = restless

    def start(self, generator: np.random.Generator) -> Clustering:
        start = self.groups.random_start(self._coefficients, self._tastes, generator)
        return self.groups.search(start, self._tastes, generator, self._iterations, self._restless)

    def move(self, found: Clustering, generator: np.random.Generator) -> Clustering:
        groups = self.groups
        divided = [index for index, part in enumerate(groups.partitions) if part.groups > 1]
        if not divided:
            return found
        if generator.random() < _FRESH_MOVES:
            start = groups.random_start(self._coefficients, self._tastes, generator)
        elif generator.random() < _RELOCATIONS:
            start = groups.relocated(found, generator.choice(divided), self._tastes, generator)
        else:
            start = groups.annealed(found, generator.choice(divided), self._tastes, generator)
        return groups.search(start, self._tastes, generator, self._iterations, restless=0.0)

    def value(self, found: Clustering) -> float:
        return found.optimum.point.value
