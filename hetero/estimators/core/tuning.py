"""The search for a tuning value, and its record."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import HeteroWarning, IdentificationWarning, listing
from hetero.estimators.core.starts import Budget, Found, Rival, Starts
from hetero.progress import task

Value = TypeVar("Value")

FEW = 8  # groups or types; beyond, a few more or fewer hardly matter
_TIE = 1e-6  # rounding must not decide between equal scores
_MOST_RIVALS = 2
_BEYOND_RANGE = 1.5  # where even moves never meet, another seed's score may lie outside the leaders' range
_SMALL_PANEL = 50_000  # alternatives that consumers face in all
_NEARLY = 0.97
_FEWEST_CONSUMERS = 5  # for each group or type
_COUNTS = (*range(1, FEW + 1), 11, 15, 20, 27, 36, 50, 70, 100)


class Trial(NamedTuple):
    option: str
    value: Any
    criterion: str
    score: float
    chosen: bool = False


def automatic_counts(weights: Array) -> list[int]:
    """The numbers of groups or types to try, in order."""
    consumers = int(np.count_nonzero(weights))
    return [count for count in _COUNTS if count <= max(consumers // _FEWEST_CONSUMERS, min(consumers, 2))]


def climb(
    values: Iterable[Value], score: Callable[[Value], float], patience: int = 2, margin: float = 0.0
) -> dict[Value, float]:
    """The scores of the values in turn, until `patience` have followed the best."""
    scores: dict[Value, float] = {}
    for value in values:
        scores[value] = score(value)
        if len(scores) - 1 - list(scores).index(best_of(scores, margin)) >= patience:
            break
    return scores


def best_of(scores: dict[Value, float], margin: float = 0.0) -> Value:
    """The first value that gains, over the very first, all but a share `margin` of what the highest gains."""
    values = np.nan_to_num(list(scores.values()), nan=-1e300, neginf=-1e300)
    enough = values.max() - _TIE - (margin * (values.max() - values[0]) if values[0] > -1e300 else 0.0)
    return list(scores)[int(np.argmax(values >= enough))]


def nearly_best_finite(scores: dict[Value, float], best: Value, is_finite: Callable[[Value], bool]) -> Value:
    """`best`, unless it gives some group an infinite taste and a value that gains nearly as much does not."""
    first = next(iter(scores.values()))
    near = [value for value, score in scores.items() if score - first >= _NEARLY * (scores[best] - first)]
    near.sort(key=lambda value: -scores[value])
    return next((value for value in [best, *near] if is_finite(value)), best)


class CountTuning(ABC, Generic[Value, Found]):
    """The choice of a number of groups or types, which must not hang on poor local optima.

    Each count first gets a rough search. The range of its leaders' scores says how far a better search might move its
    score. Where that could change the choice, and with it the estimates, the search goes on.
    """

    _far_off: ClassVar[float]  # how far a rough search's score may be off, as a share of the range of all counts'
    _directions: ClassVar[tuple[int, ...]]  # in which a better search can move a score

    def __init__(self, starts: int) -> None:
        self.searches: dict[Value, Starts[Found]] = {}
        self._budget = Budget(starts)
        self._scores: dict[Value, list[float]] = {}  # of each count's leaders
        self._estimates: dict[Value, Array] = {}  # of its best optimum
        self._is_finite: dict[Value, bool] = {}  # the same, but only on demand

    @abstractmethod
    def _rough_search(self, count: Value) -> Starts[Found]: ...

    @abstractmethod
    def _score_of(self, count: Value, found: Found) -> float: ...

    @abstractmethod
    def _has_finite_tastes(self, count: Value, found: Found) -> bool: ...

    @abstractmethod
    def _best_count(self, score: Callable[[Value], float]) -> tuple[Value, dict[Value, float]]:
        """By these scores, and with the scores that it looked at."""

    def record(self, count: Value, search: Starts[Found]) -> None:
        """Takes note of a new or a better search."""
        scores = [self._score_of(count, leader) for leader in search.leaders]
        if count not in self._scores or scores[0] != self._scores[count][0]:
            self._estimates[count] = search.landscape.estimates(search.best)
            self._is_finite.pop(count, None)
        self.searches[count] = search
        self._scores[count] = scores

    def _score(self, count: Value) -> float:
        if count not in self.searches:
            search = self._rough_search(count)
            if any(other.rounds for other in self.searches.values()):  # the first pass is not part of the budget
                self._budget.charge(search.landscape, len(search.ends))
            self.record(count, search)
        return self._scores[count][0]

    def _choice(
        self, score: Callable[[Value], float], supposed_finite: dict[Value, bool]
    ) -> tuple[Value, dict[Value, float]]:
        def is_finite(count: Value) -> bool:
            if count in supposed_finite:
                return supposed_finite[count]
            if count not in self._is_finite:
                self._is_finite[count] = self._has_finite_tastes(count, self.searches[count].best)
            return self._is_finite[count]

        best, scores = self._best_count(score)
        return nearly_best_finite(scores, best, is_finite), scores

    def choose(self, method: str) -> tuple[Value, dict[Value, float]]:
        """The count, and the scores of all that were weighed."""
        with task(f"{method}: tuning") as advance:
            while True:
                chosen, scores = self._choice(self._score, {})
                if self._budget.is_spent:
                    return chosen, scores
                waiting = [count for count in scores if self._needs_search(count, chosen)]
                if not waiting:
                    return chosen, scores
                waiting.sort(key=lambda count: (self.searches[count].rounds, self._distance(count, chosen)))
                for count in waiting:
                    if not self._budget.is_spent:
                        self._improve(count, chosen)
                        self.record(count, self.searches[count])
                        advance()

    def _improve(self, count: Value, chosen: Value) -> None:
        self.searches[count].improve(self._budget)

    def _needs_search(self, count: Value, chosen: Value) -> bool:
        search = self.searches[count]
        if search.is_settled:
            return False
        doubt = max(self._doubt(count, chosen), float(np.ptp(self._scores[count])))
        if search.landscape.n_alternatives > _SMALL_PANEL:
            return bool(self._other_choices(count, chosen, doubt))
        # A better optimum can differ by far more than the leaders show, and in whether its tastes are finite. On a
        # small panel it costs little to make sure.
        doubt = max(doubt, self._far_off * float(np.ptp([scores[0] for scores in self._scores.values()])))
        return any(self._other_choices(count, chosen, doubt, is_finite) for is_finite in (True, False))

    def _distance(self, count: Value, chosen: Value) -> float:
        return round(abs(self._scores[count][0] - self._scores[chosen][0]), 6)

    def rivals(self, chosen: Value, shown: Callable[[Value], object] = str) -> list[Rival]:
        """The counts that might still win, with their estimates as tuning found them. The nearest in score lead."""
        if not self._budget.allows_moves:
            return []
        others = []
        for count, search in self.searches.items():
            doubt = self._doubt(count, chosen)
            if search.rounds and search.n_reached == 1:
                doubt *= _BEYOND_RANGE
            others += self._other_choices(count, chosen, doubt)
            if search.n_reached == 1 and self._scores[count][0] > self._scores[chosen][0]:
                others += self._other_choices(count, chosen, doubt, is_finite=True)  # as a better optimum may be
        nearest = sorted(dict.fromkeys(others), key=lambda other: self._distance(other, chosen))[:_MOST_RIVALS]
        return [Rival(self._estimates[other] - self._estimates[chosen], shown(other)) for other in nearest]

    def _doubt(self, count: Value, chosen: Value) -> float:
        """How far another seed's score might lie from this one."""
        search = self.searches[count]
        # Even one optimum has several scores, if it leaves some tastes or memberships open.
        n_contenders = search.n_reached if search.n_reached > 1 else len(search.ends)
        doubt = np.ptp(self._scores[count][:n_contenders])
        if not search.rounds:  # two rough starts can be close by chance
            doubt = max(doubt, np.median([np.ptp(scores) for scores in self._scores.values()]))
        return float(doubt)

    def _other_choices(self, count: Value, chosen: Value, doubt: float, is_finite: bool | None = None) -> list[Value]:
        """What would be chosen if the score of `count` were off by `doubt`, unless that gives the same estimates.

        `is_finite` supposes that its tastes are, or are not.
        """
        landscape = self.searches[chosen].landscape
        others = []
        for direction in self._directions:
            scores = defaultdict(lambda: -np.inf, {tried: scores[0] for tried, scores in self._scores.items()})
            scores[count] += direction * doubt
            other, _ = self._choice(scores.__getitem__, {} if is_finite is None else {count: is_finite})
            if other != chosen and not landscape.agree(self._estimates[chosen], self._estimates[other]):
                others.append(other)
        return others


def trials(option: str, criterion: str, scores: dict[Any, float], chosen: Any) -> list[Trial]:
    return [Trial(option, value, criterion, float(score), value == chosen) for value, score in scores.items()]


def tuning_table(path: list[Trial]) -> pd.DataFrame:
    values = pd.Series([trial.value for trial in path], dtype=object)  # counts stay whole beside fractions
    return pd.DataFrame(path, columns=Trial._fields).assign(value=values).astype({"score": float, "chosen": bool})


def single_group_warnings(terms: list[str], option: str) -> list[HeteroWarning]:
    message = (
        f"Tuning found no use for two {option} in {listing(terms)}, so "
        "no unobserved spread is estimated there. The taste may not vary, or the histories may be too short for this "
        f"method: compare 'npmle', or state {option}."
    )
    return [IdentificationWarning(message)] if terms else []
