"""K-means on summaries of the choices, then a logit for each group (Bonhomme, Lamadon and Manresa)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hetero.arrays import Array, segment_ids
from hetero.errors import ModelError, suggestion
from hetero.estimators.core.options import group_count
from hetero.estimators.core.pilot import Pilot, canonical_order
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.solution import Solution
from hetero.estimators.groups.base import GroupedEstimator
from hetero.estimators.groups.group_search import GroupLandscape
from hetero.estimators.groups.inertia import Features, InertiaLandscape
from hetero.estimators.groups.reassignment import Groups, Partition
from hetero.model.design import Design
from hetero.results.contract import MethodInfo

_MOMENTS = ("attributes", "choices")


@dataclass(frozen=True, kw_only=True)
class PreClustering(GroupedEstimator):
    """Consumers are sorted into groups once, without the model, and each group's tastes are then estimated.

    Parameters
    ----------
    groups : int, optional
        The number of groups. By default the one that best predicts held-out occasions.
    moments : {"attributes", "choices"}, default "attributes"
        What to cluster on. "attributes" takes the random terms of what each consumer chose, relative to what was on
        offer. "choices" takes the choices themselves, and needs consumers who face the same markets.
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
    >>> fit = hetero.PreClustering(groups=2).fit(model, simulated.panel)
    >>> len(fit.types)
    2
    """

    name: ClassVar[str] = "precluster"
    _info: ClassVar[MethodInfo] = MethodInfo(
        title="Pre-clustering", colour="#E69F00", tastes="groups", bias="always", needs_histories=True
    )

    _assigns_by_likelihood: ClassVar[bool] = False

    groups: int | None = None
    moments: str = "attributes"

    def _partitions(self, problem: Problem) -> list[Partition]:
        return [Partition(np.arange(len(problem.random)), group_count(problem, "groups", self.groups))]

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        if self.moments not in _MOMENTS:
            raise ModelError(f"moments='{self.moments}' is not known. {suggestion(self.moments, _MOMENTS)}")
        design = problem.design
        if self.moments == "choices":
            if len(design.visit_set) < 0.5 * design.n_consumers * design.n_sets:
                raise ModelError(
                    "moments='choices' compares consumers market by market, but here most of them face different "
                    "choice sets. Use moments='attributes'."
                )
            problem.likelihood.require_memory(len(design.attributes), "Use moments='attributes'.")

    def _landscapes(
        self, problem: Problem, pilot: Pilot | None, restless: float = 0.0
    ) -> Callable[[Groups], GroupLandscape]:
        design = problem.design
        attributes = _relative_attributes(design)[:, problem.random]
        values = _choice_shares(design) if self.moments == "choices" else _standardised(attributes, design.weights)
        features = Features.of(values, canonical_order(attributes, design.weights))
        return lambda groups: InertiaLandscape(groups, self.max_iterations, features)

    def _solve(self, problem: Problem) -> Solution:
        solution = super()._solve(problem)
        solution.settings["moments"] = self.moments
        return solution


def _relative_attributes(design: Design) -> Array:
    """(N, K) the mean over a consumer's choices of the chosen attributes minus the choice set's average."""
    averages = np.add.reduceat(design.attributes, design.set_starts[:-1]) / np.diff(design.set_starts)[:, None]
    exposure = design.exposure()
    real_choices = exposure @ (np.diff(design.set_starts) > 1)  # a lone alternative is no choice
    return (design.chosen_attributes() - exposure @ averages) / np.where(real_choices > 0, real_choices, 1)[:, None]


def _standardised(features: Array, weights: Array) -> Array:
    centred = features - np.average(features, axis=0, weights=weights)
    return centred / np.maximum(np.sqrt(np.average(centred**2, axis=0, weights=weights)), 1e-9)


def _choice_shares(design: Design) -> Array:
    """(N, R) one-hot choices, or shares of repeated ones. A market that a consumer missed gets the others' average."""
    counts = np.zeros((design.n_consumers, len(design.attributes)))
    np.add.at(counts, (design.choice_consumer, design.choice_row), design.choice_count)
    occasions = design.exposure().toarray()[:, segment_ids(design.set_starts)]
    average = counts.sum(axis=0) / np.maximum(occasions.sum(axis=0), 1e-300)
    return np.where(occasions > 0, counts / np.where(occasions > 0, occasions, 1), average)
