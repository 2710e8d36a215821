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

    Parameters
    ----------
    groups : int, sequence or mapping, optional
        A number for every random term, a list with one for each, or a mapping from term to number. By default those
        that best predict held-out occasions.
    starts : int, default 5
        So many random starts. From five on, the best go on with moves until they agree, within a budget that grows
        with `starts`, and the fit warns of estimates on which they still differ.
    bounds : mapping, optional
        From a random term to the (low, high) range of its tastes, with None for an open side. By default the model's.
    separate_demographics : bool, default False
        Also estimate the random terms' slopes on demographics apart from the unobserved taste, as Ma (2021) does. Those
        are not identified, and the fit warns of it.
    jackknife : bool, default False
        Correct the common coefficients for the bias of short histories, by the half-panel jackknife.
    seed : int, default 0
        Fixes the random starts.
    max_iterations : int, default 500
        The most steps that one search may take.

    Examples
    --------
    >>> import hetero
    >>> simulated = hetero.simulate("endogenous", seed=0, consumers=60, markets=20, products=4, dimensions=1)
    >>> model = hetero.Model("1 + price + size + tuna", random="tuna")
    >>> fit = hetero.CSS(groups=2, starts=2).fit(model, simulated.panel)
    >>> fit.tastes["tuna"].nunique()
    2
    """

    name: ClassVar[str] = "css"
    _info: ClassVar[MethodInfo] = MethodInfo(
        title="CSS clustering", colour="#D55E00", tastes="groups", bias="always", needs_histories=True
    )

    groups: int | Sequence[int] | Mapping[str, int] | None = None

    def _partitions(self, problem: Problem) -> list[Partition]:
        counts = problem.per_random_term("groups", self.groups)
        return [Partition(np.array([term]), group_count(problem, "groups", count)) for term, count in enumerate(counts)]
