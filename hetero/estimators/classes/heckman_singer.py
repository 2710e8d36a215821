"""Heckman-Singer: a few types, whose tastes and shares are all estimated (latent-class logit)."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hetero.arrays import Array
from hetero.compute.threads import in_parallel, serial
from hetero.errors import HeteroWarning, IdentificationWarning
from hetero.estimators.base import Estimator
from hetero.estimators.classes.class_table import Classes
from hetero.estimators.core.data_doubts import extreme_warnings
from hetero.estimators.core.held_means import hold_means
from hetero.estimators.core.mean_utilities import Search
from hetero.estimators.core.pilot import pilot_of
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
from hetero.likelihood.maximize import Optimum, maximize
from hetero.likelihood.posterior import bayes
from hetero.likelihood.type_table import Table
from hetero.model.traits import Traits
from hetero.notes import Note
from hetero.results.contract import MethodInfo, TasteSpecification
from hetero.results.tastes import ShareModel

_EM_STEPS = 3
_SCREENING_TOLERANCE = 1e-3
_TUNING_TOLERANCE = 0.1
_MANY_COMMON = 10
_WORTH_THREADS = 20_000  # consumers x types x coefficients; on fewer, threads only queue for the interpreter
_TOO_FEW_TYPES = Note(
    "Too few types bias the estimates toward zero, and a BIC tends to choose few. Compare 'npmle'.", routine=True
)


@dataclass(frozen=True, kw_only=True)
class HeckmanSinger(Estimator):
    """Latent classes by accelerated EM, with the common coefficients estimated jointly.

    The number of `types` is by default the one with the best BIC. `shares` is a formula of demographics on which the
    types' shares depend. `bounds` maps a random term to the (low, high) range of its tastes. The best of `starts`
    random starts is kept.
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
        count = problem.group_count("types", self.types)
        problem.likelihood.require_memory(count * (1 + count * len(problem.random) // problem.size), "Use fewer types.")
        problem.stated_bounds(self.bounds)
        self._traits(problem)

    def _can_hold(self, problem: Problem) -> Array:
        return ~problem.absorbed | (self.shares is None)

    def _restricted(self, problem: Problem) -> Array:
        return problem.is_bounded(self.bounds)

    def _traits(self, problem: Problem) -> Traits | None:
        return None if self.shares is None else Traits.learn(self.shares, problem.tables, "shares")

    def _ascend(self, problem: Problem, classes: Classes, start: Array, tolerance: float) -> Optimum:
        """EM steps are safe far from an optimum; Newton's, on the observed information, finish in a few more."""
        tastes, steps = problem.taste_bounds(self.bounds)[0], self.max_iterations
        if problem.design.n_terms - len(problem.random) < _MANY_COMMON:
            start = maximize(
                classes.objective(em=True), start, classes.bounds(tastes), iterations=min(_EM_STEPS, steps)
            )[0]
        else:  # the types take most of the steps, which are far cheaper while many product effects stand still
            smaller, positions = problem.with_plain_terms_fixed(start)
            own, start, few = np.r_[positions, problem.size : len(start)], start.copy(), classes.on(smaller)
            for em, most in ((True, min(_EM_STEPS, steps)), (False, steps)):
                start[own] = maximize(
                    few.objective(em), start[own], few.bounds(tastes), iterations=most, tolerance=tolerance
                )[0]
        return maximize(classes.objective(), start, classes.bounds(tastes), iterations=steps, tolerance=tolerance)

    def _tune(self, problem: Problem, traits: Traits | None) -> tuple[int, dict[int, Array], list[Trial]]:
        """The number of types with the best BIC, and every number's parameters. Each fit grows from the one before."""
        pilot, weights, found = pilot_of(problem), problem.design.weights, dict[int, Array]()
        consumers, generator = np.count_nonzero(weights), np.random.default_rng(self.seed)

        def minus_bic(count: int) -> float:
            classes = Classes(problem, count, traits)
            starts = [classes.start(pilot, generator)] if count <= FEW else []
            starts += [classes.grown(max(found), found[max(found)], pilot, generator)] if found else []
            optima = in_parallel(lambda start: self._ascend(problem, classes, start, _TUNING_TOLERANCE), starts)
            best = optima[best_of({position: own.point.value for position, own in enumerate(optima)})]
            found[count], size = best.parameters, classes.n_own_parameters + problem.size - len(problem.random)
            return 2 * best.point.value * consumers / weights.sum() - size * np.log(consumers)

        def is_finite(count: int) -> bool:
            classes, parameters = Classes(problem, count, traits).tidied(found[count])
            bounds, stated = map(classes.bounds, problem.taste_bounds(self.bounds))
            optimum = maximize(classes.objective(), parameters, bounds, iterations=self.max_iterations)
            return has_finite_tastes(optimum, bounds, stated, classes.tastes)

        scores = climb(automatic_counts(weights), minus_bic)
        count = nearly_best_finite(scores, best_of(scores), is_finite)
        return count, found, trials("types", "BIC", {own: -score for own, score in scores.items()}, count)

    def _solve(self, problem: Problem) -> SharedSolution:
        traits, pilot = self._traits(problem), pilot_of(problem)
        asked, found, path = (int(self.types), {}, []) if self.types else self._tune(problem, traits)
        classes, (taste_bounds, stated) = Classes(problem, asked, traits), problem.taste_bounds(self.bounds)
        fewer = max((count for count in found if FEW <= count < asked), default=0)

        def from_random_start(generator: np.random.Generator) -> Optimum:
            # Among many types, a start from nothing seldom matches one that grows from tuning's last optimum.
            start = classes.grown(fewer, found[fewer], pilot, generator) if fewer else classes.start(pilot, generator)
            return self._ascend(problem, classes, start, _SCREENING_TOLERANCE)

        tuned = [self._ascend(problem, classes, found[asked], _SCREENING_TOLERANCE)] if found else []
        with serial() if problem.design.n_consumers * asked * problem.size < _WORTH_THREADS else nullcontext():
            optimum, note = best_of_starts(
                self.name, from_random_start, lambda own: own.point.value, self.starts, self.seed, tuned
            )
        # Equal or empty types leave the Hessian singular, which would spoil the standard errors.
        while True:
            classes, start = classes.tidied(optimum.parameters)
            search = Search(classes.table, classes.bounds(taste_bounds))
            optimum = maximize(classes.objective(), start, search.bounds, iterations=self.max_iterations)
            optimum = problem.match_shares(search, optimum, self.max_iterations)
            if len(problem.held_means):
                start, steps = classes.at_held_means(optimum.parameters), self.max_iterations
                optimum = hold_means(problem, classes.objective(), classes.own_means, start, search.bounds, steps)
            if classes.tidied(optimum.parameters)[0].count == classes.count:
                break

        table = classes.table(optimum.parameters)
        at_limit = lost_at_limit(classes.objective(em=True), optimum, search.bounds, classes.bounds(stated))
        at_limit[classes.tastes.stop :] = False  # shares are determined even where their log odds are not
        warnings: list[HeteroWarning] = []
        if classes.count < (self.types or 0):
            merged = f"Only {classes.count} of the {asked} types are distinct and have members; the others were merged."
            warnings.append(IdentificationWarning(f"{merged} Ask for fewer types."))
        if not (at_limit | optimum.runaway).any():
            warnings += extreme_warnings(problem, self.bounds, "the number of types")
        return SharedSolution(
            optimum=optimum,
            moments=classes.moments,
            table=table,
            posterior=bayes(problem.likelihood.log_likelihoods(table.types), table.log_prior)[0],
            shares=classes.shares(table),
            share_model=None if traits is None else ShareModel(traits, classes.split(optimum.parameters)[2]),
            at_limit=at_limit,
            specification=_specification(problem, table),
            settings={"types": classes.count, "starts": self.starts},
            notes=[_TOO_FEW_TYPES, note, *note_stated_bounds(optimum, classes.bounds(stated))],
            warnings=warnings,
            tuning=path,
            tuning_warnings=single_group_warnings(
                list(problem.encoding.random_names) * (not self.types and asked == 1), "types"
            ),
            tuned={"types": classes.count},
        )


def _specification(problem: Problem, table: Table) -> TasteSpecification:
    """The random terms have no common coefficient, and the first class has no odds."""
    assert table.covariates is not None
    n_idle = len(problem.random) + table.covariates.shape[1]
    return TasteSpecification(n_classes=len(table.types), n_idle_parameters=n_idle)
