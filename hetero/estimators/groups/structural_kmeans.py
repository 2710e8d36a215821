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
    """Each consumer belongs to the one group whose tastes explain their choices best.

    Parameters
    ----------
    groups : int, optional
        The number of groups. By default the one that best predicts held-out occasions.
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
    >>> fit = hetero.StructuralKMeans(groups=2, starts=2).fit(model, simulated.panel)
    >>> len(fit.types)
    2
    """

    name: ClassVar[str] = "kmeans"
    _info: ClassVar[MethodInfo] = MethodInfo(
        title="Structural k-means", colour="#009E73", tastes="groups", bias="always", needs_histories=True
    )

    groups: int | None = None

    def _partitions(self, problem: Problem) -> list[Partition]:
        return [Partition(np.arange(len(problem.random)), group_count(problem, "groups", self.groups))]
