"""Random starts, and moves from the best of them, for the methods whose objective has local optima.

A *move* disturbs an optimum, as by relocating one class, and climbs again. The three best starts, the *leaders*, make
their moves independently of one another. So where they meet, the optimum has been found repeatedly.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.compute.clock import late_import
from hetero.compute.threads import in_parallel
from hetero.estimators.core.pilot import canonical_order
from hetero.estimators.core.problem import Problem
from hetero.inference.influence import VAST_VARIANCE, classical_variances
from hetero.inference.population import Moments, Statistics
from hetero.likelihood.maximize import Bounds, Objective, Optimum, maximize
from hetero.notes import Note
from hetero.progress import task

Found = TypeVar("Found")

AGREEMENT = 0.25  # standard errors, within which two estimates count as the same
_FEWEST_FOR_MOVES = 5  # starts; whoever asks for fewer wants a quick search
_LEADERS = 3
_LEAST_ROUNDS = 6  # of moves, since a few starts can meet at an optimum that is wide but not the best
_OVERHEAD = 5000  # of a pass, in alternatives
_SMALL_MODEL = 6  # coefficients; fewer are hardly quicker
_TIE = 1e-6  # rounding must not decide between starts that found the same optimum
_STEPS_BEYOND = 20
_COLLAPSE = 3  # growth of a variance


class Rival(NamedTuple):
    """Another result, which another seed might have given."""

    gaps: Array  # (Q + K,) its coefficients and spreads, less those of the best
    number: object = None  # of its groups, types or components, if that differs
    option: str | None = None  # or else another tuned option that does


class Landscape(ABC, Generic[Found]):
    """One method's objective at one number of groups or types, and the ways to a local optimum."""

    problem: Problem
    same_within: float  # values that are closer belong to one optimum

    @abstractmethod
    def start(self, generator: np.random.Generator) -> Found:
        """The optimum above a random point."""

    @abstractmethod
    def move(self, found: Found, generator: np.random.Generator) -> Found:
        """Another optimum, which may be worse."""

    @abstractmethod
    def value(self, found: Found) -> float: ...

    @abstractmethod
    def moments(self, found: Found) -> Moments: ...

    @property
    @abstractmethod
    def affordable_moves(self) -> float:
        """For each start. It falls with the work of a move, and never depends on the clock."""

    @cached_property
    def n_alternatives(self) -> int:
        """That the consumers face in all."""
        return self.problem.design.n_offers

    @property
    def work(self) -> float:
        """Of one pass through the panel, in alternatives of a small model."""
        return (self.n_alternatives + _OVERHEAD) * max(self.problem.size / _SMALL_MODEL, 1.0)

    def estimates(self, found: Found) -> Array:
        """(Q + K,) the coefficients, and then the spreads."""
        return Statistics(self.problem.design).statistics(self.moments(found)._replace(details={}))

    def agree(self, estimates: Array, others: Array) -> bool:
        """By the errors of a plain logit and of sampling known tastes. A fit's own are larger, and costly to get."""
        design = self.problem.design
        logit = self.problem.pooled.optimum
        assert logit.point.curvature is not None
        of_logit = classical_variances(logit.point.curvature, ~logit.held)
        of_sampling = estimates[design.n_coefficients :] ** 2 / np.count_nonzero(design.weights)
        of_means = of_logit + np.pad(of_sampling, (0, design.n_coefficients - design.n_terms))
        of_spreads = of_logit[: design.n_terms] + of_sampling / 2
        errors = np.sqrt(np.concatenate([of_means, of_spreads]))
        return bool((np.abs(others - estimates) <= AGREEMENT * errors + _TIE).all())


class Budget:
    """The work that moves may take, counted in starts. The round that exhausts it is still finished."""

    def __init__(self, starts: int) -> None:
        self.allows_moves = starts >= _FEWEST_FOR_MOVES
        self._left = float(starts) if self.allows_moves else 0.0

    @property
    def is_spent(self) -> bool:
        return self._left <= _TIE

    def charge(self, landscape: Landscape, moves: int) -> None:
        self._left -= moves / landscape.affordable_moves


class Starts(Generic[Found]):
    """The optima at which a search has arrived so far, one for each start."""

    def __init__(self, landscape: Landscape[Found], seed: int, earlier: Sequence[Found] = ()) -> None:
        """`earlier` optima, such as those of tuning, count as starts."""
        self.landscape = landscape
        self.ends = list(earlier)
        self.rounds = 0
        self._is_thorough = False
        self._for_starts = np.random.default_rng(seed)
        self._for_moves = np.random.default_rng([seed, len(earlier) + 1])

    def add(self, count: int, advance: Callable[[], None] = lambda: None) -> None:
        """More starts only add to the same sequence."""

        def climb(generator: np.random.Generator) -> Found:
            found = self.landscape.start(generator)
            advance()
            return found

        self.ends = [*in_parallel(climb, self._for_starts.spawn(count)), *self.ends]

    def _ranking(self) -> list[int]:
        """The leaders' positions, the best first."""
        values = {position: self.landscape.value(end) for position, end in enumerate(self.ends)}
        ranking: list[int] = []
        while values and len(ranking) < _LEADERS:
            highest = max(values.values())
            ranking.append(next(position for position, value in values.items() if value >= highest - _TIE))
            del values[ranking[-1]]
        return ranking

    @property
    def leaders(self) -> list[Found]:
        return [self.ends[position] for position in self._ranking()]

    @property
    def best(self) -> Found:
        return self.leaders[0]

    def _elsewhere(self, ends: list[Found]) -> list[Found]:
        """Those that are not at the best optimum."""
        landscape = self.landscape
        enough = landscape.value(self.best) - landscape.same_within
        return [end for end in ends if landscape.value(end) < enough]

    @property
    def n_reached(self) -> int:
        return len(self.ends) - len(self._elsewhere(self.ends))

    @property
    def is_settled(self) -> bool:
        """All leaders are at one optimum, and have had their chances to leave it."""
        return self.rounds >= _LEAST_ROUNDS and self.n_reached >= _LEADERS

    def _n_agreeing(self, ends: list[Found]) -> int:
        """How many of them give the best optimum's estimates."""
        landscape = self.landscape
        estimates = landscape.estimates(self.best)
        differing = [end for end in self._elsewhere(ends) if not landscape.agree(estimates, landscape.estimates(end))]
        return len(ends) - len(differing)

    def improve(self, budget: Budget, least_starts: int = _LEADERS) -> None:
        """One round, in which each leader makes a move and keeps it if it gains. Missing starts are made first."""
        landscape = self.landscape
        n_missing = max(least_starts - len(self.ends), 0)
        self.ends += map(landscape.start, self._for_moves.spawn(n_missing))
        ranking = self._ranking()
        moves = list(zip(self.leaders, self._for_moves.spawn(_LEADERS), strict=True))
        for position, moved in zip(ranking, in_parallel(lambda move: landscape.move(*move), moves), strict=True):
            if landscape.value(moved) > landscape.value(self.ends[position]) + _TIE:
                self.ends[position] = moved
        self.rounds += 1
        budget.charge(landscape, _LEADERS + n_missing)

    def run(self, method: str, starts: int) -> None:
        """So many starts. Unless most of them agree, moves follow until the leaders do, or the budget is spent."""
        with task(f"{method}: starts", starts) as advance:
            self.add(starts, advance)
        budget = Budget(starts)
        self._is_thorough = budget.allows_moves
        if budget.is_spent or 2 * self._n_agreeing(self.ends) > len(self.ends):
            return
        with task(f"{method}: moves from the best starts") as advance:
            while not budget.is_spent:
                self.improve(budget)
                advance()
                if self.rounds >= _LEAST_ROUNDS and self._n_agreeing(self.leaders) == _LEADERS:
                    return

    @property
    def rivals(self) -> list[Rival]:
        """The other leaders, unless the best optimum was found repeatedly. A quick search has only its note."""
        if self.n_reached > 1 or not self._is_thorough:
            return []
        best, *others = map(self.landscape.estimates, self.leaders)
        return [Rival(estimates - best) for estimates in others]

    def note(self) -> Note:
        text = f"{self.n_reached} of {len(self.ends)} starts reached the best optimum found"
        if self.rounds:
            text += f", after {_LEADERS * self.rounds} moves"
        if self.n_reached > 1:
            return Note(f"{text}.", routine=True)
        return Note(f"{text}. A better one may exist: raise starts to look for it.", minor=True)


def spread_out(tastes: Array, weights: Array, count: int, generator: np.random.Generator) -> Array:
    """`count` start values among the rows of `tastes`, by k-means++."""
    order = canonical_order(tastes, weights)
    seed = int(generator.integers(2**31))
    with late_import("sklearn").config_context(assume_finite=True, skip_parameter_validation=True):
        seeds, _ = late_import("sklearn.cluster").kmeans_plusplus(
            tastes[order], count, sample_weight=weights[order], random_state=seed, n_local_trials=2
        )
    return seeds + generator.normal(scale=0.02, size=seeds.shape)  # equal start values would never part


@contextmanager
def k_means(count: int, seed: int, **options: Any) -> Iterator[Any]:
    """Scikit-learn's, held to one thread, since the order of its sums would depend on their number."""
    cluster = late_import("sklearn.cluster")  # first, so that the controller finds its OpenMP
    with _controller().limit(limits=1, user_api="openmp"):
        yield cluster.KMeans(count, random_state=seed % 2**32, **options)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def stopped_at_limit(optimum: Optimum, bounds: Bounds, stated: Bounds) -> Array:
    """Parameters held by one of our limits, rather than by a bound that the user stated."""
    at_lower = (optimum.parameters <= bounds.lower) & (bounds.lower > stated.lower)
    return optimum.held & (at_lower | ((optimum.parameters >= bounds.upper) & (bounds.upper < stated.upper)))


def lost_at_limit(objective: Objective, optimum: Optimum, bounds: Bounds, stated: Bounds) -> Array:
    """Parameters that our limits stopped, and those whose information vanishes as the search goes on beyond them.

    A type that never buys says nothing about any taste, though only its intercept need be infinite.
    """
    stopped = stopped_at_limit(optimum, bounds, stated)
    if not (stopped | optimum.runaway).any():
        return stopped
    here = objective(optimum.parameters, True).curvature
    beyond = maximize(objective, optimum.parameters, stated, iterations=_STEPS_BEYOND).point.curvature
    assert here is not None and beyond is not None
    free = stated.lower < stated.upper
    most = np.minimum(_COLLAPSE * classical_variances(here, free), VAST_VARIANCE)
    return stopped | (classical_variances(beyond, free) > most)


def has_finite_tastes(optimum: Optimum, bounds: Bounds, stated: Bounds, tastes: slice) -> bool:
    return not (optimum.runaway | stopped_at_limit(optimum, bounds, stated))[tastes].any()


def note_stated_bounds(optimum: Optimum, stated: Bounds) -> list[str]:
    at_bound = (optimum.parameters <= stated.lower) | (optimum.parameters >= stated.upper)
    count = np.count_nonzero(at_bound & (stated.lower < stated.upper))
    if not count:
        return []
    return [f"{count} taste(s) are held at a stated bound, and standard errors treat them as known."]
