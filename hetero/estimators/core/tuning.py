"""The search for a tuning value, and its record."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import HeteroWarning, IdentificationWarning, listing

Value = TypeVar("Value")

FEW = 8  # groups or types; beyond, a few more or fewer hardly matter
_TIE = 1e-6  # rounding must not decide between equal scores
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
