"""K-means on the likelihood (Bonhomme and Manresa)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hetero.estimators.core.options import group_count
from hetero.estimators.core.problem import Problem
from hetero.estimators.groups.base import GroupedEstimator
from hetero.estimators.groups.reassignment import Partition
from hetero.results.contract import MethodInfo


@dataclass(frozen=True, kw_only=True)
class StructuralKMeans(GroupedEstimator):
    """Each consumer belongs to the one of `groups` groups whose tastes explain their choices best.

    `bounds` maps a random term to the (low, high) range of its tastes. The best of `starts` random starts is kept.
    """

    name: ClassVar[str] = "kmeans"
    _info: ClassVar[MethodInfo] = MethodInfo(
        title="Structural k-means", colour="#009E73", tastes="groups", bias="always", needs_histories=True
    )

    groups: int | None = None

    def _partitions(self, problem: Problem) -> list[Partition]:
        return [Partition(np.arange(len(problem.random)), group_count(problem, "groups", self.groups))]
