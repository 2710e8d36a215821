"""Clustering with one membership per random term (Cheng, Schorfheide and Shao)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hetero.estimators.core.options import group_count
from hetero.estimators.core.problem import Problem
from hetero.estimators.groups.base import GroupedEstimator
from hetero.estimators.groups.reassignment import Partition
from hetero.results.contract import MethodInfo


@dataclass(frozen=True, kw_only=True)
class CSS(GroupedEstimator):
    """Each consumer belongs to one group for each random term, so rare combinations borrow from common ones.

    `groups` is a number for every random term, a list with one for each, or a mapping from term to number.
    `bounds` maps a random term to the (low, high) range of its tastes. The best of `starts` random starts is kept.
    """

    name: ClassVar[str] = "css"
    _info: ClassVar[MethodInfo] = MethodInfo(
        title="CSS clustering", colour="#D55E00", tastes="groups", bias="always", needs_histories=True
    )

    groups: int | Sequence[int] | Mapping[str, int] | None = None

    def _partitions(self, problem: Problem) -> list[Partition]:
        counts = problem.per_random_term("groups", self.groups)
        return [Partition(np.array([term]), group_count(problem, "groups", count)) for term, count in enumerate(counts)]
