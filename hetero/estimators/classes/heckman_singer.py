"""Heckman-Singer: a few types, whose tastes and shares are all estimated (latent-class logit)."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.compute.threads import in_parallel, serial
from hetero.errors import HeteroWarning, IdentificationWarning
from hetero.estimators.base import Estimator
from hetero.estimators.classes.class_table import Classes
from hetero.estimators.core.data_doubts import extreme_warnings
from hetero.estimators.core.held_means import hold_means
from hetero.estimators.core.mean_utilities import Search
from hetero.estimators.core.options import group_count, is_bounded, taste_bounds
from hetero.estimators.core.pilot import Pilot, run_pilot
from hetero.estimators.core.problem import Problem, TermBounds
from hetero.estimators.core.solution import SharedSolution
from hetero.estimators.core.starts import best_of_starts, has_finite_tastes, lost_at_limit, note_stated_bounds
from hetero.estimators.core.tuning import (
    FEW,
    Trial,
    automatic_counts,
    best_of,
    climb,
    nearly_best_finite,
    single_group_warnings,
    trials,
)
from hetero.likelihood.maximize import Bounds, Optimum, maximize
from hetero.likelihood.posterior import bayes
from hetero.likelihood.type_table import Table
from hetero.model.traits import Traits
from hetero.notes import Note
from hetero.results.contract import MethodInfo, TasteSpecification

_EM_STEPS = 3
_SCREENING_TOLERANCE = 1e-3
_TUNING_TOLERANCE = 0.1
_MANY_COMMON = 10
_WORTH_THREADS = 20_000  # consumers x types x coefficients; on fewer, threads only queue for the interpreter
_TOO_FEW_TYPES = Note(
    "Too few types bias the estimates toward zero, and a BIC tends to choose few. Compare 'npmle'.", routine=True
)


class _TypeCount(NamedTuple):
    """How many types to fit, and what tuning learnt on the way. A stated number leaves the rest empty."""

    n_types: int
    optima: dict[int, Array]  # rough parameters, for each number that was tried
    trials: list[Trial]
    warnings: list[HeteroWarning]


@dataclass(frozen=True, kw_only=True)
class HeckmanSinger(Estimator):
    """Latent classes, by a few EM steps and then Newton's, with the common coefficients estimated jointly.

    Parameters
    ----------
    types : int, optional
        The number of classes. By default the one with the best BIC.
    starts : int, default 10
        The best of so many random starts is kept.
    shares : str, optional
        A formula of demographics on which the types' shares depend.
    bounds : mapping, optional
        From a random term to the (low, high) range of its tastes, with None for an open side. By default the model's.
    seed : int, default 0
        Fixes the random starts.
    max_iterations : int, default 500
        The most steps that one search may take.

    Examples
    --------
    >>> import hetero
    >>> simulated = hetero.simulate("endogenous", seed=0, consumers=60, markets=20, products=4, dimensions=1)
    >>> model = hetero.Model("1 + price + size + tuna", random="tuna")
    >>> fit = hetero.HeckmanSinger(types=2, starts=2).fit(model, simulated.panel)
    >>> fit.types["type_share"].round(1).tolist()
    [0.8, 0.2]
    """

    name: ClassVar[str] = "hs"
    _info: ClassVar[MethodInfo] = MethodInfo(
        title="Heckman-Singer",
        colour="#CC79A7",
        tastes="classes",
        estimates_distribution=True,
        likelihood="maximised",
        bias="if tastes vary",
    )

    types: int | None = None
    starts: int = 10
    shares: str | None = None
    bounds: TermBounds | None = None
    seed: int = 0

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        count = group_count(problem, "types", self.types)
        problem.likelihood.require_memory(count * (1 + count * len(problem.random) // problem.size), "Use fewer types.")
        problem.stated_bounds(self.bounds)
        self._membership_demographics(problem)

    def _can_hold(self, problem: Problem) -> Array:
        return ~problem.absorbed | (self.shares is None)

    def _restricted(self, problem: Problem) -> Array:
        return is_bounded(problem, self.bounds)

    def _membership_demographics(self, problem: Problem) -> Traits | None:
        return None if self.shares is None else Traits.learn(self.shares, problem.tables, "shares")

    def _solve(self, problem: Problem) -> SharedSolution:
        """Settles the number of types, climbs roughly from several starts, and takes the best to the exact optimum."""
        # A rough normal mixed logit gives the starts. With instruments, `problem` takes on that pilot's effects.
        problem, pilot = run_pilot(problem)
        demographics = self._membership_demographics(problem)  # on which the classes' shares depend
        if self.types is None:
            count = self._tune(problem, pilot, demographics)
        else:
            count = _TypeCount(int(self.types), optima={}, trials=[], warnings=[])
        classes = Classes(problem, count.n_types, demographics)  # the parameters' layout, and the objective
        rough, note_on_starts = self._best_of_starts(classes, pilot, count.optima)
        classes, optimum = self._refine_and_merge(classes, rough.parameters)  # and matches any market shares
        solution = self._solution(classes, optimum, note_on_starts)
        solution.tuning = count.trials
        solution.tuning_warnings = count.warnings
        return solution

    def _tune(self, problem: Problem, pilot: Pilot, demographics: Traits | None) -> _TypeCount:
        """The number of types with the best BIC, or nearly the best if that avoids infinite tastes.

        Each fit grows from the one before.
        """
        weights = problem.design.weights
        n_consumers = np.count_nonzero(weights)
        generator = np.random.default_rng(self.seed)
        optima: dict[int, Array] = {}

        def minus_bic(count: int) -> float:
            classes = Classes(problem, count, demographics)
            starts = []
            if count <= FEW:
                starts.append(classes.start(pilot, generator))
            if optima:
                fewer = max(optima)
                starts.append(classes.grown(fewer, optima[fewer], pilot, generator))
            ends = in_parallel(lambda start: self._ascend(classes, start, _TUNING_TOLERANCE), starts)
            best = ends[best_of({position: end.point.value for position, end in enumerate(ends)})]
            optima[count] = best.parameters
            return 2 * best.point.value * n_consumers / weights.sum() - classes.n_estimated * np.log(n_consumers)

        def is_finite(count: int) -> bool:
            classes, start = Classes(problem, count, demographics).tidied(optima[count])
            bounds, stated = self._parameter_bounds(classes)
            optimum = maximize(classes.objective(), start, bounds, iterations=self.max_iterations)
            return has_finite_tastes(optimum, bounds, stated, classes.tastes)

        scores = climb(automatic_counts(weights), minus_bic)
        count = nearly_best_finite(scores, best_of(scores), is_finite)
        path = trials("types", "BIC", {tried: -score for tried, score in scores.items()}, count)
        without_spread = problem.encoding.random_names if count == 1 else []
        return _TypeCount(count, optima, path, single_group_warnings(without_spread, "types"))

    def _best_of_starts(self, classes: Classes, pilot: Pilot, tuned: dict[int, Array]) -> tuple[Optimum, str]:
        """The best rough optimum, and a note on how many starts found it. `tuned` holds tuning's parameters."""
        # Among many types, a start from nothing seldom matches one that grows from an optimum with fewer.
        fewer = max((count for count in tuned if FEW <= count < classes.count), default=None)

        def from_random_start(generator: np.random.Generator) -> Optimum:
            if fewer is None:
                start = classes.start(pilot, generator)
            else:
                start = classes.grown(fewer, tuned[fewer], pilot, generator)
            return self._ascend(classes, start, _SCREENING_TOLERANCE)

        from_tuning = [self._ascend(classes, tuned[classes.count], _SCREENING_TOLERANCE)] if tuned else []
        work = classes.problem.design.n_consumers * classes.count * classes.problem.size
        with serial() if work < _WORTH_THREADS else nullcontext():
            return best_of_starts(
                self.name, from_random_start, lambda end: end.point.value, self.starts, self.seed, from_tuning
            )

    def _ascend(self, classes: Classes, start: Array, tolerance: float) -> Optimum:
        """EM steps are safe far from an optimum; Newton's, on the observed information, finish in a few more."""
        problem = classes.problem
        tastes = taste_bounds(problem, self.bounds).searched
        em_steps = min(_EM_STEPS, self.max_iterations)

        def newton(of: Classes, parameters: Array) -> Optimum:
            bounds = of.bounds(tastes)
            return maximize(of.objective(), parameters, bounds, iterations=self.max_iterations, tolerance=tolerance)

        if problem.design.n_terms - len(problem.random) < _MANY_COMMON:
            after_em = maximize(classes.objective(em=True), start, classes.bounds(tastes), iterations=em_steps)
            return newton(classes, after_em.parameters)

        # The types take most of the steps, which are far cheaper while many product effects stand still.
        smaller_problem, varying = problem.with_common_terms_frozen(start)
        smaller = classes.on(smaller_problem)
        moving = np.concatenate([varying, np.arange(problem.size, len(start))])
        after_em = maximize(
            smaller.objective(em=True), start[moving], smaller.bounds(tastes), iterations=em_steps, tolerance=tolerance
        )
        start = start.copy()
        start[moving] = newton(smaller, after_em.parameters).parameters
        return newton(classes, start)

    def _refine_and_merge(self, classes: Classes, parameters: Array) -> tuple[Classes, Optimum]:
        """The exact optimum. Equal or empty types would leave its Hessian singular, so they go until none is left."""
        classes, start = classes.tidied(parameters)
        while True:
            classes, optimum = self._exact_optimum(classes, start)
            remaining, start = classes.tidied(optimum.parameters)
            if remaining.count == classes.count:
                return classes, optimum
            classes = remaining

    def _exact_optimum(self, classes: Classes, start: Array) -> tuple[Classes, Optimum]:
        """With the market shares matched, or any fixed means held. The classes come back at the matching effects.

        The two never meet: with instruments, a fixed mean restricts nothing.
        """
        steps = self.max_iterations
        bounds, _ = self._parameter_bounds(classes)
        optimum = maximize(classes.objective(), start, bounds, iterations=steps)
        problem, optimum = classes.problem.match_shares(Search(classes.table, bounds), optimum, steps)
        classes = classes.on(problem)
        if len(problem.held_means):
            start = classes.at_held_means(optimum.parameters)
            optimum = hold_means(problem, classes.objective(), classes.consumer_means, start, bounds, steps)
        return classes, optimum

    def _parameter_bounds(self, classes: Classes) -> tuple[Bounds, Bounds]:
        """Those of the search, and the same without our own limits on tastes."""
        tastes = taste_bounds(classes.problem, self.bounds)
        return classes.bounds(tastes.searched), classes.bounds(tastes.stated)

    def _solution(self, classes: Classes, optimum: Optimum, note_on_starts: str) -> SharedSolution:
        problem = classes.problem
        table = classes.table(optimum.parameters)
        posterior, _ = bayes(problem.likelihood.log_likelihoods(table.types), table.log_prior)
        bounds, stated = self._parameter_bounds(classes)
        at_limit = lost_at_limit(classes.objective(em=True), optimum, bounds, stated)
        at_limit[classes.tastes.stop :] = False  # shares are determined even where their log odds are not
        warnings: list[HeteroWarning] = []
        if self.types is not None and classes.count < self.types:
            message = (
                f"Only {classes.count} of the {self.types} types are distinct and have members; the others were "
                "merged. Ask for fewer types."
            )
            warnings.append(IdentificationWarning(message))
        if not (at_limit | optimum.runaway).any():
            warnings += extreme_warnings(problem, self.bounds, "the number of types")
        return SharedSolution(
            problem=problem,
            optimum=optimum,
            moments=classes.moments,
            table=table,
            posterior=posterior,
            shares=classes.shares(table),
            share_model=classes.share_model(optimum.parameters),
            at_limit=at_limit,
            specification=_specification(problem, table),
            settings={"types": classes.count, "starts": self.starts},
            notes=[_TOO_FEW_TYPES, note_on_starts, *note_stated_bounds(optimum, stated)],
            warnings=warnings,
            tuned={"types": classes.count},
        )


def _specification(problem: Problem, table: Table) -> TasteSpecification:
    """The random terms have no common coefficient, and the first class has no odds."""
    assert table.covariates is not None
    n_idle = len(problem.random) + table.covariates.shape[1]
    return TasteSpecification(n_classes=len(table.types), n_idle_parameters=n_idle)
