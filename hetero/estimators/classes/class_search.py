"""The search among the local optima of latent classes, and for their number."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hetero.arrays import Array
from hetero.compute.threads import in_parallel
from hetero.estimators.classes.class_table import Classes
from hetero.estimators.core.options import TasteBounds
from hetero.estimators.core.pilot import Pilot
from hetero.estimators.core.starts import Landscape, Starts, has_finite_tastes
from hetero.estimators.core.tuning import FEW, CountTuning, automatic_counts, best_of, climb
from hetero.inference.population import Moments
from hetero.likelihood.maximize import Optimum, maximize

_EM_STEPS = 3
_SCREENING_TOLERANCE = 1e-3
_TUNING_TOLERANCE = 0.1
_MANY_COMMON = 10
# The share of moves that begin anew, since one type's relocation cannot undo every poor arrangement.
_FRESH_AMONG_FEW = 0.6
_FRESH_AMONG_MANY = 0.3
_WORK_PER_START = 1_500_000  # moves x types x `work`
_LEAST_TYPES = 4  # fewer are hardly quicker


@dataclass
class ClassLandscape(Landscape[Optimum]):
    """Its optima are rough: close enough to rank them, and to read their estimates."""

    classes: Classes
    pilot: Pilot
    tastes: TasteBounds
    iterations: int
    smaller: tuple[int, Array] | None = None  # a number of types and its optimum, from which the starts grow

    def __post_init__(self) -> None:
        self.problem = self.classes.problem
        self.same_within = 0.05

    def start(self, generator: np.random.Generator) -> Optimum:
        if self.smaller is None:
            return self.ascend(self.classes.start(self.pilot, generator))
        return self.ascend(self.classes.grown(*self.smaller, self.pilot, generator))

    def move(self, found: Optimum, generator: np.random.Generator) -> Optimum:
        fresh = _FRESH_AMONG_FEW if self.classes.count <= FEW else _FRESH_AMONG_MANY
        if self.classes.count == 1 or generator.random() < fresh:
            return self.ascend(self.classes.start(self.pilot, generator))
        return self.ascend(self.classes.relocated(found.parameters, self.pilot, generator))

    def value(self, found: Optimum) -> float:
        return found.point.value

    def moments(self, found: Optimum) -> Moments:
        return self.classes.moments(found.parameters, np.zeros(self.problem.design.n_terms))

    @property
    def affordable_moves(self) -> float:
        return _WORK_PER_START / (max(self.classes.count, _LEAST_TYPES) * self.work)

    def ascend(self, start: Array, tolerance: float = _SCREENING_TOLERANCE) -> Optimum:
        """EM steps are safe far from an optimum; Newton's, on the observed information, finish in a few more."""
        classes = self.classes
        problem = self.problem
        tastes = self.tastes.searched
        em_steps = min(_EM_STEPS, self.iterations)

        def newton(of: Classes, parameters: Array) -> Optimum:
            bounds = of.bounds(tastes)
            optimum = maximize(of.objective(), parameters, bounds, iterations=self.iterations, tolerance=tolerance)
            # Many optima are kept, and their consumers' scores would fill the memory.
            return optimum._replace(point=optimum.point._replace(scores=None))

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


class TypeTuning(CountTuning[int, Optimum]):
    """By the BIC. Each count's rough search grows from the one before."""

    _far_off = 0.04
    _directions = (1,)

    def __init__(self, landscape_of: Callable[[int], ClassLandscape], weights: Array, starts: int, seed: int) -> None:
        super().__init__(starts)
        self._landscape_of = landscape_of
        self._weights = weights
        self._starts = starts
        self._seed = seed
        self._generator = np.random.default_rng(seed)

    def _landscape(self, count: int) -> ClassLandscape:
        """Among many types, a start from nothing seldom matches one that grows from an optimum with fewer."""
        landscape = self._landscape_of(count)
        fewer = max((tried for tried in self.searches if FEW <= tried < count), default=None)
        if fewer is None:
            return landscape
        return replace(landscape, smaller=(fewer, self.searches[fewer].best.parameters))

    def _rough_search(self, count: int) -> Starts[Optimum]:
        landscape = self._landscape(count)
        classes = landscape.classes
        starts = []
        if count <= FEW:
            starts.append(classes.start(landscape.pilot, self._generator))
        if self.searches:
            fewer = max(self.searches)
            starts.append(classes.grown(fewer, self.searches[fewer].best.parameters, landscape.pilot, self._generator))
        return Starts(landscape, self._seed, in_parallel(lambda at: landscape.ascend(at, _TUNING_TOLERANCE), starts))

    def full_search(self, count: int) -> Starts[Optimum]:
        """One that goes on from tuning's optima, and has yet to make its own starts."""
        landscape = self._landscape(count)
        leaders = self.searches[count].leaders
        return Starts(landscape, self._seed, [landscape.ascend(leader.parameters) for leader in leaders])

    def _score_of(self, count: int, found: Optimum) -> float:
        n_consumers = np.count_nonzero(self._weights)
        penalty = self._landscape_of(count).classes.n_estimated * np.log(n_consumers)
        return float(2 * found.point.value * n_consumers / self._weights.sum() - penalty)

    def _improve(self, count: int, chosen: int) -> None:
        if self._scores[count][0] <= self._scores[chosen][0]:
            super()._improve(count, chosen)
        else:  # it lost only by an infinite taste, which a better optimum may not have
            self.searches[count].improve(self._budget, least_starts=self._starts)

    def _doubt(self, count: int, chosen: int) -> float:
        doubt = super()._doubt(count, chosen)
        if count <= FEW or len(self.searches[count].ends) > 1:
            return doubt
        # A lone start has no range of its own, and may fall as far short as the chosen count's starts do.
        return max(doubt, float(np.ptp([self._score_of(chosen, end) for end in self.searches[chosen].ends])))

    def _has_finite_tastes(self, count: int, found: Optimum) -> bool:
        landscape = self._landscape_of(count)
        classes, start = landscape.classes.tidied(found.parameters)
        bounds, stated = map(classes.bounds, landscape.tastes)
        optimum = maximize(classes.objective(), start, bounds, iterations=landscape.iterations)
        return has_finite_tastes(optimum, bounds, stated, classes.tastes)

    def _best_count(self, score: Callable[[int], float]) -> tuple[int, dict[int, float]]:
        scores = climb(automatic_counts(self._weights), score)
        return best_of(scores), scores
