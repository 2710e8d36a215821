"""Heckman-Singer: a few types, whose tastes and shares are all estimated (latent-class logit)."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import ClassVar

from hetero.arrays import Array
from hetero.compute.threads import serial
from hetero.errors import HeteroWarning, IdentificationWarning
from hetero.estimators.base import Estimator
from hetero.estimators.classes.class_search import ClassLandscape, TypeTuning
from hetero.estimators.classes.class_table import Classes
from hetero.estimators.core.data_doubts import extreme_warnings
from hetero.estimators.core.held_means import hold_means
from hetero.estimators.core.mean_utilities import Search
from hetero.estimators.core.options import group_count, is_bounded, taste_bounds
from hetero.estimators.core.pilot import run_pilot
from hetero.estimators.core.problem import Problem, TermBounds
from hetero.estimators.core.solution import SharedSolution
from hetero.estimators.core.starts import Starts, lost_at_limit, note_stated_bounds
from hetero.estimators.core.tuning import single_group_warnings, trials
from hetero.likelihood.maximize import Bounds, Optimum, maximize
from hetero.likelihood.posterior import bayes
from hetero.likelihood.type_table import Table
from hetero.model.traits import Traits
from hetero.notes import Note
from hetero.results.contract import MethodInfo, TasteSpecification

_WORTH_THREADS = 20_000  # consumers x types x coefficients; on fewer, threads only queue for the interpreter
_TOO_FEW_TYPES = Note(
    "Too few types bias the estimates toward zero, and a BIC tends to choose few. Compare 'npmle'.", routine=True
)


@dataclass(frozen=True, kw_only=True)
class HeckmanSinger(Estimator):
    """Latent classes, by a few EM steps and then Newton's, with the common coefficients estimated jointly.

    Parameters
    ----------
    types : int, optional
        The number of classes. By default the one with the best BIC.
    starts : int, default 10
        So many random starts. From five on, the best go on with moves until they agree, within a budget that grows
        with `starts`, and the fit warns of estimates on which they still differ.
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
        """Settles the number of types, searches roughly for the best optimum, and takes that to the exact one."""
        # A rough normal mixed logit gives the starts. With instruments, `problem` takes on that pilot's effects.
        problem, pilot = run_pilot(problem)
        demographics = self._membership_demographics(problem)  # on which the classes' shares depend
        tastes = taste_bounds(problem, self.bounds)

        def landscape_of(count: int) -> ClassLandscape:
            return ClassLandscape(Classes(problem, count, demographics), pilot, tastes, self.max_iterations)

        if self.types is not None:
            landscape = landscape_of(int(self.types))
            search = Starts(landscape, self.seed)
            self._search(search, landscape.classes)
            return self._solution_from(search, landscape.classes)

        tuning = TypeTuning(landscape_of, problem.design.weights, self.starts, self.seed)
        count, scores = tuning.choose(self.name)
        searched = set()
        while count not in searched:  # a better optimum may have an infinite taste, and so lose to another count
            searched.add(count)
            search = tuning.full_search(count)
            self._search(search, landscape_of(count).classes)
            tuning.record(count, search)
            count, scores = tuning.choose(self.name)
        solution = self._solution_from(tuning.searches[count], landscape_of(count).classes)
        solution.tuning = trials("types", "BIC", {tried: -score for tried, score in scores.items()}, count)
        solution.tuning_warnings = single_group_warnings(problem.encoding.random_names if count == 1 else [], "types")
        solution.tuning_rivals = tuning.rivals(count)
        return solution

    def _search(self, search: Starts[Optimum], classes: Classes) -> None:
        work = classes.problem.design.n_consumers * classes.count * classes.problem.size
        with serial() if work < _WORTH_THREADS else nullcontext():
            search.run(self.name, self.starts)

    def _solution_from(self, search: Starts[Optimum], classes: Classes) -> SharedSolution:
        classes, optimum = self._refine_and_merge(classes, search.best.parameters)  # and matches any market shares
        solution = self._solution(classes, optimum, search.note())
        solution.rivals = search.rivals
        return solution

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
